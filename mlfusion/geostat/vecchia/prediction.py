"""Predict and simulate measurements, given the observed ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from mlfusion.core.arrays import Floats, Integers
from mlfusion.geostat.vecchia.likelihood import Conditionals, Estimate, blocks_of, last_entries
from mlfusion.geostat.vecchia.measurements import LEAST_NOISE, TRUTH, Measurements, PairCovariances
from mlfusion.geostat.vecchia.ordering import Tree, rank_observations

# Each coarser round of neighbours draws on this share of the one before.
_THINNING = 0.25
_MOST_COARSE_ROUNDS = 5
_SAME_STEP = 1e4


@dataclass(frozen=True)
class Predictor:
    """Kriging from neighbours at several scales.

    A target takes its nearest observations, then more from its own step, and then some from
    ever shorter starts of the maxmin ordering. Those lie ever wider apart, so a place deep in a
    gap sees all its sides. A target's result does not depend on the other targets.

    Attributes
    ----------
    observed : Measurements
    value : ndarray of shape (n,)
    rank : ndarray of shape (n,)
        The separate maxmin ordering.
    pace : float
        The length of a step in metres, for choosing neighbours.
    n_neighbors : int
        In the first round; each other adds a third as many.
    """

    observed: Measurements
    value: Floats
    rank: Integers
    pace: float
    n_neighbors: int

    @classmethod
    def of(cls, observed: Measurements, value: Floats, n_neighbors: int) -> Predictor:
        """Order the observations."""
        pace = observed.pace()
        rank = rank_observations(observed.places(pace), observed.is_point, "separate maxmin")
        return cls(observed, value, rank, pace, n_neighbors)

    @cached_property
    def _tree(self) -> Tree:
        return Tree.of(self.observed.places(self.pace))

    def moments(self, targets: Measurements, estimates: Sequence[Estimate]) -> Floats:
        """Return the targets' means and variances, with shape (2, n_estimates, n_targets).

        The variances include that of the coefficients.
        """
        n, places = len(self.value), targets.places(self.pace)
        order, both = Tree.of(places).order, Measurements.join([self.observed, targets])
        members = np.column_stack([self._neighbours(places[order]), n + order])
        factors = self._factors(both, members, estimates)
        value, result = np.pad(self.value, (0, len(order))), np.empty((2, len(factors), len(order)))
        for k, (estimate, factor) in enumerate(zip(estimates, factors, strict=True)):
            deviation = 1 / last_entries(factor)
            unseen = deviation[:, None] * (factor @ both.columns(estimate.mixture.gains))
            result[0, k, order] = unseen @ estimate.coefficients - deviation * (factor @ value)
            doubt = ((unseen @ estimate.covariance) * unseen).sum(axis=1)
            result[1, k, order] = deviation**2 + doubt
        return result

    def simulate(
        self, targets: Measurements, estimate: Estimate, count: int, random: np.random.Generator
    ) -> Floats:
        """Draw all targets jointly, with shape (n_targets, count).

        In maxmin order, each also conditions on its nearest earlier targets.
        """
        n, places = len(self.value), targets.places(self.pace)
        rank = rank_observations(places, targets.is_point, "joint maxmin")
        tree, both = Tree.of(places), Measurements.join([self.observed, targets])
        order, most = tree.order, np.array([min(self.n_neighbors, len(rank))])
        earlier = tree.earlier(rank, places[order], rank[order, None], most)
        earlier = np.where(earlier < 0, -1, n + earlier)
        neighbours = np.hstack([self._neighbours(places[order]), earlier])
        members = np.column_stack([np.sort(neighbours, axis=1), n + order])
        # The truth has no noise, but here its values are conditioned on.
        nugget = LEAST_NOISE * (both.platform == TRUTH)
        (factor,) = self._factors(both, members, [estimate], nugget)
        factor = factor[np.argsort(rank[order])]

        spread = random.multivariate_normal(0 * estimate.coefficients, estimate.covariance, count)
        mean = both.columns(estimate.mixture.gains) @ (estimate.coefficients + spread).T
        white = random.standard_normal((len(rank), count))
        white -= factor[:, :n] @ (self.value[:, None] - mean[:n])
        among = sparse.csr_array(factor[:, n + np.argsort(rank)])
        return mean[n:] + spsolve_triangular(among, white)[rank]

    def _neighbours(self, places: Floats) -> Integers:
        n, more = len(self.value), -(-self.n_neighbors // 3)
        rounds = [(n, min(self.n_neighbors, n), 1.0)]
        if n > self.n_neighbors and np.ptp(self.observed.step):
            rounds.append((n, 2 * more, _SAME_STEP))
        starts = (n * _THINNING ** np.arange(1, _MOST_COARSE_ROUNDS + 1)).astype(int)
        rounds += [(start, more, 1.0) for start in starts[starts >= more] if n > self.n_neighbors]
        limits, counts, stretches = map(np.array, zip(*rounds, strict=True))
        limits = np.tile(limits, (len(places), 1))
        return self._tree.earlier(self.rank, places, limits, counts, stretches)

    @staticmethod
    def _factors(
        both: Measurements,
        members: Integers,
        estimates: Sequence[Estimate],
        nugget: Floats | None = None,
    ) -> list[sparse.csr_array]:
        covariances = [PairCovariances(both, estimate.mixture) for estimate in estimates]
        parts = [
            [block.factor(own, len(both), nugget) for own in covariances]
            for block in map(Conditionals, blocks_of(members))
        ]
        return [sparse.vstack(own, format="csr") for own in zip(*parts, strict=True)]
