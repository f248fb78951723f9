"""How often a reading lies exactly on a bound, as rain does on a dry day."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from mlfusion.core.arrays import Floats, Mask

_LEAST_SHARE = 0.02
_LEAST_COUNT = 5
_MOST_KNOTS = 16


@dataclass(frozen=True)
class Atoms:
    """The probability of a reading at each bound, as a monotone curve in the prediction.

    Attributes
    ----------
    knots : ndarray of shape (k,)
        Ascending predictions.
    shares : ndarray of shape (k, 2)
        At the lower and the upper bound; NaN for a bound at which readings do not gather.
    """

    knots: Floats
    shares: Floats

    @classmethod
    def fit(cls, prediction: Floats, value: Floats, bounds: tuple[float, float]) -> Atoms | None:
        """Learn from held-out predictions, or return None if neither bound has an atom."""
        if not (sides := gathered(value, bounds)).any():
            return None
        prediction = prediction.clip(*bounds)
        distinct = np.unique(prediction)
        knots = spaced_knots(distinct, min(_MOST_KNOTS, 2 + int(len(distinct) ** 0.5 / 4)))
        near = nearness(prediction, knots)
        shares = np.full((len(knots), 2), np.nan)
        for side in np.flatnonzero(sides):
            # Half a reading each way keeps a finite record from promising certainty.
            count = near.sum(axis=0) + 1
            share = (on_bounds(value, bounds)[:, side] @ near + 0.5) / count
            shares[:, side] = isotonic_regression(share, weights=count, increasing=bool(side)).x
        return cls(knots, shares / np.nansum(shares, axis=1, keepdims=True).clip(min=1))

    def __call__(self, prediction: Floats) -> Floats:
        """Return the probabilities at the two bounds, with shape (n, 2)."""
        return np.column_stack([np.interp(prediction, self.knots, side) for side in self.shares.T])


def on_bounds(value: Floats, bounds: tuple[float, float]) -> Mask:
    """Mark the readings at or past the lower and the upper bound, with shape (n, 2)."""
    return np.column_stack([value <= bounds[0], value >= bounds[1]])


def gathered(value: Floats, bounds: tuple[float, float]) -> Mask:
    """Say at which of the two bounds enough readings lie to make an atom."""
    return on_bounds(value, bounds).sum(axis=0) >= max(_LEAST_COUNT, _LEAST_SHARE * len(value))


def spaced_knots(prediction: Floats, count: int) -> Floats:
    """Return at most `count` distinct knots, with equally many predictions between them."""
    return np.unique(np.quantile(prediction, np.linspace(0, 0.98, count)))


def nearness(prediction: Floats, knots: Floats) -> Floats:
    """Share each prediction between its two nearest knots, giving shape (n, len(knots))."""
    return np.column_stack([np.interp(prediction, knots, group) for group in np.eye(len(knots))])
