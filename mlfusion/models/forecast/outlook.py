"""Forecasts at the sensors from one origin, calibrated on the forecasts before it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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

    def collapsed(self, table: pd.DataFrame) -> Mask:
        """Mark intervals without width, which a flat past gives, unless they rest on a bound."""
        flat = np.isclose(table["lower"], table["upper"], rtol=1e-8, atol=0)
        return flat & ~np.isin(table["prediction"], self.bounds)


class Outlook:
    """What can be said at the sensors from one origin.

    Parameters
    ----------
    rows : Rows
        With a site for each series, and nothing after the origin but what is known ahead.
    names : ndarray of shape (n,)
        Each row's sensor.
    recipe : Recipe
    """

    def __init__(self, rows: Rows, names: np.ndarray, recipe: Recipe) -> None:
        self.rows, self.recipe = rows, recipe
        self.origin = int(rows.labelled.step.max())
        self.record = Record(rows, self.origin, recipe.horizon, recipe.ahead)
        self.names = names[np.unique(rows.site, return_index=True)[1]]

    @cached_property
    def forecasts(self) -> dict[int, Floats]:
        """For each lead, the forecasts from the origin, by line and site."""
        leads = range(1, self.recipe.horizon + 1)
        return {lead: self.recipe.latest(self.record, lead) for lead in leads}

    def table(self, calibrator: Any, level: float) -> pd.DataFrame:
        """Forecast every lead at every sensor that has a recent reading."""
        parts = [self._lead(lead, calibrator, level) for lead in self.forecasts]
        table = pd.concat(parts).sort_values(["time", "sensor"], ignore_index=True)
        return table.assign(supported=table["supported"] & ~self.recipe.collapsed(table))

    def _lead(self, lead: int, calibrator: Any, level: float) -> pd.DataFrame:
        record, forecasts = self.record, self.forecasts[lead]
        error = shifted(record.values, -lead) - self.recipe.earlier(record, lead)
        # A record's first change follows no volatility at all, and must not seem infinitely large.
        usual = pd.DataFrame(abs(record.features["change"][: record.now + 1])).mean(axis=1).mean()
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
        earlier = self._places(line + lead, site)
        fitted = clone(calibrator).conformalize(earlier, error[line, site], scale[line, site])

        # A sensor that was moved is forecast only where it now stands.
        age = record.features["age"][record.now]
        least = pd.Series(age).groupby(self.names, sort=False).transform("min").to_numpy()
        site = np.flatnonzero(~np.isnan(forecasts[record.now]) & (age == least))
        places = self._places(np.full(len(site), record.now + lead), site)
        offsets = fitted.offsets(places, level, scale[record.now, site])
        prediction = forecasts[record.now, site]
        ends = {
            end: (prediction + offsets[end]).clip(*self.recipe.bounds) for end in ("lower", "upper")
        }
        return places.assign(
            lead=lead,
            last=record.level[record.now, site],
            prediction=prediction,
            **ends,
            supported=offsets["supported"] & (age[site] == 0),
        )

    def _places(self, line: np.ndarray, site: np.ndarray) -> pd.DataFrame:
        rows = self.record.rows(line, site, np.full(len(line), np.nan))
        x, y = rows.native.T
        return pd.DataFrame({"sensor": self.names[site], "time": rows.time, "x": x, "y": y})


def as_series(rows: Rows, names: np.ndarray) -> Rows:
    """Give each sensor at each site a site of its own, so that replicates keep their series."""
    sensor = pd.factorize(names, sort=True)[0]
    return replace(rows, site=np.unique(rows.site * len(rows) + sensor, return_inverse=True)[1])
