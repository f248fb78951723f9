"""Carry the sensors' forecasts to any place, calibrated on forecasts for held-out sensors."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Floats, Mask
from mlfusion.core.data.rows import Rows
from mlfusion.core.data.splitters import assign_folds
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.features.base import Columns
from mlfusion.features.history import shifted
from mlfusion.models.forecast.outlook import Outlook, Record, is_collapsed
from mlfusion.models.fusion.calibration import Calibration
from mlfusion.models.fusion.stacking import Stacking, joined
from mlfusion.models.neighbourhood import Neighbourhood

_FOLDS = 5
# The members' weights before any evidence.
_PRIOR = {"map plus change": 0.8, "interpolated forecast": 0.2}


class ForecastField(NamedTuple):
    """One lead's forecasts and changes at the sensors, by the step that they are for."""

    forecast: Neighbourhood
    change: Neighbourhood

    @classmethod
    def of(cls, record: Record, forecasts: Floats, lead: int) -> Self:
        """Take the forecasts of a record, by the line of their origin and site."""
        line, site = np.nonzero(~np.isnan(forecasts))
        rows = record.rows(line + lead, site, forecasts[line, site])
        change = rows.value - record.level[line, site]
        return cls(Neighbourhood.of(rows), Neighbourhood.of(rows, change))

    def predict(self, rows: Rows, today: Floats) -> Columns:
        """Return base predictions, given the map's value at the rows' origin, which may be NaN."""
        near = self.forecast.statistics(rows)
        moved = today + self.change.statistics(rows).mean
        moved = np.where(np.isnan(moved), near.mean, moved)
        return near._asdict() | {"map plus change": moved, "interpolated forecast": near.mean}


@dataclass(frozen=True)
class ForecastMap:
    """Forecasts for unmonitored places, by lead.

    Such a place has no last reading, so its forecast is the fused map at the origin plus the
    interpolated change. Its error is mostly that map's, and far larger than a sensor's.
    """

    model: Any
    fields: list[ForecastField]
    calibrations: list[Calibration]

    @classmethod
    def fit(cls, outlook: Outlook, model: Any) -> Self:
        """Calibrate, given a point model that was fitted to the readings up to the origin."""
        record, today = outlook.record, _held_out_map(outlook.record, model)
        fold = assign_folds(record.panel.groups, _FOLDS, model.seed_)
        masks = [fold == number for number in np.unique(fold)]
        held = run_threads(
            lambda m: _hold_out(outlook, today, m), masks, model.n_jobs, "Forecasting"
        )
        fields, calibrations = [], []
        for lead, forecasts in outlook.forecasts.items():
            if not (folds := [part[lead] for part in held if lead in part]):
                raise InputError(
                    f"No held-out sensor's forecast {lead} steps ahead can be checked, so a map "
                    "cannot be calibrated. It needs two sensors or more, and a record longer than "
                    "the horizon."
                )
            parts, bases = zip(*folds, strict=True)
            rows, base = Rows.join(parts), joined(bases)
            fold = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
            stacking = Stacking(_PRIOR, outlook.recipe.bounds)
            stacker, held_out = stacking.cross_fit(base, rows, fold, model.n_jobs)
            calibrations.append(Calibration.of(stacker, held_out, base["distance"], False))
            fields.append(ForecastField.of(record, forecasts, lead))
        return cls(model, fields, calibrations)

    def table(self, rows: Rows, places: pd.DataFrame, level: float) -> pd.DataFrame:
        """Forecast rows at steps within the horizon; `places` is their table."""
        today = self.model.predict_table(places.assign(time=self.model.steps()[0]), level)
        result, bounds = today.copy(), self.model.bounds_
        for field, calibration in zip(self.fields, self.calibrations, strict=True):
            interval, panel = calibration.at_level(level), field.forecast.panel
            wanted = np.flatnonzero(rows.step == panel.steps[0])
            size = max(500, 2_000_000 // (len(panel.xy) + 50))
            for start in range(0, len(wanted), size):
                tile = wanted[start : start + size]
                base = field.predict(rows[tile], today["prediction"].to_numpy()[tile])
                for column, values in enumerate(interval(rows[tile], base)):
                    result.iloc[tile, column] = values
        numbers = ["prediction", "lower", "upper"]
        result[numbers] = result[numbers].clip(*bounds)
        supported = result["supported"] & today["supported"] & ~is_collapsed(result, bounds)
        return result.assign(supported=supported)


def _held_out_map(record: Record, model: Any) -> Floats:
    """Lay the map's predictions for sensors that it never saw out by step and series."""
    held, prediction, _ = model.held_out_
    site = np.arange(len(record.panel.sites))
    series = record.rows(0 * site, site, 0.0 * site)
    keys = [held.axis.start(held.step), held.native @ [1, 1j]]
    table = pd.Series(prediction).groupby(keys).mean().unstack()
    times = series.axis.start(record.panel.steps)
    return table.reindex(index=times, columns=series.native @ [1, 1j]).to_numpy()


def _hold_out(outlook: Outlook, today: Floats, own: Mask) -> dict[int, tuple[Rows, Columns]]:
    """Repeat the recent forecasts without some series, and predict their readings by lead."""
    record, recipe = outlook.record, outlook.recipe
    rest = outlook.rows[np.isin(outlook.rows.site, record.panel.sites[~own])]
    if not len(rest.labelled):
        return {}
    others, result = Record(rest, outlook.origin, recipe.horizon, recipe.ahead), {}
    for lead in range(1, recipe.horizon + 1):
        forecasts = recipe.earlier(others, lead)
        origins = others.panel.steps[~np.isnan(forecasts).all(axis=1)]
        coming = shifted(record.values, -lead)
        wanted = np.isin(record.panel.steps, origins)[:, None] & own
        line, site = np.nonzero(wanted & ~np.isnan(coming))
        if line.size:
            rows = record.rows(line + lead, site, coming[line, site])
            field = ForecastField.of(others, forecasts, lead)
            result[lead] = rows, field.predict(rows, today[line, site])
    return result
