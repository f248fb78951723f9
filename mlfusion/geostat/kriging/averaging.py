"""How much of the error at points is left in their mean over an area."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from mlfusion.core.arrays import Floats, Mask
from mlfusion.geostat.covariance.pooled import PooledCovariance, fit_pooled
from mlfusion.geostat.twoway import split_effects

_MOST_SITES = 300
_MOST_STEPS = 50
_PROBES = 32  # nodes at which the error of a point is worked out


@dataclass(frozen=True)
class Averaging:
    """The covariance of a record, as the sum of a persistent part and each step's own.

    It is fitted to readings. Held-out errors would not do: each sensor helps to predict its
    neighbours, so their errors are negatively correlated and seem to cancel over an area.

    Attributes
    ----------
    xy : ndarray of shape (n_sites, 2)
        Metres.
    parts : list of (float, PooledCovariance)
        Each part's sill and correlation.
    """

    xy: Floats
    parts: list[tuple[float, PooledCovariance]]

    @classmethod
    def fit(cls, xy: Floats, values: Floats) -> Averaging:
        """Fit to values of shape (n_steps, n_sites), with NaN where missing."""
        effects = split_effects(values)
        parts = []
        for part in (effects.site[None], values - effects.fitted()):
            correlation = fit_pooled(xy, part)
            parts.append((_sill(xy, part, correlation), correlation))
        total = sum(sill for sill, _ in parts)
        return cls(xy, [(sill / total if total else 1.0, shape) for sill, shape in parts])

    def shrinkage(self, nodes: Floats, present: Mask) -> Floats:
        """Return the error of an area's mean over that of its points, as standard deviations.

        Both are those of ordinary kriging. The nugget averages out over any area.

        Parameters
        ----------
        nodes : ndarray of shape (n_nodes, 2)
            Points that fill the area evenly, as does any leading part of them.
        present : ndarray of shape (n_steps, n_sites)
            Which sites have a reading.

        Returns
        -------
        ndarray of shape (n_steps,)
            From 0 to 1. It is 1 for a step without readings, whose level is one shared error.
        """
        distance = cdist(self.xy, nodes)
        nugget = sum(sill * shape.nugget for sill, shape in self.parts)
        to_nodes = self._shared(distance)
        to_targets = np.column_stack([to_nodes.mean(axis=1), to_nodes[:, :_PROBES]])
        own = np.full(to_targets.shape[1], self._shared(np.zeros(1))[0] + nugget)
        own[0] = self._shared(cdist(nodes, nodes)).mean()
        nearest = np.argsort(distance.min(axis=1))
        among = self._shared(cdist(self.xy, self.xy)) + nugget * np.eye(len(self.xy))

        patterns, pattern = np.unique(present, axis=0, return_inverse=True)
        ratios = np.ones(len(patterns))
        for number in np.flatnonzero(patterns.any(axis=1)):
            sites = nearest[patterns[number, nearest]][:_MOST_SITES]
            factor, cross = cho_factor(among[np.ix_(sites, sites)]), to_targets[sites]
            weights, pull = cho_solve(factor, cross), cho_solve(factor, np.ones(len(sites)))
            variance = own - (weights * cross).sum(axis=0) + (1 - pull @ cross) ** 2 / pull.sum()
            ratios[number] = np.sqrt(np.clip(variance[0] / variance[1:].mean(), 0, 1))
        return ratios[pattern.ravel()]

    def _shared(self, distance: Floats) -> Floats:
        return np.sum([sill * shape.spatial(distance) for sill, shape in self.parts], axis=0)


def _sill(xy: Floats, values: Floats, correlation: PooledCovariance) -> float:
    """Estimate the factor of a correlation by restricted likelihood, on a sample of steps."""
    misfit, freedom = 0.0, 0
    varied = values[np.ma.masked_invalid(values).std(axis=1).filled(0) > 0]
    for step in varied[:: 1 + len(varied) // _MOST_STEPS]:
        sites = np.flatnonzero(~np.isnan(step))
        sites = sites[:: 1 + len(sites) // _MOST_SITES]
        matrix = correlation.spatial(cdist(xy[sites], xy[sites]))
        factor = cho_factor(matrix + correlation.nugget * np.eye(len(sites)))
        pull = cho_solve(factor, np.ones(len(sites)))
        centred = step[sites] - pull @ step[sites] / pull.sum()
        misfit += centred @ cho_solve(factor, centred)
        freedom += len(sites) - 1
    return misfit / max(freedom, 1)
