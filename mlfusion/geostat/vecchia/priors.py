"""Which of a mixture's parameters are free, with their weak priors, limits and first guesses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.geostat.vecchia.mixture import (
    ALONG_AXES,
    ALONG_DIAGONALS,
    DURATION,
    RANGE,
    SMOOTHNESS,
    VARIANCE,
    Mixture,
)

# A parameter stays within this many of its prior's deviations.
_REACH = 5.0
_SMOOTHNESS_LIMITS = (0.25, 3.0)
_ABSENT = -60.0  # a log variance


@dataclass(frozen=True)
class Prior:
    """Independent normal priors on a mixture's vector. A deviation of zero fixes a parameter."""

    mean: Mixture
    deviation: Mixture

    @property
    def free(self) -> Integers:
        """The positions of the parameters to fit."""
        return np.flatnonzero(self.deviation.vector)

    @property
    def precision(self) -> Floats:
        """Of the free parameters."""
        return self.deviation.vector[self.free] ** -2

    @property
    def limits(self) -> Floats:
        """The least and the greatest values of the free parameters, with shape (2, n_free)."""
        ends = self.mean.vector + np.outer([-_REACH, _REACH], self.deviation.vector)
        for end in ends:
            smoothness = self.mean.like(end).shape[:, SMOOTHNESS]
            smoothness[:] = smoothness.clip(*np.log(_SMOOTHNESS_LIMITS))
        return ends[:, self.free]

    def at(self, values: Floats) -> Mixture:
        """Return the mixture with these free parameters."""
        vector = self.mean.vector.copy()
        vector[self.free] = values
        return self.mean.like(vector)

    def departure(self, mixture: Mixture) -> Floats:
        """Return the free parameters less their prior means."""
        return (mixture.vector - self.mean.vector)[self.free]

    def cost(self, mixture: Mixture) -> float:
        """Return minus the log density, up to a constant."""
        return float(self.precision @ self.departure(mixture) ** 2 / 2)


@dataclass(frozen=True)
class Family:
    """What the data and the user settle about all the mixtures that may be tried.

    Attributes
    ----------
    diameter : float
        Of the data, in metres. Their values are standardised.
    is_series : bool
        Whether there are several steps.
    has_offsets : bool
        Whether platform 0's sensors have lasting offsets.
    n_traits : int
    gain, has_gain : ndarray of shape (n_platforms,)
        Each platform's gain, or its first guess if it is to be fitted.
    smoothness : float or None
        None if it is to be fitted.
    """

    diameter: float
    is_series: bool
    has_offsets: bool
    n_static: int
    gain: Floats
    has_gain: Mask
    smoothness: float | None

    def prior(self, n_components: int, is_driven: bool, is_anisotropic: bool) -> Prior:
        """Return the prior of one mixture, whose weights follow the traits if `is_driven`."""
        mean, width = (Mixture.filled(0, n_components, self.n_static, len(self.gain)) for _ in "mw")
        mean.shape[:, VARIANCE], width.shape[:, VARIANCE] = np.log(0.7 * n_components), 2.5
        mean.shape[:, RANGE], width.shape[:, RANGE] = np.log(self.diameter / 4), 2.0
        mean.shape[:, DURATION], width.shape[:, DURATION] = np.log(10), 2.5 * self.is_series
        width.shape[:, [ALONG_AXES, ALONG_DIAGONALS]] = 1.0 * is_anisotropic
        mean.shape[:, SMOOTHNESS] = np.log(self.smoothness or 0.8)
        width.shape[:, SMOOTHNESS] = 0.5 * (self.smoothness is None)
        # Without traits, the weights' intercepts would only repeat the variances.
        width.alpha[1:] = 1.0 * is_driven
        mean.gain[:], width.gain[:] = self.gain, 1.0 * self.has_gain
        mean.noise[:], width.noise[:] = -2.5, 2.5
        if not self.has_offsets:
            mean.noise[-1], width.noise[-1] = _ABSENT, 0
        return Prior(mean, width)


def grown(mixture: Mixture, diameter: float) -> Mixture:
    """Return a first guess with one component more, by splitting the largest in two scales."""
    count = mixture.n_components
    weight = mixture.weights(np.zeros((1, mixture.n_static)))[0]
    variance = np.exp(mixture.shape[:, VARIANCE]) * weight**2
    split = int(variance.argmax())
    result = Mixture.filled(0, count + 1, mixture.n_static, mixture.n_platforms)
    result.gain[:], result.noise[:] = mixture.gain, mixture.noise
    for new, old in ((result.shape, mixture.shape), (result.alpha, mixture.alpha)):
        new[:] = np.vstack([old, old[split]])
    result.shape[split, [RANGE, DURATION]] -= 0.7
    result.shape[-1, [RANGE, DURATION]] += 1.5
    result.shape[-1, RANGE] = min(result.shape[-1, RANGE], np.log(2 * diameter))
    variance[split] /= 2
    weight = result.weights(np.zeros((1, mixture.n_static)))[0]
    result.shape[:, VARIANCE] = np.log(np.append(variance, variance[split]) / weight**2)
    return result
