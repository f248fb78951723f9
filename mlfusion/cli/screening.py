"""Report the flagged readings of a command, and drop those that ``--drop`` names."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
import typer

from mlfusion.core.arrays import Mask
from mlfusion.core.errors import InputError
from mlfusion.validation.inspection.quality import checked_kinds, flag_readings

Bounds = tuple[float | None, float | None]


def screened(
    readings: pd.DataFrame, drop: Sequence[str] | None, crs: str | None, bounds: Bounds
) -> pd.DataFrame:
    """Return the readings to use, and say on standard error which were flagged."""
    kinds = checked_kinds(drop or ())
    try:
        flags = flag_readings(readings, crs=crs, bounds=bounds)
    except InputError:
        if kinds:
            raise
        return readings  # Whether they can be used is for the model to say.
    dropped = rows_to_drop(readings, flags, kinds)
    if kinds:
        typer.echo(f"Dropped flagged readings: {_counts(flags[kinds]) or 'none'}.", err=True)
    if used := _counts(flags.loc[:, ~flags.columns.isin(kinds)]):
        advice = "See them with mlfusion inspect, or leave them out with --drop"
        typer.echo(f"Flagged readings are in use: {used}. {advice}.", err=True)
    return readings[~dropped] if dropped.any() else readings


def rows_to_drop(readings: pd.DataFrame, flags: pd.DataFrame, kinds: list[str]) -> Mask:
    """Say which rows have those kinds of flag, and refuse to drop every reading."""
    dropped = flags[kinds].to_numpy(bool).any(axis=1)
    if readings["value"][~dropped].isna().all():
        raise InputError("--drop leaves no reading. Check that --min and --max are in their units.")
    return dropped


def _counts(flags: pd.DataFrame) -> str:
    return ", ".join(f"{kind} {count:,}" for kind, count in flags.sum().items() if count)
