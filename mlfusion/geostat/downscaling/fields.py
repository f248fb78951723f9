"""The offsets and slopes, which vary over space for each basis function."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from mlfusion.core.arrays import Floats
from mlfusion.geostat.covariance.kernels import compiled
from mlfusion.geostat.downscaling.sites import Evidence

_JITTER = 1e-9


@dataclass(frozen=True)
class Space:
    """Fields with correlation ``exp(-decay * metres)``, known through their values at `knots`.

    In the `full` model the knots are the sites. Otherwise this is the predictive process of
    Banerjee et al. (2008).
    """

    knots: Floats
    decay: float
    full: bool

    @classmethod
    def over(cls, xy: Floats, decay: float, n_knots: int) -> Space:
        """Spread knots over the sites `xy`; as many as there are sites give the full model."""
        full = n_knots >= len(xy)
        return cls(xy if full else spread_knots(xy, n_knots), decay, full)

    @cached_property
    def _whitener(self) -> Floats:
        identity = np.eye(len(self.knots))
        root = np.linalg.cholesky(self._correlations(self.knots) + _JITTER * identity)
        return solve_triangular(root, identity, lower=True).T

    def _correlations(self, xy: Floats) -> Floats:
        return np.exp(-self.decay * cdist(xy, self.knots))

    def weights(self, xy: Floats) -> Floats:
        """Return what turns r independent normals into a field at the places: shape (n, r)."""
        return self._correlations(xy) @ self._whitener

    def unexplained(self, weights: Floats) -> Floats:
        """Return the share of a field's variance that a new place adds to the knots'.

        A predictive process has absorbed that in the link's noise, so it is not added twice.
        """
        return self.full * (1 - (weights**2).sum(axis=1)).clip(min=0)


def spread_knots(xy: Floats, count: int) -> Floats:
    """Return k-means centres, which follow a shore or a network as a regular grid cannot."""
    distance, chosen = np.hypot(*(xy - xy.mean(axis=0)).T), []
    for _ in range(count):
        chosen.append(distance.argmax())
        distance = np.minimum(distance, np.hypot(*(xy - xy[chosen[-1]]).T))
    knots = xy[chosen]
    for _ in range(10):
        owner = KDTree(knots).query(xy)[1]
        for k in np.unique(owner):
            knots[k] = xy[owner == k].mean(axis=0)
    return knots


@compiled
def draw_fields(
    accurate: Evidence,
    weights: Floats,
    correlation: Floats,
    c: Floats,
    d: Floats,
    precisions: Floats,
    fields: Floats,
    noise: Floats,
) -> None:
    """Draw each function's offsets, slopes and accurate coefficients `c` together, in place.

    Integrating `c` out keeps the chain moving when the link is tight. `fields`, of shape
    (m, 2r), enters as a draw from the prior, which Matheron's rule corrects. `noise` has shape
    (m, 2, n). With the sites' `correlation` the system has n unknowns; if that is empty, 2r.
    """
    gram, moment = accurate
    (n, m, width), r = gram.shape, weights.shape[1]
    offsets, slopes, link = precisions[0], precisions[1], precisions[2]
    told, root, misfit, own = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    system, design = np.zeros(correlation.shape), np.empty((n, 2 * r))
    for j in range(m):
        field = fields[j]
        for i in range(n):
            total = moment[i, j]
            for k in range(1, width):
                total -= gram[i, j, k] * c[i, j + k] if j + k < m else 0.0
                total -= gram[i, j - k, k] * c[i, j - k] if k <= j else 0.0
            seen, own[i], told[i] = gram[i, j, 0], d[i, j], total
            root[i] = math.sqrt(seen * link / (seen + link))
            misfit[i] = noise[j, 0, i]
            if seen > 1e-30:
                misfit[i] += root[i] * (total / seen - _linked(weights[i], field, own[i]))
        if len(correlation):
            for i in range(n):
                level, tilt = root[i] / offsets, root[i] * own[i] / slopes
                for k in range(n):
                    system[i, k] = correlation[i, k] * root[k] * (level + tilt * own[k])
                system[i, i] += 1
            _solve(system, misfit)
            for i in range(n):
                level, tilt = root[i] * misfit[i] / offsets, root[i] * misfit[i] * own[i] / slopes
                for k in range(r):
                    field[k] += level * weights[i, k]
                for k in range(r):
                    field[r + k] += tilt * weights[i, k]
        else:
            for i in range(n):
                for k in range(r):
                    design[i, k] = root[i] * weights[i, k]
                    design[i, r + k] = root[i] * weights[i, k] * own[i]
            normal, change = np.dot(design.T, design), np.dot(misfit, design)
            for k in range(2 * r):
                normal[k, k] += offsets if k < r else slopes
            _solve(normal, change)
            for k in range(2 * r):
                field[k] += change[k]
        for i in range(n):
            total = gram[i, j, 0] + link
            mean = (told[i] + link * _linked(weights[i], field, own[i])) / total
            c[i, j] = mean + noise[j, 1, i] / math.sqrt(total)


@compiled
def _linked(weights: Floats, field: Floats, d: float) -> float:
    """Return ``offset + slope * d`` at one site."""
    total, r = d, len(weights)
    offsets, slopes = field[:r], field[r:]
    for k in range(r):
        total += weights[k] * (offsets[k] + d * slopes[k])
    return total


@compiled
def _solve(matrix: Floats, x: Floats) -> None:
    """Solve a positive definite system, in place."""
    root = np.linalg.cholesky(matrix)
    for i in range(len(x)):
        total = x[i]
        for k in range(i):
            total -= root[i, k] * x[k]
        x[i] = total / root[i, i]
    for i in range(len(x) - 1, -1, -1):
        solved = x[i] = x[i] / root[i, i]
        for k in range(i):
            x[k] -= root[i, k] * solved
