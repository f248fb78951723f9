"""Read and check what the shared options name, before any long work."""

from __future__ import annotations

from collections.abc import Sequence
from math import isfinite
from pathlib import Path

import pandas as pd

from mlfusion.core.errors import InputError
from mlfusion.io import read_sensors

_KEYS = ("sensor", "time", "x", "y", "value")


def load_readings(
    path: Path, *, value: str | None, units: str | None, ignore: Sequence[str]
) -> pd.DataFrame:
    """Read the sensors' table, without the ignored columns and with the stated units."""
    readings = read_sensors(path, value=value)
    check_covariates("--ignore", ignore, readings, path)
    readings = readings.drop(columns=list(ignore))
    if units is not None:
        readings.attrs["units"] = units
    return readings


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
