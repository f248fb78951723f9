"""Plain XGBoost on spatio-temporal features, as a comparison."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mlfusion.boosting import LaplacianXGBRegressor, Pixels
from mlfusion.boosting.checks import check_non_negative
from mlfusion.core.data.rows import Rows
from mlfusion.features.base import Columns
from mlfusion.models.covariates import Covariates
from mlfusion.models.fusion.calibrated import CalibratedModel
from mlfusion.models.fusion.calibration import Guess
from mlfusion.models.fusion.design import Design, as_matrix
from mlfusion.models.fusion.neighbourhood import Around, Surroundings
from mlfusion.models.fusion.nodes import node_budget, observed_grids, with_nodes


@dataclass(kw_only=True, eq=False, repr=False)
class BoostedModel(CalibratedModel):
    """A calibrated model with boosted trees. The settings are described in `FusionRegressor`."""

    penalty: float = 0.1
    n_neighbors: int = 4
    n_estimators: int = 60
    learning_rate: float = 0.1
    max_depth: int = 4
    time_penalty: float = 0.0
    observes: Sequence[str] | Mapping[str, str] | None = ()
    pixel_weight: float = 1.0
    max_nodes: int | None = None

    _observes_columns = False  # only a grid has pixels

    @property
    def feature_importances_(self) -> pd.Series:
        """Each feature's share of the trees' total gain."""
        check_is_fitted(self, "fitted_")
        learner: Any = self.fitted_.learner
        return pd.Series(learner.trees.feature_importances_, index=learner.feature_names)

    def _fit(self, rows: Rows) -> None:
        self.observed_ = observed_grids(self.observes, self.covariates_, rows)
        self.max_nodes_ = node_budget(self.max_nodes, self.observed_)
        check_non_negative("pixel_weight", self.pixel_weight)
        super()._fit(rows)

    def _with_nodes(self, rows: Rows) -> tuple[Rows, list[Pixels]]:
        """Return what the trees train on: the readings and the map's nodes, and their pixels."""
        budget = self.max_nodes_ if self.observed_ or self.penalty else 0
        rows, pixels = with_nodes(
            rows.labelled, self.covariates_, self.observed_, budget, self.seed_
        )
        return rows, [p._replace(weight=p.weight * self.pixel_weight) for p in pixels]

    def _trees(self) -> LaplacianXGBRegressor:
        return LaplacianXGBRegressor(
            penalty=self.penalty,
            time_penalty=self.time_penalty,
            n_neighbors=self.n_neighbors,
            n_estimators=self.n_estimators,
            learning_rate=self.learning_rate,
            max_depth=self.max_depth,
            min_child_weight=10,
            reg_lambda=20,
            colsample_bytree=0.5,
            max_bin=64,
            random_state=self.seed_,
            n_jobs=1,  # the folds and tiles already run side by side
        )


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

    def _learn(self, rows: Rows, surroundings: Surroundings) -> _Trees:
        # A patch changes at each pixel's border, and so would the map.
        method = "linear" if self.observed_ else "patch"
        design = Design(rows, self.covariates_, self.n_neighbors, method)
        return _Trees(design, self._trees(), *self._with_nodes(rows))


class _Trees:
    def __init__(
        self, design: Design, trees: LaplacianXGBRegressor, rows: Rows, pixels: list[Pixels]
    ) -> None:
        self.design = design
        features = self._features(rows)
        self.feature_names = list(features)
        matrix = as_matrix(features, len(rows))
        self.trees = trees.fit(
            matrix, rows.value, coordinates=rows.xy, steps=rows.step, pixels=pixels
        )

    def with_data(self, rows: Rows, covariates: Covariates) -> _Trees:
        twin = copy(self)
        twin.design = self.design.with_data(rows, covariates)
        return twin

    def predict(self, rows: Rows, around: Around) -> Guess:
        prediction = self.trees.predict(as_matrix(self._features(rows), len(rows)))
        return Guess.of([prediction], around)

    def _features(self, rows: Rows) -> Columns:
        design = self.design
        fields = design.nearest._build(rows) | design.lags._build(rows)
        place = {"x": rows.xy[:, 0], "y": rows.xy[:, 1]}
        return design.known(rows) | design.context(rows) | fields | place
