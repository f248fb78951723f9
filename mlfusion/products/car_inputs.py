"""Lay one date of two products and a covariate over each other, for CAR blending."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Floats, Integers, Mask, Times
from mlfusion.core.data.crs import parse_crs
from mlfusion.core.data.frame import coordinates
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Grid, Located
from mlfusion.core.time.timestamps import parse_times
from mlfusion.geostat.car.model import Scene
from mlfusion.io.rasters.reader import GridSources
from mlfusion.products.rasters import (
    layers_at,
    locate_cells,
    open_bands,
    paired_bands,
    wanted_times,
)

MOST_CELLS = 100_000
_LEAST_SIDE = 3
_FEWEST_VALUES = 5
_SMALLEST_BLOCK = 4  # cells
_BLOCK_SIDE = 5  # as published


@dataclass(frozen=True, eq=False)
class Overlay:
    """One band's scene, and where its cells and blocks lie.

    Attributes
    ----------
    cells, coarse : Grid
        Without values, in the coarse product's units.
    mapped : ndarray of bool, shape (n,)
        False where the covariate is missing.
    block_of : ndarray of int, shape of a coarse layer
        The scene's block for each coarse cell; -1 for none.
    observed : ndarray, shape of a coarse layer
    """

    scene: Scene
    cells: Grid
    coarse: Grid
    mapped: Mask
    block_of: Integers
    observed: Floats
    fine_units: str | None


def overlay_bands(
    fine: GridSources | pd.DataFrame,
    coarse: GridSources,
    covariate: GridSources,
    time: Any,
    crs: Any,
    block_size: int | None,
) -> tuple[dict[str, Overlay], Times | None]:
    """Check and reduce the arguments of `CARBlender.fit`. Also return the date, if there is one."""
    guide = None if covariate is None else _only_band(covariate, "covariate")
    pairs: dict[str, Any]
    if not isinstance(fine, pd.DataFrame):
        pairs = paired_bands(fine, coarse)
    elif guide is None:
        raise InputError("Point values have no cells to map on. Give a covariate raster.")
    else:
        band = _only_band(coarse, "coarse")
        pairs = {band.name: (fine, band)}
    first_fine, first_coarse = next(iter(pairs.values()))
    _check_cells(guide or first_fine, len(pairs))
    date = _date(time, [first_coarse, first_fine, guide])
    overlays = {
        name: _overlay(own, other, guide, date, crs, block_size)
        for name, (own, other) in pairs.items()
    }
    return overlays, date


def _only_band(source: GridSources, role: str) -> Grid:
    if len(bands := open_bands(source, role)) > 1:
        raise InputError(
            f"The {role} raster has the variables {list(bands)}. Choose one, as in FILE:VARIABLE."
        )
    return next(iter(bands.values()))


def _check_cells(cells: Grid, n_bands: int) -> None:
    ny, nx = len(cells.y), len(cells.x)
    if min(ny, nx) < _LEAST_SIDE:
        raise InputError(
            f"{cells.name!r} has {ny} x {nx} cells, and CAR blending needs {_LEAST_SIDE} each way. "
            "Cut a larger area."
        )
    if ny * nx * n_bands > MOST_CELLS:
        raise InputError(
            f"{n_bands} band(s) of {ny} x {nx} cells are more than the {MOST_CELLS:,} that CAR "
            "blending takes. Cut a smaller area, choose one variable, or give a covariate with "
            "larger cells."
        )


def _date(time: Any, sources: list[Any]) -> Times | None:
    timed = [s.times for s in sources if isinstance(s, Grid) and s.times is not None]
    if time is None and not timed:
        return None
    if not timed and isinstance(time, str) and "/" in time:
        raise InputError(f"The rasters have no times, so {time} picks none. Give one date.")
    dates = wanted_times(time, timed[0] if timed else np.zeros(0, "datetime64[ns]"))
    if len(dates) != 1:
        raise InputError(f"CAR blending takes one date, not {len(dates)}. Blend each by itself.")
    return dates


def _layer(grid: Grid, date: Times | None, role: str) -> Floats:
    if grid.times is None or date is None:
        return grid.values
    if (step := layers_at(grid, date)[0]) < 0:
        wanted, nearest = pd.DatetimeIndex([date[0], grid.times[abs(grid.times - date).argmin()]])
        raise InputError(
            f"The {role} raster has no step on {wanted.date()}; its nearest is {nearest.date()}. "
            "Give a time (--time) that every input has."
        )
    return grid.values[step]


def _overlay(
    fine: Grid | pd.DataFrame,
    coarse: Grid,
    guide: Grid | None,
    date: Times | None,
    crs: Any,
    block_size: int | None,
) -> Overlay:
    source = guide or fine
    cells = replace(Grid.blank(source.name, source.x, source.y, source.crs), units=coarse.units)
    shape, covariate = cells.values.shape, None
    mapped = np.ones(cells.values.size, dtype=bool)
    if guide is not None:
        covariate = _layer(guide, date, "covariate")
        mapped = np.isfinite(covariate).ravel()
        _check_varies(covariate, f"covariate {guide.name!r}")
    observed = _layer(coarse, date, "coarse")
    block, block_of, means = _blocks(locate_cells(cells, coarse), observed, mapped, block_size)
    _check_varies(means, f"coarse product {coarse.name!r}, in blocks that the cells fill,")
    if isinstance(fine, Grid):
        values, found = _layer(fine, date, "fine").ravel(), locate_cells(fine, cells)
    else:
        values, found = _points(fine, cells, coarse, date, crs)
    cell = found.row * shape[1] + found.column
    used = found.inside & np.isfinite(values) & mapped[cell]
    _check_varies(values[used], "fine product")
    scene = Scene.gather(block.reshape(shape), means, cell[used], values[used], covariate)
    if not (scene.block_sums(scene.count) > 0)[~np.isnan(means)].any():
        raise InputError(
            "No fine value lies in a coarse cell that has a value, so the products cannot be "
            "compared. Choose another time or area."
        )
    blank = replace(Grid.blank(coarse.name, coarse.x, coarse.y, coarse.crs), units=coarse.units)
    units = fine.units if isinstance(fine, Grid) else None
    return Overlay(scene, cells, blank, mapped, block_of, np.array(observed), units)


def _blocks(
    found: Located, observed: Floats, mapped: Mask, side: int | None
) -> tuple[Integers, Integers, Floats]:
    """Return the block of each cell and of each coarse cell (or -1), and the blocks' values."""
    inside, width = found.inside, observed.shape[1]
    if side is None:
        # Resampled to the fine grid, a product's neighbouring values are not separate readings.
        each = inside.sum() / len(np.unique((found.row * width + found.column)[inside]))
        side = 1 if each >= _SMALLEST_BLOCK - 1 else round(_BLOCK_SIDE / np.sqrt(each))
    rows, columns = np.indices(observed.shape)
    squares = rows // side * width + columns // side
    square = squares[found.row, found.column]
    # Cells that are masked or outside the coarse raster share a block without a value.
    numbers, block = np.unique(np.where(inside & mapped, square, -1), return_inverse=True)
    position = np.full(observed.size + 1, -1)
    position[numbers] = np.arange(len(numbers))
    values = observed[found.row, found.column]
    known = inside & mapped & np.isfinite(values)
    count = np.bincount(block[known], minlength=len(numbers))
    means = np.bincount(block[known], values[known], len(numbers)) / np.where(count, count, np.nan)
    # A coarse value says little about a sliver of its cell at the edge of the map.
    covered = np.bincount(square[inside], minlength=observed.size + 1)
    means[covered[numbers] < np.quantile(covered[covered > 0], 0.75) / 2] = np.nan
    return block, position[squares], means


def _points(
    table: pd.DataFrame, cells: Grid, coarse: Grid, date: Times | None, crs: Any
) -> tuple[Floats, Located]:
    """Return the values of the rows that fall in the coarse product's step, and their cells."""
    if "value" not in table or not pd.api.types.is_numeric_dtype(table["value"]):
        raise InputError("The points need a column 'value' of numbers. Add or rename it.")
    if "time" in table and len(table):
        times = parse_times(table["time"], "the points' time")
        days = times.astype("datetime64[D]")
        if date is None and len(np.unique(days)) > 1:
            raise InputError("The points are of several days. Choose one with time= (--time).")
        if date is not None:
            if coarse.timed:
                now = layers_at(coarse, times) == layers_at(coarse, date)
            else:
                now = days == date.astype("datetime64[D]")
            if not now.any():
                raise InputError(
                    f"No point is of {pd.Timestamp(date[0]).date()}. Give a time (--time) that "
                    "every input has."
                )
            table = table[now]
    x, y = coordinates(table).T
    found = cells.locate(x, y, parse_crs(crs))
    if len(table) and not found.inside.any():
        raise InputError(
            f"No point lies inside {cells.name!r}. Check their CRS (--crs, crs= in Python), and "
            "that x is east and y is north."
        )
    if outside := int((~found.inside).sum()):
        message = f"{outside} of {len(table)} points lie outside {cells.name!r}, and are left out."
        warnings.warn(message, DataWarning, stacklevel=2)
    return table["value"].to_numpy(float, na_value=np.nan), found


def _check_varies(values: Floats, what: str) -> None:
    known = values[np.isfinite(values)]
    if len(known) < _FEWEST_VALUES:
        raise InputError(
            f"The {what} has {len(known)} values on the map, and CAR blending needs "
            f"{_FEWEST_VALUES}. Choose another time or a larger area."
        )
    if np.ptp(known) <= 1e-12 * abs(known).max():
        raise InputError(
            f"The {what} is {known[0]:g} everywhere, so it shows no pattern to blend. Choose "
            "another time or variable."
        )
