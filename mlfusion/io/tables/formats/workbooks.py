"""Read one sheet of an Excel workbook as text."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from itertools import islice
from typing import Any

import pandas as pd

from mlfusion.core.errors import InputError
from mlfusion.io.tables.headers import header_score, listed
from mlfusion.io.tables.limits import check_bytes, check_shape
from mlfusion.io.tables.sheet import Sheet

_PREAMBLE_ROWS = 200
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, SyntaxError, ValueError)


def read_workbook(
    content: bytes, source: str, name: str | None, suits: Callable[[Sequence[str]], bool]
) -> Sheet:
    """Read the sheet called `name`, else the only one with cells, else the one that `suits`."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{source} is a zip archive or a spreadsheet of another kind than .xlsx. "
                "Unpack it, or save the table as .xlsx or CSV."
            )
        check_bytes(sum(member.file_size for member in archive.infolist()), source)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Of styles that it skips.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            tables = {sheet.title: _header(sheet) for sheet in book.worksheets}
            name = _choose({k: header for k, (_, header) in tables.items()}, name, suits, source)
            above, header = tables[name]
            rows = {}
            for number, row in islice(enumerate(_rows(book[name]), 1), above + 1, None):
                if any(row):
                    rows[number] = row
                    header += [""] * (len(row) - len(header))
                    check_shape(len(rows), len(header), source)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source} is a damaged spreadsheet or zip archive ({error}). Save it again."
        ) from error
    cells = pd.DataFrame(
        [row + [""] * (len(header) - len(row)) for row in rows.values()],
        index=pd.Index(list(rows), name="row"),
        columns=header,
        dtype="string[pyarrow]",
    )
    return Sheet(cells, source, f"Excel sheet {name!r}, with the header in row {above + 1}")


def _choose(
    headers: dict[str, list[str]],
    name: str | None,
    suits: Callable[[Sequence[str]], bool],
    source: str,
) -> str:
    filled = [title for title, header in headers.items() if header]
    if not filled:
        raise InputError(f"{source} is empty. Give a table with a header and one row a reading.")
    if name in filled:
        return str(name)
    likely = filled if len(filled) == 1 else [title for title in filled if suits(headers[title])]
    if name is None and len(likely) == 1:
        return likely[0]
    problem = "several sheets that could be meant" if name is None else f"no table on {name!r}"
    raise InputError(
        f"{source} has {problem}: its sheets are {listed(filled)}. "
        f"Name one, as in '{source}:{(likely or filled)[0]}'."
    )


def _header(sheet: Any) -> tuple[int, list[str]]:
    """Give the number of rows above the header, and its cells."""
    rows = list(islice(_rows(sheet), _PREAMBLE_ROWS)) or [[]]
    widest = max(sum(map(bool, row)) for row in rows)
    ranks = [(header_score(row), sum(map(bool, row)) > widest / 2) for row in rows]
    above = ranks.index(max(ranks))
    return above, rows[above]


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs state a size that cuts the table short.
    for cells in sheet.iter_rows():
        row = [_text(cell) for cell in cells]
        while row and not row[-1]:
            row.pop()
        yield row


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):  # Stored as a fraction of a day, and so slightly off.
        return pd.Timestamp(value).round("s").isoformat().removesuffix("T00:00:00")
    if isinstance(value, int) and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # 7 shown as 007.
    return str(value)
