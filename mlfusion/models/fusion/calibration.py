"""Turn a stacker's error scale into an interval, with the errors at held-out sensors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlfusion.conformal.quantile import equal_shares, weighted_quantile
from mlfusion.conformal.residuals import SensorScores
from mlfusion.core.arrays import Floats
from mlfusion.core.data.rows import Rows
from mlfusion.features.base import Columns
from mlfusion.models.applicability import farthest_supported, has_enough_sensors
from mlfusion.models.base import Interval
from mlfusion.models.cross_fit import HeldOut
from mlfusion.models.fusion.stacking import Stacker, Stacking

_FEWEST_PERIODS, _MOST_SILENT_ROWS = 3, 10_000
_TAIL_SENSORS = 3
_SILENT_FEATURES = ["constant", "level", "root level", "below greatest"]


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
    silent : Calibration or None
        That of a step without readings, which the products carry. Its errors come from fits that
        lacked both the sensor and the period.
    """

    stacker: Stacker
    held_out: HeldOut
    farthest: float
    guarantee: bool
    silent: Calibration | None = None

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

    def multiplier(self, level: float) -> float:
        """Return the multiple of the error scales that covers `level` of new readings."""
        multiplier = self.scores.multiplier(level, self.guarantee)
        if not self.stacker.occurrence:
            return multiplier
        # Light rain cannot fall below its interval, and that must not pay for misses in heavy rain.
        rows, prediction, scale = self.held_out
        above, weight = (rows.value - prediction) / scale[:, 1], self.scores.weights * scale[:, 1]
        # A few gauges have seldom seen the heaviest showers, so their tail is held more strictly.
        tail = (1 - level) / 2 * self.scores.n_sensors / (self.scores.n_sensors + _TAIL_SENSORS)
        return max(multiplier, weighted_quantile(above, 1 - tail, weight / weight.max()))

    def with_silent_steps(
        self, stacking: Stacking, base: Columns, n_rows: int, n_jobs: int | None
    ) -> Calibration:
        """Add `silent`, given the held-out base predictions, of which `n_rows` are distinct."""
        if len(np.unique(base.get("period", ()))) < _FEWEST_PERIODS:
            return self
        sample = np.random.default_rng(0).permutation(n_rows)[:_MOST_SILENT_ROWS]
        rows, period = self.held_out.rows[sample], base["period"][sample].astype(int)
        rows = rows.with_covariates(rows.covariates[[]])
        alone = _product_alone(base | {"product": base["product without its period"]}, sample)
        own = stacking._replace(prior={"product": 1.0}, roughness=0.0, features=_SILENT_FEATURES)
        stacker, held_out = own.cross_fit(alone, rows, period, n_jobs)
        return replace(self, silent=Calibration(stacker, held_out, 0.0, False))

    def predict(self, base: Columns) -> Floats:
        """Return the blend of base predictions."""
        prediction = self.stacker.predict(base)
        if self.silent and (empty := np.isinf(base["distance"])).any():
            prediction[empty] = self.silent.predict(_product_alone(base, empty))
        return prediction

    def assess(self, base: Columns) -> tuple[Floats, Floats]:
        """Return the blend, and its uncalibrated error scales below and above: shape (n, 2)."""
        prediction, scale = self.stacker.assess(base)
        if self.silent and (empty := np.isinf(base["distance"])).any():
            alone = _product_alone(base, empty)
            prediction[empty], scale[empty] = self.silent.assess(alone)
        return prediction, scale

    def at_level(self, level: float) -> Callable[[Rows, Columns], Interval]:
        """Do the work that all rows share, and return the function of their base predictions."""
        multiplier = self.multiplier(level)
        if_silent = self.silent.multiplier(level) if self.silent else multiplier
        low, high = np.quantile(self.held_out.rows.value, [0.5 - level / 2, 0.5 + level / 2])
        enough = has_enough_sensors(self.scores.n_sensors, level, "an assumption of normal errors")

        def interval(rows: Rows, base: Columns) -> Interval:
            (prediction, scale), empty = self.assess(base), np.isinf(base["distance"])
            below, above = np.where(empty, if_silent, multiplier) * scale.T
            lower, upper = prediction - below, prediction + above
            if not self.silent:  # The error is then as large as the record's own variation.
                lower[empty], upper[empty] = lower[empty].clip(max=low), upper[empty].clip(min=high)
            supported = (base["distance"] <= self.farthest) & rows.axis.is_sampled(rows.time)
            return Interval(prediction, lower, upper, supported & enough)

        return interval


def _product_alone(base: Columns, which: Any) -> Columns:
    alone = {name: base[name][which] for name in ("product", "product now") if name in base}
    return alone | {"distance": np.full(len(alone["product"]), np.inf)}
