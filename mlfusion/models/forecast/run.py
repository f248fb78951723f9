"""Everything that is forecast from one origin, built from nothing that came after it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from mlfusion.boosting import LaplacianXGBRegressor
from mlfusion.conformal.registry import make_calibrator
from mlfusion.core.arrays import Floats, Mask, Times
from mlfusion.core.data.frame import Frame
from mlfusion.core.data.panel import Panel
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.core.settings import as_names, checked_bounds
from mlfusion.core.time.periods import select_steps
from mlfusion.core.time.timestamps import parse_times
from mlfusion.features.gaps import count_steps
from mlfusion.io.rasters.reader import open_grids
from mlfusion.io.rasters.windows import Window
from mlfusion.models.covariates import Covariates
from mlfusion.models.forecast.outlook import LeadForecast, Outlook, Recipe, as_series, is_collapsed
from mlfusion.models.forecast.unmonitored import ForecastMap
from mlfusion.models.fusion.estimator import FusionRegressor

MOST_HORIZON = 1000
_MAP_STEPS = 120  # of history for the map of the origin
# The errors' median lies on the side away from sudden rises, which make the worst misses.
_STLSCP = {"time_bandwidth": 30, "shrinkage": 30, "bias": False}


@dataclass(eq=False)
class Run:
    """The forecasts from one origin. Those at the sensors, and the map, are fitted when needed.

    Attributes
    ----------
    frame, grids
    times : ndarray of shape (horizon,)
        The steps that are forecast.
    rows, names, recipe
        As `Outlook` takes them.
    calibrator, model, X, y
        Unfitted, for the sensors' intervals and for the map of the origin, with its readings.
    leads, map
        What was fitted, or None.
    """

    frame: Frame
    times: Times
    grids: dict[str, Grid]
    rows: Rows
    names: np.ndarray
    recipe: Recipe
    calibrator: Any
    model: Any
    X: pd.DataFrame
    y: Floats
    leads: list[LeadForecast] | None = None
    map: ForecastMap | None = None

    @classmethod
    def of(cls, settings: Any, X: pd.DataFrame, y: Floats, later: Mask) -> Run:
        """Check a forecaster's settings against the record up to the origin.

        The rows that `later` marks come after it, and lend only covariates that are known ahead.
        """
        whole = isinstance(settings.horizon, int | np.integer)
        if not whole or not 0 < settings.horizon <= MOST_HORIZON:
            raise InputError(
                f"The horizon is {settings.horizon!r}. Give from 1 to {MOST_HORIZON} steps."
            )
        frame, past = Frame.fit(X[~later], y[~later], settings.crs)
        origin = int(past.labelled.step.max())
        first = past.step.min()
        if settings.window is not None:
            first = origin + 1 - max(count_steps(past, settings.window, "window"), 1)
        kept, values = X[~later][past.step >= first], y[~later][past.step >= first]
        past = past[past.step >= first]
        times = select_steps(past.axis.start(origin + 1 + np.arange(settings.horizon)), past)
        grids = open_grids(settings.grids, Window.of(past))
        covariates = Covariates.resolve(frame, past, grids, frame.levels)
        static = _static(settings, past, grids)

        # Of the later rows, only those at the places of the past can lend anything.
        coming = X[later].merge(kept[["x", "y"]].drop_duplicates())
        coming = coming[np.isin(sensor_names(coming), sensor_names(kept))]
        ahead = _ahead(settings, past, covariates)
        if set(ahead) & set(covariates.grids):
            sites = kept.drop_duplicates([c for c in ("sensor", "x", "y") if c in X], keep="last")
            blank = sites.drop(columns=past.numeric)
            coming = pd.concat([coming, *(blank.assign(time=time) for time in times)])
        table = pd.concat([kept, coming]) if len(coming) else kept
        rows = frame.readings(table, np.append(values, np.full(len(coming), np.nan)))
        names = sensor_names(table)
        order = np.lexsort((rows.value, rows.site, rows.step))
        rows, names = as_series(covariates.attach(rows[order]), names[order]), names[order]
        names, recipe = (
            names[np.unique(rows.site, return_index=True)[1]],
            _recipe(settings, past, ahead),
        )

        model = FusionRegressor(n_folds=5) if settings.model is None else clone(settings.model)
        shared = {n: getattr(settings, n) for n in ("crs", "bounds", "random_state", "n_jobs")}
        model.set_params(grids=grids, known=static, **shared)
        Panel.of(rows)  # refuses a record past the limits now, and not at the first forecast
        recent = past.step > origin - max(_MAP_STEPS, recipe.calibration + settings.horizon)
        mapped = model, kept[recent], values[recent]
        return cls(frame, times, grids, rows, names, recipe, _calibrator(settings), *mapped)

    def at_sensors(self, level: float) -> pd.DataFrame:
        """Forecast every lead at every sensor that has a recent reading."""
        bounds = self.recipe.bounds
        parts = [lead.table(self.calibrator, level, bounds) for lead in self.fit_sensors()]
        table = pd.concat(parts).sort_values(["time", "sensor"], ignore_index=True)
        return table.assign(supported=table["supported"] & ~is_collapsed(table, bounds))

    def elsewhere(self, places: pd.DataFrame, level: float) -> pd.DataFrame:
        """Forecast unmonitored places at their times, on a fresh index."""
        places = places.reset_index(drop=True)
        rows = self.frame.rows(places)
        lead = rows.step - self.rows.labelled.step.max()
        if (wrong := (lead < 1) | (lead > len(self.times))).any():
            first, last, asked = pd.DatetimeIndex([*self.times[[0, -1]], rows.time[wrong][0]])
            raise InputError(
                f"A place asks for {asked}, but the forecast runs from {first} to {last}. "
                "Change the horizon or the origin, or leave the places' times out."
            )
        return self.fit_map().table(rows, places, level)

    def fit_sensors(self) -> list[LeadForecast]:
        """Return the forecasts at the sensors, and fit them if that is not yet done."""
        if self.leads is None:
            outlook = self._outlook
            self.leads = [outlook.at_sensors(lead, self.calibrator) for lead in outlook.forecasts]
        return self.leads

    def fit_map(self) -> ForecastMap:
        """Return the map, and fit it if that is not yet done."""
        if self.map is None:
            self.map = ForecastMap.fit(self._outlook, clone(self.model).fit(self.X, self.y))
        return self.map

    @cached_property
    def _outlook(self) -> Outlook:
        outlook = Outlook(self.rows, self.names, self.recipe)
        record = outlook.record
        for name, table in record.ahead.items():
            if (empty := np.isnan(table[record.now + 1 :]).all(axis=1)).any():
                raise InputError(
                    f"{name!r} is declared known ahead, but has no value for "
                    f"{pd.Timestamp(self.times[empty.argmax()])}. Give it in the grid or in rows "
                    "without a reading, or shorten the horizon."
                )
        return outlook


def sensor_names(X: pd.DataFrame) -> np.ndarray:
    """Return each row's sensor; in a table without names, its place."""
    if "sensor" in X.columns:
        return X["sensor"].to_numpy(object)
    return (X["x"].astype(str) + " " + X["y"].astype(str)).to_numpy(object)


def _static(settings: Any, past: Rows, grids: dict[str, Grid]) -> list[str]:
    """Keep the known columns that never change, since no place knows the others' future."""
    known = as_names(settings.known)
    for name in set(known) - set(past.covariates) - set(grids):
        raise InputError(f"{name!r} is declared known, but it is not a covariate of the readings.")
    changing = past.covariates.groupby(past.site).nunique().max() > 1
    return [name for name in known if not changing.get(name, False)]


def _ahead(settings: Any, past: Rows, covariates: Covariates) -> list[str]:
    choices = sorted({*past.numeric, *(n for n, g in covariates.grids.items() if g.timed)})
    for name in set(as_names(settings.ahead)) - set(choices):
        raise InputError(
            f"{name!r} is declared known ahead, but it is no column of numbers or timed grid. "
            f"Choose from {choices}."
        )
    return as_names(settings.ahead)


def _recipe(settings: Any, past: Rows, ahead: list[str]) -> Recipe:
    trees = LaplacianXGBRegressor(
        penalty=settings.penalty,
        n_estimators=settings.n_estimators,
        learning_rate=settings.learning_rate,
        max_depth=settings.max_depth,
        min_child_weight=40,
        reg_lambda=20,
        colsample_bytree=0.4,
        max_bin=128,
        random_state=settings.random_state,
        n_jobs=1,
    )
    calibration = count_steps(past, settings.calibration, "calibration")
    return Recipe(settings.horizon, ahead, calibration, trees, checked_bounds(settings.bounds))


def _calibrator(settings: Any) -> Any:
    chosen = settings.calibrator
    own = _STLSCP if chosen == "stlscp" else {}
    calibrator = make_calibrator(chosen, **own) if isinstance(chosen, str) else clone(chosen)
    if not hasattr(calibrator, "conformalize"):
        raise InputError(
            f"The calibrator {chosen!r} refits a regressor, and cannot take earlier forecasts. "
            "Choose global, local, rolling, sensor, stlscp or adaptive."
        )
    return calibrator.set_params(cv="time", crs=settings.crs)


def step_of(origin: Any, rows: Rows) -> int:
    """Return the step of an origin, which must have a reading."""
    times = parse_times(pd.Series([origin]), "the origin", rows.axis.daily)
    step, read = int(rows.axis.index(times)[0]), rows.labelled
    if step not in read.step:
        first, last = pd.DatetimeIndex([read.time.min(), read.time.max()])
        raise InputError(
            f"There is no reading at the origin {origin}. Choose a step that has one, "
            f"from {first} to {last}."
        )
    return step
