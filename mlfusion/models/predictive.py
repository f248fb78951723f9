"""Turn a point model's intervals and held-out errors into a distribution at each row."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from mlfusion.conformal.atoms import gathered
from mlfusion.conformal.distribution import LADDER, Distribution
from mlfusion.conformal.questions import unasked_levels
from mlfusion.conformal.shapes import ANCHOR, Hurdle, Shape
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning

if TYPE_CHECKING:
    from mlfusion.models.base import PointModel

# Learning a shape may take refits. It is kept here, so that asking leaves a model unchanged.
_learned: WeakKeyDictionary[PointModel, tuple[Rows, Shape | Hurdle | None]] = WeakKeyDictionary()


def distributions(model: PointModel) -> Callable[[Rows], Distribution]:
    """Do the work that all rows share, and return the function for the rest."""
    if model not in _learned or _learned[model][0] is not model.readings_:
        _learned[model] = model.readings_, _learn(model)
    shape, bounds = _learned[model][1], model.bounds_
    if isinstance(shape, Hurdle):
        return lambda rows: shape.around(model._predict(rows), model._error_scale(rows))
    with unasked_levels():
        intervals = [model._interval(level) for level in ([ANCHOR] if shape else LADDER)]
    if shape:
        return lambda rows: shape.around(*intervals[0](rows)[:3], bounds)

    def outlined(rows: Rows) -> Distribution:
        rungs = [interval(rows) for interval in intervals]
        return Distribution.of_intervals(rungs[0].prediction, [r[1:3] for r in rungs], bounds)

    return outlined


def _learn(model: PointModel) -> Shape | Hurdle | None:
    """Learn from held-out sensors, or return None where the intervals say all that is known."""
    readings = model.readings_.labelled
    has_atom = gathered(readings.value, model.bounds_).any()
    if not has_atom:
        _check_floor(readings)
    if len(np.unique(readings.group)) < 2 or (model._parametric and not has_atom):
        return None
    with unasked_levels():
        rows, prediction, reach = model.held_out_
    hurdle = Hurdle.fit(prediction, reach, rows.value, model.bounds_)
    return hurdle or Shape.fit(rows.value - prediction, reach, rows.group)


def _check_floor(readings: Rows) -> None:
    least = readings.value.min()
    share = np.mean(readings.value == least)
    if 0.2 < share < 1 and gathered(readings.value, (least, np.inf))[0]:
        warnings.warn(
            f"Many readings are exactly {least:g}, and none is lower. Give that as the lower "
            "bound (--min), or probabilities and quantiles near it will be wrong.",
            DataWarning,
            stacklevel=5,
        )
