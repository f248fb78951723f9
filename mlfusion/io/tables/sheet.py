"""A table as its file holds it, the limits on its size, and notes on what was made of it."""

from collections.abc import Collection
from dataclasses import dataclass, field

import pandas as pd

from mlfusion.core.errors import InputError

MOST_BYTES = 2**30
MOST_ROWS = 20_000_000
MOST_CELLS = 200_000_000

_REMEDY = "Keep only the period, the sensors and the columns that you need"


@dataclass(frozen=True)
class Sheet:
    """The cells of one file, not yet interpreted.

    Attributes
    ----------
    cells : DataFrame
        Under the file's header, and indexed by its ``line`` or ``row``.
    source : str
        What messages call the file.
    form : str
        The format in words, such as the separator and the encoding.
    typed : bool
        Whether the file gave each column a type. Otherwise the cells are text, or floats where
        their text could mean nothing else.
    units : dict
        The units that the file's metadata give for a column, or under None for the table.
    logger : str, optional
        The name of the station that wrote the file.
    processing : dict
        What a logger did to a column over each period, such as ``Avg`` or ``Tot``.
    """

    cells: pd.DataFrame
    source: str
    form: str
    typed: bool = False
    units: dict[str | None, str] = field(default_factory=dict)
    logger: str | None = None
    processing: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Conventions:
    """What the user says of the cells where a file could leave doubt; see `read_sensors`."""

    date_order: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    missing: Collection[str] = ()


class Notes:
    """Sentences on what was understood. Files that were read alike share theirs."""

    def __init__(self) -> None:
        self._sources: dict[str, list[str]] = {}

    def add(self, sentence: str, source: str | None = None) -> None:
        """Note something of one file, or of the readings as a whole."""
        self._sources.setdefault(sentence, []).extend([source] if source else [])

    def sentences(self) -> list[str]:
        """Give the notes in the order in which they were made."""
        return [
            f"{several(sources)}: {sentence}" if sources else sentence
            for sentence, sources in self._sources.items()
        ]


def several(names: list[str]) -> str:
    """Name up to three files, and count the rest."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def counted(number: int, noun: str) -> str:
    """Write ``1 row`` or ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_bytes(size: int, source: str) -> None:
    """Refuse a file that is too large once unpacked."""
    if size > MOST_BYTES:
        raise InputError(
            f"{source} holds more than {MOST_BYTES / 2**20:,.0f} MiB unpacked, the limit for a "
            f"table. {_REMEDY}."
        )


def check_shape(rows: int, columns: int, source: str) -> None:
    """Refuse a table with too many rows or cells."""
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise InputError(
            f"{source} has {rows:,} rows of {columns:,} columns; the limits are {MOST_ROWS:,} "
            f"rows and {MOST_CELLS:,} cells. {_REMEDY}."
        )
