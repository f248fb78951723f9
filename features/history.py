"""What the past alone says, so that a forecast may use it: values for gaps, and a recent course."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.panel import Panel
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.features.base import Columns, FeatureBuilder

SHORT, LONG = 7, 30  # steps in the running statistics


def count_steps(rows: Rows, duration: int | str, name: str) -> int:
    """Read a setting that is a whole number of steps, or a duration such as ``"2D"``."""
    try:
        steps = rows.axis.count(duration)
    except ValueError:
        steps = np.nan
    if not steps >= 0 or steps != round(steps):
        raise InputError(
            f"{name} is {duration!r}. Give a number of time steps from 0 up, or a duration such "
            "as '2D' that is a whole number of the readings' steps."
        )
    return int(steps)


def carry_forward(values: Floats, steps: Integers, wanted: Integers, max_gap: int) -> Floats:
    """Give each column's latest value at most `max_gap` steps before each wanted step.

    `values` has shape (len(steps), n_sites), and the result (len(wanted), n_sites).
    """
    lines = np.arange(len(steps))[:, None]
    latest = np.maximum.accumulate(np.where(np.isnan(values), -1, lines))
    line = np.searchsorted(steps, wanted, side="right") - 1
    source = np.where(line[:, None] < 0, -1, latest[line])
    recent = (source >= 0) & (wanted[:, None] - steps[source] <= max_gap)
    return np.where(recent, np.take_along_axis(values, source, axis=0), np.nan)


@dataclass(kw_only=True, eq=False, repr=False)
class GapFiller(FeatureBuilder):
    """The numeric covariates, with short gaps filled by the same place's last value.

    Earlier values come from the table being transformed and from the training table. Later
    ones are never used, and readings are never filled: a filled value is no label.

    Parameters
    ----------
    max_gap : int or str, default 3
        The age of the oldest value to use, in steps or as a duration such as ``"48h"``.

    Examples
    --------
    >>> X = pd.DataFrame({"x": 0, "y": 0, "time": pd.date_range("2022-01-01", periods=4)})
    >>> GapFiller(max_gap=1).fit_transform(X.assign(ndvi=[None, 0.4, None, None]))["ndvi"].tolist()
    [nan, 0.4, 0.4, nan]
    """

    max_gap: int | str = 3

    def _reads(self) -> Collection[str]:
        return self.columns_

    def _learn(self, rows: Rows) -> Self:
        self.columns_ = rows.numeric
        self.max_gap_ = count_steps(rows, self.max_gap, "max_gap")
        self.history_ = self._table(rows)
        return self

    def _build(self, rows: Rows) -> Columns:
        both = pd.concat([self.history_, self._table(rows)])
        place = pd.factorize(both["x"] + 1j * both["y"])[0]
        step = (both["time"] - both["time"].min()).to_numpy()
        # The places' records are laid end to end, too far apart for a value to pass between them.
        key = place * (2 * step.max() + 1) + step
        means, gap = both[self.columns_].groupby(key).mean(), min(self.max_gap_, step.max())
        wanted = key[len(self.history_) :]
        past = carry_forward(means.to_numpy(float), means.index.to_numpy(), wanted, gap)
        own = rows.covariates[self.columns_].to_numpy(float)
        return dict(zip(self.columns_, np.where(np.isnan(own), past, own).T, strict=True))

    def _table(self, rows: Rows) -> pd.DataFrame:
        where: dict[str, Any] = {"x": rows.native[:, 0], "y": rows.native[:, 1], "time": rows.step}
        return rows.covariates[self.columns_].assign(**where)


def shifted(table: Floats, steps: int) -> Floats:
    """Return each line's values `steps` lines earlier (later if negative); NaN past the ends."""
    return pd.DataFrame(table).shift(steps).to_numpy()


def volatility(change: Floats) -> Floats:
    """Return a positive scale of each sensor's recent changes, by step and site."""
    size = pd.DataFrame(abs(change))
    usual = size.mean(axis=1).expanding().mean().fillna(0).to_numpy()[:, None]
    recent = size.ewm(halflife=2).mean().to_numpy()
    return np.where(np.isnan(recent), usual, recent) + usual / 4 + 1e-12


def history_features(level: Floats, panel: Panel) -> Columns:
    """Describe each sensor's recent course. No line uses a later one.

    Parameters
    ----------
    level : ndarray of shape (n_steps, n_sites)
        Readings at consecutive steps, with NaN where missing.
    panel : Panel
        The sites.

    Returns
    -------
    dict of str to ndarray of shape (n_steps, n_sites)
    """
    table = pd.DataFrame(level)
    change = level - shifted(level, 1)
    features = {"change": change, "change before": shifted(change, 1)}
    features["change over 4 steps"] = level - shifted(level, 4)
    for span in (SHORT, LONG):
        running = table.rolling(span, min_periods=1)
        features[f"above mean of {span}"] = level - running.mean().to_numpy()
        features[f"above minimum of {span}"] = level - running.min().to_numpy()
    features[f"below maximum of {SHORT}"] = table.rolling(SHORT, 1).max().to_numpy() - level
    features["acceleration"] = change - shifted(change, 1)
    # How full the store is, and how readily this sensor responds.
    features["below its maximum"] = table.expanding().max().to_numpy() - level
    features["above its mean"] = level - table.expanding().mean().to_numpy()
    features["usual change"] = pd.DataFrame(abs(change)).expanding().mean().to_numpy()
    features["volatility"] = volatility(change)
    features["relative change"] = change / features["volatility"]

    weights = (cdist(panel.xy, panel.xy) + panel.spacing + 1) ** -2.0
    np.fill_diagonal(weights, 0)
    for name in ("change", f"above mean of {SHORT}"):
        given = ~np.isnan(features[name])
        total = given @ weights
        nearby = np.where(given, features[name], 0) @ weights / np.where(total > 0, total, np.nan)
        features[f"neighbours' {name}"] = nearby
    return features
