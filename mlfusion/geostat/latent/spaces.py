"""The spatial halves of a latent model's effects, each with variance 1, and the mesh of a field.

The Matern fields have smoothness 1, and are exact on footprints, on a mesh, or projected from one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.special import k0

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.sites import SITE_RADIUS
from mlfusion.core.errors import InputError
from mlfusion.geostat.banded import BandedCholesky, inverse_root
from mlfusion.geostat.covariance.stationary import Covariance
from mlfusion.geostat.observation import Footprints

# Each ring of the padding is this much wider than the one inside it.
_GROWTH = 1.8
# Keeps the correlation of footprints that nearly coincide positive definite.
_JITTER = 1e-6
_KNOT_SPACING = 0.04
_MOST_JOINT_PLACES = 6000


class Mesh:
    """Right triangles between ascending lines `x` and `y`, in metres.

    Vertices are numbered along the shorter side first, which keeps the matrices' bands narrow.

    Attributes
    ----------
    vertices : ndarray of shape (n, 2)
    triangles : ndarray of int, shape (n_triangles, 3)
    mass : ndarray of shape (n,)
        The area that belongs to each vertex.
    stiffness : sparse array of shape (n, n)
    """

    def __init__(self, x: Floats, y: Floats) -> None:
        self.x, self.y = x, y
        order = "C" if len(y) <= len(x) else "F"
        self.number = np.arange(len(x) * len(y)).reshape((len(x), len(y)), order=order)  # type: ignore[call-overload]
        self.vertices = np.empty((self.number.size, 2))
        self.vertices[self.number] = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
        low, high = self.number[:-1, :-1].ravel(), self.number[1:, 1:].ravel()
        sides = self.number[1:, :-1].ravel(), self.number[:-1, 1:].ravel()
        self.triangles = np.vstack([np.column_stack([low, side, high]) for side in sides])

        corners = self.vertices[self.triangles]
        edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        area = abs(np.linalg.det(edges[:, :2])) / 2
        self.mass = np.bincount(self.triangles.ravel(), np.repeat(area / 3, 3))
        local = edges @ edges.transpose(0, 2, 1) / (4 * area[:, None, None])
        pairs = np.repeat(self.triangles, 3, axis=1).ravel(), np.tile(self.triangles, 3).ravel()
        self.stiffness = sparse.csr_array((local.ravel(), pairs))

    def __len__(self) -> int:
        return len(self.vertices)

    @classmethod
    def around(cls, points: Floats, edge: float, padding: float) -> Mesh:
        """Cover the points' box evenly, and pad it with ever larger triangles.

        The field's variance doubles on the boundary, so `padding` should be at least its range.
        """
        rings = np.ceil(np.log1p(padding / edge * (_GROWTH - 1)) / np.log(_GROWTH))
        outward = edge * np.cumsum(_GROWTH ** np.arange(rings))
        lines = []
        for low, high in zip(points.min(axis=0), points.max(axis=0), strict=True):
            count = max(np.ceil((high - low) / edge), 1)
            inner = (low + high) / 2 + edge * (np.arange(count + 1) - count / 2)
            lines.append(np.r_[inner[0] - outward[::-1], inner, inner[-1] + outward])
        return cls(*lines)

    def project(self, footprints: Footprints) -> sparse.csr_array:
        """Return the vertices' weights in each footprint's mean; a node outside has none."""
        (i, u), (j, v) = map(_interval, (self.x, self.y), footprints.nodes.T)
        inside = (np.minimum(u, v) >= 0) & (np.maximum(u, v) <= 1)
        weights = np.column_stack([1 - np.maximum(u, v), abs(u - v), np.minimum(u, v)])
        side = np.where(u >= v, self.number[i + 1, j], self.number[i, j + 1])
        corners = np.column_stack([self.number[i, j], side, self.number[i + 1, j + 1]])
        parts = (weights * inside[:, None]).ravel(), corners.ravel(), 3 * np.arange(len(u) + 1)
        return footprints.weights @ sparse.csr_array(parts, shape=(len(u), len(self)))

    def operator(self, range_: float) -> tuple[sparse.csr_array, Floats]:
        """Return K and w such that ``K u = w * white noise`` has that range and variance 1."""
        kappa2 = 8 / range_**2
        operator = self.stiffness + sparse.diags_array(kappa2 * self.mass)
        return operator, np.sqrt(4 * np.pi * kappa2 * self.mass)

    def precision(self, range_: float) -> sparse.csr_array:
        """Return the inverse of the field's covariance at the vertices."""
        operator, weight = self.operator(range_)
        return operator @ sparse.diags_array(weight**-2) @ operator

    def log_det(self, range_: float) -> float:
        """Return the log determinant of `precision`."""
        operator, weight = self.operator(range_)
        return 2 * (BandedCholesky(operator).log_det - float(np.log(weight).sum()))


def _interval(lines: Floats, points: Floats) -> tuple[np.ndarray, Floats]:
    """The interval that holds each point, and how far along it the point lies."""
    index = np.searchsorted(lines[1:-1], points)
    return index, (points - lines[index]) / np.diff(lines)[index]


class Places(NamedTuple):
    """Points to predict: metres (n, 2), steps (n,) and fixed effects (n, p)."""

    xy: Floats
    step: Integers
    design: Floats

    def take(self, which: np.ndarray) -> Places:
        """Return a part of the places."""
        return Places(*(column[which] for column in self))

    def distinct(self) -> tuple[Floats, Integers]:
        """Return the distinct points, and each place's number among them."""
        points, number = np.unique(self.xy @ [1, 1j], return_inverse=True)
        return np.column_stack([points.real, points.imag]), number


class Space:
    """`size` Gaussian values, and how the effect at any other place follows from them.

    Here the values are independent. Fields override that, and use `range_`, which is in metres.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = size

    def correlation(self, range_: float) -> Floats:
        """Return the values' covariance, of shape (size, size)."""
        return np.eye(self.size)

    def slope(self, range_: float) -> Floats:
        """Return the derivative of `correlation` by the range."""
        return np.zeros((self.size, self.size))

    def times(self, range_: float, columns: Floats) -> Floats:
        """Multiply `correlation` by columns of shape (size, k)."""
        return self.correlation(range_) @ columns

    def precision(self, range_: float) -> sparse.csr_array:
        """Return the inverse of `correlation`, which only the sparse solver needs."""
        return sparse.csr_array(np.linalg.inv(self.correlation(range_)))

    def log_det(self, range_: float) -> float:
        """Return the log determinant of `precision`."""
        return -float(np.linalg.slogdet(self.correlation(range_))[1])

    def locate(self, range_: float, places: Places) -> tuple[Any, Floats]:
        """Return the values' weights at the places (n, size), and the variance they leave (n,)."""
        raise NotImplementedError

    def draw(self, range_: float, random: np.random.Generator, count: int) -> Floats:
        """Draw the values, with shape (size, count)."""
        root = np.linalg.cholesky(self.correlation(range_))
        return root @ random.standard_normal((self.size, count))

    def draw_rest(
        self, range_: float, places: Places, random: np.random.Generator, count: int
    ) -> Floats:
        """Draw what the values leave unexplained at distinct places, with shape (n, count)."""
        rest = self.locate(range_, places)[1]
        return np.sqrt(rest)[:, None] * random.standard_normal((len(rest), count))


class Shared(Space):
    """One value for all places."""

    def locate(self, range_: float, places: Places) -> tuple[Floats, Floats]:
        """Give every place the value."""
        return np.ones((len(places.xy), 1)), np.zeros(len(places.xy))


class Slopes(Space):
    """The coefficients of the fixed effects."""

    def locate(self, range_: float, places: Places) -> tuple[Floats, Floats]:
        """Weigh the coefficients by the places' covariates."""
        return places.design, np.zeros(len(places.xy))


class Offsets(Space):
    """One value for each sensor, whose sites are at `xy` and numbered by `sensor` from 0."""

    def __init__(self, xy: Floats, sensor: Integers) -> None:
        super().__init__(int(sensor.max()) + 1)
        self.xy, self.sensor = xy, sensor

    def locate(self, range_: float, places: Places) -> tuple[sparse.csr_array, Floats]:
        """Give a sensor's own site its offset, and any other place an unknown one."""
        distance, site = KDTree(self.xy).query(places.xy)
        own = (distance < SITE_RADIUS).astype(float)
        parts = own, self.sensor[site], np.arange(len(own) + 1)
        return sparse.csr_array(parts, shape=(len(own), self.size)), 1 - own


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

    def correlation(self, range_: float) -> Floats:
        """Return the covariance of the footprints' means."""
        kernel = Covariance("matern", range=range_).correlation(self.lags)
        return self._average(kernel) + _JITTER * np.eye(self.size)

    def slope(self, range_: float) -> Floats:
        """Return the derivative of `correlation` by the range."""
        x = np.maximum(np.sqrt(8) * self.lags / range_, 1e-12)
        return self._average(x**2 * k0(x) / range_)

    def _whitened(self, range_: float, xy: Floats) -> tuple[Floats, Floats]:
        root = inverse_root(self.correlation(range_))
        kernel = Covariance("matern", range=range_).correlation
        return Footprints.points(xy).between(self.footprints, kernel) @ root.T, root

    def locate(self, range_: float, places: Places) -> tuple[Floats, Floats]:
        """Krige the places from the footprints, which loses nothing as time is separable."""
        xy, number = places.distinct()
        cross, root = self._whitened(range_, xy)
        return (cross @ root)[number], (1 - (cross**2).sum(axis=1)).clip(min=0)[number]

    def draw_rest(
        self, range_: float, places: Places, random: np.random.Generator, count: int
    ) -> Floats:
        """Draw the kriging errors at distinct places, jointly."""
        n = len(places.xy)
        if n > _MOST_JOINT_PLACES:
            raise InputError(
                f"{n} places are too many to simulate jointly without a mesh. "
                f"Give at most {_MOST_JOINT_PLACES}, or use the model 'spde'."
            )
        cross, _ = self._whitened(range_, places.xy)
        rest = squareform(Covariance("matern", range=range_).correlation(pdist(places.xy)))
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

    def correlation(self, range_: float) -> Floats:
        """Return the vertices' covariance, which is dense: for small meshes."""
        return self.times(range_, np.eye(self.size))

    def slope(self, range_: float) -> Floats:
        """Return the derivative of `correlation` by the range."""
        return ProjectedField(self.mesh, Footprints.points(self.mesh.vertices)).slope(range_)

    def times(self, range_: float, columns: Floats) -> Floats:
        """Multiply `correlation` by columns, without forming it."""
        factor, weight = _factor(self.mesh, range_)
        return factor.solve(weight**2 * factor.solve(columns))

    def precision(self, range_: float) -> sparse.csr_array:
        """Return the sparse inverse of `correlation`."""
        return self.mesh.precision(range_)

    def log_det(self, range_: float) -> float:
        """Return the log determinant of `precision`."""
        return self.mesh.log_det(range_)

    def locate(self, range_: float, places: Places) -> tuple[sparse.csr_array, Floats]:
        """Interpolate within triangles. Beyond the mesh, nothing is known of the field."""
        weights = self.mesh.project(Footprints.points(places.xy))
        return weights, (weights.sum(axis=1) == 0).astype(float)

    def draw(self, range_: float, random: np.random.Generator, count: int) -> Floats:
        """Draw the field at the vertices."""
        factor, weight = _factor(self.mesh, range_)
        return factor.solve(weight * random.standard_normal((self.size, count)))


class ProjectedField(Space):
    """A mesh field's means over a few footprints, whose dense covariance is small."""

    def __init__(self, mesh: Mesh, footprints: Footprints) -> None:
        super().__init__(len(footprints))
        self.mesh, self.projection = mesh, mesh.project(footprints)

    def correlation(self, range_: float) -> Floats:
        """Return the covariance of the footprints' means."""
        factor, weight = _factor(self.mesh, range_)
        root = weight * factor.solve(self.projection.T.toarray())
        return root.T @ root + _JITTER * np.eye(self.size)

    def slope(self, range_: float) -> Floats:
        """Return the derivative of `correlation` by the range."""
        factor, weight = _factor(self.mesh, range_)
        once = factor.solve(self.projection.T.toarray())
        twice = factor.solve(self.mesh.mass[:, None] * once)
        return -2 / range_ * (weight**2 * once).T @ (once - 16 / range_**2 * twice)

    def locate(self, range_: float, places: Places) -> tuple[Floats, Floats]:
        """Krige the places from the footprints, with the mesh's covariance."""
        xy, number = places.distinct()
        own = self.mesh.project(Footprints.points(xy))
        factor, weight = _factor(self.mesh, range_)
        there, here = (weight * factor.solve(side.T.toarray()) for side in (own, self.projection))
        root = inverse_root(here.T @ here + _JITTER * np.eye(self.size))
        cross = there.T @ here @ root.T
        rest = (there**2).sum(axis=0) - (cross**2).sum(axis=1) + (own.sum(axis=1) == 0)
        return (cross @ root)[number], rest.clip(min=0)[number]

    def draw_rest(
        self, range_: float, places: Places, random: np.random.Generator, count: int
    ) -> Floats:
        """Draw the kriging errors at distinct places, from draws of the whole mesh."""
        whole = MeshField(self.mesh)
        field = whole.draw(range_, random, count)
        there = whole.locate(range_, places)[0] @ field
        there += whole.draw_rest(range_, places, random, count)
        return there - self.locate(range_, places)[0] @ (self.projection @ field)


def _factor(mesh: Mesh, range_: float) -> tuple[BandedCholesky, Floats]:
    operator, weight = mesh.operator(range_)
    return BandedCholesky(operator), weight[:, None]
