"""Observations as sums of separable Gaussian effects, their solvers, and what a solver predicts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.progress import track
from mlfusion.geostat.banded import inverse_root
from mlfusion.geostat.latent.spaces import Places, Space

# Below this many observations, sparse products cost more than they save.
_FEW = 300
_TILE_ROWS = 4000
_TILE_ENTRIES = 20_000_000


class Parameters(NamedTuple):
    """The numbers that make a `System` one Gaussian distribution, or derivatives by them.

    Attributes
    ----------
    sd, range, persistence : ndarray of shape (n_effects,)
        Effect b has covariance ``sd**2 * correlation(range) * persistence**|lag in steps|``.
    loading : ndarray of shape (n_platforms, n_effects)
        How much of each effect a platform sees: its gain, times a covariate's slope.
    noise : ndarray of shape (n_platforms,)
        The standard deviation of each platform's independent errors.
    """

    sd: Floats
    range: Floats
    persistence: Floats
    loading: Floats
    noise: Floats

    def zeros(self) -> Parameters:
        """Return zeros of the same shapes."""
        return Parameters(*(np.zeros_like(part) for part in self))


@dataclass(frozen=True, eq=False)
class System:
    """Observations of a state, which stacks the values of all effects at one step.

    Attributes
    ----------
    spaces : sequence of Space
        One for each effect.
    persistent : ndarray of bool, shape (n_effects,)
        The effects that never change, whose persistence is 1.
    basis : sparse array of shape (n, state size)
        Each observation's weights on the state, before its platform's loadings.
    value, step, platform : ndarray of shape (n,)
        In ascending order of step.
    timeless : ndarray of bool, shape (n,)
        The observations that see only persistent effects, and so belong to every period.
    """

    spaces: Sequence[Space]
    persistent: Mask
    basis: sparse.csr_array
    value: Floats
    step: Integers
    platform: Integers
    timeless: Mask

    @cached_property
    def steps(self) -> Integers:
        """The distinct steps that have observations."""
        return np.unique(self.step)

    @cached_property
    def effect(self) -> Integers:
        """The effect that each entry of the state belongs to."""
        return np.repeat(np.arange(len(self.spaces)), [space.size for space in self.spaces])

    def block(self, effect: int) -> slice:
        """Return an effect's part of the state."""
        return slice(*np.searchsorted(self.effect, [effect, effect + 1]))

    def during(self, steps: Integers) -> tuple[System, Integers]:
        """Keep the observations of some ascending steps, and say which rows those were."""
        step = np.where(self.timeless, steps[0], self.step)
        rows = np.flatnonzero(np.isin(step, steps))
        rows = rows[np.argsort(step[rows], kind="stable")]
        names = ("basis", "value", "platform", "timeless")
        kept = {name: getattr(self, name)[rows] for name in names}
        return replace(self, step=step[rows], **kept), rows

    def operator(self, loading: Floats) -> sparse.csr_array:
        """Return the matrix from the state at its step to each observation's mean."""
        basis = self.basis
        scale = loading[np.repeat(self.platform, np.diff(basis.indptr)), self.effect[basis.indices]]
        parts = basis.data * scale, basis.indices.copy(), basis.indptr.copy()
        return sparse.csr_array(parts, shape=basis.shape)

    def locate(
        self, parameters: Parameters, places: Places, platform: int
    ) -> tuple[sparse.csr_array, Floats]:
        """Return a platform's weights on the state at places, and the variance that is left."""
        n, weights = len(places.xy), []
        rest = np.full(n, parameters.noise[platform] ** 2)
        for b, space in enumerate(self.spaces):
            part: Any = (n, space.size)
            if loading := parameters.loading[platform, b]:
                part, left = space.locate(parameters.range[b], places)
                rest += (loading * parameters.sd[b]) ** 2 * left
            weights.append(loading * sparse.csr_array(part))
        return sparse.hstack(weights, format="csr"), rest


class Solver:
    """One way to compute with a system's covariance K at given parameters."""

    def __init__(self, system: System, parameters: Parameters) -> None:
        self.system, self.parameters = system, parameters

    def log_likelihood(self) -> float:
        """Return the log density of the observations."""
        raise NotImplementedError

    def score(self) -> tuple[float, Parameters]:
        """Return `log_likelihood` and its derivatives."""
        raise NotImplementedError

    def solve(self, columns: Floats) -> Floats:
        """Apply the inverse of K to columns of shape (n, k)."""
        raise NotImplementedError

    def moments(self, weights: sparse.csr_array, step: Integers) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of each row's weighted state at its step."""
        raise NotImplementedError

    @classmethod
    def most_steps(cls, system: System) -> int:
        """Return how many steps the solver can hold at once."""
        return len(system.steps)

    @classmethod
    def seconds(cls, system: System, n_steps: int) -> float:
        """Estimate the cost of `score` on so many steps, from sizes alone, to share out work."""
        raise NotImplementedError

    @cached_property
    def covariances(self) -> list[Floats]:
        """Each effect's dense covariance within a step."""
        effects = zip(self.system.spaces, self.parameters.sd, self.parameters.range, strict=True)
        return [sd**2 * space.correlation(range_) for space, sd, range_ in effects]

    def _chain(self, result: Parameters, b: int, by_covariance: Floats) -> None:
        """Turn the derivative by effect b's covariance into those by its sd and range."""
        sd, range_ = self.parameters.sd[b], self.parameters.range[b]
        result.sd[b] = 2 / sd * (by_covariance * self.covariances[b]).sum()
        result.range[b] = sd**2 * (by_covariance * self.system.spaces[b].slope(range_)).sum()


def decay_slope(persistence: Any, lag: Any) -> Floats:
    """Return the derivative of ``persistence**lag`` by the persistence."""
    return lag * persistence ** np.maximum(lag - 1, 0)


class DenseSolver(Solver):
    """Factors the whole covariance: exact, in time cubic in the number of observations."""

    @classmethod
    def seconds(cls, system: System, n_steps: int) -> float:
        """Estimate the cost of `score` on so many steps."""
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


def predict(solvers: Sequence[Solver], places: Places, platform: int) -> tuple[Floats, Floats]:
    """Return the mean and variance of a platform's new readings, as (n_solvers, n) each."""
    mean, variance = np.empty((2, len(solvers), len(places.step)))
    order = np.argsort(places.step, kind="stable")
    # Latest first, which is the way that a smoother runs.
    for tile in np.array_split(order, -(-len(order) // _TILE_ROWS))[::-1]:
        for k, solver in enumerate(solvers):
            weights, rest = solver.system.locate(solver.parameters, places.take(tile), platform)
            mean[k, tile], spread = solver.moments(weights, places.step[tile])
            variance[k, tile] = spread + rest
    return mean, variance


def mixture_quantile(mean: Floats, variance: Floats, probability: float) -> Floats:
    """Return a quantile of each column's equal mixture of normals, by bracketed Newton steps."""
    sd = np.sqrt(variance.clip(min=1e-24))
    own = mean + ndtri(probability) * sd
    low, high, x = own.min(axis=0), own.max(axis=0), own.mean(axis=0)
    for _ in range(10):
        z = (x - mean) / sd
        excess = ndtr(z).mean(axis=0) - probability
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        density = (np.exp(-(z**2) / 2) / sd).mean(axis=0) / np.sqrt(2 * np.pi)
        x = x - excess / density.clip(min=1e-200)
        x = np.where((low <= x) & (x <= high), x, (low + high) / 2)
    return x


def leave_out(solver: Solver, group: Integers) -> tuple[Floats, Floats]:
    """Predict each group of observations from all the others, without refitting.

    With P the inverse covariance, group I's errors are ``inv(P_II) (P y)_I`` and their covariance
    is ``inv(P_II)``. Returns the mean and variance of each observation; NaN where `group` is -1.
    """
    value = solver.system.value
    solved = solver.solve(value[:, None])[:, 0]
    mean, variance = np.full((2, len(value)), np.nan)
    numbers = np.unique(group[group >= 0])
    for number in track(numbers, "Leaving sensors out", len(numbers)):
        rows, parts = np.flatnonzero(group == number), []
        n_tiles = min(len(rows) * len(value) // _TILE_ENTRIES + 1, len(rows))
        for tile in np.array_split(rows, n_tiles):
            picks = np.zeros((len(value), len(tile)))
            picks[tile, np.arange(len(tile))] = 1
            parts.append(solver.solve(picks)[rows])
        covariance = np.linalg.inv(np.hstack(parts))
        mean[rows], variance[rows] = value[rows] - covariance @ solved[rows], covariance.diagonal()
    return mean, variance


def focus(solver: Solver, step: Integers) -> Solver:
    """Return the solver, cut down to the steps nearest to those given if it cannot hold all."""
    steps, most = solver.system.steps, solver.most_steps(solver.system)
    if len(steps) <= most:
        return solver
    distance = abs(steps[:, None] - np.unique(step)).min(axis=1)
    if (distance == 0).sum() > most:
        raise InputError(
            f"This mesh can simulate {most} observed steps jointly, not {(distance == 0).sum()}. "
            "Give fewer times, or a larger mesh_edge."
        )
    nearest = np.sort(steps[np.argsort(distance, kind="stable")[:most]])
    return type(solver)(solver.system.during(nearest)[0], solver.parameters)


def simulate(
    solver: Solver, places: Places, platform: int, count: int, random: np.random.Generator
) -> Floats:
    """Draw a platform's readings at places jointly, given the data, with shape (n, count).

    Draws from the prior are corrected by kriging their misfit to the data (Matheron's rule).
    """
    system, parameters = solver.system, solver.parameters
    steps = np.union1d(system.steps, places.step)
    _, number = places.distinct()
    distinct = places.take(np.unique(number, return_index=True)[1])
    operator = system.operator(parameters.loading)
    weights, _ = system.locate(parameters, places, platform)
    noise = parameters.noise[system.platform, None]
    data = noise * random.standard_normal((len(noise), count))
    result = parameters.noise[platform] * random.standard_normal((len(number), count))
    wanted, line = np.unique(places.step, return_inverse=True)

    effects = []
    for b, space in enumerate(system.spaces):
        sd, range_, persistence = (part[b] for part in parameters[:3])
        seen = _over_steps(operator[:, system.block(b)], system.step, steps)
        asked = _over_steps(weights[:, system.block(b)], places.step, steps)
        state = _persist(sd * space.draw(range_, random, len(steps) * count), steps, persistence)
        data += seen @ state.reshape(-1, count)
        result += asked @ state.reshape(-1, count)
        if loading := parameters.loading[platform, b]:
            rest = space.draw_rest(range_, distinct, random, len(wanted) * count)
            result += loading * sd * _persist(rest, wanted, persistence)[line, number]
        effects.append((space, sd, range_, persistence, seen))

    solved = solver.solve(system.value[:, None] - data)
    for b, (space, sd, range_, persistence, seen) in enumerate(effects):
        decay = persistence ** abs(wanted[:, None] - steps)
        pulled = (decay @ (seen.T @ solved).reshape(len(steps), -1)).reshape(-1, space.size, count)
        state = space.times(range_, np.hstack(list(pulled))).reshape(space.size, -1, count)
        asked = _over_steps(weights[:, system.block(b)], places.step, wanted)
        result += sd**2 * (asked @ state.transpose(1, 0, 2).reshape(-1, count))
    return result


def _over_steps(weights: sparse.csr_array, step: Integers, steps: Integers) -> sparse.csr_array:
    """Turn weights on an effect at each row's step into weights on all its steps, end to end."""
    size = weights.shape[1]
    shift = np.repeat(np.searchsorted(steps, step) * size, np.diff(weights.indptr))
    parts = weights.data, weights.indices + shift, weights.indptr
    return sparse.csr_array(parts, shape=(len(step), len(steps) * size))


def _persist(draws: Floats, steps: Integers, persistence: float) -> Floats:
    """Make independent draws (size, n_steps * count) autoregressive: (n_steps, size, count)."""
    series = draws.reshape(len(draws), len(steps), -1).transpose(1, 0, 2).copy()
    for k, decay in enumerate(persistence ** np.diff(steps), 1):
        series[k] = decay * series[k - 1] + np.sqrt(1 - decay**2) * series[k]
    return series
