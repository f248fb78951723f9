"""Read rasters from NetCDF and GeoTIFF files."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.grid import Grid
from mlfusion.core.raster import normalise_raster, raster_crs, raster_variables

NETCDF_SUFFIXES = (".nc", ".nc4")
GRID_SUFFIXES = (*NETCDF_SUFFIXES, ".tif", ".tiff")

GridSource = str | os.PathLike[str] | xr.DataArray | xr.Dataset | Grid
GridSources = GridSource | Sequence[GridSource] | Mapping[str, GridSource] | None

# The variable follows a known suffix, so the colon of a drive letter is never taken for its own.
_VARIABLE = re.compile(rf"(.+?\.(?:{'|'.join(s[1:] for s in GRID_SUFFIXES)})):(.+)", re.IGNORECASE)
_DATED_BAND = re.compile(r"(?:(.+?)[ _])?(\d{4}-\d\d-\d\d(?:T\d\d:\d\d[\d:.]*)?)")
_QUALITY = re.compile(
    r"(^|_)(q?flags?|qa|qc|ssf|noise|uncertainty|stderr|standard_error|number_of_observations"
    r"|(?<!air_)(?<!soil_)(?<!water_)quality)(_|$)"
)


def read_grid(path: str | os.PathLike[str]) -> xr.Dataset | xr.DataArray:
    """Read a NetCDF or GeoTIFF file into memory.

    Parameters
    ----------
    path : path
        A file, or ``"file.nc:variable"`` for one of its variables or named bands.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        Every gridded variable, or the one asked for. Values are float32 in physical units
        with NaN for missing, on ascending axes ``([time,] y, x)``, with the CRS in the
        coordinate ``spatial_ref``.

    Raises
    ------
    InputError
        If the file or the variable is missing, unreadable or not a grid.
    """
    file, variable = _split(path)
    variables = _read(file, variable, quality=True)
    if variable is not None:
        return variables[variable]
    first = next(iter(variables.values()))
    if any(raster_crs(data) != raster_crs(first) for data in variables.values()):
        raise InputError(f"The variables of {file} differ in CRS. Choose one: {file}:VARIABLE.")
    try:
        xr.align(*variables.values(), join="exact", copy=False)
    except ValueError as error:
        raise InputError(
            f"The variables of {file} lie on different grids or dates. Choose one of "
            f"{', '.join(variables)}, as in {file}:{first.name}."
        ) from error
    return xr.Dataset(variables)


def open_grids(grids: GridSources) -> dict[str, Grid]:
    """Gather grids, given in any accepted way, under distinct names.

    Parameters
    ----------
    grids : path, DataArray, Dataset, Grid, a sequence or mapping of these, or None
        A file or Dataset gives all its gridded variables except quality layers. A mapping's
        key names its grid, or prefixes the names (``key_variable``) if there are several.

    Returns
    -------
    dict of str to Grid
        In the order given. A name that is taken gets ``_2``, ``_3`` and so on.
    """
    if grids is None:
        return {}
    sources: list[tuple[Any, Any]]
    if isinstance(grids, Mapping) and not isinstance(grids, xr.Dataset):
        sources = list(grids.items())
    elif isinstance(grids, Sequence) and not isinstance(grids, str):
        sources = [(None, source) for source in grids]
    else:
        sources = [(None, grids)]

    opened: dict[str, Grid] = {}
    for key, source in sources:
        layers = _layers(source)
        for variable, data in layers.items():
            wanted = variable if key is None else str(key)
            if key is not None and len(layers) > 1:
                wanted = f"{key}_{variable}"
            name, count = wanted, 1
            while name in opened:
                count += 1
                name = f"{wanted}_{count}"
            grid = data if isinstance(data, Grid) else Grid.from_array(name, data)
            opened[name] = grid if grid.name == name else replace(grid, name=name)
    return opened


def _layers(source: object) -> Mapping[str, xr.DataArray | Grid]:
    if isinstance(source, Grid | xr.DataArray):
        return {str(source.name or "grid"): source}
    if isinstance(source, xr.Dataset):
        return _without_quality(_gridded(source, "The dataset"))
    if isinstance(source, str | os.PathLike):
        return _read(*_split(source), quality=False)
    raise InputError(
        f"A grid cannot be made from a value of type {type(source).__name__}. "
        "Give the path of a NetCDF or GeoTIFF file, or an xarray object with coordinates."
    )


def _split(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    match = _VARIABLE.fullmatch(os.fspath(path))
    return Path(match[1] if match else path).expanduser(), match[2] if match else None


def _read(file: Path, variable: str | None, quality: bool) -> dict[str, xr.DataArray]:
    if file.suffix.lower() not in GRID_SUFFIXES:
        raise InputError(
            f"Cannot read {file} as a grid: its format is unknown. Give a NetCDF or GeoTIFF "
            f"file ({', '.join(GRID_SUFFIXES)})."
        )
    try:
        if not file.is_file():
            raise InputError(f"Cannot read {file}: there is no such file. Check the path.")
        if file.suffix.lower() in NETCDF_SUFFIXES:
            with xr.open_dataset(file, engine="netcdf4", decode_timedelta=False) as dataset:
                return _choose(_gridded(dataset, str(file)), file, variable, quality)
        return _choose(_read_geotiff(file), file, variable, quality)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"Cannot read {file}: {str(error).splitlines()[0].rstrip('.')}. Check that the file "
            "is complete and is in the format that its name says."
        ) from error


def _gridded(dataset: xr.Dataset, source: str) -> dict[str, xr.DataArray]:
    if variables := raster_variables(dataset):
        return variables
    raise InputError(
        f"{source} has no variable on x and y (or longitude and latitude) axes; its dimensions "
        f"are {tuple(dataset.sizes)}. Name its axes, or resample a swath to a regular grid."
    )


def _choose(
    variables: dict[str, xr.DataArray], file: Path, variable: str | None, quality: bool
) -> dict[str, xr.DataArray]:
    if variable is None:
        variables = variables if quality else _without_quality(variables)
    elif variable in variables:
        variables = {variable: variables[variable]}
    else:
        raise InputError(
            f"{file} has no gridded variable {variable!r}. Choose from {', '.join(variables)}."
        )
    chosen = {name: normalise_raster(data, f"{file}:{name}") for name, data in variables.items()}
    if any("spatial_ref" not in data.coords for data in chosen.values()):
        message = f"{file} does not state its CRS, so it is taken to be that of the sensors."
        warnings.warn(message, DataWarning, stacklevel=4)
    return chosen


def _without_quality(variables: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Drop the layers that describe a product's quality, unless there is nothing else."""
    ancillary = " ".join(str(v.attrs.get("ancillary_variables", "")) for v in variables.values())

    def is_quality(name: str, attrs: dict[Any, Any]) -> bool:
        words = f"{name} {attrs.get('standard_name', '')}".lower().replace(" ", "_")
        return name in ancillary.split() or "flag_masks" in attrs or bool(_QUALITY.search(words))

    return {k: v for k, v in variables.items() if not is_quality(k, v.attrs)} or variables


def _read_geotiff(file: Path) -> dict[str, xr.DataArray]:
    """One variable for each band, except that bands named ``name date`` form a series."""
    series: dict[str, list[xr.DataArray]] = {}
    for band in _bands(file):
        series.setdefault(str(band.name), []).append(band)
    variables = {}
    for name, bands in series.items():
        if len(bands) == 1:
            variables[name] = bands[0]
        elif all("time" in band.coords for band in bands):
            # Each band has a scale and a fill value of its own.
            steps = [normalise_raster(band, f"{file}:{name}") for band in bands]
            variables[name] = xr.concat(steps, "time", coords="minimal", compat="override")
        else:
            variables |= {f"{name}_{i}": b.rename(f"{name}_{i}") for i, b in enumerate(bands, 1)}
    return variables


def _bands(file: Path) -> Iterator[xr.DataArray]:
    import rasterio  # Slow to load, and NetCDF does without it.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        raster = rasterio.open(file, driver="GTiff")
    with raster:
        transform = raster.transform
        if transform.is_identity and not raster.crs:
            raise InputError(f"{file} is not georeferenced. Export it as a GeoTIFF with its CRS.")
        if transform.b or transform.d:
            raise InputError(f"{file} is rotated. Turn it north-up first, as gdalwarp does.")
        x = transform.c + transform.a * (np.arange(raster.width) + 0.5)
        y = transform.f + transform.e * (np.arange(raster.height) + 0.5)
        for i, band in enumerate(raster.indexes):
            if raster.colorinterp[i].name == "alpha":
                continue
            attrs = _band_attributes(raster.tags(band))
            attrs |= {"scale_factor": raster.scales[i], "add_offset": raster.offsets[i]}
            if raster.units[i]:
                attrs["units"] = raster.units[i]
            if raster.crs:
                attrs["crs"] = raster.crs.to_wkt()
            stored = raster.read(band, masked=True)
            values = np.where(np.ma.getmaskarray(stored), np.float32("nan"), stored.data)
            name, coords = raster.descriptions[i], {"y": y, "x": x}
            if dated := _DATED_BAND.fullmatch(name or ""):
                name, coords["time"] = dated[1], pd.Timestamp(dated[2])
            data = xr.DataArray(values, coords, ("y", "x"), name=name or file.stem, attrs=attrs)
            data.encoding["dtype"] = stored.dtype
            yield data


def _band_attributes(tags: dict[str, str]) -> dict[str, Any]:
    """The CF attributes among a band's tags, where numbers are kept as text."""
    words = ("units", "long_name", "standard_name", "flag_meanings")
    attrs: dict[str, Any] = {key: tags[key] for key in words if key in tags}
    for key in tags.keys() & {"valid_range", "valid_min", "valid_max", "flag_values"}:
        numbers = np.array(re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", tags[key]), dtype=float)
        attrs[key] = numbers.item() if numbers.size == 1 else numbers
    return attrs
