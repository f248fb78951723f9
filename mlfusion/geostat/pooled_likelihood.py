"""The likelihood of one spatial covariance for many steps, each with its own mean and variance."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numba import njit
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

from mlfusion.core.arrays import Floats, Integers, Mask

_MOST_BLOCKS = 100
_BLOCK_SITES = 40
_LONE_BLOCK_SITES = 200


class PooledLikelihood:
    """The restricted likelihood (Patterson and Thompson 1971), summed over a sample of steps.

    Each step is cut to a block of neighbouring sites, so the cost does not grow with the record.

    Parameters
    ----------
    xy : ndarray of shape (n_sites, 2)
        Metres.
    values : ndarray of shape (n_steps, n_sites)
        NaN where missing.
    independent : int
        Successive steps repeat each other, so a long record counts as this many.

    Attributes
    ----------
    first, second : ndarray of shape (n_pairs,)
        The pairs of sites that share a block, including each site with itself.
    reach : float
        The median distance between sites, in metres.
    distance : ndarray of shape (n_pairs,)
        As shares of `reach`.
    """

    def __init__(self, xy: Floats, values: Floats, independent: int) -> None:
        lags = pdist(xy[:: 1 + len(xy) // 500])
        self.reach = float(np.median(lags)) if lags.any() else 1.0
        steps, sites, self.weight = _draw_blocks(xy, values, independent)
        block = np.ma.masked_invalid(values[steps[:, None], sites])
        block = block - block.mean(axis=1, keepdims=True)
        self.present = ~np.ma.getmaskarray(block)
        self.values = (block / block.std(axis=1, keepdims=True)).filled(0)
        low, high = (end(sites[:, :, None], sites[:, None]) for end in (np.minimum, np.maximum))
        pairs, pair = np.unique(low * len(xy) + high, return_inverse=True)
        self.pair = pair.reshape(low.shape)
        self.first, self.second = np.divmod(pairs, len(xy))
        self.distance = np.linalg.norm(xy[self.first] - xy[self.second], axis=1) / self.reach

    def __call__(self, covariances: Floats) -> tuple[float, Floats]:
        """Return the negative log-likelihood of the pairs' covariances, and its gradient."""
        value, gradient = _sum_blocks(covariances, self.pair, self.present, self.values)
        return self.weight * value / 2, self.weight * gradient / 2

    def most_probable(
        self, cost: Callable[[Floats], tuple[float, Floats]], prior: Floats
    ) -> Floats:
        """Minimise a cost of logarithms, under normal priors given as rows of (mean, deviation)."""
        centre, width = prior.T

        def posterior(surprise: Floats) -> tuple[float, Floats]:
            value, gradient = cost(centre + width * surprise)
            return value + float(surprise @ surprise) / 2, gradient * width + surprise

        if not len(self.first):
            return centre
        limits = np.column_stack([(-8 - centre) / width, (6 - centre) / width])
        best = minimize(posterior, 0 * centre, jac=True, bounds=limits, options={"ftol": 1e-5})
        return centre + width * best.x


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _sum_blocks(
    covariances: Floats, pair: Integers, present: Mask, values: Floats
) -> tuple[float, Floats]:
    """Return twice the negative log-likelihood and its gradient, summed over the blocks."""
    value, gradient = 0.0, np.zeros(len(covariances))
    for block in range(len(pair)):
        kept = np.flatnonzero(present[block])
        n, y, pairs = len(kept), values[block][kept], pair[block][kept][:, kept]
        precision = np.empty((n, n))
        for i in range(n):
            for j in range(n):
                precision[i, j] = covariances[pairs[i, j]]
        value += _invert(precision)
        pull, dual = precision.sum(axis=1), (precision * y).sum(axis=1)
        information = pull.sum()
        dual -= pull * (dual.sum() / information)
        misfit = (dual * y).sum()
        value += np.log(information) + (n - 1) * np.log(misfit)
        for i in range(n):
            mean, scale = pull[i] / information, dual[i] * (n - 1) / misfit
            for j in range(n):
                gradient[pairs[i, j]] += precision[i, j] - mean * pull[j] - scale * dual[j]
    return value, gradient


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _invert(matrix: Floats) -> float:
    """Invert a positive definite matrix in place by sweeps, and return its log-determinant.

    At these sizes that is several times quicker than LAPACK.
    """
    n, total, row = len(matrix), 0.0, np.empty(len(matrix))
    for k in range(n):
        pivot = max(matrix[k, k], 1e-12)
        total += np.log(pivot)
        matrix[k, k] = 1
        for j in range(n):
            row[j] = matrix[k, j] / pivot
        for i in range(n):
            factor, matrix[i, k] = matrix[i, k], 0
            line = matrix[i]
            for j in range(n):
                line[j] -= factor * row[j]
        for j in range(n):
            matrix[k, j] = row[j]
    return total


def _draw_blocks(xy: Floats, values: Floats, independent: int) -> tuple[Integers, Integers, float]:
    """Choose steps, in proportion to their spread, and a compact block of sites for each."""
    readings = np.ma.masked_invalid(values)
    spread = readings.std(axis=1).filled(0)
    varied = spread > 1e-9 * abs(readings).max(axis=1).filled(0)
    share = spread * (varied & (readings.count(axis=1) >= 3))
    if not share.any():
        return np.zeros(0, dtype=int), np.zeros((0, 1), dtype=int), 0.0
    n_steps = int(np.count_nonzero(share))
    size = min(len(xy), _BLOCK_SITES if n_steps > 5 else _LONE_BLOCK_SITES)
    n_blocks = min(_MOST_BLOCKS, n_steps * -(-len(xy) // size))
    steps = np.searchsorted(np.cumsum(share) / share.sum(), (np.arange(n_blocks) + 0.5) / n_blocks)
    # The golden ratio spreads the blocks' centres evenly over the sites.
    centres = xy[(np.arange(n_blocks) * 0.618034 % 1 * len(xy)).astype(int)]
    distance = np.linalg.norm(xy - centres[:, None], axis=2)
    sites = np.argsort(np.where(np.isnan(values[steps]), np.inf, distance), kind="stable")[:, :size]
    usable = np.ma.masked_invalid(values[steps[:, None], sites]).std(axis=1) > 1e-6 * spread[steps]
    weight = min(n_steps, independent) * len(xy) / (size * max(usable.sum(), 1))
    return steps[usable], sites[usable], min(1.0, weight)
