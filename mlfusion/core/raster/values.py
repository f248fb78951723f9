"""Turn a raster's stored numbers into physical values or classes, with NaN for missing.

What a user declares arrives in the array's encoding, as ``classes``, ``fill`` and ``scale``.
"""

import re
import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mlfusion.core.arrays import Mask
from mlfusion.core.errors import DataWarning, InputError

RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
FILL_KEY = re.compile(r"_?(fill_?value|(code)?missing(_?value)?|no_?data(_?value)?)", re.IGNORECASE)
# HDF4 files, and what is converted from them, carry these.
HDF4_KEYS = ("calibrated_nt", "scale_factor_err", "HDFEOSVersion")
_SPENT = {"scale_factor", "add_offset", "_Unsigned", "actual_range", *RANGE_KEYS, *HDF4_KEYS}
_FLAGS = {"flag_values", "flag_meanings"}
_NO_UNITS = {
    *("", "1", "-", "none", "n/a", "na", "unitless", "dimensionless"),
    *("class", "classes", "class number", "category", "flag"),
}
_NUMBER = re.compile(r"(?<![\d.])-?\d+\.?\d*(?:[eE][-+]?\d+)?")
_RATIO = re.compile(r"ndvi|(?<![a-z])evi(?![a-z])|reflectance|sur_refl|albedo", re.IGNORECASE)
_GAP = re.compile(r"cloud|missing|fill|no_?data|night|invalid|mask", re.IGNORECASE)
# NetCDF's default fill and the float32 extremes are often written without being declared.
_HUGE = 9e36
# The codes that agencies use for missing without saying so: the sure ones, and the doubtful.
_CODES = (
    *(-999, -999.9, -999.99, -8888, -9999, -9999.9, -9999.99, -99999, -99999.9, -999999, -9999999),
    *(-9.99e8, -9.99e33, -1e20, -1e30, -1e34, 1e15, 9.999e20, 1e20, 1e30, 1e35, 1e36),
)
_DOUBTFUL_CODES = (-99, -99.9, -99.99, 999.9, 9999, 9999.9, 99999, 999999)
_TOP_CODES = 8  # MODIS names water, towns, ice and so on by the last few values of a type.


class EmptyRasterWarning(DataWarning):
    """Nothing valid is left of a raster, which is usual for one step of a series."""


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
        The attributes that still apply. ``flag_values`` is among them only if it lists classes.
    """
    attrs, values = data.attrs, data.to_numpy()
    scale, offset = _stated_packing(data)
    decoded = (scale, offset) != (1, 0) and _is_decoded(data)
    stored = np.dtype(data.encoding.get("dtype", np.int32 if decoded else values.dtype))
    signed = stored
    if str({**attrs, **data.encoding}.get("_Unsigned")).lower() == "true" and stored.kind == "i":
        stored = np.dtype(f"u{stored.itemsize}")

    def as_stored(given: Any) -> NDArray[Any]:
        numbers = as_numbers(given)
        if stored == signed or numbers.dtype.kind != "i":
            return numbers
        if numbers.dtype == signed:
            return numbers.view(stored)
        return np.where(numbers < 0, numbers.astype(np.int64) + 256**stored.itemsize, numbers)

    # Codes and limits are compared in stored units, where they are exact.
    packed = as_stored(values)
    if decoded:
        packed = (values.astype(float) - offset) / scale
        packed = np.rint(packed) if stored.kind in "iu" else packed
    meant = _meant_packing(data, scale, offset, source)
    if not decoded or meant != (scale, offset):
        values = packed if meant == (1, 0) else packed * np.float64(meant[0]) + meant[1]
    scale, offset = meant
    scaled = meant != (1, 0)

    missing = ~(np.abs(packed) < _HUGE)
    fills = [as_stored(value) for key, value in attrs.items() if FILL_KEY.fullmatch(str(key))]
    # xarray has masked those in the encoding, unless their type kept them from matching.
    applied = [as_stored(data.encoding.get(key, [])) for key in ("_FillValue", "missing_value")]
    for codes in fills + [codes for codes in applied if codes.dtype != stored]:
        missing |= _among(packed, codes)
        if scaled and codes.dtype.kind == "f" and stored.kind in "iu":
            for code in codes[codes <= -99]:  # Some are written in physical units.
                missing |= np.abs(values - code) < abs(scale) / 2
    said = data.encoding.get("fill")
    if said not in (None, "none"):
        missing |= _among(packed, np.array(said)) | ((packed >= said[0]) & (packed <= said[1]))

    both = as_numbers(attrs.get("valid_range", []))
    ends = list(both) if both.size == 2 else [attrs.get(k, []) for k in ("valid_min", "valid_max")]
    limits = [as_stored(end) for end in ends]
    if said != "none" and any(limit.size for limit in limits):
        missing |= _outside(limits, packed, values, ~missing, stored, meant, source)

    flags = as_stored(attrs.get("flag_values", []))
    classes = data.encoding.get("classes")
    if classes is None:
        classes = may_be_classes(data) and _are_classes(flags, packed[~missing])
    if not classes and not missing.all():
        missing |= _among(packed, flags)
        if missing.all():
            message = f"{source} holds only flag codes, which are taken as missing."
            warnings.warn(message, EmptyRasterWarning, stacklevel=2)
    if said != "none" and not all(limit.size for limit in limits):
        has_fill = any(np.isfinite(codes).any() for codes in fills + applied)
        codes = _undeclared(packed[~missing], stored, meant, has_fill, bool(classes), source)
        missing |= _among(packed, codes)

    values = np.where(missing, np.float32("nan"), values).astype(np.float32, copy=False)
    dropped = _SPENT if classes else _SPENT | _FLAGS
    kept = {k: v for k, v in attrs.items() if k not in dropped and not FILL_KEY.fullmatch(str(k))}
    if classes and "flag_values" not in kept:
        kept["flag_values"] = _class_codes(values, source)
    return values, kept


def as_numbers(given: Any) -> NDArray[Any]:
    """Return an attribute as an array. In text, numbers without a point count as integers."""
    numbers = np.atleast_1d(given)
    if numbers.dtype.kind in "biuf":
        return numbers
    words = _NUMBER.findall(" ".join(map(str, numbers)))
    is_whole = all(re.fullmatch(r"-?\d{1,18}", word) for word in words)
    return np.array(words, dtype=np.int64 if is_whole else float)


def _among(values: NDArray[Any], codes: NDArray[Any]) -> Mask:
    if not codes.size:
        return np.zeros(values.shape, dtype=bool)
    if values.dtype.kind != "f":
        return np.isin(values, codes)
    # A code such as -9999.9 or 1e20 may have passed through float32 on either side.
    with np.errstate(over="ignore"):
        if (np.abs(codes) < 2**24).all() and not (codes % 1).any():
            return np.isin(values, codes.astype(values.dtype))
        return np.isin(values.astype(np.float32, copy=False), codes.astype(np.float32))


def _stated_packing(data: xr.DataArray) -> tuple[float, float]:
    packing = {**data.attrs, **data.encoding}
    scale, offset = (as_numbers(packing.get(key, [])) for key in ("scale_factor", "add_offset"))
    return float(scale[0]) if scale.size else 1.0, float(offset[0]) if offset.size else 0.0


def _meant_packing(
    data: xr.DataArray, scale: float, offset: float, source: str
) -> tuple[float, float]:
    """Return the scale and offset in CF's sense, which is not that of some MODIS products."""
    if "scale" in data.encoding:
        return data.encoding["scale"], offset
    attrs = data.attrs
    is_hdf4 = any(key in attrs for key in HDF4_KEYS)
    if is_hdf4 and scale < 1 and offset <= -1000:  # It is taken off the stored number.
        return scale, -offset * scale
    if offset or scale not in (10, 100, 1000, 10000):
        return scale, offset
    units = str(attrs.get("units", "")).lower()
    names = f"{data.name} {attrs.get('long_name', '')}" if units in _NO_UNITS else units
    ends_at_one = scale >= 1000 and scale in as_numbers(attrs.get("valid_range", []))
    if is_hdf4 or _RATIO.search(names) or (ends_at_one and units in _NO_UNITS):
        return 1 / scale, 0
    if scale >= 1000 and units in _NO_UNITS:
        warnings.warn(
            f"{source} is multiplied by its scale of {scale:g}, but MODIS products mean such a "
            f"scale as a divisor. Say which is right: FILE,scale={1 / scale:g} or "
            f"FILE,scale={scale:g}.",
            DataWarning,
            stacklevel=3,
        )
    return scale, offset


def _is_decoded(data: xr.DataArray) -> bool:
    """Whether the scale was applied already, even if its attribute was left behind."""
    if "scale_factor" in data.encoding or "add_offset" in data.encoding:
        return True
    if data.dtype.kind != "f" or np.dtype(data.encoding.get("dtype", int)).kind == "f":
        return False
    return bool((data.to_numpy() % 1 > 0).any())


def _outside(
    limits: list[NDArray[Any]],
    packed: NDArray[Any],
    values: NDArray[Any],
    present: Mask,
    stored: np.dtype,
    packing: tuple[float, float],
    source: str,
) -> Mask:
    """Mark what lies outside the valid range, which may be in stored or in physical units."""
    low = float(limits[0][0]) if limits[0].size else -np.inf
    high = float(limits[1][0]) if limits[1].size else np.inf
    valid = (packed >= low) & (packed <= high)
    given = np.concatenate([limit for limit in limits if limit.size])
    # CF gives packed limits the stored type.
    is_typed = given.dtype == stored or (given.dtype.kind in "iu" and given.itemsize <= 2)
    if packing != (1, 0) and not is_typed:
        slack = abs(packing[0]) / 2 if stored.kind in "iu" else 0
        physical = (values >= low - slack) & (values <= high + slack)
        if _is_physical(given, stored, packing, np.unique(packed[present]), low, high):
            valid = physical
        elif stored.kind in "iu" and _below_codes(packed[present & physical & ~valid], stored).size:
            warnings.warn(
                f"The valid range of {source}, {low:g} to {high:g}, is taken to be in stored "
                "units, which leaves some values out. If it is physical, give FILE,fill=none.",
                DataWarning,
                stacklevel=3,
            )
    if present.any() and not valid[present].any():
        message = f"Every value of {source} is outside its valid range, {low:g} to {high:g}."
        warnings.warn(message, EmptyRasterWarning, stacklevel=3)
    return ~valid


def _is_physical(
    limits: NDArray[Any],
    stored: np.dtype,
    packing: tuple[float, float],
    seen: NDArray[Any],
    low: float,
    high: float,
) -> bool:
    """Whether limits of another type than the stored one are in physical units.

    Zarr and GeoTIFF keep no types, so integers are packed, as in CF, unless that cannot be so.
    """
    if stored.kind not in "iu":
        return limits.dtype.kind == "f"
    room = np.iinfo(stored)
    if (limits % 1).any() or limits.min() < room.min or limits.max() > room.max:
        return True
    repacked = (limits.astype(float) - packing[1]) / packing[0]
    storable = ((repacked >= room.min - 1) & (repacked <= room.max + 1)).all()
    if storable and (limits.dtype.kind == "f" or high - low <= 2):
        return True
    seen = _below_codes(seen, stored)
    return bool(2 * ((seen >= low) & (seen <= high)).sum() < seen.size)


def _below_codes(packed: NDArray[Any], stored: np.dtype) -> NDArray[Any]:
    return packed[packed <= np.iinfo(stored).max - 2 * _TOP_CODES]


def _undeclared(
    packed: NDArray[Any],
    stored: np.dtype,
    packing: tuple[float, float],
    has_fill: bool,
    classes: bool,
    source: str,
) -> NDArray[np.float64]:
    """Find the usual codes for missing among the values, and warn of those that may be real.

    A number counts as a code only if it lies far beyond all else: a sea floor may be at -9999.
    """
    sure, doubtful = list(_CODES), [] if classes else list(_DOUBTFUL_CODES)
    scale, offset = packing
    if stored.kind in "iu":
        room = np.iinfo(stored)
        top = list(range(room.max - _TOP_CODES + 1, room.max + 1))
        # A scale with many digits was fitted to the data, whose extremes are then the type's.
        is_round = np.isclose(float(f"{scale:.3g}"), scale, rtol=1e-6, atol=0)
        if stored.itemsize == 1:
            doubtful += top if is_round and not classes else []
        else:
            sure += [*top, *([room.min] if room.min else [])] if is_round else []
            default = room.min + 1  # NetCDF's, which a fitted scale may give to dry cells
            if room.min and not has_fill and abs(default * scale + offset) > abs(scale):
                sure.append(default)
    low, high = (float(packed.min()), float(packed.max())) if packed.size else (0, 0)
    codes = np.array(sure + doubtful)
    codes = codes[np.isclose(codes.clip(low, high), codes)]  # Most rasters reach none.
    is_code = _among(packed, codes)
    if not is_code.any():
        return np.zeros(0)
    found, rest = np.unique(packed[is_code]).astype(float), packed[~is_code]
    least, most = (float(rest.min()), float(rest.max())) if rest.size else (0, 0)
    # How far the other values reach towards each code, as a share of it.
    reach = np.where(found < 0, least, most) / found
    is_sure = _among(found, np.array(sure))
    # -999 is an ordinary depth or flux, so it has to stand further off.
    is_taken = is_sure & (reach < np.where(np.abs(found) < 1000, 0.1, 0.5))
    is_odd = (reach < (0.5 if stored.itemsize == 1 else 0.1)) & (least < most)
    taken, unsure = found[is_taken], found[~is_taken & np.where(is_sure, reach < 0.8, is_odd)]
    if (told := taken[(taken > -8888) & (taken < 1e14)]).size:
        warnings.warn(
            f"{source} holds {_span(told)}, far from its other values, which is taken as missing. "
            f"Confirm that with FILE,fill={_span(told)}, or keep it with FILE,fill=none.",
            DataWarning,
            stacklevel=3,
        )
    if unsure.size:
        warnings.warn(
            f"{source} holds {_span(unsure)}, far from its other values, which is taken as real. "
            f"If it means missing, give FILE,fill={_span(unsure)}; if not, FILE,fill=none.",
            DataWarning,
            stacklevel=3,
        )
    return taken


def _span(codes: NDArray[np.float64]) -> str:
    """Spell the lowest code, or the run of them that it starts, as the option ``fill`` does."""
    run = codes[codes < codes[0] + _TOP_CODES]
    return "..".join(
        f"{code:.7g}" if code % 1 else f"{code:.0f}" for code in np.unique(run[[0, -1]])
    )


def may_be_classes(data: xr.DataArray) -> bool:
    """Whether a raster has a palette or flags, and nothing but its values can rule out classes."""
    attrs = data.attrs
    if "flag_values" not in attrs and not data.encoding.get("palette"):
        return False
    is_scaled = _stated_packing(data) != (1, 0) or "scale" in data.encoding
    if is_scaled or str(attrs.get("units", "")).lower() not in _NO_UNITS:
        return False
    flags, limits = (as_numbers(attrs.get(key, [])) for key in ("flag_values", "valid_range"))
    if not flags.size:
        return True
    if limits.size == 2 and limits[0] < limits[1] and (flags.clip(*limits) != flags).all():
        return False
    return not (
        ((flags > 100) | (flags < 0)).all() and _GAP.search(str(attrs.get("flag_meanings")))
    )


def _are_classes(flags: NDArray[Any], values: NDArray[Any]) -> bool:
    """Whether `flags` name what the raster holds, rather than gaps in a measurement."""
    present = np.unique(values)
    return not flags.size or bool(2 * np.isin(present, flags).sum() >= present.size)


def _class_codes(values: NDArray[np.float32], source: str) -> NDArray[np.float32]:
    codes = np.unique(values[~np.isnan(values)])
    if (fractions := codes[codes % 1 != 0]).size:
        raise InputError(
            f"{source} is declared to hold classes, but has values such as {fractions[0]:g}. "
            "Leave the option classes out, or resample the raster by the nearest cell."
        )
    return codes


def decide_classes(
    series: xr.DataArray, flags: NDArray[Any], is_declared: bool, source: str
) -> xr.DataArray:
    """Decide once for steps that were all unpacked as classes. `flags` are those they state."""
    values = series.to_numpy()
    if is_declared or _are_classes(flags, values[~np.isnan(values)]):
        return series.assign_attrs(
            flag_values=flags if flags.size else _class_codes(values, source)
        )
    series = series.copy(data=np.where(np.isin(values, flags), np.float32("nan"), values))
    series.attrs = {key: value for key, value in series.attrs.items() if key not in _FLAGS}
    return series
