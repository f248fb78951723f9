"""The solver that factors the whole covariance of the observations: for small problems."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from mlfusion.core.arrays import Floats, Integers
from mlfusion.geostat.banded import inverse_root
from mlfusion.geostat.latent.system import Parameters, Solver, System, decay_slope

# Below this many observations, sparse products cost more than they save.
_FEW = 300


class DenseSolver(Solver):
    """Exact, in time cubic in the number of observations."""

    @classmethod
    def seconds(cls, system: System, n_steps: int) -> float:
        """Guess the cost of `score` on so many steps."""
        n = len(system.value) * n_steps / len(system.steps)
        return 1e-3 + 2e-8 * len(system.spaces) * n**2 + 1e-10 * n**3

    def _blocks(self, matrix: sparse.csr_array) -> list[Floats]:
        columns = matrix.toarray() if len(self.system.value) < _FEW else matrix.tocsc()
        return [columns[:, self.system.block(b)] for b in range(len(self.system.spaces))]

    @cached_property
    def _operators(self) -> list[Floats]:
        return self._blocks(self.system.operator(self.parameters.loading))

    def _decay(self, b: int, step: Integers, slope: bool = False) -> Floats:
        """Effect b's correlation in time, or its derivative, between steps and observations."""
        system, persistence = self.system, self.parameters.persistence[b]
        distinct, number = np.unique(step, return_inverse=True)
        lag = abs(distinct[:, None] - system.step)
        table = decay_slope(persistence, lag) if slope else persistence**lag
        return table if len(distinct) == 1 else table[number]

    @cached_property
    def _root(self) -> Floats:
        """The inverse of K's Cholesky factor."""
        matrix = np.diag(self.parameters.noise[self.system.platform] ** 2)
        for b, operator in enumerate(self._operators):
            spatial = operator @ (operator @ self.covariances[b]).T
            matrix += spatial * self._decay(b, self.system.step)
        return inverse_root(matrix)

    def log_likelihood(self) -> float:
        """Return the log density of the observations."""
        white = self._root @ self.system.value
        constant = len(white) * np.log(2 * np.pi)
        return float(np.log(self._root.diagonal()).sum() - (white @ white + constant) / 2)

    def solve(self, columns: Floats) -> Floats:
        """Apply the inverse of K to columns."""
        return self._root.T @ (self._root @ columns)

    def score(self) -> tuple[float, Parameters]:
        """Return `log_likelihood` and its derivatives."""
        system, result = self.system, self.parameters.zeros()
        solved = self.solve(system.value)
        by_matrix = (np.outer(solved, solved) - self._root.T @ self._root) / 2
        np.add.at(result.noise, system.platform, 2 * by_matrix.diagonal())
        result.noise[:] *= self.parameters.noise
        for b, basis in enumerate(self._blocks(system.basis)):
            operator, covariance = self._operators[b], self.covariances[b]
            by_spatial = operator.T @ (by_matrix * self._decay(b, system.step))
            self._chain(result, b, by_spatial @ operator)
            by_rows = (basis @ covariance * by_spatial.T).sum(axis=1)
            np.add.at(result.loading[:, b], system.platform, 2 * by_rows)
            if not system.persistent[b]:
                spatial = operator @ (operator @ covariance).T
                slope = self._decay(b, system.step, slope=True)
                result.persistence[b] = (by_matrix * spatial * slope).sum()
        return self.log_likelihood(), result

    def moments(self, weights: sparse.csr_array, step: Integers) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of each row's weighted state at its step."""
        dense, prior = weights.toarray(), np.zeros(len(step))
        cross = np.zeros((len(step), len(self.system.value)))
        for b, operator in enumerate(self._operators):
            own = dense[:, self.system.block(b)]
            spread = own @ self.covariances[b]
            prior += (spread * own).sum(axis=1)
            cross += (operator @ spread.T).T * self._decay(b, step)
        white = cross @ self._root.T
        return white @ (self._root @ self.system.value), prior - (white**2).sum(axis=1)
