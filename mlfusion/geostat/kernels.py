"""The weights between places and sites, which are most of the work of a map.

Each kernel fills a row at a time in a loop that the compiler can vectorise, and frees the
interpreter for other threads. Coordinates are in metres: places of shape (n, 2), sites (m, 2).
"""

from __future__ import annotations

import math

import numpy as np
from numba import njit

from mlfusion.core.arrays import Floats, Integers

_EPSILON = 0.1  # metres, so that a site's own place has a finite weight
_TAYLOR = tuple(1 / math.factorial(order) for order in range(7, -1, -1))
_kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


@njit(inline="always")
def _decay(x: float) -> float:
    """Return ``exp(-x)`` within 1e-13, for x from 0 up. The library's cannot be vectorised."""
    small, result = min(x, 40.0) * (-1 / 64), 0.0
    for coefficient in _TAYLOR:
        result = result * small + coefficient
    for _ in range(6):
        result *= result
    return result


@njit(inline="always")
def _matern(lag: float) -> float:
    return (1 + min(lag, 40.0)) * _decay(lag)


@_kernel
def exponential(places: Floats, sites: Floats, reach: float) -> Floats:
    """Return ``exp(-distance / reach)``, with shape (n, m)."""
    x, y, result = sites[:, 0].copy(), sites[:, 1].copy(), np.empty((len(places), len(sites)))
    for i in range(len(places)):
        east, north = places[i, 0], places[i, 1]
        for j in range(len(x)):
            result[i, j] = _decay(math.sqrt((x[j] - east) ** 2 + (y[j] - north) ** 2) / reach)
    return result


@_kernel
def likeness(
    places: Floats,
    sites: Floats,
    traits: Floats,
    others: Floats,
    shape: Floats,
    slopes: Floats,
    relevance: Floats,
) -> Floats:
    """Return the covariances of a `LikenessCovariance`, with shape (n, m)."""
    near, far, both, broad, alike = shape
    x, y, z = sites[:, 0].copy(), sites[:, 1].copy(), others.T.copy()
    result, (distance, gap) = np.zeros((len(places), len(x))), np.empty((2, len(x)))
    for i in range(len(places)):
        row, east, north = result[i], places[i, 0], places[i, 1]
        for j in range(len(x)):
            distance[j], gap[j] = math.sqrt((x[j] - east) ** 2 + (y[j] - north) ** 2), 0
        for k in range(len(z)):
            own, slope, weight = traits[i, k], traits[i, k] * slopes[k], relevance[k] / 2
            for j in range(len(x)):
                row[j] += slope * z[k, j]
                gap[j] += weight * (z[k, j] - own) ** 2
        for j in range(len(x)):
            similar = _decay(gap[j])
            row[j] += _matern(distance[j] / near) * (1 - both + both * similar) + alike * similar
        if broad:
            for j in range(len(x)):
                row[j] += broad * _matern(distance[j] / far)
    return result


@_kernel
def inverse_power(
    places: Floats, sites: Floats, unit: Integers, units: Integers, power: float, nearest: float
) -> Floats:
    """Return ``hypot(distance, nearest) ** -power``, and 0 at the sites of a place's own unit."""
    x, y, result = sites[:, 0].copy(), sites[:, 1].copy(), np.empty((len(places), len(sites)))
    for i in range(len(places)):
        row, east, north = result[i], places[i, 0], places[i, 1]
        for j in range(len(x)):
            row[j] = 1 / ((x[j] - east) ** 2 + (y[j] - north) ** 2 + (nearest**2 + _EPSILON**2))
        if power != 2:
            row **= power / 2
        if unit[i] >= 0:
            row *= units != unit[i]
    return result


@_kernel
def any_within(points: Floats, others: Floats, limit: float) -> np.ndarray:
    """Say which points have one of the others within `limit`, in any number of dimensions."""
    inside, last = np.zeros(len(points), dtype=np.bool_), 0
    for i in range(len(points)):
        # Neighbouring cells tend to share an answer, so the search starts at the last one.
        j = last
        for _ in range(len(others)):
            square = 0.0
            for k in range(points.shape[1]):
                square += (points[i, k] - others[j, k]) ** 2
            if square <= limit**2:
                inside[i], last = True, j
                break
            j = j + 1 if j + 1 < len(others) else 0
    return inside
