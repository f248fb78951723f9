"""Matern fields of smoothness 1: exact on footprints, on a mesh, or projected from a mesh."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.special import k0

from mlfusion.core.arrays import Floats
from mlfusion.core.errors import InputError
from mlfusion.geostat.banded import BandedCholesky, inverse_root
from mlfusion.geostat.covariance.stationary import Covariance
from mlfusion.geostat.latent.spaces import Places, Space
from mlfusion.geostat.mesh import Mesh
from mlfusion.geostat.observation import Footprints

# Keeps the correlation of footprints that nearly coincide positive definite.
_JITTER = 1e-6
_KNOT_SPACING = 0.04
_MOST_JOINT_PLACES = 6000


class ExactField(Space):
    """A field's means over footprints."""

    def __init__(self, footprints: Footprints) -> None:
        super().__init__(len(footprints))
        self.footprints = footprints
        self.lags, self.mixing = _lags(footprints)

    def _average(self, kernel: Floats) -> Floats:
        """Turn a kernel's values at `lags` into its means over pairs of footprints."""
        if self.mixing is None:
            return squareform(kernel[1:]) + kernel[0] * np.eye(self.size)
        upper = (self.mixing @ kernel).reshape(self.size, self.size)
        return upper + np.triu(upper, 1).T

    def correlation(self, reach: float) -> Floats:
        """Return the covariance of the footprints' means."""
        kernel = Covariance("matern", range=reach).correlation(self.lags)
        return self._average(kernel) + _JITTER * np.eye(self.size)

    def slope(self, reach: float) -> Floats:
        """Return the derivative of `correlation` by the range."""
        x = np.maximum(np.sqrt(8) * self.lags / reach, 1e-12)
        return self._average(x**2 * k0(x) / reach)

    def _whitened(self, reach: float, xy: Floats) -> tuple[Floats, Floats]:
        root = inverse_root(self.correlation(reach))
        kernel = Covariance("matern", range=reach).correlation
        return Footprints.points(xy).between(self.footprints, kernel) @ root.T, root

    def locate(self, reach: float, places: Places) -> tuple[Floats, Floats]:
        """Krige the places from the footprints, which loses nothing as time is separable."""
        xy, number = places.distinct()
        cross, root = self._whitened(reach, xy)
        return (cross @ root)[number], (1 - (cross**2).sum(axis=1)).clip(min=0)[number]

    def draw_rest(
        self, reach: float, places: Places, random: np.random.Generator, count: int
    ) -> Floats:
        """Draw the kriging errors at distinct places, jointly."""
        n = len(places.xy)
        if n > _MOST_JOINT_PLACES:
            raise InputError(
                f"{n} places are too many to simulate jointly without a mesh. "
                f"Give at most {_MOST_JOINT_PLACES}, or use the model 'spde'."
            )
        cross, _ = self._whitened(reach, places.xy)
        rest = squareform(Covariance("matern", range=reach).correlation(pdist(places.xy)))
        rest += (1 + _JITTER) * np.eye(n) - cross @ cross.T
        return np.linalg.cholesky(rest) @ random.standard_normal((n, count))


def _lags(footprints: Footprints) -> tuple[Floats, sparse.csr_array | None]:
    """Return the distances at which a kernel is needed, and their weights in each pair's mean.

    Areas have too many pairs of nodes to evaluate for each trial range. So each distance is
    shared out once among four knots, by cubic interpolation in its logarithm.
    """
    nodes, weights, n = footprints.nodes, footprints.weights, len(footprints)
    if weights.nnz == n:
        return np.r_[0, pdist(footprints.centres)], None
    least = 1e-5 * np.hypot(*np.ptp(nodes, axis=0))
    knots = least * np.exp(_KNOT_SPACING * np.arange(-1, np.log(1e5) / _KNOT_SPACING + 3))
    owner, ordered = np.repeat(np.arange(n), np.diff(weights.indptr)), nodes[weights.indices]
    rows = []
    for first, last in zip(weights.indptr[:-1], weights.indptr[1:], strict=True):
        distance = cdist(ordered[first:last], ordered[first:]).clip(min=least)
        t, knot = np.modf(np.log(distance / least) / _KNOT_SPACING)
        cell = (owner[first:] * len(knots) + knot.astype(int)).ravel()
        share = np.outer(weights.data[first:last], weights.data[first:])
        outer, inner = share * t * (t - 1) / 6, share * (t + 1) * (t - 2) / 2
        cubic = outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)
        row = sum(np.bincount(cell + k, w.ravel(), n * len(knots)) for k, w in enumerate(cubic))
        rows.append(sparse.csr_array(np.reshape(row, (n, -1))))
    return knots, sparse.vstack(rows, format="csr")


class MeshField(Space):
    """A field's values at the vertices of a mesh."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(len(mesh))
        self.mesh = mesh

    def correlation(self, reach: float) -> Floats:
        """Return the vertices' covariance, which is dense: for small meshes."""
        return self.times(reach, np.eye(self.size))

    def slope(self, reach: float) -> Floats:
        """Return the derivative of `correlation` by the range."""
        return ProjectedField(self.mesh, Footprints.points(self.mesh.vertices)).slope(reach)

    def times(self, reach: float, columns: Floats) -> Floats:
        """Multiply `correlation` by columns, without forming it."""
        factor, weight = _factor(self.mesh, reach)
        return factor.solve(weight**2 * factor.solve(columns))

    def precision(self, reach: float) -> sparse.csr_array:
        """Return the sparse inverse of `correlation`."""
        return self.mesh.precision(reach)

    def log_det(self, reach: float) -> float:
        """Return the log determinant of `precision`."""
        return self.mesh.log_det(reach)

    def locate(self, reach: float, places: Places) -> tuple[sparse.csr_array, Floats]:
        """Interpolate within triangles. Beyond the mesh, nothing is known of the field."""
        weights = self.mesh.project(Footprints.points(places.xy))
        return weights, (weights.sum(axis=1) == 0).astype(float)

    def draw(self, reach: float, random: np.random.Generator, count: int) -> Floats:
        """Draw the field at the vertices."""
        factor, weight = _factor(self.mesh, reach)
        return factor.solve(weight * random.standard_normal((self.size, count)))


class ProjectedField(Space):
    """A mesh field's means over a few footprints, whose dense covariance is small."""

    def __init__(self, mesh: Mesh, footprints: Footprints) -> None:
        super().__init__(len(footprints))
        self.mesh, self.projection = mesh, mesh.project(footprints)

    def correlation(self, reach: float) -> Floats:
        """Return the covariance of the footprints' means."""
        factor, weight = _factor(self.mesh, reach)
        root = weight * factor.solve(self.projection.T.toarray())
        return root.T @ root + _JITTER * np.eye(self.size)

    def slope(self, reach: float) -> Floats:
        """Return the derivative of `correlation` by the range."""
        factor, weight = _factor(self.mesh, reach)
        once = factor.solve(self.projection.T.toarray())
        twice = factor.solve(self.mesh.mass[:, None] * once)
        return -2 / reach * (weight**2 * once).T @ (once - 16 / reach**2 * twice)

    def locate(self, reach: float, places: Places) -> tuple[Floats, Floats]:
        """Krige the places from the footprints, with the mesh's covariance."""
        xy, number = places.distinct()
        own = self.mesh.project(Footprints.points(xy))
        factor, weight = _factor(self.mesh, reach)
        there, here = (weight * factor.solve(side.T.toarray()) for side in (own, self.projection))
        root = inverse_root(here.T @ here + _JITTER * np.eye(self.size))
        cross = there.T @ here @ root.T
        rest = (there**2).sum(axis=0) - (cross**2).sum(axis=1) + (own.sum(axis=1) == 0)
        return (cross @ root)[number], rest.clip(min=0)[number]

    def draw_rest(
        self, reach: float, places: Places, random: np.random.Generator, count: int
    ) -> Floats:
        """Draw the kriging errors at distinct places, from draws of the whole mesh."""
        whole = MeshField(self.mesh)
        field = whole.draw(reach, random, count)
        there = whole.locate(reach, places)[0] @ field
        there += whole.draw_rest(reach, places, random, count)
        return there - self.locate(reach, places)[0] @ (self.projection @ field)


def _factor(mesh: Mesh, reach: float) -> tuple[BandedCholesky, Floats]:
    operator, weight = mesh.operator(reach)
    return BandedCholesky(operator), weight[:, None]
