"""ESTARFM's change as the drift of a Kalman filter."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from mlfusion.conformal.quantile import check_level
from mlfusion.core.arrays import Floats
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.io.rasters.reader import GridSources
from mlfusion.products.temporal.band_filter import BandFilter
from mlfusion.products.temporal.base import ImageBlender
from mlfusion.products.temporal.fitting import FEWEST_STEPS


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
        ``"noise"`` (under three images): lasting and passing change are taken as equal.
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
        reach = ndtri((1 + confidence_level) / 2)

        def blend(band: str, time: np.datetime64) -> dict[str, Floats]:
            own = self.filters_[band]
            mean, variance = own.at(time)
            mean = mean - self.bias
            sd = np.sqrt(variance + self.include_noise * own.smoother.walk.passing.nugget)
            ends = {"lower": mean - reach * sd, "upper": mean + reach * sd}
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
