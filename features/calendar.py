"""The time of year and of day, as points on a circle."""

from __future__ import annotations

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
