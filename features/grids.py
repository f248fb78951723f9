"""Read rasters at the rows' places and times."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Grid, Located
from mlfusion.features.base import Columns, FeatureBuilder
from mlfusion.features.history import count_steps
from mlfusion.io.rasters.reader import Window, covering, grids_for

_PATCH = ("_sw", "_s", "_se", "_w", "", "_e", "_nw", "_n", "_ne")
_SUFFIXES = {"cell": ("",), "linear": ("",), "patch": _PATCH}
# A grid covers few readings if less than these shares meet one of its steps, or one of its values.
_FEW_DATED, _FEW, _FEW_GATHERED = 0.5, 0.25, 0.9


@dataclass(kw_only=True, eq=False, repr=False)
class GridCells(FeatureBuilder):
    """Each grid's value at the row's place and time; NaN outside the grid or in its gaps.

    Parameters
    ----------
    grids : path, xarray object, or a sequence or mapping of those
        Static or timed, each in its own CRS and resolution.
    crs : str or pyproj.CRS, optional
        That of ``x`` and ``y``.
    method : {"patch", "cell", "linear"}, default "patch"
        The covering cell with its eight neighbours (``<grid>_sw`` to ``<grid>_ne``), the
        covering cell alone, or bilinear interpolation.
    max_gap : int or str, default 0
        A gap in a timed grid takes the latest earlier value up to this age, in the readings'
        steps or as a duration such as ``"3D"``.
    """

    grids: Any = None
    crs: Any = None
    method: str = "patch"
    max_gap: int | str = 0

    def _learn(self, rows: Rows) -> Self:
        if self.method not in _SUFFIXES:
            raise InputError(f"method is {self.method!r}. Choose from {sorted(_SUFFIXES)}.")
        self.max_gap_ = count_steps(rows, self.max_gap, "max_gap")
        self.grids_ = grids_for(self.grids, rows)
        return self

    def _fit(self, X: Any, y: Any) -> Rows:
        rows = super()._fit(X, y)
        for grid in self.grids_.values():
            check_overlap(grid, rows)
        return rows

    def _build(self, rows: Rows) -> Columns:
        columns: Columns = {}
        for name, grid in self.grids_.items():
            grid = covering(grid, Window.of(rows)) if grid.cut else grid
            values = self._sample(grid, rows)
            for age in range(1, self.max_gap_ + 1 if grid.timed else 0):
                gaps = np.isnan(values[:, values.shape[1] // 2])
                if gaps.any():
                    older = self._sample(grid, rows[gaps].earlier(age))
                    values[gaps] = np.where(np.isnan(values[gaps]), older, values[gaps])
            names = [name + suffix for suffix in _SUFFIXES[self.method]]
            columns |= dict(zip(names, values.T, strict=True))
        return columns

    def _sample(self, grid: Grid, rows: Rows) -> Floats:
        values = getattr(_locate(grid, rows), self.method)()
        return values.astype(float).reshape(len(rows), len(_SUFFIXES[self.method]))


def check_overlap(grid: Grid, rows: Rows) -> None:
    """Refuse a grid that misses every sensor, and report one that misses some."""
    crs = rows.projection.crs
    rows.projection.check_known(f"Grid {grid.name!r} is", grid.crs)
    located = _locate(covering(grid, Window.of(rows)), rows)
    if not located.inside.any():
        grid = grid.whole
        swapped = grid.locate(rows.native[:, 1], rows.native[:, 0], crs, rows.time).inside.any()
        remedy = "x and y look swapped: put east in x" if swapped else "Check the CRS (--crs)"
        raise InputError(
            f"No sensor lies inside grid {grid.name!r}, which spans x {grid.x[0]:.7g} to "
            f"{grid.x[-1]:.7g} and y {grid.y[0]:.7g} to {grid.y[-1]:.7g}. {remedy}."
        )
    problem = None
    if not located.inside.all():
        outside = np.unique(rows.native[~located.inside], axis=0)
        problem = (
            f"{len(outside)} of the sensors' places, such as ({outside[0, 0]:.7g}, "
            f"{outside[0, 1]:.7g}), lie outside grid {grid.name!r}; it counts as missing there."
        )
    lack = _lack(located, rows)
    if lack and np.isnan(located.cell()).all():
        problem = None
    for message in filter(None, (problem, lack)):
        warnings.warn(message, DataWarning, stacklevel=2)


def check_coverage(grid: Grid, rows: Rows) -> None:
    """Report a grid that has a value for few of the readings."""
    if message := _lack(_locate(grid, rows), rows):
        warnings.warn(message, DataWarning, stacklevel=2)


def _lack(located: Located, rows: Rows) -> str | None:
    """Say why a grid serves few of the readings, or lost steps in being gathered."""
    grid, read = located.grid, located.inside & ~np.isnan(rows.value)
    read = read if read.any() else located.inside
    dated, valued = located.step[read] >= 0, ~np.isnan(located.cell()[read])
    is_gathered = grid.timing is not None and grid.timing.gathered
    # A file that ends an hour early costs one step, which matters only in a short record.
    if not read.any() or (
        dated.mean() >= _FEW_DATED and valued.mean() >= (_FEW_GATHERED if is_gathered else _FEW)
    ):
        return None
    remedy = "Check that its period overlaps the readings'."
    if not grid.timed:
        remedy = "Check its area and its missing values."
    elif is_gathered:
        remedy += " Steps that it covers only in part are missing; to keep them, end its source in"
        remedy += " ,min_share=0.5 or the like."
    elif grid.times is not None and len(grid.times) == 1 and dated.mean() < _FEW_DATED:
        remedy += " To use its one date at all times, end its source in ,static."
    else:
        remedy += (
            " End its source in ,max_age=3D or the like to carry images forward, or in ,period=8D "
            "or the like if they are composites."
        )
    if not valued.any():
        return (
            f"Grid {grid.name!r} has no value at any reading's place and time, so it cannot "
            f"help. {remedy}"
        )
    share = f"{valued.mean():.0%}" if valued.mean() >= 0.01 else "a few"
    return f"Grid {grid.name!r} has a value for only {share} of the readings. {remedy}"


def _locate(grid: Grid, rows: Rows) -> Located:
    x, y = rows.seen_in(grid.crs).T
    return grid.locate(x, y, time=rows.time)
