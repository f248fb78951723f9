"""Find a raster's dates, and the periods that they stand for."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mlfusion.core.errors import InputError


def time_axis(data: xr.DataArray, source: str) -> tuple[xr.DataArray, Hashable, dict[str, Any]]:
    """Return a raster with its dates along a dimension, that dimension, and its coordinates."""
    time = _find_time(data)
    if time is None:
        return data, None, {}
    if not time.ndim:
        data = data.load().expand_dims([time.name])
    coords: dict[str, Any] = {"time": _instants(time, source)}
    if "time_start" in data.coords and "time_end" in data.coords:
        coords |= {k: ("time", _instants(data[k], source)) for k in ("time_start", "time_end")}
    return data, data[time.name].dims[0], coords


def with_time_of(data: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Give a variable the time bounds that its dataset keeps apart."""
    if (time := _find_time(data)) is not None:
        declared = time.attrs.get("bounds", time.encoding.get("bounds"))
        names = (declared, f"{time.name}_bnds", f"{time.name}_bounds")
        if found := [key for key in names if key in dataset.variables]:
            bounds = dataset[found[0]].transpose(*time.dims, ...).to_numpy()
            data = data.assign_coords(
                time_start=(time.dims, bounds.min(axis=-1)),
                time_end=(time.dims, bounds.max(axis=-1)),
            )
    return data


def has_time(data: xr.DataArray) -> bool:
    """Whether a raster has an axis of dates, or a single date."""
    return _find_time(data) is not None


def _find_time(data: xr.DataArray) -> xr.DataArray | None:
    def is_time(name: Hashable) -> bool:
        coord = data.coords[name]
        if name not in data.dims and (coord.ndim > 1 or name not in ("time", "valid_time")):
            return False
        dates = coord.dtype.kind == "O" and coord.size and hasattr(coord.values.flat[0], "year")
        return bool(coord.dtype.kind == "M" or dates)

    names = sorted(filter(is_time, data.coords), key=lambda name: name not in data.dims)
    return data.coords[names[0]] if names else None


def _instants(time: xr.DataArray, source: str) -> NDArray[np.datetime64]:
    values = np.atleast_1d(time.values)
    try:
        if values.dtype.kind == "O" and hasattr(values[0], "calendar"):
            values = np.array([value.isoformat() for value in values])
        instants = values.astype("datetime64[ns]")
    except ValueError as error:
        raise InputError(
            f"{source} has a date that is not in the standard calendar ({error}). "
            "Convert it with xarray's .convert_calendar('standard')."
        ) from error
    if np.isnat(instants).any():
        raise InputError(f"{source} has a step with no date in {time.name!r}. Drop that step.")
    return instants
