"""The Markov chains of the CAR model, and their draws summed up as maps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.geostat.car.lattice import PRIOR_SCALE, Layer, draw_variance
from mlfusion.geostat.car.model import BLOCK_SHAPE, VARIANCES, Model, Scene, State
from mlfusion.geostat.car.moves import Moves
from mlfusion.geostat.car.sweeps import block_means, draw_cells, shift_patches
from mlfusion.geostat.mcmc import Chains, Draw, run_chains

# The sides of the patches that are shifted, in cells: one group an iteration, in turn.
_SIDES = ((1, 4), (2, 8), (3, 16))
_KEPT = 1000  # draws of all chains, since each holds every cell
_FEWEST_KEPT = 50  # of each chain
_WATCHED = 5


def sample(model: Model, warmup: int, random: np.random.Generator) -> Iterator[Draw]:
    """Yield states without end.

    Parameters are on the standardised scale. ``blend`` and ``aggregated``, of shape (n,), and
    ``coarse``, a new coarse value for each block, are in their products' units.
    """
    layer, lattice = model.layer, model.lattice
    state, moves = model.start(random), Moves(model, random, warmup)
    beside = _covariate_layer(model, random)
    while True:
        modes = lattice.to_modes(state.level)
        variances = layer.draw_variances(
            modes, state.slopes, state.cell_variance, state.spatial_variance, random
        )
        state.cell_variance, state.spatial_variance = variances
        state.slopes, field_modes = layer.draw_mean(modes, *variances, random)
        state.field = lattice.to_cells(field_modes)
        state, means = moves(state, field_modes)
        gaps = model.gaps(state, means)
        state.coarse_variance = draw_variance(model.seen.sum(), float(gaps @ gaps), random)
        wet = _draw_levels(model, state, gaps, _SIDES[moves.calls % len(_SIDES)], random)
        aggregated = _draw_fine_errors(model, state, random)
        yield _describe(model, state, wet, aggregated, random) | next(beside)


def _draw_levels(
    model: Model, state: State, gaps: Floats, sides: tuple[int, ...], random: np.random.Generator
) -> Floats:
    """Update the levels and the field, and return the levels' exponentials."""
    scene, level, wet = model.scene, state.level, np.exp(state.level / state.fine_gain)
    fine = scene.mean, model.precision(state)
    lever, trust = state.coarse_gain / scene.size, model.seen / state.coarse_variance
    coarse = scene.block, gaps, lever, trust, state.fine_gain
    prior = model.prior_mean(state)
    # Without a field, one cell far in the tail may carry a wet block: it must come down in steps.
    for memory in (0.0,) if model.collapsed else (0.0, 0.7, 0.9):
        draw_cells(level, wet, prior, state.cell_variance, fine, coarse, random, memory)
    if model.collapsed:
        field = state.field, state.spatial_variance, model.lattice.neighbours, scene.shape[1]
        for side in sides:
            shift_patches(level, wet, *field, side, fine, coarse, random)
    return wet


def _draw_fine_errors(model: Model, state: State, random: np.random.Generator) -> Floats:
    """Update the fine variances, and return what each cell's fine values scatter about."""
    scene, centre = model.scene, state.level
    if model.aggregate:
        weight = scene.count / (state.fine_variance * state.ratios)[scene.block]
        spread = 1 / (weight + 1 / state.shared_variance)
        errors = spread * weight * (scene.mean - centre)
        errors += np.sqrt(spread) * random.standard_normal(len(centre))
        centre = centre + errors
    squares = scene.scatter + scene.block_sums(scene.count * (scene.mean - centre) ** 2)
    _draw_fine_variances(model, state, squares, random)
    if model.aggregate:
        # Only the cells with values count, so that the others' errors cannot hold it in place.
        seen, before = scene.count > 0, state.shared_variance
        state.shared_variance = draw_variance(seen.sum(), (errors[seen] ** 2).sum(), random)
        rescaled = errors * math.sqrt(state.shared_variance / before)
        centre = np.where(seen, centre, state.level + rescaled)
    return centre


def _draw_fine_variances(
    model: Model, state: State, squares: Floats, random: np.random.Generator
) -> None:
    """Update the common fine variance and the blocks' own, given each block's sum of squares."""
    own, count = model.replicated, model.n_fine
    state.fine_variance = old = draw_variance(count.sum(), (squares / state.ratios).sum(), random)
    if not own.any():
        return
    variances = (old + squares[own] / 2) / random.gamma(BLOCK_SHAPE + count[own] / 2)
    # Again with the blocks' own variances held: proposed from those, and judged by all else.
    new = random.gamma(BLOCK_SHAPE * own.sum()) / (1 / variances).sum()
    loss = (1 + count[~own].sum() / 2) * math.log(new / old)
    loss += (PRIOR_SCALE + squares[~own].sum() / 2) * (1 / new - 1 / old)
    if loss < random.standard_exponential():
        state.fine_variance = new
    state.ratios[own] = variances / state.fine_variance


def _covariate_layer(model: Model, random: np.random.Generator) -> Iterator[dict[str, Any]]:
    """Yield the variances of the published model's CAR layer, which nothing else depends on."""
    covariate = model.scene.covariate
    while model.collapsed or covariate is None:
        yield {}
    layer, modes = Layer(model.lattice, model.lattice.trend()), model.lattice.to_modes(covariate)
    slopes: Floats = np.zeros(len(layer.terms))
    noise, spatial = 0.1 * np.exp(random.uniform(-1, 1, 2))
    while True:
        noise, spatial = layer.draw_variances(modes, slopes, noise, spatial, random)
        slopes = layer.draw_mean(modes, noise, spatial, random)[0]
        yield {"covariate_variance": noise, "spatial_variance": spatial}


def _describe(
    model: Model, state: State, wet: Floats, aggregated: Floats, random: np.random.Generator
) -> dict[str, Any]:
    scene = model.scene
    centre, spread = scene.coarse_scale
    blend = (centre + spread * state.coarse_offset) + (spread * state.coarse_gain) * wet
    noise = spread * math.sqrt(state.coarse_variance) * random.standard_normal(len(scene.size))
    draw = {name: getattr(state, name) for name in ("coarse_offset", "coarse_gain", "fine_gain")}
    draw |= {name: getattr(state, name) for name in VARIANCES if getattr(state, name)}
    draw["intercept"] = state.field.mean()
    if scene.covariate is not None:
        draw["covariate_slope"] = state.slopes[0]
    fields = {
        "blend": blend,
        "coarse": block_means(blend, scene.block, scene.size) + noise,
        "block_variance": state.fine_variance * state.ratios + state.shared_variance,
    }
    if model.aggregate:
        fields["aggregated"] = scene.fine_scale.restore(aggregated)
    return draw | {name: values.astype(np.float32) for name, values in fields.items()}


@dataclass(frozen=True, eq=False)
class Posterior:
    """The draws of everything that `sample` yields, and the scene that they are of."""

    scene: Scene
    chains: Chains

    @classmethod
    def draw(
        cls,
        model: Model,
        n_chains: int,
        n_iterations: int,
        warmup: int,
        seed: int,
        n_jobs: int | None,
    ) -> Posterior:
        """Run the chains, thinned to about a thousand draws in all."""
        chains = run_chains(
            partial(sample, model, warmup),
            n_chains=n_chains,
            n_iterations=n_iterations,
            warmup=warmup,
            thin=max((n_iterations - warmup) // max(_KEPT // n_chains, _FEWEST_KEPT), 1),
            seed=seed,
            n_jobs=n_jobs,
        )
        return cls(model.scene, chains)

    def monitored(self, mapped: np.ndarray) -> dict[str, Floats]:
        """Return the scalars' draws, and the blend's in the `mapped` cells that mix worst.

        Those are picked by the plain split R-hat, which is quick enough for every cell.
        """
        draws = {name: own for name, own in self.chains.draws.items() if own.ndim == 2}
        blend = self.chains.draws["blend"]
        half = blend.shape[1] // 2
        halves = [part for chain in blend for part in (chain[:half], chain[-half:])]
        between = np.var([part.mean(axis=0) for part in halves], axis=0)
        within = np.mean([part.var(axis=0) for part in halves], axis=0)
        worst = np.flatnonzero(mapped)[np.argsort(-(between / within)[mapped])[:_WATCHED]]
        return draws | {"worst_cells": blend[..., worst].astype(float)}

    def describe(self, name: str, level: float) -> dict[str, Floats]:
        """Return the mean, standard deviation and central interval of a map's draws."""
        draws = self.chains.pooled(name)
        # At these plotting positions a new draw falls between the ends as often as stated.
        lower, upper = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], 0, method="weibull")
        mean = draws.mean(axis=0, dtype=float)
        return {"prediction": mean, "sd": draws.std(axis=0), "lower": lower, "upper": upper}

    def fine_error(self) -> Floats:
        """Return the error of one fine value, in the coarse product's units; NaN without any.

        Its standard deviation is carried over by the slope of the blend in the fine product.
        """
        scene, pooled, (centre, spread) = self.scene, self.chains.pooled, self.scene.coarse_scale
        names = "blend", "block_variance", "coarse_offset", "fine_gain"
        total = np.zeros(len(scene.block))
        for blend, variances, offset, gain in zip(*map(pooled, names), strict=True):
            total += ((blend - centre - spread * offset) / gain) ** 2 * variances[scene.block]
        return np.where(scene.count > 0, np.sqrt(total / len(pooled("blend"))), np.nan)
