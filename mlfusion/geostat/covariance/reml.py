"""Fit a space-time covariance by restricted maximum likelihood (Patterson and Thompson 1971)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.spatial.distance import cdist

from mlfusion.core.arrays import Floats
from mlfusion.geostat.covariance.parameters import CovarianceFit, Parameters
from mlfusion.geostat.record import Record

_EXACT_READINGS = 400
_MOST_BLOCKS = 40
_BLOCK_READINGS = 160
_BLOCK_STEPS = 4, 16  # least and most
# Blocks repeat each other's sensors, so against the priors they count as this many at most.
_INDEPENDENT_BLOCKS = 8
_PRIOR_WIDTH = 2.0  # the standard deviation of each logarithm about its start
# The variance of a slope on a standardised covariate, as a share of the readings' variance.
_FREE_SLOPES, _TEMPERED_SLOPES = 1e4, 0.1


def fit_reml(record: Record, parameters: Parameters, *, tempered: bool = False) -> CovarianceFit:
    """Maximise the restricted likelihood: exactly for a small record, else summed over blocks.

    Parameters
    ----------
    record : Record
        With standardised covariates.
    parameters : Parameters
    tempered : bool, default False
        Add weak priors, which keep the answer sensible for a handful of sensors.
    """
    blocks = draw_blocks(record, parameters.model == "spatial")
    slopes = _TEMPERED_SLOPES if tempered else _FREE_SLOPES
    likelihood = RestrictedLikelihood(blocks, parameters, slopes)
    count = sum(map(len, blocks))
    precision = tempered * max(1, len(blocks) / _INDEPENDENT_BLOCKS) / _PRIOR_WIDTH**2

    def cost(logs: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood(logs)
        away = logs - parameters.start
        return (value + precision * away @ away / 2) / count, (gradient + precision * away) / count

    starts = parameters.starts(1 if tempered else 2)
    logs, _, converged = parameters.search(cost, starts, 1e-6 if tempered else 1e-9)
    freedom = count - len(blocks)
    objective = likelihood(logs)[0] + freedom * np.log(2 * np.pi * parameters.variance) / 2
    covariance = parameters.build(logs)
    return CovarianceFit(covariance, "reml", objective, converged, parameters.at_bounds(logs))


def draw_blocks(record: Record, single_steps: bool) -> list[Record]:
    """Sample compact groups of sites, each at pairs of successive steps both near and far apart."""
    steps, starts = record.lines
    if len(record) <= _EXACT_READINGS and not single_steps:
        return [record]
    if len(record) <= _EXACT_READINGS or (single_steps and len(steps) > 1):
        lines = np.unique(np.linspace(0, len(steps) - 1, 5 * _MOST_BLOCKS).round().astype(int))
        if np.diff(starts).max() <= _BLOCK_READINGS // 2 or len(record) <= _EXACT_READINGS:
            return [record[starts[line] : starts[line + 1]] for line in lines]
    random = np.random.default_rng(0)
    depth = int(np.clip(_BLOCK_READINGS * len(steps) // len(record), *_BLOCK_STEPS))
    depth = 1 if single_steps else min(depth, len(steps))
    n_blocks = min(_MOST_BLOCKS, -(-2 * len(record) // _BLOCK_READINGS))
    blocks = []
    for first in np.arange(n_blocks) * len(steps) // n_blocks:
        gaps = np.exp(random.uniform(0, np.log(max(2 * len(steps) / depth, 1)), depth)).astype(int)
        gaps[0], gaps[1::2] = 0, 1
        lines = np.unique((first + gaps.cumsum()) % len(steps))
        part = record[np.concatenate([np.arange(*starts[i : i + 2]) for i in lines])]
        distance = np.hypot(*(part.xy - part.xy[random.integers(len(part))]).T)
        blocks.append(part[np.sort(np.argsort(distance, kind="stable")[:_BLOCK_READINGS])])
    return blocks


class RestrictedLikelihood:
    """The negative restricted log-likelihood of independent blocks, and its gradient.

    Each block has its own unknown mean, and its own slopes of variance `slope_variance`. The
    covariance is evaluated once for each distinct distance and lag of a block.
    """

    def __init__(self, blocks: Sequence[Record], parameters: Parameters, slope_variance: float):
        self.parameters = parameters
        pairs = [
            (_distinct(cdist(block.xy, block.xy)), _distinct(abs(block.step[:, None] - block.step)))
            for block in blocks
        ]
        n_distances, n_lags = (max(len(pair[axis][0]) for pair in pairs) for axis in (0, 1))
        self.distance = np.zeros((len(blocks), 1, n_distances))
        self.lag = np.zeros((len(blocks), n_lags, 1))
        self.blocks = []
        for number, block in enumerate(blocks):
            (distances, by_distance), (lags, by_lag) = pairs[number]
            self.distance[number, 0, : len(distances)] = distances
            self.lag[number, : len(lags), 0] = lags
            centred = block.columns - block.columns.mean(axis=0)
            fixed = slope_variance * centred[:, 1:] @ centred[:, 1:].T
            fixed += np.diag(block.noise / parameters.variance + 1e-8)
            values = centred[:, 0] / np.sqrt(parameters.variance)
            self.blocks.append((by_lag * n_distances + by_distance, fixed, values))

    def __call__(self, logs: Floats) -> tuple[float, Floats]:
        """Return the value, for readings in units of their deviation, and the gradient."""
        tables = self.parameters.build(logs)(self.distance, self.lag) / self.parameters.variance
        total, weight = 0.0, np.empty_like(tables)
        for table, out, (index, fixed, values) in zip(tables, weight, self.blocks, strict=True):
            root, failed = dpotrf((table.take(index) + fixed).T, lower=True, overwrite_a=True)
            if failed:
                return 1e12, np.zeros(len(logs))
            total += 2 * np.log(root.diagonal()).sum()
            lower = dpotri(root, lower=True, overwrite_c=True)[0]
            sides = np.column_stack([np.ones(len(values)), values])
            pull, dual = (lower @ sides + lower.T @ sides - lower.diagonal()[:, None] * sides).T
            information = pull.sum()
            dual = dual - pull * dual.sum() / information
            total += np.log(information) + dual @ values
            # The index is symmetric, so one triangle of the inverse can stand for both.
            slope, vectors = 2 * lower.T, np.column_stack([pull / np.sqrt(information), dual])
            slope[np.diag_indices(len(values))] /= 2
            slope -= vectors @ vectors.T.copy()
            out.flat = np.bincount(index.ravel(), slope.ravel(), out.size)
        gradient = self.parameters.slopes(logs, self.distance, self.lag, weight)
        return float(total / 2), gradient / (2 * self.parameters.variance)


def _distinct(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, index = np.unique(matrix, return_inverse=True)
    return values, index.reshape(matrix.shape)
