"""The non-stationary, multi-platform Gaussian estimator, and what can be asked of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from mlfusion.conformal.quantile import check_level
from mlfusion.core.arrays import Floats
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.core.settings import check_count
from mlfusion.geostat.mcmc import Chains
from mlfusion.geostat.observation import Footprints
from mlfusion.geostat.vecchia.measurements import Measurements
from mlfusion.io.maps.lattice import Lattice, lattice_around
from mlfusion.models.base import Interval
from mlfusion.models.latent.ahead import forecast_table
from mlfusion.models.latent.sources import pixel_corners
from mlfusion.models.mapping.methods import check_mappable
from mlfusion.models.mapping.plan import draw_map, plan_map
from mlfusion.models.vecchia import tables
from mlfusion.models.vecchia.base import Measure, VecchiaModel
from mlfusion.models.vecchia.platforms import Platform

_TABLE_DRAWS = 2000
_CURVE_DRAWS = 400


@dataclass(kw_only=True, eq=False, repr=False)
class VecchiaRegressor(VecchiaModel):
    """A field whose variance and range follow covariates, seen by any number of platforms.

    The field is a linear mean plus a mixture of Matern fields in space and time, weighed by a
    softmax of covariates. Each platform sees it at points or as means over pixels, with its own
    offset, gain and noise (Kathuria 2021). Vecchia's (1988) approximation keeps the cost linear
    in the number of observations.

    Parameters
    ----------
    grids, crs, bounds, known, random_state, n_jobs
        As for `FusionRegressor`. Known covariates and grids enter the mean.
    observes : sequence of str, default ()
        The grids and columns that measure the field. With the readings, ``"value"``, these are
        the platforms.
    unbiased : sequence of str, default ("value",)
        The platforms without offset or gain, which fix the field's units. One at least.
    bias : mapping of str to sequence of str, optional
        For a platform, the known covariates on which its offset depends.
    gain : bool, default True
        Whether biased platforms have a gain. If not, they are in the field's units.
    logit : bool, default False
        Model the logit of the values within `bounds`. Predictions are then medians.
    drivers : sequence of str, optional
        The known covariates in the components' weights, and perhaps ``"x"`` and ``"y"``. By
        default all known numbers; ``()`` gives a stationary field.
    n_components : int, optional
        From 1 to 4. By default BIC chooses it, and whether the drivers are used.
    smoothness : float, optional
        Of every component, from 0.25 to 3; 0.5 is exponential. By default each is fitted.
    anisotropy : bool, optional
        Whether each component has a longest and a shortest direction. By default BIC chooses.
    n_neighbors : int, default 30
        The earlier observations on which each is conditioned.
    ordering : str, default "separate maxmin"
        "separate" (points before pixels) or "joint", and then "maxmin", "random", "middle-out"
        or "coordinate".
    nodes_per_side : int, default 3
        A pixel is the mean of this many nodes squared.
    n_chains : int, default 0
        0 fits by maximum likelihood. More go on to sample the posterior in so many chains.
    n_iterations : int, default 1000
        Of each chain. The first quarter is its warm-up.

    Attributes
    ----------
    candidates_ : DataFrame
        The mixtures that were tried, with their ``bic``.

    Examples
    --------
    >>> from mlfusion.datasets import simulate_catchment
    >>> site = simulate_catchment(n_sensors=20, n_days=10, size=30)
    >>> X, y = site.readings[["sensor", "time", "x", "y"]], site.readings["value"]
    >>> model = VecchiaRegressor(grids=[site.satellite], observes=["swi"], crs=site.crs).fit(X, y)
    >>> list(model.summary().filter(like="swi", axis=0).index)
    ['swi: bias', 'swi: offset', 'swi: gain', 'swi: noise sd']
    """

    @property
    def chains_(self) -> Chains:
        """The draws of the parameters that `summary` lists, after a fit with `n_chains`."""
        if (states := getattr(self, "states_", None)) is None:
            raise AttributeError("There are no chains. Fit with n_chains=4, for example.")
        return self._named_chains(states)

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the field's parameters, and each platform's bias and error.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, and after a Bayesian fit ``rhat`` and ``ess``,
            on an index such as ``"smos: gain"``. Values are in the data's units, or their
            logits; ranges are metres and durations steps.
        """
        check_is_fitted(self, "fit_")
        check_level(confidence_level)
        if self.states_ is not None:
            return self.chains_.summary(confidence_level)
        table = self._named(*self.fit_.draw(_TABLE_DRAWS, np.random.default_rng(self.seed_)))
        low, high = (table[1:].quantile(0.5 + side * confidence_level / 2) for side in (-1, 1))
        columns = {"estimate": table.iloc[0], "lower": low, "upper": high}
        return pd.DataFrame(columns).rename_axis("parameter")

    def covariate_effects(
        self, distances: ArrayLike | None = None, confidence_level: float = 0.95
    ) -> pd.DataFrame:
        """Say how each driver changes the field's variance and its correlation within a step.

        Parameters
        ----------
        distances : array-like, optional
            In metres. By default, 60 of them up to half the data's diameter.
        confidence_level : float, default 0.95

        Returns
        -------
        DataFrame
            For each ``covariate`` at its 10th and 90th ``percentile``, with the others at their
            means, and each ``distance``: the ``variance_ratio`` to that at the means and the
            ``correlation``, each also with ``_lower`` and ``_upper``, and the
            ``usual_correlation`` at the means.
        """
        check_is_fitted(self, "fit_")
        check_level(confidence_level)
        mode, observed = self.fit_.estimate.mixture, self.predictor_.observed
        if not self.fit_.prior.deviation.alpha.any():
            raise InputError(
                "The fitted field is stationary: it has one component or no drivers, or BIC found "
                "no use for them. Give known covariates, and n_components=2 to keep them."
            )
        if self.states_ is None:
            vectors, _ = self.fit_.draw(_CURVE_DRAWS, np.random.default_rng(self.seed_))
        else:
            vectors = self.states_.pooled("vector")
            vectors = vectors[:: -(-len(vectors) // _CURVE_DRAWS)]
        if distances is None:
            distances = np.linspace(0, 1, 60) ** 2 * observed.diameter / 2
        lags = np.asarray(pd.to_numeric(np.ravel(distances), errors="coerce"), dtype=float)
        if not (lags.size and np.isfinite(lags).all() and lags.min() >= 0):
            raise InputError("distances must be metres, from 0 up. Give at least one, or None.")
        mixtures = [mode, *map(mode.like, vectors)]
        return tables.covariate_effects(
            self.view_, observed.static, mixtures, lags, confidence_level
        )

    def predict_as(
        self, X: pd.DataFrame, platform: str = "truth", confidence_level: float = 0.9
    ) -> pd.DataFrame:
        """Predict at points as `predict_table` does, for the field itself or for a platform.

        Parameters
        ----------
        X : DataFrame
            As for `predict`.
        platform : str, default "truth"
            The field without bias or noise, or the name of a platform, whose units, bias and
            noise the result then has.
        confidence_level : float, default 0.9
        """
        check_is_fitted(self, "fit_")
        check_level(confidence_level)
        return self._table(X, platform, confidence_level, self._points)

    def predict_pixels(
        self,
        like: Any,
        time: Any = None,
        *,
        platform: str = "truth",
        confidence_level: float = 0.9,
    ) -> xr.Dataset:
        """Predict the mean over each pixel of any raster, with an interval for that mean.

        Parameters
        ----------
        like : path or xarray object
            The pixels. Those that it masks stay missing.
        time, confidence_level
            As for `predict_grid`.
        platform : str, default "truth"
            As for `predict_as`.

        Returns
        -------
        xarray.Dataset
            Laid out as from `predict_grid`.
        """
        check_is_fitted(self, "fit_")
        check_level(confidence_level)
        check_mappable(self.covariates_.columns)
        rows, own = self.readings_, self.view_.find(platform)[1]
        lattice = lattice_around(rows.native[rows.places[0]], rows.projection, like, None, None)
        grid = self.covariates_.grids.get(own.name)
        pixels = partial(self._pixels, replace(lattice, wanted=None))
        planned = plan_map(
            partial(self._table, platform=platform, level=confidence_level, measure=pixels),
            lattice,
            rows.projection.crs,
            self.steps(time) if self.frame_.timed or time is not None else None,
            units=grid.units if grid else self.units_ if own.name == "value" else None,
            confidence_level=confidence_level,
        )
        subject = (
            "the field's mean over the pixel" if platform == "truth" else f"a {platform} pixel"
        )
        for name, data in planned.template.items():
            words = data.attrs["long_name"].replace("a new reading at a point", subject)
            data.attrs["long_name"] = f"predicted {subject}" if name == "prediction" else words
        return draw_map(planned)

    def _pixels(self, lattice: Lattice, rows: Rows, platform: int) -> Measurements:
        """Measure the pixels whose centres the rows are."""
        cells = Grid.blank("pixels", lattice.x.astype(float), lattice.y.astype(float), lattice.crs)
        found = cells.locate(*rows.seen_in(lattice.crs).T)
        corners = pixel_corners(cells, found.row, found.column, lattice.crs, rows.projection.plane)
        nodes = Footprints.pixels(corners, self.nodes_per_side).nodes.reshape(len(rows), -1, 2)
        return self.view_.pixels(nodes, rows.step, platform, rows, self.covariates_)

    def _table(
        self, X: pd.DataFrame, platform: str, level: float, measure: Measure
    ) -> pd.DataFrame:
        *numbers, supported = self._in_tiles(self._interval_of(measure, platform, level), X)
        numbers = [self._bounded(column, self.view_.find(platform)[1]) for column in numbers]
        return pd.DataFrame(
            dict(zip(Interval._fields, [*numbers, supported], strict=True)), X.index
        )

    def _bounded(self, values: Floats, platform: Platform) -> Floats:
        """Only what is in the readings' units has their bounds."""
        readings = self.view_.platforms[0]
        if platform.name == readings.name or not (platform.is_biased or readings.is_biased):
            return values.clip(*self.bounds_)
        return values

    def forecast(
        self, at: pd.DataFrame, horizon: int = 1, confidence_level: float = 0.9
    ) -> pd.DataFrame:
        """Predict past the last observed step, by the field's own correlation in time.

        The arguments and the result are those of `LatentFieldRegressor.forecast`.
        """
        check_is_fitted(self, "fit_")
        steps = self.predictor_.observed.step
        return forecast_table(self, self.support_, steps, at, horizon, confidence_level)

    def simulate(
        self, X: pd.DataFrame, n_samples: int = 1, *, noise: bool = True, random_state: Any = None
    ) -> Floats:
        """Draw values at all rows jointly, given the data, with shape (n, n_samples).

        The arguments are those of `LatentFieldRegressor.simulate`.
        """
        check_is_fitted(self, "fit_")
        check_count("n_samples", n_samples, 1)
        rows = self.covariates_.attach(self.frame_.rows(X, self.covariates_.columns))
        result = np.empty((len(rows), n_samples))
        number, platform = self.view_.find("value" if noise else "truth")
        random = np.random.default_rng(self.seed_ if random_state is None else random_state)
        chosen = random.integers(len(self.estimates_), size=n_samples)
        for k in np.unique(chosen) if len(rows) else ():
            own, targets = chosen == k, self._points(rows, number)
            result[:, own] = self.predictor_.simulate(
                targets, self.estimates_[k], own.sum(), random
            )
        return self._bounded(platform.restore(result), platform)
