"""Predictions, checks and simulations from a solver, mixed over the hyperparameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.progress import track
from mlfusion.geostat.latent.spaces import Places
from mlfusion.geostat.latent.system import Solver

_TILE_ROWS = 4000
_TILE_ENTRIES = 20_000_000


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
