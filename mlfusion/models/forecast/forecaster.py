"""Forecast the next steps, at the sensors and on a map."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from mlfusion.conformal.quantile import check_level
from mlfusion.core.data.frame import Frame, coordinates
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.estimator import TableEstimator
from mlfusion.core.provenance import describe_inputs, describe_model
from mlfusion.core.runtime.progress import reporting, track
from mlfusion.core.settings import checked_bounds
from mlfusion.io.maps.lattice import lattice_around
from mlfusion.io.maps.tiling import TiledMap
from mlfusion.models.base import PointModel, check_readings
from mlfusion.models.forecast.run import Run, sensor_names, step_of
from mlfusion.models.mapping.methods import check_mappable
from mlfusion.models.mapping.plan import draw_map, plan_map
from mlfusion.models.newer import checked_table, joined_grids, read_rows

_RESULTS = ["prediction", "lower", "upper", "supported"]


@dataclass(kw_only=True, eq=False, repr=False)
class FusionForecaster(TableEstimator):
    """Forecast the change since the last step, with intervals that hold on and off the sensors.

    Boosted trees forecast each sensor's change from its own recent course, its neighbours' and
    its covariates (after Zheng 2026, chapter 6). Elsewhere, the interpolated change is added to
    the fused map of the origin. At the sensors, intervals are calibrated on earlier forecasts;
    elsewhere, on earlier forecasts for sensors that were held out.

    Parameters
    ----------
    horizon : int, default 1
        Every step from 1 to `horizon` after the origin is forecast.
    grids, crs, bounds, random_state, n_jobs
        As for `FusionRegressor`. Timed grids are read at the origin.
    known : sequence of str, default ()
        Columns that places to forecast will have. Only those that never change are used so.
    ahead : sequence of str, default ()
        Columns or grids that are known beyond the origin, such as a weather forecast. Give a
        column's coming values in rows without a reading.
    window : int or str, optional
        How much of the past to learn from, in steps or as a duration. By default, all.
    calibration : int or str, default 30
        How many of the latest steps' forecasts calibrate the intervals.
    calibrator : str or calibrator, default "stlscp"
        For the intervals at the sensors. ``"stlscp"`` stands for ``SpaceTimeCalibrator(
        time_bandwidth=30, shrinkage=30, bias=False)``. That class is given errors divided by the
        root of each sensor's recent volatility; the others are given plain errors.
    model : estimator, optional
        The unfitted model that maps the origin; by default a `FusionRegressor`. It is given
        this forecaster's grids, CRS, bounds and known columns.
    penalty, n_estimators, learning_rate, max_depth : default 0, 50, 0.1 and 4
        Of the trees that forecast the change; see `LaplacianXGBRegressor`.

    Attributes
    ----------
    origin_ : Timestamp
        The last step with a reading.

    Examples
    --------
    >>> from mlfusion.datasets import simulate_catchment
    >>> site = simulate_catchment(n_sensors=20, n_days=30, size=30)
    >>> X, y = site.readings.drop(columns="value"), site.readings["value"]
    >>> list(FusionForecaster(crs=site.crs).fit(X, y).forecast())
    ['sensor', 'time', 'prediction', 'lower', 'upper', 'supported']
    """

    horizon: int = 1
    grids: Any = None
    crs: Any = None
    bounds: tuple[float | None, float | None] | None = (None, None)
    known: Sequence[str] | None = ()
    ahead: Sequence[str] | None = ()
    window: int | str | None = None
    calibration: int | str = 30
    calibrator: Any = "stlscp"
    model: Any = None
    penalty: float = 0.0
    n_estimators: int = 50
    learning_rate: float = 0.1
    max_depth: int = 4
    random_state: int | None = 0
    n_jobs: int | None = -1

    def fit(self, X: pd.DataFrame, y: ArrayLike) -> Self:
        """Take a record of readings, as `FusionRegressor.fit` does; `X` must have times."""
        frame, rows = Frame.fit(X, y, self.crs)
        if not frame.timed:
            raise InputError("A forecast needs a series. Give the readings a column 'time'.")
        check_readings(rows.value, checked_bounds(self.bounds), alone=False)
        if not isinstance(self.model, PointModel | None):
            raise InputError(
                f"The model is {self.model!r}. Give one of mlfusion's regressors, such as "
                "KrigingRegressor(), without a calibrator: the forecaster calibrates its own map."
            )
        self.X_ = X.assign(time=rows.time).reset_index(drop=True)
        self.rows_ = rows
        self.units_ = getattr(y, "attrs", {}).get("units") or X.attrs.get("units")
        self.run_ = self._run(int(rows.labelled.step.max()))
        self.origin_ = pd.Timestamp(rows.axis.start(rows.labelled.step.max()).item())
        return self

    def with_data(self, readings: pd.DataFrame | None = None, grids: Any = None) -> Self:
        """Return a copy that has newer readings and grids; see `FusionRegressor.with_data`.

        Its origin is the last step with a reading. As from any origin, a forecast then grows its
        trees and calibrates its intervals on the record up to there.
        """
        check_is_fitted(self, "run_")
        frame, X, y, rows = self.run_.frame, self.X_, self.rows_.value, self.rows_
        if readings is not None:
            needed = [name for name in X if name not in self.run_.grids]
            table = checked_table(readings, frame, needed, self.units_)
            newer = read_rows(table, frame, rows)
            kept = ~np.isin(frame.axis.index(rows.time), newer.step)
            X = pd.concat([X[kept], table.assign(time=newer.time)[list(X)]], ignore_index=True)
            y = np.append(y[kept], newer.value)
            rows = frame.readings(X, y)
        twin = copy(self).set_params(grids=joined_grids(self.run_.grids, grids, rows)).fit(X, y)
        twin.units_ = self.units_
        return twin

    def forecast(
        self, at: pd.DataFrame | None = None, origin: Any = None, confidence_level: float = 0.9
    ) -> pd.DataFrame:
        """Forecast at the sensors, or at other places.

        Parameters
        ----------
        at : DataFrame, optional
            Unmonitored places: ``x``, ``y`` and the known columns. With a column ``time``, each
            row is forecast for its time; without, the rows repeat for each step of the horizon.
        origin : str or timestamp, optional
            The last step to use; by default the last with a reading. For an earlier one,
            everything is rebuilt from the readings up to it.
        confidence_level : float, default 0.9

        Returns
        -------
        DataFrame
            ``sensor`` (or the columns of `at`), ``time``, ``prediction``, ``lower``, ``upper``
            and ``supported``.
        """
        check_level(confidence_level)
        run = self._at_origin(origin)
        if at is not None:
            coordinates(at)
            if "time" not in at.columns:
                at = pd.concat([at.assign(time=time) for time in run.times], ignore_index=True)
            return at.assign(**run.elsewhere(at, confidence_level).set_axis(at.index))
        table = run.at_sensors(confidence_level)
        if silent := sorted(set(run.names) - set(table["sensor"]), key=str):
            warnings.warn(
                f"{len(silent)} sensors, such as {silent[0]!r}, have no recent reading and are "
                "left out. Forecast their places as unmonitored ones instead.",
                DataWarning,
                stacklevel=2,
            )
        return table[["sensor", "time", *_RESULTS]]

    def forecast_grid(
        self,
        like: Any = None,
        origin: Any = None,
        *,
        resolution: float | None = None,
        extent: Sequence[float] | None = None,
        mask: Any = None,
        confidence_level: float = 0.9,
    ) -> xr.Dataset:
        """Forecast a map for each step of the horizon; see `FusionRegressor.predict_grid`."""
        return draw_map(self._plan_map(like, origin, resolution, extent, mask, confidence_level))

    def _plan_map(
        self,
        like: Any,
        origin: Any,
        resolution: float | None,
        extent: Sequence[float] | None,
        mask: Any,
        confidence_level: float,
    ) -> TiledMap:
        check_level(confidence_level)
        run = self._at_origin(origin)
        check_mappable([name for name in run.model.known if name not in run.grids])
        projection, sites = run.frame.projection, np.unique(run.rows.native, axis=0)
        lattice = lattice_around(sites, projection, like, resolution, extent, mask)
        run.fit_map()  # here, and not on every worker
        return plan_map(
            partial(run.elsewhere, level=confidence_level),
            lattice,
            projection.crs,
            run.times,
            units=self.units_,
            confidence_level=confidence_level,
            inputs=(run.rows, run.grids),
        ).assign_attrs(describe_model(self) | describe_inputs(run.rows, run.grids, True))

    def backtest(
        self, origins: int | ArrayLike = 100, confidence_level: float = 0.9
    ) -> pd.DataFrame:
        """Forecast at the sensors from past origins, each using nothing that came after it.

        Parameters
        ----------
        origins : int or array-like of times, default 100
            The origins, or how many of the latest to take.
        confidence_level : float, default 0.9

        Returns
        -------
        DataFrame
            For each forecast that has a reading: ``origin``, ``lead`` in steps, ``sensor``,
            ``time``, ``x``, ``y``, the reading ``value``, the ``persistence`` forecast (the last
            reading), ``prediction``, ``lower``, ``upper`` and ``supported``.
        """
        check_is_fitted(self, "run_")
        check_level(confidence_level)
        rows, axis = self.rows_, self.rows_.axis
        if isinstance(origins, int | np.integer):
            usable = np.unique(rows.labelled.step)[2 * self.horizon + 2 : -1]
            if not 0 < origins <= len(usable):
                raise InputError(f"origins is {origins}. The record allows 1 to {len(usable)}.")
            steps = usable[-origins:].tolist()
        else:
            steps = [step_of(time, rows) for time in np.atleast_1d(origins)]
        parts = []
        for step in track(steps, "Forecasting", len(steps)):
            with reporting(None):
                table = self._run(step).at_sensors(confidence_level)
            parts.append(table.assign(origin=axis.start(np.array([step]))[0]))
        table = pd.concat(parts).rename(columns={"last": "persistence"})
        read = pd.Series(rows.value).groupby([sensor_names(self.X_), rows.step]).mean()
        wanted = pd.MultiIndex.from_arrays([table["sensor"], axis.index(table["time"].to_numpy())])
        table["value"] = read.reindex(wanted).to_numpy()
        columns = ["origin", "lead", "sensor", "time", "x", "y", "value", "persistence", *_RESULTS]
        return table.dropna(subset="value")[columns].reset_index(drop=True)

    def _at_origin(self, origin: Any) -> Run:
        check_is_fitted(self, "run_")
        return self.run_ if origin is None else self._run(step_of(origin, self.rows_))

    def _run(self, origin: int) -> Run:
        """Cut the record at an origin, keeping of later rows only what is known ahead."""
        rows = self.rows_
        kept = rows.step <= origin + (self.horizon if self.ahead else 0)
        return Run.of(self, self.X_[kept], rows.value[kept], rows.step[kept] > origin)
