"""Split delimited text into cells, whatever its encoding, separator and preamble."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from mlfusion.core.errors import InputError
from mlfusion.io.headers import header_score

_SEPARATORS = (",", ";", "\t", "|", " ")
_PREAMBLE_LINES = 200


def read_delimited(content: bytes, source: str) -> pd.DataFrame:
    """Give the cells of a text file as written, under its header and indexed by line number."""
    content = _as_utf8(_decompressed(content, source), source)
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not content.strip():
        raise InputError(f"{source} is empty. Give a table with a header and one row a reading.")

    lines = list(islice(io.BytesIO(content), _PREAMBLE_LINES))
    above, separator, names = _find_header([line.decode() for line in lines])
    body = content[sum(map(len, lines[: above + 1])) :]
    cells = _split_regular(body, separator, len(names), above + 2)
    if cells is None:
        cells = _split_irregular(body.decode(), separator, names, above + 2, source)
    return cells.set_axis(names, axis="columns").rename_axis("line")


def _decompressed(content: bytes, source: str) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} is a damaged gzip file ({error}). Copy it again.") from error


def _as_utf8(content: bytes, source: str) -> bytes:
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
        return content
    else:
        encodings = ["utf-8", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").encode()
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


def _split_regular(body: bytes, separator: str, width: int, line: int) -> pd.DataFrame | None:
    """Split quickly a body in which each line is one full row, or give None."""
    if separator == " " or (b'"' in body and (b' "' in body or body.count(b'"') % 2)):
        return None
    names = [str(column) for column in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != body.count(b"\n") + (not body.endswith(b"\n")):
        return None
    cells = table.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
    return cells.set_axis(pd.RangeIndex(line, line + len(cells)))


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
