"""Choose the readings that a regressor must not see, or take those that it has held out."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import get_routing_for_object

from mlfusion.conformal.protocol import Model, is_model
from mlfusion.conformal.residuals import Scheme
from mlfusion.conformal.wrapper import Readings, Wrapper
from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.folds import assign_folds
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.progress import track

Split = tuple[Integers, Integers]

SCHEMES = {
    "sensor": Scheme(by_sensor=True, causal=False),
    "time": Scheme(by_sensor=False, causal=True),
    "prefit": Scheme(by_sensor=False, causal=False),
}
_TIME_SHARE = 0.3


class Held(NamedTuple):
    """Readings and their predictions by models that never saw them, with any error scale."""

    X: pd.DataFrame
    value: Floats
    prediction: Floats
    scale: Floats | None
    scheme: Scheme


def fit_and_hold(wrapper: Wrapper, readings: Readings, once: bool = False) -> tuple[Any, Held]:
    """Return the fitted regressor, and predictions for readings that were kept from it.

    With `once`, one split is made, and the regressor is that of its training part.
    """
    if wrapper.cv == "prefit":
        held = readings.labelled
        prediction = wrapper._predict(wrapper.estimator, held.X)
        return wrapper.estimator, Held(held.X, held.rows.value, prediction, None, SCHEMES["prefit"])
    once = once or wrapper.cv == "time"
    # The package's models hold their sensors out themselves, and predict the error scale.
    if wrapper.cv == "sensor" and is_model(wrapper.estimator):
        model = wrapper._trained(readings)
        return model, _borrowed(model, wrapper.bounds_)
    splits, scheme = hold_out(wrapper.cv, readings, wrapper.random_state, 2 if once else 10)
    splits, predictions = splits[:1] if once else splits, []
    for part, prediction in fit_folds(wrapper, readings, splits):  # noqa: B007 (the last is kept)
        predictions.append(prediction)
    model = part if once else wrapper._trained(readings)
    held = readings.take(np.concatenate([test for _, test in splits]))
    return model, Held(held.X, held.rows.value, np.concatenate(predictions), None, scheme)


def fit_folds(
    wrapper: Wrapper, readings: Readings, splits: list[Split]
) -> Iterator[tuple[Any, Floats]]:
    """Yield each split's regressor and test predictions. Splits may overlap, or skip rows."""
    for train, test in track(splits, "Calibrating", len(splits)):
        model = wrapper._trained(readings.take(train))
        yield model, wrapper._predict(model, readings.X.iloc[test])


def _borrowed(model: Model, bounds: tuple[float, float]) -> Held:
    rows, prediction, scale = model.held_out_
    x, y = rows.native.T
    # Tuples cannot be mistaken for the names of sensors that `update` brings.
    names = [("unit", group) for group in rows.group.tolist()]
    X = pd.DataFrame({"sensor": names, "time": rows.time, "x": x, "y": y})
    return Held(X, rows.value, prediction.clip(*bounds), scale, SCHEMES["sensor"])


def named_scheme(cv: Any) -> Scheme:
    """Return the scheme that `cv` names."""
    if not isinstance(cv, str) or cv not in SCHEMES:
        raise InputError(
            f"cv is {cv!r}. Give 'sensor', 'time' or 'prefit', or to `fit`, a splitter."
        )
    return SCHEMES[cv]


def hold_out(
    cv: Any, readings: Readings, random_state: Any, n_folds: int
) -> tuple[list[Split], Scheme]:
    """Return the positions to train and to test on in each fold, and how their scores count."""
    X, y, rows = readings
    read = ~np.isnan(rows.value)
    if isinstance(cv, str) or not hasattr(cv, "split"):
        scheme = named_scheme(cv)
        if scheme.by_sensor:
            tests = _sensor_folds(rows, n_folds, random_state)
        else:
            tests = [_last_steps(rows)]
        return [(np.flatnonzero(~test), np.flatnonzero(test & read)) for test in tests], scheme
    grouped = get_routing_for_object(cv).consumes("split", ["groups"])
    folds = cv.split(X, y, rows.group) if grouped else cv.split(X, y)
    splits = [(train, test[read[test]]) for train, test in folds if read[test].any()]
    if not splits:
        raise InputError(f"{cv!r} holds out no reading. Give more data, or another splitter.")
    apart = not any(np.isin(rows.group[test], rows.group[train]).any() for train, test in splits)
    later = all(rows.step[test].min() > rows.step[train].max() for train, test in splits)
    return splits, Scheme(by_sensor=apart, causal=later)


def _sensor_folds(rows: Rows, n_folds: int, random_state: Any) -> list[np.ndarray]:
    groups = np.unique(rows.labelled.group)
    if len(groups) < 2:
        raise InputError("One sensor cannot be held out. Add sensors, or calibrate with cv='time'.")
    fold = assign_folds(groups, n_folds, int(check_random_state(random_state).randint(2**31 - 1)))
    return [np.isin(rows.group, groups[fold == number]) for number in range(fold.max() + 1)]


def _last_steps(rows: Rows) -> np.ndarray:
    steps = np.unique(rows.labelled.step)
    if len(steps) < 2:
        raise InputError("cv='time' needs readings at two steps or more. Use cv='sensor'.")
    return rows.step >= steps[-max(1, round(_TIME_SHARE * len(steps)))]


def as_scale(scale: Floats) -> Floats:
    """Return the one size, of shape (n,), by which each error is divided.

    A small network can leave one side's scale near zero, and a few scores would then be huge.
    """
    return scale.mean(axis=1)
