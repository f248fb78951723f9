"""Estimators that predict readings at any place, all on the same table X."""

from mlfusion.models.forecast.forecaster import FusionForecaster
from mlfusion.models.fusion import FusionRegressor
from mlfusion.models.idw import IDWRegressor
from mlfusion.models.kriging import KrigingRegressor
from mlfusion.models.latent.regressors import LatentFieldRegressor, SPDERegressor
from mlfusion.models.trees import TreeRegressor

__all__ = [
    "FusionForecaster",
    "FusionRegressor",
    "IDWRegressor",
    "KrigingRegressor",
    "LatentFieldRegressor",
    "SPDERegressor",
    "TreeRegressor",
]
