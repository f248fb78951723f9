"""The hyperparameters' posterior: its mode, and a skewed normal around it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import NumericalWarning
from mlfusion.core.runtime.progress import track
from mlfusion.geostat.latent.priors import Hyperparameters
from mlfusion.geostat.latent.system import Solver, System

_ROUNDS = 4
# The search ends when a Newton step would add less than this to the log posterior.
_CLOSE_ENOUGH = 0.05
# No direction is taken to be flatter than a normal with a standard deviation of 2.
_LEAST_CURVATURE = 0.25
_NUDGE = 1e-3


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
        rows = [
            self.with_gradient(free + step)[1] - gradient for step in _NUDGE * np.eye(len(free))
        ]
        curvature, vectors = np.linalg.eigh((np.array(rows) + np.array(rows).T) / (2 * _NUDGE))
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
        """Guess each hyperparameter's standard error, from the curvature along it alone."""
        centre, gradient = self.with_gradient(free)
        rises = np.array([self.value(free + step) - centre for step in 0.1 * np.eye(len(free))])
        return abs(2 * (rises - 0.1 * gradient) / 0.1**2).clip(min=4) ** -0.5


def fit_laplace(system: System, hyper: Hyperparameters, solver: type[Solver]) -> Laplace:
    """Find the posterior mode, restarting until the curvature confirms it, and its spread."""
    cost = _Cost(system, hyper, solver)
    kinds = np.array([member.kind for member in hyper.members])
    starts = [
        (hyper.start + reach * (kinds == "range") + quiet * (kinds == "noise")).clip(
            *hyper.limits.T
        )
        for reach in (-1, 0.5)
        for quiet in (-1, 0)
    ]
    mode = min(starts, key=cost.value)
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
