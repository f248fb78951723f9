"""Fill short gaps from the past alone, so that a forecast may use the result."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.features.base import Columns, FeatureBuilder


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
        table = self._table(rows)
        both = pd.concat([self.history_, table])
        wanted = table[["x", "y", "time"]].sort_values("time", kind="stable")
        columns = {}
        for name in self.columns_:
            given = both.groupby(["time", "x", "y"], as_index=False)[name].mean().dropna()
            found = pd.merge_asof(wanted, given, on="time", by=["x", "y"], tolerance=self.max_gap_)
            columns[name] = table[name].fillna(found[name].set_axis(wanted.index)).to_numpy()
        return columns

    def _table(self, rows: Rows) -> pd.DataFrame:
        where: dict[str, Any] = {"x": rows.native[:, 0], "y": rows.native[:, 1], "time": rows.step}
        return rows.covariates[self.columns_].assign(**where)
