"""The cells of a map: those of a raster that ever have a value, or a lattice around the sensors."""

import math
import os
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pyproj import CRS

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.crs import Projection, far_outside, parse_crs, reproject
from mlfusion.core.data.frame import coordinates
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.curvilinear import placed
from mlfusion.core.raster.grid import Grid
from mlfusion.core.raster.labelled import normalise_raster, sorted_axes
from mlfusion.core.raster.values import may_be_classes, unpack
from mlfusion.core.runtime.progress import track
from mlfusion.io.polygons import Polygon, read_polygons
from mlfusion.io.rasters.formats import Layers, gridded, is_pattern, open_layers, split_source
from mlfusion.io.rasters.options import split_options, with_options
from mlfusion.io.rasters.reader import Window, open_grids, warn_of_no_crs, without_quality

BLOCK_VALUES = 2_000_000
# Threads that change the warnings' filters at once can leave them changed.
_filtering = threading.Lock()
MOST_CELLS = 50_000_000
_CROPPED_ABOVE = 4_000_000
_BLOCK_CELLS = 250_000
_MARGIN = 0.1
_EARTH_RADIUS = 6_371_000


class Cells(NamedTuple):
    """Ascending axes, and which cells are valid: an array of NumPy or Dask, of shape (ny, nx)."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    crs: CRS | None
    valid: Any


def is_lazy(like: Any) -> bool:
    """Whether a raster's values are held by Dask."""
    if isinstance(like, xr.Dataset):
        return any(data.ndim >= 2 and is_lazy(data) for data in like.data_vars.values())
    return isinstance(like, xr.DataArray) and like.chunks is not None


def lazy_cells(like: xr.DataArray | xr.Dataset) -> Cells:
    """Describe a Dask-backed raster, in its own chunks and without computing it."""
    like = placed(like, "The raster to copy") if isinstance(like, xr.DataArray) else like
    layers = [("like", like)] if isinstance(like, xr.DataArray) else gridded(like, "The dataset")
    layers = without_quality(layers)
    y, x, crs = _checked_axes(layers[0][1], "The raster to copy")
    valid = None
    for data in _alike(layers, y, x):
        array = data.chunk().data if data.chunks is None else data.data
        has_value = partial(_has_value, attrs=data.attrs, encoding=data.encoding)
        seen = array.map_blocks(has_value, meta=np.empty((0,) * data.ndim, bool))
        seen = seen.any(axis=tuple(range(data.ndim - 2)))
        valid = seen if valid is None else valid | seen.rechunk(valid.chunks)
    return _ascending(valid, y, x, crs)


def large_file_cells(like: str | os.PathLike[str], most: int) -> Cells | None:
    """Scan one large file of at most `most` cells; return None for any other source."""
    file, variable = split_source(like)
    if is_pattern(file):
        return None
    with open_layers(file, split_options(like)[1]) as layers:
        layers = [layer for layer in layers if variable in (None, layer[0])]
        layers = with_options(without_quality(layers), split_options(like)[1], file)
        is_small = sum(data.size for _, data in layers) <= BLOCK_VALUES
        # Whether flags are classes or gaps is told from all of the values.
        if is_small or any(_may_be_classes(data) for _, data in layers):
            return None
        y, x, crs = _checked_axes(layers[0][1], f"{file}:{layers[0][0]}")
        shape = layers[0][1].sizes[y.name], layers[0][1].sizes[x.name]
        if math.prod(shape) > most:
            return None
        valid, n_rows = np.zeros(shape, dtype=bool), max(1, BLOCK_VALUES // shape[1])
        blocks = [
            (data, (*step, slice(first, first + n_rows)))
            for data in _alike(layers, y, x, transposed=False)
            for step in np.ndindex(*(n for d, n in data.sizes.items() if d not in (y.name, x.name)))
            for first in range(0, shape[0], n_rows)
        ]
        for data, key in track(blocks, "Reading the raster to copy", len(blocks)):
            if not valid[key[-1]].all():
                others = [dim for dim in data.dims if dim not in (y.name, x.name)]
                block = data.isel(dict(zip([*others, y.name], key, strict=True))).load()
                cells = block.transpose(y.name, x.name).to_numpy()
                valid[key[-1]] |= _has_value(cells, data.attrs, data.encoding)
    if crs is None:
        warn_of_no_crs(file)
    return _ascending(valid, y, x, crs)


def _may_be_classes(data: xr.DataArray) -> bool:
    return may_be_classes(data) and data.name != "supported"


def _checked_axes(data: xr.DataArray, source: str) -> tuple[xr.DataArray, xr.DataArray, CRS | None]:
    """Return the sorted axes, and refuse what reading the raster would."""
    y, x, crs = sorted_axes(data, source)
    corner = data.isel({y.name: slice(2), x.name: slice(2)})
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        normalise_raster(corner.copy(data=np.zeros(corner.shape, corner.dtype)), source)
    return y, x, crs


def _alike(
    layers: Layers, y: xr.DataArray, x: xr.DataArray, transposed: bool = True
) -> list[xr.DataArray]:
    """Return the layers that lie on the axes of the first."""
    sizes = {dim: layers[0][1].sizes[dim] for dim in (y.name, x.name)}
    alike = [data for _, data in layers if sizes.items() <= data.sizes.items()]
    return [data.transpose(..., *sizes) for data in alike] if transposed else alike


def _has_value(block: np.ndarray, attrs: dict[Any, Any], encoding: dict[Any, Any]) -> Mask:
    data = xr.DataArray(block, attrs=attrs)
    data.encoding = encoding
    # One block without a value is usual.
    with _filtering, warnings.catch_warnings(action="ignore", category=DataWarning):
        return ~np.isnan(unpack(data, "The raster to copy")[0])


def _ascending(valid: Any, y: xr.DataArray, x: xr.DataArray, crs: CRS | None) -> Cells:
    valid = valid[_indexer(y.to_numpy())][:, _indexer(x.to_numpy())]
    return Cells(x["x"].to_numpy(), y["y"].to_numpy(), crs, valid)


def _indexer(order: Integers) -> slice | Integers:
    """Return a slice where one will do, since that keeps the chunks and copies nothing."""
    if (np.diff(order) == 1).all():
        return slice(order[0], order[-1] + 1)
    return slice(order[0], None, -1) if (np.diff(order) == -1).all() and not order[-1] else order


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

    def sample(self, count: int) -> Floats:
        """Draw the centres of up to `count` wanted cells, a row at a time: shape (n, 2)."""
        random, width = np.random.default_rng(0), len(self.x)
        counts = np.full(len(self.y), width) if self.wanted is None else self.wanted.sum(axis=1)
        ends = np.cumsum(counts)
        drawn = random.choice(ends[-1], min(count, ends[-1]), replace=False)
        row = np.searchsorted(ends, drawn, side="right")
        column = drawn - (ends - counts)[row]
        if self.wanted is not None:
            for number, own in pd.Series(row).groupby(row).indices.items():
                column[own] = np.flatnonzero(self.wanted[number])[column[own]]
        return np.column_stack([self.x[column], self.y[row]])


def map_template(
    readings: pd.DataFrame,
    crs: Any,
    like: Any = None,
    resolution: float | None = None,
    extent: Sequence[float] | None = None,
    mask: Any = None,
    out_crs: Any = None,
) -> Lattice:
    """Lay out a map for a table of readings, so that a bad request is refused before a fit."""
    sites = np.unique(coordinates(readings), axis=0)
    projection = Projection.around(sites, crs)
    return lattice_around(sites, projection, like, resolution, extent, mask, out_crs)


def lattice_around(
    sites: Floats,
    projection: Projection,
    like: Any,
    resolution: float | None,
    extent: Sequence[float] | None,
    mask: Any = None,
    out_crs: Any = None,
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
    if resolution is None and out_crs is not None:
        raise InputError("out_crs goes with a resolution. A raster to copy brings its own CRS.")
    polygons = [] if mask is None else read_polygons(mask, crs=projection.crs or "metres")
    outline = _vertices(polygons, projection) if polygons else None
    if resolution is None:
        lattice = _copied(like, projection, outline)
    else:
        lattice = _regular(sites, projection, resolution, extent, outline, out_crs)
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
    out_crs: Any,
) -> Lattice:
    if not 0 < resolution < np.inf:
        raise InputError(f"The resolution is {resolution!r}. Give a positive size in metres.")
    source, crs = projection.crs, _map_crs(projection, out_crs)
    around = sites[~far_outside(projection.to_metres(sites), sites)] if outline is None else outline
    points = reproject(around if extent is None else _spread(extent, projection), source, crs)
    size = np.full(2, resolution / (1 if crs is None else crs.axis_info[0].unit_conversion_factor))
    if crs is not None and not np.isfinite(points).all():
        raise InputError(
            f"The map lies outside the area of the CRS {crs.name!r}. Give another as --out-crs "
            "(out_crs= in Python)."
        )
    if crs is not None and crs.is_geographic:
        if np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 1:  # It straddles 180 degrees.
            points = np.column_stack([points[:, 0] % 360, points[:, 1]])
        middle = (points[:, 1].min() + points[:, 1].max()) / 2
        size /= _EARTH_RADIUS * np.array([np.cos(np.radians(middle)), 1])
    low, high = points.min(axis=0), points.max(axis=0)
    if extent is None:
        margin = np.maximum(_MARGIN * (high - low), size) if outline is None else 0
        low, high = np.floor((low - margin) / size) * size, high + margin
    elif (high - low < size).all():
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
    x, y = (low[i] + size[i] * (np.arange(max(counts[i], 2)) + 0.5) for i in (0, 1))
    return Lattice(x, y[abs(y) < 90] if crs is not None and crs.is_geographic else y, crs)


def _map_crs(projection: Projection, out_crs: Any) -> CRS | None:
    """Return the CRS asked for, else the sensors' own if it is projected, else their plane."""
    source, asked = projection.crs, parse_crs(out_crs)
    projection.check_known("The map is wanted", asked)
    if asked is None and out_crs is not None and source is not None:
        raise InputError(
            f"The sensors are in {source.name!r}, so the map needs a CRS too. Give a code such as "
            "EPSG:4326 as --out-crs (out_crs= in Python), or leave it out."
        )
    return asked or (source if source is None or source.is_projected else projection.plane)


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
