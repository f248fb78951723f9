"""Write a GeoTIFF a tile at a time, with a float32 band for each variable and time."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from mlfusion.core.errors import InputError
from mlfusion.core.raster.grid import cell_edges
from mlfusion.io.maps.tiling import TIFF_MULTIPLE, Shape, Tile, Values

_MOST_BANDS = 65535
_CACHE_BYTES = 64 * 2**20
_LARGEST_BLOCK = 1024
_LOST = "part of it did not reach the disk"


def check_geotiff(x: np.ndarray, y: np.ndarray, bands: int, target: Path) -> None:
    """Refuse a map, on ascending axes, that a GeoTIFF cannot hold."""
    if bands > _MOST_BANDS or x.size == y.size == 1:
        raise InputError(
            f"Cannot write {target}: a GeoTIFF needs two cells or more, to tell their size, "
            f"and at most {_MOST_BANDS} bands. Write NetCDF (.nc) instead."
        )
    for edges in (cell_edges(x, y), cell_edges(y, x)):
        even, size = np.linspace(edges[0], edges[-1], edges.size, retstep=True)
        if np.abs(edges - even).max() > 0.05 * size:
            raise InputError(
                f"Cannot write {target}: the cells are unevenly spaced, which a GeoTIFF "
                "cannot hold. Write NetCDF (.nc) instead."
            )


@contextmanager
def open_geotiff(
    dataset: xr.Dataset, crs: CRS | None, block: Shape, path: Path, target: Path
) -> Iterator[Callable[[Tile, Values], None]]:
    """Lay out a file like `dataset`, whose values are not read, and give its tiles' writer.

    The file is made at `path`, and messages call it `target`.
    """
    import rasterio  # Slow to load, and NetCDF does without it.

    x, y = dataset["x"].to_numpy(), dataset["y"].to_numpy()
    labels = _labels(dataset, target)
    count = sum(map(len, labels.values()))
    check_geotiff(x, y, count, target)
    x_edges, y_edges = cell_edges(x, y), cell_edges(y, x)
    width, height = np.ptp(x_edges) / x.size, np.ptp(y_edges) / y.size
    rows, columns = (
        ceil(side / TIFF_MULTIPLE) * TIFF_MULTIPLE if side <= _LARGEST_BLOCK else 256
        for side in block[1:]
    )
    profile = {
        "driver": "GTiff",
        "width": x.size,
        "height": y.size,
        "count": count,
        "dtype": "float32",
        "nodata": np.nan,
        "crs": None if crs is None else crs.to_wkt(),
        "transform": rasterio.Affine(width, 0, x_edges[0], 0, -height, y_edges[-1]),
        "compress": "deflate",
        "zlevel": 1,
        "interleave": "band",
        "bigtiff": "if_safer",
        "tiled": True,
        "blockysize": rows,
        "blockxsize": columns,
    }
    bands: dict[str, list[int]] = {}
    written: list[tuple[list[int], Any, int]] = []
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with rasterio.open(path, "w", **profile) as raster:
            raster.update_tags(**{str(key): value for key, value in dataset.attrs.items()})
            band = 0
            for name, described in labels.items():
                attrs = dataset[name].attrs
                tags = attrs.keys() & {"flag_values", "flag_meanings", "standard_name"}
                for label in described:
                    band += 1
                    bands.setdefault(name, []).append(band)
                    raster.set_band_description(band, label)
                    raster.set_band_unit(band, str(attrs.get("units", "")))
                    raster.update_tags(band, **{key: attrs[key] for key in tags})

            def write(tile: Tile, values: Values) -> None:
                down = y.size - tile.rows.stop, y.size - tile.rows.start
                window = down, (tile.columns.start, tile.columns.stop)
                for name, part in values.items():
                    if chosen := bands[name][tile.steps]:
                        cells = np.ascontiguousarray(part[:, ::-1], dtype=np.float32)
                        try:
                            raster.write(cells, chosen, window=window)
                        except rasterio.RasterioIOError as error:  # whose words say nothing
                            raise OSError(_LOST) from error
                        written.append((chosen, window, _checksum(cells)))

            yield write
        # GDAL only logs a failed write to disk, so what it wrote is read back.
        with rasterio.open(path) as raster:
            for chosen, window, checksum in written:
                if _checksum(raster.read(chosen, window=window)) != checksum:
                    raise OSError(_LOST)


def _checksum(cells: np.ndarray) -> int:
    # GDAL may respell a NaN.
    return zlib.crc32(np.where(np.isnan(cells), np.float32("inf"), cells).data)


def _labels(dataset: xr.Dataset, target: Path) -> dict[Any, list[str]]:
    """Name each variable at each time, in the way that `read_grid` takes apart again."""
    labels = {}
    for name, data in dataset.data_vars.items():
        if data.dims in (("y", "x"), ("time", "y", "x")):
            times = data["time"].to_numpy().ravel() if "time" in data.coords else ()
            dates = [pd.Timestamp(time).isoformat().removesuffix("T00:00:00") for time in times]
            labels[name] = [f"{name} {date}" for date in dates] or [str(name)]
        elif data.ndim:
            raise InputError(
                f"Cannot write {target}: {name!r} has the dimensions {data.dims}, and a GeoTIFF "
                "holds only ([time,] y, x). Write NetCDF (.nc) instead."
            )
    return labels
