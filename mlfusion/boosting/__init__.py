"""Gradient boosting with a penalty on differences between neighbouring sensors."""

from mlfusion.boosting.graph import neighbour_graph
from mlfusion.boosting.objective import Pixels
from mlfusion.boosting.regressor import LaplacianXGBRegressor

__all__ = ["LaplacianXGBRegressor", "Pixels", "neighbour_graph"]
