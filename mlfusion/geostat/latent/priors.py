"""Hyperparameters, on scales without bounds, with penalised-complexity priors.

The priors are those of Simpson and others (2017) for a standard deviation, Fuglstad and others
(2019) for a range, and Sørbye and Rue (2017) for a persistence.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from mlfusion.core.arrays import Floats
from mlfusion.geostat.latent.system import Parameters

_NUDGE = 1e-6


@dataclass(frozen=True)
class Hyperparameter:
    """A number that multiplies some entries of `Parameters`.

    Attributes
    ----------
    name : str
    kind : {"sd", "range", "persistence", "loading", "noise"}
        The member of `Parameters`.
    index
        Its entries that are multiplied.
    prior : (threshold, probability)
        The chance that a range is below the threshold, or that a standard deviation or a
        persistence's magnitude is above it. For a loading: a normal's mean and sd.
    start : float
    limits : (float, float)
    unit : float
        What 1 amounts to in the user's units.
    """

    name: str
    kind: str
    index: Any
    prior: tuple[float, float]
    start: float
    limits: tuple[float, float]
    unit: float = 1.0

    @property
    def _rate(self) -> float:
        """Of the exponential prior on a persistence's distance from 0, ``sqrt(-ln(1 - a**2))``."""
        threshold, probability = self.prior
        return -np.log(probability) / np.sqrt(-np.log1p(-(threshold**2)))

    def free(self, value: Any) -> Any:
        """Move a value to the scale on which it is fitted.

        A persistence's prior has a cusp at 0, which would trap the mode and spoil its curvature.
        So its scale is the one on which that prior is standard normal.
        """
        if self.kind == "persistence":
            distance = np.sqrt(-np.log1p(-np.square(value)))
            return -np.sign(value) * ndtri_exp(-self._rate * distance - np.log(2))
        return value if self.kind == "loading" else np.log(value)

    def value(self, free: Any) -> Any:
        """Undo `free`."""
        if self.kind == "persistence":
            distance = (log_ndtr(-abs(free)) + np.log(2)) / self._rate
            return np.sign(free) * np.sqrt(-np.expm1(-(distance**2)))
        return free if self.kind == "loading" else np.exp(free)

    def log_prior(self, free: Any) -> Any:
        """Return the log density on the free scale."""
        if self.kind in ("loading", "persistence"):
            mean, sd = self.prior if self.kind == "loading" else (0, 1)
            return -(((free - mean) / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2
        threshold, probability = self.prior
        excess = (free - np.log(threshold)) * (-1 if self.kind == "range" else 1)
        rate = -np.log(probability)
        return np.log(rate) + excess - rate * np.exp(excess)


@dataclass(frozen=True)
class Hyperparameters:
    """The fixed parts of `Parameters`, and the numbers to be fitted."""

    base: Parameters
    members: Sequence[Hyperparameter]

    @property
    def start(self) -> Floats:
        """The free vector to start from."""
        return np.array([member.free(member.start) for member in self.members])

    @property
    def limits(self) -> Floats:
        """The free vector's least and greatest values, with shape (n, 2)."""
        return np.array([member.free(np.array(member.limits)) for member in self.members])

    def parameters(self, free: Floats) -> Parameters:
        """Return the parameters for a free vector."""
        return self._product([m.value(x) for m, x in zip(self.members, free, strict=True)])

    def _product(self, values: Sequence[float]) -> Parameters:
        result = Parameters(*(part.copy() for part in self.base))
        for member, value in zip(self.members, values, strict=True):
            getattr(result, member.kind)[member.index] *= value
        return result

    def log_prior(self, free: Floats) -> float:
        """Return the log density of a free vector."""
        return float(sum(m.log_prior(x) for m, x in zip(self.members, free, strict=True)))

    def gradient(self, free: Floats, score: Parameters) -> Floats:
        """Turn the likelihood's derivatives into the log posterior's, by the free vector."""
        values = [m.value(x) for m, x in zip(self.members, free, strict=True)]
        result = np.empty(len(free))
        for k, member in enumerate(self.members):
            # Only loadings are products of several hyperparameters.
            shared = member.kind == "loading"
            others = self._product([*values[:k], 1, *values[k + 1 :]]) if shared else self.base
            by_value = (getattr(score, member.kind) * getattr(others, member.kind))[member.index]
            ends = free[k] + np.array([-_NUDGE, _NUDGE])
            less, more = np.sum(by_value) * member.value(ends) + member.log_prior(ends)
            result[k] = (more - less) / (2 * _NUDGE)
        return result
