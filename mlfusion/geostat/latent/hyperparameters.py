"""Hyperparameters on scales without bounds: their priors, and a skewed normal at their mode.

The priors penalise complexity: Simpson and others (2017) for a standard deviation, Fuglstad and
others (2019) for a range, and Sørbye and Rue (2017) for a persistence.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtri_exp

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import NumericalWarning
from mlfusion.core.runtime.progress import track
from mlfusion.geostat.latent.system import Parameters, Solver, System

_NUDGE = 1e-6
_ROUNDS = 4
# The search ends when a Newton step would add less than this to the log posterior.
_CLOSE_ENOUGH = 0.05
# No direction is taken to be flatter than a normal with a standard deviation of 2.
_LEAST_CURVATURE = 0.25
_CURVATURE_STEP = 1e-3


@dataclass(frozen=True)
class Hyperparameter:
    """A number that multiplies some entries of `Parameters`.

    Attributes
    ----------
    name : str
    kind : {"sd", "range", "persistence", "loading", "noise"}
        The member of `Parameters`.
    index
        Its entries that are multiplied.
    prior : (threshold, probability)
        The chance that a range is below the threshold, or that a standard deviation or a
        persistence's magnitude is above it. For a loading: a normal's mean and sd.
    start : float
    limits : (float, float)
    unit : float
        What 1 amounts to in the user's units.
    """

    name: str
    kind: str
    index: Any
    prior: tuple[float, float]
    start: float
    limits: tuple[float, float]
    unit: float = 1.0

    @property
    def _rate(self) -> float:
        """Of the exponential prior on a persistence's distance from 0, ``sqrt(-ln(1 - a**2))``."""
        threshold, probability = self.prior
        return -np.log(probability) / np.sqrt(-np.log1p(-(threshold**2)))

    def free(self, value: Any) -> Any:
        """Move a value to the scale on which it is fitted.

        A persistence's prior has a cusp at 0, which would trap the mode and spoil its curvature.
        So its scale is the one on which that prior is standard normal.
        """
        if self.kind == "persistence":
            distance = np.sqrt(-np.log1p(-np.square(value)))
            return -np.sign(value) * ndtri_exp(-self._rate * distance - np.log(2))
        return value if self.kind == "loading" else np.log(value)

    def value(self, free: Any) -> Any:
        """Undo `free`."""
        if self.kind == "persistence":
            distance = (log_ndtr(-abs(free)) + np.log(2)) / self._rate
            return np.sign(free) * np.sqrt(-np.expm1(-(distance**2)))
        return free if self.kind == "loading" else np.exp(free)

    def log_prior(self, free: Any) -> Any:
        """Return the log density on the free scale."""
        if self.kind in ("loading", "persistence"):
            mean, sd = self.prior if self.kind == "loading" else (0, 1)
            return -(((free - mean) / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2
        threshold, probability = self.prior
        excess = (free - np.log(threshold)) * (-1 if self.kind == "range" else 1)
        rate = -np.log(probability)
        return np.log(rate) + excess - rate * np.exp(excess)


@dataclass(frozen=True)
class Hyperparameters:
    """The fixed parts of `Parameters`, and the numbers to be fitted."""

    base: Parameters
    members: Sequence[Hyperparameter]

    @property
    def start(self) -> Floats:
        """The free vector to start from."""
        return np.array([member.free(member.start) for member in self.members])

    @property
    def limits(self) -> Floats:
        """The free vector's least and greatest values, with shape (n, 2)."""
        return np.array([member.free(np.array(member.limits)) for member in self.members])

    def parameters(self, free: Floats) -> Parameters:
        """Return the parameters for a free vector."""
        return self._product([m.value(x) for m, x in zip(self.members, free, strict=True)])

    def _product(self, values: Sequence[float]) -> Parameters:
        result = Parameters(*(part.copy() for part in self.base))
        for member, value in zip(self.members, values, strict=True):
            getattr(result, member.kind)[member.index] *= value
        return result

    def log_prior(self, free: Floats) -> float:
        """Return the log density of a free vector."""
        return float(sum(m.log_prior(x) for m, x in zip(self.members, free, strict=True)))

    def gradient(self, free: Floats, score: Parameters) -> Floats:
        """Turn the likelihood's derivatives into the log posterior's, by the free vector."""
        values = [m.value(x) for m, x in zip(self.members, free, strict=True)]
        result = np.empty(len(free))
        for k, member in enumerate(self.members):
            # Only loadings are products of several hyperparameters.
            shared = member.kind == "loading"
            others = self._product([*values[:k], 1, *values[k + 1 :]]) if shared else self.base
            by_value = (getattr(score, member.kind) * getattr(others, member.kind))[member.index]
            ends = free[k] + np.array([-_NUDGE, _NUDGE])
            less, more = np.sum(by_value) * member.value(ends) + member.log_prior(ends)
            result[k] = (more - less) / (2 * _NUDGE)
        return result


@dataclass(frozen=True)
class Laplace:
    """A normal whose axes stretch differently on either side (Martins and others 2013).

    Attributes
    ----------
    mode : ndarray of shape (p,)
    axes : ndarray of shape (2, p, p)
        Row k is one standard deviation along axis k: backward, and forward.
    limits : ndarray of shape (p, 2)
    """

    mode: Floats
    axes: Floats
    limits: Floats

    def at(self, normal: Floats) -> Floats:
        """Turn standard normal vectors of shape (k, p) into free hyperparameters."""
        moves = normal.clip(max=0) @ self.axes[0] + normal.clip(min=0) @ self.axes[1]
        return (self.mode + moves).clip(*self.limits.T)

    def design(self, count: int, random: np.random.Generator) -> Floats:
        """Return the mode and `count` points of equal weight, in opposite pairs around it.

        The pairs lie along random orthogonal directions, so that few of them have the right
        covariance on average, and as many as there are hyperparameters have it exactly.
        """
        size, pairs = len(self.mode), -(-count // 2)
        frames = np.linalg.qr(random.standard_normal((pairs // size + 1, size, size)))[0]
        half = frames.reshape(-1, size)[:pairs] * np.sqrt(size * (1 + 1 / max(2 * pairs, 1)))
        return self.at(np.vstack([np.zeros(size), half, -half]))


class _Cost:
    """The negative log posterior of the free hyperparameters."""

    def __init__(self, system: System, hyper: Hyperparameters, solver: type[Solver]) -> None:
        self.system, self.hyper, self.solver = system, hyper, solver
        self.low, self.high = hyper.limits.T

    def value(self, free: Floats) -> float:
        solver = self.solver(self.system, self.hyper.parameters(free))
        return -solver.log_likelihood() - self.hyper.log_prior(free)

    def with_gradient(self, free: Floats) -> tuple[float, Floats]:
        likelihood, score = self.solver(self.system, self.hyper.parameters(free)).score()
        return -likelihood - self.hyper.log_prior(free), -self.hyper.gradient(free, score)

    def axes(self, free: Floats, gradient: Floats) -> Floats:
        """Return the principal axes of the curvature, each one standard deviation long."""
        moved = [self.with_gradient(free + step)[1] for step in _CURVATURE_STEP * np.eye(len(free))]
        rows = np.array(moved) - gradient
        curvature, vectors = np.linalg.eigh((rows + rows.T) / (2 * _CURVATURE_STEP))
        return (vectors / np.sqrt(abs(curvature).clip(min=_LEAST_CURVATURE))).T

    def descend(self, start: Floats, scale: Floats) -> tuple[Floats, float, Floats]:
        """Run L-BFGS on hyperparameters divided by `scale`; return its point, cost and gradient."""

        def scaled(x: Floats) -> tuple[float, Floats]:
            cost, gradient = self.with_gradient(x * scale)
            return cost, gradient * scale

        options = {"maxfun": 60, "maxcor": 30, "ftol": 1e-10, "gtol": 0.03}
        bounds = np.column_stack([self.low / scale, self.high / scale])
        found = minimize(
            scaled, start / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.x * scale, found.fun, found.jac / scale

    def first_scale(self, free: Floats) -> Floats:
        """Estimate each hyperparameter's standard error, from the curvature along it alone."""
        centre, gradient = self.with_gradient(free)
        rises = np.array([self.value(free + step) - centre for step in 0.1 * np.eye(len(free))])
        return abs(2 * (rises - 0.1 * gradient) / 0.1**2).clip(min=4) ** -0.5


def fit_laplace(system: System, hyper: Hyperparameters, solver: type[Solver]) -> Laplace:
    """Find the posterior mode, restarting until the curvature confirms it, and its spread."""
    cost = _Cost(system, hyper, solver)
    kinds = np.array([member.kind for member in hyper.members])
    shifts = [a * (kinds == "range") + b * (kinds == "noise") for a in (-1, 0.5) for b in (-1, 0)]
    mode = min((hyper.start + np.array(shifts)).clip(cost.low, cost.high), key=cost.value)
    scale = cost.first_scale(mode)
    for _ in track(range(_ROUNDS), "Fitting the covariance", _ROUNDS):
        mode, least, gradient = cost.descend(mode, scale)
        axes = cost.axes(mode, gradient)
        held = np.isclose(mode, np.where(gradient > 0, cost.low, cost.high))
        if ((axes @ (gradient * ~held)) ** 2).sum() / 2 < _CLOSE_ENOUGH:
            break
        scale = np.linalg.inv(axes.T @ axes).diagonal() ** -0.5
    else:
        warnings.warn(
            "The search for the covariance's parameters did not converge, so summary() and the "
            "intervals may be off. Look for constant or duplicated covariates, or use fewer.",
            NumericalWarning,
            stacklevel=4,
        )
    # A normal falls by 2 at two standard deviations; stretch each side until this does too.
    probes = [(mode + side * axes).clip(cost.low, cost.high) for side in (-2, 2)]
    falls = np.array([[cost.value(point) - least for point in side] for side in probes])
    stretch = np.sqrt(2 / falls.clip(0.9, 50))
    return Laplace(mode, stretch[:, :, None] * axes, hyper.limits)


def choose_windows(
    system: System, count: int, length: int, random: np.random.Generator
) -> Integers:
    """Return the steps of windows spread evenly over the observations, from a random start."""
    steps, timed = system.steps, system.step[~system.timeless]
    if count * length >= len(steps):
        return steps
    middles = timed[((np.arange(count) + random.random()) / count * len(timed)).astype(int)]
    first = (np.searchsorted(steps, middles) - length // 2).clip(0, len(steps) - length)
    return np.unique(steps[first[:, None] + np.arange(length)])
