"""A covariance under which places agree if they are near each other, alike, or both."""

from dataclasses import dataclass

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.geostat.covariance import kernels
from mlfusion.geostat.covariance.pooled import PooledLikelihood

_INDEPENDENT_STEPS = 30
# Normal priors (mean, deviation) on logarithms. Ranges are shares of the median distance.
_PRIORS = {
    "range": (0.0, 1.0),
    "broad range": (1.0, 1.0),
    "both": (0.0, 1.5),
    "broad": (-1.0, 1.5),
    "alike": (-1.5, 1.5),
    "nugget": (-1.0, 1.5),
}
_SLOPE_PRIOR = (-3.25, 1.5)
_RELEVANCE_PRIOR = (-1.25, 1.5)
_NOISE_PRIOR = (0.0, 0.5)


@dataclass(frozen=True)
class ARDCovariance:
    """``M(d / range) (1 - both + both R) + broad M(d / broad_range) + alike R + z' slopes z``.

    ``M(h) = (1 + h) exp(-h)`` is Matern's correlation of smoothness 3/2, and
    ``R = exp(-sum_j relevance_j (z_j - z'_j)**2 / 2)`` is the ARD kernel of two places'
    standardised static covariates ``z``, such as elevation (Rasmussen and Williams 2006, 5.1).

    Attributes
    ----------
    range, broad_range : float
        Length scales in metres. A Matern `Covariance` has sqrt(12) times that as its range.
    both, broad, alike : float
        Variances, relative to that of the first term.
    slopes, relevance : ndarray of shape (n_static,)
    nugget : ndarray of shape (n_sites,)
        Each site's own variance, so that an erratic sensor has less say.
    """

    range: float
    broad_range: float
    both: float
    broad: float
    alike: float
    slopes: Floats
    relevance: Floats
    nugget: Floats

    def between(self, places: Floats, sites: Floats, static: Floats, others: Floats) -> Floats:
        """Return the covariances, without the nugget, of places and sites with those covariates."""
        shape = np.array([self.range, self.broad_range, self.both, self.broad, self.alike])
        static, others = np.ascontiguousarray(static), np.ascontiguousarray(others)
        return kernels.ard(places, sites, static, others, shape, self.slopes, self.relevance)


def fit_ard(xy: Floats, values: Floats, static: Floats) -> ARDCovariance:
    """Find the most probable covariance, given that each step has its own mean and variance.

    A series can tell two ranges apart, and each sensor's noise. A single step cannot, and is
    given instead the term that joins alike places at any distance.

    Parameters
    ----------
    xy : ndarray of shape (n_sites, 2)
        Metres.
    values : ndarray of shape (n_steps, n_sites)
        NaN where missing.
    static : ndarray of shape (n_sites, n_static)
        Standardised covariates that do not change.
    """
    cost = ARDCost(xy, values, static)
    return cost.covariance(cost.likelihood.most_probable(cost, cost.prior), cost.likelihood.median)


class ARDCost:
    """The negative log-likelihood of the parameters' logarithms, with its gradient."""

    def __init__(self, xy: Floats, values: Floats, static: Floats) -> None:
        self.likelihood = pairs = PooledLikelihood(xy, values, _INDEPENDENT_STEPS)
        self.series, (self.n_sites, self.n_static) = len(values) > 1, static.shape
        one, other = (static.T.take(sites, axis=1) for sites in (pairs.first, pairs.second))
        self.products, self.gaps = one * other, (one - other) ** 2 / 2
        self.same = np.flatnonzero(pairs.first == pairs.second)
        each_static = [_SLOPE_PRIOR] * self.n_static + [_RELEVANCE_PRIOR] * self.n_static
        each_site = [_NOISE_PRIOR] * (self.n_sites * self.series)
        self.prior = np.array([*_PRIORS.values(), *each_static, *each_site])

    def covariance(self, logs: Floats, metres: float = 1.0) -> ARDCovariance:
        """Return the covariance that the logarithms stand for."""
        ends = len(_PRIORS) + self.n_static * np.arange(3)
        shared, slopes, relevance, noise = np.split(np.exp(logs), ends)
        near, far, odds, broad, alike, nugget = shared.tolist()
        return ARDCovariance(
            range=near * metres,
            broad_range=far * metres,
            both=odds / (1 + odds),
            broad=broad * self.series,
            alike=alike * (not self.series),
            slopes=slopes,
            relevance=relevance,
            nugget=nugget * (noise if self.series else np.ones(self.n_sites)),
        )

    def __call__(self, logs: Floats) -> tuple[float, Floats]:
        """Return the value and the gradient."""
        c, pairs = self.covariance(logs), self.likelihood
        shape = np.array([c.range, c.broad_range, c.both, c.broad, c.alike])
        parts = pairs.distance, self.products, self.gaps, shape, c.slopes, c.relevance
        terms, covariances = _covariances(*parts)
        site = pairs.first[self.same]
        covariances[self.same] += c.nugget[site]
        value, slope = pairs(covariances)
        shared, by_static = _pull_back(slope, terms, *parts)
        noise = np.bincount(site, slope[self.same], self.n_sites) * c.nugget
        by_site = noise if self.series else noise[:0]
        return value, np.concatenate([shared, [noise.sum()], by_static, by_site])


@kernels.compiled
def _covariances(
    distance: Floats,
    products: Floats,
    gaps: Floats,
    shape: Floats,
    slopes: Floats,
    relevance: Floats,
) -> tuple[Floats, Floats]:
    """Return the pairs' near, broad and ARD terms, and their covariances without nugget."""
    terms, covariances = np.zeros((3, len(distance))), np.zeros(len(distance))
    near, broad, similar = terms[0], terms[1], terms[2]
    for k in range(len(slopes)):
        for i in range(len(distance)):
            similar[i] += gaps[k, i] * relevance[k]
            covariances[i] += products[k, i] * slopes[k]
    for i in range(len(distance)):
        similar[i] = kernels.decay(similar[i])
    for i in range(len(distance)):
        near[i] = kernels.matern_of_lengths(distance[i] / shape[0])
    for i in range(len(distance)):
        broad[i] = shape[3] * kernels.matern_of_lengths(distance[i] / shape[1])
    covariances += near * (1 + shape[2] * (similar - 1)) + broad + shape[4] * similar
    return terms, covariances


@kernels.compiled
def _pull_back(
    slope: Floats,
    terms: Floats,
    distance: Floats,
    products: Floats,
    gaps: Floats,
    shape: Floats,
    slopes: Floats,
    relevance: Floats,
) -> tuple[Floats, Floats]:
    """Turn a gradient by the pairs' covariances into one by the logarithms of the parameters."""
    near, broad, similar = terms[0] * slope, terms[1] * slope, terms[2]
    length, far, both, alike = shape[0], shape[1], shape[2], shape[4]
    blend = 1 + both * (similar - 1)
    shared = [
        (near * blend * distance**2 / (length * (length + distance))).sum(),
        (broad * distance**2 / (far * (far + distance))).sum(),
        (near * (blend - 1)).sum() * (1 - both),
        broad.sum(),
        (slope * similar).sum() * alike,
    ]
    by_static, on_similar = np.zeros((2, len(slopes))), similar * (both * near + alike * slope)
    for k in range(len(slopes)):
        by_static[0, k] = slopes[k] * (slope * products[k]).sum()
        by_static[1, k] = -relevance[k] * (on_similar * gaps[k]).sum()
    return np.array(shared), by_static.ravel()
