"""Write maps as CF NetCDF, Zarr or GeoTIFF."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from mlfusion.core.errors import InputError
from mlfusion.core.grid import cell_edges
from mlfusion.core.raster import raster_crs, with_crs
from mlfusion.io.atomic import atomic_path, check_destination
from mlfusion.io.grid_formats import GRID_SUFFIXES, NETCDF_SUFFIXES

_TIFF_BANDS = 65535


def write_grid(dataset: xr.Dataset | xr.DataArray, path: str | os.PathLike[str]) -> None:
    """Write a map whole or not at all.

    Parameters
    ----------
    dataset : xarray.Dataset or xarray.DataArray
        Variables on the axes ``([time,] y, x)``, as `read_grid` and ``predict_grid`` give.
    path : path
        Ends in ``.nc`` for CF NetCDF, in ``.zarr`` for the same as a Zarr folder, or in ``.tif``
        for a GeoTIFF with one float32 band for each variable and time, named like
        ``prediction 2022-04-01``. Booleans become 0 and 1.

    Raises
    ------
    InputError
        If the file cannot be written, or its format cannot hold the map.
    """
    target = check_destination(path, GRID_SUFFIXES)
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=dataset.name or "value")
    if not {"x", "y"} <= set(dataset.indexes) or not dataset.data_vars:
        raise InputError(
            f"Cannot write {target}: the map needs variables on axes named x and y, with "
            f"coordinates, but its dimensions are {tuple(dataset.sizes)}. Rename them."
        )
    crs = raster_crs(dataset)
    dataset = dataset.drop_encoding().transpose(..., "y", "x")
    for data in dataset.data_vars.values():
        if data.dtype == bool:
            flags = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "false true"}
            # A comparison inherits the units of what was compared.
            data.attrs = flags | {key: v for key, v in data.attrs.items() if key != "units"}
    if target.suffix.lower() in NETCDF_SUFFIXES:
        _write_netcdf(_as_cf(dataset, crs), target)
    elif target.suffix.lower() == ".zarr":
        _write_zarr(_as_cf(dataset, crs), target)
    else:
        _write_geotiff(dataset, crs, target)


def _as_cf(dataset: xr.Dataset, crs: CRS | None) -> xr.Dataset:
    dataset = dataset if crs is None else with_crs(dataset, crs)
    dataset = dataset.assign_attrs(Conventions="CF-1.9")
    for data in dataset.data_vars.values():
        # As an attribute it is also listed as a coordinate, which a plain open_dataset needs.
        if "grid_mapping" in data.encoding:
            data.attrs["grid_mapping"] = data.encoding.pop("grid_mapping")
    for axis in ("x", "y"):
        dataset[axis].encoding["_FillValue"] = None
    if "time" in dataset.dims:
        dataset["time"].attrs.update(standard_name="time", axis="T")
        if "time_start" in dataset.coords:
            bounds = np.column_stack([dataset["time_start"], dataset["time_end"]])
            dataset = dataset.drop_vars(["time_start", "time_end"])
            dataset["time_bnds"] = (("time", "bounds"), bounds)
            dataset["time"].encoding.update(bounds="time_bnds", units="seconds since 1970-01-01")
    return dataset


def _write_zarr(dataset: xr.Dataset, target: Path) -> None:
    with atomic_path(target) as temporary:
        # Version 2 is the one that GDAL and older readers open too.
        dataset.to_zarr(temporary, mode="w-", zarr_format=2, consolidated=True)


def _write_netcdf(dataset: xr.Dataset, target: Path) -> None:
    for data in dataset.data_vars.values():
        data.encoding.update(zlib=data.ndim > 1, complevel=1)
    with atomic_path(target) as temporary:
        try:
            dataset.to_netcdf(temporary, engine="netcdf4")
        except RuntimeError as error:  # How the NetCDF library reports a full disk.
            raise OSError(str(error)) from error


def _write_geotiff(dataset: xr.Dataset, crs: CRS | None, target: Path) -> None:
    import rasterio  # Slow to load, and NetCDF does without it.

    dataset = dataset.sortby(["x", "y"])
    x, y = dataset["x"].to_numpy(), dataset["y"].to_numpy()
    bands = _bands(dataset, target)
    if len(bands) > _TIFF_BANDS or x.size == y.size == 1:
        raise InputError(
            f"Cannot write {target}: a GeoTIFF needs two cells or more, to tell their size, "
            f"and at most {_TIFF_BANDS} bands. Write NetCDF (.nc) instead."
        )
    x_edges, y_edges = cell_edges(x, y), cell_edges(y, x)
    width, height = np.ptp(x_edges) / x.size, np.ptp(y_edges) / y.size
    for edges, size in ((x_edges, width), (y_edges, height)):
        if np.abs(edges - edges[0] - size * np.arange(edges.size)).max() > 0.05 * size:
            raise InputError(
                f"Cannot write {target}: the cells are unevenly spaced, which a GeoTIFF "
                "cannot hold. Write NetCDF (.nc) instead."
            )
    profile = {
        "driver": "GTiff",
        "width": x.size,
        "height": y.size,
        "count": len(bands),
        "dtype": "float32",
        "nodata": np.nan,
        "crs": None if crs is None else crs.to_wkt(),
        "transform": rasterio.Affine(width, 0, x_edges[0], 0, -height, y_edges[-1]),
        "compress": "deflate",
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    # GDAL only logs a failed write to disk, so it writes to memory and Python to the disk.
    with rasterio.MemoryFile() as memory:
        with memory.open(**profile) as raster:
            raster.update_tags(**{str(key): value for key, value in dataset.attrs.items()})
            for band, (name, data) in enumerate(bands, 1):
                raster.write(data.to_numpy()[::-1].astype(np.float32), band)
                raster.set_band_description(band, name)
                raster.set_band_unit(band, str(data.attrs.get("units", "")))
                tags = data.attrs.keys() & {"flag_values", "flag_meanings", "standard_name"}
                raster.update_tags(band, **{key: data.attrs[key] for key in tags})
        with atomic_path(target) as temporary:
            temporary.write_bytes(memory.getbuffer())


def _bands(dataset: xr.Dataset, target: Path) -> list[tuple[str, xr.DataArray]]:
    """Each variable at each time, under the name that `read_grid` takes apart again."""
    bands = []
    for name, data in dataset.data_vars.items():
        if data.dims == ("y", "x"):
            dated = "time" in data.coords
            bands.append((f"{name} {_date(data)}" if dated else str(name), data))
        elif data.dims == ("time", "y", "x"):
            bands += [(f"{name} {_date(step)}", step) for step in data]
        elif data.ndim:
            raise InputError(
                f"Cannot write {target}: {name!r} has the dimensions {data.dims}, and a GeoTIFF "
                "holds only ([time,] y, x). Write NetCDF (.nc) instead."
            )
    return bands


def _date(step: xr.DataArray) -> str:
    return pd.Timestamp(step["time"].to_numpy()[()]).isoformat().removesuffix("T00:00:00")
