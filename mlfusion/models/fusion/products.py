"""Read each timed grid at several scales and at the steps on either side."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from mlfusion.core.arrays import Floats, Integers, first_of_each
from mlfusion.core.data.rows import Rows
from mlfusion.core.raster.grid import Grid, Located
from mlfusion.features.base import Columns
from mlfusion.io.rasters.reader import SMOOTHING_CELLS, Window, covering

NEAR, WIDE, BEFORE, AFTER = " (1 cell)", " (3 cells)", " (step before)", " (step after)"
GRADIENTS = " (gradient in x)", " (gradient in y)"
_SUFFIXES = NEAR, WIDE, *GRADIENTS, BEFORE, AFTER
_BLOCK_VALUES = 2_000_000  # of a grid, smoothed at a time
_LEAST_COVER = 0.05  # of a Gaussian mean's weight, that must fall on cells with a value
_CHANCE = 3.5  # standard errors, within which a correlation may be luck


@dataclass(frozen=True)
class ProductScales:
    """Gaussian means over 1 and 3 cells, the gradient of the latter, and the former a step away.

    A point agrees better with a mean of noisy cells than with one, and gauge days and satellite
    days start at different hours. A slope on the gradient shifts the product, as wind shifts rain
    between a radar's beam and the ground.

    Attributes
    ----------
    grids : dict of str to Grid
    last : int
        The last step with a reading. No step looks past it, so a forecast cannot look ahead.
    max_gap : int
        A gap takes the latest earlier value up to this age, in steps.
    """

    grids: dict[str, Grid]
    last: int
    max_gap: int

    def attach(self, rows: Rows) -> Rows:
        """Return training rows that carry these columns, so that all folds share them."""
        return rows.with_covariates(rows.covariates.assign(**self.columns(rows)))

    def columns(self, rows: Rows) -> Columns:
        """Return the columns of every grid, named after it; NaN where it has no value."""
        names = [name + suffix for name in self.grids for suffix in _SUFFIXES]
        if set(names) <= set(rows.covariates) and (rows.site >= 0).all():
            return {name: rows.column(name) for name in names}
        columns = [column for grid in self.grids.values() for column in self._read(grid, rows)]
        return dict(zip(names, columns, strict=True))

    def related_to(self, rows: Rows) -> ProductScales:
        """Return the scales of the grids that follow these readings, over all or within steps.

        Each scale of any other grid would be one more chance to fit noise.
        """
        columns, step = self.columns(rows), rows.steps[1]
        grids = {
            name: grid
            for name, grid in self.grids.items()
            if any(
                _correlated(column, rows.value, group)
                for column in (rows.column(name), *(columns[name + s] for s in _SUFFIXES))
                for group in (0 * step, step)
            )
        }
        return replace(self, grids=grids)

    def _read(self, grid: Grid, rows: Rows) -> Floats:
        if grid.cut:
            grid = covering(grid, Window.of(rows)._replace(room=SMOOTHING_CELLS))
        x, y = rows.seen_in(grid.crs).T
        found = grid.locate(x, y, time=rows.time)

        each, times = pd.factorize(rows.time)
        once = rows[first_of_each(each, len(times))]

        def layer(age: int) -> Integers:
            return np.where(
                found.inside, grid.steps_at(once.earlier(age).time, len(once))[each], -1
            )

        now = layer(0)
        after = np.where(rows.step < self.last, layer(-1), -1)
        values = _smoothed(found, [now, layer(1), after])
        for age in range(1, self.max_gap + 1):
            if (gaps := np.isnan(values[0]) & found.inside).any():
                values[:4, gaps] = _smoothed(found, [np.where(gaps, layer(age), -1)])[:4, gaps]
        values[4:] = np.where(np.isnan(values[4:]), values[0], values[4:])
        return values


def _correlated(x: Floats, y: Floats, group: Integers) -> bool:
    """Say whether departures from the groups' means are correlated beyond chance."""
    given = ~np.isnan(x)
    group = group[given]
    count = np.bincount(group).clip(1)
    x, y = (v[given] - (np.bincount(group, v[given]) / count)[group] for v in (x, y))
    return bool((x @ y) ** 2 * len(x) > _CHANCE**2 * (x @ x) * (y @ y))


def _smoothed(found: Located, layers: list[Integers]) -> Floats:
    """Return both means and the gradient at the first of `layers`, and the nearer at the others."""
    result = np.full((3 + len(layers), len(found.row)), np.nan)
    wanted = np.flatnonzero(np.bincount(np.concatenate(layers) + 1)[1:])
    if not wanted.size:
        return result
    box, corners, weights = _corners(found)
    part = found.grid.values[(slice(None), *box)]
    size = part[0].size
    for block in np.array_split(wanted, min(len(wanted), -(-len(wanted) * size // _BLOCK_VALUES))):
        near, wide = _gaussian_means(part[block])
        flat = np.zeros_like(wide)
        north, east = (np.gradient(wide, axis=k) if wide.shape[k] > 1 else flat for k in (1, 2))
        fields = [near, wide, east, north] + [near] * (len(layers) - 1)
        for line, (field, layer) in enumerate(zip(fields, 3 * layers[:1] + layers, strict=True)):
            if line == 0 or line > 3:
                own: Any = np.flatnonzero((layer >= block[0]) & (layer <= block[-1]))
                own = slice(None) if len(own) == len(layer) else own
                cells = corners[:, own] + size * np.searchsorted(block, layer[own])
            result[line, own] = np.einsum("ij,ij->j", field.take(cells), weights[:, own])
    return result


def _corners(found: Located) -> tuple[list[slice], Integers, Floats]:
    """Return the box that the points need, and their four cells in it with bilinear weights."""
    box, cells, shares = [], [], []
    axes = (found.row, found.north), (found.column, found.east)
    for (index, offset), count in zip(axes, found.grid.values.shape[1:], strict=True):
        start = max(index[found.inside].min() - SMOOTHING_CELLS, 0)
        stop = min(index[found.inside].max() + SMOOTHING_CELLS + 1, count)
        box.append(slice(start, stop))
        pair = np.array([index, index + np.where(offset < 0, -1, 1)])
        cells.append(pair.clip(start, stop - 1) - start)
        shares.append(np.array([1 - abs(offset), abs(offset)]))
    corners = cells[0][:, None] * (box[1].stop - box[1].start) + cells[1]
    return box, corners.reshape(4, -1), (shares[0][:, None] * shares[1]).reshape(4, -1)


def _gaussian_means(values: np.ndarray) -> Iterator[np.ndarray]:
    given = ~np.isnan(values)
    values = np.where(given, values, 0)
    # The weights of a grid whose gaps never change are smoothed once.
    cover = (given[:1] if (given == given[0]).all() else given).astype(np.float32)
    for cells in (1, 3):
        total, weight = (
            gaussian_filter(part, cells, mode="constant", truncate=3, axes=(1, 2))
            for part in (values, cover)
        )
        yield total / np.where(weight > _LEAST_COVER / cells, weight, np.nan)
