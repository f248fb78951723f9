"""The largest table that is read, checked before memory is spent on it."""

from mlfusion.core.errors import InputError

MOST_BYTES = 2**30
MOST_ROWS = 20_000_000
MOST_CELLS = 200_000_000

_REMEDY = "Keep only the period, the sensors and the columns that you need"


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
