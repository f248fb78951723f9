"""A small model of how far errors reach below and above a prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from mlfusion.core.arrays import Floats

_TAIL = 0.05
_MOST_ROWS = 12_000
# Both are shares of the mean absolute error.
_SMOOTHING = 0.05
_FLOOR = 0.01


@dataclass(frozen=True)
class Spread:
    """The 5% and 95% quantiles of the error, each a non-negative sum of cues.

    This is the quantile model of conformalised quantile regression (Romano, Patterson and
    Candes 2019). With a few coefficients that cannot be negative, it cannot memorise a small
    network, its bounds cannot cross, and it is as smooth on a map as its cues.

    Attributes
    ----------
    coefficients : ndarray of shape (n_cues, 2)
        For the reach below and above the prediction.
    floor : float
        The least reach, in the units of the readings.
    """

    coefficients: Floats
    floor: float

    @classmethod
    def fit(cls, cues: Floats, error: Floats, room: Floats, weight: Floats) -> Spread:
        """Minimise the pinball loss of each side.

        Parameters
        ----------
        cues : ndarray of shape (n, n_cues)
            Non-negative signs of a large error, one of them constant.
        error : ndarray of shape (n,)
            Reading minus prediction, for sensors that the model never saw.
        room : ndarray of shape (n, 2)
            How far each prediction is from the lower and upper bound; may be infinite.
        weight : ndarray of shape (n,)
        """
        size = float(np.average(abs(error), weights=weight))
        if size == 0:
            return cls(np.zeros((cues.shape[1], 2)), np.finfo(float).tiny)
        if len(error) > _MOST_ROWS:
            kept = np.random.default_rng(0).choice(len(error), _MOST_ROWS, replace=False)
            cues, error, room, weight = cues[kept], error[kept], room[kept], weight[kept]
        weight = weight / weight.sum()
        typical = np.sqrt(weight @ cues**2)
        scale = np.divide(1, typical, out=np.zeros_like(typical), where=typical > 0)
        sides = [
            _fit_side(cues * scale, sign * error / size, room[:, side] / size, weight)
            for side, sign in enumerate((-1, 1))
        ]
        return cls(np.column_stack(sides) * scale[:, None] * size, _FLOOR * size)

    def reach(self, cues: Floats) -> Floats:
        """Return the positive distances below and above the prediction, with shape (n, 2)."""
        return cues @ self.coefficients + self.floor


def _fit_side(cues: Floats, error: Floats, room: Floats, weight: Floats) -> Floats:
    def loss(coefficients: Floats) -> tuple[float, Floats]:
        reach = cues @ coefficients
        # Reaching past a bound costs nothing, since the interval is cut there.
        miss = error - np.minimum(reach, room)
        rounded = np.hypot(miss, _SMOOTHING)
        slope = (miss / rounded / 2 + 0.5 - _TAIL) * (reach < room)
        return float(weight @ (rounded / 2 + (0.5 - _TAIL) * miss)), -(weight * slope) @ cues

    start = np.full(cues.shape[1], 2 / cues.shape[1])
    limits = [(0, None)] * len(start)
    return minimize(loss, start, jac=True, bounds=limits, options={"ftol": 1e-6}).x
