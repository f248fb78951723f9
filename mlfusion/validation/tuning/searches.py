"""What a sweep tries for a model and for a calibrator, and how it scores each try."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from mlfusion.conformal.registry import make_calibrator
from mlfusion.conformal.wrapper import as_scale
from mlfusion.core.arrays import Floats
from mlfusion.core.data.folds import assign_folds
from mlfusion.core.data.rows import Rows
from mlfusion.core.runtime.cluster import remote
from mlfusion.core.scores import interval_score
from mlfusion.validation.tuning.penalty import PENALTIES
from mlfusion.validation.tuning.sample import QUICK_FOLDS, Sample
from mlfusion.validation.tuning.study import Search

_TREES: dict[str, BaseDistribution] = {
    "n_estimators": IntDistribution(25, 400, log=True),
    "learning_rate": FloatDistribution(0.02, 0.3, log=True),
    "max_depth": IntDistribution(2, 7),
    "n_neighbors": IntDistribution(2, 12),
    "penalty": CategoricalDistribution(PENALTIES),
}
_MODEL_FOLDS = 3
_CALIBRATOR_FOLDS = 5
_LEAST_EFFECTIVE_SENSORS = 5


def model_search(estimator: Any, sample: Sample, seed: int) -> Search:
    """Score the trees' settings by their RMSE in folds by sensor."""
    folds = sample.folds(_MODEL_FOLDS, seed)

    @remote
    def errors_in(number: int, settings: dict[str, Any]) -> Floats:
        train, test = folds[number]
        model = train.fit(estimator, **settings, n_folds=QUICK_FOLDS)
        return model.predict(test.X) - test.rows.value

    scores = partial(_running, errors_in, len(folds), lambda errors: np.sqrt(np.mean(errors**2)))
    return Search(model_space(estimator), scores)


def _running(
    in_fold: Callable[[int, dict[str, Any]], Floats],
    n_folds: int,
    score: Callable[[Floats], Any],
    settings: dict[str, Any],
) -> Iterator[float]:
    """Yield the pooled score after each fold, so that a poor trial can be pruned early."""
    parts = []
    for number in range(n_folds):
        parts.append(in_fold(number, settings))
        yield float(score(np.concatenate(parts)))


def model_space(estimator: Any) -> dict[str, BaseDistribution]:
    """Return the range of each setting that a sweep varies; none for a model without trees."""
    return dict(_TREES) if set(_TREES) <= set(estimator.get_params()) else {}


def calibrator_search(name: str, model: Any, level: float, seed: int) -> Search:
    """Score a calibrator's settings by their interval score, on a fitted model's held-out errors.

    Each fold of sensors is calibrated on the errors of the others, so no tree is refitted.
    """
    rows, prediction, error_scale = model.held_out_
    prediction = prediction.clip(*model.bounds_)
    x, y = rows.native.T
    places = pd.DataFrame({"sensor": rows.group, "time": rows.time, "x": x, "y": y})
    error, scale = rows.value - prediction, as_scale(error_scale)
    fold = assign_folds(rows.group, _CALIBRATOR_FOLDS, seed)
    crs, bounds = model.crs, model.bounds_

    @remote
    def scores_in(number: int, settings: dict[str, Any]) -> Floats:
        own = fold == number
        calibrator = make_calibrator(name, None, crs=crs, **settings)
        calibrator.conformalize(places[~own], error[~own], scale[~own])
        offsets = calibrator.offsets(places[own], level, scale[own])
        ends = prediction[own] + offsets[["lower", "upper"]].to_numpy().T
        lower, upper = ends.clip(*bounds)
        return interval_score(rows.value[own], lower, upper, level)

    scores = partial(_running, scores_in, len(np.unique(fold)), np.mean)
    return Search(calibrator_space(name, rows), scores)


def calibrator_space(name: str, rows: Rows) -> dict[str, BaseDistribution]:
    """Return the range of each setting that a sweep varies, scaled to the network and record."""
    settings = make_calibrator(name, None).get_params(deep=False)
    if name == "sensor":  # a held-out sensor has no errors of its own, so no window matters
        return {}
    space: dict[str, BaseDistribution] = {}
    if "space_bandwidth" in settings:
        space["space_bandwidth"] = FloatDistribution(*bandwidth_range(rows), log=True)
    if span := int(np.ptp(rows.step)):
        space["time_bandwidth"] = FloatDistribution(1, 2 * span, log=True)
        space["window"] = IntDistribution(min(3, span), span, log=True)
        space["learning_rate"] = FloatDistribution(0.002, 0.2, log=True)
    space["shrinkage"] = FloatDistribution(1, 100, log=True)
    return {key: limits for key, limits in space.items() if key in settings}


def bandwidth_range(rows: Rows) -> tuple[float, float]:
    """Return the least and greatest spatial bandwidth worth trying, in metres.

    The least puts a floor under the effective sample size: at the median sensor, the others'
    kernel weights add up to five, or on a small network to half their number.
    """
    xy = rows.xy[np.unique(rows.group, return_index=True)[1]]
    distance = cdist(xy, xy)
    floor = min(_LEAST_EFFECTIVE_SENSORS, (len(xy) - 1) / 2)

    def surplus(bandwidth: float) -> float:
        weights = np.exp(-0.5 * (distance / bandwidth) ** 2).sum(axis=1) - 1
        return float(np.median(weights)) - floor

    widest = 2 * float(distance.max())
    return float(brentq(surplus, 1e-3, widest)), widest
