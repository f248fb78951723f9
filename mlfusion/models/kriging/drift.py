"""The covariates of a kriging trend, as standardised columns."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.features import Categories
from mlfusion.geostat.record import Record
from mlfusion.models.fusion.design import as_matrix
from mlfusion.models.gaps import fill_gaps


class Drift:
    """Numbers and category indicators, centred and scaled as at the sensors.

    Parameters
    ----------
    rows : Rows
        Training rows, all with a reading.
    names : sequence of str
        The covariates to use. Those that never vary are dropped.
    margin : float, default inf
        A covariate is followed past its range at the sensors by at most this share of it.
    """

    def __init__(self, rows: Rows, names: Sequence[str], margin: float = np.inf) -> None:
        known = rows.with_covariates(rows.covariates[list(names)])
        self.numeric, self.categories = known.numeric, Categories()._learn(known)
        columns = {
            name: column
            for name, column in self._columns(rows).items()
            if np.fmax.reduce(column) > np.fmin.reduce(column)
        }
        self.names, design = list(columns), as_matrix(columns, len(rows))
        self.centre, self.scale = np.nanmean(design, axis=0), np.nanstd(design, axis=0)
        low, high = np.nanmin(design, axis=0), np.nanmax(design, axis=0)
        self.low, self.high = low - margin * (high - low), high + margin * (high - low)

    def design(self, rows: Rows) -> Floats:
        """Return the columns with shape (n, n_columns), and NaN where missing."""
        columns = self._columns(rows)
        design = as_matrix({name: columns[name] for name in self.names}, len(rows))
        return (design.clip(self.low, self.high) - self.centre) / self.scale

    def record(self, rows: Rows, error: float | str | None) -> Record:
        """Return training rows for kriging, with the gaps in their covariates filled."""
        filled = [fill_gaps(column, rows.step, rows.site) for column in self.design(rows).T]
        columns = np.column_stack([rows.value, *filled])
        return Record.of(rows.xy, rows.step, columns, error_variance(rows, error))

    def _columns(self, rows: Rows) -> dict[str, Floats]:
        return {name: rows.column(name) for name in self.numeric} | self.categories._build(rows)


def error_variance(rows: Rows, error: float | str | None) -> Floats:
    """Return each reading's known error variance, from a standard deviation or its column."""
    if isinstance(error, str):
        if error not in rows.numeric:
            raise InputError(
                f"The error is to be read from column {error!r}, but the readings have no such "
                f"column of numbers. Give a number, or choose from {rows.numeric}."
            )
        deviation = rows.column(error)
    else:
        usable = error is None or isinstance(error, Real)
        deviation = np.full(len(rows), (error or 0.0) if usable else np.nan, dtype=float)
    if not (np.isfinite(deviation) & (deviation >= 0)).all():
        raise InputError(
            f"The error ({error!r}) is missing or negative for some readings. Give a standard "
            "deviation from 0 up for each, in the readings' units."
        )
    return deviation**2
