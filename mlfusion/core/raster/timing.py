"""What a raster's steps stand for: amounts or states, instants or periods."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Times
from mlfusion.core.errors import InputError
from mlfusion.core.time.steps import TimeAxis

DAY = np.timedelta64(86_400 * 10**9, "ns")
# The options of a grid that concern time. A raster carries each as an attribute ``time_OPTION``.
OPTIONS = ("aggregate", "label", "period", "max_age", "cumulative", "min_share", "static")

_CHOICES = {"aggregate": ("sum", "mean", "none"), "label": ("start", "middle", "end")}
# The days of a month on which its parts begin.
_PARTS = {"month": (1,), "dekad": (1, 11, 21), "pentad": (1, 6, 11, 16, 21, 26)}
_FLUX = re.compile(
    r"precip|rain|snowfall|evap|runoff|(?<![a-z])(tp|pr|rr|ppt|prcp|pcp|apcp|qpe|pet)(?![a-z])"
)
_DEPTH = re.compile(r"mm|cm|m|in|inch(es)?|millimet(er|re)s?|kg/?m-?2|mofwaterequivalent")
_RATE = re.compile(r"(.+?)(?:[ ./]|per )(s|sec|min|h|hr|hour|d|day)(?:(?:\^|\*\*)?-1)?")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_STATED_PERIODS = {
    r"(?<![a-z\d])p?(\d\d?)[ _-]?(?:d|days?|daily)(?![a-z\d])": "{}D",
    r"monthly|^p0?1m$|^(?:1 )?mon(?:th)?$": "month",
    r"de[kc]ad": "dekad",
    r"pentad": "pentad",
    r"weekly|^p1w$": "7D",
    r"annual|yearly|^p1y$": "year",
    r"(?:m[oy]d|vnp)13[aq][12]": "16D",
    r"composite": "regular",
}
_SCENE = re.compile(r"(?<![a-z])(l[cotem]0?[1-9]|s[12][a-d]_|landsat|sentinel)")


@dataclass(frozen=True)
class Timing:
    """How a grid meets the readings' time steps. None leaves a matter open.

    Attributes
    ----------
    aggregate, label, period, max_age, cumulative, min_share, static
        The options of the grid, and then what `align` decided.
    measure : {"amount", "probable amount", "depth", "state"}
        What the file says of its values. A depth may be an amount, as rain, or a state, as snow.
    accumulated : bool
        Whether GRIB attributes say that each value covers the time up to its stamp.
    composite : str or None
        The period that the file or its name suggests: ``"regular"`` if it is the time between
        the steps, and ``"none"`` for single scenes.
    resets : tuple of int
        The seconds of the UTC day at which a running total is that of its own step alone.
    gathered : bool
        Whether the steps become those of `axis`.
    pace : float or None
        The usual seconds between the steps as they were read.
    axis : TimeAxis or None
        The readings' steps, once the grid has been aligned with them.
    """

    aggregate: str | None = None
    label: str | None = None
    period: str | None = None
    max_age: str | None = None
    cumulative: bool | None = None
    min_share: float | None = None
    static: bool | None = None
    measure: str = "state"
    accumulated: bool = False
    composite: str | None = None
    resets: tuple[int, ...] = ()
    gathered: bool = False
    pace: float | None = None
    axis: TimeAxis | None = None

    @classmethod
    def of(cls, name: object, attrs: Mapping[Any, Any]) -> Self:
        """Read and check what a raster's name and attributes say of its steps."""
        given: dict[str, Any] = {
            k: str(attrs[f"time_{k}"]) for k in OPTIONS if f"time_{k}" in attrs
        }
        for key, text in given.items():
            given[key] = _checked(key, text)
        words = " ".join(str(attrs.get(key, "")) for key in ("long_name", "standard_name"))
        words = f"{name} {words}".lower()
        methods = re.findall(r"\b(?:\w*time|t): *(?:\w+: *)*(\w+)", str(attrs.get("cell_methods")))
        method, grib = (methods or [None])[-1], attrs.get("GRIB_stepType")
        composite = stated_period(str(attrs.get("time_coverage_resolution", "")))
        composite = composite or stated_period(words)
        if composite is None and grib in ("avgua", "avgad", "avgid"):  # ECMWF's monthly means
            composite = "month"
        if composite is None and method is not None:
            composite = "none" if method == "point" else "regular"
        return cls(
            **given,
            measure=_measure(words, str(attrs.get("units", "")), method, grib),
            accumulated=grib in ("accum", "avg", "max", "min"),
            composite=composite,
        )

    @property
    def exact(self) -> bool:
        """Whether the grid has no value outside its bounds, even on the same day."""
        return self.axis is not None and (self.gathered or self.max_age is not None)


def _checked(key: str, text: str) -> Any:
    if key in ("cumulative", "static"):
        return text.lower() == "true"
    if key in _CHOICES:
        right, remedy = text in _CHOICES[key], f"Choose from {', '.join(_CHOICES[key])}"
    elif key == "min_share":
        if 0 <= (share := pd.to_numeric(text, errors="coerce")) <= 1:
            return float(share)
        right, remedy = False, "Give a share from 0 to 1"
    else:
        named = (*_PARTS, "year") if key == "period" else ()
        right = text in named or duration(text) is not None
        remedy = ", or ".join(["Give a duration such as 6h or 8D", *named])
    if not right:
        raise InputError(f"The grid option {key} is {text!r}. {remedy}.")
    return text


def duration(text: str) -> np.timedelta64 | None:
    """Read a length of time from a second to 100 years, or give None."""
    try:
        length = pd.Timedelta(re.sub(r"(?<=\d)[dw]$", lambda unit: unit[0].upper(), text))
    except (ValueError, OverflowError):
        return None
    return length.as_unit("ns").asm8 if pd.Timedelta("1s") <= length <= 36_525 * DAY else None


def stated_period(text: str) -> str | None:
    """Return the period of a composite that a name or an attribute speaks of."""
    for pattern, period in _STATED_PERIODS.items():
        if match := re.search(pattern, text.lower()):
            return period.format(*match.groups())
    return "none" if _SCENE.search(text.lower()) else None


def split_rate(units: str | None) -> tuple[str, int] | None:
    """Split units such as ``mm/h`` into those of an amount and the seconds that it is per."""
    match = _RATE.fullmatch((units or "").strip())
    return (match[1].strip(), _SECONDS[match[2][0]]) if match else None


def _measure(words: str, units: str, method: str | None, grib: str | None) -> str:
    if split_rate(units):
        return "state"
    if method in ("sum", "accumulation") or grib == "accum":
        return "amount"
    is_depth = _DEPTH.fullmatch(re.sub(r"[\s*^()\[\].]", "", units.lower()))
    is_flux = _FLUX.search(words) and not re.search("precipitable|terrain|grain|drain|rate", words)
    if is_flux and (is_depth or not units):
        return "amount" if is_depth and method != "mean" else "probable amount"
    return "depth" if is_depth and units != "m" and not (method or grib) else "state"


def cadence(times: Times) -> np.timedelta64:
    """Return the usual time between steps; a day if there is only one."""
    waits = np.sort(np.diff(times))
    return waits[(len(waits) - 1) // 2] if len(waits) else DAY


def composite_period(times: Times, suggested: str | None) -> str | None:
    """Return the period that each step without bounds holds for, if it is longer than a day."""
    dates = pd.DatetimeIndex(times)
    days = np.diff(times.astype("datetime64[D]")).astype(int)
    least = days.min() if days.size else None
    if suggested == "none" or (least is not None and least < 2):
        return None
    if least is not None:
        same_day = dates.day.nunique() == 1
        if least in (365, 366) and same_day:
            return "year"
        in_step = same_day or dates.is_month_end.all() or dates.day.isin(range(14, 18)).all()
        if in_step and (28 <= least <= 31 or (dates.day == 1).all()):
            return "month"
    if suggested not in (None, "regular", "0D", "1D"):
        return suggested
    if least is None:
        return None
    for name, longest in (("dekad", 11), ("pentad", 6)):
        if dates.day.isin(_PARTS[name]).all() and least <= longest and len(dates) > 2:
            return name
    for length in (16, 8):  # Such composites start afresh each 1 January.
        if (dates.day_of_year % length == 1).all() and least <= length:
            return f"{length}D"
    return f"{cadence(times) // DAY}D" if suggested == "regular" else None


def period_bounds(times: Times, period: str, label: str | None) -> Times:
    """Return the start and end of each step's period, shape (n, 2). None overlaps the next."""
    if (length := duration(period)) is not None:
        stamps = times.astype("datetime64[D]") if length >= DAY and label is None else times
        start = stamps - length * {"end": 2, "middle": 1}.get(label or "", 0) // 2
        end = start + length
        if label == "end":
            return np.column_stack([np.maximum(start, np.r_[start[:1], end[:-1]]), end])
        return np.column_stack([start, np.minimum(end, np.r_[start[1:], end[-1:]])])
    inside = times - np.timedelta64(int(label == "end"), "s")
    unit = "datetime64[Y]" if period == "year" else "datetime64[M]"
    firsts = np.arange(inside[0].astype(unit), inside[-1].astype(unit) + 2).astype("datetime64[ns]")
    edges = (firsts[:, None] + (np.array(_PARTS.get(period, (1,))) - 1) * DAY).ravel()
    after = np.searchsorted(edges, inside, side="right")
    return np.column_stack([edges[after - 1], edges[after]])
