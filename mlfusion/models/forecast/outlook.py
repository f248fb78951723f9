"""Forecasts at the sensors from one origin, calibrated on the forecasts before it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from mlfusion.boosting import LaplacianXGBRegressor
from mlfusion.conformal import SpaceTimeCalibrator
from mlfusion.core.arrays import Floats, Mask
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.features.history import shifted
from mlfusion.models.forecast.record import Record

_PLACE = ["sensor", "time", "x", "y"]


@dataclass(frozen=True)
class Recipe:
    """How a forecaster's settings turn a record into forecasts."""

    horizon: int
    ahead: list[str]
    calibration: int
    trees: LaplacianXGBRegressor
    bounds: tuple[float, float]

    def earlier(self, record: Record, lead: int) -> Floats:
        """Repeat the forecasts for the steps of the calibration period."""
        last = record.now - lead
        if last < 0:
            return np.full(record.values.shape, np.nan)
        # A short record keeps half of its steps for the trees to learn from.
        first = last + 1 - max(1, min(self.calibration, (last + 1) // 2))
        return record.forecast(self.trees, lead, first, last).clip(*self.bounds)

    def latest(self, record: Record, lead: int) -> Floats:
        """Forecast from the origin."""
        return record.forecast(self.trees, lead, record.now, record.now).clip(*self.bounds)


class LeadForecast(NamedTuple):
    """One lead's forecasts at the sensors, and the errors of those that came before.

    Both tables have ``sensor``, ``time``, ``x``, ``y`` and the ``scale`` of an error. `earlier`
    adds ``error``; `latest` adds ``lead``, ``last``, ``prediction`` and the last reading's ``age``.
    """

    earlier: pd.DataFrame
    latest: pd.DataFrame

    def table(self, calibrator: Any, level: float, bounds: tuple[float, float]) -> pd.DataFrame:
        """Return the latest forecasts with their intervals."""
        earlier, latest = self
        errors = earlier["error"].to_numpy(), earlier["scale"].to_numpy()
        fitted = clone(calibrator).conformalize(earlier[_PLACE], *errors)
        offsets = fitted.offsets(latest[_PLACE], level, latest["scale"].to_numpy())
        ends = {e: (latest["prediction"] + offsets[e]).clip(*bounds) for e in ("lower", "upper")}
        return latest.assign(**ends, supported=offsets["supported"] & (latest["age"] == 0))


class Outlook:
    """What can be learned at the sensors from one origin.

    Parameters
    ----------
    rows : Rows
        With a site for each series, and nothing after the origin but what is known ahead.
    names : ndarray of shape (n_series,)
        Each series' sensor.
    recipe : Recipe
    """

    def __init__(self, rows: Rows, names: np.ndarray, recipe: Recipe) -> None:
        self.rows, self.names, self.recipe = rows, names, recipe
        self.origin = int(rows.labelled.step.max())
        self.record = Record(rows, self.origin, recipe.horizon, recipe.ahead)

    @cached_property
    def forecasts(self) -> dict[int, Floats]:
        """For each lead, the forecasts from the origin, by line and site."""
        leads = range(1, self.recipe.horizon + 1)
        return {lead: self.recipe.latest(self.record, lead) for lead in leads}

    def at_sensors(self, lead: int, calibrator: Any) -> LeadForecast:
        """Forecast every sensor that has a recent reading, and repeat the earlier forecasts."""
        record, forecasts, now = self.record, self.forecasts[lead], self.record.now
        error = shifted(record.values, -lead) - self.recipe.earlier(record, lead)
        # A record's first change follows no volatility at all, and must not seem infinitely large.
        usual = pd.DataFrame(abs(record.features["change"][: now + 1])).mean(axis=1).mean()
        volatility = np.fmax(record.features["volatility"], usual / 4)
        # stLSCP measures each error against the scale at its own place and time. Calm spells
        # end without warning, so that scale follows the recent changes only half way.
        scale = volatility ** (0.5 * isinstance(calibrator, SpaceTimeCalibrator))
        line, site = np.nonzero(~np.isnan(error))
        if not line.size:
            raise InputError(
                f"No earlier forecast {lead} steps ahead can be checked against a reading, so "
                "there is nothing to calibrate on. Give a longer record, or a shorter horizon."
            )
        earlier = self._places(line + lead, site, scale=scale[line, site], error=error[line, site])

        # A sensor that was moved is forecast only where it now stands.
        age = record.features["age"]
        least = pd.Series(age[now]).groupby(self.names, sort=False).transform("min").to_numpy()
        site = np.flatnonzero(~np.isnan(forecasts[now]) & (age[now] == least))
        tables = {"scale": scale, "last": record.level, "prediction": forecasts, "age": age}
        columns = {name: table[now, site] for name, table in tables.items()}
        latest = self._places(np.full(len(site), now + lead), site, lead=lead, **columns)
        return LeadForecast(earlier, latest)

    def _places(self, line: np.ndarray, site: np.ndarray, **columns: Any) -> pd.DataFrame:
        rows = self.record.rows(line, site, np.full(len(line), np.nan))
        place = self.names[site], rows.time, *rows.native.T
        return pd.DataFrame(dict(zip(_PLACE, place, strict=True)) | columns)


def is_collapsed(table: pd.DataFrame, bounds: tuple[float, float]) -> Mask:
    """Mark intervals without width, which a flat past gives, unless they rest on a bound."""
    flat = np.isclose(table["lower"], table["upper"], rtol=1e-8, atol=0)
    return flat & ~np.isin(table["prediction"], bounds)


def as_series(rows: Rows, names: np.ndarray) -> Rows:
    """Give each sensor at each site a site of its own, so that replicates keep their series."""
    sensor = pd.factorize(names, sort=True)[0]
    return replace(rows, site=np.unique(rows.site * len(rows) + sensor, return_inverse=True)[1])
