"""ESTARFM's change as the drift of a Kalman filter."""

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from mlfusion.core.arrays import Floats, Mask
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.runtime.progress import track
from mlfusion.core.settings import check_level
from mlfusion.io.rasters.reader import GridSources
from mlfusion.products.temporal.base import ImageBlender, Series, Window
from mlfusion.products.temporal.kalman import FEWEST_STEPS, Smoother, fit_drift, fit_walk
from mlfusion.products.temporal.starfm import fine_change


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
        change = coarse - self.series.paired[k]
        return fine_change(self.series, self.window, first, second, change)[0]

    def at(self, time: np.datetime64) -> tuple[Floats, Floats]:
        """Return the field's mean and variance, each of shape (ny, nx)."""
        series, day = self.series, self.series.day(time)
        k = max(int(np.searchsorted(series.days, day, side="right")) - 1, 0)
        path = self.path[k]
        if elapsed := day - series.days[k]:
            change = self.change(k, series.coarse_at(time))
            between = 0 < day < series.days[-1]
            rising = self.rising[k] if between else change.mean() * elapsed >= 0
            gain, trend = self.drifts[int(rising)]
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


@dataclass(kw_only=True, eq=False, repr=False)
class DynamicESTARFM(ImageBlender):
    """Smooth all the fine images with a Kalman filter that ESTARFM drives (Kathuria 2021).

    The state moves by ``gain * change + trend * days`` and a Matern random walk, where the
    change is ESTARFM's (Zhu et al. 2010) from earlier images only. An image is the state, plus a
    Matern field of that date alone, plus white noise. Gain and trend are fitted apart for rising
    and falling coarse values if each has three steps between images.

    Parameters
    ----------
    window, n_classes : int, default 31 and 4
        As in `ESTARFM`.
    bias : float, default 0
        By how much the fine sensor is known to read too high, in its units.
    include_noise : bool, default False
        Whether ``sd`` and the interval are of a new fine image, not of the field without noise.
    n_jobs : int, default -1
        Threads, which do not change the result.

    Attributes
    ----------
    defaults_ : dict of str to list of str
        For each band, what the images within the coarse record were too few to fit; a
        `DataWarning` says the same. ``"drift"`` (under four images): gain 1 and no trend.
        ``"noise"`` (under three images): persistent and passing change are taken as equal.
        ``"covariance"`` (one image): exponential with a range of 30 cells, half of it white. The
        walk gains the variance of fine minus coarse in 100 days; passing and noise are 2.5% each.
    """

    bias: float = 0.0
    include_noise: bool = False

    def fit(self, fine: GridSources, coarse: GridSources) -> Self:
        """Fit the drift and the covariances, and smooth the images; see `ImageBlender.fit`."""
        if not (isinstance(self.bias, Real) and np.isfinite(self.bias)):
            raise InputError(f"bias is {self.bias!r}. Give a number in the fine raster's units.")
        if self.include_noise not in (False, True):
            raise InputError(f"include_noise is {self.include_noise!r}. Give False or True.")
        super().fit(fine, coarse)
        self.filters_: dict[str, BandFilter] = {
            band: BandFilter(own, self.window_) for band, own in self.series_.items()
        }
        self.defaults_ = {band: own.defaults for band, own in self.filters_.items()}
        if unfitted := sorted(set().union(*self.defaults_.values())):
            warnings.warn(
                f"There are too few fine images to fit the {' and the '.join(unfitted)}, so "
                f"defaults stand in. Give {FEWEST_STEPS + 1} or more within the coarse record.",
                DataWarning,
                stacklevel=2,
            )
        return self

    def predict(self, time: Any = None, confidence_level: float = 0.9) -> xr.Dataset:
        """Return the fine image of any date, with its uncertainty.

        Parameters
        ----------
        time : date, sequence of dates or "T1/T2", optional
            A period takes the coarse raster's steps. The default is its last.
        confidence_level : float, default 0.9

        Returns
        -------
        xarray.Dataset
            ``prediction``, ``sd``, ``lower`` and ``upper`` on the fine grid and in its units,
            with shape (ny, nx) or (n_times, ny, nx). Several bands are named like ``sd_red``.
        """
        check_level(confidence_level)
        quantile = ndtri((1 + confidence_level) / 2)

        def blend(band: str, time: np.datetime64) -> dict[str, Floats]:
            own = self.filters_[band]
            mean, variance = own.at(time)
            mean = mean - self.bias
            sd = np.sqrt(variance + self.include_noise * own.smoother.walk.passing.nugget)
            ends = {"lower": mean - quantile * sd, "upper": mean + quantile * sd}
            return {"prediction": mean, "sd": sd} | ends

        return self._map(time, blend, confidence_level)

    def summary(self) -> pd.DataFrame:
        """Return the parameters, with a row for each band.

        ``gain`` and ``trend`` (per day) are given for rising and falling coarse values. The
        standard deviations are of the walk in one day (``daily_sd``, with ``daily_white_sd``
        independent between cells), of one date's own field (``passing_sd``) and of the sensor
        (``noise_sd``). ``range`` is in fine cells.
        """
        check_is_fitted(self)
        rows = {band: own.parameters() for band, own in self.filters_.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("band")
