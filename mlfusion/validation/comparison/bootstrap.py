"""Limits for pooled scores, from resampling whole sensors."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from mlfusion.core.arrays import Floats, Integers

FEWEST_SENSORS = 5
_DRAWS = 4000
_TAIL = 0.025


class SensorBootstrap:
    """One set of draws of sensors, which all models share so that their scores are paired.

    A sensor's errors last for months, so resampling single readings would give limits far too
    narrow.
    """

    def __init__(self, group: Integers, seed: int) -> None:
        _, self._unit = np.unique(group, return_inverse=True)
        self.n_sensors = n = int(self._unit.max()) + 1
        draws = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), _DRAWS)
        self._counts = np.vstack([np.ones(n), draws])

    def means(self, per_row: ArrayLike) -> Floats:
        """Return the mean over all rows, followed by the mean in each draw."""
        totals = np.bincount(self._unit, np.asarray(per_row, dtype=float))
        return self._counts @ totals / (self._counts @ np.bincount(self._unit))

    def limits(self, means: Floats) -> dict[str, float]:
        """Return the ``estimate`` of a function of `means`, and its 95% ``lower`` and ``upper``.

        Plain percentiles are too narrow on small networks, so they are expanded as a Student
        interval is (Hesterberg 2015). With too few sensors the limits are NaN.
        """
        n, lower, upper = self.n_sensors, np.nan, np.nan
        if n >= FEWEST_SENSORS and np.isfinite(means).all():
            tail = stats.norm.cdf(np.sqrt(n / (n - 1)) * stats.t.ppf(_TAIL, n - 1))
            lower, upper = np.quantile(means[1:], [tail, 1 - tail])
        return {"estimate": float(means[0]), "lower": float(lower), "upper": float(upper)}
