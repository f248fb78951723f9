"""Plain XGBoost on spatio-temporal features, as a comparison."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mlfusion.boosting import LaplacianXGBRegressor
from mlfusion.core.arrays import Floats
from mlfusion.core.rows import Rows
from mlfusion.features.base import Columns
from mlfusion.models.calibrated import CalibratedModel
from mlfusion.models.design import Design, as_matrix
from mlfusion.models.surroundings import Around, Surroundings


@dataclass(kw_only=True, eq=False, repr=False)
class BoostedModel(CalibratedModel):
    """A calibrated model with boosted trees. The settings are described in `FusionRegressor`."""

    penalty: float = 0.1
    n_neighbors: int = 4
    n_estimators: int = 100
    learning_rate: float = 0.08
    max_depth: int = 4

    @property
    def feature_importances_(self) -> pd.Series:
        """Each feature's share of the trees' total gain."""
        check_is_fitted(self, "fitted_")
        learner: Any = self.fitted_.learner
        return pd.Series(learner.trees.feature_importances_, index=learner.feature_names)

    def _trees(self) -> LaplacianXGBRegressor:
        return LaplacianXGBRegressor(
            penalty=self.penalty,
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
    back. It takes the settings of `FusionRegressor`, but `penalty` is 0 unless given.
    """

    penalty: float = 0.0

    def _learn(self, rows: Rows, surroundings: Surroundings) -> _Trees:
        return _Trees(
            rows, Design(rows, self.covariates_, self.n_neighbors, "patch"), self._trees()
        )


class _Trees:
    def __init__(self, rows: Rows, design: Design, trees: LaplacianXGBRegressor) -> None:
        self.design = design
        rows = rows.labelled
        features = self._features(rows)
        self.feature_names = list(features)
        self.trees = trees.fit(
            as_matrix(features, len(rows)), rows.value, coordinates=rows.xy, steps=rows.step
        )

    def predict(self, rows: Rows, around: Around) -> Floats:
        return self.trees.predict(as_matrix(self._features(rows), len(rows)))[:, None]

    def _features(self, rows: Rows) -> Columns:
        design = self.design
        fields = design.nearest._build(rows) | design.lags._build(rows)
        place = {"x": rows.xy[:, 0], "y": rows.xy[:, 1]}
        return design.known(rows) | design.context(rows) | fields | place
