"""Unpack a zip or gzip file into a folder that lasts as long as it is read."""

import gzip
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from mlfusion.core.errors import InputError

ARCHIVE_SUFFIXES = (".zip", ".gz")
ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06", b"\x1f\x8b")
MOST_BYTES = 4_000_000_000
MOST_MEMBERS = 20_000


@contextmanager
def unpacked(file: Path) -> Iterator[Path]:
    """Give a temporary folder with the contents of an archive."""
    with TemporaryDirectory(prefix="mlfusion-", ignore_cleanup_errors=True) as folder:
        with file.open("rb") as stream:
            unpack = _unzip if stream.read(2) == b"PK" else _gunzip
        try:
            unpack(file, Path(folder))
        except (EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise OSError(f"the archive is damaged ({error})") from error
        yield Path(folder)


def _unzip(file: Path, folder: Path) -> None:
    with zipfile.ZipFile(file) as archive:
        members = [m for m in archive.infolist() if not m.filename.startswith("__MACOSX/")]
        _check_size(file, sum(member.file_size for member in members), len(members))
        # This keeps every member within the folder and its stated size, and makes no links.
        archive.extractall(folder, members)


def _gunzip(file: Path, folder: Path) -> None:
    name = file.stem if file.suffix.lower() == ".gz" else file.name
    with gzip.open(file) as packed, (folder / name).open("wb") as plain:
        while block := packed.read(1 << 24):
            _check_size(file, plain.tell() + len(block), 1)
            plain.write(block)


def _check_size(file: Path, size: int, count: int) -> None:
    if size > MOST_BYTES or count > MOST_MEMBERS:
        raise InputError(
            f"{file} unpacks to more than {MOST_BYTES / 1e9:g} GB or {MOST_MEMBERS:,} files. "
            "Unpack it yourself, and give the files or a pattern."
        )
