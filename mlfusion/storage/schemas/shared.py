"""The classes that any saved model may hold: its data, features, solvers and trees."""

from __future__ import annotations

from mlfusion import boosting, features
from mlfusion.boosting.encoding import TableEncoding
from mlfusion.core.data import crs, frame, panel, rows
from mlfusion.core.raster import grid, timing
from mlfusion.core.time import steps
from mlfusion.geostat.covariance import ard, pooled
from mlfusion.geostat.kriging import stepwise
from mlfusion.geostat.scaling import Standardiser
from mlfusion.models import covariates

CLASSES: dict[str, type] = {
    # Data and their layout
    "frame": frame.Frame,
    "projection": crs.Projection,
    "time axis": steps.TimeAxis,
    "rows": rows.Rows,
    "panel": panel.Panel,
    "grid": grid.Grid,
    "cut": grid.Cut,
    "timing": timing.Timing,
    "covariates": covariates.Covariates,
    # Features
    "calendar": features.Calendar,
    "categories": features.Categories,
    "grid cells": features.GridCells,
    "knn field": features.KNNField,
    "kriged field": features.KrigedField,
    "lags": features.Lags,
    # Kriging by step, and trees
    "standardiser": Standardiser,
    "step kriging": stepwise.StepKriging,
    "patch kriging": stepwise.PatchKriging,
    "patch": stepwise.Patch,
    "pooled covariance": pooled.PooledCovariance,
    "likeness covariance": ard.ARDCovariance,
    "boosted trees": boosting.LaplacianXGBRegressor,
    "table encoding": TableEncoding,
}
