"""Forecast the change at each sensor, from what was known at the origin."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from mlfusion.boosting import LaplacianXGBRegressor
from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.panel import Panel
from mlfusion.core.data.rows import Rows
from mlfusion.features.gaps import carry_forward
from mlfusion.features.history import history_features, shifted

MAX_GAP = 3
_FEWEST_PAIRS, _MOST_PAIRS = 20, 100_000
_MOST_DEVIATIONS = 6


class Record:
    """The sensors' series at consecutive steps, up to an origin and a little beyond.

    Parameters
    ----------
    rows : Rows
        With a site for each series. After `origin`, only the covariates of `ahead` are read.
    origin, horizon : int
        The number of the origin's step, and how many steps follow it.
    ahead : collection of str
        Covariates that are known ahead.

    Attributes
    ----------
    values, level : ndarray of shape (n_steps, n_sites)
        The readings, and the same with short gaps filled from the past. Only `values` are labels.
    now : int
        The origin's line.
    """

    def __init__(self, rows: Rows, origin: int, horizon: int, ahead: Collection[str]) -> None:
        steps = np.arange(rows.step.min(), origin + horizon + 1)
        self.panel = panel = replace(Panel.of(rows), steps=steps)
        self.source = rows[rows.step <= origin]
        self.now = len(steps) - horizon - 1
        past = rows.step <= origin
        self.values = panel.lay_out(rows, np.where(past, rows.value, np.nan))
        self.level = carry_forward(self.values, steps, steps, MAX_GAP)
        self.period = round(rows.axis.count("7D" if rows.axis.daily else "1D")) or 12

        self.features = history_features(self.level, panel)
        lines = np.broadcast_to(steps[:, None], self.values.shape)
        read = np.where(np.isnan(self.values), np.nan, lines)
        self.features["age"] = lines - carry_forward(read, steps, steps, MAX_GAP)
        self.ahead = {}
        for name in rows.numeric:
            column = rows.column(name)
            table = panel.lay_out(rows, column if name in ahead else np.where(past, column, np.nan))
            if name in ahead:
                self.ahead[name] = _from_network(table)
            if (pd.DataFrame(table[: self.now + 1]).nunique() > 1).any():
                table = carry_forward(table, steps, steps, MAX_GAP)
                self.features[f"{name} now"] = table
                self.features[f"{name} change"] = table - shifted(table, 1)
                self.features[f"{name} lately"] = (
                    pd.DataFrame(table).rolling(3, 1).mean().to_numpy()
                )

    def design(self, lead: int) -> Floats:
        """Return the features for one lead, with shape (n_steps, n_sites, n_features)."""
        columns = list(self.features.values())
        # The same hour of the day before, or the same day of the week before.
        columns.append(shifted(self.level, -lead % self.period) - self.level)
        for table in self.ahead.values():
            coming = [shifted(table, -step) for step in range(1, lead + 1)]
            columns += [coming[-1], np.mean(coming, axis=0), coming[-1] - table]
        return np.stack(columns, axis=2, dtype=np.float32)

    def forecast(self, trees: LaplacianXGBRegressor, lead: int, first: int, last: int) -> Floats:
        """Forecast `lead` steps ahead from the lines `first` to `last`, both included.

        The trees see no reading after `first`. The result has shape (n_steps, n_sites), by the
        line of the origin, with NaN where there is no forecast.
        """
        design, change = self.design(lead), shifted(self.values, -lead) - self.level
        origins = slice(first, last + 1)
        result = np.full(self.values.shape, np.nan)
        result[origins] = self.level[origins]
        line, site = np.nonzero(~np.isnan(change[: max(first - lead + 1, 0)]))
        line, site = line[-_MOST_PAIRS:], site[-_MOST_PAIRS:]
        if len(line) >= _FEWEST_PAIRS:
            # A few faulty readings must not set the forecast for all like them.
            limit = _MOST_DEVIATIONS * np.sqrt(np.mean(change[line, site] ** 2))
            target = change[line, site].clip(-limit, limit)
            graph = {"coordinates": self.panel.xy[site], "steps": line}
            fitted = clone(trees).fit(design[line, site], target, **graph)
            features = design[origins].reshape(-1, design.shape[2])
            result[origins] += fitted.predict(features).reshape(-1, design.shape[1])
        return result

    def rows(self, line: Integers, site: Integers, value: Floats) -> Rows:
        """Make rows at the given lines and sites, with each site's latest covariates."""
        latest = pd.Series(np.arange(len(self.source))).groupby(self.source.site).last()
        rows = self.source[latest.loc[self.panel.sites[site]].to_numpy()]
        return replace(rows.earlier(rows.step - self.panel.steps[line]), value=value)


def _from_network(table: Floats) -> Floats:
    """Give a site that lacks a covariate the step's mean, as one weather forecast may serve all."""
    mean = pd.DataFrame(table).mean(axis=1).to_numpy()[:, None]
    return np.where(np.isnan(table), mean, table)
