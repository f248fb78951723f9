"""Read files of settings."""

import os
import tomllib
from pathlib import Path
from typing import Any

from mlfusion.core.errors import InputError


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a TOML file, which may start with a byte-order mark."""
    try:
        return tomllib.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from error
    except RecursionError as error:
        raise InputError(f"{path} nests its lists too deeply. Give plain settings.") from error
    except ValueError as error:
        raise InputError(
            f"{path} is not TOML: {error}. Correct it: each line is like name = value."
        ) from error
