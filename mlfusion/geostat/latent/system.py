"""Observations as sums of separable Gaussian effects, and what every solver offers for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.geostat.latent.spaces import Places, Space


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
    lasting : ndarray of bool, shape (n_effects,)
        The effects that never change, whose persistence is 1.
    basis : sparse array of shape (n, state size)
        Each observation's weights on the state, before its platform's loadings.
    value, step, platform : ndarray of shape (n,)
        In ascending order of step.
    timeless : ndarray of bool, shape (n,)
        The observations that see only lasting effects, and so belong to every period.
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
        for b, (space, loading) in enumerate(
            zip(self.spaces, parameters.loading[platform], strict=True)
        ):
            part: Any = (n, space.size)
            if loading:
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
        """Guess the cost of `score` on so many steps, from sizes alone, to share out work."""
        raise NotImplementedError

    @cached_property
    def covariances(self) -> list[Floats]:
        """Each effect's dense covariance within a step."""
        effects = zip(self.system.spaces, self.parameters.sd, self.parameters.range, strict=True)
        return [sd**2 * space.correlation(reach) for space, sd, reach in effects]

    def _chain(self, result: Parameters, b: int, by_covariance: Floats) -> None:
        """Turn the derivative by effect b's covariance into those by its sd and range."""
        sd, reach = self.parameters.sd[b], self.parameters.range[b]
        result.sd[b] = 2 / sd * (by_covariance * self.covariances[b]).sum()
        result.range[b] = sd**2 * (by_covariance * self.system.spaces[b].slope(reach)).sum()


def decay_slope(persistence: Any, lag: Any) -> Floats:
    """Return the derivative of ``persistence**lag`` by the persistence."""
    return lag * persistence ** np.maximum(lag - 1, 0)
