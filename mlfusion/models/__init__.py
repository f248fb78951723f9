"""Estimators that predict readings at any place, all on the same table X."""

from mlfusion.geostat.chains import Chains
from mlfusion.geostat.covariance import Covariance
from mlfusion.geostat.parameters import CovarianceFit
from mlfusion.geostat.spacetime import SpaceTimeCovariance
from mlfusion.models.downscaler import DownscalingRegressor
from mlfusion.models.forecast.forecaster import FusionForecaster
from mlfusion.models.fusion import FusionRegressor
from mlfusion.models.idw import IDWRegressor
from mlfusion.models.kriging import KrigingRegressor
from mlfusion.models.latent.regressors import LatentFieldRegressor, SPDERegressor
from mlfusion.models.trees import TreeRegressor
from mlfusion.models.variogram import Variogram, estimate_variogram
from mlfusion.models.vecchia.regressor import VecchiaRegressor

__all__ = [
    "Chains",
    "Covariance",
    "CovarianceFit",
    "DownscalingRegressor",
    "FusionForecaster",
    "FusionRegressor",
    "IDWRegressor",
    "KrigingRegressor",
    "LatentFieldRegressor",
    "SPDERegressor",
    "SpaceTimeCovariance",
    "TreeRegressor",
    "Variogram",
    "VecchiaRegressor",
    "estimate_variogram",
]
