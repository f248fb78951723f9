"""Predict the accurate sensor at any place, time and wavelength, from the sampler's draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.core.data.sites import same_sites
from mlfusion.geostat.downscaling.bases import Basis
from mlfusion.geostat.downscaling.fields import Space
from mlfusion.geostat.downscaling.sampler import Data, noise_precisions
from mlfusion.geostat.downscaling.series import Series, Sums
from mlfusion.geostat.downscaling.sites import covariances, curve_variances, solve_sites

# Spreads that differ by more than this factor are taken to be in different units.
_OTHER_UNITS = 4
_CHUNK_VALUES = 2_000_000


@dataclass(frozen=True)
class Scaling:
    """The accurate sensor's and the product's `centres` and `spreads`, so priors have no units."""

    centres: tuple[float, float]
    spreads: tuple[float, float]

    @classmethod
    def of(cls, data: Data) -> Scaling:
        """Share one spread, so that a slope of 1 keeps its meaning."""
        y, x = data.accurate.value, data.product.value
        alike = y.std() / _OTHER_UNITS <= x.std() <= y.std() * _OTHER_UNITS
        # Over different bands, different means are no sign of a bias.
        centre = x.mean() if np.array_equal(*data.bands) or not alike else y.mean()
        spread = y.std() if alike else x.std()
        return cls((float(y.mean()), float(centre)), (float(y.std()), float(spread)))

    def series(self, series: Series, sensor: int) -> Series:
        """Standardise the accurate sensor's values (0) or the product's (1)."""
        value = (series.value - self.centres[sensor]) / (self.spreads[sensor] or 1)
        return series._replace(value=value)

    def data(self, data: Data) -> Data:
        """Standardise both sensors."""
        accurate, product = self.series(data.accurate, 0), self.series(data.product, 1)
        return data._replace(accurate=accurate, product=product)


@dataclass(frozen=True)
class Posterior:
    """A fitted downscaler, in standardised values.

    Attributes
    ----------
    xy : ndarray of shape (n, 2)
        The fitted sites, in metres.
    precisions : ndarray
        Posterior medians, in the sampler's order.
    lasting : ndarray of shape (2,)
        The shares of the offsets' and the link's variance that all functions have in common.
    fields : ndarray of shape (m, 2r, n_draws)
        Draws of the whitened offsets and slopes.
    curves, curve_bands : ndarray of shapes (n, m) and (n, m, width)
        The means and banded covariances of the fitted sites' coefficients.
    """

    basis: Basis
    space: Space
    scaling: Scaling
    bands: tuple[Floats, Floats]
    xy: Floats
    precisions: Floats
    persistent: Floats
    fields: Floats
    curves: Floats
    curve_bands: Floats

    @property
    def chunk(self) -> int:
        """How many places `moments` can take within a few tens of megabytes."""
        per_function = self.basis.width * (8 + sum(map(len, self.bands)))
        return int(np.clip(_CHUNK_VALUES // (self.basis.size * per_function), 1, 2000))

    def moments(
        self, xy: Floats, product: Series, wanted: Series, accurate: Series | None = None
    ) -> tuple[Floats, Floats]:
        """Return the mean and standard deviation of a new accurate value, in its own units.

        Parameters
        ----------
        xy : ndarray of shape (n_places, 2)
            In metres. The series' sites are positions in it.
        product : Series
            The product at the places.
        wanted : Series
            What to predict. Its values are not read.
        accurate : Series, optional
            Accurate values at places that the fit left out, which then inform those places.
        """
        site = same_sites(xy, self.xy)
        known = site >= 0
        if accurate is None:
            accurate = product.where(product.site < 0)
        else:  # A place with values of its own is not its neighbour, however near that is.
            known &= (xy == self.xy[site]).all(axis=1)
        curves, bands = self._new_curves(xy, accurate, product)
        curves[known], bands[known] = self.curves[site[known]], self.curve_bands[site[known]]
        design = self.basis.design(wanted.day, wanted.wavelength)
        noise = noise_precisions(self.precisions, self.bands)[0]
        variance = curve_variances(bands, wanted.site.astype(np.int64), *design)
        variance += 1 / np.interp(wanted.wavelength, self.bands[0], noise)
        centre, spread = self.scaling.centres[0], self.scaling.spreads[0]
        return centre + spread * design.apply(curves, wanted.site), spread * np.sqrt(variance)

    def _new_curves(self, xy: Floats, *series: Series) -> tuple[Floats, Floats]:
        """Solve each place alone, with the fields' uncertainty added to the link's noise."""
        n, m, p = len(xy), self.basis.size, self.precisions
        accurate, product = (
            Sums.of(self.scaling.series(series[k], k), self.basis, n, self.bands[k]).weighted(noise)
            for k, noise in enumerate(noise_precisions(p, self.bands))
        )
        zero, still = np.zeros((n, m)), np.zeros((n, 2 * m))
        alone, factors = solve_sites(accurate, product, zero, zero, zero + 1, p[3], still)
        d, d_variance = alone[:, 1::2], covariances(factors)[:, 1::2, 0]
        weights = self.space.weights(xy)
        extra = self.space.unexplained(weights)[:, None]
        variance = 1 / p[2] + extra * (1 / p[0] + (d**2 + d_variance) / p[1])
        offset, slope, doubt = np.empty((3, n, m))
        for j, field in enumerate(self.fields):
            offsets, tilts = (weights @ half for half in np.split(field, 2))
            offset[:, j], slope[:, j] = offsets.mean(axis=1), 1 + tilts.mean(axis=1)
            variance[:, j] += (offsets + tilts * d[:, j, None]).var(axis=1)
            doubt[:, j] = offsets.var(axis=1) + extra[:, 0] / p[0]
            variance[:, j] += tilts.var(axis=1) * d_variance[:, j]
        both, factors = solve_sites(accurate, product, offset, slope, 1 / variance, p[3], still)
        bands = covariances(factors)[:, ::2, ::2].copy()
        # The prior takes the functions as independent, so a place's lasting error would average
        # out between overlapping splines, and the interval would be too narrow.
        if not self.basis.time.period:
            common = self.persistent[0] * doubt.mean(axis=1) + self.persistent[1] / p[2]
            bands[:, :, 1:] += (common * ~accurate[0].any(axis=(1, 2)))[:, None, None]
        return both[:, ::2], bands


def summarise_curves(draws: Floats, width: int) -> tuple[Floats, Floats]:
    """Return the means and banded covariances of coefficients of shape (n_draws, n, m)."""
    mean, m = draws.mean(axis=0), draws.shape[2]
    apart, bands = draws - mean, np.zeros((*mean.shape, width))
    for k in range(width):
        bands[:, : m - k, k] = np.einsum("sij,sij->ij", apart[..., : m - k], apart[..., k:])
    return mean, bands / len(draws)
