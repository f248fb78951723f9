"""Bring rasters to one form: ``([time,] y, x)``, ascending axes, physical values, a CRS."""

import warnings
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pyproj import CRS
from pyproj.exceptions import CRSError

from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.dates import time_axis, with_time_of

Raster = TypeVar("Raster", xr.DataArray, xr.Dataset)

# Names, standard names and units that mark an axis, in lower case.
_DEGREES = {
    "x": {"lon", "long", "longitude", "degrees_east", "degree_east", "degrees_e"},
    "y": {"lat", "latitude", "degrees_north", "degree_north", "degrees_n"},
}
_AXES = {
    "x": _DEGREES["x"] | {"x", "easting", "projection_x_coordinate", "grid_longitude"},
    "y": _DEGREES["y"] | {"y", "northing", "projection_y_coordinate", "grid_latitude"},
}
_KILOMETRES = {"km", "kilometre", "kilometres", "kilometer", "kilometers"}
_SPENT = {
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max", "actual_range"),
}
_FLAGS = {"flag_values", "flag_meanings"}
_NO_UNITS = {
    *("", "1", "-", "none", "n/a", "na", "unitless", "dimensionless"),
    *("class", "classes", "class number", "category", "flag"),
}
# NetCDF's default fill and the float32 extremes are often written without being declared.
_HUGE = 9e36


def normalise_raster(data: xr.DataArray, source: str) -> xr.DataArray:
    """Check a raster and bring it to the one form that the package works with.

    Parameters
    ----------
    data : xarray.DataArray
        Packed or decoded, with its axes under any usual names and in any order.
    source : str
        What to call the raster in messages.

    Returns
    -------
    xarray.DataArray
        float32 physical values with NaN for missing, on ascending axes ``([time,] y, x)``.
        Longitudes start in [-180, 180) and run past 180 if the raster does. The CRS, if any,
        is in ``spatial_ref``, and time bounds are in ``time_start`` and ``time_end``.
        Normalising again changes nothing.
    """
    if data.dtype.kind not in "biuf" or not data.size:
        raise InputError(f"{source} holds no numbers. Choose another variable, or a larger area.")
    x, y = _checked_axes(data, source)
    crs = _checked_crs(data, source)
    coords: dict[str, Any] = {"x": _positions(x, crs, source), "y": _positions(y, crs, source)}
    dims = {"y": y.dims[0], "x": x.dims[0]}

    data, along, dates = time_axis(data, source)
    if dates:
        dims, coords = {"time": along, **dims}, coords | dates
    for dim, size in data.sizes.items():
        if dim not in dims.values() and size > 1:
            raise InputError(
                f"{source} has {size} layers along {dim!r}, which is not an axis of space or of "
                f"dates. Keep one, for example with xarray's .isel({dim}=0)."
            )

    values, attrs = unpack(data.transpose(..., *dims.values()), source)
    values = values.reshape([data.sizes[dim] for dim in dims.values()])
    attrs = {k: v for k, v in attrs.items() if k not in ("crs", "grid_mapping", "coordinates")}
    result = xr.DataArray(values, coords, list(dims), name=data.name, attrs=attrs)
    for dim in dims:
        if not result.indexes[dim].is_unique:
            repeated = result.indexes[dim][result.indexes[dim].duplicated()][0]
            raise InputError(f"{source} has {dim} = {repeated} twice. Keep one of the two.")
    if crs is not None and crs.is_geographic:
        result = _join_longitudes(result, coords["y"], source)
    unsorted = [dim for dim in dims if not result.indexes[dim].is_monotonic_increasing]
    result = result.sortby(unsorted) if unsorted else result
    return result if crs is None else with_crs(result, crs)


def sorted_axes(data: xr.DataArray, source: str) -> tuple[xr.DataArray, xr.DataArray, CRS | None]:
    """Return the y axis, x axis and CRS that `normalise_raster` would give, reading no values.

    Each axis is named after its dimension in `data`, and holds its cells' positions there.
    """
    x, y = _checked_axes(data, source)
    crs = _checked_crs(data, source)
    rows, columns = (
        xr.DataArray(np.arange(c.size), {k: _positions(c, crs, source)}, k, name=c.dims[0])
        for k, c in (("y", y), ("x", x))
    )
    if crs is not None and crs.is_geographic:
        columns = _join_longitudes(columns, rows["y"].to_numpy(), source)
    return rows.sortby("y"), columns.sortby("x"), crs


def raster_variables(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """The numeric gridded variables of a dataset, each carrying its CRS and time bounds."""
    variables = {}
    for name, data in dataset.data_vars.items():
        x, y = _find_axis(data, "x"), _find_axis(data, "y")
        if x is None or y is None or x.dims == y.dims or data.dtype.kind not in "biuf":
            continue
        for mapping in _mapping_names(data):
            if mapping in dataset.variables:
                data = data.assign_coords({mapping: ((), 0, dataset[mapping].attrs)})
        if "crs" in dataset.attrs and "crs" not in data.attrs:
            data = data.assign_attrs(crs=dataset.attrs["crs"])
        variables[str(name)] = with_time_of(data, dataset)
    return variables


def raster_crs(data: xr.DataArray | xr.Dataset) -> CRS | None:
    """The CRS from a raster's grid mapping, ``crs`` attribute or lon/lat axes, else None."""
    if isinstance(data, xr.Dataset):
        data = next(iter(raster_variables(data).values()), xr.DataArray())
    for name in _mapping_names(data):
        attrs = data.coords[name].attrs if name in data.coords else {}
        for key in ("crs_wkt", "spatial_ref"):
            if attrs.get(key):
                return CRS.from_user_input(attrs[key])
        if "grid_mapping_name" in attrs:
            return CRS.from_cf(attrs)
    if data.attrs.get("crs"):
        return CRS.from_user_input(data.attrs["crs"])
    x = _find_axis(data, "x")
    return CRS.from_epsg(4326) if x is not None and _marks(x) & _DEGREES["x"] else None


def with_crs(dataset: Raster, crs: CRS | str) -> Raster:
    """A shallow copy of a raster on axes ``x`` and ``y``, georeferenced as CF and GDAL expect."""
    crs = CRS.from_user_input(crs)
    mapping = crs.to_cf()
    mapping["spatial_ref"] = mapping["crs_wkt"]
    result = dataset.copy(deep=False).assign_coords(spatial_ref=((), 0, mapping))
    factor = crs.axis_info[0].unit_conversion_factor
    for axis, name, way in (("x", "longitude", "east"), ("y", "latitude", "north")):
        if crs.is_geographic and crs.is_derived:
            name, units = f"grid_{name}", "degrees"
        elif crs.is_geographic:
            units = f"degrees_{way}"
        else:
            name, units = f"projection_{axis}_coordinate", "m" if factor == 1 else f"{factor} m"
        attrs = {"axis": axis.upper(), "standard_name": name, "units": units}
        result = result.assign_coords({axis: (axis, result[axis].to_numpy(), attrs)})
    for data in result.data_vars.values() if isinstance(result, xr.Dataset) else [result]:
        if {"x", "y"} <= set(data.dims):
            data.attrs.pop("grid_mapping", None)
            data.encoding["grid_mapping"] = "spatial_ref"
    return result


def _mapping_names(data: xr.DataArray) -> list[str]:
    declared = data.attrs.get("grid_mapping", data.encoding.get("grid_mapping"))
    # CF's extended form is "name: x y".
    return [*([str(declared).split(":")[0]] if declared else []), "spatial_ref", "crs"]


def _checked_axes(data: xr.DataArray, source: str) -> tuple[xr.DataArray, xr.DataArray]:
    x, y = _find_axis(data, "x"), _find_axis(data, "y")
    if x is None or y is None or x.dims == y.dims:
        raise InputError(
            f"{source} has no x and y (or longitude and latitude) axes with coordinates; its "
            f"dimensions are {data.dims}. Name its axes, or resample a swath to a regular grid."
        )
    return x, y


def _checked_crs(data: xr.DataArray, source: str) -> CRS | None:
    try:
        crs = raster_crs(data)
    except (CRSError, KeyError) as error:
        raise InputError(
            f"The CRS of {source} cannot be understood ({error}). Set it with .rio.write_crs()."
        ) from error
    if crs is None and "grid_mapping" in data.attrs:
        raise InputError(
            f"{source} keeps its CRS in {data.attrs['grid_mapping']!r}, which is missing or "
            "empty. Open the file with read_grid, or set the CRS with .rio.write_crs()."
        )
    return crs


def _marks(coord: xr.DataArray) -> set[str]:
    marks = (coord.name, *(coord.attrs.get(key) for key in ("standard_name", "units", "axis")))
    return {str(mark).lower() for mark in marks}


def _find_axis(data: xr.DataArray, axis: str) -> xr.DataArray | None:
    found = [c for c in data.coords.values() if c.ndim == 1 and _marks(c) & _AXES[axis]]
    return min(found, key=lambda coord: coord.name not in data.dims, default=None)


def _positions(axis: xr.DataArray, crs: CRS | None, source: str) -> NDArray[np.float64]:
    if axis.dtype.kind not in "iuf" or not np.isfinite(axis.to_numpy()).all():
        raise InputError(f"The axis {axis.name!r} of {source} is not all numbers. Repair it.")
    positions = axis.to_numpy().astype(float)
    if crs is not None and crs.is_projected and _marks(axis) & _KILOMETRES:
        return positions * 1000 / crs.axis_info[0].unit_conversion_factor
    return positions


def _join_longitudes(data: xr.DataArray, y: NDArray[np.float64], source: str) -> xr.DataArray:
    """Shift longitudes by whole turns, so that the raster is in one piece."""
    x = data["x"].to_numpy()
    if np.abs(y).max() > 90.001 or np.abs(x).max() > 540:
        raise InputError(
            f"{source} is declared in degrees, but x reaches {np.abs(x).max():g} and y "
            f"{np.abs(y).max():g}. Its axes are swapped or its CRS is wrong: correct the file."
        )
    turns = -np.floor((x + 180) / 360)
    # Global rasters may repeat their first meridian as their last.
    circle, first = np.unique(np.round(x + 360 * turns, 9), return_index=True)
    gaps = np.diff(circle, append=circle[0] + 360)
    widest = gaps.argmax()
    if gaps[widest] > 1.5 * gaps[-1]:
        turns[first[: widest + 1]] += 1
    data = data.assign_coords(x=x + 360 * turns)
    return data if first.size == x.size else data.isel(x=first)


def unpack(data: xr.DataArray, source: str) -> tuple[NDArray[np.float32], dict[str, Any]]:
    """Scale a raster exactly once, and mask its fill values, flag codes and invalid values.

    Parameters
    ----------
    data : xarray.DataArray
        As stored, or as xarray or rioxarray decoded it.
    source : str
        What to call the raster in messages.

    Returns
    -------
    values : ndarray of float32
        A new array of the same shape, in physical units.
    attrs : dict
        The attributes that still apply. ``flag_values`` remains only if it lists classes.
    """
    attrs, values = data.attrs, data.to_numpy()
    packing = {**attrs, **data.encoding}
    scale, offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    scaled = (scale, offset) != (1, 0)
    decoded = scaled and _is_decoded(data)
    stored = np.dtype(data.encoding.get("dtype", np.int32 if decoded else values.dtype))
    unsigned = str(packing.get("_Unsigned")).lower() == "true" and stored.kind == "i"

    def as_stored(numbers: Any) -> NDArray[Any]:
        numbers = np.atleast_1d(numbers)
        return (
            numbers.view(f"u{stored.itemsize}") if unsigned and numbers.dtype == stored else numbers
        )

    # Codes and limits are compared in stored units, where they are exact.
    packed = as_stored(values)
    if decoded:
        packed = (values.astype(float) - offset) / scale
        packed = np.rint(packed) if stored.kind in "iu" else packed
    else:
        values = packed * np.float64(scale) + offset if scaled else packed

    missing = ~(np.abs(values) < _HUGE)
    for key in ("_FillValue", "missing_value"):
        missing |= _among(packed, as_stored(attrs.get(key, [])))

    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if len(limits) == 2 and any(limit is not None for limit in limits):
        given = as_stored([limit for limit in limits if limit is not None])
        low = -np.inf if limits[0] is None else float(given[0])
        high = np.inf if limits[1] is None else float(given[-1])
        valid = (packed >= low) & (packed <= high)
        dtype = np.dtype(f"u{stored.itemsize}") if unsigned else stored
        if scaled and _is_physical(given, dtype, scale, offset, valid[~missing]):
            slack = abs(scale) / 2 if stored.kind in "iu" else 0
            valid = (values >= low - slack) & (values <= high + slack)
        if not missing.all() and not valid[~missing].any():
            message = f"Every value of {source} is outside its valid range, {low:g} to {high:g}."
            warnings.warn(message, DataWarning, stacklevel=2)
        missing |= ~valid

    flags = as_stored(attrs.get("flag_values", []))
    classes = bool(flags.size) and not scaled and _are_classes(flags, packed[~missing], attrs)
    if not classes and not missing.all():
        missing |= _among(packed, flags)
        if missing.all():
            message = f"{source} holds only flag codes, which are taken as missing."
            warnings.warn(message, DataWarning, stacklevel=2)
    dropped = _SPENT if classes else _SPENT | _FLAGS
    kept = {key: value for key, value in attrs.items() if key not in dropped}
    return np.where(missing, np.float32("nan"), values).astype(np.float32, copy=False), kept


def _among(values: NDArray[Any], codes: NDArray[Any]) -> NDArray[np.bool_]:
    if codes.dtype.kind not in "iuf":
        return np.zeros(values.shape, dtype=bool)
    return np.isin(values, codes.astype(values.dtype) if values.dtype.kind == "f" else codes)


def _is_decoded(data: xr.DataArray) -> bool:
    """Whether the scale was applied already, even if its attribute was left behind."""
    if "scale_factor" in data.encoding or "add_offset" in data.encoding:
        return True
    if data.dtype.kind != "f" or np.dtype(data.encoding.get("dtype", int)).kind == "f":
        return False
    return bool((data.to_numpy() % 1 > 0).any())


def _is_physical(
    limits: NDArray[Any], stored: np.dtype, scale: float, offset: float, kept: NDArray[np.bool_]
) -> bool:
    """Whether valid limits are in physical units; `kept` is what passes if they are not.

    CF gives packed limits the stored type. Files that ignore this betray themselves by
    whole-numbered limits that fit the stored values and, taken as physical, cannot be stored.
    """
    if limits.dtype == stored or (limits.dtype.kind in "iu" and limits.itemsize <= 2):
        return False
    if stored.kind not in "iu":
        return limits.dtype.kind == "f"
    repacked, room = (limits.astype(float) - offset) / scale, np.iinfo(stored)
    storable = ((repacked >= room.min - 1) & (repacked <= room.max + 1)).all()
    return bool(storable or (limits % 1).any() or 2 * kept.sum() < kept.size)


def _are_classes(flags: NDArray[Any], values: NDArray[Any], attrs: dict[Any, Any]) -> bool:
    """Whether `flags` name what the raster holds, rather than gaps in a measurement."""
    if str(attrs.get("units", "")).lower() not in _NO_UNITS:
        return False
    if flags.dtype.kind not in "iuf":
        return True
    present = np.unique(values)
    return bool(2 * np.isin(present, flags).sum() >= present.size)
