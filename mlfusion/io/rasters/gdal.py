"""Open a local file with GDAL, in such a way that it cannot lead to another file or a server."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.core.errors import InputError

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Only formats that hold their own values. VRT, WMS, STAC and their like name other sources.
DRIVERS = {
    **dict.fromkeys((".tif", ".tiff", ".gtiff"), ("GTiff",)),
    **dict.fromkeys((".bil", ".bip", ".bsq", ".flt"), ("ENVI", "EHdr", "GenBin")),
    ".asc": ("GRASSASCIIGrid", "AAIGrid"),
    ".img": ("ENVI", "HFA"),
    ".grd": ("GSAG", "GSBG", "GS7BG", "AAIGrid", "RRASTER"),
    ".dem": ("EHdr", "USGSDEM"),
    ".sdat": ("SAGA",),
    ".rst": ("RST",),
    ".map": ("PCRaster",),
    ".hgt": ("SRTMHGT",),
    ".jp2": ("JP2OpenJPEG",),
    ".xyz": ("XYZ",),
}
# For any other name. XYZ would take a table of sensors for a grid.
_ANY = (
    *sorted({driver for drivers in DRIVERS.values() for driver in drivers} - {"XYZ"}),
    *("AIG", "BT", "DTED", "GPKG", "GXF", "ISG", "JPEG", "NSIDCbin", "PNG", "SNODAS", "ZMap"),
)
# Without a listing, GDAL looks for a sidecar only under the names that are checked below.
_SETTINGS = {"GDAL_DISABLE_READDIR_ON_OPEN": "TRUE", "GRIB_NORMALIZE_UNITS": "NO"}


@contextmanager
def open_raster(file: Path, driver: str | None = None, **options: str) -> Iterator[Any]:
    """Give a georeferenced, north-up rasterio dataset."""
    import rasterio  # Slow to load, and NetCDF and Zarr do without it.

    _check_sidecars(file)
    with rasterio.Env(**_SETTINGS), _open(file, driver, options) as raster:
        if raster.tags(ns="OVERVIEWS"):
            raise InputError(
                f"{file} takes its overviews from another source, which is not followed. Delete "
                f"{file.name}.aux.xml, or write the raster again without them."
            )
        if not raster.count:
            raise InputError(f"{file} holds several rasters, or none. Export one as a GeoTIFF.")
        if raster.transform.is_identity and not raster.crs:
            raise InputError(f"{file} is not georeferenced. Export it as a GeoTIFF with its CRS.")
        if raster.transform.b or raster.transform.d:
            raise InputError(f"{file} is rotated. Turn it north-up first, as gdalwarp does.")
        _check_complete(file, raster)
        yield raster


def cell_centres(raster: Any) -> dict[str, Floats]:
    """Return the coordinates ``y`` and ``x`` of a rasterio dataset."""
    return {
        "y": raster.transform.f + raster.transform.e * (np.arange(raster.height) + 0.5),
        "x": raster.transform.c + raster.transform.a * (np.arange(raster.width) + 0.5),
    }


def first_bytes(file: Path) -> bytes:
    """Return enough of a file to tell its format; of a folder, nothing."""
    if not file.is_file():
        return b""
    with file.open("rb") as stream:
        return stream.read(1024)


def _open(file: Path, driver: str | None, options: dict[str, str]) -> Any:
    import rasterio

    usual = (driver,) if driver else DRIVERS.get(file.suffix.lower(), ())
    # An absolute path cannot be taken for a URL, or for a driver's prefix.
    path, failure = file.absolute(), None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        for name in usual:
            try:
                return rasterio.open(path, driver=name, **options)
            except rasterio.errors.RasterioIOError as error:
                failure = error
        for name in () if driver else _ANY:
            with suppress(rasterio.errors.RasterioIOError):
                return rasterio.open(path, driver=name)
    if b"<VRTDataset" in first_bytes(file):
        raise InputError(
            f"{file} is a virtual raster (VRT), which names other sources and is not followed. "
            f"Make a file of it first: rio convert --format GTiff {file} converted.tif"
        )
    if "EHdr" in usual and not any(file.with_suffix(s).exists() for s in (".hdr", ".HDR")):
        raise InputError(f"{file} needs its header, {file.stem}.hdr. Put that beside it.")
    raise failure or InputError(
        f"Cannot read {file} as a grid: its format is unknown. Give a NetCDF, HDF5, Zarr, GRIB, "
        "GeoTIFF, ESRI ASCII or BIL file, or a zip of them. Of a file with a header beside it, "
        "name the one with the values."
    )


def _check_sidecars(file: Path) -> None:
    """Refuse masks and overviews that are no TIFFs, since GDAL opens them with any driver."""
    for suffix in (".msk", ".MSK", ".ovr", ".OVR"):
        sidecar = Path(f"{file}{suffix}")
        if sidecar.exists():
            if not first_bytes(sidecar).startswith(TIFF_SIGNATURES):
                raise InputError(f"{sidecar} is no TIFF, and may name other sources. Remove it.")
            with suppress(OSError), _open(sidecar, "GTiff", {}) as raster:
                if raster.tags(ns="OVERVIEWS"):
                    raise InputError(f"{sidecar} names another source. Remove it.")
            _check_sidecars(sidecar)


def _check_complete(file: Path, raster: Any) -> None:
    """Refuse plain binary values that were cut short, of which the rest may read as zeros."""
    header = raster.tags(ns="ENVI")
    is_plain = raster.driver in ("EHdr", "ENVI", "GenBin", "RST", "SAGA")
    if is_plain and header.get("file_compression", "0") == "0":
        whole = 8 * np.dtype(raster.dtypes[0]).itemsize
        bits = int(raster.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", whole))
        needed = math.prod(raster.shape) * raster.count * bits // 8
        needed += int(header.get("header_offset", 0))
        if file.stat().st_size < needed:
            raise OSError(f"it has {file.stat().st_size:,} bytes, but its values need {needed:,}")
