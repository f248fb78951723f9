"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mlfusion.core.errors import InputError


def check_destination(path: str | os.PathLike[str], suffixes: Collection[str]) -> Path:
    """Refuse, before any long work, an output that could not be written.

    Parameters
    ----------
    path : path
        The file to be written.
    suffixes : collection of str
        The endings allowed, in lower case and with their dot.

    Returns
    -------
    pathlib.Path
        The same path, with ``~`` expanded.
    """
    path = Path(path).expanduser()
    try:
        if path.is_dir():
            problem = "it is a folder. Give the name of a file"
        elif path.suffix.lower() not in suffixes:
            problem = f"its format is unknown. End the name in {' or '.join(sorted(suffixes))}"
        elif not path.parent.is_dir():
            problem = f"the folder {path.parent} does not exist. Create it, or choose another"
        elif not os.access(path.parent, os.W_OK | os.X_OK):
            problem = f"the folder {path.parent} is not writable. Choose another"
        else:
            return path
    except OSError as error:
        problem = f"{error.strerror}. Choose another name or folder"
    raise InputError(f"Cannot write {path}: {problem}.")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path that takes the place of `path` if the block succeeds.

    If the block fails, the temporary file is removed and an earlier `path` stays whole.
    """
    target = Path(path).expanduser()
    # The writer creates the file, so it gets the usual permissions and not those of mkstemp.
    temporary = target.parent / f".partial-{uuid.uuid4().hex[:12]}{target.suffix}"
    try:
        yield temporary
        temporary.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}. Check that the folder exists, "
            "is writable and has room, and that no other program holds the file open."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
