"""Write a map while it is being computed, so that memory holds a few tiles and no more."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import xarray as xr
from pyproj import CRS

from mlfusion.core.cluster import spread
from mlfusion.core.progress import track
from mlfusion.io.atomic import atomic_path
from mlfusion.io.geotiff_writer import open_geotiff
from mlfusion.io.grid_formats import NETCDF_SUFFIXES
from mlfusion.io.grid_writer import as_cf, netcdf_errors, prepared
from mlfusion.io.grids import file_lock
from mlfusion.io.tiling import Preview, Shape, Tile, TiledMap, Values, tiles_of
from mlfusion.io.zarr_runs import write_zarr

# A step is a chunk of its own, which suits most readers, unless it would be smaller than this.
_LEAST_CHUNK = 4096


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
            file = _open_netcdf(template, crs, tiled.block, path)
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


@contextmanager
def _open_netcdf(
    template: xr.Dataset, crs: CRS | None, block: Shape, path: Path
) -> Iterator[Callable[[Tile, Values], None]]:
    """Lay a file out as xarray does for one cell of the map, and give its tiles' writer."""
    import netCDF4

    chunks = (1 if block[1] * block[2] >= _LEAST_CHUNK else block[0], *block[1:])
    with netcdf_errors():
        as_cf(template.isel(x=[0], y=[0]), crs).to_netcdf(path, engine="netcdf4")
        with netCDF4.Dataset("cell", memory=path.read_bytes()) as cell:
            file = netCDF4.Dataset(path, "w")
            cell.set_auto_maskandscale(False)
            file.setncatts(cell.__dict__)
            for name in cell.dimensions:
                file.createDimension(name, template.sizes[name])
            for name, small in cell.variables.items():
                attrs = small.__dict__
                layout = {"fill_value": attrs.pop("_FillValue", None)}
                if name in template.data_vars:
                    layout |= {"zlib": True, "complevel": 1, "chunksizes": chunks[-small.ndim :]}
                variable = file.createVariable(name, small.dtype, small.dimensions, **layout)
                variable.setncatts(attrs)
                variable.set_auto_maskandscale(False)
                if name in template.data_vars:
                    variable.set_var_chunk_cache(size=1)  # Each chunk is written once, and whole.
                else:
                    variable[...] = template[name].to_numpy() if name in ("x", "y") else small[...]

    def write(tile: Tile, values: Values) -> None:
        with file_lock, netcdf_errors():
            for name, part in values.items():
                variable = file[name]
                cells = part.astype(variable.dtype, copy=False)
                variable[tuple(tile)[-variable.ndim :]] = cells if variable.ndim == 3 else cells[0]

    try:
        yield write
    finally:
        with netcdf_errors():
            file.close()
