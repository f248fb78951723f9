"""Whether it rains: make an intermittent variable exactly dry where a wet reading is unlikely."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from mlfusion.core.arrays import Floats
from mlfusion.features.base import Columns

_LEAST_DRY_SHARE, _FEWEST_DRY = 0.1, 5
# The prediction starts to rise where so many held-out rows are wet for each wet reading, and is
# whole where so many are.
_WET_RATIOS = (1.12, 1.0)
# Totals may fall short by this share, since what is given back adds to the error.
_SHORTFALL = 0.03
_MOST_ROWS = 20_000


def dry_value(value: Floats, bounds: tuple[float, float]) -> float | None:
    """Return the value on which the readings of an intermittent variable gather, else None.

    It is the least reading, if that is the lower bound or zero.
    """
    least = float(value.min())
    count = np.count_nonzero(value == least)
    gathers = max(_LEAST_DRY_SHARE * len(value), _FEWEST_DRY) <= count < len(value)
    return least if gathers and least in (0, bounds[0]) else None


@dataclass(frozen=True)
class Occurrence:
    """A logistic model of a wet reading, and the ramp in its probability from dry to whole.

    Attributes
    ----------
    floor, trace : float
        The dry value, and a small amount that keeps logarithms finite.
    near, far : ndarray
        The coefficients with and without the share of wet sensors, which says nothing far away.
    ramp : (start, end)
    extra : float
        Gives the wet places what was taken from the dry, so that totals stay.
    """

    floor: float
    trace: float
    near: Floats
    far: Floats
    ramp: tuple[float, float]
    extra: float

    @classmethod
    def fit(cls, columns: Columns, value: Floats, floor: float) -> Occurrence | None:
        """Fit to held-out readings, given their base predictions, ``blend`` and ``far``."""
        wet = value > floor
        if wet.all() or not wet.any():
            return None
        blank = cls(
            floor, 0.02 * float(np.mean(value[wet] - floor)), wet * 0.0, wet * 0.0, (0, 1), 0.0
        )
        every = 1 + len(value) // _MOST_ROWS
        near, far = (_logistic(x[::every], wet[::every]) for x in blank._terms(columns))
        model = replace(blank, near=near, far=far)
        probability = model.probability(columns)
        start, end = np.quantile(probability, (1 - wet.mean() * np.array(_WET_RATIOS)).clip(0))
        # Nor is a place wet against long odds, or dry against them.
        start = float(np.clip(start, 0.3, 0.5))
        model = replace(model, ramp=(start, float(np.clip(end, start + 0.1, 0.7))))
        share = model._share(probability)
        taken = max(float((columns["blend"] - floor) @ (1 - share - _SHORTFALL)), 0)
        return replace(model, extra=float(taken / max(share.sum(), 1)))

    def probability(self, columns: Columns) -> Floats:
        """Return the probability of a wet reading at each row."""
        (near, far), share = self._terms(columns), columns["far"]
        return expit((1 - share) * (near @ self.near) + share * (far @ self.far))

    def apply(self, blend: Floats, probability: Floats) -> Floats:
        """Return the prediction, given the blend."""
        return self.floor + (blend - self.floor + self.extra) * self._share(probability)

    def _share(self, probability: Floats) -> Floats:
        return ((probability - self.ramp[0]) / (self.ramp[1] - self.ramp[0])).clip(0, 1)

    def _terms(self, columns: Columns) -> tuple[Floats, Floats]:
        def logarithm(amount: Floats) -> Floats:
            return np.log1p(amount.clip(0) / self.trace)

        blend = logarithm(columns["blend"] - self.floor)
        background = logarithm(columns.get("background", columns["blend"]) - self.floor)
        # The faintest echo tells much about whether it rains, and nothing about how hard.
        both = [np.ones(len(blend)), logarithm(10 * columns["product now"])]
        shares = [
            np.sqrt(columns[name].clip(0))
            for name in ("wet nearby", "wet in the step")
            if name in columns
        ]
        return np.column_stack([*both, blend, *shares]), np.column_stack([*both, background])


def _logistic(x: Floats, y: np.ndarray) -> Floats:
    """Fit by Newton's method, with a weak ridge that keeps separable rows from diverging."""
    coefficients = np.zeros(x.shape[1])
    for _ in range(10):
        p = expit(x @ coefficients)
        curvature = (x.T * (p * (1 - p))) @ x + 0.1 * np.eye(len(coefficients))
        coefficients += np.linalg.solve(curvature, x.T @ (y - p) - 0.1 * coefficients)
    return coefficients
