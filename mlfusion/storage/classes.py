"""The only classes that a model file may hold, by the names that it stores them under.

The names are part of the format: a class may move or be renamed, but its name here stays.
"""

from __future__ import annotations

from mlfusion import boosting, conformal, features, models
from mlfusion.boosting.encoding import TableEncoding
from mlfusion.conformal import atoms, kernel, residuals, sensors, spread
from mlfusion.core import crs, frame, grid, panel, rows, splitters, steps
from mlfusion.geostat import (
    dense_kriging,
    likeness,
    local_kriging,
    mesh,
    observation,
    patches,
    pooled,
    record,
    slopes,
    stepwise,
)
from mlfusion.geostat.downscaling.bases import Basis, Curves
from mlfusion.geostat.downscaling.fields import Space
from mlfusion.geostat.downscaling.posterior import Posterior, Scaling
from mlfusion.geostat.latent import (
    dense,
    fields,
    kalman,
    laplace,
    precision,
    priors,
    spaces,
    system,
)
from mlfusion.geostat.vecchia import likelihood, measurements, mixture, prediction, scoring
from mlfusion.geostat.vecchia.priors import Prior
from mlfusion.models import (
    area,
    calibrated,
    calibration,
    covariates,
    design,
    drift,
    fusion,
    held_out,
    idw,
    support,
    surroundings,
    trees,
    trend,
)
from mlfusion.models.latent import effects, layout, reach
from mlfusion.models.vecchia import platforms, view

# What a file can be of.
ESTIMATORS: dict[str, type] = {
    "fusion model": models.FusionRegressor,
    "xgboost model": models.TreeRegressor,
    "idw model": models.IDWRegressor,
    "kriging model": models.KrigingRegressor,
    "latent model": models.LatentFieldRegressor,
    "spde model": models.SPDERegressor,
    "vecchia model": models.VecchiaRegressor,
    "downscaler model": models.DownscalingRegressor,
    "forecaster": models.FusionForecaster,
    "global calibrator": conformal.GlobalCalibrator,
    "local calibrator": conformal.LocalCalibrator,
    "rolling calibrator": conformal.RollingCalibrator,
    "sensor calibrator": conformal.SensorCalibrator,
    "stlscp calibrator": conformal.SpaceTimeCalibrator,
    "adaptive calibrator": conformal.AdaptiveCalibrator,
    "mapie calibrator": conformal.MapieCalibrator,
}

CLASSES: dict[str, type] = ESTIMATORS | {
    # Data and their layout
    "frame": frame.Frame,
    "projection": crs.Projection,
    "time axis": steps.TimeAxis,
    "rows": rows.Rows,
    "panel": panel.Panel,
    "grid": grid.Grid,
    "cut": grid.Cut,
    "covariates": covariates.Covariates,
    # Splitters, as a calibrator's setting
    "leave one sensor out": splitters.LeaveOneSensorOut,
    "sensor folds": splitters.SensorFolds,
    "spatial blocks": splitters.SpatialBlocks,
    "rolling origin": splitters.RollingOrigin,
    "sensor and future": splitters.SensorAndFuture,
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
    "likeness covariance": likeness.LikenessCovariance,
    "boosted trees": boosting.LaplacianXGBRegressor,
    "table encoding": TableEncoding,
    # Calibration and support
    "calibration": calibration.Calibration,
    "head": calibration.Head,
    "cues": surroundings.Cues,
    "spread": spread.Spread,
    "held out": held_out.HeldOut,
    "sensor scores": sensors.SensorScores,
    "residuals": residuals.Residuals,
    "scheme": residuals.Scheme,
    "kernel": kernel.Kernel,
    "atoms": atoms.Atoms,
    "area": area.Area,
    "support": support.Support,
    # Kriging
    "covariance": models.Covariance,
    "space-time covariance": models.SpaceTimeCovariance,
    "covariance fit": models.CovarianceFit,
    "drift": drift.Drift,
    "slopes": slopes.Slopes,
    "kriging record": record.Record,
    "neighbours": local_kriging.Neighbours,
    "local kriging": local_kriging.LocalKriging,
    "global kriging": dense_kriging.GlobalKriging,
    "dense system": dense_kriging.DenseSystem,
    # Latent fields
    "layout": layout.Layout,
    "scale": layout.Scale,
    "fixed effects": effects.FixedEffects,
    "nearest": reach.Nearest,
    "latent system": system.System,
    "latent parameters": system.Parameters,
    "hyperparameter": priors.Hyperparameter,
    "hyperparameters": priors.Hyperparameters,
    "laplace": laplace.Laplace,
    "dense solver": dense.DenseSolver,
    "kalman solver": kalman.KalmanSolver,
    "sparse solver": precision.SparseSolver,
    "shared space": spaces.Shared,
    "slopes space": spaces.Slopes,
    "offsets space": spaces.Offsets,
    "exact field": fields.ExactField,
    "mesh field": fields.MeshField,
    "projected field": fields.ProjectedField,
    "footprints": observation.Footprints,
    "mesh": mesh.Mesh,
    # Mixtures seen by several platforms
    "platform": platforms.Platform,
    "view": view.View,
    "measurements": measurements.Measurements,
    "mixture": mixture.Mixture,
    "mixture prior": Prior,
    "mixture estimate": likelihood.Estimate,
    "mixture fit": scoring.Fit,
    "vecchia predictor": prediction.Predictor,
    "chains": models.Chains,
    # Downscaling
    "curves": Curves,
    "basis": Basis,
    "knot space": Space,
    "downscaling scaling": Scaling,
    "downscaling posterior": Posterior,
}

NAMES = {cls: name for name, cls in CLASSES.items()}
