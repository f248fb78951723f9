"""Bring a grid's steps to the readings': difference, gather, and carry forward."""

import warnings
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlfusion.core.arrays import Floats, Integers, Mask, Times
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.core.raster.timing import (
    DAY,
    OPTIONS,
    Timing,
    cadence,
    composite_period,
    duration,
    period_bounds,
    split_rate,
)
from mlfusion.core.time.steps import TimeAxis
from mlfusion.core.time.timestamps import parse_zone, to_utc

_SECOND = np.timedelta64(10**9, "ns")
# A sum with gaps is too low, whereas a mean bears a few.
_MIN_SHARES = {"sum": 1.0, "mean": 0.75}
# The options that hold for a product whatever the length of its steps.
_LASTING = ("aggregate", "max_age", "min_share")
# A lone date this far from every reading is only nominal.
_NOMINAL = 31 * DAY
# Packing makes a running total waver by up to this share of its largest value.
_ROUND_OFF = 1e-3
# The share of a total that must go for it to have fallen, if it has one sign and if it has both.
_FALLS = (0.02, 0.5)


def align(grid: Grid, rows: Rows) -> Grid:
    """Return the grid on the readings' steps, and warn of whatever had to be assumed.

    What was decided stays in its `timing`, so that aligning again changes nothing and `replay`
    can treat more of the same product alike.
    """
    timing = grid.timing
    if (
        timing is None
        or timing.axis is not None
        or grid.times is None
        or not rows.time.view(np.int64).any()
    ):
        return grid
    return replay(grid, _decide(grid, grid.times, timing, rows))


def align_like(grid: Grid, held: Grid, rows: Rows) -> Grid:
    """Treat newer steps of a product as those of the fit were."""
    fitted, own = held.timing or Timing(), grid.timing or Timing()
    if own.axis is not None or not grid.timed:
        return grid
    assert grid.times is not None
    # Steps of another length, such as days that the user has summed, say for themselves.
    is_alike = len(grid.times) == 1 or fitted.pace in (None, cadence(grid.times) / _SECOND)
    is_replayed = is_alike and (fitted.gathered or fitted.cumulative)
    keys = OPTIONS if is_alike or not (fitted.gathered or fitted.cumulative) else _LASTING
    decided: dict[str, Any] = {"static": False}
    for key in keys:
        given, used = getattr(own, key), getattr(fitted, key)
        is_fixed = held.timing is None or is_replayed or used is not None
        if given is not None and is_fixed and (given or None) != (used or None):
            raise InputError(
                f"The newer grid {held.name!r} has {key}={given}, but the model was not fitted "
                "with that. Leave the option out, or fit again."
            )
        decided |= {} if used is None else {key: used}
    if held.timing is None:  # Earlier releases took each step as it was.
        return replace(grid, timing=None)
    if not held.timed and len(grid.times) > 1:
        return grid
    if is_replayed:
        return replay(grid, fitted)
    timing = replace(own, **decided)
    rows = replace(rows, axis=fitted.axis or rows.axis)
    return replay(grid, timing if timing.static else _decide(grid, grid.times, timing, rows))


def replay(grid: Grid, timing: Timing | None) -> Grid:
    """Do to a grid as it was read what `timing` has decided."""
    if timing is None or grid.times is None or (timing.axis is None and not timing.static):
        return replace(grid, timing=timing)
    if timing.static:
        return replace(grid, values=grid.values[0], times=None, bounds=None, timing=timing)
    times, bounds = grid.times, _periods(grid, grid.times, timing)
    grid = replace(grid, timing=timing)
    if timing.cumulative:
        grid = replace(grid, values=_differenced(grid, times, timing.resets))
    if timing.gathered:
        grid = _gathered(grid, times, bounds, timing)
    elif timing.period is not None or grid.bounds is not None:
        grid = replace(grid, bounds=bounds)
    return grid if timing.max_age is None else _carried(grid, timing.max_age)


def _decide(grid: Grid, times: Times, timing: Timing, rows: Rows) -> Timing:
    axis = rows.axis
    if timing.period is None and _stated_bounds(grid) is None:
        timing = replace(timing, period=composite_period(times, timing.composite))
    timing = replace(timing, axis=axis, pace=float(cadence(times) / _SECOND))
    if len(times) == 1 and timing.static is None and timing.max_age is None:
        bounds = _periods(grid, times, timing)
        start, end = (times[0], times[0]) if bounds is None else bounds[0]
        if end + _NOMINAL < rows.time.min() or rows.time.max() + _NOMINAL < start:
            _warn(
                grid,
                f"has one date, {pd.Timestamp(times[0]):%Y-%m-%d}, and no reading is near it, so "
                "it is taken to hold at all times. Check that date. If this is meant, end its "
                "source in ,static.",
            )
            return replace(timing, static=True)
    timing = _decide_totals(grid, times, timing)
    bounds = _periods(grid, times, timing)
    pace = cadence(times) if bounds is None else np.median(bounds[:, 1] - bounds[:, 0])
    is_amount = timing.measure.endswith("amount") or bool(timing.cumulative)
    # Sensors that were read once, at some time of day, do not show that their step is a day.
    has_clock = axis.daily and np.mean(_seconds_of_day(rows.time) > 1800) > 0.5
    is_snapshot = has_clock and not np.ptp(rows.step) and not (axis.label or timing.aggregate)
    if timing.aggregate == "none" or is_snapshot:
        return timing
    # Readings every few days, or on the days of a round of visits, are samples of one day each.
    is_sampled = axis.unit == "D" and (axis.spread or (axis.length < 7 and not is_amount))
    if is_sampled and not (axis.label or timing.aggregate):
        axis = replace(axis, origin=0, length=1, spread=0)
        timing = replace(timing, axis=axis)
    step = np.timedelta64(int(axis.nanoseconds), "ns")
    is_finer = pace < 0.9 * step
    # Steps of one length still differ if one is stamped at its start and the other at its end.
    is_placed = timing.label or (axis.label and (bounds is not None or timing.accumulated))
    is_integral = timing.aggregate == "sum" and split_rate(grid.units)
    if not (is_finer or (pace <= 1.1 * step and (is_integral or (is_placed and not axis.daily)))):
        return _decide_daily_label(grid, times, timing, pace)
    aggregate = timing.aggregate or ("sum" if is_amount else "mean")
    if timing.aggregate is None and is_finer and not grid.categorical:
        _warn_of_aggregate(grid, timing, axis, aggregate)
    timing = replace(timing, aggregate=aggregate, gathered=True)
    if timing.label is None and bounds is None and pace < 0.9 * DAY:
        timing = replace(timing, label=_label(grid, times, timing, is_amount))
    if aggregate == "sum" and has_clock and pace < 0.9 * DAY:
        _warn(
            grid,
            "is summed from midnight to midnight, but the readings have a time of day. If that "
            "ends a gauge's day, give it as --day-starts, with --label end (day_starts= and "
            "label= in read_sensors).",
        )
    if aggregate == "sum" and not axis.daily and axis.label is None and is_finer:
        _warn(
            grid,
            "is summed over the step that starts at each reading's time. If that time ends a "
            f"reading's period, give --step {_spelled(step)} --label end, and otherwise the "
            "--step alone (step= and label= in read_sensors).",
        )
    return timing


def _warn_of_aggregate(grid: Grid, timing: Timing, axis: TimeAxis, aggregate: str) -> None:
    if axis.unit == "D" and axis.length > 1 and axis.label is None:
        _warn(
            grid,
            f"gives its {aggregate} over the {axis.length} days from each reading's date. End its "
            f"source in ,aggregate={aggregate} if that is meant, or in ,aggregate=none if a "
            "reading is of its own date alone.",
        )
    elif timing.measure in ("depth", "probable amount") and not timing.cumulative:
        _warn(
            grid,
            "has shorter steps than the readings, and does not say whether it holds amounts, so "
            f"its {aggregate} is taken. End its source in ,aggregate=sum or ,aggregate=mean.",
        )


def _label(grid: Grid, times: Times, timing: Timing, is_amount: bool) -> str | None:
    """Return the point of its period that a stamp marks, or None if the values are instants."""
    if timing.accumulated or timing.cumulative:
        return "end"
    if not is_amount:
        return None
    pace, clock = cadence(times), times - times.astype("datetime64[D]")
    if (2 * (clock % pace) == pace).all():
        return "middle"
    label = "start" if not clock[0] and clock[-1] + pace == DAY else "end"
    _warn(
        grid,
        f"holds amounts without time bounds, so each stamp is taken for the {label} of its "
        "period. End its source in ,label=start or ,label=end to say which.",
    )
    return label


def _decide_daily_label(grid: Grid, times: Times, timing: Timing, pace: np.timedelta64) -> Timing:
    if timing.period is not None or _stated_bounds(grid) is not None:
        return timing
    if timing.label is not None:
        return replace(timing, period=f"{pace // _SECOND}s")
    at_midnight = len(times) > 1 and not _seconds_of_day(times).any()
    if timing.accumulated and pace == DAY and at_midnight and timing.measure == "amount":
        _warn(
            grid,
            "has daily totals stamped at midnight, each taken for the day that starts then. End "
            "its source in ,label=start if that is right, or in ,label=end if they are of the day "
            "before, as ERA5-Land's at 00:00 are.",
        )
    return timing


def _decide_totals(grid: Grid, times: Times, timing: Timing) -> Timing:
    """Find out whether amounts are running totals, and when those start afresh."""
    if timing.cumulative is False or not (timing.cumulative or timing.measure.endswith("amount")):
        return timing
    bounds = _stated_bounds(grid)
    if bounds is not None and len(np.unique(bounds[:, 0])) < len(bounds):
        return replace(timing, cumulative=True)
    if timing.cumulative is None and (bounds is not None or len(times) < 4):
        return timing
    falls, rises, held = _changes(grid.values)
    clock = _seconds_of_day(times[1:])
    resets = [
        int(second)
        for second in np.unique(clock[falls])
        if 2 * falls[clock == second].sum() > held[clock == second].sum()
    ]
    pace = cadence(times)
    within = ~np.isin(clock, resets)
    if timing.cumulative:
        first = int(pace // _SECOND)
        # A record too short or too dry to show a fall may still begin with its day.
        is_first = timing.accumulated and not held[clock == first].any() and pace < DAY
        return replace(timing, resets=tuple(resets or ([first] if is_first else [])))
    if falls[within].sum() > 0.01 * held.sum() or rises[within].sum() < 2 or len(resets) > 4:
        return timing
    # Rain that stops shows as a fall; a total stays up for the rest of its run.
    if resets and 2 * held.sum() < len(held) and resets != [pace // _SECOND]:
        return timing
    if timing.accumulated and pace < DAY and resets == [pace // _SECOND]:
        return replace(timing, cumulative=True, resets=tuple(resets))
    if pace < DAY or (len(times) > 10 and not resets):
        _warn(
            grid,
            "only rises, as running totals do, but is taken to hold each step's own amount. End "
            "its source in ,cumulative to difference it, or in ,cumulative=no if this is right.",
        )
    return timing


def _changes(values: NDArray[np.float32]) -> tuple[Mask, Mask, Mask]:
    """Say of each later step whether its values fall, whether they rise, and whether they could."""
    slack = _slack(values)
    # A total of either sign, as of evaporation, also shrinks a little between its restarts.
    share = _FALLS[_is_signed(values)]
    found = []
    for before, now in pairwise(map(np.abs, values)):
        loss = (before - now)[now < before - slack].sum()
        rise = (now > before + slack).any()
        found.append((loss > share * np.nansum(before), rise, (before > slack).any()))
    falls, rises, held = np.array(found, dtype=bool).reshape(-1, 3).T
    return falls, rises, held


def _slack(values: NDArray[np.float32]) -> float:
    least, most = (end.reduce(values, axis=None, initial=0) for end in (np.fmin, np.fmax))
    return _ROUND_OFF * float(max(-least, most))


def _is_signed(values: NDArray[np.float32]) -> bool:
    return bool(np.fmin.reduce(values, axis=None, initial=0) < -_slack(values))


def _seconds_of_day(times: Times) -> Integers:
    return (times - times.astype("datetime64[D]")) // _SECOND


def _differenced(grid: Grid, times: Times, resets: tuple[int, ...]) -> NDArray[np.float32]:
    """Turn running totals into each step's own amount, which is unknown after a gap."""
    totals = grid.values
    amounts = np.diff(totals, axis=0, prepend=np.float32("nan"))
    if (bounds := _stated_bounds(grid)) is not None and len(np.unique(bounds[:, 0])) < len(bounds):
        afresh = np.r_[True, bounds[1:, 0] != bounds[:-1, 0]]
    else:
        afresh = np.isin(_seconds_of_day(times), resets)
        afresh[1:] |= _changes(totals)[0] & (not resets)
        skipped = np.r_[False, np.diff(times) > 1.5 * cadence(times)]
        amounts[skipped] = np.nan
        afresh &= ~skipped | np.isin(_seconds_of_day(times), resets)
    amounts[afresh] = totals[afresh]
    return amounts if _is_signed(totals) else amounts.clip(min=0, out=amounts)


def _stated_bounds(grid: Grid) -> Times | None:
    """Return the file's bounds, unless they are mere instants."""
    bounds = grid.bounds
    return bounds if bounds is not None and (bounds[:, 1] > bounds[:, 0]).any() else None


def _periods(grid: Grid, times: Times, timing: Timing) -> Times | None:
    """Return the period that each step stands for, if the file or `timing` gives one."""
    if timing.period is not None:
        is_short = (length := duration(timing.period)) is not None and length < DAY
        label = timing.label or ("end" if timing.accumulated and is_short else None)
        return period_bounds(times, timing.period, label)
    bounds = _stated_bounds(grid)
    if bounds is not None and timing.cumulative:
        start, end = bounds.T
        return np.column_stack([np.maximum(start, np.r_[start[:1], end[:-1]]), end])
    return bounds


def _edges(axis: TimeAxis, steps: Integers, by_date: bool) -> Times:
    """Return when steps begin: in UTC, or `by_date` for a grid whose days have no clock."""
    if not axis.daily:
        return axis.start(steps - (axis.label == "end"))
    if by_date:
        return axis.start(steps)
    zone = None if axis.zone is None else parse_zone(axis.zone)
    local = axis.start(steps) + axis.day_starts * _SECOND
    return to_utc(local, zone, skipped="shift_forward")[0]


def _gathered(grid: Grid, times: Times, bounds: Times | None, timing: Timing) -> Grid:
    """Sum or average over the readings' steps. Those that the record only touches are left out."""
    axis, is_sum = timing.axis, timing.aggregate == "sum"
    assert axis is not None
    pace, least = cadence(times), timing.min_share
    if bounds is None and (timing.label is not None or 0.9 * DAY < pace < 1.1 * DAY):
        period = "1D" if timing.label is None else f"{pace // _SECOND}s"
        bounds = period_bounds(times, period, timing.label)
    if least is None:
        # The passes of a satellite come when they come, so that none of them is missing.
        is_regular = bounds is not None or 2 * np.sum(np.diff(times) == pace) >= len(times) - 1
        least = _MIN_SHARES[timing.aggregate or "mean"] if is_regular else 0
    start, end = (times, times + np.timedelta64(1, "ns")) if bounds is None else bounds.T
    first, last = axis.index(np.array([start.min() - DAY, end.max() + DAY]))
    steps = np.arange(first - 1, last + 2)
    edges = _edges(axis, np.append(steps, steps[-1] + 1), bool(np.median(end - start) > 0.9 * DAY))
    if bounds is not None:  # Some products end a period one second before the next begins.
        end = np.where((end + _SECOND).astype(np.int64) % (60 * 10**9) == 0, end + _SECOND, end)
    rate = split_rate(grid.units) if is_sum else None
    kept, layers = [], []
    lows = np.searchsorted(np.maximum.accumulate(end), edges[:-1], side="right")
    highs = np.searchsorted(start, edges[1:])
    for i in np.flatnonzero(highs > lows):
        part, length = slice(lows[i], highs[i]), (edges[i + 1] - edges[i]) / _SECOND
        inside = np.minimum(end[part], edges[i + 1]) - np.maximum(start[part], edges[i])
        share = (inside / (end - start)[part]).clip(min=0)
        seconds = share * (pace if bounds is None else (end - start)[part]) / _SECOND
        # Where a step is no multiple of the pace, it holds one instant more or less.
        whole = length if bounds is not None else max(length // seconds[0], 1) * seconds[0]
        if seconds.sum() < (needed := least * whole * (1 - 1e-6)):
            continue
        if grid.categorical:
            layer = _commonest(grid.values[part], seconds)
        else:
            known = ~np.isnan(values := grid.values[part])
            weights = seconds / rate[1] if rate else share if is_sum else seconds
            layer = np.einsum("t,tyx->yx", weights, np.where(known, values, 0))
            present = np.einsum("t,tyx->yx", seconds, known)
            present[(present < needed) | (present == 0)] = np.nan
            layer = np.where(np.isnan(present), np.nan, layer) if is_sum else layer / present
        kept.append(steps[i])
        layers.append(layer.astype(np.float32))
    if not kept:
        kept, layers = [axis.index(times[:1])[0]], [np.full_like(grid.values[0], np.nan)]
    labels = np.column_stack([axis.start(np.array(kept) + shift) for shift in (0, 1)])
    # A reading belongs to the nearest of steps shorter than a day.
    held = labels - np.timedelta64(0 if axis.daily else axis.length // 2, "ns")
    units = rate[0] if rate else grid.units
    return replace(grid, values=np.stack(layers), times=labels[:, 0], bounds=held, units=units)


def _commonest(classes: NDArray[np.float32], weights: Floats) -> Floats:
    """Return the class that each cell has for longest."""
    best, longest = np.full(classes.shape[1:], np.nan), np.zeros(classes.shape[1:])
    for code in np.unique(classes[~np.isnan(classes)]):
        time = np.einsum("t,tyx->yx", weights, classes == code)
        best[time > longest], longest = code, np.maximum(time, longest)
    return best


def _carried(grid: Grid, max_age: str) -> Grid:
    """Give each cell its latest value, for up to `max_age` after the end of that value's step."""
    assert grid.times is not None
    bounds = _stated_bounds(grid)
    if bounds is None:
        pace = cadence(grid.times)
        assert grid.timing is not None and grid.timing.axis is not None
        by_day = pace > 0.9 * DAY or grid.timing.axis.daily
        start = grid.times.astype("datetime64[D]") if by_day else grid.times
        bounds = np.column_stack([start, start + (DAY if by_day else pace)])
    age: Any = duration(max_age)
    start, expiry = bounds[:, 0], bounds[:, 1] + age
    edges = np.unique([start, expiry])
    latest = np.full(grid.values.shape[1:], np.nan, dtype=np.float32)
    until, done = np.full(latest.shape, edges[0]), 0
    kept, layers = [], []
    for i, edge in enumerate(edges[:-1]):
        while done < len(start) and start[done] <= edge:
            seen = ~np.isnan(grid.values[done])
            latest[seen], until[seen] = grid.values[done][seen], expiry[done]
            done += 1
        if expiry[:done].max() > edge:
            kept.append(i)
            layers.append(np.where(until > edge, latest, np.float32("nan")))
    held = np.column_stack([edges[:-1], edges[1:]])[kept]
    return replace(grid, values=np.stack(layers), times=held[:, 0], bounds=held)


def _spelled(step: np.timedelta64) -> str:
    seconds = int(step // _SECOND)
    size, unit = next(u for u in ((3600, "h"), (60, "min"), (1, "s")) if seconds % u[0] == 0)
    return f"{seconds // size}{unit}"


def _warn(grid: Grid, text: str) -> None:
    warnings.warn(f"Grid {grid.name!r} {text}", DataWarning, stacklevel=5)
