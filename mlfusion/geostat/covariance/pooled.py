"""Fit one exponential correlation to all the time steps of a record."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.geostat.covariance.kernels import exponential
from mlfusion.geostat.covariance.pooled_likelihood import PooledLikelihood

_INDEPENDENT_STEPS = 10
# Normal priors (mean, deviation) on the logarithms of the range, as a share of the network's
# median distance, and of the nugget. They keep the answer sensible for a handful of sensors.
_PRIOR = np.array([(0.0, 1.0), (-1.0, 1.5)])


@dataclass(frozen=True)
class PooledCovariance:
    """The covariance ``exp(-d / range) + nugget``, up to a factor.

    Kriging weights do not depend on that factor, so each step may have its own.

    Attributes
    ----------
    range : float
        Metres.
    nugget : float
        The variance that sites do not share, relative to the spatial part.
    """

    range: float
    nugget: float

    def spatial(self, distance: Floats) -> Floats:
        """Return the spatial part at distances in metres."""
        return np.exp(distance * (-1 / self.range))

    def between(self, places: Floats, sites: Floats, static: Floats, others: Floats) -> Floats:
        """Return the same between places and sites, whose covariates play no part."""
        return exponential(places, sites, self.range)


def fit_pooled(xy: Floats, values: Floats) -> PooledCovariance:
    """Find the most probable covariance, given that each step has its own mean and variance.

    Parameters
    ----------
    xy : ndarray of shape (n_sites, 2)
        Metres.
    values : ndarray of shape (n_steps, n_sites)
        NaN where missing.
    """
    likelihood = PooledLikelihood(xy, values, _INDEPENDENT_STEPS)
    same = likelihood.first == likelihood.second

    def cost(logs: Floats) -> tuple[float, Floats]:
        lag, nugget = likelihood.distance / np.exp(logs[0]), same * np.exp(logs[1])
        value, slope = likelihood(np.exp(-lag) + nugget)
        return value, np.array([lag * np.exp(-lag), nugget]) @ slope

    share, nugget = np.exp(likelihood.most_probable(cost, _PRIOR)).tolist()
    return PooledCovariance(share * likelihood.median, nugget)
