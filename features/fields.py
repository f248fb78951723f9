"""Carry what is measured only at the sensors to any place."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from mlfusion.core.data.panel import Panel
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.settings import as_names
from mlfusion.features.base import Columns, FeatureBuilder
from mlfusion.features.history import carry_forward, count_steps
from mlfusion.geostat.covariance.pooled import fit_pooled
from mlfusion.geostat.inverse_distance import inverse_distance
from mlfusion.geostat.kriging.stepwise import krige_steps


@dataclass(kw_only=True, eq=False, repr=False)
class _Field(FeatureBuilder):
    columns: Sequence[str] = ("value",)
    crs: Any = None

    def _learn(self, rows: Rows) -> Self:
        names = as_names(self.columns)
        for name in names:
            if name != "value" and name not in rows.numeric:
                raise InputError(
                    f"A field needs a column of numbers, and {name!r} is not one. "
                    f"Choose from {['value', *rows.numeric]}."
                )
        if "value" in names and np.isnan(rows.value).all():
            raise InputError("A field of the readings needs them. Pass y to fit.")
        self.panel_ = Panel.of(rows)
        self.values_ = {name: self.panel_.lay_out(rows, rows.column(name)) for name in names}
        return self

    def _with_data(self, rows: Rows) -> Self:
        """Return a copy that spreads these rows' values, with any parameters kept."""
        return _Field._learn(copy(self), rows)  # type: ignore[return-value]


@dataclass(kw_only=True, eq=False, repr=False)
class KNNField(_Field):
    """The inverse-distance mean of the nearest sensors that have a value at the row's step.

    For each column this gives ``<column>_knn``, the neighbours' weighted standard deviation
    ``<column>_knn_spread``, and their effective distance ``<column>_knn_distance`` in metres.

    Parameters
    ----------
    columns : sequence of str, default ("value",)
        Numeric columns of X; ``"value"`` stands for y.
    crs : str or pyproj.CRS, optional
        That of ``x`` and ``y``.
    n_neighbors : int or None, default 4
        None takes all sensors, which gives a field without edges.
    power : float, default 2
        The weights are ``distance ** -power``.

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"x": [0, 1000, 2000], "y": 0})
    >>> KNNField(n_neighbors=2).fit_transform(X, [1, 9, 3])["value_knn"].round(1).tolist()
    [7.8, 2.0, 7.4]
    """

    n_neighbors: int | None = 4
    power: float = 2.0

    def _learn(self, rows: Rows) -> Self:
        count = self.n_neighbors
        if count is not None and (not isinstance(count, Integral) or count < 1):
            raise InputError(
                f"n_neighbors must be None or a whole number from 1 up, not {count!r}."
            )
        if not 0 <= self.power <= 20:
            raise InputError(f"power must be from 0 to 20, not {self.power!r}.")
        return super()._learn(rows)

    def _build(self, rows: Rows) -> Columns:
        targets = self.panel_.locate(rows)
        columns = {}
        for name, values in self.values_.items():
            near = inverse_distance(self.panel_, values, targets, self.n_neighbors, self.power)
            columns[f"{name}_knn"] = near.mean
            columns[f"{name}_knn_spread"] = near.spread
            columns[f"{name}_knn_distance"] = near.distance
        return columns


@dataclass(kw_only=True, eq=False, repr=False)
class Lags(KNNField):
    """The KNN field some steps earlier, as ``<column>_lag<steps>``.

    A place without a sensor has no past readings of its own, so in training too the lags
    come from the other sensors.

    Parameters
    ----------
    columns, crs, n_neighbors, power
        As for `KNNField`.
    lags : sequence of int or str, default (1,)
        In steps, or as durations such as ``"2D"``.
    max_gap : int or str, default 3
        A sensor that missed the lagged step gives its last value, up to this age.
    """

    lags: Sequence[int | str] = (1,)
    max_gap: int | str = 3

    def _learn(self, rows: Rows) -> Self:
        self.lags_ = [count_steps(rows, lag, "A lag") for lag in self.lags]
        self.max_gap_ = count_steps(rows, self.max_gap, "max_gap")
        return super()._learn(rows)

    def _build(self, rows: Rows) -> Columns:
        steps, line = rows.steps
        targets = replace(self.panel_.locate(rows), step=line)
        columns = {}
        for name, values in self.values_.items():
            for lag in self.lags_:
                past = carry_forward(values, self.panel_.steps, steps - lag, self.max_gap_)
                near = inverse_distance(self.panel_, past, targets, self.n_neighbors, self.power)
                columns[f"{name}_lag{lag}"] = near.mean
        return columns


@dataclass(kw_only=True, eq=False, repr=False)
class KrigedField(_Field):
    """Ordinary kriging of each step, as ``<column>_kriged``.

    Each column has one exponential covariance with a nugget, pooled over the steps. Its two
    parameters are fitted to all the training sensors; the values kriged for a training row
    are those of the other sensors only.

    Parameters
    ----------
    columns : sequence of str, default ("value",)
        Numeric columns of X; ``"value"`` stands for y.
    crs : str or pyproj.CRS, optional
        That of ``x`` and ``y``.
    """

    def _learn(self, rows: Rows) -> Self:
        super()._learn(rows)
        self.kriging_ = {
            name: krige_steps(fit_pooled(self.panel_.xy, values), self.panel_, values[..., None])
            for name, values in self.values_.items()
        }
        return self

    def _with_data(self, rows: Rows) -> Self:
        twin = super()._with_data(rows)
        twin.kriging_ = {
            name: krige_steps(kriging.covariance, twin.panel_, twin.values_[name][..., None])
            for name, kriging in self.kriging_.items()
        }
        return twin

    def _build(self, rows: Rows) -> Columns:
        targets = self.panel_.locate(rows)
        return {f"{name}_kriged": k.predict(targets)[:, 0] for name, k in self.kriging_.items()}
