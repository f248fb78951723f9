"""Fill a lattice with predictions, a block of cells at a time."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from mlfusion.core.arrays import Times
from mlfusion.core.crs import reproject
from mlfusion.core.errors import InputError
from mlfusion.core.progress import reporting, track
from mlfusion.core.raster import with_crs
from mlfusion.core.rows import Rows
from mlfusion.core.timestamps import parse_times
from mlfusion.models.lattice import Lattice

BLOCK_ROWS = 200_000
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
        raise InputError(
            f"{steps:,} steps of {count:,} {of} pass the limit of {most:,} values. "
            f"Check the dates, and ask for a shorter period or fewer {of}."
        )


def draw_map(
    predict: Callable[[pd.DataFrame], pd.DataFrame],
    lattice: Lattice,
    crs: CRS | None,
    times: Times | None,
    *,
    units: str | None,
    confidence_level: float,
) -> xr.Dataset:
    """Predict every wanted cell at every time.

    Parameters
    ----------
    predict : callable
        From a table of ``x``, ``y`` and ``time`` to prediction, lower, upper, supported and
        any further numbers, each of which becomes a variable.
    lattice : Lattice
    crs : pyproj.CRS or None
        The CRS in which `predict` takes places.
    times : ndarray of shape (n_steps,) or None
        None for a model without time.
    units, confidence_level
        Recorded on the variables.
    """
    stamps = np.zeros(1, dtype="datetime64[ns]") if times is None else times
    shape = len(stamps), len(lattice.y), len(lattice.x)
    n_cells = shape[1] * shape[2]
    check_size(len(stamps), n_cells)
    layers: dict[str, np.ndarray] = {
        name: np.full((len(stamps), n_cells), np.nan, dtype=np.float32)
        for name in ("prediction", "lower", "upper")
    }
    layers["supported"] = np.zeros((len(stamps), n_cells), dtype=bool)

    n_steps = max(1, BLOCK_ROWS // n_cells)
    blocks = list(product(range(0, n_cells, BLOCK_ROWS), range(0, len(stamps), n_steps)))
    for start, first in track(blocks, "Mapping", len(blocks)):
        cells = np.arange(start, min(start + BLOCK_ROWS, n_cells))
        cells = cells if lattice.wanted is None else cells[lattice.wanted.ravel()[cells]]
        if not cells.size:
            continue
        centres = np.column_stack([lattice.x[cells % shape[2]], lattice.y[cells // shape[2]]])
        when = stamps[first : first + n_steps]
        places = pd.DataFrame(
            np.tile(reproject(centres, lattice.crs, crs), (len(when), 1)), columns=["x", "y"]
        )
        with reporting(None):
            table = predict(places.assign(time=np.repeat(when, len(cells))))
        for name in table.columns.drop(list(layers)):
            layers[name] = np.full((len(stamps), n_cells), np.nan, dtype=np.float32)
        for name, layer in layers.items():
            layer[first : first + n_steps, cells] = table[name].to_numpy().reshape(len(when), -1)

    described = _describe(table, units, confidence_level)
    result = xr.Dataset(
        {
            name: (("time", "y", "x"), v.reshape(shape), described[name])
            for name, v in layers.items()
        },
        coords={"time": stamps, "y": lattice.y, "x": lattice.x},
        attrs={"confidence_level": confidence_level},
    )
    if len(stamps) == 1:
        result = result.isel(time=0, drop=times is None)
    return result if lattice.crs is None else with_crs(result, lattice.crs)


def _describe(table: pd.DataFrame, units: str | None, level: float) -> dict[str, dict[str, Any]]:
    measured = {"units": units} if units else {}
    interval = f"end of the {100 * level:g}% interval for a new reading at a point"
    described: dict[str, dict[str, Any]] = {
        "prediction": {"long_name": "predicted reading", **measured},
        "lower": {"long_name": f"lower {interval}", **measured},
        "upper": {"long_name": f"upper {interval}", **measured},
        "supported": {"long_name": "whether the place is like those that calibrated the interval"},
    }
    for name in table.filter(like="quantile_"):
        share = str(name).removeprefix("quantile_")
        described[str(name)] = {"long_name": f"{share} quantile of a new reading", **measured}
    if (threshold := table.attrs.get("threshold")) is not None:
        meaning = f"probability of a new reading above {threshold:g} {units or ''}".strip()
        described["exceedance"] = {"long_name": meaning, "units": "1", "threshold": threshold}
    return described
