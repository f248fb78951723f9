"""Ordinary kriging from one factorised covariance, which any number of targets share."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import InputError, NumericalWarning
from mlfusion.geostat.covariance.spacetime import SpaceTimeCovariance
from mlfusion.geostat.record import Record

MOST_READINGS = 6000
_TILE_ENTRIES = 2_000_000
# Shares of the variance that are added to the diagonal. The first is no more than round-off.
_JITTERS = (1e-13, 1e-10, 1e-8, 1e-6)


class Kriged(NamedTuple):
    """Every column of a record, kriged to shape (n, n_columns), and the variance, (n,)."""

    columns: Floats
    variance: Floats


class DenseSystem:
    """The ordinary kriging system of some readings.

    Parameters
    ----------
    covariance : ndarray of shape (n, n)
    columns : ndarray of shape (n, n_columns)
    """

    def __init__(self, covariance: Floats, columns: Floats) -> None:
        self.scale = float(covariance.diagonal().max())
        self.root = _factorise(covariance / (self.scale or 1))
        self.ones = self._whiten(np.ones(len(columns)))
        whitened = self._whiten(columns - columns[0])
        shift = self.ones @ whitened / (self.ones @ self.ones)
        self.mean = columns[0] + shift
        self.residuals = whitened - np.outer(self.ones, shift)

    @property
    def gram(self) -> Floats:
        """The generalised sums of squares and products of the columns about their means."""
        return self.residuals.T @ self.residuals / (self.scale or 1)

    def krige(self, towards: Floats, own: Floats | float) -> Kriged:
        """Krige targets from their covariance with the readings, (n, m), and their variance."""
        reach = self._whiten(towards / (self.scale or 1))
        unknown_mean = (1 - self.ones @ reach) ** 2 / (self.ones @ self.ones)
        variance = own - self.scale * (np.einsum("ij,ij->j", reach, reach) - unknown_mean)
        return Kriged(self.mean + reach.T @ self.residuals, clip_variance(variance, self.scale))

    def _whiten(self, vectors: Floats) -> Floats:
        return solve_triangular(self.root, vectors, lower=True, check_finite=False)


class GlobalKriging:
    """Kriging of points from all the readings of a record."""

    def __init__(self, record: Record, model: SpaceTimeCovariance) -> None:
        if len(record) > MOST_READINGS:
            raise InputError(
                f"Kriging from all of {len(record):,} readings passes the limit of "
                f"{MOST_READINGS:,}. Set n_neighbors, or use a part of the record."
            )
        self.record, self.model = record, model
        self.system = DenseSystem(record.covariance(model), record.columns)

    def krige(self, xy: Floats, step: Integers) -> Kriged:
        """Krige to places of shape (n, 2), in metres, at steps of shape (n,)."""
        size, own = _TILE_ENTRIES // len(self.record), self.model(0, 0)
        parts = [
            self.system.krige(self.record.towards(self.model, xy[tile], step[tile]), own)
            for tile in (slice(start, start + size) for start in range(0, len(xy), size))
        ]
        return Kriged(*map(np.concatenate, zip(*parts, strict=True)))


def clip_variance(variance: Floats, scale: float) -> Floats:
    """Raise negative variances to zero, with a warning if that is more than round-off."""
    if variance.min(initial=0) < -1e-6 * scale:
        warnings.warn(
            "Some kriging variances were negative, and are set to 0. Add a nugget to the "
            "covariance, or give the instruments' error.",
            NumericalWarning,
            stacklevel=2,
        )
    return variance.clip(min=0)


def _factorise(matrix: Floats) -> Floats:
    diagonal = matrix.diagonal().copy()
    for jitter in _JITTERS:
        np.fill_diagonal(matrix, diagonal + jitter)
        try:
            root = cholesky(matrix, lower=True, check_finite=False)
        except LinAlgError:
            continue
        if jitter > _JITTERS[0]:
            warnings.warn(
                f"The covariance is singular, so {jitter:g} of its variance was added as a "
                "nugget. Add one yourself, or give the instruments' error.",
                NumericalWarning,
                stacklevel=2,
            )
        return root
    raise InputError("The covariance is not positive definite at these sensors. Add a nugget.")
