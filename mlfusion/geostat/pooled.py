"""Fit one spatial correlation to all the time steps of a record."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

from mlfusion.core.arrays import Floats, Integers, Mask

_MOST_BLOCKS = 100
_BLOCK_SITES = 40
_LONE_BLOCK_SITES = 200
# Successive steps repeat each other, so a long record counts as this many independent ones.
_INDEPENDENT_STEPS = 10
# Normal priors (mean, deviation) on the logarithms: of the range as a share of the network's
# median distance, of the nugget, and of the variance of each covariate's slope.
_RANGE_PRIOR = (0.0, 1.0)
_NUGGET_PRIOR = (-1.0, 1.5)
_SLOPE_PRIOR = (-3.0, 1.5)


@dataclass(frozen=True)
class PooledCovariance:
    """The covariance ``exp(-d / range) + sum_j slopes_j z_j z'_j + nugget``, up to a factor.

    Kriging weights do not depend on that factor, so each step may have its own.

    Attributes
    ----------
    range : float
        Metres.
    nugget : float
        The variance that sites do not share, relative to the spatial part.
    slopes : ndarray of shape (n_drift,)
        The variance of the slope that each step has on a standardised covariate ``z``.
    """

    range: float
    nugget: float
    slopes: Floats

    def spatial(self, distance: Floats) -> Floats:
        """Return the spatial part at distances in metres."""
        return np.exp(distance * (-1 / self.range))


def fit_pooled(xy: Floats, values: Floats, drift: Floats | None = None) -> PooledCovariance:
    """Find the most probable covariance, given that each step has its own mean and variance.

    The restricted likelihood (Patterson and Thompson 1971) is summed over a sample of steps,
    each cut to a block of neighbouring sites, so the cost does not grow with the record. Weak
    priors keep the answer sensible for a handful of sensors.

    Parameters
    ----------
    xy : ndarray of shape (n_sites, 2)
        Metres.
    values : ndarray of shape (n_steps, n_sites)
        NaN where missing.
    drift : ndarray of shape (n_sites, n_drift), optional
        Standardised covariates of the sites.
    """
    drift = np.zeros((len(xy), 0)) if drift is None else drift
    lags = pdist(xy[:: 1 + len(xy) // 500])
    reach = float(np.median(lags)) if lags.any() else 1.0
    centre, width = np.array([_RANGE_PRIOR, _NUGGET_PRIOR, *[_SLOPE_PRIOR] * drift.shape[1]]).T
    best = centre
    if blocks := _draw_blocks(xy, values):
        likelihood = BlockLikelihood(xy / reach, values, drift, *blocks)

        def cost(logs: Floats) -> tuple[float, Floats]:
            value, gradient = likelihood(logs)
            surprise = (logs - centre) / width
            return value + surprise @ surprise / 2, gradient + surprise / width

        limits = [(-7.0, 6.0)] * len(centre)
        best = minimize(cost, centre, jac=True, bounds=limits, options={"ftol": 1e-5}).x
    return PooledCovariance(
        reach * float(np.exp(best[0])), float(np.exp(best[1])), np.exp(best[2:])
    )


def _draw_blocks(xy: Floats, values: Floats) -> tuple[Integers, Integers, Floats] | None:
    """Choose steps, in proportion to their spread, and a compact block of sites for each."""
    readings = np.ma.masked_invalid(values)
    spread = readings.std(axis=1).filled(0)
    varied = spread > 1e-9 * abs(readings).max(axis=1).filled(0)
    share = spread * (varied & (readings.count(axis=1) >= 3))
    if not share.any():
        return None
    n_steps = int(np.count_nonzero(share))
    size = min(len(xy), _BLOCK_SITES if n_steps > 5 else _LONE_BLOCK_SITES)
    n_blocks = min(_MOST_BLOCKS, n_steps * -(-len(xy) // size))
    steps = np.searchsorted(np.cumsum(share) / share.sum(), (np.arange(n_blocks) + 0.5) / n_blocks)
    # The golden ratio spreads the blocks' centres evenly over the sites.
    centres = xy[(np.arange(n_blocks) * 0.618034 % 1 * len(xy)).astype(int)]
    distance = np.linalg.norm(xy - centres[:, None], axis=2)
    sites = np.argsort(np.where(np.isnan(values[steps]), np.inf, distance), kind="stable")[:, :size]
    usable = np.ma.masked_invalid(values[steps[:, None], sites]).std(axis=1) > 1e-6 * spread[steps]
    if not usable.any():
        return None
    weight = min(1.0, min(n_steps, _INDEPENDENT_STEPS) * len(xy) / (size * usable.sum()))
    return steps[usable], sites[usable], np.full(usable.sum(), weight)


class BlockLikelihood:
    """The negative restricted log-likelihood of blocks of readings, and its gradient.

    Its argument holds the logarithms of the range, the nugget and the slopes' variances.
    """

    def __init__(
        self,
        xy: Floats,
        values: Floats,
        drift: Floats,
        steps: Integers,
        sites: Integers,
        weight: Floats,
    ) -> None:
        block = np.ma.masked_invalid(values[steps[:, None], sites])
        block = block - block.mean(axis=1, keepdims=True)
        self.present: Mask = ~np.ma.getmaskarray(block)
        self.values = (block / block.std(axis=1, keepdims=True)).filled(0)
        self.drift = drift[sites] * self.present[..., None]
        self.distance = np.linalg.norm(xy[sites][:, :, None] - xy[sites][:, None], axis=3)
        self.pairs = self.present[:, :, None] & self.present[:, None]
        self.weight = weight

    def __call__(self, logs: Floats) -> tuple[float, Floats]:
        """Return the value and the gradient."""
        reach, nugget, slopes = np.exp(logs[0]), np.exp(logs[1]), np.exp(logs[2:])
        spatial = np.exp(-self.distance / reach) * self.pairs
        covariance = spatial + (self.drift * slopes) @ self.drift.transpose(0, 2, 1)
        diagonal = np.arange(covariance.shape[1])
        # A missing site stands alone with unit variance, which adds nothing to either result.
        covariance[:, diagonal, diagonal] += np.where(self.present, nugget, 1.0)

        precision = np.linalg.inv(covariance) * self.pairs
        pull = precision.sum(axis=2)
        information = pull.sum(axis=1)
        precision -= pull[:, :, None] * (pull / information[:, None])[:, None]
        dual = np.einsum("bij,bj->bi", precision, self.values)
        misfit = np.einsum("bi,bi->b", dual, self.values)
        freedom = self.present.sum(axis=1) - 1
        value = np.linalg.slogdet(covariance)[1] + np.log(information) + freedom * np.log(misfit)

        slope = precision - dual[:, :, None] * (dual * (freedom / misfit)[:, None])[:, None]
        slope *= self.weight[:, None, None] / 2
        gradient = [
            np.vdot(slope, spatial * self.distance) / reach,
            nugget * np.einsum("bii->", slope),
            *slopes * np.einsum("bij,bij->j", slope @ self.drift, self.drift),
        ]
        return float(self.weight @ value / 2), np.array(gradient)
