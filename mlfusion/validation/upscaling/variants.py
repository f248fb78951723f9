"""The three variants of block kriging, as settings of one model."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Integers
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.geostat.covariance.stationary import SpaceTimeCovariance
from mlfusion.io.rasters.reader import open_grids
from mlfusion.models.kriging.regressor import KrigingRegressor

VARIANTS = ("regression", "ordinary", "spatial")


def build_variant(variant: str, product: Grid | None, settings: dict[str, Any]) -> KrigingRegressor:
    """Return the unfitted model of a variant, refusing settings that contradict it."""
    if variant not in VARIANTS:
        raise InputError(f"There is no variant {variant!r}. Choose from {', '.join(VARIANTS)}.")
    allowed = {"crs", "grids", "bounds", "covariance", "family", "error", "shrinkage"}
    if strangers := sorted(set(settings) - allowed):
        raise InputError(f"There is no setting {strangers[0]!r}. Choose from {sorted(allowed)}.")
    grids = open_grids(settings.get("grids"))
    if grids and variant != "regression":
        raise InputError(f"The {variant} variant has no trend. Leave out the grids or the variant.")
    for name, grid in grids.items():
        if product is not None and np.array_equal(grid.values, product.values, equal_nan=True):
            warnings.warn(
                f"Grid {name!r} is the product itself, which is then scored against means that "
                "depend on it. Leave it out of the grids for a fair score.",
                DataWarning,
                stacklevel=3,
            )
    if variant == "spatial":
        settings = {"covariance": "spatial"} | settings
        if _model_name(settings["covariance"]) != "spatial":
            raise InputError(
                "The spatial variant takes a spatial covariance. Leave out one or the other."
            )
    return KrigingRegressor(**settings).set_params(grids=grids)


def _model_name(covariance: Any) -> str:
    if isinstance(covariance, SpaceTimeCovariance):
        return covariance.model
    return covariance if isinstance(covariance, str) else "spatial"


def fit_variant(
    model: KrigingRegressor,
    readings: pd.DataFrame,
    steps: Integers,
    members: list[Integers],
) -> Integers:
    """Fit the model, and return the windows in its steps.

    `members` holds each window's positions among the readings that have a value.
    """
    columns = ["sensor", "time", "x", "y", "value", model.error, *model.grids]
    readings = readings.loc[:, readings.columns.isin(columns)]
    if _model_name(model.covariance) != "spatial" or model.grids or not np.diff(steps).any():
        model.fit(readings.drop(columns="value"), readings["value"])
        return steps
    # A spatial covariance takes steps for independent, though a sensor's offset lasts. So each
    # window becomes one step, in which a sensor's readings are averaged as replicates.
    labelled = readings[pd.to_numeric(readings["value"], errors="coerce").notna()]
    days = np.datetime64("1700-01-01", "ns") + np.arange(len(steps)) * np.timedelta64(1, "D")
    merged = labelled.iloc[np.concatenate(members)].assign(
        time=days.repeat(list(map(len, members)))
    )
    model.fit(merged.drop(columns="value"), merged["value"])
    return np.tile(model.frame_.axis.index(days)[:, None], 2)
