"""A small model of how far errors reach below and above a prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from mlfusion.core.arrays import Floats

_TAIL = 0.05
_MOST_ROWS = 8000
# A few sensors' offsets look lopsided by luck, so the two sides are pulled together, by a
# penalty on their gap of this weight over the number of sensors.
_SYMMETRY = 1.0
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
        """Minimise the pinball loss of both sides.

        Parameters
        ----------
        cues : ndarray of shape (n, n_cues)
            Non-negative signs of a large error, one of them constant.
        error : ndarray of shape (n,)
            Reading minus prediction, for sensors that the model never saw.
        room : ndarray of shape (n, 2)
            How far each prediction is from the lower and upper bound; may be infinite.
        weight : ndarray of shape (n,)
            Each sensor's weights sum to one.
        """
        size = float(np.average(abs(error), weights=weight))
        if size == 0:
            return cls(np.zeros((cues.shape[1], 2)), np.finfo(float).tiny)
        pull = _SYMMETRY / weight.sum()
        if len(error) > _MOST_ROWS:
            kept = np.random.default_rng(0).choice(len(error), _MOST_ROWS, replace=False)
            cues, error, room, weight = cues[kept], error[kept], room[kept], weight[kept]
        weight = weight / weight.sum()
        typical = np.sqrt(weight @ cues**2)
        scale = np.divide(1, typical, out=np.zeros_like(typical), where=typical > 0)
        sides = _fit_sides(cues * scale, np.outer(error / size, (-1, 1)), room / size, weight, pull)
        return cls(sides * scale[:, None] * size, _FLOOR * size)

    def reach(self, cues: Floats) -> Floats:
        """Return the positive distances below and above the prediction, with shape (n, 2)."""
        return cues @ self.coefficients + self.floor


def _fit_sides(cues: Floats, error: Floats, room: Floats, weight: Floats, pull: float) -> Floats:
    weighted = cues.T * weight
    gram = pull * weighted @ cues

    def loss(flat: Floats) -> tuple[float, Floats]:
        sides = flat.reshape(-1, 2)
        reach, gap = cues @ sides, sides[:, 0] - sides[:, 1]
        # Reaching past a bound costs nothing, since the interval is cut there.
        miss = error - np.minimum(reach, room)
        rounded = np.sqrt(miss**2 + _SMOOTHING**2)
        slope = (miss / rounded / 2 + 0.5 - _TAIL) * (reach < room)
        value = (weight @ (rounded / 2 + (0.5 - _TAIL) * miss)).sum() + gap @ gram @ gap / 2
        return value, (np.outer(gram @ gap, (1, -1)) - weighted @ slope).ravel()

    start = np.full(2 * cues.shape[1], 2 / cues.shape[1])
    limits = [(0, None)] * len(start)
    return minimize(loss, start, jac=True, bounds=limits, options={"ftol": 1e-5}).x.reshape(-1, 2)
