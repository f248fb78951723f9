"""Tell from a table's header which columns hold the sensor, the time, the place and the value."""

import re
from collections.abc import Iterable, Sequence

from mlfusion.core.errors import InputError

_SENSOR_WORDS = ("sensor", "probe", "station", "stn", "gauge", "gage", "site", "location")
_ID_WORDS = ("id", "code", "no", "number", "", "name")
# In order of preference, in the spelling of `plain_name`.
_SENSORS = ("sensor", *(w + end for w in _SENSOR_WORDS for end in _ID_WORDS), "id", "name")
_DATES = ("datetime", "timestamp", "date", "datum", "fecha", "obsdate", "obstime", "validtime")
_CLOCKS = ("time", "timeofday", "hour")
_PLACES = (
    (("x",), ("y",)),
    (("longitude", "lon", "long", "lng"), ("latitude", "lat")),
    (
        ("easting", "xcoord", "xcoordinate", "utmx", "pointx"),
        ("northing", "ycoord", "ycoordinate", "utmy", "pointy"),
    ),
)
_VALUES = ("value", "values", "reading", "measurement", "observation", "observed", "obs", "val")
_UNITS = re.compile(r"\s*[(\[]([^\[\]]*)[)\]]\s*$")
_QUALIFIER = re.compile(r"(?<=[a-z])[\W_]+(utc|gmt|deg|degrees|dd|wgs84|m)$")
_DEPTH = re.compile(r"(sensor|probe|measurement)?depth(from|to)?(mm|cm|m|in)?")


def plain_name(name: str) -> str:
    """Reduce a header such as ``Station ID`` or ``lat (deg)`` to ``stationid`` or ``lat``."""
    return re.sub(r"[\W_]", "", _QUALIFIER.sub("", _UNITS.sub("", name).strip().casefold()))


def header_units(name: str) -> str | None:
    """Give the units at the end of a header such as ``value (mm)``."""
    match = _UNITS.search(name)
    return match[1].strip() or None if match else None


def is_depth(name: str) -> bool:
    """Tell whether a header names the depth of a probe."""
    return _DEPTH.fullmatch(plain_name(name)) is not None


def header_score(cells: Iterable[str]) -> int:
    """Score a row as a header: 3 if it names both coordinates, and 1 for each other role."""
    names = {plain_name(cell) for cell in cells}
    place = any(names.intersection(xs) and names.intersection(ys) for xs, ys in _PLACES)
    roles = (_SENSORS, _DATES + _CLOCKS, _VALUES)
    return 3 * place + sum(not names.isdisjoint(aliases) for aliases in roles)


def find_sensor(names: Sequence[str], source: str) -> str | None:
    """Give the column that names the sensors, if there is one."""
    return _find(names, _SENSORS, source)


def find_time(names: Sequence[str], source: str) -> list[str]:
    """Give the columns that may make up the time: a date and a clock, or year, month and day."""
    parts = [_find(names, (part,), source) for part in ("year", "month", "day")]
    date, clock = _find(names, _DATES, source), _find(names, _CLOCKS, source)
    if date:
        parts = [date]
    elif not all(parts):
        parts = parts[:2] if all(parts[:2]) and not clock else []
    minute = _find(names, ("minute",), source) if clock and plain_name(clock) == "hour" else None
    return [name for name in (*parts, clock, minute) if name]


def find_place(names: Sequence[str], source: str) -> tuple[str, str]:
    """Give the columns of x and y."""
    found = [(_find(names, xs, source), _find(names, ys, source)) for xs, ys in _PLACES]
    pairs = [(x, y) for x, y in found if x and y]
    if len(pairs) == 1 or (pairs and pairs[0] == found[0]):
        return pairs[0]
    if pairs:
        raise InputError(
            f"{source} has two pairs of coordinates, {listed(pairs[0])} and {listed(pairs[1])}. "
            "Name the pair to use x and y."
        )
    lacking = next(("y" if x else "x" for x, y in found if x or y), "x or y")
    raise InputError(
        f"{source} has no {lacking} column: its header reads {listed(names)}. "
        "Name the coordinates x and y, longitude and latitude, or easting and northing."
    )


def find_value(names: Sequence[str], value: str | None, source: str) -> str:
    """Give the column of the readings: the one called `value`, else one with a usual name."""
    if value in names:
        return str(value)
    found = _find(names, _VALUES if value is None else (plain_name(value),), source)
    if found is None:
        raise InputError(
            f"{source} has no column {value or 'value'!r}: its header reads {listed(names)}. "
            "Name the column of readings 'value', or say which it is with the value option."
        )
    return found


def listed(names: Sequence[str]) -> str:
    """Quote the first few names for a message."""
    return ", ".join(repr(name[:60]) for name in names[:20]) + ", ..." * (len(names) > 20)


def _find(names: Sequence[str], aliases: Sequence[str], source: str) -> str | None:
    plain = [plain_name(name) for name in names]
    for alias in aliases:
        if alias in names:
            return alias
        found = [name for name, key in zip(names, plain, strict=True) if key == alias]
        if len(found) > 1:
            raise InputError(
                f"{source}: the columns {listed(found)} could each be the {alias}. "
                "Rename all but one."
            )
        if found:
            return found[0]
    return None
