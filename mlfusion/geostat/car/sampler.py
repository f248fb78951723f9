"""The CAR model's Metropolis moves and Markov chains, and their draws summed up as maps.

Given thousands of latent cells a parameter is all but fixed, however little the data say about
it. These moves hold the cells' standardised scores instead, and integrate out the coarse offset
and gain. Taken in turn with the Gibbs steps, they are the interweaving of Yu and Meng (2011).
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.geostat.car.lattice import PRIOR_SCALE, Layer, draw_variance
from mlfusion.geostat.car.model import (
    BLOCK_SHAPE,
    VARIANCES,
    Model,
    Scene,
    State,
    block_means,
    coarse_line,
    draw_cells,
    from_scores,
    roughness,
    shift_patches,
    to_scores,
)
from mlfusion.geostat.mcmc import Chains, Draw, run_chains

_ACCEPTANCE = 0.4
# The sides of the patches that are shifted, in cells: one group an iteration, in turn.
_SIDES = ((1, 4), (2, 8), (3, 16))
_KEPT = 1000  # draws of all chains, since each holds every cell
_FEWEST_KEPT = 50  # of each chain
_WATCHED = 5


class Guide:
    """The directions of one chain's moves. All are 0 for a model without a field.

    They say how the field would answer a change of each parameter, as learnt during the warm-up.
    They are rough, and need only be fixed: they decide how well a chain mixes, not what it samples.

    Attributes
    ----------
    free : ndarray of shape (n,)
        The share of each of the field's modes that the data leave free.
    absorbed : ndarray of shape (n,)
        The part of the covariate that the data see, and the field can stand in for.
    bow : ndarray of shape (n,)
        The exponential's quadratic term, where only the coarse product sees the level.
    anchor, lean : ndarray of shape (n,)
        A cell's fine mean, or else its mean level; and the prior mean's usual departure from
        that, per unit of `slack`.
    exchange : float
        The spatial variance that can pass for a unit of white noise in the fine means.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.count = model, 0
        blank: Floats = np.zeros(len(model.scene.block))
        self.free = self.absorbed = self.bow = self.anchor = self.lean = self.level = blank
        self.exchange = 0.0

    def slack(self, state: State, precision: Floats) -> Floats:
        """Return the field's variance in each cell, given its neighbours and fine values."""
        stiffness = self.model.lattice.n_neighbours / state.spatial_variance
        return 1 / (stiffness + precision / (1 + state.cell_variance * precision))

    def learn(self, state: State, prior: Floats, precision: Floats) -> None:
        """Take in one state, with its prior means and fine precisions."""
        model, scene, lattice = self.model, self.model.scene, self.model.lattice
        self.count += 1
        # Recent states count for more, so that the start is forgotten.
        weight = 3 / (self.count + 2)
        lean = (scene.count > 0) * (prior - scene.mean) / self.slack(state, precision)
        self.lean = self.lean + weight * (lean - self.lean)
        self.level = self.level + weight * (state.level - self.level)
        self.anchor = np.where(scene.count > 0, scene.mean, self.level)
        if self.count % 10 != 1:
            return
        # What each product tells of a cell, as a precision.
        size, slope = np.median(scene.size), (state.coarse_gain / state.fine_gain) ** 2
        coarse = slope / (size * state.coarse_variance + slope * state.cell_variance)
        fine = precision / (1 + state.cell_variance * precision)
        # Averaging over a block hides the modes that are shorter than it.
        seen = np.exp(-lattice.eigenvalues * size / (12 if lattice.n_neighbours == 4 else 36))
        known = state.spatial_variance * (fine.mean() + coarse * seen)
        self.free = lattice.eigenvalues / (lattice.eigenvalues + known)
        if scene.covariate is not None:
            self.absorbed = lattice.to_cells((1 - self.free) * model.layer.modes[0])
        has, spectrum = scene.count > 0, model.layer.spectrum[1:]
        weights = spectrum / (state.spatial_variance * spectrum + np.median(1 / fine[has])) ** 2
        self.exchange = float(
            has[lattice.neighbours[has]].mean() * weights.sum() / (weights @ spectrum)
        )
        share = coarse / (coarse + scene.block_sums(fine) / scene.size)
        # The line through the coarse product takes up the constant and the linear part.
        square = (self.level - self.level.mean()) ** 2 / 2
        bow = share[scene.block] * (square - square.mean())
        self.bow = lattice.to_cells((1 - self.free) * lattice.to_modes(bow))


@dataclass(frozen=True)
class _Point:
    """A state with the parts of its density, so that a move recomputes only what it changes."""

    state: State
    prior: Floats
    precision: Floats
    roughness: float
    means: Floats
    coarse: float
    density: float


class Moves:
    """One chain's moves. Their sizes are tuned during the first `warmup` calls, then fixed."""

    def __init__(self, model: Model, random: np.random.Generator, warmup: int) -> None:
        self.model, self.random, self.warmup = model, random, warmup
        self.calls = 0
        self.sizes: dict[str, float] = {}
        self.guide = Guide(model)
        self.empty = model.scene.count == 0
        self.alone = model.seen & (model.scene.block_sums(self.empty) >= 0.8 * model.scene.size)
        self.per_mean = float(np.mean(1 / model.scene.count[model.scene.count > 0]))

    def __call__(self, state: State, field_modes: Floats) -> tuple[State, Floats]:
        """Return the next state, and its blocks' mean exponentials."""
        model, self.calls = self.model, self.calls + 1
        self._hold(state)
        if model.collapsed:
            if self.calls <= max(self.warmup, 1):
                self.guide.learn(state, self.now.prior, self.now.precision)
            self._stretch_field(field_modes)
        if model.scene.covariate is not None:
            self._tilt()
        self._scale("cell_variance")
        self._trade("cell_variance", "fine_variance", self.per_mean)
        if model.aggregate:
            self._trade("cell_variance", "shared_variance", 1)
            self._trade("shared_variance", "fine_variance", self.per_mean)
            self._scale("shared_variance")
        self._scale("fine_variance", self.per_mean)
        self._rescale()
        self._try("shift", 0, field=self.now.state.field + self._step("shift"))
        self._bend()
        model.draw_line(self.now.state, self.now.means, self.random)
        if model.collapsed and self.alone.any():
            self._loosen_coarse()
        return self.now.state, self.now.means

    def _hold(self, state: State) -> None:
        """Start from a state, and fix its scores."""
        model = self.model
        prior, precision = model.prior_mean(state), model.precision(state)
        self.scores = to_scores(
            state.level, prior, state.cell_variance, model.scene.mean, precision
        )
        self.now = self._assess(state, prior, precision, None)

    def _stretch_field(self, modes: Floats) -> None:
        """Change the spatial variance, and each mode as far as it is free."""
        step = self._step("stretch")
        field = self.model.lattice.to_cells(modes * np.exp(step * self.guide.free))
        variance = self.now.state.spatial_variance * math.exp(2 * step)
        self._try("stretch", step * self.guide.free.sum(), field=field, spatial_variance=variance)

    def _tilt(self) -> None:
        """Change the covariate's slope, while the field makes up for what the data would see."""
        step, state = self._step("tilt"), self.now.state
        slopes = state.slopes.copy()
        slopes[0] += step
        field = state.field - step * self.guide.absorbed
        self._try("tilt", 0, slopes=slopes, field=field)

    def _bend(self) -> None:
        """Change the fine gain, while the field keeps the blend as the coarse product has it."""
        step, state = self._step("bend"), self.now.state
        gain = state.fine_gain * math.exp(step)
        field = state.field - (1 / gain - 1 / state.fine_gain) * self.guide.bow
        self._try("bend", step, fine_gain=gain, field=field)

    def _scale(self, name: str, weight: float = 1) -> None:
        """Change a variance of white noise, and with it how closely the field follows the data.

        The spatial variance gives way, since a CAR field is itself rough enough to pass for noise.
        """
        model, guide, now, state = self.model, self.guide, self.now, copy(self.now.state)
        change = getattr(state, name) * math.expm1(self._step(name))
        setattr(state, name, getattr(state, name) + change)
        precision, log_jacobian = model.precision(state), 0.0
        if model.collapsed:
            state.spatial_variance -= guide.exchange * weight * change
            if state.spatial_variance <= 0:
                self._tune(name, False)
                return
            before, after = guide.slack(now.state, now.precision), guide.slack(state, precision)
            stretch, misfit = np.sqrt(after / before), now.prior - guide.anchor
            moved = after * guide.lean + stretch * (misfit - before * guide.lean)
            state.field = state.field + moved - misfit
            log_jacobian = np.log(stretch).sum()
            log_jacobian += math.log(now.state.spatial_variance / state.spatial_variance)
        new = self._assess(state, model.prior_mean(state), precision, None)
        self._decide(name, new, new.density - now.density + log_jacobian)

    def _trade(self, first: str, second: str, weight: float) -> None:
        """Pass variance from one source to another, which the cells' fine means confuse."""
        one, other = getattr(self.now.state, first), getattr(self.now.state, second)
        odds = math.exp(self._step(first + second))
        common = (one + weight * other) / (one * odds + weight * other)
        self._try(first + second, 0, **{first: one * odds * common, second: other * common})

    def _rescale(self) -> None:
        """Multiply the latent scale, which the coarse product cannot see."""
        step, state = self._step("rescale"), self.now.state
        factor = math.exp(step)
        count = (len(state.field) if self.model.collapsed else 1) + len(state.slopes) + 1
        self._try(
            "rescale",
            count * step,
            field=state.field * factor,
            slopes=state.slopes * factor,
            fine_gain=state.fine_gain * factor,
            cell_variance=state.cell_variance * factor**2,
            spatial_variance=state.spatial_variance * factor**2,
        )

    def _loosen_coarse(self) -> None:
        """Scale the coarse error, with the residuals of the blocks that have few fine values."""
        model, now, step = self.model, self.now, self._step("loosen")
        state, gaps = now.state, model.gaps(now.state, now.means)
        wet = self.empty * np.exp(state.level / state.fine_gain)
        movable = np.where(self.alone, block_means(wet, model.scene.block, model.scene.size), 1)
        growth = 1 - self.alone * gaps * math.expm1(step) / (state.coarse_gain * movable)
        if growth.min() <= 0:
            self._tune("loosen", False)
            return
        logs = np.log(growth)
        new = self._changed(
            field=state.field + state.fine_gain * self.empty * logs[model.scene.block],
            coarse_variance=state.coarse_variance * math.exp(2 * step),
        )
        # This move is given the offset and gain, so their integral is taken out again.
        others = ~self.alone & model.seen
        ratio = (new.density - new.coarse) - (now.density - now.coarse) - logs.sum()
        ratio -= others.sum() * step
        ratio -= (gaps[others] ** 2).sum() * math.expm1(-2 * step) / (2 * state.coarse_variance)
        self._decide("loosen", new, ratio)

    def _step(self, name: str) -> float:
        return self.sizes.setdefault(name, 0.05) * self.random.standard_normal()

    def _try(self, name: str, log_jacobian: float, **changes: Any) -> None:
        new = self._changed(**changes)
        self._decide(name, new, new.density - self.now.density + log_jacobian)

    def _decide(self, name: str, new: _Point, log_ratio: float) -> None:
        if accepted := bool(-log_ratio < self.random.standard_exponential()):
            self.now = new
        self._tune(name, accepted)

    def _tune(self, name: str, accepted: bool) -> None:
        if self.calls <= self.warmup:
            change = (accepted - _ACCEPTANCE) * 2 / math.sqrt(self.calls + 10)
            self.sizes[name] = min(self.sizes[name] * math.exp(change), 3)

    def _changed(self, **changes: Any) -> _Point:
        model, now, state = self.model, self.now, copy(self.now.state)
        vars(state).update(changes)
        moved = "field" in changes
        noisier = "fine_variance" in changes or "shared_variance" in changes
        return self._assess(
            state,
            model.prior_mean(state) if moved else now.prior,
            model.precision(state) if noisier else now.precision,
            None if moved else now.roughness,
        )

    def _assess(
        self, state: State, prior: Floats, precision: Floats, rough: float | None
    ) -> _Point:
        """Set the state's levels from the scores, and find its log density."""
        model, scene = self.model, self.model.scene
        state.level, density = from_scores(
            self.scores, prior, state.cell_variance, scene.mean, precision
        )
        # A wild proposal is capped short of overflow, and refused for its density.
        wet = np.exp(np.minimum(state.level / state.fine_gain, 100))
        means = block_means(wet, scene.block, scene.size)
        coarse = coarse_line(means, model.coarse, model.seen, state.coarse_variance, 0.0, 0.0)[0]
        density -= scene.freedom.sum() * math.log(state.fine_variance) / 2
        density -= (scene.scatter / state.ratios).sum() / (2 * state.fine_variance)
        if model.collapsed:
            if rough is None:
                rough = roughness(state.field.reshape(scene.shape), model.lattice.n_neighbours)
            variance = state.spatial_variance
            density -= ((len(prior) - 1) * math.log(variance) + rough / variance) / 2
        density += coarse + model.log_prior(state)
        return _Point(state, prior, precision, rough or 0.0, means, coarse, density)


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
    ) -> Self:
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
