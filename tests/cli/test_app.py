import subprocess
import sys
import warnings

import pytest

from mlfusion import DataWarning, __version__
from mlfusion.cli.terminal import terminal
from mlfusion.core.runtime.progress import track


@pytest.mark.parametrize("arguments", [["--help"], ["fuse", "--help"]])
def test_help_loads_no_numerical_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "mlfusion", *arguments]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "Usage" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "matplotlib"}


def test_version(run):
    assert run("--version")[:2] == (0, f"mlfusion {__version__}\n")


def test_a_log_gets_each_stage_and_each_warning_once(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "dumb")
    with terminal():
        warnings.simplefilter("always")
        for _ in range(2):
            for _ in track(range(3), "Fitting", 3):
                warnings.warn("Sensor [a] is\noutside.", DataWarning, stacklevel=1)
    assert capsys.readouterr() == ("", "Fitting...\nWarning: Sensor [a] is outside.\n")


def test_a_terminal_gets_bars_and_the_work_all_its_items(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    with terminal():
        assert list(track(range(3), "Fitting", 3)) == [0, 1, 2]
    out, err = capsys.readouterr()
    assert not out
    assert "Fitting" in err
    assert "%" in err
