"""The spatial halves of a latent model's effects, each with unit variance."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.sites import SITE_RADIUS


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

    Here the values are independent. Fields override that, and use `reach`, their range in metres.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = size

    def correlation(self, reach: float) -> Floats:
        """Return the values' covariance, of shape (size, size)."""
        return np.eye(self.size)

    def slope(self, reach: float) -> Floats:
        """Return the derivative of `correlation` by the range."""
        return np.zeros((self.size, self.size))

    def times(self, reach: float, columns: Floats) -> Floats:
        """Multiply `correlation` by columns of shape (size, k)."""
        return self.correlation(reach) @ columns

    def precision(self, reach: float) -> sparse.csr_array:
        """Return the inverse of `correlation`, which only the sparse solver needs."""
        return sparse.csr_array(np.linalg.inv(self.correlation(reach)))

    def log_det(self, reach: float) -> float:
        """Return the log determinant of `precision`."""
        return -float(np.linalg.slogdet(self.correlation(reach))[1])

    def locate(self, reach: float, places: Places) -> tuple[Any, Floats]:
        """Return the values' weights at the places (n, size), and the variance they leave (n,)."""
        raise NotImplementedError

    def draw(self, reach: float, random: np.random.Generator, count: int) -> Floats:
        """Draw the values, with shape (size, count)."""
        root = np.linalg.cholesky(self.correlation(reach))
        return root @ random.standard_normal((self.size, count))

    def draw_rest(
        self, reach: float, places: Places, random: np.random.Generator, count: int
    ) -> Floats:
        """Draw what the values leave unexplained at distinct places, with shape (n, count)."""
        rest = self.locate(reach, places)[1]
        return np.sqrt(rest)[:, None] * random.standard_normal((len(rest), count))


class Shared(Space):
    """One value for all places."""

    def locate(self, reach: float, places: Places) -> tuple[Floats, Floats]:
        """Give every place the value."""
        return np.ones((len(places.xy), 1)), np.zeros(len(places.xy))


class Slopes(Space):
    """The coefficients of the fixed effects."""

    def locate(self, reach: float, places: Places) -> tuple[Floats, Floats]:
        """Weigh the coefficients by the places' covariates."""
        return places.design, np.zeros(len(places.xy))


class Offsets(Space):
    """One value for each sensor, whose sites are at `xy` and numbered by `sensor` from 0."""

    def __init__(self, xy: Floats, sensor: Integers) -> None:
        super().__init__(int(sensor.max()) + 1)
        self.xy, self.sensor = xy, sensor

    def locate(self, reach: float, places: Places) -> tuple[sparse.csr_array, Floats]:
        """Give a sensor's own site its offset, and any other place an unknown one."""
        distance, site = KDTree(self.xy).query(places.xy)
        own = (distance < SITE_RADIUS).astype(float)
        parts = own, self.sensor[site], np.arange(len(own) + 1)
        return sparse.csr_array(parts, shape=(len(own), self.size)), 1 - own
