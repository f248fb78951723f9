"""The solver that works with sparse precision matrices: for thousands of footprints a step."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mlfusion.core.arrays import Floats, Integers
from mlfusion.geostat.banded import BandedCholesky, inverse_root
from mlfusion.geostat.latent.spaces import MeshField
from mlfusion.geostat.latent.system import Parameters, Solver, System

# Unknowns times bandwidth. The factor and the inverse take 32 bytes for each.
_MOST_ENTRIES = 1.5e7
_NUDGE = 1e-6


def time_precision(steps: Integers, persistence: float) -> Floats:
    """Return the inverse of ``persistence**|lag|`` over ascending steps, which is tridiagonal."""
    decay = persistence ** np.diff(steps)
    whiten = np.eye(len(steps)) - np.diag(decay, -1)
    return whiten.T @ (whiten / np.r_[1, 1 - decay**2][:, None])


class Unknowns:
    """The numbering of all effects' values over some steps.

    Mesh values come first, vertex by vertex, which makes a band. The few values that touch
    every vertex follow, as its border.
    """

    def __init__(self, system: System, steps: Integers) -> None:
        self.steps = steps
        meshed = np.array([isinstance(space, MeshField) for space in system.spaces])
        depth = np.where(system.persistent, 1, len(steps))[system.effect]
        vertex = np.arange(len(depth)) - np.searchsorted(system.effect, system.effect)
        self.meshed = meshed[system.effect]
        order = np.lexsort((vertex, ~self.meshed))
        first = np.empty_like(depth)
        first[order] = np.cumsum(depth[order]) - depth[order]
        self.number = first + np.minimum(np.arange(len(steps))[:, None], depth - 1)
        self.count, self.band = int(depth.sum()), int(depth[self.meshed].sum())

    def spread(self, weights: sparse.csr_array, step: Integers) -> sparse.csr_array:
        """Turn weights on the state at each row's step into weights on the unknowns."""
        line = np.repeat(np.searchsorted(self.steps, step), np.diff(weights.indptr))
        parts = weights.data.copy(), self.number[line, weights.indices], weights.indptr.copy()
        return sparse.csr_array(parts, shape=(len(step), self.count))


class Belief(NamedTuple):
    """The unknowns' posterior. Where it is needed, its covariance is ``near + far @ far.T``."""

    unknowns: Unknowns
    mean: Floats
    near: sparse.csr_array
    far: Floats

    def covariance(self, one: sparse.csr_array, other: sparse.csr_array) -> Floats:
        """Return the covariance of each row's two weighted sums."""
        far = np.einsum("ij,ij->i", one @ self.far, other @ self.far)
        return (one @ self.near).multiply(other).sum(axis=1) + far


class SparseSolver(Solver):
    """For fields on one mesh. Exact for records of up to `most_steps`.

    In a longer record, `moments` conditions each step on that many of the nearest.
    """

    def __init__(
        self, system: System, parameters: Parameters, steps: Integers | None = None
    ) -> None:
        super().__init__(system, parameters)
        self.steps = system.steps if steps is None else steps

    @staticmethod
    def _band(system: System, n_steps: int) -> tuple[int, int]:
        """The number of mesh values over so many steps, and the width of their band."""
        fields = [b for b, space in enumerate(system.spaces) if isinstance(space, MeshField)]
        mesh = system.spaces[fields[0]].mesh  # type: ignore[attr-defined]
        width = 2 * min(mesh.number.shape)
        for b in fields:
            part = system.basis[:, system.block(b)]
            starts = part.indptr[:-1][np.diff(part.indptr) > 0]
            ends = [pick.reduceat(part.indices, starts) for pick in (np.maximum, np.minimum)]
            width = max(width, int((ends[0] - ends[1]).max(initial=0)))
        depth = int(np.where(system.persistent[fields], 1, n_steps).sum())
        return depth * len(mesh), depth * width

    @classmethod
    def most_steps(cls, system: System) -> int:
        """Return how many steps fit in about half a gigabyte, but at least three."""
        (fixed, _), (size, width) = cls._band(system, 0), cls._band(system, 1)
        return max(int((np.sqrt(_MOST_ENTRIES * size / width) - fixed) / (size - fixed)), 3)

    @classmethod
    def seconds(cls, system: System, n_steps: int) -> float:
        """Estimate the cost of `score` on so many steps."""
        size, width = cls._band(system, n_steps)
        return size * (2e-5 + 3e-10 * width**2)

    @cached_property
    def _unknowns(self) -> Unknowns:
        return Unknowns(self.system, self.steps)

    @cached_property
    def _operator(self) -> sparse.csr_array:
        operator = self.system.operator(self.parameters.loading)
        return self._unknowns.spread(operator, self.system.step)

    @property
    def _noise(self) -> Floats:
        return self.parameters.noise[self.system.platform] ** 2

    def _in_time(self, b: int, nudge: float = 0) -> Floats:
        steps = self.steps[:1] if self.system.persistent[b] else self.steps
        return time_precision(steps, self.parameters.persistence[b] + nudge)

    def _embed(self, b: int, in_time: Floats, in_space: sparse.csr_array) -> sparse.csr_array:
        """Place effect b's Kronecker product among the unknowns."""
        product = sparse.kron(in_time / self.parameters.sd[b] ** 2, in_space, format="coo")
        number = self._unknowns.number[: len(in_time), self.system.block(b)].ravel()
        places = number[product.row], number[product.col]
        return sparse.csr_array((product.data, places), shape=(self._unknowns.count,) * 2)

    @cached_property
    def _priors(self) -> list[sparse.csr_array]:
        return [
            self._embed(b, self._in_time(b), space.precision(self.parameters.range[b]))
            for b, space in enumerate(self.system.spaces)
        ]

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        """The pairs of mesh values whose covariance the score or a prediction can need."""
        system, unknowns, corners = self.system, self._unknowns, []
        for b, space in enumerate(system.spaces):
            if isinstance(space, MeshField):
                corners.append(unknowns.number[:, system.block(b).start + space.mesh.triangles])
        joined = np.concatenate(corners, axis=2).reshape(-1, 3 * len(corners))
        parts = np.ones(joined.size), joined.ravel(), np.arange(0, joined.size + 1, joined.shape[1])
        triangles = sparse.csr_array(parts, shape=(len(joined), unknowns.band))
        seen = abs(unknowns.spread(system.basis, system.step)[:, : unknowns.band])
        prior = sum(map(abs, self._priors))[: unknowns.band, : unknowns.band]  # type: ignore[index]
        return triangles.T @ triangles + seen.T @ seen + prior

    @cached_property
    def _factor(self) -> tuple[BandedCholesky, Floats, float]:
        """The band's factor, the border's share of the covariance, and the log determinant."""
        band, operator = self._unknowns.band, self._operator
        whole = sum(self._priors) + operator.T @ sparse.diags_array(1 / self._noise) @ operator
        pattern = self._pattern.tocoo()
        factor = BandedCholesky(whole[:band, :band], int((pattern.row - pattern.col).max()))
        border = whole[:, band:].toarray()
        solved = factor.solve(border[:band])
        root = inverse_root(border[band:] - border[:band].T @ solved)
        log_det = factor.log_det - 2 * np.log(root.diagonal()).sum()
        return factor, np.vstack([-solved @ root.T, root.T]), log_det

    def _mean(self, columns: Floats) -> Floats:
        factor, far, _ = self._factor
        pulled = self._operator.T @ (columns / self._noise[:, None])
        mean = far @ (far.T @ pulled)
        mean[: factor.n] += factor.solve(pulled[: factor.n])
        return mean

    def _belief(self) -> Belief:
        factor, far, _ = self._factor
        near = factor.inverse_on(self._pattern)
        near.resize((len(far), len(far)))
        return Belief(self._unknowns, self._mean(self.system.value[:, None])[:, 0], near, far)

    def solve(self, columns: Floats) -> Floats:
        """Apply the inverse of K to columns, by Woodbury's identity."""
        return (columns - self._operator @ self._mean(columns)) / self._noise[:, None]

    def log_likelihood(self) -> float:
        """Return the log density of the observations."""
        mean = self._mean(self.system.value[:, None])[:, 0]
        squares = (self.system.value - self._operator @ mean) ** 2 / self._noise
        total = -self._factor[2] - (np.log(2 * np.pi * self._noise) + squares).sum()
        for b, space in enumerate(self.system.spaces):
            in_time = self._in_time(b) / self.parameters.sd[b] ** 2
            total += space.size * np.linalg.slogdet(in_time)[1] - mean @ (self._priors[b] @ mean)
            total += len(in_time) * space.log_det(self.parameters.range[b])
        return float(total / 2)

    def score(self) -> tuple[float, Parameters]:
        """Return `log_likelihood` and its derivatives, as expectations of the complete data's."""
        system, result, belief = self.system, self.parameters.zeros(), self._belief()
        outer = np.column_stack([belief.far, belief.mean])

        def expected(matrix: sparse.csr_array) -> float:
            return matrix.multiply(belief.near).sum() + np.vdot(outer, matrix @ outer)

        error = system.value - self._operator @ belief.mean
        squares = error**2 + belief.covariance(self._operator, self._operator)
        by_noise = (squares / self._noise - 1) / np.sqrt(self._noise)
        np.add.at(result.noise, system.platform, by_noise)
        for b, space in enumerate(system.spaces):
            range_, in_time = self.parameters.range[b], self._in_time(b)
            count = space.size * len(in_time)
            result.sd[b] = (expected(self._priors[b]) - count) / self.parameters.sd[b]
            # The prior's own derivatives are cheap, so central differences do for them.
            more, less = range_ * (1 + _NUDGE), range_ * (1 - _NUDGE)
            change = self._embed(b, in_time, space.precision(more) - space.precision(less))
            log_det = len(in_time) * (space.log_det(more) - space.log_det(less))
            result.range[b] = (log_det - expected(change)) / (2 * (more - less))
            if not system.persistent[b]:
                slope = (self._in_time(b, _NUDGE) - self._in_time(b, -_NUDGE)) / (2 * _NUDGE)
                log_det = space.size * np.trace(np.linalg.solve(in_time, slope))
                change = self._embed(b, slope, space.precision(range_))
                result.persistence[b] = (log_det - expected(change)) / 2
            alone = np.zeros_like(self.parameters.loading)
            alone[:, b] = 1
            basis = belief.unknowns.spread(system.operator(alone), system.step)
            basis.eliminate_zeros()
            by_rows = error * (basis @ belief.mean) - belief.covariance(basis, self._operator)
            np.add.at(result.loading[:, b], system.platform, by_rows / self._noise)
        return self.log_likelihood(), result

    def moments(self, weights: sparse.csr_array, step: Integers) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of each row's weighted state at its step."""
        mean, variance = np.empty((2, len(step)))
        observed, most = self.system.steps, self.most_steps(self.system)
        for own in np.unique(step):
            nearest = observed[np.argsort(abs(observed - own), kind="stable")[:most]]
            belief = _belief_over(self, tuple(np.union1d(nearest, own).tolist()))
            rows = np.flatnonzero(step == own)
            seen = belief.unknowns.spread(weights[rows], step[rows])
            mean[rows], variance[rows] = seen @ belief.mean, belief.covariance(seen, seen)
        return mean, variance


# A map comes in tiles, which all need the same few steps' posterior.
@lru_cache(maxsize=10)
def _belief_over(solver: SparseSolver, steps: tuple[int, ...]) -> Belief:
    held = np.array(steps)
    return SparseSolver(solver.system.during(held)[0], solver.parameters, held)._belief()
