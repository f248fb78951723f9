import os
import subprocess
import sys
from pathlib import Path

import mlfusion

KERNEL = """
from mlfusion.core.runtime.compilation import jit
print(jit()(lambda x: x + 1)(41))
"""


def test_a_kernel_runs_without_a_writable_cache(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    # A file in place of a folder cannot be written into, even by root.
    (blocked := tmp_path / "__pycache__").touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    done = subprocess.run(
        [sys.executable, tmp_path / "kernel.py"], env=os.environ | folders, capture_output=True
    )
    assert done.stdout.strip() == b"42", done.stderr


def test_no_kernel_asks_for_a_cache_by_itself():
    root = Path(mlfusion.__file__).parents[1]
    folders = "mlfusion", "conformal", "features"
    files = [file for folder in folders for file in (root / folder).rglob("*.py")]
    assert [file.name for file in files if b"cache=True" in file.read_bytes()] == ["compilation.py"]
