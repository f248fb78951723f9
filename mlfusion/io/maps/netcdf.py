"""Write a NetCDF file a tile at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from mlfusion.io.maps.tiling import Shape, Tile, Values
from mlfusion.io.rasters.reader import file_lock

# A step is a chunk of its own, which suits most readers, unless it would be smaller than this.
_LEAST_CHUNK = 4096


@contextmanager
def open_netcdf(
    template: xr.Dataset, block: Shape, path: Path
) -> Iterator[Callable[[Tile, Values], None]]:
    """Lay a file out as xarray does for one cell of a CF map, and give its tiles' writer."""
    import netCDF4

    chunks = (1 if block[1] * block[2] >= _LEAST_CHUNK else block[0], *block[1:])
    layers = [name for name, data in template.items() if "x" in data.dims]
    corner = template.isel(x=[0], y=[0])
    for name in layers:
        corner[name] = corner[name].copy(data=np.zeros(corner[name].shape, corner[name].dtype))
    with netcdf_errors():
        corner.to_netcdf(path, engine="netcdf4")
        with netCDF4.Dataset("cell", memory=path.read_bytes()) as cell:
            file = netCDF4.Dataset(path, "w")
            cell.set_auto_maskandscale(False)
            file.setncatts(cell.__dict__)
            for name in cell.dimensions:
                file.createDimension(name, template.sizes[name])
            for name, small in cell.variables.items():
                attrs = small.__dict__
                layout = {"fill_value": attrs.pop("_FillValue", None)}
                if name in layers:
                    layout |= {"zlib": True, "complevel": 1, "chunksizes": chunks[-small.ndim :]}
                variable = file.createVariable(name, small.dtype, small.dimensions, **layout)
                variable.setncatts(attrs)
                variable.set_auto_maskandscale(False)
                if name in layers:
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


@contextmanager
def netcdf_errors() -> Iterator[None]:
    """Report a full disk as an `OSError`, which the NetCDF library does not."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(str(error)) from error
