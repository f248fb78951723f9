"""Turn the numbers stored in a raster into physical values, with NaN for missing."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mlfusion.core.errors import DataWarning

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
