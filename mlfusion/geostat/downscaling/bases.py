"""The functions of time and wavelength in which both sensors' series are written."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from mlfusion.core.arrays import Floats, Integers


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
            angle = (
                2 * np.pi * np.outer(points - self.start, (number + 1) // 2) / (self.period or 1)
            )
            values = np.where(number % 2, np.sin(angle), np.cos(angle))
            return np.tile(number, (len(points), 1)), values
        degree = self.overlap - 1
        knots = np.pad(np.linspace(0, 1, self.size - degree + 1), degree, "edge")
        shares = ((points - self.start) / (self.end - self.start or 1)).clip(0, 1)
        matrix = BSpline.design_matrix(np.append(shares, 0), knots, degree)
        count = shape[0] * shape[1]
        return matrix.indices[:count].reshape(shape), matrix.data[:count].reshape(shape)

    def reaching(self, start: float, end: float) -> Curves:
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
