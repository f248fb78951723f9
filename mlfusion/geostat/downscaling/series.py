"""One sensor's values at the sites, and the sums through which the sampler sees them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlfusion.core.arrays import Floats, Integers, Mask, Times
from mlfusion.core.raster.grid import Grid, Located
from mlfusion.geostat.covariance.kernels import compiled
from mlfusion.geostat.downscaling.bases import Basis


class Series(NamedTuple):
    """A line for each value: its site's number, days since 1970, and wavelength (or 0)."""

    site: Integers
    day: Floats
    wavelength: Floats
    value: Floats

    @classmethod
    def of_cells(cls, found: Located, which: Integers, wavelength: float = 0.0) -> Series:
        """Read the cells that cover some located points, which become sites 0, 1, and so on."""
        layers = found.grid.values.reshape(-1, *found.grid.values.shape[-2:])
        inside = found.inside[which]
        values = layers[:, found.row[which] * inside, found.column[which] * inside].T
        site, step = np.nonzero(~np.isnan(values) & inside[:, None])
        bands = np.full(len(site), float(wavelength))
        return cls(site, grid_days(found.grid)[step], bands, values[site, step].astype(float))

    @classmethod
    def join(cls, parts: Sequence[Series]) -> Series:
        """Put series of the same sites end to end."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, kept: Mask) -> Series:
        """Return some of the lines."""
        return Series._make(column[kept] for column in self)


class Sums(NamedTuple):
    """What a series says about each site's coefficients, by band.

    `gram` has shape (bands, n, m, width), with entry (j + k, j) of a site's matrix at [j, k].
    `moment` has shape (bands, n, m), and `squares` and `counts` (bands,).
    """

    gram: Floats
    moment: Floats
    squares: Floats
    counts: Integers

    @classmethod
    def of(cls, series: Series, basis: Basis, n_sites: int, bands: Floats) -> Sums:
        """Sum a series, whose wavelengths are among the ascending `bands`."""
        band = np.searchsorted(bands, series.wavelength)
        gram = np.zeros((len(bands), n_sites, basis.size, basis.width))
        moment = np.zeros(gram.shape[:3])
        design = basis.design(series.day, series.wavelength)
        _add(gram, moment, band, series.site.astype(np.int64), series.value.copy(), *design)
        squares = np.bincount(band, series.value**2, len(bands)).astype(float)
        return cls(gram, moment, squares, np.bincount(band, minlength=len(bands)))

    def weighted(self, precisions: Floats) -> tuple[Floats, Floats]:
        """Return the precision matrices and their linear terms, given each band's precision."""
        gram = np.einsum("b,bijk->ijk", precisions, self.gram)
        return gram, np.einsum("b,bij->ij", precisions, self.moment)


def as_days(time: Times) -> Floats:
    """Return the days since 1970."""
    return (time - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def grid_days(grid: Grid) -> Floats:
    """Return each step's day: that of its label, or the middle one if it spans several."""
    if grid.times is None:
        return np.zeros(1)
    if grid.bounds is None:
        return as_days(grid.times)
    start, end = as_days(grid.bounds).T
    return np.where(end - start > 1, (start + end - 1) / 2, start)


@compiled
def _add(
    gram: Floats,
    moment: Floats,
    band: Integers,
    site: Integers,
    value: Floats,
    line: Integers,
    columns: Integers,
    entries: Floats,
) -> None:
    for i in range(len(value)):
        b, s, row = band[i], site[i], line[i]
        for k in range(columns.shape[1]):
            j, entry = columns[row, k], entries[row, k]
            moment[b, s, j] += entry * value[i]
            for other in range(k, columns.shape[1]):
                gram[b, s, j, columns[row, other] - j] += entry * entries[row, other]
