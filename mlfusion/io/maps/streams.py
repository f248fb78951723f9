"""Write a map while it is being computed, so that memory holds a few tiles and no more."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import xarray as xr

from mlfusion.core.runtime.cluster import spread
from mlfusion.core.runtime.progress import track
from mlfusion.io.atomic import atomic_path
from mlfusion.io.maps.geotiff import open_geotiff
from mlfusion.io.maps.netcdf import open_netcdf
from mlfusion.io.maps.tiling import Preview, TiledMap, tiles_of
from mlfusion.io.maps.writer import as_cf, prepared
from mlfusion.io.maps.zarr_runs import write_zarr
from mlfusion.io.rasters.formats import NETCDF_SUFFIXES


def stream_map(
    tiled: TiledMap,
    target: Path,
    *,
    resume: bool = False,
    finish: Callable[[xr.Dataset], None] = lambda preview: None,
) -> None:
    """Compute a map into a file, which appears whole or not at all, as from `write_grid`.

    Parameters
    ----------
    tiled : TiledMap
    target : Path
        A checked destination.
    resume : bool
        Whether to keep the tiles of an interrupted run. Only Zarr has any.
    finish : callable
        Is given a thinned copy of the last step, before the file takes its name.
    """
    if target.suffix.lower() == ".zarr":
        write_zarr(tiled, target, resume, finish)
        return
    template, crs = prepared(tiled.template, target)
    is_netcdf = target.suffix.lower() in NETCDF_SUFFIXES
    tiles = tiles_of(tiled.shape, tiled.block, from_top=not is_netcdf)
    preview = Preview(tiled.template)
    with atomic_path(target) as path:
        if is_netcdf:
            file = open_netcdf(as_cf(template, crs), tiled.block, path)
        else:
            file = open_geotiff(template, crs, tiled.block, path, target)
        # One tile is compressed while the next is computed.
        with file as write, ThreadPoolExecutor(1) as writer:
            writing: Future[None] = writer.submit(lambda: None)
            for number, values in track(spread(tiled.compute, tiles), "Mapping", len(tiles)):
                writing.result()
                writing = writer.submit(write, tiles[number], values)
                preview.add(tiles[number], preview.thinning.of(tiles[number], values))
            writing.result()
        finish(preview.dataset())
