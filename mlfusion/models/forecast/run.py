"""Everything that is forecast from one origin, built from nothing that came after it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from mlfusion.boosting import LaplacianXGBRegressor
from mlfusion.conformal.registry import make_calibrator
from mlfusion.core.arrays import Floats, Mask
from mlfusion.core.data.bounds import checked_bounds
from mlfusion.core.data.frame import Frame
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.time.periods import select_steps
from mlfusion.core.time.timestamps import parse_times
from mlfusion.features.gaps import count_steps
from mlfusion.io.rasters.reader import open_grids
from mlfusion.io.rasters.windows import Window
from mlfusion.models.covariates import Covariates
from mlfusion.models.forecast.outlook import Outlook, Recipe, as_series
from mlfusion.models.forecast.unmonitored import ForecastMap
from mlfusion.models.fusion.estimator import FusionRegressor
from mlfusion.models.mapping.methods import check_mappable

MOST_HORIZON = 1000
_MAP_STEPS = 120  # of history for the map of the origin
# The errors' median lies on the side away from sudden rises, which make the worst misses.
_STLSCP = {"time_bandwidth": 30, "shrinkage": 30, "bias": False}


class Run:
    """The forecasts from one origin. The map is built only if it is asked for.

    Parameters
    ----------
    settings : FusionForecaster
    X, y
        The record up to the origin, and any later rows with covariates known ahead.
    later : ndarray of shape (n,)
        Marks those later rows, whose readings are never looked at.
    """

    def __init__(self, settings: Any, X: pd.DataFrame, y: Floats, later: Mask) -> None:
        self.settings = settings = clone(settings)
        whole = isinstance(settings.horizon, int | np.integer)
        if not whole or not 0 < settings.horizon <= MOST_HORIZON:
            raise InputError(
                f"The horizon is {settings.horizon!r}. Give from 1 to {MOST_HORIZON} steps."
            )
        self.frame, past = Frame.fit(X[~later], y[~later], settings.crs)
        origin = int(past.labelled.step.max())
        first = past.step.min()
        if settings.window is not None:
            first = origin + 1 - max(count_steps(past, settings.window, "window"), 1)
        self.X, self.y = X[~later][past.step >= first], y[~later][past.step >= first]
        past = past[past.step >= first]
        self.times = select_steps(past.axis.start(origin + 1 + np.arange(settings.horizon)), past)
        self.grids = open_grids(settings.grids, Window.of(past))
        covariates = Covariates.resolve(self.frame, past, self.grids, self.frame.levels)
        self.static = self._static(past)

        # Of the later rows, only those at the places of the past can lend anything.
        coming = X[later].merge(self.X[["x", "y"]].drop_duplicates())
        coming = coming[np.isin(self.name(coming), self.name(self.X))]
        ahead = self._ahead(past, covariates)
        if set(ahead) & set(covariates.grids):
            sites = self.X.drop_duplicates([c for c in ("sensor", "x", "y") if c in X], keep="last")
            blank = sites.drop(columns=past.numeric)
            coming = pd.concat([coming, *(blank.assign(time=time) for time in self.times)])
        table = pd.concat([self.X, coming]) if len(coming) else self.X
        rows = self.frame.readings(table, np.append(self.y, np.full(len(coming), np.nan)))
        names = self.name(table)
        order = np.lexsort((rows.value, rows.site, rows.step))
        rows, names = as_series(covariates.attach(rows[order]), names[order]), names[order]
        self.outlook = Outlook(rows, names, self._recipe(past, ahead))
        self.calibrator = self._calibrator()

    @staticmethod
    def name(X: pd.DataFrame) -> np.ndarray:
        """Return each row's sensor; in a table without names, its place."""
        if "sensor" in X.columns:
            return X["sensor"].to_numpy(object)
        return (X["x"].astype(str) + " " + X["y"].astype(str)).to_numpy(object)

    def at_sensors(self, level: float) -> pd.DataFrame:
        """Forecast every lead at every sensor that has a recent reading."""
        self._check_ahead()
        return self.outlook.table(self.calibrator, level)

    def elsewhere(self, places: pd.DataFrame, level: float) -> pd.DataFrame:
        """Forecast unmonitored places at their times, on a fresh index."""
        self._check_ahead()
        places = places.reset_index(drop=True)
        rows = self.frame.rows(places)
        lead = rows.step - self.outlook.origin
        if (wrong := (lead < 1) | (lead > len(self.times))).any():
            first, last, asked = pd.DatetimeIndex([*self.times[[0, -1]], rows.time[wrong][0]])
            raise InputError(
                f"A place asks for {asked}, but the forecast runs from {first} to {last}. "
                "Change the horizon or the origin, or leave the places' times out."
            )
        return self._map.table(rows, places, level)

    def mapper(self, level: float) -> Callable[[pd.DataFrame], pd.DataFrame]:
        """Return `elsewhere` at a level, with the map fitted here and not on every worker."""
        self._check_ahead()
        _ = self._map
        return partial(self.elsewhere, level=level)

    def check_mappable(self) -> None:
        """Refuse a map if a known column has no grid."""
        check_mappable([name for name in self.static if name not in self.grids])

    @cached_property
    def _map(self) -> ForecastMap:
        settings = self.settings
        model = FusionRegressor(n_folds=5) if settings.model is None else clone(settings.model)
        shared = ("crs", "bounds", "random_state", "n_jobs")
        model.set_params(grids=self.grids, known=self.static)
        model.set_params(**{name: getattr(settings, name) for name in shared})
        span = max(_MAP_STEPS, self.outlook.recipe.calibration + settings.horizon)
        recent = self.frame.rows(self.X).step > self.outlook.origin - span
        return ForecastMap(self.outlook, model.fit(self.X[recent], self.y[recent]))

    def _static(self, past: Rows) -> list[str]:
        """Keep the known columns that never change, since no place knows the others' future."""
        known = _names(self.settings.known)
        for name in set(known) - set(past.covariates) - set(self.grids):
            raise InputError(
                f"{name!r} is declared known, but it is not a covariate of the readings."
            )
        changing = past.covariates.groupby(past.site).nunique().max() > 1
        return [name for name in known if not changing.get(name, False)]

    def _ahead(self, past: Rows, covariates: Covariates) -> list[str]:
        choices = sorted({*past.numeric, *(n for n, g in covariates.grids.items() if g.timed)})
        for name in set(_names(self.settings.ahead)) - set(choices):
            raise InputError(
                f"{name!r} is declared known ahead, but it is no column of numbers or timed grid. "
                f"Choose from {choices}."
            )
        return _names(self.settings.ahead)

    def _check_ahead(self) -> None:
        record = self.outlook.record
        for name, table in record.ahead.items():
            if (empty := np.isnan(table[record.now + 1 :]).all(axis=1)).any():
                raise InputError(
                    f"{name!r} is declared known ahead, but has no value for "
                    f"{pd.Timestamp(self.times[empty.argmax()])}. Give it in the grid or in rows "
                    "without a reading, or shorten the horizon."
                )

    def _recipe(self, past: Rows, ahead: list[str]) -> Recipe:
        settings = self.settings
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

    def _calibrator(self) -> Any:
        chosen = self.settings.calibrator
        settings = _STLSCP if chosen == "stlscp" else {}
        named = isinstance(chosen, str)
        calibrator = make_calibrator(chosen, **settings) if named else clone(chosen)
        if not hasattr(calibrator, "conformalize"):
            raise InputError(
                f"The calibrator {chosen!r} refits a regressor, and cannot take earlier forecasts. "
                "Choose global, local, rolling, sensor, stlscp or adaptive."
            )
        return calibrator.set_params(cv="time", crs=self.settings.crs)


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


def _names(names: Any) -> list[str]:
    return [names] if isinstance(names, str) else list(() if names is None else names)
