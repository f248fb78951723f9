"""What the exact and the meshed model share: fitting, predicting, checking and simulating."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from mlfusion.conformal.quantile import check_level
from mlfusion.core.arrays import Floats
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.settings import check_count
from mlfusion.geostat.latent import posterior
from mlfusion.geostat.latent.laplace import choose_windows, fit_laplace
from mlfusion.geostat.latent.spaces import Offsets, Places
from mlfusion.geostat.latent.system import Solver, System
from mlfusion.geostat.observation import Footprints
from mlfusion.models.applicability import Support, has_enough_sensors
from mlfusion.models.base import Interval, PointModel
from mlfusion.models.gaps import MOST_UNSEEN, gap_variance
from mlfusion.models.latent.ahead import forecast_table
from mlfusion.models.latent.gathering import gather, source_of
from mlfusion.models.latent.layout import FIELD, FieldMaker, Layout, Recipe, Scale, checked_priors
from mlfusion.models.latent.reach import Nearest, spacing
from mlfusion.models.latent.sources import Source
from mlfusion.models.latent.tables import left_out_table, parameter_table

# Guessed seconds for one gradient of the likelihood, and for all draws' passes over the record.
_GRADIENT_SECONDS = 0.03
_DRAW_SECONDS = 0.6
_WINDOW = 6
_LONE_SITE_DIAMETER = 1000.0


@dataclass(frozen=True)
class Plan:
    """How a model represents its fields: their maker, their range's limits, and the solvers."""

    make_field: FieldMaker
    ranges: tuple[float, float]
    solvers: Sequence[type[Solver]]


@dataclass(kw_only=True, eq=False, repr=False)
class LatentModel(PointModel):
    """A latent-field model, whose settings are described in `LatentFieldRegressor`."""

    observes: Sequence[str] | Mapping[str, str] | None = ()
    rescale: bool = True
    points: bool = True
    sensor_offsets: bool = True
    shared_level: bool = True
    lasting_field: bool = True
    max_fields: int = 2
    priors: Mapping[str, tuple[float, float]] | None = None
    solver: str = "auto"
    n_windows: int | None = None
    n_draws: int | None = None

    quick: ClassVar[bool] = False
    _most_pixels: ClassVar[int]

    def _plan(self, footprints: Footprints, diameter: float) -> Plan:
        raise NotImplementedError

    def _fit(self, rows: Rows) -> None:
        self._check_counts()
        sources, references, self.effects_ = gather(
            rows, self.covariates_, self.observes, self.max_fields, self.points, self._most_pixels
        )
        self._infer(self._lay_out(rows, sources, references).solvers)
        read = rows.labelled
        self.n_sensors_ = len(np.unique(read.group))
        self.support_ = Support(read, spacing(read)[read.places[1]], self.effects_.names)

    def _renew(self, rows: Rows) -> None:
        """Condition on other data, with the same draws of the hyperparameters."""
        fitted = self.layout_
        self.effects_ = self.effects_.with_data(rows.labelled)
        sources = [
            source_of(name, variable, rows, self.covariates_, self.effects_, self._most_pixels)
            for name, variable in zip(fitted.names, fitted.variables, strict=True)
        ]
        if empty := [source.name for source in sources if not len(source.value)]:
            raise InputError(f"The model needs values in column {empty[0]!r}, which has none.")
        plan = self._lay_out(rows, sources, fitted.references, fitted.scales)
        system = self.layout_.system
        if self.layout_.effects != fitted.effects or any(
            system.persistent != fitted.system.persistent
        ):
            raise InputError(
                "The readings or a covariate now change with time and did not at the fit, or the "
                "reverse, so the model has no parameters for them. Fit again."
            )
        self.layout_.hyper, solver = fitted.hyper, _cheapest(plan.solvers, system)
        self.solvers_: list[Solver] = [solver(system, draw.parameters) for draw in self.solvers_]

    def _lay_out(
        self,
        rows: Rows,
        sources: list[Source],
        references: dict[str, Scale],
        scales: list[Scale] | None = None,
    ) -> Plan:
        footprints = Footprints.join([source.footprints for source in sources])
        diameter = float(np.hypot(*np.ptp(footprints.nodes, axis=0))) or _LONE_SITE_DIAMETER
        plan, read = self._plan(footprints, diameter), rows.labelled
        sites = read[read.places[0]]
        sensor = np.unique(sites.group, return_inverse=True)[1]
        recipe = Recipe(
            diameter=diameter,
            ranges=plan.ranges,
            offsets=Offsets(sites.xy, sensor) if self.sensor_offsets and self.points else None,
            shared_level=self.shared_level,
            lasting_field=self.lasting_field,
            rescale=self.rescale and self.points,
            priors=checked_priors(self.priors, diameter),
        )
        self.layout_: Layout = Layout(sources, references, recipe, plan.make_field, scales)
        self.nearest_ = Nearest(sources)
        return plan

    def _infer(self, solvers: Sequence[type[Solver]]) -> None:
        """Fit the hyperparameters on windows, and condition each of their draws on everything."""
        system, hyper, random = self.layout_.system, self.layout_.hyper, self._random()
        solver, steps = _cheapest(solvers, system), len(system.steps)
        length, count = _WINDOW, self.n_windows
        if count is None:
            count = max(int(_GRADIENT_SECONDS / solver.seconds(system, _WINDOW)), 3)
        if solver.most_steps(system) < min(count * length, steps):
            count, length = 1, max(solver.most_steps(system) // 2, 2)
        sample, _ = system.during(choose_windows(system, count, length, random))
        self.laplace_ = fit_laplace(sample, hyper, _cheapest(solvers, sample))
        draws = self.n_draws
        if draws is None:
            pairs = _DRAW_SECONDS / (2 * solver.seconds(system, steps))
            draws = 2 * int(np.clip(pairs, 1, len(hyper.members)))
        design = self.laplace_.design(draws, random)
        self.solvers_ = [solver(system, hyper.parameters(free)) for free in design]

    def _check_counts(self) -> None:
        for name, least in (("max_fields", 0), ("n_windows", 1), ("n_draws", 0)):
            if getattr(self, name) is not None or name == "max_fields":
                check_count(name, getattr(self, name), least)

    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self.seed_)

    def _places(self, rows: Rows) -> Places:
        design = self.effects_(self.effects_.interpolated(rows, self.readings_))
        return Places(rows.xy, rows.step, design)

    def _gap_variance(self, rows: Rows) -> Floats:
        """Return the standardised variance that the rows' missing covariates add."""
        effects, layout = self.effects_, self.layout_
        if "slopes" not in layout.effects or not (missing := effects.missing(rows)).any():
            return np.zeros(len(rows))
        system, read = layout.system, self.readings_.labelled
        picks = sparse.eye_array(len(system.effect), format="csr")
        picks = picks[system.block(layout.effects["slopes"])]
        slopes, _ = self.solvers_[0].moments(picks, np.full(picks.shape[0], system.steps[-1]))
        return gap_variance(missing, slopes, effects(effects.filled(read)), read.step)

    @property
    def _sensors(self) -> int:
        """The platform whose readings are predicted."""
        return FIELD + (self.layout_.names[0] == "value")

    def _in_units(self, values: Floats) -> Floats:
        centre, spread = self.layout_.references["value"]
        return centre + spread * values

    def _predict(self, rows: Rows) -> Floats:
        mean, _ = posterior.predict(self.solvers_[:1], self._places(rows), self._sensors)
        return self._in_units(mean[0])

    def _interval(self, level: float) -> Callable[[Rows], Interval]:
        enough = has_enough_sensors(self.n_sensors_, level, "the priors")

        def interval(rows: Rows) -> Interval:
            mean, variance = posterior.predict(self.solvers_, self._places(rows), self._sensors)
            unseen = self._gap_variance(rows)
            variance = variance + unseen
            lower = np.minimum(posterior.mixture_quantile(mean, variance, (1 - level) / 2), mean[0])
            upper = np.maximum(posterior.mixture_quantile(mean, variance, (1 + level) / 2), mean[0])
            supported = self.support_.holds(rows, self.nearest_.distance(rows)) & enough
            supported &= unseen <= MOST_UNSEEN * variance[0]
            prediction, lower, upper = self._in_units(np.array([mean[0], lower, upper]))
            return Interval(prediction, lower, upper, supported)

        return interval

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters, in the data's units, with ranges in metres.

        Returns
        -------
        DataFrame
            ``estimate`` and the ``lower`` and ``upper`` ends of a credible interval, on an
            index such as ``"value: field range"`` or ``"swi: gain"``.
        """
        check_is_fitted(self, "solvers_")
        check_level(confidence_level)
        parts = self.layout_, self.laplace_, self.effects_, self.solvers_
        return parameter_table(*parts, confidence_level)

    def leave_sensor_out(self) -> pd.DataFrame:
        """Predict each sensor's readings from all else, in closed form, at the fitted parameters.

        Returns
        -------
        DataFrame
            For each reading: ``x``, ``y``, ``time``, ``value``, its ``prediction`` and ``sd``,
            the probability ``pit`` of a lower reading, and the reading's density ``cpo``.
        """
        check_is_fitted(self, "solvers_")
        if self._sensors == FIELD:
            raise InputError("With points=False no sensor was used, so none can be left out.")
        rows = self.readings_.labelled
        (x, y), time = rows.native.T, {"time": rows.time} if self.frame_.timed else {}
        table = pd.DataFrame({"x": x, "y": y, **time, "value": rows.value})
        return table.join(left_out_table(self.layout_, self.solvers_[0], rows.value, rows.group))

    def forecast(
        self, at: pd.DataFrame, horizon: int = 1, confidence_level: float = 0.9
    ) -> pd.DataFrame:
        """Carry the fields past the last observed step, by their own persistence.

        Parameters
        ----------
        at : DataFrame
            ``x``, ``y`` and the known columns. A sensor's own place keeps that sensor's offset.
        horizon : int, default 1
            The rows repeat for each step from 1 to `horizon` ahead.
        confidence_level : float, default 0.9

        Returns
        -------
        DataFrame
            The columns of `at`, ``time``, and those of `predict_table`. ``supported`` is that
            of the last observed step, unless a known covariate has since ended or left its range.
        """
        check_is_fitted(self, "solvers_")
        steps = self.layout_.system.steps
        return forecast_table(self, self.support_, steps, at, horizon, confidence_level)

    def simulate(
        self, X: pd.DataFrame, n_samples: int = 1, *, noise: bool = True, random_state: Any = None
    ) -> Floats:
        """Draw values at all rows jointly, given the data and across the hyperparameters' draws.

        Parameters
        ----------
        X : DataFrame
            As for `predict`.
        n_samples : int, default 1
        noise : bool, default True
            Whether to draw new readings, or the field without sensors' errors and offsets.
        random_state : int or Generator, optional
            By default, the model's.

        Returns
        -------
        ndarray of shape (n, n_samples)
        """
        check_is_fitted(self, "solvers_")
        check_count("n_samples", n_samples, 1)
        rows = self.covariates_.attach(self.frame_.rows(X, self.covariates_.columns))
        result = np.empty((len(rows), n_samples))
        random = self._random() if random_state is None else np.random.default_rng(random_state)
        chosen = random.integers(len(self.solvers_), size=n_samples)
        places, platform = self._places(rows), self._sensors if noise else FIELD
        for k in np.unique(chosen) if len(rows) else ():
            solver, count = posterior.focus(self.solvers_[k], rows.step), int((chosen == k).sum())
            result[:, chosen == k] = posterior.simulate(solver, places, platform, count, random)
        return self._in_units(result).clip(*self.bounds_)


def _cheapest(solvers: Sequence[type[Solver]], system: System) -> type[Solver]:
    return min(solvers, key=lambda solver: solver.seconds(system, len(system.steps)))
