"""A triangular mesh, and the Matern field on it (Lindgren, Rue and Lindström 2011)."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mlfusion.core.arrays import Floats
from mlfusion.geostat.banded import BandedCholesky
from mlfusion.geostat.observation import Footprints

# Each ring of the padding is this much wider than the one inside it.
_GROWTH = 1.8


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
