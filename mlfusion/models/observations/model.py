"""What the latent and the Vecchia models share: intervals, forecasts and joint draws."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.frame import coordinates
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.settings import check_count
from mlfusion.geostat.latent.system import mixture_quantile
from mlfusion.models.applicability import Support
from mlfusion.models.base import PointModel
from mlfusion.models.observations.sources import MOST_UNSEEN, Nearest


class FieldModel(PointModel):
    """A Gaussian field in space and time, mixed over some draws of its parameters."""

    support_: Support
    nearest_: Nearest

    def forecast(
        self, at: pd.DataFrame, horizon: int = 1, confidence_level: float = 0.9
    ) -> pd.DataFrame:
        """Carry the fields past the last observed step, by their own persistence.

        Parameters
        ----------
        at : DataFrame
            ``x``, ``y`` and the known columns. A sensor's own place keeps that sensor's offset.
        horizon : int, default 1
            The rows repeat for each step from 1 to `horizon` ahead.
        confidence_level : float, default 0.9

        Returns
        -------
        DataFrame
            The columns of `at`, ``time``, and those of `predict_table`. ``supported`` is that
            of the last observed step, unless a known covariate has since ended or left its range.
        """
        check_is_fitted(self, "support_")
        check_count("horizon", horizon, 1)
        coordinates(at)
        if not np.ptp(steps := self._observed_steps()):
            raise InputError("A forecast needs a series. Give readings at several times.")
        times = self.frame_.axis.start(steps.max() + np.arange(horizon + 1))
        places = pd.concat([at.assign(time=time) for time in times], ignore_index=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some times to predict lie outside")
            table = places.assign(**self.predict_table(places, confidence_level))
        rows = self.covariates_.attach(self.frame_.rows(places, self.covariates_.columns))
        familiar = self.support_.holds(rows, np.zeros(len(rows)))
        table["supported"] = np.tile(table["supported"][: len(at)], len(times)) & familiar
        return table[len(at) :].reset_index(drop=True)

    def simulate(
        self, X: pd.DataFrame, n_samples: int = 1, *, noise: bool = True, random_state: Any = None
    ) -> Floats:
        """Draw values at all rows jointly, given the data and across the hyperparameters' draws.

        Parameters
        ----------
        X : DataFrame
            As for `predict`.
        n_samples : int, default 1
        noise : bool, default True
            Whether to draw new readings, or the field without sensors' errors and offsets.
        random_state : int or Generator, optional
            By default, the model's.

        Returns
        -------
        ndarray of shape (n, n_samples)
        """
        check_is_fitted(self, "support_")
        check_count("n_samples", n_samples, 1)
        rows = self.covariates_.attach(self.frame_.rows(X, self.covariates_.columns))
        result = np.empty((len(rows), n_samples))
        random = np.random.default_rng(self.seed_ if random_state is None else random_state)
        chosen = random.integers(self._n_mixed(), size=n_samples)
        for k in np.unique(chosen) if len(rows) else ():
            result[:, chosen == k] = self._draw(rows, noise, k, int((chosen == k).sum()), random)
        return result

    def _mixed_interval(
        self, rows: Rows, centre: Floats, mean: Floats, variance: Floats, gaps: Floats, level: float
    ) -> tuple[Floats, Mask]:
        """Return `centre` and the ends of the draws' mixture as (3, n), and which are supported.

        `mean` and `variance` have a row for each draw. Missing covariates add the variance `gaps`.
        """
        variance = variance + gaps
        lower = mixture_quantile(mean, variance, 0.5 - level / 2).clip(max=centre)
        upper = mixture_quantile(mean, variance, 0.5 + level / 2).clip(min=centre)
        supported = self.support_.holds(rows, self.nearest_.distance(rows))
        return np.array([centre, lower, upper]), supported & (gaps <= MOST_UNSEEN * variance[0])

    def _observed_steps(self) -> Integers:
        raise NotImplementedError

    def _n_mixed(self) -> int:
        """Return the number of the parameters' draws."""
        raise NotImplementedError

    def _draw(
        self, rows: Rows, noise: bool, draw: int, count: int, random: np.random.Generator
    ) -> Floats:
        """Simulate under one draw of the parameters, in the data's units: shape (n, count)."""
        raise NotImplementedError
