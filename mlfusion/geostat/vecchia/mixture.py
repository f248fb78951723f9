"""The parameters of a mixture of Matern fields, and of the platforms that see it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from mlfusion.core.arrays import Floats
from mlfusion.geostat.covariance.stationary import Covariance

# The columns of `Mixture.shape`: logarithms, but for the two of anisotropy.
VARIANCE, RANGE, DURATION, ALONG_AXES, ALONG_DIAGONALS, SMOOTHNESS = range(N_SHAPE := 6)
# Correlations are tabulated against the square root of the lag, in which they are smooth at zero.
KNOTS, LAST_ROOT = 512, 4.5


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
    n_components, n_traits, n_platforms : int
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
        """The weights' intercepts and slopes, with shape (M, 1 + n_traits). Row 0 stays zero."""
        part = self.vector[N_SHAPE * self.n_components : -2 * self.n_platforms - 1]
        return part.reshape(self.n_components, -1)

    @property
    def gain(self) -> Floats:
        """Each platform's multiple of the field."""
        return self.vector[-2 * self.n_platforms - 1 : -self.n_platforms - 1]

    @property
    def noise(self) -> Floats:
        """The log variances of each platform's noise, and last of platform 0's lasting offsets."""
        return self.vector[-self.n_platforms - 1 :]

    @property
    def gains(self) -> Floats:
        """The platforms' gains, and last that of the truth."""
        return np.append(self.gain, 1.0)

    def weights(self, static: Floats) -> Floats:
        """Return the components' weights, with shape (n, M), for traits of shape (n, n_traits)."""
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
