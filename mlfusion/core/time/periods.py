"""The time steps that a request means, and the limit on the size of its result."""

from typing import Any

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Times
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.time.timestamps import parse_times

MOST_VALUES = 200_000_000
_MOST_STEPS = 1_000_000


def select_steps(time: Any, readings: Rows) -> Times:
    """Return the times meant by None (the last step), one time, ``"T1/T2"`` or a sequence."""
    axis = readings.axis
    usual = _usual_delay(readings)
    if time is None:
        return axis.start(readings.step.max(keepdims=True)) + usual
    if not (isinstance(time, str) and time.count("/") == 1):
        times = parse_times(pd.Series(np.atleast_1d(time)), "the time to predict", axis.daily)
        return np.unique(np.where(times == axis.start(axis.index(times)), times + usual, times))
    ends = [
        parse_times(pd.Series([end]), "the period to predict", axis.daily)
        for end in time.split("/")
    ]
    first, last = axis.index(np.concatenate(ends))
    if axis.unit == "ns" and ":" not in time.split("/")[1]:
        # A period that ends on a plain date takes all of that day.
        last = axis.index(ends[1] + np.timedelta64(1, "D"))[0] - 1
    if not 0 <= last - first < _MOST_STEPS:
        raise InputError(
            f"The period {time} has {last - first + 1:,} steps. Put the earlier time first, and "
            f"ask for at most {_MOST_STEPS:,}."
        )
    return axis.start(np.arange(first, last + 1)) + usual


def whole_record(readings: Rows) -> Times:
    """Return the time of every step that has a reading."""
    return readings.axis.start(np.unique(readings.step)) + _usual_delay(readings)


def _usual_delay(readings: Rows) -> np.timedelta64:
    """Return the readings' usual hour or day within a step, where they met the grids."""
    axis = readings.axis
    delays = np.sort(readings.time - axis.start(readings.step))
    usual = delays[len(delays) // 2] * axis.daily
    return min(usual, np.timedelta64(27, "D")) if axis.unit == "M" else usual


def check_size(steps: int, count: int, of: str = "cells", most: int = MOST_VALUES) -> None:
    """Refuse a result with more than `most` values in one variable."""
    if steps * count > most:
        streamed = " The command line streams longer maps within the record to .nc, .tif or .zarr."
        raise InputError(
            f"{steps:,} steps of {count:,} {of} pass the limit of {most:,} values. "
            f"Check the dates, and ask for a shorter period or fewer {of}."
            + (streamed if of == "cells" else "")
        )
