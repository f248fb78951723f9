"""Vecchia's likelihood of observed measurements, with the mean's coefficients profiled out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.core.runtime.progress import reporting
from mlfusion.geostat.vecchia.conditionals import Conditionals, blocks_of, last_entries
from mlfusion.geostat.vecchia.measurements import Measurements
from mlfusion.geostat.vecchia.mixture import Mixture
from mlfusion.geostat.vecchia.pairs import PairCovariances
from mlfusion.geostat.vecchia.tree import Tree

# Slopes and offsets, all standardised, have normal priors with a deviation of ten.
COEFFICIENT_PRECISION = 0.01
_INFORMATIVE = 256


@dataclass(frozen=True)
class Estimate:
    """A mixture, with the normal distribution of the mean's coefficients that goes with it.

    Attributes
    ----------
    mixture : Mixture
    coefficients : ndarray of shape (p + b,)
        The generalised least-squares slopes, and then the offsets.
    covariance : ndarray of shape (p + b, p + b)
    cost : float
        Minus the log-likelihood, with the coefficients' weak penalty.
    """

    mixture: Mixture
    coefficients: Floats
    covariance: Floats
    cost: float


class Likelihood:
    """The product of each observation's density given its nearest earlier ones.

    Parameters
    ----------
    observed : Measurements
    value : ndarray of shape (n,)
    places : ndarray of shape (n, 3)
        By which neighbours are chosen. They never enter a covariance.
    rank : ndarray of shape (n,)
        The ordering.
    n_neighbors : int
    terms : ndarray of int, optional
        The observations whose densities count; by default all.
    n_jobs : int, optional
    """

    def __init__(
        self,
        observed: Measurements,
        value: Floats,
        places: Floats,
        rank: Integers,
        n_neighbors: int,
        terms: Integers | None = None,
        n_jobs: int | None = 1,
    ) -> None:
        self.observed, self.value, self.n_jobs = observed, value, n_jobs
        tree, count = Tree.of(places), np.array([max(min(n_neighbors, len(value) - 1), 1)])
        self.terms = tree.order if terms is None else tree.order[np.isin(tree.order, terms)]
        neighbours = tree.earlier(rank, places[self.terms], rank[self.terms, None], count)
        self.blocks = self._each(Conditionals, blocks_of(np.column_stack([neighbours, self.terms])))
        self.weight = _thinned(self.terms[np.argsort(rank[self.terms])], observed.platform)

    def __len__(self) -> int:
        return len(self.terms)

    def factor(self, mixture: Mixture) -> sparse.csr_array:
        """Return the sparse ``F``, a row for each term, with ``F' F`` near the precision."""
        covariances = PairCovariances(self.observed, mixture)
        parts = self._each(lambda block: block.factor(covariances, len(self.value)), self.blocks)
        return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")

    def estimate(self, mixture: Mixture) -> tuple[Estimate, sparse.csr_array]:
        """Fit the coefficients under a mixture, and return them with the factor."""
        factor = self.factor(mixture)
        normaliser = len(self) * np.log(2 * np.pi) / 2 - np.log(last_entries(factor)).sum()
        white, columns = factor @ self.value, factor @ self.observed.columns(mixture.gains)
        penalty = COEFFICIENT_PRECISION * np.eye(columns.shape[1])
        covariance = np.linalg.pinv(columns.T @ columns + penalty, hermitian=True)
        coefficients = covariance @ (columns.T @ white)
        misfit = (
            np.sum((white - columns @ coefficients) ** 2) + coefficients @ penalty @ coefficients
        )
        return Estimate(mixture, coefficients, covariance, float(normaliser + misfit / 2)), factor

    def score(
        self, estimate: Estimate, factor: sparse.csr_array, free: Integers
    ) -> tuple[Floats, Floats]:
        """Return the cost's gradient and expected Hessian, by `free` and then the coefficients."""
        mixture, observed = estimate.mixture, self.observed
        columns = observed.columns(mixture.gains)
        residual = self.value - columns @ estimate.coefficients
        covariances = PairCovariances(observed, mixture, free)
        parts = self._each(
            lambda block: block.score(covariances, residual, self.weight), self.blocks
        )
        more = (0, columns.shape[1])
        gradient, information = (
            np.pad(np.sum(part, axis=0), more) for part in zip(*parts, strict=True)
        )

        # A gain also scales the mean.
        platform = mixture.like(np.arange(len(mixture.vector), dtype=float)).gain
        gained = np.flatnonzero(np.isin(free, platform))
        field = observed.design @ estimate.coefficients[: observed.design.shape[1]]
        by_gain = field[:, None] * (platform[observed.platform, None] == free[gained])
        white = factor @ np.hstack([by_gain, columns])
        linear = np.append(gained, len(free) + np.arange(columns.shape[1]))
        gradient[gained] -= (factor @ residual) @ white[:, : len(gained)]
        information[np.ix_(linear, linear)] += white.T @ white
        information[linear[len(gained) :], linear[len(gained) :]] += COEFFICIENT_PRECISION
        return gradient, information

    def _each(self, work: Callable[[Any], Any], items: list) -> list:
        with reporting(None):
            return run_threads(work, items, self.n_jobs, "Conditioning")


def _thinned(terms: Integers, platform: Integers) -> Floats:
    """Weigh a sample of the ordered terms, whose information then stands for that of all.

    Each platform's early terms span distances that no others do, and are all kept. After
    those, ever fewer are.
    """
    weight = np.zeros(len(platform))
    for number in np.unique(platform):
        own = terms[platform[terms] == number]
        position = np.arange(len(own))
        stride = 2 ** np.log2((position / _INFORMATIVE).clip(min=1)).astype(int)
        weight[own] = stride * (position % stride == 0)
    return weight
