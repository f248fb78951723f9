"""Read the header of Campbell Scientific's TOA5 logger files."""

import re

import pandas as pd

from mlfusion.core.errors import InputError
from mlfusion.io.tables.sheet import Sheet

HEADER_LINES = 4  # The logger, the columns' names, their units, and their processing.


def separator(first_line: str) -> str | None:
    """Give the separator of a TOA5 file, or None for any other file."""
    match = re.match(r'"?TOA5"?([,;\t])', first_line)
    return match[1] if match else None


def checked_header(rows: list[list[str]], source: str) -> list[list[str]]:
    """Refuse a header that has lost a line, which would cost a reading unseen."""
    if len(rows) < HEADER_LINES or any(re.match(r"\d+[-/.]\d", "".join(row[:1])) for row in rows):
        raise InputError(
            f"{source} is a TOA5 file without its {HEADER_LINES} header lines. Collect it again, "
            "or leave only the line of names above the readings."
        )
    return rows


def logger_sheet(cells: pd.DataFrame, header: list[list[str]], source: str) -> Sheet:
    """Describe the cells by their header, without the record numbers and overflowed readings."""
    logger, names, units, processing = ([cell.strip() for cell in row] for row in header)
    cells = cells.drop(columns="RECORD", errors="ignore").replace(["INF", "-INF", "-7999"], "")
    return Sheet(
        cells,
        source,
        "Campbell TOA5 logger file",
        units={name: unit for name, unit in zip(names, units, strict=False) if unit},
        logger=logger[1] or None,
        processing=dict(zip(names, processing, strict=False)),
    )
