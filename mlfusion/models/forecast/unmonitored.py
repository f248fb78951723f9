"""Carry the sensors' forecasts to any place, calibrated on forecasts for held-out sensors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Floats
from mlfusion.core.data.folds import assign_folds
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.features.history import shifted
from mlfusion.models.base import Interval
from mlfusion.models.forecast.outlook import Outlook
from mlfusion.models.forecast.record import Record
from mlfusion.models.fusion.calibration import Calibration, Guess, Head
from mlfusion.models.fusion.neighbourhood import Surroundings

_FOLDS = 5
# Before any evidence: today's map plus the change, and the sensors' forecasts interpolated.
_PRIOR = np.array([0.8, 0.2])


class ForecastField:
    """One lead's forecasts and changes at the sensors, by the step that they are for."""

    def __init__(self, record: Record, forecasts: Floats, lead: int) -> None:
        line, site = np.nonzero(~np.isnan(forecasts))
        rows = record.rows(line + lead, site, forecasts[line, site])
        self.forecast = Surroundings(rows)
        self.change = Surroundings(replace(rows, value=rows.value - record.level[line, site]))

    def guess(self, rows: Rows, today: Floats) -> Guess:
        """Forecast rows, given the map's value at their origin, which may be NaN."""
        around = self.forecast.around(rows)
        moved = today + self.change.around(rows).mean
        return Guess.of([np.where(np.isnan(moved), around.mean, moved), around.mean], around)


class ForecastMap:
    """Forecasts for unmonitored places.

    Such a place has no last reading, so its forecast is the fused map at the origin plus the
    interpolated change. Its error is mostly that map's, and far larger than a sensor's.

    Parameters
    ----------
    outlook : Outlook
    model : PointModel
        Fitted to the readings up to the origin.
    """

    def __init__(self, outlook: Outlook, model: Any) -> None:
        self.outlook, self.model = outlook, model
        record = outlook.record
        self.fields = {
            lead: ForecastField(record, forecasts, lead)
            for lead, forecasts in outlook.forecasts.items()
        }
        self.fold = assign_folds(record.panel.groups, _FOLDS, model.seed_)
        self.today = self._held_out_map()
        folds = run_threads(self._hold_out, range(self.fold.max() + 1), model.n_jobs, "Forecasting")
        self.calibrations = {
            lead: self._calibrate([fold[lead] for fold in folds if lead in fold], lead)
            for lead in self.fields
        }

    def _held_out_map(self) -> Floats:
        """Lay the map's predictions for sensors that it never saw out by step and series."""
        held, prediction, _ = self.model.held_out_
        record = self.outlook.record
        series = record.rows(np.zeros_like(self.fold), np.arange(len(self.fold)), self.fold * 0.0)
        table = (
            pd.Series(prediction)
            .groupby([held.axis.start(held.step), held.native @ [1, 1j]])
            .mean()
        )
        times = series.axis.start(record.panel.steps)
        return table.unstack().reindex(index=times, columns=series.native @ [1, 1j]).to_numpy()

    def _hold_out(self, number: int) -> dict[int, tuple[Rows, Guess]]:
        """Repeat the recent forecasts without one fold's sensors, and guess their readings."""
        outlook, record = self.outlook, self.outlook.record
        rest = outlook.rows[np.isin(outlook.rows.site, record.panel.sites[self.fold != number])]
        if not len(rest.labelled):
            return {}
        others = Record(rest, outlook.origin, outlook.recipe.horizon, outlook.recipe.ahead)
        result = {}
        for lead in self.fields:
            forecasts = outlook.recipe.earlier(others, lead)
            origins = others.panel.steps[~np.isnan(forecasts).all(axis=1)]
            coming = shifted(record.values, -lead)
            wanted = np.isin(record.panel.steps, origins)[:, None] & (self.fold == number)
            line, site = np.nonzero(wanted & ~np.isnan(coming))
            if line.size:
                rows = record.rows(line + lead, site, coming[line, site])
                field = ForecastField(others, forecasts, lead)
                result[lead] = rows, field.guess(rows, self.today[line, site])
        return result

    def _calibrate(self, folds: list[tuple[Rows, Guess]], lead: int) -> Calibration:
        if not folds:
            raise InputError(
                f"No held-out sensor's forecast {lead} steps ahead can be checked, so a map cannot "
                "be calibrated. It needs two sensors or more, and a record longer than the horizon."
            )
        parts, guesses = zip(*folds, strict=True)
        rows, guess = Rows.join(parts), Guess.join(guesses)
        fold = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        head = Head(guess, rows, self.outlook.recipe.bounds, _PRIOR)
        held_out = head.cross_assess(guess, rows, fold, self.model.n_jobs)
        return Calibration(head, held_out, guess.around.distance, False)

    def table(self, rows: Rows, places: pd.DataFrame, level: float) -> pd.DataFrame:
        """Forecast rows at steps within the horizon; `places` is their table."""
        origin = self.outlook.origin
        today = self.model.predict_table(places.assign(time=self.model.steps()[0]), level)
        result = today.copy()
        size = max(500, 2_000_000 // (len(self.fold) + 50))
        for lead, field in self.fields.items():
            interval = self.calibrations[lead].at_level(level)
            wanted = np.flatnonzero(rows.step == origin + lead)
            for start in range(0, len(wanted), size):
                tile = wanted[start : start + size]
                guess = field.guess(rows[tile], today["prediction"].to_numpy()[tile])
                for column, values in enumerate(interval(rows[tile], guess)):
                    result.iloc[tile, column] = values
        numbers = list(Interval._fields[:3])
        result[numbers] = result[numbers].clip(*self.outlook.recipe.bounds)
        collapsed = self.outlook.recipe.collapsed(result)
        return result.assign(supported=result["supported"] & today["supported"] & ~collapsed)
