"""Choose the readings that a regressor must not see, or take those that it has held out."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import get_routing_for_object

from mlfusion.conformal.residuals import Scheme
from mlfusion.conformal.wrapper import Readings
from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import InputError
from mlfusion.core.folds import deal_units
from mlfusion.core.rows import Rows

Split = tuple[Integers, Integers]

SCHEMES = {
    "sensor": Scheme(by_sensor=True, causal=False),
    "time": Scheme(by_sensor=False, causal=True),
    "prefit": Scheme(by_sensor=False, causal=False),
}
_TIME_SHARE = 0.3


def named_scheme(cv: Any) -> Scheme:
    """Return the scheme that `cv` names."""
    if not isinstance(cv, str) or cv not in SCHEMES:
        raise InputError(
            f"cv is {cv!r}. Give 'sensor', 'time' or 'prefit', or to `fit`, a splitter."
        )
    return SCHEMES[cv]


def hold_out(
    cv: Any, readings: Readings, random_state: Any, n_folds: int = 10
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
    folds = cv.split(X, y, rows.unit) if grouped else cv.split(X, y)
    splits = [(train, test[read[test]]) for train, test in folds if read[test].any()]
    if not splits:
        raise InputError(f"{cv!r} holds out no reading. Give more data, or another splitter.")
    apart = not any(np.isin(rows.unit[test], rows.unit[train]).any() for train, test in splits)
    later = all(rows.step[test].min() > rows.step[train].max() for train, test in splits)
    return splits, Scheme(by_sensor=apart, causal=later)


def _sensor_folds(rows: Rows, n_folds: int, random_state: Any) -> list[np.ndarray]:
    units = np.unique(rows.labelled.unit)
    if len(units) < 2:
        raise InputError("One sensor cannot be held out. Add sensors, or calibrate with cv='time'.")
    fold = deal_units(units, n_folds, int(check_random_state(random_state).randint(2**31 - 1)))
    return [np.isin(rows.unit, units[fold == number]) for number in range(fold.max() + 1)]


def _last_steps(rows: Rows) -> np.ndarray:
    steps = np.unique(rows.labelled.step)
    if len(steps) < 2:
        raise InputError("cv='time' needs readings at two steps or more. Use cv='sensor'.")
    return rows.step >= steps[-max(1, round(_TIME_SHARE * len(steps)))]


def predicts_reach(model: Any) -> bool:
    """Say whether a fitted model predicts the size of its own errors, as the package's do."""
    return all(hasattr(model, name) for name in ("held_out_", "head_", "fitted_", "_in_tiles"))


def reach_of(model: Any, X: Any) -> Floats:
    """Return such a model's uncalibrated reach below and above, with shape (n, 2)."""

    def reach(rows: Rows) -> tuple[Floats]:
        guess = model.fitted_.guess(rows)
        return (model.head_.reach(guess, model.head_.predict(guess)),)

    return model._in_tiles(reach, X)[0]
