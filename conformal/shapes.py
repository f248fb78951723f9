"""Learn the shape of the errors' distribution from held-out sensors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from mlfusion.conformal.distribution import Atoms, Distribution, nearness, on_bounds, spaced_knots
from mlfusion.conformal.quantile import equal_shares
from mlfusion.conformal.residuals import on_side
from mlfusion.core.arrays import Floats, Integers

ANCHOR = 0.9  # the level of the interval that a `Shape` passes through
_STRIDE = 6  # tabulated quantiles from the median to an end of that interval
_SCORES = np.arange(-10, 11) * ndtri(0.5 + ANCHOR / 2) / _STRIDE
_PRIOR_SENSORS = 10
_READINGS_PER_KNOT = 400
_MOST_KNOTS = 6


@dataclass(frozen=True)
class Shape:
    """Quantiles of the error, as multiples of the distance to an end of the 90% interval.

    Held-out errors give the skew and the tails. A few sensors show little of either, so
    their quantiles are averaged with Student's, which count as ten sensors.
    """

    multiples: Floats

    @classmethod
    def fit(cls, error: Floats, scale: Floats, group: Integers) -> Shape:
        """Learn from errors of shape (n,), and their scales below and above, of shape (n, 2)."""
        n_sensors = len(np.unique(group))
        prior = stdtrit(max(n_sensors, 3), ndtr(_SCORES))
        seen = _tabulate(error / on_side(error, scale), equal_shares(group))
        middle = len(_SCORES) // 2
        anchors = [middle - _STRIDE, middle + _STRIDE]
        prior /= prior[anchors[1]]
        ends = seen[anchors] * (-1, 1)
        if (ends <= 0).any():
            return cls(prior)
        seen /= on_side(seen, ends)
        return cls(prior + (seen - prior) * n_sensors / (n_sensors + _PRIOR_SENSORS))

    def around(
        self, prediction: Floats, lower: Floats, upper: Floats, bounds: tuple[float, float]
    ) -> Distribution:
        """Stretch the shape to 90% intervals, which must not have been cut to the bounds."""
        scale = np.column_stack([prediction - lower, upper - prediction]).clip(min=0)
        values = prediction[:, None] + self.multiples * on_side(self.multiples, scale[:, None])
        return Distribution(_SCORES, values, bounds)


@dataclass(frozen=True)
class Hurdle:
    """Atoms at the bounds, and the quantiles of the readings between them (Cragg 1971).

    Near an atom the errors change shape with the prediction: a shower on a day thought dry
    is nothing like an error in a storm. So each of a few predictions has its own table.

    Attributes
    ----------
    atoms : Atoms
    knots : ndarray of shape (k,)
        Ascending predictions.
    tables : ndarray of shape (k, n_quantiles)
        Errors over their scale, on a scale that puts the bounds infinitely far away.
    bounds : (low, high)
    margin : float
        How far inside the bounds a prediction is moved, to leave room on both its sides.
    """

    atoms: Atoms
    knots: Floats
    tables: Floats
    bounds: tuple[float, float]
    margin: float

    @classmethod
    def fit(
        cls, prediction: Floats, scale: Floats, value: Floats, bounds: tuple[float, float]
    ) -> Hurdle | None:
        """Learn from held-out predictions, or return None without atoms and readings between."""
        atoms, between = Atoms.fit(prediction, value, bounds), ~on_bounds(value, bounds).any(axis=1)
        if atoms is None or not between.any():
            return None
        prediction, scale, value = prediction[between].clip(*bounds), scale[between], value[between]
        margin = 0.01 * float(np.median(np.minimum(value - bounds[0], bounds[1] - value)))
        centre, scale, room = _frame(prediction, scale, bounds, margin)
        error = value - centre
        scale, room = on_side(error, scale), on_side(error, room)
        used = (abs(error) / room).clip(1e-12, 1 - 1e-12)
        score = error / scale * -np.log1p(-used) / used
        knots = spaced_knots(prediction, min(_MOST_KNOTS, 2 + len(value) // _READINGS_PER_KNOT))
        tables = [_tabulate(score, weight + 1e-9) for weight in nearness(prediction, knots).T]
        return cls(atoms, knots, np.array(tables), bounds, margin)

    def around(self, prediction: Floats, scale: Floats) -> Distribution:
        """Return the distributions for predictions of shape (n,) with scales of shape (n, 2)."""
        centre, scale, room = _frame(prediction, scale, self.bounds, self.margin)
        score = nearness(prediction, self.knots) @ self.tables
        error = score * on_side(score, scale[:, None])
        asked = (abs(error) / on_side(score, room[:, None])).clip(min=1e-12)
        # Readings between the bounds approach them, but leave the bounds to the atoms.
        values = centre[:, None] + error * -np.expm1(-asked) / asked * (1 - 1e-6)
        values = np.maximum.accumulate(values, axis=1)
        return Distribution(_SCORES, values, self.bounds, self.atoms(prediction))


def _frame(
    prediction: Floats, scale: Floats, bounds: tuple[float, float], margin: float
) -> tuple[Floats, Floats, Floats]:
    """Return a centre inside the bounds, with its scale and its room on each side."""
    centre = prediction.clip(bounds[0] + margin, bounds[1] - margin)
    return centre, scale + margin, np.column_stack([centre - bounds[0], bounds[1] - centre])


def _tabulate(score: Floats, weight: Floats) -> Floats:
    order = np.argsort(score)
    share = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    return np.interp(ndtr(_SCORES), share, score[order])
