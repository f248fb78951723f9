"""The functions of time and wavelength in which series are written, and a series' sums in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from mlfusion.core.arrays import Floats, Integers, Mask, Times
from mlfusion.core.raster.grid import Grid, Located
from mlfusion.geostat.covariance.kernels import compiled


class Design(NamedTuple):
    """A sparse design: observation i has the `entries` in the `columns` of line ``line[i]``."""

    line: Integers
    columns: Integers
    entries: Floats

    def apply(self, coefficients: Floats, site: Integers) -> Floats:
        """Evaluate each observation's curve, given coefficients of shape (n_sites, m)."""
        own = coefficients[site[:, None], self.columns[self.line]]
        return np.einsum("ik,ik->i", own, self.entries[self.line])


@dataclass(frozen=True)
class Curves:
    """`size` functions on an interval: cubic B-splines on even knots, or harmonics of `period`.

    Fewer than four B-splines have a lower degree, so that one is a constant.
    """

    size: int
    start: float
    end: float
    period: float | None = None

    @property
    def overlap(self) -> int:
        """How many functions are nonzero at one point."""
        return self.size if self.period else min(self.size, 4)

    def at(self, points: Floats) -> tuple[Integers, Floats]:
        """Return the nonzero functions' numbers and values, each of shape (n, overlap).

        Outside the interval, B-splines keep the values of its ends.
        """
        shape = len(points), self.overlap
        if self.period or self.size == 1:
            number = np.arange(self.size)
            turns = np.outer(points - self.start, (number + 1) // 2)
            angle = 2 * np.pi * turns / (self.period or 1)
            values = np.where(number % 2, np.sin(angle), np.cos(angle))
            return np.tile(number, (len(points), 1)), values
        degree = self.overlap - 1
        knots = np.pad(np.linspace(0, 1, self.size - degree + 1), degree, "edge")
        shares = ((points - self.start) / (self.end - self.start or 1)).clip(0, 1)
        matrix = BSpline.design_matrix(np.append(shares, 0), knots, degree)
        count = shape[0] * shape[1]
        return matrix.indices[:count].reshape(shape), matrix.data[:count].reshape(shape)

    def extended(self, start: float, end: float) -> Curves:
        """Return curves that cover a longer interval too, with knots about as far apart."""
        start, end = min(start, self.start), max(end, self.end)
        if self.period or self.start == self.end:
            return replace(self, start=start, end=end)
        pieces = (self.size - self.overlap + 1) * (end - start) / (self.end - self.start)
        return Curves(round(pieces) + self.overlap - 1, start, end)


@dataclass(frozen=True)
class Basis:
    """Every product of a function of time, in days, and one of wavelength."""

    time: Curves
    spectrum: Curves

    @property
    def size(self) -> int:
        """The number of functions, m."""
        return self.time.size * self.spectrum.size

    @property
    def width(self) -> int:
        """The number of diagonals of a Gram matrix that can be nonzero, from the main one down."""
        return (self.time.overlap - 1) * self.spectrum.size + self.spectrum.overlap

    def design(self, day: Floats, wavelength: Floats) -> Design:
        """Evaluate the functions, once for each distinct pair of day and wavelength."""
        line, pairs = pd.factorize(day + 1j * wavelength)
        (early, left), (short, right) = self.time.at(pairs.real), self.spectrum.at(pairs.imag)
        shape = len(pairs), self.time.overlap * self.spectrum.overlap
        columns = early[:, :, None].astype(np.int64) * self.spectrum.size + short[:, None]
        entries = left[:, :, None] * right[:, None]
        return Design(line, columns.reshape(shape), entries.reshape(shape))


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
