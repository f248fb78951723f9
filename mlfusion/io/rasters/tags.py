"""Read the CF attributes that GDAL keeps as text, on a band or on its whole file."""

from typing import Any

import numpy as np

from mlfusion.core.raster.values import FILL_KEY, HDF4_KEYS, RANGE_KEYS, as_numbers

_WORDS = ("units", "long_name", "standard_name", "flag_meanings", *HDF4_KEYS)
_PACKING = ("scale_factor", "add_offset")


def band_attributes(raster: Any, band: int) -> dict[str, Any]:
    """Return the attributes of a band, counted from 1, of a raster that rasterio has open."""
    own = raster.tags(band)
    # Converted HDF files keep a layer's attributes on the file.
    is_alike = raster.count == 1 or len(set(zip(raster.scales, raster.units, strict=True))) == 1
    shared = raster.tags() if is_alike else {}
    is_packed = np.dtype(raster.dtypes[band - 1]).kind in "iu"
    if not is_packed and raster.scales[band - 1] == 1 and shared.get("scale_factor", "1") != "1":
        shared = {}  # They were left behind when the values were unpacked.
    if raster.count > 1:
        shared = {k: v for k, v in shared.items() if k not in (*_PACKING, "long_name", "units")}
    tags = shared | own
    attrs: dict[str, Any] = {key: tags[key] for key in _WORDS if key in tags}
    numeric = (*RANGE_KEYS, "flag_values", *(_PACKING if is_packed else ()))
    for key, text in tags.items():
        if (key in numeric or FILL_KEY.fullmatch(key)) and (numbers := as_numbers(text)).size:
            attrs[key] = numbers.item() if numbers.size == 1 else numbers
    if (nodata := raster.nodatavals[band - 1]) is not None:
        attrs["_FillValue"] = int(nodata) if is_packed and nodata.is_integer() else nodata
    return attrs
