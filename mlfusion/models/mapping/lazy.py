"""Express a map as Dask arrays, in the chunks of the raster that it copies."""

from __future__ import annotations

import uuid
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mlfusion.core.arrays import Mask
from mlfusion.core.runtime.worker import one_thread
from mlfusion.io.maps.tiling import Tile, TiledMap

# A chunk takes as many steps as keep it within this many values.
_CHUNK_VALUES = 2_000_000


def lazy_map(tiled: TiledMap, painter: Any, wanted: Any) -> xr.Dataset:
    """Return the map uncomputed, given its `Painter` and the Dask array of its wanted cells."""
    import dask.array as da
    from dask import delayed

    # Slicing a Dask array can leave chunks without a cell.
    wanted = wanted.rechunk([tuple(filter(None, sizes)) for sizes in wanted.chunks])
    n_steps, token = tiled.shape[0], uuid.uuid4().hex
    size = max(1, min(n_steps, _CHUNK_VALUES // int(np.prod(wanted.chunksize))))
    steps = da.arange(n_steps, chunks=size)
    rows, columns = (da.arange(sum(chunks), chunks=(chunks,)) for chunks in wanted.chunks)
    # As a task of its own the model reaches each worker once, and it is never hashed.
    bare = replace(painter, lattice=replace(painter.lattice, wanted=None))
    shared = delayed(bare, name=f"model-{token}", traverse=False)
    record = np.dtype([(str(name), data.dtype) for name, data in tiled.template.items()])
    records = da.blockwise(
        _chunk,
        "tyx",
        *(steps, "t", rows, "y", columns, "x", wanted, "yx", shared, None, record, None),
        name=f"map-{token}",
        meta=np.empty((0, 0, 0), record),
    )
    return tiled.filled({name: records[name] for name in tiled.template})


def _chunk(
    steps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    wanted: Mask,
    painter: Any,
    record: np.dtype,
) -> np.ndarray:
    tile = Tile(*(slice(int(part[0]), int(part[-1]) + 1) for part in (steps, rows, columns)))
    result = np.empty(tile.shape, record)
    with one_thread():
        for name, values in painter(tile, wanted).items():
            result[name] = values
    return result
