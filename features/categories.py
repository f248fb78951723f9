"""Text columns as indicators."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from mlfusion.core.data.rows import Rows
from mlfusion.features.base import Columns, FeatureBuilder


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
