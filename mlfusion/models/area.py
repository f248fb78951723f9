"""The area of applicability of Meyer and Pebesma (2021)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.rows import Rows
from mlfusion.geostat.covariance.kernels import any_within

_MOST_ROWS = 1000


class Area:
    """The places whose predictors are as like the sensors' as held-out sensors' were.

    The predictors are the place and the known covariates, standardised and weighed by how much
    each moves the prediction. A row's dissimilarity is its distance in that space to the nearest
    training row. The limit is the upper whisker of that distance between folds.

    Parameters
    ----------
    rows : Rows
        Training rows, all with a reading.
    fold : ndarray of shape (n,)
        The folds in which they were held out.
    known : list of str
        The covariates that the model uses at the targets.
    predict : callable
        The model's prediction for rows.
    """

    def __init__(
        self, rows: Rows, fold: Integers, known: list[str], predict: Callable[[Rows], Floats]
    ) -> None:
        random = np.random.default_rng(0)
        kept = random.permutation(len(rows))[:_MOST_ROWS]
        rows, fold = rows[kept].as_places(), fold[kept]
        self.known = known
        self.complete = [name for name in known if rows.covariates[name].notna().all()]
        blocks = [np.ma.masked_invalid(block) for block in self._predictors(rows)]
        self.centre = np.concatenate([block.mean(axis=0).filled(0) for block in blocks])
        spread = [np.sqrt(block.var(axis=0).filled(0).sum()) or np.inf for block in blocks]
        weight = _importance(rows, known, predict, random.permutation(len(rows))) / spread
        self.weight = np.repeat(weight, [block.shape[1] for block in blocks])
        self.points = self._points(rows)

        gaps = np.where(fold[:, None] == fold, np.inf, cdist(self.points, self.points)).min(axis=1)
        self.limit = 0.0
        if np.isfinite(gaps).all():
            low, high = np.quantile(gaps, [0.25, 0.75])
            self.limit = float(high + 1.5 * (high - low))

    def holds(self, rows: Rows) -> Mask:
        """Say which rows lie inside. None does that lacks a covariate the sensors always had."""
        inside = any_within(self._points(rows), self.points, self.limit + 1e-9)
        return inside & rows.covariates[self.complete].notna().all(axis=1).to_numpy()

    def _points(self, rows: Rows) -> Floats:
        points = (np.hstack(self._predictors(rows)) - self.centre) * self.weight
        return np.ascontiguousarray(np.nan_to_num(points))

    def _predictors(self, rows: Rows) -> list[Floats]:
        """Return the columns of the place and of each covariate; a category has one a level."""
        blocks = [rows.xy]
        for name in self.known:
            column = rows.covariates[name]
            if column.dtype == "category":
                levels = np.arange(len(column.cat.categories))
                blocks.append(1.0 * (column.cat.codes.to_numpy()[:, None] == levels))
            else:
                blocks.append(column.to_numpy(float)[:, None])
        return blocks


def _importance(
    rows: Rows, known: list[str], predict: Callable[[Rows], Floats], order: Integers
) -> Floats:
    """Return the share of the change in predictions that shuffling each predictor causes."""
    other = rows[order]
    shuffled = [replace(rows, xy=other.xy, native=other.native)]
    for name in known:
        shuffled.append(
            rows.with_covariates(rows.covariates.assign(**{name: other.covariates[name]}))
        )
    usual = predict(rows)
    change = np.array([np.std(predict(changed) - usual) for changed in shuffled])
    return change / (change.sum() or 1)
