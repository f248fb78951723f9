"""Downscale a frequent, biased raster with an accurate one that has other dates or bands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from mlfusion.conformal.quantile import check_level
from mlfusion.core.arrays import Floats, Integers, Times
from mlfusion.core.errors import InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.core.settings import check_count
from mlfusion.geostat.downscaling.fitting import Fit, fit_downscaler
from mlfusion.geostat.downscaling.posterior import Posterior
from mlfusion.geostat.downscaling.residuals import ResidualChecks
from mlfusion.geostat.downscaling.sampler import Data
from mlfusion.geostat.downscaling.series import Series, as_days, grid_days
from mlfusion.geostat.downscaling.settings import MOST_SITES, DownscalingSettings
from mlfusion.geostat.mcmc import Chains, warn_unless_converged
from mlfusion.io.rasters.reader import GridSources
from mlfusion.products.band_groups import BandGroup, cell_metres, group_bands, seen_cells
from mlfusion.products.rasters import (
    as_map,
    check_map,
    layers_at,
    wanted_times,
)

_MOST_SPECTRAL = 8


@dataclass(kw_only=True, eq=False, repr=False)
class Downscaler(DownscalingSettings, BaseEstimator):
    """Nonparametric statistical downscaling (Wilkie et al. 2019; Zou 2025) of two rasters.

    Each fine cell's series and that of the coarse cell over it are smooth curves, whose
    coefficients are linked by offsets and slopes that vary over space.

    Parameters
    ----------
    wavelengths : mapping, optional
        Each variable's wavelength, in any one unit, or ``[fine, coarse]`` where the rasters use
        one name for different bands. The curves then run over time and wavelength, and the
        rasters' bands may differ. Without it, variables of one name are fitted pair by pair.
    n_spectral : int, optional
        The number of B-splines in wavelength. By default that of the bands of the raster with
        fewer, up to 8.
    max_sites : int, default 200
        The chains see a random sample of so many cells. Every other cell is then solved from
        its own values of both rasters, given the sample's offsets, slopes and precisions.
    basis, n_basis, period, decay, n_knots, n_chains, n_iterations
        As for `DownscalingRegressor`.
    random_state : int, default 0
    n_jobs : int, default -1

    Attributes
    ----------
    chains_ : Chains
        The model's standard deviations, in the rasters' units.
    form_, candidates_ : DataFrame
        By ``variable``: the ``n_basis``, ``decay`` and ``n_knots`` that were fitted, and those
        that were cross-validated, with their ``rmspe``.
    """

    wavelengths: Mapping[str, float | Sequence[float]] | None = None
    n_spectral: int | None = None
    max_sites: int = 200
    random_state: int | np.random.RandomState | None = 0
    n_jobs: int | None = -1

    def fit(self, fine: GridSources, coarse: GridSources) -> Self:
        """Fit the model to an accurate, `fine` raster and a frequent, `coarse` one.

        Both are paths or xarray objects with a time axis, in any CRS.
        """
        self._check_form()
        check_count("max_sites", self.max_sites, 1, MOST_SITES)
        if self.n_spectral is not None:
            check_count("n_spectral", self.n_spectral, 1, 4 * _MOST_SPECTRAL)
        self.groups_ = group_bands(fine, coarse, self.wavelengths)
        self.seed_ = int(check_random_state(self.random_state).randint(2**31 - 1))
        self.xy_ = cell_metres(self._grids(0)[0])
        self.fits_: dict[str, Fit] = {}
        self.samples_: dict[str, Data] = {}
        for name, group in self.groups_.items():
            self.samples_[name] = data = self._sample(group)
            size = min(*map(len, data.bands), _MOST_SPECTRAL)
            size = (self.wavelengths and self.n_spectral) or size
            self.fits_[name] = fit_downscaler(data, self, self.seed_, self.n_jobs, size)
        self._tabulate()
        warn_unless_converged(self.chains_.summary())
        return self

    def predict(self, time: Any = None, confidence_level: float = 0.9) -> xr.Dataset:
        """Predict the fine raster, with an interval for what its sensor would measure.

        Parameters
        ----------
        time : str, timestamp or sequence of those, optional
            One time, several, or the coarse steps of a period ``"T1/T2"``; by default the last
            coarse step. Times outside the rasters' joint period are refused.
        confidence_level : float, default 0.9

        Returns
        -------
        xarray.Dataset
            ``prediction``, ``lower``, ``upper`` and ``sd`` on the fine grid; with several bands,
            named like ``prediction_red``. A cell without any fine value stays missing.
        """
        check_is_fitted(self, "fits_")
        check_level(confidence_level)
        steps: list[Any] = [grid.times for grid in self._grids(1)]
        times = wanted_times(time, np.unique(np.concatenate(steps)))
        bands = {n: found.grid for g in self.groups_.values() for n, (_, found) in g.fine.items()}
        cells, layers = self._grids(0)[0], {}
        check_map(cells, len(times), len(bands))
        days, factor = self._days(times), float(ndtri(0.5 + confidence_level / 2))
        for name, group in self.groups_.items():
            moments = self._moments(group, self.fits_[name].posterior, days)
            shape = 2, len(times), len(cells.y), len(cells.x)
            for band, own in zip(group.fine, moments, strict=True):
                mean, sd = own.reshape(shape)
                ends = {"lower": mean - factor * sd, "upper": mean + factor * sd}
                layers[band] = {"prediction": mean, **ends, "sd": sd}
        return as_map(self, layers, bands, times, confidence_level)

    def check_residuals(self, variable: str | None = None) -> ResidualChecks:
        """Return the sampled cells' residuals with their diagnostics, for `plot_residuals`.

        Where variables were fitted apart, they are those of `variable`, by default the first.
        """
        check_is_fitted(self, "fits_")
        if (name := variable or next(iter(self.fits_))) not in self.fits_:
            raise InputError(f"{name!r} has no fit of its own. Choose from {list(self.fits_)}.")
        accurate = self.samples_[name].accurate
        return ResidualChecks.of(self.fits_[name].posterior, accurate, self.seed_)

    def _grids(self, sensor: int) -> list[Grid]:
        return [found.grid for g in self.groups_.values() for _, found in g[sensor].values()]

    def _sample(self, group: BandGroup) -> Data:
        both = np.flatnonzero(seen_cells(group.fine) & seen_cells(group.coarse))
        cells = np.sort(np.random.default_rng(self.seed_).permutation(both)[: self.max_sites])
        fine, coarse = (np.unique([float(wave) for wave, _ in bands.values()]) for bands in group)
        accurate, product = group.series(cells)
        return Data(self.xy_[cells], accurate, product, (fine, coarse))

    def _tabulate(self) -> None:
        draws: dict[str, Floats] = {}
        forms = {}
        for name, (posterior, chains, _) in self.fits_.items():
            prefix = f"{name}: " * (len(self.fits_) > 1)
            draws |= {prefix + label: own for label, own in chains.draws.items()}
            space = posterior.space
            forms[name] = posterior.basis.time.size, space.decay, len(space.knots)
        self.chains_ = Chains(draws)
        form = pd.DataFrame.from_dict(forms, "index", columns=["n_basis", "decay", "n_knots"])
        self.form_ = form.rename_axis("variable")
        tried = {name: fit.candidates for name, fit in self.fits_.items()}
        self.candidates_ = pd.concat(tried, names=["variable"]).droplevel(1)

    def _days(self, times: Times) -> Floats:
        """Return the times as days, where a coarse step's label stands for that step."""
        coarse, days = self._grids(1)[0], as_days(times)
        labels: Any = coarse.times
        step = layers_at(coarse, times)
        days = np.where(np.isin(times, labels) & (step >= 0), grid_days(coarse)[step], days)
        spans = np.concatenate([grid_days(grid) for k in (0, 1) for grid in self._grids(k)])
        first, last = np.floor([spans.min(), spans.max()])
        if (outside := (days < first) | (days >= last + 1)).any():
            start, end = np.array([first, last]).astype(int).astype("datetime64[D]")
            raise InputError(
                f"{times[outside][0].astype('datetime64[D]')} is outside the rasters' period, "
                f"{start} to {end}, and curves cannot be extrapolated. Give a time within it."
            )
        return days

    def _moments(self, group: BandGroup, posterior: Posterior, days: Floats) -> Floats:
        """Return the means and deviations, with shape (bands, 2, times, cells)."""
        waves, cells = (
            [wave for wave, _ in group.fine.values()],
            np.flatnonzero(seen_cells(group.fine)),
        )
        result = np.full((len(waves), 2, len(days), len(self.xy_)), np.nan, dtype=np.float32)

        def solve(part: Integers) -> None:
            accurate, product = group.series(part)
            wave, day, site = np.meshgrid(waves, days, np.arange(len(part)), indexing="ij")
            wanted = Series(site.ravel(), day.ravel(), wave.ravel(), day.ravel())
            for k, own in enumerate(posterior.moments(self.xy_[part], product, wanted, accurate)):
                result[:, k][..., part] = own.reshape(site.shape)

        parts = np.array_split(cells, -(-len(cells) // posterior.chunk))
        run_threads(solve, parts, self.n_jobs, "Predicting")
        return result
