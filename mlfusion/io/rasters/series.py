"""Date files by their names, and join them into a series."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.dates import has_time, without_time
from mlfusion.core.raster.labelled import raster_crs
from mlfusion.core.raster.timing import OPTIONS, Timing, stated_period
from mlfusion.io.rasters.options import GridOptions

_Layers = list[tuple[str, xr.DataArray]]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR, _MONTH = r"(?P<Y>(?:19|20)\d\d)", r"(?P<m>0[1-9]|1[0-2])"
_DAY, _ORDINAL = r"(?P<d>0[1-9]|[12]\d|3[01])", r"(?P<j>00[1-9]|0[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])"
_NAMED = (
    r"(?<![a-z])(?P<b>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?"
    r"|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)(?![a-z])"
)
_CLOCK = (
    r"(?:[T_. -]?(?:S(?=\d{6}))?(?P<H>[01]\d|2[0-3])"
    r"(?:[:_-]?(?P<M>[0-5]\d)(?:[:_-]?[0-5]\d)?|(?<=T\d\d)|(?<=\d{10})|(?=[zh](?![a-z\d]))))?"
)
_SHORT = r"(?P<{}>[0-3]?\d)"
# Ways to write a date, the surest first. Those on one line compete, and must not disagree.
_FORMS = [
    [re.compile(rf"{form}(?!\d)", re.IGNORECASE) for form in forms]
    for forms in (
        [
            rf"(?:(?<![a-z])A|doy|(?<=L[COTEM]\d{{7}})){_YEAR}{_ORDINAL}(?:\.(?P<H>[01]\d|2[0-3])(?P<M>[0-5]\d))?"
        ],
        [rf"(?<!\d){_YEAR}(?P<s>[-_.]?){_MONTH}(?P=s){_DAY}[-_.](?P<H>[01]\d|2[0-3])(?![-_.:]?\d)"],
        [rf"(?<!\d){_YEAR}(?P<s>[-_.]?){_MONTH}(?P=s){_DAY}{_CLOCK}"],
        [rf"(?<!\d){_YEAR}[-_.]?{_MONTH}[-_.]?{_DAY}{_CLOCK}"],
        [
            rf"(?<!\d){_MONTH}(?P<s>[-_.]?){_DAY}(?P=s){_YEAR}{_CLOCK}",
            rf"(?<!\d){_DAY}(?P<s>[-_.]?){_MONTH}(?P=s){_YEAR}{_CLOCK}",
        ],
        [rf"(?<!\d){_SHORT.format('d')}[-_. ]?{_NAMED}[-_. ]?{_YEAR}"],
        [rf"{_NAMED}[-_. ]?{_SHORT.format('d')}[-_. ]{_YEAR}"],
        [rf"(?<!\d){_YEAR}[-_. ]?{_NAMED}[-_. ]?{_SHORT.format('d')}"],
        [rf"(?<!\d){_YEAR}(?:[-_.]|[-_.]?d(?:oy)?_?)?{_ORDINAL}"],
        [rf"(?<!\d){_YEAR}(?P<s>[-_])(?P<m>1[0-2]|[1-9])(?P=s){_SHORT.format('d')}"],
        [rf"(?<!\d)(?<!\d\d[-_.]\d\d[-_.]){_YEAR}[-_.]?M?{_MONTH}(?![-_.]\d)"],
        [rf"(?<!\d)(?<!\d[-_.]){_MONTH}[-_.]{_YEAR}"],
        [rf"{_NAMED}[-_. ]?{_YEAR}"],
        [rf"(?<!\d){_YEAR}[-_. ]?{_NAMED}"],
        [rf"(?<!\d){_YEAR}(?P<s>[-_])(?P<m>1[0-2]|[1-9])(?![-_.]\d)"],
        [rf"(?<![\da-z]){_YEAR}(?![-_.]\d|[a-z])"],
    )
]
# So weak a sign of a date counts only where it tells the files apart.
_BARE_HOUR, _BARE_YEAR = _FORMS[1], _FORMS[-1]
_CODES = {"Y": _YEAR, "y": r"(?P<y>\d\d)", "m": r"(?P<m>\d\d?)", "d": r"(?P<d>\d\d?)", "b": _NAMED}
_CODES |= {"j": r"(?P<j>\d{1,3})", "H": r"(?P<H>\d\d)", "M": r"(?P<M>\d\d)"}
# A Landsat scene's name, which says nothing of the variable that follows it.
_SCENE = re.compile(r"L[COTEM]0\d_\w{4}_\d{6}_\d{8}_\d{8}_\d\d_\w\w_|L[COTEM]\d{14}[A-Z]{3}\d\d_")
_HOW = "end the source in the way that it is written, as in ,dates=%d%m%Y"


class NameDate(NamedTuple):
    """A date within a name, and the end of its period if the name gives that."""

    span: tuple[int, int]
    time: pd.Timestamp
    end: pd.Timestamp | None


class Dating:
    """Dates the layers of a source's files, whose names are read together.

    Parameters
    ----------
    files : sequence of Path
    by_name : bool
        Whether the files came from a pattern, so that their names date them.
    options : GridOptions
    """

    def __init__(self, files: Sequence[Path], by_name: bool, options: GridOptions) -> None:
        self._options = options
        given = {key: getattr(options, key) for key in OPTIONS}
        self._attrs = {f"time_{key}": str(said) for key, said in given.items() if said is not None}
        Timing.of("", self._attrs)  # Refuses a bad option before any file is read.
        by_name = (by_name or options.dates is not None) and not options.static
        self._files = list(files) if by_name else []
        self._dates: dict[str, NameDate] | None = None
        self._undated: dict[str, str] = {}

    def __call__(self, layers: _Layers, file: Path) -> _Layers:
        """Date the layers that have no time, and drop the date from their own names."""
        undated = [name for name, data in layers if not has_time(data)]
        own = [name for name in undated if not name.startswith(file.stem)]
        bands = {} if self._options.static or len(own) < 2 else _band_dates(own)
        period = stated_period(file.stem)
        dated = []
        for name, data in layers:
            is_timed = has_time(data)
            found = bands.get(name)
            if found is None and self._files and (not is_timed or name.startswith(file.stem)):
                found = self._date_of(file, is_timed)
            if name in bands:
                name = _without_date(name, bands[name], "", file.stem)
            elif found is not None and name.startswith(file.stem):
                name = _without_date(file.stem, found, name.removeprefix(file.stem), "grid")
            elif self._files and (inner := _dates([name], None, strict=False)):
                name = _without_date(name, inner[name], "", "grid")
            if found is not None and not is_timed:
                ends = (
                    {} if found.end is None else {"time_start": found.time, "time_end": found.end}
                )
                data = data.assign_coords({"time": found.time} | ends)
            elif self._files and not is_timed:
                self._note_undated(name, file)
            if period is not None and has_time(data):
                data = data.assign_attrs({"time_coverage_resolution": period} | data.attrs)
            dated.append((name, data.rename(name).assign_attrs(self._attrs)))
        return dated

    def declared(self, layers: _Layers, file: Path) -> _Layers:
        """Drop the dates of layers that are declared static."""
        if not self._options.static:
            return layers
        return [(name, without_time(data, file)) for name, data in layers]

    def _date_of(self, file: Path, is_timed: bool) -> NameDate | None:
        if self._dates is None:
            texts = [each.stem for each in self._files]
            self._dates = _dates(texts, None if is_timed else self._options.dates, not is_timed)
        return self._dates.get(file.stem)

    def _note_undated(self, name: str, file: Path) -> None:
        shape = re.sub(rf"\d+|{_NAMED}", "#", name, flags=re.IGNORECASE)
        first = self._undated.setdefault(shape, file.stem)
        if first not in ("", file.stem) and name.startswith(file.stem):
            self._undated[shape] = ""  # Once is enough.
            warnings.warn(
                f"No date is found in the names {first} and {file.stem}, so each file is a static "
                f"layer of its own. If they are a series, {_HOW}; if not, in ,static.",
                DataWarning,
                stacklevel=5,
            )


def warn_of_dated_layers(names: Iterable[str]) -> None:
    """Warn of static grids whose names differ only in a date."""
    if dated := list(_band_dates(list(names), strict=False, years=True)):
        warnings.warn(
            f"Grids such as {dated[0]!r} and {dated[1]!r} look like a series, but each is taken as "
            "a static layer. To join them, give one pattern in quotes, such as 'rain/*.tif'. If "
            "they are static, end each source in ,static.",
            DataWarning,
            stacklevel=4,
        )


def _band_dates(names: list[str], strict: bool = True, years: bool = False) -> dict[str, NameDate]:
    """Return the dates of the layers whose names differ in nothing else."""
    series: dict[str, dict[str, NameDate]] = {}
    for name, found in _dates(names, None, strict, guess=not strict).items():
        if years or found.end is None or found.end - found.time < pd.Timedelta(days=365):
            series.setdefault(_without_date(name, found, "", ""), {})[name] = found
    return {
        name: found
        for dates in series.values()
        if len({each.time for each in dates.values()}) == len(dates) > 1
        for name, found in dates.items()
    }


def _without_date(text: str, found: NameDate, band: str, otherwise: str) -> str:
    if scene := _SCENE.match(text):
        return text[scene.end() :] + band
    before, after = text[: found.span[0]], text[found.span[1] :]
    return (before.strip("-_. ") or after.strip("-_. ") or otherwise) + band


def _dates(
    texts: Sequence[str], written: str | None, strict: bool, guess: bool = False
) -> dict[str, NameDate]:
    """Date each name that holds a date. Names of one shape are read in one way.

    Where day and month could change places, `strict` refuses and `guess` takes the month first.
    """
    if written is not None:
        form = _compiled(written)
        found = {text: next(_matches(form, text), None) for text in texts}
        if lost := [text for text, date in found.items() if date is None]:
            raise InputError(f"The name {lost[0]} holds no date written as {written}. Check it.")
        return {text: date for text, date in found.items() if date is not None}
    shapes: dict[str, list[str]] = {}
    for text in dict.fromkeys(texts):
        shapes.setdefault(re.sub(rf"\d+|{_NAMED}", "#", text, flags=re.IGNORECASE), []).append(text)
    dates: dict[str, NameDate] = {}
    for names in shapes.values():
        ways = _readings(names)
        if len(ways) > 1 and not guess:
            if not strict:
                continue
            name, one, other = next(
                row for row in zip(names, *ways, strict=True) if row[1].time != row[2].time
            )
            gap = re.sub(r"\d", "", name[one.span[0] : one.span[0] + 3])
            raise InputError(
                f"The date in {name} could be {one.time:%Y-%m-%d} or {other.time:%Y-%m-%d}. End "
                f"the source in ,dates=%m{gap}%d{gap}%Y or ,dates=%d{gap}%m{gap}%Y."
            )
        if ways:
            dates |= dict(zip(names, ways[0], strict=True))
        elif strict and (wrong := [n for n in names if _is_impossible(n)]):
            raise InputError(f"The name {wrong[0]} holds an impossible date. Rename it.")
    return dates


def _is_impossible(name: str) -> bool:
    forms = (_FORMS[0][0], _FORMS[2][0])
    return any(form.search(name) and not any(_matches(form, name)) for form in forms)


def _readings(names: list[str]) -> list[list[NameDate]]:
    """Return the ways to date all of the names: one, none, or two that disagree."""
    if any(map(_is_impossible, names)):
        return []
    constant: list[list[NameDate]] = []
    for forms in _FORMS:
        ways = []
        for form in forms:
            places = [list(way) for way in zip(*(_matches(form, n) for n in names), strict=False)]
            # A date that is the same in every name may be that of the processing.
            changing = [way for way in places if len({date.time for date in way}) > 1]
            if changing:
                ways.append(_with_ends(changing[0], changing[1:]))
            elif places and not constant and forms not in (_BARE_HOUR, _BARE_YEAR):
                ways.append(places[0])
        if len(ways) == 2 and ways[0] == ways[1]:
            ways.pop()
        if not ways:
            continue
        if forms is _BARE_HOUR and len({d.time.date() for d in ways[0]}) == len(names):
            continue
        if len(names) == 1 or len({date.time for date in ways[0]}) > 1:
            return ways
        constant = ways
    return constant


def _with_ends(starts: list[NameDate], others: list[list[NameDate]]) -> list[NameDate]:
    """Take a second date for the end of a period, if each period then leads to the next."""
    for ends in others[:1]:
        pairs = sorted((start.time, end.time) for start, end in zip(starts, ends, strict=True))
        gaps = pd.Series([after[0] - before[1] for before, after in pairwise(pairs)])
        usual = gaps.min()
        if usual in pd.to_timedelta([0, 1], "D") and all(a < b for a, b in pairs):
            return [a._replace(end=b.time + usual) for a, b in zip(starts, ends, strict=True)]
    return starts


def _compiled(written: str) -> re.Pattern[str]:
    codes = re.findall("%(.?)", written)
    if not (
        set(codes) <= set(_CODES) and {"Y", "y"} & set(codes) and len(set(codes)) == len(codes)
    ):
        raise InputError(
            f"The grid option dates is {written!r}. Write the date as the names do, with %Y or %y "
            "for the year, and any of %m, %b, %d, %j, %H and %M."
        )
    form = re.sub("%(.)", lambda code: _CODES[code[1]], re.escape(written))
    return re.compile(rf"(?<!\d){form}(?!\d)", re.IGNORECASE)


def _matches(form: re.Pattern[str], text: str) -> Iterator[NameDate]:
    """Yield the real dates that a name holds in one form."""
    for match in form.finditer(text):
        parts = {key: part for key, part in match.groupdict().items() if part and key != "s"}
        if "b" in parts:
            parts["m"] = str(_MONTHS.index(parts.pop("b")[:3].lower()) + 1)
        try:
            time = datetime.strptime(" ".join(parts.values()), " ".join(f"%{k}" for k in parts))
        except ValueError:
            continue
        if time.year == int(parts.get("Y", time.year)):  # Day 366 may run into the next year.
            months = 0 if parts.keys() & {"d", "j"} else 1 if "m" in parts else 12
            start = pd.Timestamp(time)
            end = start + pd.DateOffset(months=months) if months else None
            yield NameDate(match.span(), start, end)


def join_steps(name: str, pieces: Sequence[tuple[Path, xr.DataArray]]) -> xr.DataArray:
    """Join normalised layers along time, refusing any that do not belong to one series."""
    first_file, first = pieces[0]
    if len(pieces) == 1:
        return first
    owners: dict[np.datetime64, Path] = {}
    for file, piece in pieces:
        if "time" not in piece.dims:
            raise InputError(
                f"Several files hold {name!r}, and {file} has no date inside or in its name. "
                "Name the files like rain_2022-04-01.tif, or merge them first if they are tiles."
            )
        if difference := _difference(first, piece):
            raise InputError(
                f"{first_file} and {file} differ in the {difference} of {name!r}, so they are "
                "not one series. Narrow the pattern, or convert the files to match."
            )
        for time in piece["time"].to_numpy():
            if time in owners:
                raise InputError(
                    f"{owners[time]} and {file} both hold {name!r} at {pd.Timestamp(time)}. "
                    "Keep one version of each date, or merge them first if they are tiles."
                )
            owners[time] = file
    layers = [piece for _, piece in sorted(pieces, key=lambda pair: pair[1]["time"].values[0])]
    joined = xr.concat(layers, "time", coords="minimal", compat="override", join="override")
    return joined if joined.indexes["time"].is_monotonic_increasing else joined.sortby("time")


def _difference(first: xr.DataArray, other: xr.DataArray) -> str | None:
    for axis in ("x", "y"):
        ours, theirs = first[axis].to_numpy(), other[axis].to_numpy()
        slack = 0.01 * np.ptp(ours) / max(len(ours) - 1, 1)
        if len(ours) != len(theirs) or np.abs(ours - theirs).max() > slack:
            return "cells"
    one, two = (getattr(data.coords.get("spatial_ref"), "attrs", {}) for data in (first, other))
    if one.get("crs_wkt") != two.get("crs_wkt") and raster_crs(first) != raster_crs(other):
        return "CRS"
    if first.attrs.get("units") != other.attrs.get("units"):
        return "units"
    return "time bounds" if ("time_end" in first.coords) != ("time_end" in other.coords) else None
