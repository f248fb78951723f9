"""Predict a model's own readings with copies of it that lack their sensors."""

from __future__ import annotations

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.core.data.folds import assign_folds
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.progress import track

_FOLDS = 5


class HeldOut(NamedTuple):
    """Readings, with the predictions and reaches of models that never saw their sensors."""

    rows: Rows
    prediction: Floats
    reach: Floats


def hold_out(model: Any) -> HeldOut:
    """Refit a fitted point model in folds by sensor, and predict each fold."""
    rows = model.readings_
    held = rows.labelled
    fold = assign_folds(held.group, _FOLDS, model.seed_)
    if not fold.any():
        raise InputError("There is one sensor, so none can be held out. Give two or more.")
    prediction, reach = np.empty(len(held)), np.empty((len(held), 2))
    for number in track(range(fold.max() + 1), "Holding sensors out", fold.max() + 1):
        own, part = fold == number, copy(model)
        part.readings_ = rows[~np.isin(rows.group, held.group[own])]
        part._fit(part.readings_)
        places = held[own].as_places()
        prediction[own], reach[own] = part._predict(places), part._error_scale(places)
    return HeldOut(held, prediction, reach)
