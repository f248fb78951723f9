"""What the sensors around a place say about the size of an error there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.core.data.panel import Panel
from mlfusion.core.data.rows import Rows
from mlfusion.geostat.inverse_distance import inverse_distance

# Below this many sensors, nothing can be learned about where errors are large.
_FEWEST_SENSORS = 6


class Around(NamedTuple):
    """The readings of each row's step: those nearby, and those of the whole network.

    At a step without readings, the means and deviations are the whole record's, and the
    distance is infinite.
    """

    mean: Floats
    spread: Floats
    distance: Floats
    step_mean: Floats
    step_spread: Floats


class Surroundings:
    """Smooth summaries of the training readings around any row, without its own unit."""

    def __init__(self, rows: Rows) -> None:
        self.panel = Panel.of(rows)
        self.values = self.panel.lay_out(rows, rows.value)
        self.mean, self.spread = float(rows.value.mean()), float(rows.value.std())

    def around(self, rows: Rows, rounding: float = 0.5) -> Around:
        """Summarise the readings of each row's step, blurred over `rounding` sensor spacings."""
        targets = self.panel.locate(rows)
        # Without rounding, intervals would close at each sensor, where nothing calibrated them.
        nearest = rounding * self.panel.spacing
        near = inverse_distance(self.panel, self.values, targets, nearest=nearest)
        everywhere = inverse_distance(self.panel, self.values, targets, power=0)
        return Around(
            np.nan_to_num(near.mean, nan=self.mean),
            np.nan_to_num(near.spread, nan=self.spread),
            np.nan_to_num(near.distance, nan=np.inf),
            np.nan_to_num(everywhere.mean, nan=self.mean),
            np.nan_to_num(everywhere.spread, nan=self.spread),
        )


class Cues:
    """Non-negative signs of a large error, from which `Spread` builds an interval's reach."""

    def __init__(self, rows: Rows) -> None:
        self.low, self.high = float(rows.value.min()), float(rows.value.max())
        self.spacing = Panel.of(rows).spacing
        self.too_few = len(np.unique(rows.group)) < _FEWEST_SENSORS

    def __call__(
        self, prediction: Floats, members: Floats, around: Around, hints: Floats
    ) -> Floats:
        """Return shape (n, n_cues), given the parts of a `Guess`."""
        if self.too_few:
            return np.ones((len(prediction), 1))
        remote = 1 - 1 / (1 + around.distance / self.spacing)
        above, below = (prediction - self.low).clip(0), (self.high - prediction).clip(0)
        to_near, to_step = around.mean - prediction, around.step_mean - prediction
        return np.column_stack(
            [
                np.ones(len(prediction)),
                remote,
                remote**4,
                around.spread,
                around.spread * remote,
                around.step_spread,
                around.step_spread * remote,
                np.sqrt(around.step_spread),
                members.std(axis=1),
                to_near.clip(0),
                (-to_near).clip(0),
                to_step.clip(0),
                (-to_step).clip(0),
                above,
                np.sqrt(above),
                above * remote,
                np.sqrt(above * around.step_spread),
                below,
                hints,
                hints[:, :1] * remote[:, None],
                np.sqrt(hints[:, :1] * above[:, None]),
            ]
        )
