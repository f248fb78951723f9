"""Held-out errors with their places and steps, and how much each one, or each sensor, counts."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from mlfusion.conformal.quantile import equal_shares, fewest_scores, weighted_quantile
from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.sites import number_sites
from mlfusion.core.errors import CalibrationWarning, InputError


class Scheme(NamedTuple):
    """Whether sensors, not scores, are the exchangeable units, and whether only the past counts."""

    by_sensor: bool
    causal: bool


class Band(NamedTuple):
    """Intervals in units of the scores: centre, half-width, and whether they can be trusted."""

    centre: Floats
    half_width: Floats
    supported: Mask

    @classmethod
    def everywhere(cls, half_width: float, n_places: int, supported: bool = True) -> Band:
        """Return one centred interval for all places."""
        return cls(np.zeros(n_places), np.full(n_places, half_width), np.full(n_places, supported))


@dataclass(frozen=True)
class Residuals:
    """Signed scores in ascending order of size. Every array has one row for each score."""

    score: Floats
    xy: Floats
    step: Integers
    sensor: np.ndarray
    site: Integers
    group: Integers
    scheme: Scheme

    @classmethod
    def of(
        cls, score: Floats, xy: Floats, step: Integers, sensor: np.ndarray, scheme: Scheme
    ) -> Residuals:
        """Drop the missing scores, sort the rest, and number their sites and groups."""
        kept = np.flatnonzero(~np.isnan(score))
        if not kept.size:
            raise InputError("There is no error to calibrate on: every one is missing. Give some.")
        kept = kept[np.argsort(abs(score[kept]), kind="stable")]
        xy, site, group = number_sites(xy[kept], pd.Series(sensor[kept]))
        return cls(score[kept], xy, step[kept], sensor[kept], site, group, scheme)

    def joined(self, other: Residuals) -> Residuals:
        """Return these scores together with newer ones."""
        score, xy, step, sensor = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("score", "xy", "step", "sensor")
        )
        return Residuals.of(score, xy, step, sensor, self.scheme)

    def pool(self, step: int, window: float = np.inf) -> Pool:
        """Return the scores that a target at `step` may use, up to `window` steps away."""
        lag = step - self.step
        usable = (lag > 0) & (lag <= window) if self.scheme.causal else abs(lag) <= window
        return Pool(self.score[usable], self.group[usable], self.scheme.by_sensor)


@dataclass(frozen=True)
class Pool:
    """Scores that count equally, or whose sensors do."""

    score: Floats
    group: Integers
    by_sensor: bool
    _half_widths: dict[float, float] = field(default_factory=dict, init=False)

    @cached_property
    def count(self) -> int:
        """The number of exchangeable units."""
        return int(np.count_nonzero(np.bincount(self.group))) if self.by_sensor else len(self.score)

    @property
    def weights(self) -> Floats:
        """Each score's share of an exchangeable unit."""
        return equal_shares(self.group) if self.by_sensor else np.ones(len(self.score))

    def half_width(self, level: float) -> float:
        """Return the split-conformal half-width, or with too few sensors a normal model's."""
        if level not in self._half_widths:
            self._half_widths[level] = self._rank(level)
        return self._half_widths[level]

    def _rank(self, level: float) -> float:
        size, weights = abs(self.score), self.weights
        if self.by_sensor and 0 < self.count < fewest_scores(level):
            return SensorScores(size, weights, np.ones(len(size)), self.count).multiplier(level)
        return weighted_quantile(size, level, weights, own_weight=1.0)


def warn_too_few(count: int, level: float, scheme: Scheme, outcome: str = "") -> None:
    """Say how many scores or sensors an interval needs, and what is done without them."""
    kind = "sensors" if scheme.by_sensor else "scores"
    if not outcome:
        outcome = "assumes normal errors instead" if scheme.by_sensor and count else "is infinite"
    warnings.warn(
        f"A {100 * level:g}% interval needs at least {fewest_scores(level)} calibration {kind}"
        f"{' from earlier steps' if scheme.causal else ''}, and there are {count}. It {outcome}, "
        "and is marked unsupported. Add some, or ask for a lower level.",
        CalibrationWarning,
        stacklevel=4,
    )


def warn_none_near(calibrator: str, level: float) -> None:
    """Say that there are enough scores in all, but too few around every target."""
    warnings.warn(
        f"A {100 * level:g}% interval needs at least {fewest_scores(level)} calibration scores, "
        f"and {calibrator} finds too few near these places and times. They are marked "
        "unsupported. Widen its window or bandwidth, or choose the global calibrator.",
        CalibrationWarning,
        stacklevel=4,
    )


def checked_scale(scale: ArrayLike | None, n_rows: int) -> Floats:
    """Return the scale below and above each prediction, with shape (n, 2)."""
    values = np.ones(n_rows) if scale is None else np.asarray(scale, dtype=float)
    if values.shape not in ((n_rows,), (n_rows, 2)):
        raise InputError(f"scale has shape {values.shape}. Give one for each of {n_rows} rows.")
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError("scale has values that are not positive and finite. Give it a floor.")
    return values if values.ndim == 2 else np.column_stack([values, values])


def on_side(signed: Floats, scale: Floats) -> Floats:
    """Pick the scale below for negative numbers, and the scale above for the rest."""
    return np.where(signed < 0, scale[..., 0], scale[..., 1])


@dataclass(frozen=True)
class SensorScores:
    """Held-out errors as multiples of their predicted error scale.

    Most of the error at an unmonitored place is a site effect, so a sensor with a thousand
    readings is still one exchangeable unit, and its scores share a weight of one.

    Attributes
    ----------
    scores, weights, widths : ndarray of shape (n,)
        Each error over the scale on its side, its share of its sensor, and both scales' sum.
    n_sensors : int
    """

    scores: Floats
    weights: Floats
    widths: Floats
    n_sensors: int

    @classmethod
    def of(cls, error: Floats, scale: Floats, group: Integers) -> SensorScores:
        """Score errors of shape (n,) against scales below and above, of shape (n, 2)."""
        scores = abs(error) / on_side(error, scale)
        return cls(scores, equal_shares(group), scale.sum(axis=1), len(np.unique(group)))

    def suffices(self, level: float) -> bool:
        """Say whether there are enough sensors to calibrate an interval at this level."""
        return self.n_sensors >= fewest_scores(level)

    def multiplier(self, level: float, guarantee: bool = False) -> float:
        """Return the multiple of the error scale that covers `level` of a new sensor's readings.

        With `guarantee`, the new sensor's own weight is placed at infinity, which is the
        finite-sample correction of Lee, Barber and Willett (2023).
        """
        own_weight = float(guarantee and self.suffices(level))
        plain = weighted_quantile(self.scores, level, self.weights, own_weight=own_weight)
        # Many dry days are easy to cover, and must not pay for misses on the few wet ones.
        wide = weighted_quantile(self.scores, level, self.weights * self.widths / self.widths.max())
        if self.suffices(level):
            return max(plain, wide)
        # Too few sensors to rank: assume normal errors, with one degree of freedom a sensor.
        size = np.sqrt(np.average(self.scores**2, weights=self.weights))
        return max(plain, wide, float(size * stdtrit(self.n_sensors, (1 + level) / 2)))
