"""Find the files of a grid, tell their format, and open them without reading their values."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from mlfusion.core.errors import InputError
from mlfusion.core.raster.curvilinear import placed_variables
from mlfusion.core.raster.dates import DECODING
from mlfusion.io.rasters.archives import ARCHIVE_SIGNATURES, ARCHIVE_SUFFIXES, unpacked
from mlfusion.io.rasters.classic import declared_length
from mlfusion.io.rasters.gdal import DRIVERS, cell_centres, first_bytes, open_raster
from mlfusion.io.rasters.grib import GRIB_SUFFIXES, is_grib, open_grib
from mlfusion.io.rasters.groups import named_layers, open_groups, walk
from mlfusion.io.rasters.options import GridOptions, split_options
from mlfusion.io.rasters.series import Dating
from mlfusion.io.rasters.tags import band_attributes

NETCDF_SUFFIXES = (".nc", ".nc4")
# The formats that are written, too.
GRID_SUFFIXES = (*NETCDF_SUFFIXES, ".tif", ".tiff", ".zarr")
_HDF_SUFFIXES = (*NETCDF_SUFFIXES, ".h5", ".hdf5", ".he5", ".hdf")
_READ_SUFFIXES = (*_HDF_SUFFIXES, ".zarr", *GRIB_SUFFIXES, *DRIVERS, *ARCHIVE_SUFFIXES)
_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_HDF4_SIGNATURE = b"\x0e\x03\x13\x01"
LONGEST_AXIS = 2_000_000

# Several layers of one name are the steps of a series.
Layers = list[tuple[str, xr.DataArray]]

_DATED_BAND = re.compile(r"(?:(.+?)[ _])?(\d{4}-\d\d-\d\d(?:T\d\d:\d\d[\d:.]*)?)")
# The variable follows a known suffix, so the colon of a drive letter is never taken for its own.
# Nor are the colons of a clock, as in wrfout_*:00:00.
_VARIABLE = re.compile(
    rf"(.+?(?:\.(?:{'|'.join(s[1:] for s in _READ_SUFFIXES)})|\*(?!:\d\d(?::|$))))[/\\]?:(.+)",
    re.IGNORECASE,
)
_REMOTE = re.compile(r"[A-Za-z][\w+.-]+:[/\\]|[/\\]vsi")


@contextmanager
def open_layers(file: Path, options: GridOptions) -> Iterator[Layers]:
    """Give a file's gridded layers, as stored. A failure to read them becomes an `InputError`.

    Cells that are placed by 2-D longitudes and latitudes get their axes in the options' CRS.
    """
    try:
        with _opened(file, options) as layers:
            yield layers
    except InputError:
        raise
    except (OSError, OverflowError, RuntimeError, ValueError) as error:
        cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
        raise InputError(
            f"Cannot read {file}: {cause}. Check that the file is complete and is in the format "
            "that its name says."
        ) from error


def _opened(file: Path, options: GridOptions) -> AbstractContextManager[Layers]:
    """Tell the format by the content, since many downloads have a wrong suffix or none."""
    head, suffix, crs = first_bytes(file), file.suffix.lower(), options.crs
    if not (file.is_file() or file.is_dir()):
        remedy = "Download it first: only local files are read"
        remedy = remedy if _REMOTE.match(str(file)) else "Check the path"
        unknown = "" if suffix in ("", *_READ_SUFFIXES) else ", and its format is unknown"
        raise InputError(f"Cannot read {file}: there is no such file{unknown}. {remedy}.")
    if file.is_dir():
        if _is_zarr(file):
            return _zarr(file, crs)
        if not (file / "hdr.adf").exists():
            raise InputError(f"{file} is a folder. Give a pattern in quotes, such as '{file}/*'.")
    # The first values of a headerless raster may happen to spell gzip's short signature.
    if head.startswith(ARCHIVE_SIGNATURES) and (suffix not in DRIVERS or head.startswith(b"PK")):
        return _archive(file, options)
    if head.startswith(_HDF4_SIGNATURE):
        raise InputError(
            f"{file} is in HDF4, which cannot be read. Convert it with a GDAL that has HDF4: "
            f"gdal_translate -sds {file} layer.tif"
        )
    if head.startswith(_NETCDF_SIGNATURES):
        return _netcdf(file, crs)
    if is_grib(head):
        return open_grib(file)
    return _netcdf(file, crs) if suffix in _HDF_SUFFIXES else _gdal(file)


def gridded(dataset: xr.Dataset, source: object, crs: str | None = None) -> Layers:
    """Return a dataset's variables that lie on x and y, or can be put there, or refuse it."""
    if variables := placed_variables(dataset, source, crs):
        return list(variables.items())
    raise _no_axes(source, dataset.sizes)


def _no_axes(source: object, dims: Iterable[object]) -> InputError:
    return InputError(
        f"{source} has no variable on x and y (or longitude and latitude) axes; its dimensions "
        f"are {tuple(dims)}. Name its axes, or add 2-D longitudes and latitudes."
    )


@contextmanager
def _archive(file: Path, options: GridOptions) -> Iterator[Layers]:
    """Give the layers of every raster in an archive, as a pattern would."""
    with unpacked(file) as folder, ExitStack() as stack:
        stores = [path for path in (folder, *sorted(folder.rglob("*"))) if _is_zarr(path)][:1]
        contents = [path for path in sorted(folder.rglob("*")) if path.is_file()]
        members = stores or _rasters_among(contents) or contents[:1] * (len(contents) == 1)
        members = [m for m in members if not first_bytes(m).startswith(ARCHIVE_SIGNATURES)]
        if not members:
            raise InputError(f"The archive {file} holds no raster. Unzip it, and give one.")
        layers, dating = [], Dating(members, len(members) > 1, options)
        try:
            for member in members:
                found = stack.enter_context(open_layers(member, options))
                layers += dating(found, member) if members[1:] else found
        except InputError as error:
            message = str(error).replace(str(folder), str(file))
            raise InputError(f"{message} (Unzip {file} to get at its files.)") from error
        yield layers


def _is_zarr(path: Path) -> bool:
    marked = any((path / name).exists() for name in (".zgroup", "zarr.json"))
    return path.is_dir() and (marked or path.suffix.lower() == ".zarr")


def _check_axes(file: Path, lengths: Iterable[int]) -> None:
    """Refuse before the coordinates are read, which opening a file does."""
    if (longest := max(lengths, default=0)) > LONGEST_AXIS:
        raise InputError(
            f"{file} has an axis of {longest:,} cells or steps, and the limit is "
            f"{LONGEST_AXIS:,}. Cut out the area and the period that you need."
        )


@contextmanager
def _netcdf(file: Path, crs: str | None) -> Iterator[Layers]:
    with xr.backends.NetCDF4DataStore.open(str(file.absolute())) as store:
        _check_complete(file, store.ds)
        _check_axes(file, (len(d) for group in walk(store.ds) for d in group.dimensions.values()))
        with open_groups(store) as datasets:
            groups = {}
            for path, stored in datasets.items():
                if any(variable.ndim > 1 for variable in stored.variables.values()):
                    dataset = xr.decode_cf(stored, **DECODING)
                    groups[path] = list(placed_variables(dataset, file, crs).items())
            if not any(groups.values()):
                raise _no_axes(file, {dim: 0 for one in datasets.values() for dim in one.sizes})
            yield named_layers(groups)


def _check_complete(file: Path, dataset: Any) -> None:
    """Refuse a classic NetCDF file that was cut short, whose lost values would read as zeros."""
    if not dataset.data_model.startswith("NETCDF3"):
        return
    needed = declared_length(file)
    if file.stat().st_size < needed:
        raise OSError(f"it has {file.stat().st_size:,} bytes, but its values need {needed:,}")


@contextmanager
def _zarr(file: Path, crs: str | None) -> Iterator[Layers]:
    import zarr  # Slow to load, and the other formats do without it.

    arrays = zarr.open_group(file.absolute(), mode="r").array_values()
    _check_axes(file, (length for array in arrays for length in array.shape))
    try:
        dataset = xr.open_zarr(file.absolute(), chunks=None, consolidated=False, **DECODING)
    except KeyError as error:
        raise InputError(
            f"The arrays of {file} do not name their dimensions. Write it with xarray's to_zarr."
        ) from error
    with dataset:
        yield gridded(dataset, file, crs)


@contextmanager
def _gdal(file: Path) -> Iterator[Layers]:
    with open_raster(file) as raster:
        _check_axes(file, raster.shape)
        bands = list(_bands(raster, file.stem))
        counts, seen = Counter(band.name for band in bands), Counter[Any]()
        undated = {band.name for band in bands if "time" not in band.coords}
        for band in bands:
            if band.name in undated and counts[band.name] > 1:
                seen[band.name] += 1
                band.name = f"{band.name}_{seen[band.name]}"
        yield [(str(band.name), band) for band in bands]


def _bands(raster: Any, unnamed: str) -> Iterator[xr.DataArray]:
    shared = {"crs": raster.crs.to_wkt()} if raster.crs else {}
    described = raster.colorinterp, raster.descriptions, raster.units, raster.scales, raster.offsets
    for band, (colour, name, units, scale, offset) in enumerate(zip(*described, strict=True), 1):
        if colour.name == "alpha":
            continue
        attrs = shared | band_attributes(raster, band) | ({"units": units} if units else {})
        if (scale, offset) != (1, 0):
            attrs |= {"scale_factor": scale, "add_offset": offset}
        coords: dict[str, Any] = cell_centres(raster)
        if raster.driver != "GTiff" and re.fullmatch(r"(Band|Layer)[ _]\d+", name or ""):
            name = None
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
    """A band that reads only the cells asked for, with NaN where it is masked."""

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
    match = _VARIABLE.fullmatch(source)
    if os.path.lexists(Path(source).expanduser()):
        match = None
    elif not match and (last := re.fullmatch(r"(.{2,}):(/?[A-Za-z_][^:*]*)", source)):
        # After a name of any other kind, such as wrfout_d01_2020-06-01_00:00:00.
        file = Path(last[1]).expanduser()
        match = last if os.path.lexists(file) or is_pattern(file) else None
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
    files = _rasters_among([root / name for name in sorted(names)])
    if not files:
        raise InputError(
            f"No NetCDF, GeoTIFF or Zarr file matches {path}, nor any other raster. Check the "
            "pattern."
        )
    return files


def _rasters_among(paths: list[Path]) -> list[Path]:
    """Keep those with a raster's suffix, or if there are none, those with a raster's content."""
    named = [path for path in paths if path.suffix.lower() in _READ_SUFFIXES]
    plain = [path for path in named if path.suffix.lower() not in ARCHIVE_SUFFIXES]
    # An archive may lie beside what was unpacked from it.
    twins = {*plain, *(path.with_suffix("") for path in plain)}
    named = [path for path in named if path in twins or path.with_suffix("") not in twins]
    return named or list(filter(_looks_like_raster, paths))


def _looks_like_raster(path: Path) -> bool:
    if path.suffix.lower() in (".hdr", ".prj", ".stx", ".xml", ".idx"):
        return False
    head = first_bytes(path)
    has_header = any(Path(f"{name}.hdr").exists() for name in (path, path.with_suffix("")))
    is_ascii = head.lstrip().lower().startswith(b"ncols")
    return has_header or is_ascii or is_grib(head) or head.startswith(_NETCDF_SIGNATURES)
