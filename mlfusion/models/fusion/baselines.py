"""Plain XGBoost and inverse distance weighting, as comparisons."""

from __future__ import annotations

from dataclasses import dataclass

from mlfusion.core.data.rows import Rows
from mlfusion.models.fusion.base import BoostedModel, StackedModel
from mlfusion.models.fusion.design import Design
from mlfusion.models.fusion.members import PlainIDW, PlainTrees
from mlfusion.models.fusion.recipe import Recipe


@dataclass(kw_only=True, eq=False, repr=False)
class TreeRegressor(BoostedModel):
    """XGBoost on the features of Zheng (2026, chapter 6), with no kriging beneath it.

    The features are the place, the calendar, the known covariates, each timed grid's 3 x 3
    patch, and KNN fields of the readings and of station-only covariates, now and one step
    back. It takes the settings of `FusionRegressor`, but `penalty` is 0 unless given. With
    `observes`, the timed grids are read bilinearly instead of as patches.
    """

    penalty: float = 0.0
    n_estimators: int = 100
    learning_rate: float = 0.08

    def _recipe(self, rows: Rows) -> Recipe:
        boosting = self._boosting(rows)
        # A patch changes at each pixel's border, and so would the map.
        settings = self.covariates_, self.n_neighbors, "linear" if boosting.observed else "patch"
        return Recipe({PlainTrees: 1.0}, lambda part: Design.of(part, *settings), boosting)


@dataclass(kw_only=True, eq=False, repr=False)
class IDWRegressor(StackedModel):
    """The mean of each step's readings, weighted by inverse squared distance (Shepard 1968).

    It takes the settings of `FusionRegressor` that do not concern trees, and is calibrated
    the same way. It uses no grid or covariate, and so shows what those are worth.
    """

    def _recipe(self, rows: Rows) -> Recipe:
        return Recipe({PlainIDW: 1.0})
