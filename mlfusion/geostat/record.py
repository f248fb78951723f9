"""Readings as kriging sees them: one for each site and step, in order of time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from mlfusion.core.arrays import Floats, Integers
from mlfusion.geostat.covariance.stationary import SpaceTimeCovariance


@dataclass(frozen=True)
class Record:
    """Readings sorted by step and then site.

    Attributes
    ----------
    sites : ndarray of shape (n_sites, 2)
        Metres.
    site, step : ndarray of shape (n,)
    columns : ndarray of shape (n, 1 + n_covariates)
        The readings and then the covariates, which are kriged with the same weights.
    noise : ndarray of shape (n,)
        The known variance of each reading's error.
    """

    sites: Floats
    site: Integers
    step: Integers
    columns: Floats
    noise: Floats

    @classmethod
    def of(cls, xy: Floats, step: Integers, columns: Floats, noise: Floats | float = 0.0) -> Record:
        """Sort readings, and merge those of one place and step by their precisions."""
        places, site = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
        cells, cell = np.unique(step * len(places) + site, return_inverse=True)
        noise = np.broadcast_to(noise, len(site))
        # Readings without error share all the weight of their cell.
        weight = 1 / (noise / (noise.max() or 1) + 1e-100)
        weight /= np.bincount(cell, weight)[cell]
        merge = sparse.csr_array((weight, (cell, np.arange(len(cell)))))
        return cls(
            np.column_stack([places.real, places.imag]),
            cells % len(places),
            cells // len(places),
            merge @ np.reshape(columns, (len(cell), -1)),
            merge @ (weight * noise),
        )

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, which: np.ndarray | slice) -> Record:
        arrays = self.site[which], self.step[which], self.columns[which], self.noise[which]
        return Record(self.sites, *arrays)  # type: ignore[arg-type]

    @property
    def xy(self) -> Floats:
        """The place of each reading, with shape (n, 2)."""
        return self.sites[self.site]

    @cached_property
    def lines(self) -> tuple[Integers, Integers]:
        """The steps that have readings, and where each begins, with the end as a last entry."""
        steps, starts = np.unique(self.step, return_index=True)
        return steps, np.append(starts, len(self))

    def covariance(self, model: SpaceTimeCovariance) -> Floats:
        """Return the covariance of the readings, errors included, with shape (n, n)."""
        matrix = self.towards(model, self.xy, self.step)
        matrix[np.diag_indices(len(self))] += self.noise
        return matrix

    def towards(self, model: SpaceTimeCovariance, xy: Floats, step: Integers) -> Floats:
        """Return the covariance of the readings with points, with shape (n, n_points)."""
        used, site = np.unique(self.site, return_inverse=True)
        steps, line = np.unique(self.step, return_inverse=True)
        distance, lag = cdist(self.sites[used], xy), steps[:, None] - step
        if model.joint is not None:
            return model(distance[site], lag[line])
        return model._combine(model._in_space(distance)[site], model._in_time(lag)[line])
