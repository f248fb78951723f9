"""The only classes that a model file may hold, by the names that it stores them under.

The names are part of the format: a class may move or be renamed, but its name here stays.
"""

from __future__ import annotations

from mlfusion import boosting, features, models
from mlfusion.boosting.encoding import TableEncoding
from mlfusion.conformal import sensors, spread
from mlfusion.core.data import crs, frame, panel, rows
from mlfusion.core.raster import grid
from mlfusion.core.time import steps
from mlfusion.geostat.covariance import ard as likeness
from mlfusion.geostat.covariance import pooled
from mlfusion.geostat.kriging import patches, stepwise
from mlfusion.models import area, covariates
from mlfusion.models import cross_fit as held_out
from mlfusion.models.fusion import calibrated, calibration, design, idw, trees, trend
from mlfusion.models.fusion import estimator as fusion
from mlfusion.models.fusion import neighbourhood as surroundings
from mlfusion.storage.schemas import calibrators, gaussian

_OWN: dict[str, type] = {
    "fusion model": models.FusionRegressor,
    "xgboost model": models.TreeRegressor,
    "idw model": models.IDWRegressor,
    "forecaster": models.FusionForecaster,
}

CLASSES: dict[str, type] = (
    _OWN
    | calibrators.CLASSES
    | gaussian.CLASSES
    | {
        # Data and their layout
        "frame": frame.Frame,
        "projection": crs.Projection,
        "time axis": steps.TimeAxis,
        "rows": rows.Rows,
        "panel": panel.Panel,
        "grid": grid.Grid,
        "cut": grid.Cut,
        "covariates": covariates.Covariates,
        # Features
        "design": design.Design,
        "calendar": features.Calendar,
        "categories": features.Categories,
        "grid cells": features.GridCells,
        "knn field": features.KNNField,
        "kriged field": features.KrigedField,
        "lags": features.Lags,
        "surroundings": surroundings.Surroundings,
        # Learners
        "fitted learner": calibrated.Fitted,
        "fusion members": fusion._Members,
        "tree learner": trees._Trees,
        "idw learner": idw._Weighted,
        "kriged trend": trend.KrigedTrend,
        "root trend": trend.RootTrend,
        "step kriging": stepwise.StepKriging,
        "patch kriging": stepwise.PatchKriging,
        "patch": patches.Patch,
        "pooled covariance": pooled.PooledCovariance,
        "likeness covariance": likeness.ARDCovariance,
        "boosted trees": boosting.LaplacianXGBRegressor,
        "table encoding": TableEncoding,
        # Calibration and support
        "calibration": calibration.Calibration,
        "head": calibration.Head,
        "cues": surroundings.Cues,
        "spread": spread.Spread,
        "held out": held_out.HeldOut,
        "sensor scores": sensors.SensorScores,
        "area": area.Area,
    }
)

NAMES = {cls: name for name, cls in CLASSES.items()}
# What a file can be of.
ESTIMATORS = {
    name: cls
    for name, cls in CLASSES.items()
    if hasattr(cls, "with_data") and hasattr(cls, "get_params")
}
