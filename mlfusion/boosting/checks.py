"""Check the regressor's settings, and the arrays that have one value for each row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from mlfusion.core.arrays import Floats
from mlfusion.core.errors import InputError
from mlfusion.core.settings import check_count

_LEAST_COUNTS = {"n_neighbors": 1, "n_estimators": 1, "max_depth": 1, "max_bin": 2}
_NON_NEGATIVE = ("penalty", "time_penalty", "min_child_weight", "reg_lambda")
_SHARES = ("learning_rate", "subsample", "colsample_bytree")


def check_settings(settings: Mapping[str, Any]) -> None:
    """Refuse a setting outside its range."""
    for name, least in _LEAST_COUNTS.items():
        check_count(name, settings[name], least)
    for name in _NON_NEGATIVE:
        check_non_negative(name, settings[name])
    for name in _SHARES:
        value = settings[name]
        if not isinstance(value, Real) or not 0 < float(value) <= 1:
            raise InputError(f"{name} must be above 0 and at most 1, got {value!r}.")
    if settings["subsample"] < 1 and settings["time_penalty"] > 0:
        raise InputError(
            f"subsample={settings['subsample']} draws time steps, which would cut the edges "
            "between them. Set subsample=1 or time_penalty=0."
        )


def check_non_negative(name: str, value: Any) -> None:
    """Refuse anything but a finite number from zero up."""
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"{name} must be a finite number from 0 up, got {value!r}.")


def categorical_positions(given: Sequence[int] | None, n_columns: int) -> list[int]:
    """Return `categorical_features` as a list of positions."""
    positions = [] if given is None else list(given)
    if any(isinstance(i, bool | np.bool_) or i not in range(n_columns) for i in positions):
        raise InputError(
            f"categorical_features is {given!r}. "
            f"Give positions of columns, from 0 to {n_columns - 1}."
        )
    return positions


def per_row(name: str, values: ArrayLike, n_rows: int, allow_nan: bool = False) -> Floats:
    """Return one finite number for each row."""
    array = check_array(values, ensure_2d=False, ensure_all_finite=False, dtype=float)
    if array.shape != (n_rows,):
        raise InputError(
            f"{name} has shape {array.shape}. Give one value for each of {n_rows} rows."
        )
    wrong = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if wrong.any():
        row, kinds = wrong.argmax(), "infinity" if allow_nan else "NaN or infinity"
        raise InputError(f"{name} is {array[row]} in row {row}. Drop rows with {kinds}.")
    return array


def row_weights(sample_weight: ArrayLike | None, readings: Floats) -> Floats:
    """Return the weight of each row's squared error, which is zero without a reading."""
    labelled = ~np.isnan(readings)
    if not labelled.any():
        raise InputError("y is NaN in every row. Give at least one reading.")
    if sample_weight is None:
        return labelled.astype(float)
    weight = per_row("sample_weight", sample_weight, len(readings)) * labelled
    if weight.min() < 0 or weight.max() == 0:
        raise InputError(
            f"sample_weight runs from {weight.min()} to {weight.max()}. "
            "Give weights that are not negative and not all zero."
        )
    return weight
