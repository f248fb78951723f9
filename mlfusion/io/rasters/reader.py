"""Read rasters from files, and gather a model's grids."""

import os
import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.core.raster.labelled import raster_crs
from mlfusion.io.rasters.formats import gridded
from mlfusion.io.rasters.series import split_source
from mlfusion.io.rasters.variables import read_variables, without_quality
from mlfusion.io.rasters.windows import Window

GridSource = str | os.PathLike[str] | xr.DataArray | xr.Dataset | Grid
GridSources = GridSource | Sequence[GridSource] | Mapping[str, GridSource] | None

# The widest window read so far for each cut grid. It is a cache, and so no part of a model.
_widened: WeakKeyDictionary[Grid, Grid] = WeakKeyDictionary()
# Held to read or write while other threads run, since the NetCDF library is not safe on threads.
file_lock = threading.Lock()


def read_grid(
    path: str | os.PathLike[str], *, extent: Sequence[float] | None = None
) -> xr.Dataset | xr.DataArray:
    """Read a NetCDF, GeoTIFF or Zarr raster, or a series of them, into memory.

    Parameters
    ----------
    path : path
        A file, or a pattern such as ``"swi/*.nc"`` whose files are the steps of a series. End
        it in ``:variable`` for one variable or named band.
    extent : (west, south, east, north), optional
        Read only the cells that this box touches. It is in the raster's own CRS.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        Every gridded variable, or the one asked for. Values are float32 in physical units
        with NaN for missing, on ascending axes ``([time,] y, x)``, with the CRS in the
        coordinate ``spatial_ref``.

    Raises
    ------
    InputError
        If the file or the variable is missing, unreadable, too large or not a grid.
    """
    file, variable = split_source(path)
    read = read_variables(file, variable, None if extent is None else _box(extent), quality=True)
    variables = {name: data for name, (data, _) in read.items()}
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


def open_grids(grids: GridSources, window: Window | None = None) -> dict[str, Grid]:
    """Gather grids, given in any accepted way, under distinct names.

    Parameters
    ----------
    grids : path, DataArray, Dataset, Grid, a sequence or mapping of these, or None
        A file or Dataset gives all its gridded variables except quality layers. A mapping's
        key names its grid, or prefixes the names (``key_variable``) if there are several.
    window : Window, optional
        Of a large file, read only this part. `covering` reads more when it is needed.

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
        layers = _layers(source, window, str(key or "grid"))
        for variable, grid in layers.items():
            wanted = variable if key is None else str(key)
            if key is not None and len(layers) > 1:
                wanted = f"{key}_{variable}"
            name, count = wanted, 1
            while name in opened:
                count += 1
                name = f"{wanted}_{count}"
            if key is None and name != wanted:
                _check_not_a_series(opened[wanted], grid)
            opened[name] = grid if grid.name == name else replace(grid, name=name)
    return opened


def covering(grid: Grid, window: Window) -> Grid:
    """Return a grid that serves the window's points, reading more of its file if it was cut."""
    if grid.cut is None or window.is_held_by(grid):
        return grid
    if grid.cut.source is None:
        raise InputError(
            f"The saved model holds grid {grid.name!r} only around its sensors, and these places "
            "need more of it. Give its file again with --grid (with_data(grids=) in Python)."
        )
    with file_lock:
        wider = _widened.get(grid, grid)
        if not window.is_held_by(wider):
            wider = _widened[grid] = _read_again(grid, grid.cut.source, window)
    return wider


def _read_again(grid: Grid, source: str, window: Window) -> Grid:
    try:
        (wider,) = _layers(source, window).values()
    except InputError as error:
        raise InputError(
            f"Grid {grid.name!r} was read only around the sensors, and these places need more "
            f"of it. {error}"
        ) from error
    return replace(wider, name=grid.name, categorical=grid.categorical)


def _layers(source: object, window: Window | None, name: str = "grid") -> dict[str, Grid]:
    if isinstance(source, Grid):
        return {source.name: source}
    if isinstance(source, xr.DataArray):
        return {str(source.name or name): Grid.from_array(str(source.name or name), source)}
    if isinstance(source, xr.Dataset):
        layers = without_quality(gridded(source, "The dataset"))
        return {name: Grid.from_array(name, data) for name, data in layers}
    if isinstance(source, str | os.PathLike):
        read = read_variables(*split_source(source), window, quality=False)
        return {name: Grid.from_normalised(name, data, cut) for name, (data, cut) in read.items()}
    raise InputError(
        f"A grid cannot be made from a value of type {type(source).__name__}. Give the path of "
        "a NetCDF, GeoTIFF or Zarr file, or an xarray object with coordinates."
    )


def _check_not_a_series(earlier: Grid, later: Grid) -> None:
    """Warn of steps given one by one, each of which would be a covariate of its own."""
    if earlier.times is None or later.times is None or not np.array_equal(earlier.x, later.x):
        return
    if earlier.times[-1] < later.times[0] or later.times[-1] < earlier.times[0]:
        warnings.warn(
            f"Several grids named {earlier.name!r} cover different dates, and each is taken as a "
            "covariate of its own. To join them, give one pattern in quotes, such as 'swi/*.nc'.",
            DataWarning,
            stacklevel=3,
        )


def _box(extent: Sequence[float]) -> Window:
    try:
        west, south, east, north = map(float, extent)
    except (TypeError, ValueError):
        west = south = east = north = np.nan
    if -180 <= east < west <= 360:  # across the seam of the longitudes
        east += 360
    if not (-np.inf < west < east < np.inf and -np.inf < south < north < np.inf):
        raise InputError(
            f"The extent is {extent!r}. Give west, south, east and north in the raster's CRS."
        )
    return Window(np.linspace((west, south), (east, north), 1000), exact=True)
