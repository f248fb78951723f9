"""Where a place is enough like the held-out sensors for their errors to speak for it."""

from __future__ import annotations

import warnings

import numpy as np

from mlfusion.conformal.quantile import equal_shares, fewest_scores
from mlfusion.core.arrays import Floats, Mask
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import CalibrationWarning

# A covariate may pass its range at the sensors by this share of that range.
_MARGIN = 0.25
# An interval is supported as far from the sensors as this many held-out sensors speak for it.
_WITNESSES = 2.0


class Support:
    """The distances and covariates that calibration has seen.

    Parameters
    ----------
    rows : Rows
        The held-out rows.
    distance : ndarray of shape (n,)
        Their effective distances to the sensors that predicted them, in metres.
    known : list of str
        The covariates that the model uses at the targets.
    """

    def __init__(self, rows: Rows, distance: Floats, known: list[str]) -> None:
        self.farthest = farthest_supported(distance, equal_shares(rows.group))
        self.complete = [name for name in known if rows.covariates[name].notna().all()]
        self.ranges = {}
        for name in sorted(set(known) & set(rows.numeric)):
            low, high = rows.covariates[name].min(), rows.covariates[name].max()
            self.ranges[name] = low - _MARGIN * (high - low), high + _MARGIN * (high - low)

    def holds(self, rows: Rows, distance: Floats) -> Mask:
        """Say which rows have a sensor within reach at their step, and familiar covariates."""
        inside = (distance <= self.farthest) & rows.axis.is_sampled(rows.time)
        for name, (low, high) in self.ranges.items():
            inside &= ~((rows.column(name) < low) | (rows.column(name) > high))
        for name in self.complete:
            inside &= rows.covariates[name].notna().to_numpy()
        return inside


def farthest_supported(distance: Floats, weight: Floats) -> float:
    """Return the distance at which the effective number of calibration sensors runs out.

    A sensor held out at least that far counts whole, and a nearer one by the fourth power of
    the ratio.
    """
    apart = np.isfinite(distance) & (distance > 0)
    weight, distance = weight[apart], distance[apart]
    if not distance.size:
        return 0.0
    candidates = np.geomspace(distance.min(), distance.max(), 60)
    count = np.array([weight @ np.minimum(distance / far, 1) ** 4 for far in candidates])
    return float(candidates[count >= _WITNESSES].max(initial=0))


def has_enough_sensors(n_sensors: int, level: float, basis: str) -> bool:
    """Say whether so many sensors can bear out an interval, and warn if not."""
    if n_sensors < fewest_scores(level):
        warnings.warn(
            f"A {100 * level:g}% interval needs {fewest_scores(level)} calibration sensors, and "
            f"there are {n_sensors}. It rests on {basis}, and is marked unsupported. Add sensors, "
            "or ask for a lower level.",
            CalibrationWarning,
            stacklevel=4,
        )
    return n_sensors >= fewest_scores(level)
