"""Forecasts of the Gaussian models, which carry their fields past the last observed step."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Integers
from mlfusion.core.data.frame import coordinates
from mlfusion.core.errors import InputError
from mlfusion.core.settings import check_count
from mlfusion.models.applicability import Support
from mlfusion.models.base import PointModel


def forecast_table(
    model: PointModel,
    support: Support,
    steps: Integers,
    at: pd.DataFrame,
    horizon: int,
    level: float,
) -> pd.DataFrame:
    """Predict the places `at` for each of `horizon` steps after the last observed one."""
    check_count("horizon", horizon, 1)
    coordinates(at)
    if not np.ptp(steps):
        raise InputError("A forecast needs a series. Give readings at several times.")
    times = model.frame_.axis.start(steps.max() + np.arange(horizon + 1))
    places = pd.concat([at.assign(time=time) for time in times], ignore_index=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some times to predict lie outside")
        table = places.assign(**model.predict_table(places, level))
    rows = model.covariates_.attach(model.frame_.rows(places, model.covariates_.columns))
    familiar = support.holds(rows, np.zeros(len(rows)))
    table["supported"] = np.tile(table["supported"][: len(at)], len(times)) & familiar
    return table[len(at) :].reset_index(drop=True)
