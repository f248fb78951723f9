"""Neighbourhood statistics: what the readings around a place say, without its own sensor."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.core.data.panel import Panel
from mlfusion.core.data.rows import Rows
from mlfusion.geostat.covariance.kernels import nearest_site
from mlfusion.geostat.inverse_distance import inverse_distance


class Statistics(NamedTuple):
    """The readings of each row's step: those nearby, and those of the whole network.

    At a step without readings, the means and deviations are the whole record's, and the
    distance is infinite.
    """

    mean: Floats
    spread: Floats
    distance: Floats
    step_mean: Floats
    step_spread: Floats


@dataclass(frozen=True)
class Neighbourhood:
    """Values by step and site, which are blurred over `rounding` sensor spacings.

    Without rounding, intervals would close at each sensor, where nothing calibrated them.
    """

    panel: Panel
    values: Floats
    mean: float
    spread: float
    rounding: float

    @classmethod
    def of(cls, rows: Rows, value: Floats | None = None, rounding: float = 0.5) -> Self:
        """Lay out the rows' readings, or another value for each row."""
        panel, value = Panel.of(rows), rows.value if value is None else value
        values = panel.lay_out(rows, value)
        return cls(panel, values, float(value.mean()), float(value.std()), rounding)

    def statistics(self, rows: Rows) -> Statistics:
        """Summarise the values of each row's step."""
        targets, nearest = self.panel.locate(rows), self.rounding * self.panel.spacing
        near = inverse_distance(self.panel, self.values, targets, nearest=nearest)
        everywhere = inverse_distance(self.panel, self.values, targets, power=0)
        columns = *near, everywhere.mean, everywhere.spread
        if not (empty := np.isnan(near.mean) | np.isnan(everywhere.mean)).any():
            return Statistics(*columns)
        fills = self.mean, self.spread, np.inf, self.mean, self.spread
        return Statistics._make(np.where(empty, *pair) for pair in zip(fills, columns, strict=True))


def nearest_distance(panel: Panel, rows: Rows, effective: Floats) -> Floats:
    """Return the metres to the nearest other site, or the `effective` distance if that is more.

    The effective distance knows which sensors report, but grows slowly outside a large network.
    """
    targets = panel.locate(rows)
    nearest = nearest_site(targets.xy, panel.xy, targets.own)
    return np.maximum(nearest[targets.place], effective)


def far_distance(distance: Floats) -> float:
    """Return where the far field begins: at twice the distance that few held-out sensors passed."""
    return 2 * float(np.quantile(distance, 0.9))


def far_share(distance: Floats, far: float) -> Floats:
    """Return how far into the far field each distance lies: from 0, by half at `far`, to 1."""
    square = (np.minimum(distance, 1e12) / far) ** 2
    return 1 - 1 / (1 + square * square)
