"""Inverse distance weighting, the plainest comparison."""

from __future__ import annotations

from dataclasses import dataclass

from mlfusion.core.arrays import Floats
from mlfusion.core.rows import Rows
from mlfusion.models.calibrated import CalibratedModel
from mlfusion.models.surroundings import Around, Surroundings


@dataclass(kw_only=True, eq=False, repr=False)
class IDWRegressor(CalibratedModel):
    """The mean of each step's readings, weighted by inverse squared distance (Shepard 1968).

    It takes the settings of `FusionRegressor` that do not concern trees, and is calibrated
    the same way. It uses no grid or covariate, and so shows what those are worth.
    """

    def _learn(self, rows: Rows, surroundings: Surroundings) -> _NearbyMean:
        return _NearbyMean()

    def _uses(self) -> list[str]:
        return []


class _NearbyMean:
    def predict(self, rows: Rows, around: Around) -> Floats:
        return around.mean[:, None]
