"""The windows of time that sensors are upscaled to, in the readings' steps."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Integers, Times
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.core.time.periods import select_steps

_DAY, _INSTANT = np.timedelta64(1, "D"), np.timedelta64(0, "ns")


class Windows(NamedTuple):
    """Each window's label, its first and last step with shape (n, 2), and the product's layer."""

    time: Times
    steps: Integers
    layer: Integers


def choose_windows(
    rows: Rows, timed: bool, product: Grid | None, time: Any, window: str | None
) -> Windows:
    """Return the windows that hold a reading; see `upscale` for the rules."""
    if not timed:
        layers = 1 if product is None or product.times is None else len(product.times)
        if time is not None or window is not None or layers > 1:
            raise InputError(
                "The readings have no column 'time'. Add it, or give no time or window, and a "
                "product of one step."
            )
        return Windows(rows.time[:1], np.tile(rows.step[:1], (1, 2)), np.zeros(1, dtype=int))
    length = None if window is None else _duration(window)
    is_static = product is not None and product.times is None
    asked = np.unique(rows.step)
    if time is not None or is_static:
        asked = np.unique(rows.axis.index(select_steps(time, rows)))

    if product is not None and product.times is not None:
        start, end = _product_periods(product.times, product.bounds, length)
        windows = Windows(product.times, _steps_within(start, end, rows), np.arange(len(start)))
    else:
        steps = np.column_stack([asked, asked])
        if is_static and length is not None:
            raise InputError("The product has no times to put a window on. Give a period as time.")
        if is_static:
            steps = asked[[0, -1]][None]
        elif length is not None:
            origin = rows.axis.start(asked[0])
            start = origin + length * np.unique((rows.axis.start(asked) - origin) // length)
            steps = _steps_within(start, start + length, rows).clip(max=asked[-1])
        windows = Windows(rows.axis.start(steps[:, 0]), steps, np.zeros(len(steps), dtype=int))

    kept = _holds_any(windows.steps, asked) & _holds_any(windows.steps, np.unique(rows.step))
    if not kept.any():
        first, last = pd.DatetimeIndex([rows.time.min(), rows.time.max()]).date
        raise InputError(
            f"No window to upscale to holds a reading; those run from {first} to {last}. Check "
            "the time asked for, and the product's dates."
        )
    windows = Windows(windows.time[kept], windows.steps[kept], windows.layer[kept])
    if len(np.unique(windows.steps, axis=0)) < len(windows.steps):
        warnings.warn(
            "The product's steps are shorter than the readings', so several are compared with "
            "the same readings. Average the product to the readings' step first.",
            DataWarning,
            stacklevel=3,
        )
    return windows


def _duration(window: str) -> np.timedelta64:
    try:
        length = pd.Timedelta(window)
    except ValueError:
        length = pd.Timedelta(0)
    # A bare number would be read as nanoseconds.
    if not length >= pd.Timedelta("1s"):
        raise InputError(f"The window is {window!r}. Give a duration such as 30min, 6h or 7D.")
    return length.as_unit("ns").to_timedelta64()


def _product_periods(
    times: Times, bounds: Times | None, length: np.timedelta64 | None
) -> tuple[Times, Times]:
    if bounds is not None and length is None:
        return bounds[:, 0], bounds[:, 1]
    if (times == times.astype("datetime64[D]")).all():
        return times, times + (_DAY if length is None else length)
    half = _INSTANT if length is None else length // 2
    return times - half, times + half


def _steps_within(start: Times, end: Times, rows: Rows) -> Integers:
    """Return the first and last step stamped in each period, else the step at its middle."""
    axis = rows.axis
    stamp = select_steps(None, rows)
    delay = stamp - axis.start(axis.index(stamp))

    def first_from(time: Times) -> Integers:
        step = axis.index(time - delay)
        return step + (axis.start(step) + delay < time)

    first, last = first_from(start), first_from(end) - 1
    middle = start + (end - start) // 2
    short = (last < first) & axis.is_sampled(middle)
    return np.where(short[:, None], axis.index(middle)[:, None], np.column_stack([first, last]))


def _holds_any(windows: Integers, steps: Integers) -> np.ndarray:
    return np.searchsorted(steps, windows[:, 1], "right") > np.searchsorted(steps, windows[:, 0])
