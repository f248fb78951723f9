"""Write a file whole or not at all."""

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mlfusion.core.errors import InputError

FIGURE_SUFFIXES = (".pdf", ".png", ".svg")

_ZARR_MARKS = (".zgroup", "zarr.json")
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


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
        if path.is_dir() and path.suffix.lower() != ".zarr":
            problem = "it is a folder. Give the name of a file"
        elif path.suffix.lower() == ".zarr" and path.exists() and not _is_store(path):
            problem = "it exists and is not a Zarr store, so it is not replaced. Move it first"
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
def atomic_path(path: str | os.PathLike[str], sidecars: Collection[str] = ()) -> Iterator[Path]:
    """Give a temporary path that takes the place of `path` if the block succeeds.

    If the block fails, the temporary file is removed and an earlier `path` stays whole.
    The block may make a folder instead of a file, as a Zarr store is. `sidecars` are the
    endings of files that describe this one: new ones move with it, and earlier ones are deleted.
    """
    target = Path(path).expanduser()
    # The writer creates the file, so it gets the usual permissions and not those of mkstemp.
    temporary = target.parent / f".partial-{uuid.uuid4().hex[:12]}{target.suffix}"
    try:
        with write_errors(target):
            yield temporary
            _flush(temporary)
            if temporary.is_dir():
                move_folder(temporary, target)
            else:
                temporary.replace(target)
            for ending in sidecars:
                new, old = Path(f"{temporary}{ending}"), Path(f"{target}{ending}")
                if new.exists():
                    _flush(new)
                    new.replace(old)
                else:
                    old.unlink(missing_ok=True)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
        for ending in ("", *sidecars):
            with suppress(OSError):
                Path(f"{temporary}{ending}").unlink()


@contextmanager
def write_errors(target: Path) -> Iterator[None]:
    """Turn a failure of the disk into a refusal that names `target`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}. Check that the folder exists, "
            "is writable and has room, and that no other program holds the file open."
        ) from error


def move_folder(new: Path, target: Path) -> None:
    """Give a folder the name `target`. One that had that name is left at `new`."""
    if target.is_dir():
        _exchange(new, target)
    else:
        new.replace(target)


def _is_store(path: Path) -> bool:
    marked = any((path / mark).exists() for mark in _ZARR_MARKS)
    return marked or (path.is_dir() and not any(path.iterdir()))


def _flush(path: Path) -> None:
    """Push the bytes to the disk, which may only now turn out to be full."""
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())


def _exchange(new: Path, old: Path) -> None:
    """Swap two folders: in one step where Linux can, else by moving the old one aside first."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if swap and swap(_AT_FDCWD, bytes(new), _AT_FDCWD, bytes(old), _RENAME_EXCHANGE) == 0:
        return
    aside = old.rename(old.with_name(f"{old.stem}.previous-{uuid.uuid4().hex[:6]}{old.suffix}"))
    try:
        new.rename(old)
    except BaseException:
        aside.rename(old)
        raise
    aside.rename(new)
