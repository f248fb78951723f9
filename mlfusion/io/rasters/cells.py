"""Find the cells of a large or lazy raster that ever have a value, a block at a time."""

from __future__ import annotations

import math
import os
import threading
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pyproj import CRS

from mlfusion.core.arrays import Integers, Mask
from mlfusion.core.errors import DataWarning
from mlfusion.core.raster.labelled import normalise_raster, sorted_axes, unpack
from mlfusion.core.runtime.progress import track
from mlfusion.io.rasters.formats import Layers, gridded, is_pattern, open_layers, split_source
from mlfusion.io.rasters.reader import without_quality

BLOCK_VALUES = 2_000_000
# Threads that change the warnings' filters at once can leave them changed.
_filtering = threading.Lock()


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
    with open_layers(file) as layers:
        layers = [layer for layer in layers if variable in (None, layer[0])]
        layers = without_quality(layers)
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
        message = f"{file} does not state its CRS, so it is taken to be that of the sensors."
        warnings.warn(message, DataWarning, stacklevel=2)
    return _ascending(valid, y, x, crs)


def _may_be_classes(data: xr.DataArray) -> bool:
    return "flag_values" in data.attrs and data.name != "supported"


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
