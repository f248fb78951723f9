"""Read and check what the shared options name, before any long work."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import isfinite
from pathlib import Path

import pandas as pd

from mlfusion.core.data.frame import Frame
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.cluster import check_request
from mlfusion.core.time.steps import TimeAxis
from mlfusion.core.time.timestamps import read_clocks
from mlfusion.core.time.timezones import parse_zone, to_utc
from mlfusion.io.rasters.series import matching_files, split_source

_KEYS = ("sensor", "time", "x", "y", "value")


def zoned(time: str | None, readings: pd.DataFrame) -> str | None:
    """Convert the times of day in ``--time`` from ``--timezone`` to UTC, unless steps are days."""
    name = readings.attrs.get("conventions", {}).get("timezone")
    if time is None or name is None or time.count("/") > 1 or "time" not in readings:
        return time
    place = readings.groupby(["x", "y"]).ngroup().to_numpy()
    if TimeAxis.of(readings["time"].to_numpy(), place).daily:
        return time
    ends = []
    for end in time.split("/"):
        clocks = read_clocks(pd.Series([end]), "--time")
        if ":" in end and not clocks.zoned[0]:
            instant = to_utc(clocks.local, parse_zone(name), skipped="shift_forward")[0][0]
            end = str(instant.astype("datetime64[s]"))
        ends.append(end)
    return "/".join(ends)


def covariates(table: pd.DataFrame) -> list[str]:
    """Name the columns that say neither who, when, where nor what was read."""
    return [name for name in table.columns if name not in _KEYS]


def check_covariates(
    flag: str, names: Sequence[str], readings: pd.DataFrame, path: Path | str
) -> None:
    """Refuse an option that names no covariate, since a slip would silently change the model."""
    choices = covariates(readings)
    for name in names:
        if name not in choices:
            remedy = f"Choose from {', '.join(choices)}" if choices else "Leave the option out"
            raise InputError(f"{flag} {name}: {path} has no such covariate in use. {remedy}.")


def check_readings(readings: pd.DataFrame, crs: str | None) -> None:
    """Refuse places and times that no model would take, such as degrees without a CRS."""
    Frame.fit(readings.drop(columns="value"), None, crs)


def check_rasters(sources: Iterable[str | None]) -> None:
    """Refuse a raster that is not there, for a command that leaves the reading to its model."""
    for source in filter(None, sources):
        for file in matching_files(split_source(source)[0]):
            if not file.exists():
                raise InputError(f"Cannot read {file}: there is no such file. Check the path.")


def check_cluster(workers: int | None, scheduler: str | None, is_map: bool) -> None:
    """Refuse a cluster that could not be had, or would have nothing to do."""
    if not is_map and (workers is not None or scheduler is not None):
        raise InputError(
            f"{'--scheduler' if workers is None else '--workers'} shares out the tiles of a map. "
            "Ask for one with --like or --resolution, or leave the option out."
        )
    check_request(workers, scheduler)


def check_level(level: float) -> None:
    """Refuse a level that is no probability."""
    if not 0 < level < 1:
        raise InputError(f"--level is {level:g}. Give a share between 0 and 1, such as 0.9.")


def checked_bounds(
    minimum: float | None, maximum: float | None
) -> tuple[float | None, float | None]:
    """Return ``--min`` and ``--max`` as a model's bounds."""
    for flag, bound in (("--min", minimum), ("--max", maximum)):
        if bound is not None and not isfinite(bound):
            raise InputError(f"{flag} is {bound}. Give a finite number, or leave the option out.")
    if minimum is not None and maximum is not None and minimum >= maximum:
        raise InputError(f"--min is {minimum:g} and --max is {maximum:g}. Give the lesser first.")
    return minimum, maximum
