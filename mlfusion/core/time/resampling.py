"""Gather frequent readings into longer steps, such as quarter hours into local days."""

import re
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Floats, Integers, Times
from mlfusion.core.errors import InputError
from mlfusion.core.time.timestamps import to_local, to_utc

_DAY = np.timedelta64(86_400 * 10**9, "ns")
_NO_TIME = np.timedelta64(0, "ns")
_MONDAY = np.datetime64("1970-01-05", "ns")
_STEP = re.compile(r"([1-9]\d{0,4})? ?(s|sec|min|minute|h|hour|d|day|w|week|month)s?")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


@dataclass(frozen=True)
class Steps:
    """Steps of one length, counted from a fixed day so that every file gets the same ones.

    Attributes
    ----------
    length : timedelta64 or None
        A whole number of days or a whole part of one. None stands for calendar months.
    zone : tzinfo or None
        Whose clock the days follow; UTC's by default.
    day_starts : timedelta64
        The time on that clock at which a day begins. A day has the date on which it begins.
    ends : bool
        Whether a reading's time is the end of the period that it covers.
    """

    length: np.timedelta64 | None
    zone: tzinfo | None = None
    day_starts: np.timedelta64 = _NO_TIME
    ends: bool = False

    @property
    def daily(self) -> bool:
        """Whether the steps are made of whole days."""
        return self.length is None or bool(self.length >= _DAY)

    def label(self, time: Times, waits: Floats | float) -> Times:
        """Give each UTC time's step: its first day, or its start in UTC if shorter than a day.

        `waits` are the usual seconds between readings.
        """
        if self.ends:  # The period's middle keeps its step even if the stamp is a little late.
            half = np.minimum(waits, 86_400) / 2
            time = time - (half * 1e9).astype("timedelta64[ns]")
        if self.length is not None and not self.daily:
            # Summer time is ignored, since it would make two steps a year unequal.
            seasons = time[0].astype("datetime64[Y]") + np.array([0, 6], "timedelta64[M]")
            seasons = seasons.astype("datetime64[ns]")
            origin = _MONDAY + self.day_starts - (to_local(seasons, self.zone) - seasons).min()
            return time - (time - origin) % self.length
        clock = to_local(time, self.zone) - self.day_starts
        if self.length is None:
            return clock.astype("datetime64[M]").astype("datetime64[ns]")
        return clock - (clock - _MONDAY) % self.length

    def day_start_offsets(self, time: Times) -> np.ndarray:
        """Give what to add to each UTC time for days to begin at midnight."""
        return to_local(time, self.zone) - self.day_starts - time

    def seconds(self, label: Times) -> Floats:
        """Give the duration of each step. A day on which clocks change has 23 or 25 hours."""
        if self.length is None:
            following = (label.astype("datetime64[M]") + 1).astype("datetime64[ns]")
        else:
            following = label + self.length
        zone = self.zone if self.daily else None
        start, end = (
            to_utc(edge + self.day_starts, zone, skipped="shift_forward")[0]
            for edge in (label, following)
        )
        return (end - start) / np.timedelta64(1, "s")


def parse_step(step: str) -> np.timedelta64 | None:
    """Read a length such as ``15min``, ``6h``, ``1D`` or ``1W``; None for ``month``."""
    match = _STEP.fullmatch(step.strip().lower())
    if match and match[2] == "month" and match[1] in (None, "1"):
        return None
    if match and match[2] != "month":
        seconds = int(match[1] or 1) * _SECONDS[match[2][0]]
        if 86_400 % seconds == 0 or (seconds % 86_400 == 0 and seconds <= 366 * 86_400):
            return np.timedelta64(seconds * 10**9, "ns")
    raise InputError(
        f"--step is {step!r}. Give a whole part of a day (15min, 1h, 6h), up to 366 whole days "
        "(1D, 7D) or 'month'."
    )


def parse_day_start(clock: str) -> np.timedelta64:
    """Read a time of day such as ``09:00``."""
    match = re.fullmatch(r"([01]?\d|2[0-3])(?::([0-5]\d)(?::00)?)?", clock.strip())
    if match is None:
        raise InputError(f"--day-starts is {clock!r}. Give a time of day, such as 09:00.")
    return np.timedelta64(60 * int(match[1]) + int(match[2] or 0), "m").astype("timedelta64[ns]")


def resample(
    readings: pd.DataFrame,
    steps: Steps,
    aggregate: str,
    min_share: float,
    *,
    are_days: bool = False,
) -> tuple[pd.DataFrame, int]:
    """Give one row for each sensor, place and step, and the number of incomplete steps left out.

    Parameters
    ----------
    readings : DataFrame
        ``sensor``, ``time``, ``x``, ``y``, ``value`` and covariates, with no time repeated.
    steps : Steps
        The steps to gather into.
    aggregate : {"mean", "sum"}
        Applied to the value. Covariates are averaged, and a category is the step's first.
    min_share : float
        The least share of a step's readings that must be present, at that sensor's own pace.
    are_days : bool
        Whether each reading stands for a day, which gives the pace if no sensor has two.
    """
    series = readings.groupby(["sensor", "x", "y"]).ngroup().to_numpy()
    order = np.lexsort((readings["time"].to_numpy(), series))
    readings, series = readings.iloc[order], series[order]
    time = readings["time"].to_numpy()
    waits = np.nan_to_num(_usual_waits(time, series), nan=86_400 if are_days else 1)
    label = steps.label(time, waits[series])
    is_first = np.r_[True, (series[1:] != series[:-1]) | (label[1:] != label[:-1])]
    first, groups = np.flatnonzero(is_first), readings.groupby(np.cumsum(is_first) - 1)

    seconds = steps.seconds(label[first])
    if (quickest := waits.min()) > 1.5 * seconds.max():
        raise InputError(
            f"--step is shorter than the {quickest / 3600:.3g} hours between readings. "
            "Give a longer step, or leave the option out."
        )
    expected = np.maximum((seconds / waits[series[first]]).round(), 1)
    present = groups["value"].count().to_numpy()
    complete = (present > 0) & (present >= min_share * expected - 1e-9)

    table = readings.iloc[first].reset_index(drop=True).assign(time=label[first])
    for name in table.columns.drop(["sensor", "time", "x", "y"]):
        how = "mean" if table[name].dtype.kind == "f" else "first"
        table[name] = groups[name].agg(aggregate if name == "value" else how)
    return table[complete].reset_index(drop=True), int(((present > 0) & ~complete).sum())


def _usual_waits(time: Times, series: Integers) -> Floats:
    """Give the seconds between readings in each series, or the network's for a lone reading."""
    within = series[1:] == series[:-1]
    waits = pd.Series((np.diff(time) / np.timedelta64(1, "s"))[within])
    # Gaps only lengthen waits, so a low quantile finds the pace of a patchy record too.
    usual = waits.groupby(series[1:][within]).quantile(0.25, interpolation="lower")
    return usual.reindex(range(series[-1] + 1)).fillna(usual.median()).to_numpy(float)
