"""Fit the non-stationary model, and predict new readings with it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from mlfusion.core.arrays import Floats
from mlfusion.core.data.panel import MOST_SITES
from mlfusion.core.data.rows import Rows
from mlfusion.core.data.sites import same_sites
from mlfusion.core.errors import InputError, NumericalWarning
from mlfusion.core.settings import check_count
from mlfusion.geostat.latent.posterior import mixture_quantile
from mlfusion.geostat.mcmc import Chains, check_lengths, run_chains, warn_unless_converged
from mlfusion.geostat.vecchia.likelihood import Estimate, Likelihood
from mlfusion.geostat.vecchia.measurements import Measurements
from mlfusion.geostat.vecchia.ordering import ORDERINGS
from mlfusion.geostat.vecchia.prediction import Predictor
from mlfusion.geostat.vecchia.sampling import metropolis
from mlfusion.geostat.vecchia.scoring import MOST_COMPONENTS
from mlfusion.models.applicability import Support, has_enough_sensors
from mlfusion.models.base import Interval, PointModel
from mlfusion.models.gaps import MOST_UNSEEN, gap_variance
from mlfusion.models.latent.effects import FixedEffects
from mlfusion.models.latent.gathering import observed_variables
from mlfusion.models.latent.reach import Nearest, spacing
from mlfusion.models.latent.sources import Source
from mlfusion.models.vecchia import fitting, tables
from mlfusion.models.vecchia.platforms import are_names, gather, listed, resolve
from mlfusion.models.vecchia.view import View

_MOST_NEIGHBORS = 200
_MOST_NODES_PER_SIDE = 10
_MIXED_DRAWS = 16

# From rows, and a platform's number, to what it would measure there.
Measure = Callable[[Rows, int], Measurements]


@dataclass(kw_only=True, eq=False, repr=False)
class VecchiaModel(PointModel):
    """The fitting and predicting half of `VecchiaRegressor`, which describes the settings."""

    observes: Sequence[str] | None = ()
    unbiased: Sequence[str] = ("value",)
    bias: Mapping[str, Sequence[str]] | None = None
    gain: bool = True
    logit: bool = False
    drivers: Sequence[str] | None = None
    n_components: int | None = None
    smoothness: float | None = None
    anisotropy: bool | None = None
    n_neighbors: int = 30
    ordering: str = "separate maxmin"
    nodes_per_side: int = 3
    n_chains: int = 0
    n_iterations: int = 1000

    quick: ClassVar[bool] = False
    _holds_rows_by_sites = False

    def _fit(self, rows: Rows) -> None:
        self._check_settings()
        read, names = rows.labelled, ["value", *sorted(observed_variables(self.observes))]
        effects = FixedEffects(read, [name for name in self.covariates_.known if name not in names])
        sources = gather(names, rows, self.covariates_, effects, self.nodes_per_side)
        bounds = self.bounds_ if self.logit else None
        platforms = resolve(sources, listed(self.unbiased), self.bias or {}, self.gain, bounds)
        drivers = list(effects.numbers) if self.drivers is None else listed(self.drivers)
        self.view_ = view = View(platforms, effects, drivers, read)
        self._condition(sources, rows)
        static = self.predictor_.observed.static
        view.limits = np.array([static.min(axis=0), static.max(axis=0)])
        view.check_biases(self.predictor_.observed)
        self.n_sensors_ = len(np.unique(read.group))
        self.support_ = Support(read, spacing(read)[read.places[1]], effects.names)
        # On matrices this small, the threads of BLAS only get in each other's way.
        with threadpool_limits(1, "blas"):
            self._infer(np.array([platform.is_biased for platform in platforms]))

    def _condition(self, sources: Sequence[Source], rows: Rows) -> None:
        observed, value = self.view_.observed(sources, rows, self.covariates_)
        self.predictor_: Predictor = Predictor.of(observed, value, self.n_neighbors)
        self.nearest_ = Nearest(sources)

    def _renew(self, rows: Rows) -> None:
        self.view_ = view = copy(self.view_)
        view.effects = view.effects.with_data(rows.labelled)
        names = [platform.name for platform in view.platforms]
        self._condition(
            gather(names, rows, self.covariates_, view.effects, self.nodes_per_side), rows
        )

    def _infer(self, is_biased: np.ndarray) -> None:
        family = fitting.family_of(
            self.predictor_, is_biased & self.gain, ~is_biased, self.smoothness
        )
        make, sample = fitting.likelihoods(self.predictor_, self.ordering, self.seed_, self.n_jobs)
        self.fit_, tried, likelihood = fitting.fit_mixture(
            make, sample, family, self.n_components, self.anisotropy
        )
        self.candidates_ = pd.DataFrame(tried)
        self.estimates_: list[Estimate] = [self.fit_.estimate]
        self.states_: Chains | None = None
        if not self.fit_.converged:
            warnings.warn(
                "The fit of the covariance did not converge. Give fewer components or drivers.",
                NumericalWarning,
                stacklevel=5,
            )
        if self.n_chains:
            self._sample(likelihood)

    def _sample(self, likelihood: Likelihood) -> None:
        likelihood.n_jobs = self.n_jobs if self.n_chains == 1 else 1
        warmup = self.n_iterations // 4
        self.states_ = run_chains(
            partial(metropolis, likelihood, self.fit_, warmup),
            n_chains=self.n_chains,
            n_iterations=self.n_iterations,
            warmup=warmup,
            seed=self.seed_,
            n_jobs=self.n_jobs,
        )
        vectors = self.states_.pooled("vector")
        chosen = vectors[np.linspace(0, len(vectors) - 1, _MIXED_DRAWS).astype(int)]
        mixture = self.fit_.estimate.mixture
        self.estimates_ = [likelihood.estimate(mixture.like(vector))[0] for vector in chosen]
        warn_unless_converged(self._named_chains(self.states_).summary())

    def _named(self, vectors: Floats, coefficients: Floats) -> pd.DataFrame:
        """Name the parameters of the mode, in row 0, and then of each draw."""
        mode, free = self.fit_.estimate, self.fit_.prior.deviation
        sets = zip([mode.mixture.vector, *vectors], [mode.coefficients, *coefficients], strict=True)
        table = pd.DataFrame(tables.parameters(self.view_, free, free.like(v), c) for v, c in sets)
        return tables.unwrapped(table, table.iloc[0])

    def _named_chains(self, states: Chains) -> Chains:
        table = self._named(states.pooled("vector"), states.pooled("coefficients"))[1:]
        shape = states.draws["vector"].shape[:2]
        return Chains({name: table[name].to_numpy().reshape(shape) for name in table})

    def _points(self, rows: Rows, platform: int) -> Measurements:
        """A sensor's own place keeps that sensor's offset, and any other has one of its own."""
        read, effects = self.readings_.labelled, self.view_.effects
        if len(sites := read.places[0]) <= MOST_SITES:
            rows = effects.interpolated(rows, read)
        first, place = rows.places
        site = same_sites(rows.xy[first], read.xy[sites])[place]
        group = np.where(site < 0, -1 - place, read.group[sites][site])
        return self.view_.points(rows, platform, group)

    def _gap_variance(self, rows: Rows, platform: int) -> Floats:
        """Return the standardised variance that the rows' missing covariates add."""
        if not (missing := self.view_.effects.missing(rows)).any():
            return np.zeros(len(rows))
        mode, observed = self.fit_.estimate, self.predictor_.observed
        slopes = mode.mixture.gains[platform] * mode.coefficients[1 : 1 + missing.shape[1]]
        own = observed.platform == 0
        return gap_variance(missing, slopes, observed.design[own, 1:], observed.step[own])

    def _predict(self, rows: Rows) -> Floats:
        mean, _ = self.predictor_.moments(self._points(rows, 0), self.estimates_)
        return self.view_.platforms[0].restore(mean.mean(axis=0))

    def _interval(self, level: float) -> Callable[[Rows], Interval]:
        return self._interval_of(self._points, "value", level)

    def _interval_of(self, measure: Measure, name: str, level: float) -> Callable[[Rows], Interval]:
        number, platform = self.view_.find(name)
        enough = has_enough_sensors(self.n_sensors_, level, "the covariance alone")

        def interval(rows: Rows) -> Interval:
            mean, variance = self.predictor_.moments(measure(rows, number), self.estimates_)
            unseen, centre = self._gap_variance(rows, number), mean.mean(axis=0)
            variance += unseen
            lower = mixture_quantile(mean, variance, 0.5 - level / 2).clip(max=centre)
            upper = mixture_quantile(mean, variance, 0.5 + level / 2).clip(min=centre)
            supported = self.support_.holds(rows, self.nearest_.distance(rows)) & enough
            supported &= unseen <= MOST_UNSEEN * variance[0]
            return Interval._make([*platform.restore(np.array([centre, lower, upper])), supported])

        return interval

    def _check_settings(self) -> None:
        check_count("n_neighbors", self.n_neighbors, 1, _MOST_NEIGHBORS)
        check_count("nodes_per_side", self.nodes_per_side, 1, _MOST_NODES_PER_SIDE)
        check_count("n_chains", self.n_chains, 0)
        if self.n_chains:
            check_count("n_iterations", self.n_iterations, 1)
            check_lengths(self.n_chains, self.n_iterations, self.n_iterations // 4)
        if self.n_components is not None:
            check_count("n_components", self.n_components, 1, MOST_COMPONENTS)
        smoothness: Any = self.smoothness
        wanted = {
            "smoothness": (
                smoothness is None
                or (isinstance(smoothness, Real) and 0.25 <= float(smoothness) <= 3),
                "a number from 0.25 to 3, or None to fit it",
            ),
            "anisotropy": (self.anisotropy in (None, True, False), "True, False or None"),
            "ordering": (self.ordering in ORDERINGS, f"one of {', '.join(ORDERINGS)}"),
            "gain": (self.gain in (True, False), "True or False"),
            "logit": (self.logit in (True, False), "True or False"),
            "unbiased": (are_names(self.unbiased), "names of platforms"),
            "drivers": (are_names(self.drivers), "names of covariates"),
            "bias": (
                isinstance(self.bias, Mapping | None)
                and all(map(are_names, (self.bias or {}).values())),
                "covariates by platform",
            ),
            "observes": (
                are_names(self.observes)
                and set(observed_variables(self.observes).values()) <= {"value"},
                "the grids or columns that measure the readings' own field",
            ),
        }
        for name, (is_right, words) in wanted.items():
            if not is_right:
                raise InputError(f"{name} is {getattr(self, name)!r}. Give {words}.")
        if taken := sorted({"value", "truth"} & set(listed(self.observes))):
            raise InputError(
                f"observes names {taken[0]!r}, but 'value' stands for the readings and 'truth' for "
                "the field. Leave it out, or rename that grid or column."
            )
        if self.logit and not np.isfinite(self.bounds_).all():
            raise InputError("A logit needs both bounds. Give --min and --max (bounds= in Python).")
