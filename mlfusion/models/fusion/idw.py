"""Inverse distance weighting, the plainest comparison."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlfusion.core.data.rows import Rows
from mlfusion.features import KNNField
from mlfusion.models.covariates import Covariates
from mlfusion.models.fusion.calibrated import CalibratedModel
from mlfusion.models.fusion.calibration import Guess
from mlfusion.models.fusion.neighbourhood import Around, Surroundings


@dataclass(kw_only=True, eq=False, repr=False)
class IDWRegressor(CalibratedModel):
    """The mean of each step's readings, weighted by inverse squared distance (Shepard 1968).

    It takes the settings of `FusionRegressor` that do not concern trees, and is calibrated
    the same way. It uses no grid or covariate, and so shows what those are worth.
    """

    def _learn(self, rows: Rows, surroundings: Surroundings) -> _Weighted:
        return _Weighted(rows)

    def _uses(self) -> list[str]:
        return []


class _Weighted:
    def __init__(self, rows: Rows) -> None:
        self.field = KNNField(n_neighbors=None)._learn(rows)

    def with_data(self, rows: Rows, covariates: Covariates) -> _Weighted:
        return _Weighted(rows)

    def predict(self, rows: Rows, around: Around) -> Guess:
        mean = self.field._build(rows)["value_knn"]
        return Guess.of([np.where(np.isnan(mean), around.mean, mean)], around)
