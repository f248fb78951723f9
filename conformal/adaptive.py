"""Adaptive conformal inference, which keeps its coverage while the errors drift."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from mlfusion.conformal.base import GlobalCalibrator
from mlfusion.conformal.quantile import fewest_scores
from mlfusion.conformal.residuals import Band, Pool
from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import InputError


@dataclass(kw_only=True, eq=False, repr=False)
class AdaptiveCalibrator(GlobalCalibrator):
    """Adaptive conformal inference (Gibbs and Candes 2021).

    After each step, the level that is asked of the errors moves by `learning_rate` times that
    step's shortfall in coverage. Where the method would give an infinite interval, this gives
    the largest error, unsupported. New readings arrive through `update`.

    Parameters
    ----------
    estimator, cv, crs, bounds, random_state
        As for `GlobalCalibrator`.
    learning_rate : float, default 0.05
    window : int or str, optional
        As for `RollingCalibrator`. By default the whole record.
    """

    learning_rate: float = 0.05
    window: float | str | pd.Timedelta | None = None

    def _resolve(self) -> None:
        if not isinstance(self.learning_rate, Real) or not 0 <= float(self.learning_rate) <= 1:
            raise InputError(f"learning_rate is {self.learning_rate!r}. Give a number from 0 to 1.")
        self.window_: float = self._steps("window", np.inf)
        self.steps_: Integers = np.unique(self.residuals_.step)
        self._paths: dict[float, list[float]] = {}

    def _band(self, pool: Pool, xy: Floats, step: int, level: float) -> Band:
        recent = self.residuals_.pool(step, self.window_)
        if recent.count < fewest_scores(level):
            return Band.everywhere(pool.half_width(level), len(xy), supported=False)
        asked = self._path(level)[np.searchsorted(self.steps_, step)]
        half_width, reached = _half_width(recent, asked)
        return Band.everywhere(half_width, len(xy), reached)

    def _path(self, level: float) -> list[float]:
        """Replay the record, and return the level asked at each of its steps and after them."""
        if level not in self._paths:
            residuals, path = self.residuals_, [level]
            for step in self.steps_:
                pool, covered = residuals.pool(step, self.window_), level
                if pool.count >= fewest_scores(level):
                    sizes = abs(residuals.score[residuals.step == step])
                    covered = float(np.mean(sizes <= _half_width(pool, path[-1])[0]))
                path.append(path[-1] + self.learning_rate * (level - covered))
            self._paths[level] = path
        return self._paths[level]


def _half_width(pool: Pool, asked: float) -> tuple[float, bool]:
    """Return a finite half-width, and whether the scores reach the level that was asked."""
    if asked <= 0:
        return 0.0, True
    if asked < 1 and pool.count >= fewest_scores(asked):
        return pool.half_width(asked), True
    return float(abs(pool.score).max()), False
