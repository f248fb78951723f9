"""Turn a stacker's error scale into an interval, with the errors at held-out sensors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlfusion.conformal.quantile import equal_shares
from mlfusion.conformal.residuals import SensorScores
from mlfusion.core.arrays import Floats
from mlfusion.core.data.rows import Rows
from mlfusion.features.base import Columns
from mlfusion.models.applicability import farthest_supported, has_enough_sensors
from mlfusion.models.base import Interval
from mlfusion.models.cross_fit import HeldOut
from mlfusion.models.fusion.stacking import Stacker


@dataclass(frozen=True)
class Calibration:
    """The interval ``[m - q a, m + q b]``, where ``q`` is the conformal quantile of scaled errors.

    Attributes
    ----------
    stacker : Stacker
        Gives the prediction ``m``, and the error scales ``a`` and ``b``.
    held_out : HeldOut
    farthest : float
        The greatest effective distance to the sensors that is supported, in metres.
    guarantee : bool
        Whether to correct for the finite number of sensors.
    """

    stacker: Stacker
    held_out: HeldOut
    farthest: float
    guarantee: bool

    @classmethod
    def of(
        cls, stacker: Stacker, held_out: HeldOut, distance: Floats, guarantee: bool
    ) -> Calibration:
        """Calibrate, given the held-out rows' effective distances to the sensors in metres."""
        farthest = farthest_supported(distance, equal_shares(held_out.rows.group))
        return cls(stacker, held_out, farthest, guarantee)

    @cached_property
    def scores(self) -> SensorScores:
        """The held-out errors, as multiples of their error scales."""
        rows, prediction, scale = self.held_out
        return SensorScores.of(rows.value - prediction, scale, rows.group)

    def at_level(self, level: float) -> Callable[[Rows, Columns], Interval]:
        """Do the work that all rows share, and return the function of their base predictions."""
        multiplier = self.scores.multiplier(level, self.guarantee)
        low, high = np.quantile(self.held_out.rows.value, [0.5 - level / 2, 0.5 + level / 2])
        enough = has_enough_sensors(self.scores.n_sensors, level, "an assumption of normal errors")

        def interval(rows: Rows, base: Columns) -> Interval:
            prediction, scale = self.stacker.assess(base)
            below, above = multiplier * scale.T
            lower, upper = prediction - below, prediction + above
            # With no reading at its step, the error is as large as the record's own variation.
            empty = np.isinf(base["distance"])
            lower[empty], upper[empty] = lower[empty].clip(max=low), upper[empty].clip(min=high)
            supported = (base["distance"] <= self.farthest) & rows.axis.is_sampled(rows.time)
            return Interval(prediction, lower, upper, supported & enough)

        return interval
