"""Date files by their names, and join them into a series."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mlfusion.core.errors import InputError
from mlfusion.core.raster.dates import has_time
from mlfusion.core.raster.labelled import raster_crs

_YEAR, _MONTH, _DAY = r"(?<!\d)((?:19|20)\d\d)", "(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_CLOCK = r"(?:[T_-]?([01]\d|2[0-3])(?:[:-]?([0-5]\d)(?:[:-]?[0-5]\d)?|(?<=T\d\d)|(?<=\d{10})))?"
_ORDINAL = re.compile(rf"(?:(?<![A-Za-z])A|doy){_YEAR}([0-3]\d\d)(?!\d)")
_CALENDAR = re.compile(rf"{_YEAR}[-_.]?{_MONTH}[-_.]?{_DAY}{_CLOCK}(?!\d)")
_MONTHLY = re.compile(rf"(?<!\d\d[-_.]\d\d[-_.]){_YEAR}[-_.]?{_MONTH}(?![-_.]?\d)")


def dated_by_name(name: str, data: xr.DataArray, file: Path) -> tuple[str, xr.DataArray]:
    """Give a layer without a time that of its file's name, and drop the date from its own name."""
    if found := _find_date(name):
        before, after = name[: found[0].start()], name[found[0].end() :]
        band = name.removeprefix(file.stem) if name.startswith(file.stem) else ""
        name = (before.strip("-_. ") or after.removesuffix(band).strip("-_. ") or "grid") + band
    if not has_time(data) and (found := _find_date(file.stem)):
        data = data.assign_coords(found[1])
    return name, data.rename(name)


def _find_date(text: str) -> tuple[re.Match[str], dict[str, pd.Timestamp]] | None:
    """Find the first date in a name, and return it as time coordinates."""
    if match := _ORDINAL.search(text):
        return match, {"time": pd.Timestamp(match[1]) + pd.Timedelta(days=int(match[2]) - 1)}
    if match := _CALENDAR.search(text):
        year, month, day, hour, minute = (int(part or 0) for part in match.groups())
        try:
            return match, {"time": pd.Timestamp(year, month, day, hour, minute)}
        except ValueError as error:
            raise InputError(f"The name {text} holds an impossible date. Rename it.") from error
    if match := _MONTHLY.search(text):
        start = pd.Timestamp(int(match[1]), int(match[2]), 1)
        end = start + pd.offsets.MonthBegin()
        return match, {"time": start, "time_start": start, "time_end": end}
    return None


def join_steps(name: str, pieces: Sequence[tuple[Path, xr.DataArray]]) -> xr.DataArray:
    """Join normalised layers along time, refusing any that do not belong to one series."""
    first_file, first = pieces[0]
    if len(pieces) == 1:
        return first
    owners: dict[np.datetime64, Path] = {}
    for file, piece in pieces:
        if "time" not in piece.dims:
            raise InputError(
                f"Several files hold {name!r}, and {file} has no date inside or in its name. "
                "Name the files like rain_2022-04-01.tif, or merge them first if they are tiles."
            )
        if difference := _difference(first, piece):
            raise InputError(
                f"{first_file} and {file} differ in the {difference} of {name!r}, so they are "
                "not one series. Narrow the pattern, or convert the files to match."
            )
        for time in piece["time"].to_numpy():
            if time in owners:
                raise InputError(
                    f"{owners[time]} and {file} both hold {name!r} at {pd.Timestamp(time)}. "
                    "Keep one version of each date, or merge them first if they are tiles."
                )
            owners[time] = file
    layers = [piece for _, piece in sorted(pieces, key=lambda pair: pair[1]["time"].values[0])]
    joined = xr.concat(layers, "time", coords="minimal", compat="override", join="override")
    return joined if joined.indexes["time"].is_monotonic_increasing else joined.sortby("time")


def _difference(first: xr.DataArray, other: xr.DataArray) -> str | None:
    for axis in ("x", "y"):
        ours, theirs = first[axis].to_numpy(), other[axis].to_numpy()
        slack = 0.01 * np.ptp(ours) / max(len(ours) - 1, 1)
        if len(ours) != len(theirs) or np.abs(ours - theirs).max() > slack:
            return "cells"
    one, two = (getattr(data.coords.get("spatial_ref"), "attrs", {}) for data in (first, other))
    if one.get("crs_wkt") != two.get("crs_wkt") and raster_crs(first) != raster_crs(other):
        return "CRS"
    if first.attrs.get("units") != other.attrs.get("units"):
        return "units"
    return "time bounds" if ("time_end" in first.coords) != ("time_end" in other.coords) else None
