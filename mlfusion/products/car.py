"""Blend a coarse product, a fine one and a covariate of one date, with a hierarchical CAR model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from mlfusion.conformal.quantile import check_level
from mlfusion.core.arrays import Floats
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.core.settings import check_count, synonym
from mlfusion.geostat.car.model import Model
from mlfusion.geostat.car.sampler import Posterior
from mlfusion.geostat.mcmc import Chains, check_lengths, warn_unless_converged
from mlfusion.io.rasters.reader import GridSources
from mlfusion.products.car_inputs import overlay_bands
from mlfusion.products.rasters import as_map

_ERRORS = {
    "coarse_error": "predictive standard deviation of the coarse product",
    "fine_error": "standard deviation of one fine value's error",
}
_COARSE = {
    "prediction": "expected coarse value",
    "sd": _ERRORS["coarse_error"],
    "filled": "coarse product with its gaps filled",
    "outside": "whether the coarse value lies outside the {level} interval",
}
_AGGREGATED = {
    "prediction": "fine product aggregated to the cells",
    "sd": "standard deviation of the aggregated value",
}


@dataclass(kw_only=True, eq=False, repr=False)
class CARBlender(BaseEstimator):
    """Hierarchical blending with a conditional autoregression (Chiu, Lehmann and Bowden, 2013).

    A positive latent value in each cell depends on the covariate. The coarse product is linear in
    its block means, and the fine product in its logarithm, each with errors of its own. The two
    may have different units. At most 100,000 cells are taken, counted over all bands.

    Parameters
    ----------
    model : {"collapsed", "published"}, default "collapsed"
        Where the CAR field stands. In the published model it describes the covariate, and cannot
        affect the blend. In the collapsed one it smooths the latent values.
    aggregate : bool, default False
        Model-based aggregation: the fine values of a cell share an error, so that many of them
        do not outweigh the other inputs. It allows `predict_fine`.
    block_size : int, optional
        Average the coarse product over squares of this many of its cells each way. By default 1,
        unless it has been resampled to about the map's cells: then blocks are 5 x 5 of those.
    n_neighbors, n_neighbours : {8, 4}, default 8
        Of a cell in the CAR field, under either spelling.
    n_chains : int, default 4
    n_iterations, warmup : int, default 1800 and 300
        Of each chain. The iterations include the warm-up.
    random_state : int, RandomState or None, default 0
    n_jobs : int or None, default -1
        Threads, which do not change the result.

    Attributes
    ----------
    chains_ : Chains
        The scalar parameters, for inputs scaled to variance 1, and as ``worst_cells`` the blend in
        the five cells where the chains agree least. With several bands, names are like
        ``"red: fine_gain"``.
    """

    model: str = "collapsed"
    aggregate: bool = False
    block_size: int | None = None
    n_neighbors: int = 8
    n_neighbours: int = 8
    n_chains: int = 4
    n_iterations: int = 1800
    warmup: int = 300
    random_state: int | np.random.RandomState | None = 0
    n_jobs: int | None = -1

    def fit(
        self,
        fine: GridSources | pd.DataFrame,
        coarse: GridSources,
        covariate: GridSources = None,
        *,
        time: Any = None,
        crs: Any = None,
    ) -> Self:
        """Sample the posterior of one date.

        Parameters
        ----------
        fine : path, xarray object or DataFrame
            A raster, or points with columns ``x``, ``y``, ``value`` and perhaps ``time``.
        coarse : path or xarray object
            In any CRS. Variables that both rasters have are blended one by one.
        covariate : path or xarray object, optional
            One variable, whose cells are the map's; where it is missing, so is the map. Without
            it, the cells are the fine raster's.
        time : str or datetime, optional
            By default, the coarse product's last.
        crs : optional
            That of the points. By default, the covariate's.
        """
        self._check_settings()
        self._overlays, self._date = overlay_bands(
            fine, coarse, covariate, time, crs, self.block_size
        )
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        self._posteriors: dict[str, Posterior] = {}
        draws: dict[str, Floats] = {}
        for band, overlay in self._overlays.items():
            model = Model(
                overlay.scene, self.model == "collapsed", self.aggregate, self._neighbors[1]
            )
            self._posteriors[band] = posterior = Posterior.draw(
                model, self.n_chains, self.n_iterations, self.warmup, seed, self.n_jobs
            )
            own = posterior.monitored(overlay.mapped)
            if np.quantile(own["coarse_gain"], 0.05) <= 0:
                warnings.warn(
                    f"The coarse product does not clearly rise with the fine one in {band!r}, so "
                    "the blend may lose or invert the fine pattern. Check the variables and date.",
                    DataWarning,
                    stacklevel=2,
                )
            prefix = f"{band}: " if len(self._overlays) > 1 else ""
            draws |= {prefix + name: values for name, values in own.items()}
        self.chains_ = Chains(draws)
        warn_unless_converged(self.chains_.summary())
        return self

    def predict(self, confidence_level: float = 0.9) -> xr.Dataset:
        """Return the blend on the cells, in the coarse product's units.

        Returns
        -------
        xarray.Dataset
            ``prediction``, ``sd``, ``lower`` and ``upper`` describe each cell's latent value.
            ``coarse_error`` is the predictive standard deviation of the coarse value over the
            cell, and ``fine_error`` that of one fine value's error, missing where there is none.
        """
        layers = self._describe("blend", confidence_level)
        for band, overlay in self._overlays.items():
            posterior, block = self._posteriors[band], overlay.scene.block
            spread = posterior.chains.pooled("coarse").std(axis=0)
            covered = np.isin(block, overlay.block_of)
            layers[band]["coarse_error"] = np.where(covered, spread[block], np.nan)
            layers[band]["fine_error"] = posterior.fine_error()
        cells = {band: overlay.cells for band, overlay in self._overlays.items()}
        return self._on_cells(layers, cells, confidence_level, _ERRORS)

    def predict_coarse(self, confidence_level: float = 0.9) -> xr.Dataset:
        """Return the coarse product on its own grid, with its gaps under the map filled.

        Returns
        -------
        xarray.Dataset
            ``prediction``, ``sd``, ``lower`` and ``upper`` describe a new value of each block.
            ``filled`` is the product where it has a value, else the prediction. ``outside`` marks
            its values that miss the interval; they helped to fit it, so few do.
        """
        layers = {}
        for band, blocks in self._describe("coarse", confidence_level).items():
            block_of, observed = self._overlays[band].block_of, self._overlays[band].observed
            own = {name: np.where(block_of >= 0, v[block_of], np.nan) for name, v in blocks.items()}
            own["filled"] = np.where(np.isnan(observed), own["prediction"], observed)
            own["outside"] = (observed < own["lower"]) | (observed > own["upper"])
            layers[band] = {name: values[None] for name, values in own.items()}
        grids = {band: overlay.coarse for band, overlay in self._overlays.items()}
        return as_map(self, layers, grids, self._date, confidence_level, _COARSE)

    def predict_fine(self, confidence_level: float = 0.9) -> xr.Dataset:
        """Return the fine product aggregated to every cell by the model, in its own units.

        Returns
        -------
        xarray.Dataset
            ``prediction``, ``sd``, ``lower`` and ``upper``, also where it has no value.
        """
        check_is_fitted(self, "chains_")
        if any("aggregated" not in own.chains.draws for own in self._posteriors.values()):
            raise InputError("The fine product was not aggregated. Fit with aggregate=True.")
        cells = {b: replace(own.cells, units=own.fine_units) for b, own in self._overlays.items()}
        layers = self._describe("aggregated", confidence_level)
        return self._on_cells(layers, cells, confidence_level, _AGGREGATED)

    @property
    def _neighbors(self) -> tuple[str, int]:
        return synonym(8, n_neighbors=self.n_neighbors, n_neighbours=self.n_neighbours)

    def _check_settings(self) -> None:
        choices = {
            "model": ("collapsed", "published"),
            "aggregate": (False, True),
            self._neighbors[0]: (8, 4),
        }
        for name, (first, second) in choices.items():
            if (value := getattr(self, name)) not in (first, second):
                raise InputError(f"{name} is {value!r}. Give {first!r} or {second!r}.")
        check_count(*self._neighbors, 4, 8)  # 8.0 equals 8
        if self.block_size is not None:
            check_count("block_size", self.block_size, 1)
        check_lengths(self.n_chains, self.n_iterations, self.warmup)

    def _describe(self, name: str, level: float) -> dict[str, dict[str, Floats]]:
        check_is_fitted(self, "chains_")
        check_level(level)
        return {band: own.describe(name, level) for band, own in self._posteriors.items()}

    def _on_cells(
        self,
        layers: dict[str, dict[str, Floats]],
        cells: dict[str, Grid],
        level: float,
        meanings: dict[str, str],
    ) -> xr.Dataset:
        for band, own in layers.items():
            mapped, shape = self._overlays[band].mapped, self._overlays[band].scene.shape
            for name, values in own.items():
                own[name] = np.where(mapped, values, np.nan).reshape(1, *shape)
        return as_map(self, layers, cells, self._date, level, meanings)
