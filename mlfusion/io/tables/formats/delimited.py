"""Split delimited text, TOA5 too, into cells, whatever its encoding, separator and preamble."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from mlfusion.core.errors import InputError
from mlfusion.io.tables import sheet
from mlfusion.io.tables.headers import header_score, is_label
from mlfusion.io.tables.sheet import Sheet, check_bytes, check_shape

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_PREAMBLE_LINES = 200
_GAPS = ("", "NA", "NaN", "nan")
_PLAIN = re.compile(r"-?[0-9]+\.?[0-9]*(?:[eE][+-]?[0-9]+)?")
_MOST_DEFLATION = 1032  # No gzip file unpacks to more than this many times its size.
_TOA5_LINES = 4  # The logger, the columns' names, their units, and their processing.


def read_delimited(content: bytes, source: str, *, as_written: bool = True) -> Sheet:
    """Give the cells of a text file, under its header and indexed by line number."""
    content, encoding = _as_utf8(_decompressed(content, source), source)
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not content or content.isspace():
        raise InputError(f"{source} is empty. Give a table with a header and one row a reading.")

    lines = list(islice(io.BytesIO(content), _PREAMBLE_LINES))
    text = [line.decode() for line in lines]
    logged = _toa5_separator(text[0])
    if logged:
        header = _toa5_header(list(_reader(text[:_TOA5_LINES], logged)), source)
        skipped, separator, names = _TOA5_LINES, logged, header[1]
    else:
        above, separator, names = _find_header(text)
        skipped = above + 1
    start = sum(map(len, lines[:skipped]))
    rows = _count(content, start, "\n") + (not content.endswith(b"\n"))
    check_shape(rows, len(names), source)
    # Only between commas, and without quotes, can no number have a decimal comma.
    is_plain = not as_written and separator == "," and content.find(b'"', start) < 0
    numbers = _plain_columns(names, text[skipped:]) if is_plain else []
    cells = _split_regular(content, start, separator, len(names), numbers)
    if cells is None and numbers:
        cells = _split_regular(content, start, separator, len(names), [])
    if cells is not None and len(cells) == rows:
        cells.index = pd.RangeIndex(skipped + 1, skipped + 1 + rows)
    else:
        cells = _split_irregular(content[start:].decode(), separator, names, skipped + 1, source)
    cells = cells.set_axis(names, axis="columns").rename_axis("line")
    if logged:
        return _toa5_sheet(cells, header, source)
    form = (
        f"{encoding} text separated by {_SEPARATORS[separator]}, with the header on line {skipped}"
    )
    return Sheet(cells, source, form)


def _count(content: bytes, start: int, mark: str) -> int:
    """Count a character several times faster than `bytes.count` does."""
    data, block = np.frombuffer(content, np.uint8), 2**18
    blocks = (data[first : first + block] for first in range(start, len(data), block))
    return sum(int(np.count_nonzero(part == ord(mark))) for part in blocks)


def _decompressed(content: bytes, source: str) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        if (largest := len(content) * _MOST_DEFLATION) > sheet.MOST_BYTES:
            # The last four bytes state the size, unless the file is cut short or has many parts.
            if (stated := int.from_bytes(content[-4:], "little")) <= largest:
                check_bytes(stated, f"{source} is damaged, or")
            _check_unpacked_size(content, source)
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} is a damaged gzip file ({error}). Copy it again.") from error


def _check_unpacked_size(content: bytes, source: str) -> None:
    """Unpack without keeping anything, and judge the whole by its start if that is long."""
    packed = io.BytesIO(content)
    with gzip.open(packed) as stream:
        while stream.read(2**20):
            size = stream.tell()
            if size > sheet.MOST_BYTES // 8:
                size = size * len(content) // packed.tell()
            check_bytes(size, source)


def _as_utf8(content: bytes, source: str) -> tuple[bytes, str]:
    """Give the text in UTF-8, and the name of the encoding that it had."""
    content = content.removesuffix(b"\x1a")  # The end-of-file mark of DOS.
    start = content[:200]
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif start[1::2].count(0) > 0.4 * len(start):
        encodings = ["utf-16-le"]
    elif start[::2].count(0) > 0.4 * len(start):
        encodings = ["utf-16-be"]
    elif content.isascii() and b"\0" not in content:
        return content, "ASCII"
    else:
        encodings = ["utf-8", "windows-1252", "latin-1"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            name = encoding.upper() if "utf" in encoding else encoding.title()
            return text.replace("\ufeff", "").encode(), name
    raise InputError(
        f"{source} is neither plain text nor Parquet, or is damaged. "
        "Save the table as CSV (UTF-8) or Parquet."
    )


def _reader(lines: Iterable[str], separator: str, *, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Give the number of lines above the header, the separator and the header's cells."""
    best, header = (-1, False, False), (0, ",", [""])
    for above, line in enumerate(lines):
        below = next((other for other in lines[above + 1 :] if re.search(r"\w", other)), line)
        for separator in _SEPARATORS:
            if separator not in line.strip():
                continue
            names, first = (next(_reader([text[:50_000]], separator)) for text in (line, below))
            fits = len(names) == len(first)
            if separator == " " and not fits:
                continue  # Prose.
            score = header_score(names)
            if fits and score >= 4 and not line.startswith("#"):
                return above, separator, names
            if (rank := (score, fits, not line.startswith("#"))) > best:
                best, header = rank, (above, separator, names)
    return header if best[0] >= 0 else (0, ",", [lines[0].strip()])


def _plain_columns(names: list[str], lines: list[str]) -> list[int]:
    """Give the columns that start with nothing but numbers and gaps, and are no names or times."""
    columns = zip(names, *(line.rstrip("\n").split(",") for line in lines), strict=False)
    return [
        column
        for column, (name, *cells) in enumerate(columns)
        if not is_label(name) and all(cell in _GAPS or _PLAIN.fullmatch(cell) for cell in cells)
    ]


def _split_regular(
    content: bytes, start: int, separator: str, width: int, numbers: list[int]
) -> pd.DataFrame | None:
    """Split quickly a body in which each line is one full row, or give None."""
    if separator == " ":
        return None
    quoted = content.find(b'"', start) >= 0
    if quoted and (_count(content, start, '"') % 2 or content.find(b' "', start) >= 0):
        return None
    names = [str(column) for column in range(width)]
    types = dict.fromkeys(names, pa.large_string()) | {names[i]: pa.float64() for i in numbers}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[start:]),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=types, null_values=_GAPS, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return table.to_pandas(
        types_mapper={pa.large_string(): pd.StringDtype("pyarrow")}.get,
        use_threads=False,
        split_blocks=True,
    )


def _split_irregular(
    body: str, separator: str, names: list[str], first_line: int, source: str
) -> pd.DataFrame:
    width = len(names)
    named = max((column + 1 for column, name in enumerate(names) if name.strip()), default=width)
    rows = {}
    for line, row in _records(body, separator, first_line, source):
        if not "".join(row).strip() or (len(row) != width and row[0].startswith("#")):
            continue
        # A short or long row has shifted its cells, and there is no telling which.
        if len(row) < named or "".join(row[width:]).strip():
            remedy = (
                "Put quotes round any cell that holds the separator, a decimal comma included"
                if len(row) > width
                else "Give every column a cell, even an empty one, or delete the line"
            )
            raise InputError(
                f"{source}, line {line}: the header has {named} cells and this line has "
                f"{len(row)} ({separator.join(row)[:80]!r}). {remedy}."
            )
        rows[line] = (row + [""] * width)[:width]
    return pd.DataFrame(
        list(rows.values()), index=list(rows), columns=range(width), dtype="string[pyarrow]"
    )


def _records(
    body: str, separator: str, first_line: int, source: str
) -> Iterator[tuple[int, list[str]]]:
    padding = re.compile(rf'" +(?={re.escape(separator)}|$)')
    lines = (text if separator == " " else padding.sub('"', text) for text in io.StringIO(body))
    reader = _reader(lines, separator, strict=True)
    line = first_line
    try:
        for row in reader:
            yield line, row
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line}: a quotation mark is out of place or never closed. "
            "Close it or remove it."
        ) from error


def _toa5_separator(first_line: str) -> str | None:
    """Give the separator of a Campbell Scientific TOA5 file, or None for any other."""
    match = re.match(r'"?TOA5"?([,;\t])', first_line)
    return match[1] if match else None


def _toa5_header(rows: list[list[str]], source: str) -> list[list[str]]:
    """Refuse a header that has lost a line, which would cost a reading unseen."""
    if len(rows) < _TOA5_LINES or any(re.match(r"\d+[-/.]\d", "".join(row[:1])) for row in rows):
        raise InputError(
            f"{source} is a TOA5 file without its {_TOA5_LINES} header lines. Collect it again, "
            "or leave only the line of names above the readings."
        )
    return rows


def _toa5_sheet(cells: pd.DataFrame, header: list[list[str]], source: str) -> Sheet:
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
