"""Encode times as points on a circle, and text columns as indicators."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mlfusion.core.data.rows import Rows
from mlfusion.features.base import Columns, FeatureBuilder

_YEAR = 365.2425


class Calendar(FeatureBuilder):
    """Sine and cosine of the season, and of the UTC hour if steps are shorter than a day.

    Also gives ``weekend`` (0 or 1), for quantities that follow traffic or irrigation rotas.

    Examples
    --------
    >>> X = pd.DataFrame({"x": 0, "y": 0, "time": ["2022-01-01", "2022-01-03"]})
    >>> Calendar().fit_transform(X)["weekend"].tolist()
    [1.0, 0.0]
    """

    def _learn(self, rows: Rows) -> Self:
        self.hourly_ = rows.axis.unit == "ns"
        return self

    def _build(self, rows: Rows) -> Columns:
        each, times = pd.factorize(rows.time)
        days = (times - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")
        cycles = {"season": days / _YEAR} | ({"hour": days} if self.hourly_ else {})
        columns = {"weekend": (days % 7 < 2).astype(float)}  # 1 January 2000 was a Saturday
        for name, turns in cycles.items():
            angle = 2 * np.pi * (turns % 1)
            columns |= {f"{name}_sin": np.sin(angle), f"{name}_cos": np.cos(angle)}
        return {name: column[each] for name, column in columns.items()}


@dataclass(kw_only=True, eq=False, repr=False)
class Categories(FeatureBuilder):
    """One indicator, named ``column=level``, for each level of each text column.

    A missing level, or one that training did not see, is NaN in all of its column's indicators.

    Parameters
    ----------
    max_levels : int, default 20
        Only this many of a column's commonest levels get an indicator.

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"x": [0, 9], "y": 0, "soil": ["clay", "sand"]})
    >>> Categories().fit(X).transform(X.assign(soil=["sand", "peat"]))
       soil=clay  soil=sand
    0        0.0        1.0
    1        NaN        NaN
    """

    max_levels: int = 20

    def _reads(self) -> Collection[str]:
        return self.levels_

    def _learn(self, rows: Rows) -> Self:
        self.levels_: dict[str, list[str]] = {}
        for name in rows.covariates.columns.difference(rows.numeric):
            counts = rows.covariates[name].value_counts(sort=False)
            counts = counts[counts > 0].sort_values(ascending=False, kind="stable")
            self.levels_[name] = list(counts.index)
        return self

    def _build(self, rows: Rows) -> Columns:
        columns = {}
        for name, levels in self.levels_.items():
            column = rows.covariates[name]
            seen = column.isin(levels).to_numpy()
            for level in sorted(levels[: self.max_levels]):
                columns[f"{name}={level}"] = np.where(seen, column == level, np.nan)
        return columns
