"""Sample a mixture's posterior by adaptive Metropolis, with the coefficients integrated out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.geostat.mcmc import Draw
from mlfusion.geostat.vecchia.likelihood import Estimate, Likelihood
from mlfusion.geostat.vecchia.scoring import Fit

_FREEDOM = 6  # of the Student proposal
_ADAPT_EVERY = 50
# The normal approximation at the mode counts as this many states for each parameter.
_TRUST = 10


def metropolis(
    likelihood: Likelihood, fit: Fit, warmup: int, random: np.random.Generator
) -> Iterator[Draw]:
    """Yield the states of one chain: the mixture's ``vector``, and ``coefficients``.

    A random walk (Haario, Saksman and Tamminen 2001) takes turns with independent draws from a
    Student distribution. Both start from the information at the mode, and learn from the chain's
    past states during the `warmup` alone. The chain starts well away from the mode.
    """
    prior, (low, high), size = fit.prior, fit.prior.limits, len(fit.prior.free)
    centre = mode = fit.estimate.mixture.vector[prior.free]
    at_mode = np.linalg.inv(fit.information)[:size, :size]
    root = np.linalg.cholesky(at_mode)

    def weigh(values: Floats) -> tuple[Estimate, float]:
        estimate, _ = likelihood.estimate(prior.at(values))
        volume = np.linalg.slogdet(estimate.covariance)[1] / 2
        return estimate, volume - estimate.cost - prior.cost(estimate.mixture)

    def student(values: Floats) -> float:
        distance = np.sum(np.linalg.solve(root, values - centre) ** 2)
        return -(_FREEDOM + size) / 2 * np.log1p(distance / _FREEDOM)

    values = (mode + 1.5 * root @ random.standard_normal(size)).clip(low, high)
    estimate, density = weigh(values)
    past: list[Floats] = []
    while True:
        for is_walk in (True, False):
            shift = root @ random.standard_normal(size)
            if is_walk:
                proposed, balance = values + 2.38 / np.sqrt(size) * shift, 0.0
            else:
                proposed = centre + shift / np.sqrt(random.chisquare(_FREEDOM) / _FREEDOM)
                balance = student(values) - student(proposed)
            if (low <= proposed).all() and (proposed <= high).all():
                trial = weigh(proposed)
                if np.log(random.random()) < trial[1] - density + balance:
                    values, (estimate, density) = proposed, trial
        if len(past) < warmup:
            past.append(values)
            if len(past) % _ADAPT_EVERY == 0:
                recent = np.array(past[len(past) // 4 :])
                share = len(recent) / (len(recent) + _TRUST * size)
                centre = mode + share * (recent.mean(axis=0) - mode)
                root = np.linalg.cholesky(at_mode + share * (np.cov(recent.T) - at_mode))
        coefficients = random.multivariate_normal(estimate.coefficients, estimate.covariance)
        yield {"vector": estimate.mixture.vector, "coefficients": coefficients}
