"""Fit a mixture by Fisher scoring, choose among mixtures by BIC, and sample by Metropolis.

The sampler is adaptive, and has the coefficients integrated out.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.runtime.progress import track
from mlfusion.geostat.mcmc import Draw
from mlfusion.geostat.vecchia.likelihood import Estimate, Likelihood, Predictor
from mlfusion.geostat.vecchia.mixture import Family, Measurements, Mixture, Prior, grown
from mlfusion.geostat.vecchia.ordering import rank_observations

MOST_COMPONENTS = 4
_MOST_STEPS = 100
_LONGEST_STEP = 1.2
# A larger mixture must lower BIC by more than this (Kass and Raftery 1995).
_EVIDENCE = 10.0
# Terms of the likelihood on which mixtures are compared, if all are points; pixels cost more.
_SEARCH_TERMS = 8000
_FEWEST_SEARCH_TERMS = 2000
# The share of them that is taken from the start of the ordering, which sees the long ranges.
_EARLY = 0.15
_FREEDOM = 6  # of the Student proposal
_ADAPT_EVERY = 50
# The normal approximation at the mode counts as this many states for each parameter.
_TRUST = 10


class Fit(NamedTuple):
    """A mode of the likelihood under weak priors.

    Attributes
    ----------
    estimate : Estimate
    prior : Prior
    information : ndarray
        The expected Hessian of the cost, by the free parameters and then the coefficients.
    converged : bool
    """

    estimate: Estimate
    prior: Prior
    information: Floats
    converged: bool

    def draw(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw whole vectors of the mixture, and coefficients, from the normal approximation."""
        free, mode = self.prior.free, self.estimate
        root = np.linalg.cholesky(self.information)
        half = random.standard_normal((len(root), count // 2))
        shifts = np.linalg.solve(root.T, np.hstack([half, -half])).T
        vectors = np.tile(mode.mixture.vector, (len(shifts), 1))
        vectors[:, free] = (vectors[:, free] + shifts[:, : len(free)]).clip(*self.prior.limits)
        return vectors, mode.coefficients + shifts[:, len(free) :]


class Candidate(NamedTuple):
    """A mixture that was tried."""

    components: int
    covariates: bool
    anisotropy: bool
    parameters: int
    bic: float


def maximise(likelihood: Likelihood, prior: Prior, start: Mixture, tolerance: float = 0.05) -> Fit:
    """Step until the log-likelihood is expected to gain less than `tolerance`."""
    free, (low, high) = prior.free, prior.limits
    estimate, factor = likelihood.estimate(prior.at(start.vector[free].clip(low, high)))
    damping, converged = 0.0, False
    for _ in track(range(_MOST_STEPS), "Fitting the covariance", _MOST_STEPS):
        values, cost = estimate.mixture.vector[free], estimate.cost + prior.cost(estimate.mixture)
        gradient, information = likelihood.score(estimate, factor, free)
        gradient[: len(free)] += prior.precision * prior.departure(estimate.mixture)
        information[np.diag_indices(len(free))] += prior.precision
        outwards = np.where(gradient[: len(free)] > 0, values <= low, values >= high)
        moving = np.flatnonzero(~np.pad(outwards, (0, len(gradient) - len(free))))
        slope, curvature = gradient[moving], information[np.ix_(moving, moving)]
        if converged := bool(slope @ np.linalg.solve(curvature, slope) / 2 < tolerance):
            break
        # Levenberg's damping shortens the weakly determined parts of a step first.
        step, is_free = np.zeros(len(gradient)), np.diag(moving < len(free))
        while True:
            step[moving] = -np.linalg.solve(curvature + damping * is_free, slope)
            if abs(step[: len(free)]).max() <= _LONGEST_STEP:
                trial = likelihood.estimate(prior.at((values + step[: len(free)]).clip(low, high)))
                gain = cost - trial[0].cost - prior.cost(trial[0].mixture)
                if gain > 0 or abs(step[: len(free)]).max() < 1e-6:
                    break
                damping = max(4 * damping, -float(step @ gradient / (step @ step)))
            damping = max(2 * damping, 0.1)
        estimate, factor = trial
        if converged := gain < tolerance / 2:
            break
        damping /= 4
    return Fit(estimate, prior, information, converged)


def choose(
    likelihood: Likelihood, family: Family, n_components: int | None, anisotropy: bool | None
) -> tuple[Fit, list[Candidate]]:
    """Grow a mixture a component at a time, and return the best with all that were tried.

    What is None is chosen by BIC, as is whether covariates drive the weights if `n_components` is.
    """
    tried: list[Candidate] = []

    def fit(count: int, driven: bool, skewed: bool, start: Mixture | None) -> tuple[Fit, Candidate]:
        prior = family.prior(count, driven, skewed)
        result = maximise(likelihood, prior, start or prior.mean, 1.0)
        size = len(result.information)
        bic = 2 * result.estimate.cost + size * np.log(len(likelihood))
        tried.append(Candidate(count, driven, skewed, size, float(bic)))
        return result, tried[-1]

    best, kind = fit(1, False, bool(anisotropy), None)
    for count in range(2, (n_components or MOST_COMPONENTS) + 1):
        start = grown(best.estimate.mixture, family.diameter)
        larger = fit(count, family.n_static > 0, kind.anisotropy, start)
        if n_components is None and family.n_static and not kind.covariates:
            plain = fit(count, False, kind.anisotropy, start)
            larger = larger if larger[1].bic < plain[1].bic - _EVIDENCE else plain
        if n_components is None and larger[1].bic >= kind.bic - _EVIDENCE:
            break
        best, kind = larger
    if anisotropy is None:
        skewed = fit(kind.components, kind.covariates, True, best.estimate.mixture)
        best = skewed[0] if skewed[1].bic < kind.bic - _EVIDENCE else best
    return best, tried


def family_of(
    predictor: Predictor, has_gain: Mask, is_unbiased: Mask, smoothness: float | None
) -> Family:
    """Read off the data what every mixture for them shares."""
    observed = predictor.observed
    groups = observed.group[observed.platform == 0]
    gain = np.ones(len(has_gain))
    for number in np.flatnonzero(has_gain).tolist():
        gain[number] = _direction(predictor, number, is_unbiased[observed.platform])
    is_series = bool(np.ptp(observed.step))
    has_offsets = is_series and len(np.unique(groups)) < len(groups)
    diameter, n_static = observed.footprints.diameter, observed.static.shape[1]
    return Family(diameter, is_series, has_offsets, n_static, gain, has_gain, smoothness)


def _direction(predictor: Predictor, number: int, trusted: Mask) -> float:
    """Say whether a platform rises or falls with the field: a search cannot cross zero gain."""
    places, own = predictor.observed.places(predictor.pace), predictor.observed.platform == number
    nearest = KDTree(places[own]).query(places[trusted])[1]
    covariance = np.cov(predictor.value[own][nearest], predictor.value[trusted])[0, 1]
    return -1.0 if covariance < 0 else 1.0


def likelihoods(
    predictor: Predictor, ordering: str, seed: int, n_jobs: int | None
) -> tuple[Callable[..., Likelihood], Integers | None]:
    """Return the maker of the likelihood of some terms, and the terms for a search, if not all."""
    observed, places = predictor.observed, predictor.observed.places(predictor.pace)
    rank = predictor.rank
    if ordering != "separate maxmin":
        rank = rank_observations(places, observed.is_point, ordering, seed)
    value, count = predictor.value, predictor.n_neighbors
    make = partial(Likelihood, observed, value, places, rank, count, n_jobs=n_jobs)
    return make, _sample(observed, rank, np.random.default_rng(seed))


def _sample(observed: Measurements, rank: Integers, random: np.random.Generator) -> Integers | None:
    """Draw alike from each platform. Any fixed set of terms gives unbiased estimating equations."""
    nodes = len(observed.footprints.nodes) / len(observed)
    budget = max(_SEARCH_TERMS / nodes, _FEWEST_SEARCH_TERMS)
    if len(observed) <= 1.5 * budget:
        return None
    counts, chosen = np.bincount(observed.platform), []
    for done, number in enumerate(np.argsort(counts, kind="stable")):
        size = min(counts[number], int(budget / (len(counts) - done)))
        own, early = np.flatnonzero(observed.platform == number), int(_EARLY * size)
        own = own[np.argsort(rank[own])]
        chosen += [own[:early], random.choice(own[early:], size - early, replace=False)]
        budget -= size
    return np.concatenate(chosen)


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
