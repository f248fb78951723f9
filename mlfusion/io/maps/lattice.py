"""The cells of a map: those of a given raster, or a new lattice around the sensors."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from mlfusion.core.arrays import Floats, Mask
from mlfusion.core.data.crs import Projection, reproject
from mlfusion.core.data.frame import coordinates
from mlfusion.core.errors import InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.io.polygons import Polygon, read_polygons
from mlfusion.io.rasters.cells import is_lazy, large_file_cells, lazy_cells
from mlfusion.io.rasters.reader import open_grids
from mlfusion.io.rasters.windows import Window

MOST_CELLS = 50_000_000
_CROPPED_ABOVE = 4_000_000
_BLOCK_CELLS = 250_000
_MARGIN = 0.1


@dataclass(frozen=True)
class Lattice:
    """Ascending cell centres, their CRS, and which cells of shape (ny, nx) are wanted.

    If `wanted` is a Dask array, the `polygons` of a mask have yet to be applied to it.
    """

    x: Floats
    y: Floats
    crs: CRS | None
    wanted: Any = None
    polygons: Sequence[Polygon] = ()

    @property
    def is_lazy(self) -> bool:
        """Whether the wanted cells are yet to be computed."""
        return not isinstance(self.wanted, np.ndarray | None)

    def within(self, rows: slice, columns: slice) -> Mask:
        """Mark the cells of a box that are wanted, and whose centres lie in any of the polygons."""
        x, y = self.x[columns], self.y[rows]
        inside = np.full((len(y), len(x)), not self.polygons)
        if self.polygons:
            centres = np.column_stack([axis.ravel() for axis in np.meshgrid(x, y)])
            centres = reproject(centres, self.crs, self.polygons[0].crs)
            for polygon in self.polygons:
                inside |= polygon.contains(centres).reshape(inside.shape)
        return inside if self.wanted is None else inside & self.wanted[rows, columns]


def map_template(
    readings: pd.DataFrame,
    crs: Any,
    like: Any = None,
    resolution: float | None = None,
    extent: Sequence[float] | None = None,
    mask: Any = None,
) -> Lattice:
    """Lay out a map for a table of readings, so that a bad request is refused before a fit."""
    sites = np.unique(coordinates(readings), axis=0)
    return lattice_around(sites, Projection.around(sites, crs), like, resolution, extent, mask)


def lattice_around(
    sites: Floats,
    projection: Projection,
    like: Any,
    resolution: float | None,
    extent: Sequence[float] | None,
    mask: Any = None,
) -> Lattice:
    """Lay out a map for sites of shape (n, 2), which are in the tables' CRS."""
    if isinstance(like, Lattice):  # laid out before the fit
        return like
    if (like is None) == (resolution is None):
        raise InputError(
            "A map needs either a raster to copy (like) or a cell size in metres (resolution). "
            "Give exactly one of them."
        )
    if resolution is None and extent is not None:
        raise InputError("An extent goes with a resolution. A raster to copy brings its own.")
    polygons = [] if mask is None else read_polygons(mask, crs=projection.crs or "metres")
    outline = _vertices(polygons, projection) if polygons else None
    if resolution is None:
        lattice = _copied(like, projection, outline)
    else:
        lattice = _regular(sites, projection, resolution, extent, outline)
    return _masked(lattice, polygons) if polygons else lattice


def _vertices(polygons: list[Polygon], projection: Projection) -> Floats:
    """Return points along the polygons' outlines, in the tables' CRS."""
    projection.check_known("The mask is", polygons[0].crs)
    # On the plane an outline gains the points that show how its edges curve.
    flat = [polygon.to_crs(projection.plane) for polygon in polygons]
    points = np.vstack([rings[0] for polygon in flat for rings in polygon.parts])
    return reproject(points, projection.plane, projection.crs)


def _masked(lattice: Lattice, polygons: list[Polygon]) -> Lattice:
    """Keep the wanted cells whose centres lie in any of the polygons."""
    outlined = replace(lattice, polygons=polygons)
    if lattice.is_lazy:
        return outlined
    wanted = np.empty((len(lattice.y), len(lattice.x)), dtype=bool)
    n_rows = max(1, _BLOCK_CELLS // len(lattice.x))
    for first in range(0, len(lattice.y), n_rows):
        rows = slice(first, first + n_rows)
        wanted[rows] = outlined.within(rows, slice(None))
    if not wanted.any():
        raise InputError(
            "The mask holds the centre of no cell of the map. Check that it is of this area, "
            "with longitude first, or ask for finer cells."
        )
    return replace(lattice, wanted=wanted)


def _copied(like: Any, projection: Projection, outline: Floats | None) -> Lattice:
    if not isinstance(like, str | os.PathLike | xr.DataArray | xr.Dataset | Grid):
        raise InputError(f"like must be a path or an xarray object, not {type(like).__name__}.")
    if isinstance(like, xr.Dataset) and not any(v.ndim >= 2 for v in like.data_vars.values()):
        like = xr.DataArray(
            0.0, like.coords, [d for d in like.dims if d != "time"], attrs=like.attrs
        )
    window = None if outline is None else Window(outline, projection.crs)
    first, wanted = _cells(like, window)
    projection.check_known("The raster to copy is", first.crs)
    if is_lazy(like):
        if window is not None and wanted.size > _CROPPED_ABOVE:
            first, wanted = _cropped(first, wanted, window)
        return Lattice(first.x, first.y, first.crs or projection.crs, wanted)
    if not wanted.any():
        raise InputError("Every cell of the raster to copy is masked. Give one with values.")
    if window is not None:
        first, wanted = _framed(first, wanted, window)
    if wanted.size > MOST_CELLS:
        raise InputError(
            f"The raster to copy has {wanted.size:,} cells, and the limit is {MOST_CELLS:,}. "
            "Give a mask, or a resolution and an extent."
        )
    return Lattice(first.x, first.y, first.crs or projection.crs, wanted)


def _cells(like: Any, window: Window | None) -> tuple[Grid, Any]:
    """Return a raster's cells, and which ever have a value: a cloud is no reason to drop one."""
    cells = lazy_cells(like) if is_lazy(like) else None
    if isinstance(like, str | os.PathLike):
        cells = large_file_cells(like, MOST_CELLS)
    if cells is not None:
        return Grid.blank("like", cells.x, cells.y, cells.crs), cells.valid
    source = {"like": like} if isinstance(like, xr.DataArray) else like
    grids = list(open_grids(source, window).values())
    shape = grids[0].values.shape[-2:]
    layers = [g.values.reshape(-1, *shape) for g in grids if g.values.shape[-2:] == shape]
    return grids[0], np.any([~np.isnan(layer).all(axis=0) for layer in layers], axis=0)


def _framed(grid: Grid, wanted: Mask, window: Window) -> tuple[Grid, Mask]:
    """Return the cells of a masked map: all the raster's, or of a continent the mask's box."""
    whole = grid.whole
    if whole.values.size <= _CROPPED_ABOVE:
        row = whole.locate(np.full(len(grid.y), grid.x[0]), grid.y).row
        column = whole.locate(grid.x, np.full(len(grid.x), grid.y[0])).column
        padded = np.zeros(whole.values.shape, dtype=bool)
        padded[np.ix_(row, column)] = wanted
        return whole, padded
    return _cropped(grid, wanted, window)


def _cropped(grid: Grid, wanted: Any, window: Window) -> tuple[Grid, Any]:
    rows, columns = window._replace(exact=True).cells(replace(grid, times=None))
    if rows.size < 2 or columns.size < 2 or (np.diff(columns) > 1).any():
        return grid, wanted
    cropped = Grid.blank(grid.name, grid.x[columns], grid.y[rows], grid.crs)
    return cropped, wanted[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]


def _regular(
    sites: Floats,
    projection: Projection,
    resolution: float,
    extent: Sequence[float] | None,
    outline: Floats | None,
) -> Lattice:
    if not 0 < resolution < np.inf:
        raise InputError(f"The resolution is {resolution!r}. Give a positive size in metres.")
    source = projection.crs
    crs = source if source is None or source.is_projected else projection.plane
    size = resolution / (1 if crs is None else crs.axis_info[0].unit_conversion_factor)
    around = sites if outline is None else outline
    points = reproject(around if extent is None else _spread(extent, projection), source, crs)
    low, high = points.min(axis=0), points.max(axis=0)
    if extent is None:
        margin = np.maximum(_MARGIN * (high - low), size) if outline is None else 0
        low, high = np.floor((low - margin) / size) * size, high + margin
    elif (high - low).max() < size:
        raise InputError(
            f"The extent {extent!r} is smaller than one cell. Give it in the sensors' CRS."
        )
    counts = np.ceil((high - low) / size - 1e-9)
    if counts.prod() > MOST_CELLS:
        raise InputError(
            f"A resolution of {resolution:g} m gives {counts[0]:,.0f} x {counts[1]:,.0f} cells, "
            f"and the limit is {MOST_CELLS:,}. The resolution is in metres: give a coarser one, or "
            "a smaller extent or mask."
        )
    x, y = (low[i] + size * (np.arange(max(counts[i], 2)) + 0.5) for i in (0, 1))
    return Lattice(x, y, crs)


def _spread(extent: Sequence[float], projection: Projection) -> Floats:
    """Return points all over an extent, whose edges may curve in the map's projection."""
    geographic = projection.crs is not None and projection.crs.is_geographic
    box = np.array(extent, dtype=float)
    if geographic and box.shape == (4,) and box[2] < 0 < box[0]:
        box[2] += 360
    if box.shape != (4,) or not np.isfinite(box).all() or not (box[:2] < box[2:]).all():
        raise InputError(
            f"The extent is {extent!r}. Give west, south, east and north in the sensors' CRS."
        )
    x, y = np.meshgrid(np.linspace(box[0], box[2], 21), np.linspace(box[1], box[3], 21))
    points = np.column_stack([x.ravel(), y.ravel()])
    projection.to_metres(points)  # refuses an extent that is not in this CRS
    return points
