"""The non-stationary, multi-platform Gaussian estimator, and what can be asked of it."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted
from threadpoolctl import threadpool_limits

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.panel import MOST_SITES
from mlfusion.core.data.rows import Rows
from mlfusion.core.data.sites import same_sites
from mlfusion.core.errors import InputError, NumericalWarning
from mlfusion.core.raster.grid import Grid
from mlfusion.core.settings import as_names, check_count, check_level
from mlfusion.geostat.mcmc import Chains, check_lengths, run_chains, warn_unless_converged
from mlfusion.geostat.observation import Footprints
from mlfusion.geostat.vecchia.fitting import (
    MOST_COMPONENTS,
    choose,
    family_of,
    likelihoods,
    maximise,
    metropolis,
)
from mlfusion.geostat.vecchia.likelihood import Estimate, Likelihood, Predictor
from mlfusion.geostat.vecchia.mixture import Measurements
from mlfusion.geostat.vecchia.ordering import ORDERINGS
from mlfusion.io.maps.lattice import Lattice, lattice_around
from mlfusion.models.applicability import has_enough_sensors
from mlfusion.models.base import Interval
from mlfusion.models.mapping.methods import check_mappable
from mlfusion.models.mapping.plan import draw_map, plan_map
from mlfusion.models.observations.model import FieldModel
from mlfusion.models.observations.sources import (
    FixedEffects,
    Nearest,
    Source,
    gap_variance,
    observed_variables,
    pixel_corners,
    sensor_support,
)
from mlfusion.models.vecchia import tables
from mlfusion.models.vecchia.platforms import Platform, View, gather, resolve

_MOST_NEIGHBORS = 200
_MOST_NODES_PER_SIDE = 10
_MIXED_DRAWS = 16

_TOLERANCE = 1.0  # in log-likelihood; a small fit can afford far less
_TABLE_DRAWS = 2000
_CURVE_DRAWS = 400

# From rows, and a platform's number, to what it would measure there.
Measure = Callable[[Rows, int], Measurements]


@dataclass(kw_only=True, eq=False, repr=False)
class VecchiaRegressor(FieldModel):
    """A field whose variance and range follow covariates, seen by any number of platforms.

    The field is a linear mean plus a mixture of Matern fields in space and time, weighed by a
    softmax of covariates. Each platform sees it at points or as means over pixels, with its own
    offset, gain and noise (Kathuria 2021). Vecchia's (1988) approximation keeps the cost linear
    in the number of observations.

    Parameters
    ----------
    grids, crs, bounds, known, random_state, n_jobs
        As for `FusionRegressor`. Known covariates and grids enter the mean.
    observes : sequence of str, default ()
        The grids and columns that measure the field. With the readings, ``"value"``, these are
        the platforms.
    unbiased : sequence of str, default ("value",)
        The platforms without offset or gain, which fix the field's units. One at least.
    bias : mapping of str to sequence of str, optional
        For a platform, the known covariates on which its offset depends.
    gain : bool, default True
        Whether biased platforms have a gain. If not, they are in the field's units.
    logit : bool, default False
        Model the logit of the values within `bounds`. Predictions are then medians.
    drivers : sequence of str, optional
        The known covariates in the components' weights, and perhaps ``"x"`` and ``"y"``. By
        default all known numbers; ``()`` gives a stationary field.
    n_components : int, optional
        From 1 to 4. By default BIC chooses it, and whether the drivers are used.
    smoothness : float, optional
        Of every component, from 0.25 to 3; 0.5 is exponential. By default each is fitted.
    anisotropy : bool, optional
        Whether each component has a longest and a shortest direction. By default BIC chooses.
    n_neighbors : int, default 30
        The earlier observations on which each is conditioned.
    ordering : str, default "separate maxmin"
        "separate" (points before pixels) or "joint", and then "maxmin", "random", "middle-out"
        or "coordinate".
    nodes_per_side : int, default 3
        A pixel is the mean of this many nodes squared.
    n_chains : int, default 0
        0 fits by maximum likelihood. More go on to sample the posterior in so many chains.
    n_iterations : int, default 1000
        Of each chain. The first quarter is its warm-up.

    Attributes
    ----------
    candidates_ : DataFrame
        The mixtures that were tried, with their ``bic``.

    Examples
    --------
    >>> from mlfusion.datasets import simulate_catchment
    >>> site = simulate_catchment(n_sensors=20, n_days=10, size=30)
    >>> X, y = site.readings[["sensor", "time", "x", "y"]], site.readings["value"]
    >>> model = VecchiaRegressor(grids=[site.satellite], observes=["swi"], crs=site.crs).fit(X, y)
    >>> list(model.summary().filter(like="swi", axis=0).index)
    ['swi: bias', 'swi: offset', 'swi: gain', 'swi: noise sd']
    """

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

    @property
    def chains_(self) -> Chains:
        """The draws of the parameters that `summary` lists, after a fit with `n_chains`."""
        if (states := getattr(self, "states_", None)) is None:
            raise AttributeError("There are no chains. Fit with n_chains=4, for example.")
        return self._named_chains(states)

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:  # type: ignore[override]
        """Tabulate the field's parameters, and each platform's bias and error.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, and after a Bayesian fit ``rhat`` and ``ess``,
            on an index such as ``"smos: gain"``. Values are in the data's units, or their
            logits; ranges are metres and durations steps.
        """
        check_is_fitted(self, "fit_")
        check_level(confidence_level)
        if self.states_ is not None:
            return self.chains_.summary(confidence_level)
        table = self._named(*self.fit_.draw(_TABLE_DRAWS, np.random.default_rng(self.seed_)))
        low, high = (table[1:].quantile(0.5 + side * confidence_level / 2) for side in (-1, 1))
        columns = {"estimate": table.iloc[0], "lower": low, "upper": high}
        return pd.DataFrame(columns).rename_axis("parameter")

    def covariate_effects(
        self, distances: ArrayLike | None = None, confidence_level: float = 0.95
    ) -> pd.DataFrame:
        """Say how each driver changes the field's variance and its correlation within a step.

        Parameters
        ----------
        distances : array-like, optional
            In metres. By default, 60 of them up to half the data's diameter.
        confidence_level : float, default 0.95

        Returns
        -------
        DataFrame
            For each ``covariate`` at its 10th and 90th ``percentile``, with the others at their
            means, and each ``distance``: the ``variance_ratio`` to that at the means and the
            ``correlation``, each also with ``_lower`` and ``_upper``, and the
            ``usual_correlation`` at the means.
        """
        check_is_fitted(self, "fit_")
        check_level(confidence_level)
        mode, observed = self.fit_.estimate.mixture, self.predictor_.observed
        if not self.fit_.prior.deviation.alpha.any():
            raise InputError(
                "The fitted field is stationary: it has one component or no drivers, or BIC found "
                "no use for them. Give known covariates, and n_components=2 to keep them."
            )
        if self.states_ is None:
            vectors, _ = self.fit_.draw(_CURVE_DRAWS, np.random.default_rng(self.seed_))
        else:
            vectors = self.states_.pooled("vector")
            vectors = vectors[:: -(-len(vectors) // _CURVE_DRAWS)]
        if distances is None:
            distances = np.linspace(0, 1, 60) ** 2 * observed.footprints.diameter / 2
        lags = np.asarray(pd.to_numeric(np.ravel(distances), errors="coerce"), dtype=float)
        if not (lags.size and np.isfinite(lags).all() and lags.min() >= 0):
            raise InputError("distances must be metres, from 0 up. Give at least one, or None.")
        mixtures = [mode, *map(mode.like, vectors)]
        return tables.covariate_effects(
            self.view_, observed.static, mixtures, lags, confidence_level
        )

    def predict_as(
        self, X: pd.DataFrame, platform: str = "truth", confidence_level: float = 0.9
    ) -> pd.DataFrame:
        """Predict at points as `predict_table` does, for the field itself or for a platform.

        Parameters
        ----------
        X : DataFrame
            As for `predict`.
        platform : str, default "truth"
            The field without bias or noise, or the name of a platform, whose units, bias and
            noise the result then has.
        confidence_level : float, default 0.9
        """
        check_is_fitted(self, "fit_")
        check_level(confidence_level)
        return self._table(X, platform, confidence_level, self._points)

    def predict_pixels(
        self,
        like: Any,
        time: Any = None,
        *,
        platform: str = "truth",
        confidence_level: float = 0.9,
    ) -> xr.Dataset:
        """Predict the mean over each pixel of any raster, with an interval for that mean.

        Parameters
        ----------
        like : path or xarray object
            The pixels. Those that it masks stay missing.
        time, confidence_level
            As for `predict_grid`.
        platform : str, default "truth"
            As for `predict_as`.

        Returns
        -------
        xarray.Dataset
            Laid out as from `predict_grid`.
        """
        check_is_fitted(self, "fit_")
        check_level(confidence_level)
        check_mappable(self.covariates_.columns)
        rows, own = self.readings_, self.view_.find(platform)[1]
        lattice = lattice_around(rows.native[rows.places[0]], rows.projection, like, None, None)
        grid = self.covariates_.grids.get(own.name)
        pixels = partial(self._pixels, replace(lattice, wanted=None))
        planned = plan_map(
            partial(self._table, platform=platform, level=confidence_level, measure=pixels),
            lattice,
            rows.projection.crs,
            self.steps(time) if self.frame_.timed or time is not None else None,
            units=grid.units if grid else self.units_ if own.name == "value" else None,
            confidence_level=confidence_level,
        )
        subject = (
            "the field's mean over the pixel" if platform == "truth" else f"a {platform} pixel"
        )
        for name, data in planned.template.items():
            words = data.attrs["long_name"].replace("a new reading at a point", subject)
            data.attrs["long_name"] = f"predicted {subject}" if name == "prediction" else words
        return draw_map(planned)

    def _pixels(self, lattice: Lattice, rows: Rows, platform: int) -> Measurements:
        """Measure the pixels whose centres the rows are."""
        cells = Grid.blank("pixels", lattice.x.astype(float), lattice.y.astype(float), lattice.crs)
        found = cells.locate(*rows.seen_in(lattice.crs).T)
        corners = pixel_corners(cells, found.row, found.column, lattice.crs, rows.projection.plane)
        nodes = Footprints.pixels(corners, self.nodes_per_side).nodes.reshape(len(rows), -1, 2)
        return self.view_.pixels(nodes, rows.step, platform, rows, self.covariates_)

    def _table(
        self, X: pd.DataFrame, platform: str, level: float, measure: Measure
    ) -> pd.DataFrame:
        *numbers, supported = self._in_tiles(self._interval_of(measure, platform, level), X)
        columns = [*(self._bounded(v, self.view_.find(platform)[1]) for v in numbers), supported]
        return pd.DataFrame(dict(zip(Interval._fields, columns, strict=True)), X.index)

    def _bounded(self, values: Floats, platform: Platform) -> Floats:
        """Only what is in the readings' units has their bounds."""
        readings = self.view_.platforms[0]
        if platform.name == readings.name or not (platform.is_biased or readings.is_biased):
            return values.clip(*self.bounds_)
        return values

    def _fit(self, rows: Rows) -> None:
        self._check_settings()
        read, names = rows.labelled, ["value", *sorted(observed_variables(self.observes))]
        effects = FixedEffects(read, [name for name in self.covariates_.known if name not in names])
        sources = gather(names, rows, self.covariates_, effects, self.nodes_per_side)
        bounds = self.bounds_ if self.logit else None
        platforms = resolve(sources, as_names(self.unbiased), self.bias or {}, self.gain, bounds)
        drivers = list(effects.numbers) if self.drivers is None else as_names(self.drivers)
        self.view_ = view = View(platforms, effects, drivers, read)
        self._condition(sources, rows)
        static = self.predictor_.observed.static
        view.limits = np.array([static.min(axis=0), static.max(axis=0)])
        view.check_biases(self.predictor_.observed)
        self.n_sensors_ = len(np.unique(read.group))
        self.support_ = sensor_support(read, effects.names)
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
        family = family_of(self.predictor_, is_biased & self.gain, ~is_biased, self.smoothness)
        make, sample = likelihoods(self.predictor_, self.ordering, self.seed_, self.n_jobs)
        likelihood = make(sample)
        best, tried = choose(likelihood, family, self.n_components, self.anisotropy)
        likelihood = likelihood if sample is None else make()
        tolerance = _TOLERANCE if sample is not None else _TOLERANCE / 50
        self.fit_ = maximise(likelihood, best.prior, best.estimate.mixture, tolerance)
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
            gaps, centre = self._gap_variance(rows, number), mean.mean(axis=0)
            ends, supported = self._mixed_interval(rows, centre, mean, variance, gaps, level)
            return Interval._make([*platform.restore(ends), supported & enough])

        return interval

    def _observed_steps(self) -> Integers:
        return self.predictor_.observed.step

    def _n_mixed(self) -> int:
        return len(self.estimates_)

    def _draw(
        self, rows: Rows, noise: bool, draw: int, count: int, random: np.random.Generator
    ) -> Floats:
        number, platform = self.view_.find("value" if noise else "truth")
        targets, estimate = self._points(rows, number), self.estimates_[draw]
        drawn = self.predictor_.simulate(targets, estimate, count, random)
        return self._bounded(platform.restore(drawn), platform)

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
            "unbiased": (_are_names(self.unbiased), "names of platforms"),
            "drivers": (_are_names(self.drivers), "names of covariates"),
            "bias": (
                isinstance(self.bias, Mapping | None)
                and all(map(_are_names, (self.bias or {}).values())),
                "covariates by platform",
            ),
            "observes": (
                _are_names(self.observes)
                and set(observed_variables(self.observes).values()) <= {"value"},
                "the grids or columns that measure the readings' own field",
            ),
        }
        for name, (is_right, words) in wanted.items():
            if not is_right:
                raise InputError(f"{name} is {getattr(self, name)!r}. Give {words}.")
        if taken := sorted({"value", "truth"} & set(as_names(self.observes))):
            raise InputError(
                f"observes names {taken[0]!r}, but 'value' stands for the readings and 'truth' for "
                "the field. Leave it out, or rename that grid or column."
            )
        if self.logit and not np.isfinite(self.bounds_).all():
            raise InputError("A logit needs both bounds. Give --min and --max (bounds= in Python).")


def _are_names(names: Any) -> bool:
    """Say whether `as_names` can read a setting."""
    return isinstance(names, Iterable | None) and all(isinstance(n, str) for n in as_names(names))
