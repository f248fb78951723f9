"""The covariates of a linear trend, what stands in for their gaps, and what that costs."""

from __future__ import annotations

from copy import copy

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.panel import Panel
from mlfusion.core.data.rows import Rows
from mlfusion.geostat.inverse_distance import inverse_distance
from mlfusion.geostat.scaling import Scale
from mlfusion.geostat.twoway import fill_by_backfitting

# `gap_variance` is rough, so an interval with more than this share of it is unsupported.
MOST_UNSEEN = 0.5


class FixedEffects:
    """The columns that `names` give, learnt from the labelled `rows`.

    A missing number that `filled` or `interpolated` has not replaced takes its step's mean at the
    sensors, else the overall mean. A missing or unseen category has no effect.

    Attributes
    ----------
    labels : list of str
    scales : list of float
        For each column, what 1 amounts to in its covariate's units.
    """

    def __init__(self, rows: Rows, names: list[str]) -> None:
        self.numbers: dict[str, tuple[float, float, pd.Series]] = {}
        self.classes: dict[str, pd.Series] = {}
        for name in names:
            column = rows.covariates[name]
            if column.nunique() < 2:
                continue
            if name in rows.numeric:
                self.numbers[name] = column.mean(), column.std(), column.groupby(rows.step).mean()
            else:
                self.classes[name] = column.astype(object).value_counts(normalize=True).sort_index()
        levels = [f"{name} = {k}" for name, shares in self.classes.items() for k in shares.index]
        self.labels = [*self.numbers, *levels]
        self.scales = [sd for _, sd, _ in self.numbers.values()] + [1.0] * len(levels)

    def with_data(self, rows: Rows) -> FixedEffects:
        """Return the same columns, with gaps filled from the steps of these labelled rows."""
        twin = copy(self)
        twin.numbers = {
            name: (mean, sd, rows.covariates[name].groupby(rows.step).mean())
            for name, (mean, sd, _) in self.numbers.items()
        }
        return twin

    @property
    def names(self) -> list[str]:
        """The covariates in use."""
        return [*self.numbers, *self.classes]

    def filled(self, rows: Rows) -> Rows:
        """Fill the gaps of observed rows from their own steps and sites."""
        columns = {
            name: mean + fill_by_backfitting(rows.column(name) - mean, rows.step, rows.site)
            for name, (mean, _, _) in self.numbers.items()
            if name in rows.covariates and rows.covariates[name].isna().any()
        }
        return rows.with_covariates(rows.covariates.assign(**columns)) if columns else rows

    def missing(self, rows: Rows) -> Mask:
        """Mark the numbers that rows lack, with shape (n, len(labels))."""
        gaps = rows.covariates.reindex(columns=list(self.numbers)).isna().to_numpy(bool)
        return np.pad(gaps, ((0, 0), (0, len(self.labels) - len(self.numbers))))

    def interpolated(self, rows: Rows, readings: Rows) -> Rows:
        """Fill the gaps of targets from the sensors around them, at steps that have readings."""
        gaps = self.missing(rows)
        if not gaps.any():
            return rows
        read, columns = self.filled(readings.labelled), {}
        gaps &= np.isin(rows.step, read.step)[:, None]
        panel = Panel.of(read)
        for name, gap in zip(self.numbers, gaps.T, strict=False):
            if gap.any():
                values, targets = panel.lay_out(read, read.column(name)), panel.locate(rows[gap])
                near = inverse_distance(panel, values, targets, nearest=panel.spacing / 2)
                columns[name] = rows.column(name).copy()
                columns[name][gap] = np.nan_to_num(near.mean, nan=read.column(name).mean())
        return rows.with_covariates(rows.covariates.assign(**columns))

    def __call__(self, rows: Rows) -> Floats:
        """Return the columns, with shape (n, len(labels)); zeros for an absent covariate."""
        table, columns = rows.covariates.reindex(columns=self.names), [np.empty((len(rows), 0))]
        for name, (mean, sd, by_step) in self.numbers.items():
            values = table[name].to_numpy(float)
            if name in rows.covariates:
                values = np.where(np.isnan(values), by_step.reindex(rows.step), values)
            columns.append(np.nan_to_num(Scale(mean, sd).standardise(values)))
        for name, shares in self.classes.items():
            own = table[name].to_numpy(object)[:, None] == shares.index.to_numpy(object)
            columns.append((own - shares.to_numpy()) * own.any(axis=1, keepdims=True))
        return np.column_stack(columns)


def gap_variance(missing: Mask, slopes: Floats, design: Floats, step: Integers) -> Floats:
    """Return the variance of the part of the trend that each target cannot see.

    A missing covariate is taken to vary as it does between the sensors of one step.

    Parameters
    ----------
    missing : ndarray of shape (n, p)
        Which covariates the targets lack.
    slopes : ndarray of shape (p,)
    design, step : ndarray of shape (m, p) and (m,)
        The covariates at the readings, without gaps, and the readings' steps.
    """
    departure = design - pd.DataFrame(design).groupby(step).transform("mean").to_numpy()
    covariance = departure.T @ departure / max(len(step) - len(np.unique(step)), 1)
    unseen = missing * slopes
    return np.einsum("ij,ij->i", unseen @ covariance, unseen)
