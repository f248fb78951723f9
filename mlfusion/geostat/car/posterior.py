"""Run the CAR model's chains, and sum up their draws as maps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.geostat.car.model import Model
from mlfusion.geostat.car.sampler import sample
from mlfusion.geostat.car.scene import Scene
from mlfusion.geostat.mcmc import Chains, check_lengths, run_chains

_KEPT = 1000  # draws of all chains, since each holds every cell
_FEWEST_KEPT = 50  # of each chain
_WATCHED = 5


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
        check_lengths(n_chains, n_iterations, warmup)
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
