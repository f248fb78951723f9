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
from mlfusion.core.periods import check_size
from mlfusion.core.progress import reporting, track
from mlfusion.core.raster import with_crs
from mlfusion.io.lattice import Lattice

BLOCK_ROWS = 200_000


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
