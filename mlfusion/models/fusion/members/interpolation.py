"""The members that interpolate each step's readings, and use no covariate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlfusion.core.data.rows import Rows
from mlfusion.features import KNNField, KrigedField
from mlfusion.features.base import Columns
from mlfusion.models.fusion.design import Design
from mlfusion.models.fusion.learner import Member, Training


@dataclass(frozen=True)
class Kriging(Member):
    """Ordinary kriging, with one exponential covariance pooled over the steps. In older files."""

    name = "kriging"
    field: KrigedField

    def with_data(self, training: Training) -> Kriging:
        return Kriging(self.field._with_data(training.rows))

    def predict(self, rows: Rows, known: Columns, base: Columns, design: Design) -> Columns:
        kriged = self.field._build(rows)["value_kriged"]
        return {self.name: np.where(np.isnan(kriged), base["mean"], kriged)}


class IDW(Member):
    """Inverse distance weighting, with the peaks at the sensors rounded off."""

    name = "idw"

    def predict(self, rows: Rows, known: Columns, base: Columns, design: Design) -> Columns:
        return {self.name: base["mean"]}


class StepMean(Member):
    """The mean of the step's readings."""

    name = "step mean"

    def predict(self, rows: Rows, known: Columns, base: Columns, design: Design) -> Columns:
        return {self.name: base["step_mean"]}


@dataclass(frozen=True)
class PlainIDW(Member):
    """Inverse distance weighting as Shepard (1968) has it, which passes through the readings."""

    name = "plain idw"
    field: KNNField

    @classmethod
    def fit(cls, training: Training) -> PlainIDW:
        return cls(KNNField(n_neighbors=None)._learn(training.rows))

    def with_data(self, training: Training) -> PlainIDW:
        return self.fit(training)

    def predict(self, rows: Rows, known: Columns, base: Columns, design: Design) -> Columns:
        mean = self.field._build(rows)["value_knn"]
        return {self.name: np.where(np.isnan(mean), base["mean"], mean)}
