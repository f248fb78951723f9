"""Number the time steps of a record, so that a gap of nine days is nine steps."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Integers, Mask, Times
from mlfusion.core.errors import InputError

FIRST_YEAR, LAST_YEAR = 1700, 2100
MOST_STEPS = 5_000_000

_SECOND = 10**9
_DAY = 86_400 * _SECOND
_USUAL_STEPS = _SECOND * np.array(
    [1, 5, 10, 30, *(60 * m for m in (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720))]
)


@dataclass(frozen=True)
class TimeAxis:
    """Equal steps of `length` units (``"ns"``, ``"D"`` or ``"M"``), counted from `origin`.

    Steps of a day or more hold the calendar days from their start. A shorter step holds the
    times nearest to it, since loggers' clocks drift both ways.
    """

    origin: int
    length: int
    unit: str

    @classmethod
    def of(cls, time: Times, site: Integers) -> Self:
        """Find the step from the usual wait between two readings at one site."""
        stamps = time.astype("datetime64[ns]").astype(np.int64)
        order = np.lexsort((stamps, site))
        waits = np.diff(stamps[order])
        counted = (np.diff(site[order]) == 0) & (waits > 0)
        # Each site has one vote, and one that was read only once votes for a day.
        votes = pd.Series(waits[counted]).groupby(site[order][1:][counted])
        by_site = votes.quantile(0.5, interpolation="lower").reindex(np.unique(site))
        usual = int(np.quantile(by_site.fillna(_DAY), 0.5, method="lower"))
        if usual < 0.75 * _DAY:
            nearest = int(_USUAL_STEPS[abs(np.log(_USUAL_STEPS / usual)).argmin()])
            length = nearest if abs(nearest / usual - 1) < 0.1 else usual
            phases, counts = np.unique(stamps % length, return_counts=True)
            return cls(int(phases[counts.argmax()]) if counts.max() > 2 else 0, length, "ns")
        days = np.unique(time.astype("datetime64[D]"))
        months = np.unique(days.astype("datetime64[M]"))
        monthly = 28 * _DAY <= usual <= 31 * _DAY and len(days) == len(months)
        if len(days) > 2 and monthly:
            return cls(0, 1, "M")
        length = int(np.gcd.reduce(np.diff(days).astype(int))) if len(days) > 2 else 1
        return cls(int(days[0].astype(int)) % length, length, "D")

    @property
    def daily(self) -> bool:
        """Whether the steps are made of whole days."""
        return self.unit != "ns"

    def index(self, time: Times) -> Integers:
        """Return the number of the step that holds each time."""
        ticks = time.astype(f"datetime64[{self.unit}]").astype(np.int64) - self.origin
        return (ticks + (self.length // 2 if self.unit == "ns" else 0)) // self.length

    def start(self, index: Integers) -> Times:
        """Return the time that labels each step."""
        ticks = np.asarray(index, dtype=np.int64) * self.length + self.origin
        return ticks.astype(f"datetime64[{self.unit}]").astype("datetime64[ns]")

    def is_sampled(self, time: Times) -> Mask:
        """Say which times are not on the days between readings taken every few days."""
        if self.unit != "D":
            return np.ones(len(time), dtype=bool)
        return self.start(self.index(time)) == time.astype("datetime64[D]")

    def count(self, duration: int | str | pd.Timedelta) -> float:
        """Express a duration such as ``"2D"`` or ``"48h"`` in steps; a number already is."""
        if isinstance(duration, int | float | np.number):
            return float(duration)
        nanoseconds = {"ns": 1, "D": _DAY, "M": 30.436875 * _DAY}[self.unit] * self.length
        return pd.Timedelta(duration).as_unit("ns").value / nanoseconds


def check_years(time: Times, source: str, rows: pd.Index | None = None) -> None:
    """Refuse a year that can only be a slip, naming its place in `rows` if they are given."""
    first, end = (np.datetime64(str(year), "s") for year in (FIRST_YEAR, LAST_YEAR + 1))
    if len(time) and not (first <= time.min() and time.max() < end):
        position = np.argmin((first <= time) & (time < end))
        where = "" if rows is None else f", {rows.name or 'row'} {rows[position]}"
        raise InputError(
            f"{source}{where}: {time[position].astype('datetime64[D]')} is outside the years "
            f"{FIRST_YEAR} to {LAST_YEAR}. Correct it, or delete the row."
        )


def check_span(time: Times, step: Integers) -> None:
    """Refuse a record with too many steps from its first reading to its last."""
    if (count := np.ptp(step) + 1) > MOST_STEPS:
        first, last = (end.astype("datetime64[s]") for end in (time.min(), time.max()))
        raise InputError(
            f"The readings run from {first} to {last}, which is {count:,} time steps; the limit is "
            f"{MOST_STEPS:,}. Correct a mistyped date, or give a longer --step."
        )


def snap_to_midnight(time: Times) -> Times:
    """Round daily stamps that drift to both sides of midnight, which would split a day in two."""
    nearest = (time + np.timedelta64(12, "h")).astype("datetime64[D]").astype("datetime64[ns]")
    minutes = (time - nearest) / np.timedelta64(1, "m")
    close = abs(minutes) <= 30
    drifts = close.mean() >= 0.9 and (minutes[close] < 0).any() and (minutes[close] >= 0).any()
    return np.where(close, nearest, time) if drifts else time
