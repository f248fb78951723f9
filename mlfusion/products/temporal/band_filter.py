"""The dynamic model of one band: ESTARFM's drift, and a smoother of what it leaves."""

from __future__ import annotations

from typing import Any

import numpy as np

from mlfusion.core.arrays import Floats, Mask
from mlfusion.core.runtime.progress import track
from mlfusion.products.temporal.change import fine_change
from mlfusion.products.temporal.fitting import fit_drift, fit_walk
from mlfusion.products.temporal.kalman import Smoother
from mlfusion.products.temporal.series import Series
from mlfusion.products.temporal.window import Window


class BandFilter:
    """A band's field at any time: the path of its drift, plus the smoothed residuals."""

    def __init__(self, series: Series, window: Window) -> None:
        self.series, self.window = series, window
        # Beyond the coarse record the drift is unknown, so the images there take no part in a fit.
        covered = np.array([series.covers(time) for time in series.times])
        steps = covered[1:] & covered[:-1]
        self.path, has_drift = self._follow(steps)
        residuals = series.images - self.path
        # Identical products have no contrast, but the filter needs a variance.
        contrast = max(series.contrast, (1e-6 * np.nanmax(np.abs(series.images))) ** 2, 1e-30)
        days = series.days[covered]
        walk, n_pairs = fit_walk(residuals[covered], days, contrast)
        ends = [*map(series.day, series.coarse_times[[0, -1]]), *days]
        self.record = min(ends), max(ends)
        squares = [np.mean((self.path[k + 1] - self.path[k]) ** 2) for k in np.flatnonzero(steps)]
        self.haste = sum(squares) / np.ptp(days) / float(walk.daily(0)) if squares else 0.0
        clock = np.array([self.clock(day) for day in series.days])
        self.smoother = Smoother(residuals, clock, walk, window.n_jobs)
        fitted = {"drift": has_drift, "noise": n_pairs > 1, "covariance": n_pairs > 0}
        self.defaults = [name for name, done in fitted.items() if not done]
        self.silent = np.isnan(series.paired[0]) & ~series.clear.any(axis=0)

    def _follow(self, steps: Mask) -> tuple[Floats, bool]:
        """Fit the drift to some steps. Return its path, and whether the steps were enough."""
        series = self.series
        # To save memory, the slots hold the steps' changes until these are added up.
        path = np.empty_like(series.images)
        path[0] = np.nan_to_num(series.paired[0], nan=np.nanmean(series.paired[0])) + series.offset
        for k in track(range(len(steps)), "Following the coarse change", len(steps)):
            path[k + 1] = self.change(k, series.paired[k + 1])
        self.rising = np.array([change.mean() >= 0 for change in path[1:]], dtype=bool)
        *phases, pooled = (
            fit_drift(series.images, path[1:], series.days, steps & phase)
            for phase in (~self.rising, self.rising, steps)
        )
        shared = np.array([1.0, 0.0]) if pooled is None else pooled
        apart = [drift for drift in phases if drift is not None]
        self.drifts = apart if len(apart) == 2 else [shared, shared]
        for k, gap in enumerate(np.diff(series.days)):
            gain, trend = self.drifts[int(self.rising[k])]
            path[k + 1] = path[k] + gain * path[k + 1] + trend * gap
        return path, pooled is not None

    def clock(self, day: float) -> float:
        """Return the walk's time, hastened beyond the coarse record to cover the lost drift."""
        beyond = day - np.clip(day, *self.record) + np.clip(0, *self.record)
        return float(day + self.haste * beyond)

    def change(self, k: int, coarse: Floats) -> Floats:
        """Return ESTARFM's change from image k to a coarse image, using no later fine image."""
        first, second = self.series.first_clear(range(k, -1, -1))
        return fine_change(self.series, self.window, first, second, coarse - self.series.paired[k])[
            0
        ]

    def at(self, time: np.datetime64) -> tuple[Floats, Floats]:
        """Return the field's mean and variance, each of shape (ny, nx)."""
        series, day = self.series, self.series.day(time)
        k = max(int(np.searchsorted(series.days, day, side="right")) - 1, 0)
        path = self.path[k]
        if elapsed := day - series.days[k]:
            change = self.change(k, series.coarse_at(time))
            between = 0 < day < series.days[-1]
            gain, trend = self.drifts[
                int(self.rising[k] if between else change.mean() * elapsed >= 0)
            ]
            # Beyond the images, a trend is trusted only for as long as a typical step.
            longest = np.inf if between else series.days[-1] / max(len(self.rising), 1)
            path = path + gain * change + trend * np.clip(elapsed, -longest, longest)
        clock = self.clock(day)
        mean, variance = path + self.smoother.mean(clock), self.smoother.variance(clock)
        return np.where(self.silent, np.nan, mean), np.where(self.silent, np.nan, variance)

    def parameters(self) -> dict[str, Any]:
        """Return this band's row of the summary."""
        (falling, rising), walk = self.drifts, self.smoother.walk
        return {
            "n_images": len(self.series.times),
            "gain_rising": rising[0],
            "trend_rising": rising[1],
            "gain_falling": falling[0],
            "trend_falling": falling[1],
            "daily_sd": np.sqrt(walk.daily.sill),
            "daily_white_sd": np.sqrt(walk.daily.nugget),
            "passing_sd": np.sqrt(walk.passing.sill),
            "noise_sd": np.sqrt(walk.passing.nugget),
            "range": walk.daily.range,
            "smoothness": walk.daily.smoothness,
            "defaults": ", ".join(self.defaults),
        }
