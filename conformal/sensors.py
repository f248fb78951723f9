"""Calibrate on held-out sensors, each of which is one exchangeable unit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from mlfusion.conformal.quantile import equal_shares, fewest_scores, weighted_quantile
from mlfusion.core.arrays import Floats, Integers


@dataclass(frozen=True)
class SensorScores:
    """Held-out errors as multiples of their predicted reach.

    Most of the error at an unmonitored place is a lasting offset, so a sensor with a
    thousand readings is still one witness. Each sensor's scores share one unit of weight.

    Attributes
    ----------
    scores, weights, widths : ndarray of shape (n,)
        Each error over the reach on its side, its share of its sensor, and both reaches' sum.
    n_sensors : int
    """

    scores: Floats
    weights: Floats
    widths: Floats
    n_sensors: int

    @classmethod
    def of(cls, error: Floats, reach: Floats, group: Integers) -> SensorScores:
        """Score errors of shape (n,) against reaches below and above, of shape (n, 2)."""
        scores = abs(error) / np.where(error < 0, reach[:, 0], reach[:, 1])
        return cls(scores, equal_shares(group), reach.sum(axis=1), len(np.unique(group)))

    def suffices(self, level: float) -> bool:
        """Say whether there are enough sensors to calibrate an interval at this level."""
        return self.n_sensors >= fewest_scores(level)

    def multiplier(self, level: float, guarantee: bool = False) -> float:
        """Return the multiple of the reach that covers `level` of a new sensor's readings.

        With `guarantee`, the new sensor's own weight is placed at infinity, which is the
        finite-sample correction of Lee, Barber and Willett (2023).
        """
        own_weight = float(guarantee and self.suffices(level))
        plain = weighted_quantile(self.scores, level, self.weights, own_weight=own_weight)
        # Many dry days are easy to cover, and must not pay for misses on the few wet ones.
        wide = weighted_quantile(self.scores, level, self.weights * self.widths / self.widths.max())
        if self.suffices(level):
            return max(plain, wide)
        # Too few sensors to rank: assume normal errors, with one degree of freedom a sensor.
        size = np.sqrt(np.average(self.scores**2, weights=self.weights))
        return max(plain, wide, float(size * stdtrit(self.n_sensors, (1 + level) / 2)))
