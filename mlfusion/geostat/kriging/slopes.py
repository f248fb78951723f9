"""The trend of regression kriging: slopes by generalised least squares, shrunk if wanted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from mlfusion.core.arrays import Floats
from mlfusion.geostat.covariance.spacetime import SpaceTimeCovariance
from mlfusion.geostat.kriging.dense import DenseSystem, Kriged
from mlfusion.geostat.record import Record

_SAMPLE_READINGS = 1000
_MOST_SAMPLES = 6
# A normal prior on the logarithm of each slope's variance, as a share of the field's.
_PRIOR_CENTRE, _PRIOR_WIDTH = -5.0, 2.0


@dataclass(frozen=True)
class Slopes:
    """The slopes on the covariates, of shape (p,), and the covariance of their errors, (p, p)."""

    mean: Floats
    covariance: Floats

    @classmethod
    def fit(cls, gram: Floats, variance: float, shrink: bool) -> Slopes:
        """Solve the normal equations that `gram` holds, with the readings in its first column.

        With `shrink`, each slope has a normal prior about zero whose variance is the most
        probable one given the data, so that weak covariates fade and strong ones stay.
        """
        information, pull = gram[1:, 1:], gram[1:, 0]
        if not (pull.size and variance):
            return cls(np.zeros_like(pull), np.zeros_like(information))
        if not shrink:
            covariance = np.linalg.pinv(information, 1e-12, hermitian=True)
            return cls(covariance @ pull, covariance)

        def given(logs: Floats) -> Slopes:
            covariance = np.linalg.inv(information + np.diag(np.exp(-logs) / variance))
            return cls(covariance @ pull, covariance)

        def cost(logs: Floats) -> tuple[float, Floats]:
            slopes, away = given(logs), (logs - _PRIOR_CENTRE) / _PRIOR_WIDTH
            spread = np.linalg.slogdet(slopes.covariance / variance)[1]
            value = logs.sum() - spread - pull @ slopes.mean + away @ away
            seen = (slopes.covariance.diagonal() + slopes.mean**2) / variance
            return value / 2, (1 - seen * np.exp(-logs)) / 2 + away / _PRIOR_WIDTH

        start, bounds = np.zeros(len(pull)), [(-15, 15)] * len(pull)
        return given(minimize(cost, start, jac=True, bounds=bounds).x)

    def apply(self, kriged: Kriged, design: Floats) -> tuple[Floats, Floats]:
        """Turn ordinary into universal kriging, at targets with covariates of shape (n, p).

        The trend enters through each covariate less its kriged value. A missing one has no effect.
        """
        departure = np.nan_to_num(design - kriged.columns[:, 1:])
        doubt = np.einsum("ij,ij->i", departure @ self.covariance, departure)
        return kriged.columns[:, 0] + departure @ self.mean, kriged.variance + doubt


def sampled_gram(record: Record, model: SpaceTimeCovariance) -> Floats:
    """Return the generalised sums of squares of a record, from samples if it is long.

    A sample holds whole steps from all over the record. Since all samples see the same sites,
    their sums are averaged and not added, which errs on the side of doubt.
    """
    steps, starts = record.lines
    if record.columns.shape[1] == 1:
        return np.zeros((1, 1))
    if model.model == "spatial":
        # Each step has its own mean, and the steps of a sample are independent.
        stride = min(len(steps), -(-len(record) // (_MOST_SAMPLES * _SAMPLE_READINGS)))
        parts = [record[starts[i] : starts[i + 1]] for i in range(0, len(steps), stride)]
        return np.sum([_gram(part, model) for part in parts], axis=0)
    stride = min(len(steps), -(-len(record) // _SAMPLE_READINGS))
    line = np.searchsorted(steps, record.step)
    firsts = np.unique(np.arange(_MOST_SAMPLES) * stride // _MOST_SAMPLES)
    return np.mean([_gram(record[line % stride == first], model) for first in firsts], axis=0)


def _gram(part: Record, model: SpaceTimeCovariance) -> Floats:
    part = part[:: 1 + len(part) // (2 * _SAMPLE_READINGS)]
    return DenseSystem(part.covariance(model), part.columns).gram
