"""Refit one model in every fold, and keep what it said about the rows that it never saw."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from mlfusion.conformal.questions import Questions
from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import CalibrationWarning, InputError
from mlfusion.core.runtime.cluster import spread
from mlfusion.core.runtime.progress import reporting, track
from mlfusion.core.scores import CRPS_SHARES, covered, crps
from mlfusion.core.settings import as_names
from mlfusion.io.rasters.reader import open_grids
from mlfusion.io.rasters.windows import Window
from mlfusion.models.base import PointModel
from mlfusion.models.fusion.base import BoostedModel, StackedModel
from mlfusion.models.observations.sources import observed_variables

Fold = tuple[Integers, Integers]


class Trial(NamedTuple):
    """One model's results, with a row for each tested reading in the order of the folds."""

    table: pd.DataFrame  # prediction, lower, upper, supported
    inside: pd.DataFrame  # for each further level, whether its interval held the reading
    importances: pd.Series
    reads_grids: bool
    crps: float  # NaN if one level was tested, or the model gives no quantiles


def run_trial(
    model: Any,
    X: pd.DataFrame,
    y: pd.Series,
    folds: Sequence[Fold],
    levels: Sequence[float],
    description: str,
) -> Trial:
    """Test a model at the first of `levels`, and with more, its whole distribution."""
    places = _as_on_a_map(X, model)
    work = partial(_test_fold, model, X, y, places, levels)
    done = dict(track(spread(work, folds), description, len(folds)))
    tables, inside, shares, reads_grids, scores = zip(*(done[n] for n in sorted(done)), strict=True)
    ranked = np.concatenate(scores)
    return Trial(
        pd.concat(tables, ignore_index=True),
        pd.concat(inside, ignore_index=True),
        pd.DataFrame([s for s in shares if isinstance(s, pd.Series)], dtype=float).fillna(0).mean(),
        reads_grids[-1],
        float(ranked.mean()) if ranked.size else np.nan,
    )


def _test_fold(
    model: Any,
    X: pd.DataFrame,
    y: pd.Series,
    places: pd.DataFrame,
    levels: Sequence[float],
    fold: Fold,
) -> tuple[pd.DataFrame, pd.DataFrame, Any, bool, Floats]:
    """Return one fold's part of each field of a `Trial`."""
    train, test = fold
    asked, read = places.iloc[test], y.iloc[test]
    with reporting(None):
        fitted = clone(model).fit(X.iloc[train], y.iloc[train])
        inner = point_model(fitted)
        return (
            _predict(fitted, asked, levels[0]),
            _inside(fitted, asked, read, levels[1:]),
            getattr(inner, "feature_importances_", None),
            inner is not None and _reads_grids(inner),
            _crps(fitted, asked, read) if levels[1:] else np.zeros(0),
        )


def point_model(model: Any) -> PointModel | None:
    """Find the package's own model inside any calibrators."""
    while model is not None and not isinstance(model, PointModel):
        model = getattr(model, "estimator_", getattr(model, "estimator", None))
    return model


def without_each_grid(model: Any, X: pd.DataFrame) -> dict[str, Any]:
    """Return, by the name of each grid, the model of a user who lacks that grid."""
    inner: Any = point_model(model)
    grids = open_grids(inner.grids, Window.around(X, inner.crs))
    twins = {name: clone(model) for name in grids}
    for name, twin in twins.items():
        lacking: Any = point_model(twin)
        lacking.set_params(
            grids={other: grid for other, grid in grids.items() if other != name},
            known=[other for other in as_names(inner.known) if other != name or name in X.columns],
        )
        if observed := observed_variables(getattr(inner, "observes", None)):
            lacking.set_params(observes={k: v for k, v in observed.items() if k != name})
    return twins


def _reads_grids(fitted: PointModel) -> bool:
    if not hasattr(fitted, "covariates_") or not fitted.covariates_.grids:
        return False
    if not getattr(fitted, "_can_lack_grids", True):
        return False
    if isinstance(fitted, BoostedModel):
        return bool(fitted.covariates_.known)
    return not isinstance(fitted, StackedModel)  # Without trees, it reads no covariate.


def _as_on_a_map(X: pd.DataFrame, model: Any) -> pd.DataFrame:
    """Withhold the columns for which a map would have only the grid of the same name."""
    if (inner := point_model(model)) is None:
        return X
    grids = open_grids(inner.grids, Window.around(X, inner.crs))
    gridded = set(grids) - {*as_names(inner.known), "sensor", "time", "x", "y"}
    return X.drop(columns=list(gridded), errors="ignore")


def _predict(fitted: Any, places: pd.DataFrame, level: float) -> pd.DataFrame:
    if hasattr(fitted, "predict_table"):
        table = fitted.predict_table(places, confidence_level=level)
        return table[["prediction", "lower", "upper", "supported"]]
    if hasattr(fitted, "predict_interval"):
        prediction, ends = fitted.predict_interval(places, confidence_level=level)
    else:
        prediction, ends = fitted.predict(places), np.full((len(places), 2), np.nan)
    table = pd.DataFrame(np.column_stack([prediction, ends]))
    return table.set_axis(["prediction", "lower", "upper"], axis=1).assign(supported=np.nan)


def _crps(fitted: Any, places: pd.DataFrame, y: pd.Series) -> Floats:
    if not isinstance(fitted, Questions):
        return np.full(len(y), np.nan)
    return crps(y.to_numpy(), fitted.predict_quantiles(places, CRPS_SHARES))


def _inside(
    fitted: Any, places: pd.DataFrame, y: pd.Series, levels: Sequence[float]
) -> pd.DataFrame:
    inside = pd.DataFrame(np.nan, index=range(len(y)), columns=list(levels))
    for level in levels:
        # Nobody asked for these levels, so one that a model cannot give is only a gap in a plot.
        with warnings.catch_warnings(), suppress(InputError):
            warnings.simplefilter("ignore", CalibrationWarning)
            ends = _predict(fitted, places, level)[["lower", "upper"]].to_numpy(float)
            inside[level] = covered(y.to_numpy(), *ends.T)
    return inside
