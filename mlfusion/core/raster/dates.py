"""Find a raster's dates and their bounds, whatever they are called and however they are stored."""

import re
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mlfusion.core.arrays import Times
from mlfusion.core.errors import DataWarning, InputError

BOUNDS = ("time_start", "time_end")
_TIME_NAME = re.compile(r"^t$|time|date|^day$", re.IGNORECASE)
_CALENDAR_UNITS = re.compile(r"\s*(month|year)s?\s+since\s+(\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?")
_RESOLUTION = ("time_coverage_resolution", "temporal_resolution", "frequency")


class DateCoder(xr.coders.CFDatetimeCoder):
    """Decodes CF times, and also months or years since a date, which are those of the calendar."""

    def decode(self, variable: xr.Variable, name: Any = None) -> xr.Variable:
        """Turn a variable with units of time into dates."""
        units = _CALENDAR_UNITS.match(str(variable.attrs.get("units", "")).lower())
        if units is None or variable.ndim > 2:
            return super().decode(variable, name)
        months = variable.to_numpy() * (12.0 if units[1] == "year" else 1.0) + 1e-6
        whole = np.floor(np.nan_to_num(months)).astype(int)
        first = np.datetime64(f"{int(units[2]):04}-{int(units[3] or 1):02}", "M")
        days = np.nan_to_num(months - whole) * 30 + int(units[4] or 1) - 1
        last = (first + whole + 1).astype("datetime64[D]") - 1
        dates = np.minimum((first + whole).astype("datetime64[D]") + days.astype(int), last)
        dates = np.where(np.isnan(months), np.datetime64("NaT"), dates).astype("datetime64[s]")
        attrs = {k: v for k, v in variable.attrs.items() if k not in ("units", "calendar")}
        return xr.Variable(variable.dims, dates, attrs)


# For xarray's open_dataset.
DECODING: dict[str, Any] = {"decode_times": DateCoder(), "decode_timedelta": False}


def time_axis(data: xr.DataArray, source: str) -> tuple[xr.DataArray, Hashable, dict[str, Any]]:
    """Return a raster with its dates along one dimension, that dimension, and its coordinates."""
    data = _with_valid_time(_merged_versions(data))
    time = find_time(data)
    if time is None:
        return data, None, {}
    names = [time.name, *(BOUNDS if set(BOUNDS) <= set(data.coords) else ())]
    along = time.dims[0] if time.ndim == 1 else "dates"
    if not time.ndim:
        data = data.load().expand_dims(along)
    elif time.ndim > 1:  # Forecasts by their start and their lead.
        places = np.indices(time.shape).reshape(time.ndim, -1)
        data = data.isel(
            {d: xr.Variable(along, at) for d, at in zip(time.dims, places, strict=True)}
        )
        if not pd.Index(data[time.name].to_numpy()).is_unique:
            raise InputError(
                f"{source} holds several forecasts for one time. Choose one start or one lead, "
                f"by ending the source in {' or '.join(f',{d}=VALUE' for d in time.dims)}."
            )
    stamps, *bounds = (np.atleast_1d(data[name].values) for name in names)
    if not (real := np.array([_exists(stamp) for stamp in stamps])).all() and real.any():
        message = f"{source} has dates such as {stamps[~real][0]} that no real year has."
        warnings.warn(f"{message} They are left out.", DataWarning, stacklevel=3)
        data = data.isel({along: real})
        stamps, bounds = stamps[real], [edge[real] for edge in bounds]
    coords: dict[str, Any] = {"time": _instants(stamps, time.name, source)}
    for name, edge in zip(BOUNDS, bounds, strict=False):
        coords[name] = "time", _instants(edge, name, source)
    return data, along, coords


def with_time_of(data: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Give a variable the dates, bounds and time resolution that its dataset keeps apart."""
    if find_time(data) is None:
        loose = {
            name: other.variable if set(other.dims) <= set(data.dims) else other.variable.squeeze()
            for name, other in dataset.data_vars.items()
            if other.size == 1 or (other.ndim == 1 and other.dims[0] in data.dims)
            if _holds_dates(other) and (_is_valid_time(other) or name in data.dims)
        }
        data = data.assign_coords(loose)
    if (time := find_time(data)) is None:
        return data
    if stated := [dataset.attrs[key] for key in _RESOLUTION if key in dataset.attrs]:
        data = data.assign_attrs({_RESOLUTION[0]: str(stated[0])} | data.attrs)
    declared = time.attrs.get("bounds", time.encoding.get("bounds"))
    for name in (declared, f"{time.name}_bnds", f"{time.name}_bounds"):
        if name in dataset.variables and _holds_dates(dataset[name]):
            bounds = dataset[name].transpose(*time.dims, ...).to_numpy()
            bounds = bounds.reshape(*time.shape, -1)
            return data.assign_coords(
                time_start=(time.dims, bounds.min(axis=-1)),
                time_end=(time.dims, bounds.max(axis=-1)),
            )
    return data


def has_time(data: xr.DataArray) -> bool:
    """Whether a raster has an axis of dates, or a single date."""
    return find_time(data) is not None


def without_time(data: xr.DataArray, source: object) -> xr.DataArray:
    """Drop a raster's date. Several dates must all have the same values."""
    if (time := find_time(data)) is None:
        return data
    first = data.isel(dict.fromkeys(time.dims, 0))
    if time.size > 1 and not data.variable.broadcast_equals(first.variable):
        raise InputError(
            f"{source} is declared static, but {data.name!r} changes over its {time.size} dates. "
            f"Leave the option out, or choose a date too, as in ,{time.name}=2022-04-01,static."
        )
    return first.drop_vars([name for name, c in first.coords.items() if _holds_dates(c)])


def find_time(data: xr.DataArray) -> xr.DataArray | None:
    """Return the coordinate that says when the values hold, by its CF role before its name."""

    def is_time(coord: xr.DataArray) -> bool:
        if coord.name in BOUNDS or not _holds_dates(coord):
            return False
        if coord.name in data.dims or not coord.ndim:
            return True
        # Two dimensions are left for space, so the time of each scan line is none.
        is_named = _is_valid_time(coord) or _TIME_NAME.search(str(coord.name))
        spare = len(data.dims) - coord.ndim >= 2
        return bool(is_named and spare and (coord.ndim == 1 or _are_runs(coord)))

    def rank(coord: xr.DataArray) -> tuple[bool, ...]:
        is_valid = _is_valid_time(coord)
        return coord.size == 1, _is_reference(coord), not is_valid, coord.name not in data.dims

    return min(filter(is_time, data.coords.values()), key=rank, default=None)


def _holds_dates(coord: xr.DataArray) -> bool:
    objects = coord.dtype.kind == "O" and coord.size and hasattr(coord.values.flat[0], "year")
    return bool(coord.dtype.kind == "M" or objects)


def _is_reference(coord: xr.DataArray) -> bool:
    names = {coord.name, coord.attrs.get("standard_name")}
    return bool(names & {"forecast_reference_time", "reftime", "reference_time"})


def _is_valid_time(coord: xr.DataArray) -> bool:
    by_role = coord.attrs.get("standard_name") == "time" or coord.attrs.get("axis") == "T"
    return (by_role or coord.name in ("time", "valid_time")) and not _is_reference(coord)


def _are_runs(coord: xr.DataArray) -> bool:
    """Whether a table of dates is laid out by the start of each forecast."""
    return any(_holds_dates(coord[dim]) for dim in coord.dims)


def _with_valid_time(data: xr.DataArray) -> xr.DataArray:
    """Add the lead to a forecast that is dated only by its start."""
    time = find_time(data)
    leads = [c for c in data.coords.values() if c.attrs.get("standard_name") == "forecast_period"]
    if time is None or not leads or not _is_reference(time) or time.dtype.kind != "M":
        return data
    lead = leads[0].variable
    if lead.dtype.kind != "m":
        lead = lead.astype(float) * pd.Timedelta(f"1 {lead.attrs.get('units', 'hours')}").asm8
    return data.assign_coords(valid_time=time.variable + lead)


def _merged_versions(data: xr.DataArray) -> xr.DataArray:
    """Merge ECMWF's ``expver``: the final data, and the preliminary where those are missing."""
    if data.sizes.get("expver", 1) == 1:
        return data
    data = data.sortby("expver") if "expver" in data.coords else data
    merged = data.isel(expver=0, drop=True)
    values = merged.to_numpy()
    fills = [data.attrs[key] for key in ("_FillValue", "missing_value") if key in data.attrs]
    for version in range(1, data.sizes["expver"]):
        missing = np.isnan(values) | np.isin(values, fills)
        values = np.where(missing, data.isel(expver=version).to_numpy(), values)
    return merged.copy(data=values)


def _exists(stamp: Any) -> bool:
    """Whether a date of a climate model's calendar is in the real one too."""
    if not hasattr(stamp, "calendar") or stamp.month != 2:
        return True
    return bool(stamp.day <= 28 + (stamp.year % 4 == 0 and stamp.year % 400 not in (100, 200, 300)))


def _instants(values: np.ndarray, name: Hashable, source: str) -> Times:
    if values.dtype.kind == "O" and hasattr(values[0], "calendar"):
        # A period that ends on 30 February ends with that month.
        real = [v if _exists(v) else v.replace(month=3, day=1) for v in values]
        values = np.array([value.isoformat() for value in real])
    coarse = values if values.dtype.kind == "M" else values.astype("datetime64[us]")
    if np.isnat(coarse).any():
        raise InputError(f"{source} has a step with no date in {name!r}. Drop that step.")
    # NumPy wraps round silently when a time does not fit in nanoseconds.
    years = coarse.astype("datetime64[Y]").astype(int) + 1970
    if (wrong := (years < 1678) | (years > 2261)).any():
        raise InputError(
            f"{source} is dated in the year {years[wrong][0]}, outside 1678 to 2261. Give it real "
            "dates or, if it is one layer that holds at all times, end the source in ,static."
        )
    return coarse.astype("datetime64[ns]")
