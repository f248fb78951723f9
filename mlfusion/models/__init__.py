"""Estimators that predict readings at any place, all on the same table X."""

from mlfusion.models.fusion import FusionRegressor
from mlfusion.models.idw import IDWRegressor
from mlfusion.models.trees import TreeRegressor

__all__ = ["FusionRegressor", "IDWRegressor", "TreeRegressor"]
