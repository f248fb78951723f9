"""A mixture of Matern fields, and the platforms that see it: its parameters and their priors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.geostat.covariance.stationary import Covariance

# The columns of `Mixture.shape`: logarithms, but for the two of anisotropy.
VARIANCE, RANGE, DURATION, ALONG_AXES, ALONG_DIAGONALS, SMOOTHNESS = range(N_SHAPE := 6)
# Correlations are tabulated against the square root of the lag, in which they are smooth at zero.
KNOTS, LAST_ROOT = 512, 4.5
# A parameter stays within this many of its prior's deviations.
_MOST_DEVIATIONS = 5.0
_SMOOTHNESS_LIMITS = (0.25, 3.0)
_ABSENT = -60.0  # a log variance


@dataclass(frozen=True)
class Mixture:
    """``C(s, s') = sum_j w_j(s) w_j(s') C_j(s - s')``, with ``w = softmax(alpha u(s))``.

    ``C_j`` is a Matern `Covariance` of the lag ``sqrt(d' G d / range**2 + (dt / duration)**2)``.
    ``G = [[c + a, b], [b, c - a]]`` has determinant one, and ``a = b = 0`` is isotropy. After
    Kathuria (2021), and Reich et al. (2011) for covariates in the weights.

    Attributes
    ----------
    vector : ndarray
        Every parameter; the properties are views of it. Ranges are metres, durations steps.
    n_components, n_static, n_platforms : int
    """

    vector: Floats
    n_components: int
    n_static: int
    n_platforms: int

    @classmethod
    def filled(cls, value: float, n_components: int, n_static: int, n_platforms: int) -> Mixture:
        """Return a vector of the right length, to be set through the properties."""
        size = n_components * (N_SHAPE + n_static + 1) + 2 * n_platforms + 1
        return cls(np.full(size, float(value)), n_components, n_static, n_platforms)

    def like(self, vector: Floats) -> Mixture:
        """Return the same layout with other values."""
        return replace(self, vector=vector)

    @property
    def shape(self) -> Floats:
        """Each component's variance, range, duration, anisotropy and smoothness: (M, 6)."""
        return self.vector[: N_SHAPE * self.n_components].reshape(-1, N_SHAPE)

    @property
    def alpha(self) -> Floats:
        """The weights' intercepts and slopes, with shape (M, 1 + n_static). Row 0 stays zero."""
        part = self.vector[N_SHAPE * self.n_components : -2 * self.n_platforms - 1]
        return part.reshape(self.n_components, -1)

    @property
    def gain(self) -> Floats:
        """Each platform's multiple of the field."""
        return self.vector[-2 * self.n_platforms - 1 : -self.n_platforms - 1]

    @property
    def noise(self) -> Floats:
        """The log variances of each platform's noise, and last of platform 0's sensor offsets."""
        return self.vector[-self.n_platforms - 1 :]

    @property
    def gains(self) -> Floats:
        """The platforms' gains, and last that of the truth."""
        return np.append(self.gain, 1.0)

    def weights(self, static: Floats) -> Floats:
        """Return the components' weights, with shape (n, M), for covariates (n, n_static)."""
        return softmax(self.alpha[:, 0] + static @ self.alpha[:, 1:].T, axis=1)

    def components(self) -> list[Covariance]:
        """Return the components as covariances of distance, between their longest and shortest."""
        return [
            Covariance("matern", own[VARIANCE], own[RANGE], smoothness=own[SMOOTHNESS])
            for own in np.exp(self.shape)
        ]

    def tables(self, with_slopes: bool) -> Floats:
        """Return each component's correlation as cubic pieces, with shape (M, KNOTS, 8).

        The last four coefficients give its derivative by the log smoothness, if that is wanted.
        """
        tables, step = np.zeros((self.n_components, KNOTS, 8)), 1e-4
        for table, log in zip(tables, self.shape[:, SMOOTHNESS].tolist(), strict=True):
            table[:, :4] = _pieces(log)
            if with_slopes:
                table[:, 4:] = (_pieces(log + step) - _pieces(log - step)) / (2 * step)
        return tables


@lru_cache(maxsize=64)
def _pieces(log_smoothness: float) -> Floats:
    """A Bessel function costs a hundred times as much as a cubic."""
    knots = np.arange(KNOTS + 1.0)
    matern = Covariance("matern", smoothness=round(float(np.exp(log_smoothness)), 14))
    return CubicSpline(knots, matern.correlation((knots * LAST_ROOT / KNOTS) ** 2)).c[::-1].T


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
        ends = self.mean.vector + np.outer(
            [-_MOST_DEVIATIONS, _MOST_DEVIATIONS], self.deviation.vector
        )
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
    """What the data and the user fix about all the mixtures that may be tried.

    Attributes
    ----------
    diameter : float
        Of the data, in metres. Their values are standardised.
    is_series : bool
        Whether there are several steps.
    has_offsets : bool
        Whether platform 0's sensors have offsets of their own.
    n_static : int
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
        """Return the prior of one mixture, whose weights follow the covariates if `is_driven`."""
        mean, width = (Mixture.filled(0, n_components, self.n_static, len(self.gain)) for _ in "mw")
        mean.shape[:, VARIANCE], width.shape[:, VARIANCE] = np.log(0.7 * n_components), 2.5
        mean.shape[:, RANGE], width.shape[:, RANGE] = np.log(self.diameter / 4), 2.0
        mean.shape[:, DURATION], width.shape[:, DURATION] = np.log(10), 2.5 * self.is_series
        width.shape[:, [ALONG_AXES, ALONG_DIAGONALS]] = 1.0 * is_anisotropic
        mean.shape[:, SMOOTHNESS] = np.log(self.smoothness or 0.8)
        width.shape[:, SMOOTHNESS] = 0.5 * (self.smoothness is None)
        # Without covariates, the weights' intercepts would only repeat the variances.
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
