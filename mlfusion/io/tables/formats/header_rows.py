"""Tell a header from what lies above it, and take in the rows of units or names below it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice, pairwise

from mlfusion.io.tables import headers
from mlfusion.io.tables.sheet import NO_NUMBER, Sheet, as_text

Row = Sequence[str]

_DATUM = re.compile(
    r"[<>+\-\u2212]? ?[.,]?\d[\d\s.,:/+\-°'\"%TZ]*(?:[eE][+-]?\d+|[NSEW]|[AaPp][Mm])?"
    r"|.*(?:\d:\d\d|\d{4}-\d\d|\d[ -][A-Za-z]{3,9}[ -]\d\d|[A-Za-z]{3} \d\d?,? \d{4}).*"
)
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d|\d{8}")
_FORMAT = re.compile(r"\d*[sdn]|[-=_]+|%.+|[dmy]{2,4}[-/. ][dmy]{2,4}.*", re.IGNORECASE)
_ONE = {"1", "1.0"}  # The unit of a ratio.
_MOST_EXTRA_ROWS = 4
_MOST_DETAILS = 50
_SAMPLE = 8


def is_datum(cell: str) -> bool:
    """Tell whether a cell is a number or a time, and so no name or unit."""
    return _DATUM.fullmatch(cell.strip()[:80]) is not None


def heads(names: Row, row: Row) -> bool:
    """Tell whether a row has a number or a time under a name."""
    return any(_is_word(name) and is_datum(cell) for name, cell in zip(names, row, strict=False))


def rank(
    names: Row, below: Sequence[Row], later: Iterable[Row], hints: Sequence[str]
) -> tuple[bool, int]:
    """Rank a row as a header: by whether it heads the data `below`, then by its names.

    The `later` rows show whether it heads only the stations' details, above the readings.
    """
    score = headers.header_score(names) + sum(bool(headers.match(names, hint)) for hint in hints)
    heads_data = any(heads(names, row) for row in below)
    if heads_data and score and not headers.has_time(names):
        for row, under in pairwise(islice(later, 1, _MOST_DETAILS)):
            is_header = len(row) == len(under) and not any(map(is_datum, row))
            if is_header and headers.has_time(row) and heads(row, under):
                return False, 0
    return heads_data, score


def with_whole_header(sheet: Sheet) -> Sheet:
    """Move rows of units or formats, and further rows of names, from the cells to the header."""
    cells, units = sheet.cells, dict(sheet.units)
    names = [str(name).strip() for name in cells.columns]
    start = cells.iloc[: _MOST_EXTRA_ROWS + _SAMPLE]
    columns = [as_text(start.iloc[:, column]).tolist() for column in range(len(names))]
    rows = [list(row) for row in zip(*columns, strict=True)]
    above = [cell.strip() for cell in sheet.above] + [""] * (len(names) - len(sheet.above))
    if len(above) == len(names) and sum(map(bool, above)) > 1:
        filled = [name or top for name, top in zip(names, above, strict=True)]
        names = _merged(above, names) if _repeats(names) else filled

    extra, stated = 0, [""] * len(names)
    while extra < min(_MOST_EXTRA_ROWS, len(rows)) and _is_extra(rows[extra], rows[extra + 1 :]):
        row = [rows[extra][0].lstrip("# "), *rows[extra][1:]]
        extra += 1
        filled = [cell for cell in row if cell]
        if row == names or all(map(_FORMAT.fullmatch, filled)):
            continue
        if _repeats(names) or not any(map(headers.looks_like_units, filled)):
            names = _merged(names, row)
        else:
            stated = [old or new.strip("()[]") for old, new in zip(stated, row, strict=True)]
    for column, unit in enumerate(stated):
        if not _is_word(unit) or not names[column]:
            continue
        if headers.has_time([names[column]]):  # Its zone or format is read from the header.
            names[column] += f" ({unit})" * (headers.header_units(names[column]) is None)
        else:
            units[names[column]] = unit
    form = sheet.form + (f", and {extra} more of units or names" if extra else "")
    cells = cells.iloc[extra:].set_axis(names, axis="columns")
    return replace(sheet, cells=cells, units=units, form=form)


def _is_word(cell: str) -> bool:
    return cell.strip().lower() not in NO_NUMBER and not is_datum(cell)


def _is_extra(row: Row, below: Sequence[Row]) -> bool:
    """Tell whether a row holds no data, although those below it do."""
    ones = [cell for cell in row if is_datum(cell)]
    if set(ones) - _ONE or not any(row):
        return False
    for data in below:
        pairs = [(cell, under) for cell, under in zip(row, data, strict=True) if is_datum(under)]
        words = [cell for cell, _ in pairs if _is_word(cell) or _FORMAT.fullmatch(cell)]
        # One word alone may be a reading, such as T for a trace, unless the date is absent too.
        undated = any(_DATE.match(under) and cell not in _ONE for cell, under in pairs)
        if len(words) > 1 + len(ones) or (words and undated):
            return True
        if undated and row[0] and not any(row[1:]):
            return True
    return False


def _repeats(names: Row) -> bool:
    filled = [name for name in names if name]
    return len(set(filled)) < len(filled)


def _merged(upper: Row, lower: Row) -> list[str]:
    """Join two rows of names. An upper name also spans the empty cells to its right."""
    spans, last = [], ""
    for top, bottom in zip(upper, lower, strict=True):
        last = top or last
        spans.append(last if bottom else top)
    tops, bottoms = Counter(spans), Counter(lower)
    names = []
    for top, bottom in zip(spans, lower, strict=True):
        both = f"{top} {bottom}".strip()
        if top and bottom and not _has_role(both):
            if _has_role(bottom) and bottoms[bottom] == 1 and not _has_role(top):
                both = bottom
            elif tops[top] == 1 and (_has_role(top) or bottoms[bottom] > 1):
                both = top
        names.append(both)
    return names


def _has_role(name: str) -> bool:
    return headers.is_label(name) or headers.is_coordinate(name) or headers.has_value([name])
