"""Open NetCDF, Zarr and GeoTIFF files without reading their values, alone or as a series."""

import glob
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from mlfusion.core.errors import InputError
from mlfusion.core.raster.labelled import raster_variables
from mlfusion.io.rasters.classic import declared_length
from mlfusion.io.rasters.options import split_options
from mlfusion.io.rasters.tags import band_attributes

NETCDF_SUFFIXES = (".nc", ".nc4")
GRID_SUFFIXES = (*NETCDF_SUFFIXES, ".tif", ".tiff", ".zarr")
LONGEST_AXIS = 2_000_000

# Several layers of one name are the steps of a series.
Layers = list[tuple[str, xr.DataArray]]

_DATED_BAND = re.compile(r"(?:(.+?)[ _])?(\d{4}-\d\d-\d\d(?:T\d\d:\d\d[\d:.]*)?)")
# The variable follows a known suffix, so the colon of a drive letter is never taken for its own.
_VARIABLE = re.compile(
    rf"(.+?(?:\.(?:{'|'.join(s[1:] for s in GRID_SUFFIXES)})|\*))[/\\]?:(.+)", re.IGNORECASE
)


@contextmanager
def open_layers(file: Path) -> Iterator[Layers]:
    """Give a file's gridded layers, as stored. A failure to read them becomes an `InputError`."""
    suffix = file.suffix.lower()
    if suffix not in GRID_SUFFIXES:
        raise InputError(
            f"Cannot read {file} as a grid: its format is unknown. Give a NetCDF, GeoTIFF or "
            f"Zarr file ({', '.join(GRID_SUFFIXES)})."
        )
    opener = _netcdf if suffix in NETCDF_SUFFIXES else _zarr if suffix == ".zarr" else _geotiff
    try:
        if not (file.is_dir() if suffix == ".zarr" else file.is_file()):
            raise InputError(f"Cannot read {file}: there is no such file. Check the path.")
        with opener(file) as layers:
            yield layers
    except InputError:
        raise
    except (OSError, OverflowError, RuntimeError, ValueError) as error:
        cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
        raise InputError(
            f"Cannot read {file}: {cause}. Check that the file is complete and is in the format "
            "that its name says."
        ) from error


def gridded(dataset: xr.Dataset, source: object) -> Layers:
    """Return a dataset's variables that lie on x and y, or refuse it."""
    if variables := raster_variables(dataset):
        return list(variables.items())
    raise InputError(
        f"{source} has no variable on x and y (or longitude and latitude) axes; its dimensions "
        f"are {tuple(dataset.sizes)}. Name its axes, or resample a swath to a regular grid."
    )


def _check_axes(file: Path, lengths: Iterable[int]) -> None:
    """Refuse before the coordinates are read, which opening a file does."""
    if (longest := max(lengths, default=0)) > LONGEST_AXIS:
        raise InputError(
            f"{file} has an axis of {longest:,} cells or steps, and the limit is "
            f"{LONGEST_AXIS:,}. Cut out the area and the period that you need."
        )


@contextmanager
def _netcdf(file: Path) -> Iterator[Layers]:
    with xr.backends.NetCDF4DataStore.open(str(file)) as store:
        _check_axes(file, store.get_dimensions().values())
        _check_complete(file, store.ds)
        engine = xr.backends.StoreBackendEntrypoint  # To guess it, xarray would load GDAL.
        yield gridded(xr.open_dataset(store, engine=engine, decode_timedelta=False), file)


def _check_complete(file: Path, dataset: Any) -> None:
    """Refuse a classic NetCDF file that was cut short, whose lost values would read as zeros."""
    if not dataset.data_model.startswith("NETCDF3"):
        return
    needed = declared_length(file)
    if file.stat().st_size < needed:
        raise OSError(f"it has {file.stat().st_size:,} bytes, but its values need {needed:,}")


@contextmanager
def _zarr(file: Path) -> Iterator[Layers]:
    import zarr  # Slow to load, and the other formats do without it.

    arrays = zarr.open_group(file, mode="r").array_values()
    _check_axes(file, (length for array in arrays for length in array.shape))
    try:
        dataset = xr.open_zarr(file, chunks=None, consolidated=False, decode_timedelta=False)
    except KeyError as error:
        raise InputError(
            f"The arrays of {file} do not name their dimensions. Write it with xarray's to_zarr."
        ) from error
    with dataset:
        yield gridded(dataset, file)


@contextmanager
def _geotiff(file: Path) -> Iterator[Layers]:
    import rasterio  # Slow to load, and the other formats do without it.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        raster = rasterio.open(file, driver="GTiff")
    with raster:
        _check_axes(file, raster.shape)
        if raster.transform.is_identity and not raster.crs:
            raise InputError(f"{file} is not georeferenced. Export it as a GeoTIFF with its CRS.")
        if raster.transform.b or raster.transform.d:
            raise InputError(f"{file} is rotated. Turn it north-up first, as gdalwarp does.")
        bands = list(_bands(raster, file.stem))
        counts, seen = Counter(band.name for band in bands), Counter[Any]()
        undated = {band.name for band in bands if "time" not in band.coords}
        for band in bands:
            if band.name in undated and counts[band.name] > 1:
                seen[band.name] += 1
                band.name = f"{band.name}_{seen[band.name]}"
        yield [(str(band.name), band) for band in bands]


def _bands(raster: Any, unnamed: str) -> Iterator[xr.DataArray]:
    x = raster.transform.c + raster.transform.a * (np.arange(raster.width) + 0.5)
    y = raster.transform.f + raster.transform.e * (np.arange(raster.height) + 0.5)
    shared = {"crs": raster.crs.to_wkt()} if raster.crs else {}
    described = raster.colorinterp, raster.descriptions, raster.units, raster.scales, raster.offsets
    for band, (colour, name, units, scale, offset) in enumerate(zip(*described, strict=True), 1):
        if colour.name == "alpha":
            continue
        attrs = shared | band_attributes(raster, band) | ({"units": units} if units else {})
        if (scale, offset) != (1, 0):
            attrs |= {"scale_factor": scale, "add_offset": offset}
        coords: dict[str, Any] = {"y": y, "x": x}
        if dated := _DATED_BAND.fullmatch(name or ""):
            name, coords["time"] = dated[1], pd.Timestamp(dated[2])
        values = _Band(raster, band)
        encoding = {"dtype": values.stored, "chunks": raster.block_shapes[band - 1]}
        encoding["palette"] = colour.name == "palette"
        variable = xr.Variable(("y", "x"), indexing.LazilyIndexedArray(values), attrs)
        data = xr.DataArray(variable, coords, name=name or unnamed)
        data.encoding = encoding
        yield data


class _Band(xr.backends.BackendArray):
    """A GeoTIFF band that reads only the cells asked for, with NaN where it is masked."""

    def __init__(self, raster: Any, band: int) -> None:
        self.raster, self.band, self.shape = raster, band, raster.shape
        self.stored = np.dtype(raster.dtypes[band - 1])
        self.dtype = np.result_type(self.stored, np.float32)

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[slice, slice]) -> np.ndarray:
        window = tuple(part.indices(size)[:2] for part, size in zip(key, self.shape, strict=True))
        stored = self.raster.read(self.band, window=window, masked=True)
        return stored.astype(self.dtype).filled(np.nan)[:: key[0].step, :: key[1].step]


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Take ``FILE`` or ``FILE:VARIABLE`` apart, leaving out any options that follow."""
    source, _ = split_options(source)
    match = _VARIABLE.fullmatch(os.fspath(source))
    return Path(match[1] if match else source).expanduser(), match[2] if match else None


def is_pattern(path: Path) -> bool:
    """Whether a path has wildcards, and is not the very name of a file."""
    return bool(re.search(r"[*?[]", str(path))) and not os.path.lexists(path)


def matching_files(path: Path) -> list[Path]:
    """Return the rasters that a pattern matches, without their sidecar files; or the one path."""
    if not is_pattern(path):
        return [path]
    # A folder that exists is meant literally, even if it has brackets in its name.
    root = next(parent for parent in path.parents if os.path.lexists(parent))
    names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    files = [root / name for name in sorted(names) if Path(name).suffix.lower() in GRID_SUFFIXES]
    if not files:
        raise InputError(f"No NetCDF, GeoTIFF or Zarr file matches {path}. Check the pattern.")
    return files
