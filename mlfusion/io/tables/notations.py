"""Read numbers that carry more than digits: traces, detection limits, units and degrees."""

import re
import warnings

import numpy as np
import pandas as pd

from mlfusion.core.errors import DataWarning, InputError
from mlfusion.io.tables import headers
from mlfusion.io.tables.sheet import NO_NUMBER, Notes, Sheet, as_text, cell_name, counted

BELOW_LIMIT = {"zero": 0.0, "half": 0.5, "limit": 1.0}

_NUMBER = "[-+\u2212]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?"
_WRITTEN = (
    rf"^(?P<sign>[<>]=?|[≤≥])?\s*(?P<number>{_NUMBER})\s*(?P<units>(?![dDeE][+-]\d)[^\d\s.,].*)?$"
)
_TRACES = ("t", "tr", "tr.", "trace")
_PART = r"[0-9]{1,2}(?:[.,][0-9]+)?"
_ANGLE = re.compile(
    r"(?P<before>[NSEW])?\s*(?P<sign>[+\-\u2212])?\s*(?P<degrees>[0-9]+(?:[.,][0-9]+)?)"
    rf"(?:(?:\s*(?:[°º˚:d-]|deg)\s*|\s+)(?P<minutes>{_PART})"
    rf"(?:(?:\s*['\u2032\u2019:m-]\s*|\s+)(?P<seconds>{_PART}))?)?"
    r"\s*(?:[°º˚'\"\u2032\u2033\u2019\u201d]+|deg|(?<=\d)s(?=\s*[NSEW]))?\s*(?P<after>[NSEWnsew])?"
)
_HEMISPHERES = {"x": "EW", "y": "NS"}
_OPPOSITE = {
    axis: re.compile(rf"(?:.*(?:[\s_(\[°º.]|deg))?(?:{word})[)\]]?")
    for axis, word in (("x", "w|west"), ("y", "s|south"))
}
_PACKED = re.compile(r"(?<![a-z])d{1,3}(\.?)mm(ss)?", re.IGNORECASE)


def bare_numbers(column: pd.Series, *, is_value: bool) -> pd.DataFrame | None:
    """Split cells such as ``<0.1``, ``21%`` and ``T`` into ``sign``, ``number`` and ``units``.

    A trace has the sign ``T``. The result is None if the column has no such cell, or could be
    one of categories.
    """
    if column.dtype.kind in "fiubM":
        return None
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    text = as_text(pd.Series(distinct))
    marked = text[text.str.contains(r"[<>≤≥%°A-Za-zµ]")]
    if (marked.str.lower().isin(NO_NUMBER) | marked.str.fullmatch(_NUMBER)).all():
        return None
    parts = text.astype(object).str.extract(_WRITTEN).astype(object).fillna("")
    units = parts["units"]
    is_unit = units.map(headers.looks_like_units) if is_value else units.isin(["%", "°C", "°F"])
    is_trace = text.str.lower().isin(_TRACES).to_numpy(bool)
    fits = (parts["number"] != "") & ((units == "") | is_unit.astype(bool))
    parts.loc[~fits, :] = ""
    parts.loc[~fits, "number"] = text[~fits].astype(object)
    parts.loc[is_trace, ["sign", "number"]] = ["T", "0"]
    is_bare = (parts["sign"] == "") & (parts["units"] == "")
    if is_bare.all():
        return None
    if not is_value:  # Classes such as "<5", "5-10" and ">10" have no plain numbers among them.
        others = ~fits & ~is_trace & ~text.str.lower().isin(NO_NUMBER).to_numpy(bool)
        if others.any() or not (fits & (parts["sign"] == "")).any():
            return None
    return parts.take(codes).set_axis(column.index)


def stated_units(parts: pd.DataFrame, column: pd.Series, source: str) -> str | None:
    """Give the units that a column's cells carry. Every number but zero must carry the same."""
    units = parts["units"][parts["units"] != ""]
    if units.empty:
        return None
    counts = parts["number"].str.fullmatch(_NUMBER) & parts["number"].str.contains("[1-9]")
    counts &= (parts["units"] != "") | ~parts["number"].str.match("-99")
    usual = parts["units"][counts].mode().iloc[0] if counts.any() else units.iloc[0]
    if (wrong := counts & (parts["units"] != usual)).any():
        raise InputError(
            f"{cell_name(column, wrong, source)}: {str(column[wrong].iloc[0])[:60]!r} is not in "
            "the units of the rest of its column. Write all its numbers alike."
        )
    return str(units.iloc[0])


def within_limits(
    numbers: pd.Series, signs: pd.Series, below_limit: str | None, source: str, notes: Notes
) -> pd.Series:
    """Give a number to each reading below a detection limit, and tell of these and of traces."""
    below, above = signs.isin(["<", "<=", "≤"]), signs.isin([">", ">=", "≥"])
    if traces := (signs == "T").sum():
        notes.add(f"{numbers.name!r} has {counted(traces, 'trace')}, read as 0.", source)
    if above.any():
        warnings.warn(
            f"{cell_name(numbers, above, source)}: the limit itself is taken for "
            f"{counted(above.sum(), 'reading')} above a limit. To leave them out, give "
            f"--missing '>{numbers[above].iloc[0]:g}' as the file writes it.",
            DataWarning,
            stacklevel=2,
        )
    if not below.any():
        return numbers
    share = BELOW_LIMIT[below_limit or "half"]
    taken = f"{share:g} times the limit is taken for {counted(below.sum(), 'reading')} below it."
    notes.add(f"{numbers.name!r} has a detection limit; {taken}", source)
    if below_limit is None:
        warnings.warn(
            f"{cell_name(numbers, below, source)}: this is a detection limit, and {taken} "
            "Choose with --below-limit zero, half or limit.",
            DataWarning,
            stacklevel=2,
        )
    return numbers.mask(below & (numbers > 0), numbers * share)


def angle_columns(cells: pd.DataFrame, name: str, axis: str) -> list[str]:
    """Give the columns that complete a coordinate: its minutes, seconds and hemisphere."""
    plain = {headers.plain_name(other): other for other in cells}
    stem = re.sub("(d|deg|degrees?)$", "", headers.plain_name(name))
    stems = dict.fromkeys([stem, stem[:3], stem[:4]])

    def find(*ends: str) -> list[str]:
        return [plain[start + end] for start in stems for end in ends if start + end in plain][:1]

    if not stem.startswith(("lat", "lon", "lng")):
        return []
    found = [] if find("max") else find("min", "mins", "minute", "minutes", "m")
    if found and as_text(cells[name]).str.fullmatch(r"[+-]?\d{0,3}").all():
        found += find("sec", "secs", "second", "seconds", "s")
    else:
        found = []
    letters = _HEMISPHERES[axis]
    sides = find("hem", "hemi", "hemisphere", "dir", "direction", "ref", letters.lower())
    for side in sides or [other for key, other in plain.items() if key == letters.lower()]:
        if as_text(cells[side]).str.upper().isin([*letters, ""]).all():
            found.append(side)
    return found


def as_degrees(cells: pd.DataFrame, axis: str, source: str) -> pd.Series | None:
    """Read a coordinate with minutes or hemispheres in its cells, or give None if it has neither.

    `cells` holds the coordinate's column, then any from `angle_columns`.
    """
    column, *rest = (cells[name] for name in cells)
    if rest:
        column = as_text(column).str.cat([as_text(part) for part in rest], sep=" ")
    elif column.dtype.kind in "fiu":
        return None
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    text = as_text(pd.Series(distinct))
    marked = text.str.contains(
        "[°º˚:]|^[NSEW] ?[0-9]|[0-9'\"] ?[NSEWnsew]$|[0-9][ d-][0-9][0-9]?\\b"
    )
    if not marked.any():
        return None
    degrees = np.full(len(text), np.nan)
    for number, cell in enumerate(text):
        try:
            degrees[number] = np.nan if cell.lower() in NO_NUMBER else _angle(cell, axis)
        except ValueError as error:
            where = cell_name(column, codes == number, source)
            raise InputError(f"{where}: {cell[:60]!r} {error}.") from error
    return pd.Series(degrees[codes], column.index, name=column.name)


def as_header_says(
    numbers: pd.Series, axis: str, sheet: Sheet, notes: Notes, *, is_packed: bool = True
) -> pd.Series:
    """Apply what a coordinate's header or units state: packed minutes, or degrees west or south."""
    name, source = str(numbers.name), sheet.source
    stated = f"{name} {sheet.units.get(name, '')}".strip()
    if is_packed and (packed := _PACKED.search(stated)):
        size = numbers.abs() * (10 ** (4 if packed[2] else 2) if packed[1] else 1)
        size, seconds = divmod(size.round(8), 100) if packed[2] else (size.round(8), 0 * size)
        degrees, minutes = divmod(size, 100)
        if (wrong := (minutes >= 60) | (seconds >= 60)).any():
            raise InputError(
                f"{cell_name(numbers, wrong, source)}: the header says {packed[0]}, but this has "
                "60 minutes or seconds or more. Correct the cell or the header."
            )
        numbers = np.sign(numbers) * (degrees + minutes / 60 + seconds / 3600)
        notes.add(f"{name!r} is in degrees and minutes.", source)
    both = re.search(
        r"\b(e|east|n|north|neg\w*|minus)\b|[(\[\s]-", stated.lower().replace("_", " ")
    )
    if both or not _OPPOSITE[axis].fullmatch(stated.lower()) or numbers.abs().max() > 360:
        return numbers
    side = "west" if axis == "x" else "south"
    if (numbers.dropna() <= 0).all():
        notes.add(f"{name!r} is negative, and so taken to be {side} already.", source)
        return numbers
    notes.add(f"{name!r} counts degrees {side}, so its sign was changed.", source)
    return -numbers


def _angle(cell: str, axis: str) -> float:
    match = _ANGLE.fullmatch(cell)
    if match is None or (match["before"] and match["after"]):
        raise ValueError("is not a coordinate. Write it as -35.25, 35.25 S or 35°15'00\"S")
    side = (match["before"] or match["after"] or "").upper()
    written = [match[part] for part in ("degrees", "minutes", "seconds") if match[part]]
    parts = [float(part.replace(",", ".")) for part in written]
    is_negative = match["sign"] not in (None, "+")
    if side not in _HEMISPHERES[axis]:
        raise ValueError(
            f"cannot be {'a longitude' if axis == 'x' else 'a latitude'}. If the columns are "
            "swapped, name them with --x-column and --y-column"
        )
    if is_negative and side in ("N", "E"):
        raise ValueError("has a sign and a hemisphere that disagree. Keep one")
    if any(part >= 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        raise ValueError("is not in degrees, minutes and seconds. Correct it")
    if parts[0] > (360 if axis == "x" else 90):
        raise ValueError(
            "has too many degrees. Set its minutes apart, as in 35 15.5 S, or remove the letter "
            "if it is in metres"
        )
    angle = sum(part / 60**place for place, part in enumerate(parts))
    return -angle if is_negative or side in ("S", "W") else angle
