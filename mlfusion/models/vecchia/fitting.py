"""From observed measurements to a fitted mixture: search on a sample, then fit on everything."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from mlfusion.core.arrays import Integers, Mask
from mlfusion.geostat.vecchia.likelihood import Likelihood
from mlfusion.geostat.vecchia.measurements import Measurements
from mlfusion.geostat.vecchia.ordering import rank_observations
from mlfusion.geostat.vecchia.prediction import Predictor
from mlfusion.geostat.vecchia.priors import Family
from mlfusion.geostat.vecchia.scoring import Candidate, Fit, choose, maximise

# Terms of the likelihood on which mixtures are compared, if all are points; pixels cost more.
_SEARCH_TERMS = 8000
_FEWEST_SEARCH_TERMS = 2000
# The share of them that is taken from the start of the ordering, which sees the long ranges.
_EARLY = 0.15
_TOLERANCE = 1.0  # in log-likelihood; a small fit can afford far less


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
    n_static = observed.static.shape[1]
    return Family(observed.diameter, is_series, has_offsets, n_static, gain, has_gain, smoothness)


def _direction(predictor: Predictor, number: int, trusted: Mask) -> float:
    """Say whether a platform rises or falls with the field: a search cannot cross zero gain."""
    places, own = predictor.observed.places(predictor.pace), predictor.observed.platform == number
    nearest = KDTree(places[own]).query(places[trusted])[1]
    return (
        -1.0 if np.cov(predictor.value[own][nearest], predictor.value[trusted])[0, 1] < 0 else 1.0
    )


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


def fit_mixture(
    make: Callable[..., Likelihood],
    sample: Integers | None,
    family: Family,
    n_components: int | None,
    anisotropy: bool | None,
) -> tuple[Fit, list[Candidate], Likelihood]:
    """Return the chosen mixture's fit to all terms, those tried, and that whole likelihood."""
    likelihood = make(sample)
    best, tried = choose(likelihood, family, n_components, anisotropy)
    likelihood = likelihood if sample is None else make()
    tolerance = _TOLERANCE if sample is not None else _TOLERANCE / 50
    return maximise(likelihood, best.prior, best.estimate.mixture, tolerance), tried, likelihood
