"""Each site's coefficients of both sensors, given the offsets and slopes that link them.

The accurate coefficients c and the product's d alternate in one vector, which keeps their joint
precision banded. A banded matrix holds entry (j + k, j) at [j, k].
"""

from __future__ import annotations

import math

import numpy as np

from mlfusion.core.arrays import Floats, Integers
from mlfusion.geostat.covariance.kernels import compiled

# The precision matrices (n, m, width) and linear terms (n, m) that a sensor's values give.
Evidence = tuple[Floats, Floats]


@compiled
def solve_sites(
    accurate: Evidence,
    product: Evidence,
    offset: Floats,
    slope: Floats,
    link: Floats,
    ridge: float,
    noise: Floats,
) -> tuple[Floats, Floats]:
    """Draw the coefficients, where ``c = offset + slope * d`` holds with precision `link`.

    `ridge` is d's prior precision. `noise`, of shape (n, 2m), is standard normal, or zero for
    the mean. The result has that shape too, and comes with the precisions' Cholesky factors.
    """
    n, m, width = accurate[0].shape
    size, reach = 2 * m, max(2 * width - 1, 2)
    results, factors = np.empty((n, size)), np.zeros((n, size, reach))
    for i in range(n):
        band, x = factors[i], results[i]
        for j in range(m):
            for k in range(width):
                band[2 * j, 2 * k] = accurate[0][i, j, k]
                band[2 * j + 1, 2 * k] = product[0][i, j, k]
            band[2 * j, 0] += link[i, j]
            band[2 * j, 1] = -link[i, j] * slope[i, j]
            band[2 * j + 1, 0] += ridge + link[i, j] * slope[i, j] ** 2
            x[2 * j] = accurate[1][i, j] + link[i, j] * offset[i, j]
            x[2 * j + 1] = product[1][i, j] - link[i, j] * slope[i, j] * offset[i, j]
        for j in range(size):
            last, root = min(reach, size - j), math.sqrt(band[j, 0])
            for k in range(last):
                band[j, k] /= root
            x[j] /= root
            for k in range(1, last):
                x[j + k] -= band[j, k] * x[j]
                for other in range(k, last):
                    band[j + k, other - k] -= band[j, k] * band[j, other]
        for j in range(size - 1, -1, -1):
            total = x[j] + noise[i, j]
            for k in range(1, min(reach, size - j)):
                total -= band[j, k] * x[j + k]
            x[j] = total / band[j, 0]
    return results, factors


@compiled
def covariances(factors: Floats) -> Floats:
    """Return the bands of the inverses, from Cholesky factors, by Takahashi's recursion."""
    n, size, reach = factors.shape
    result = np.zeros((n, size, reach))
    for i in range(n):
        for j in range(size - 1, -1, -1):
            last = min(reach, size - j)
            for k in range(last - 1, -1, -1):
                total = 0.0 if k else 1 / factors[i, j, 0]
                for other in range(1, last):
                    total -= factors[i, j, other] * result[i, j + min(k, other), abs(k - other)]
                result[i, j, k] = total / factors[i, j, 0]
    return result


@compiled
def curve_variances(
    bands: Floats, site: Integers, line: Integers, columns: Integers, entries: Floats
) -> Floats:
    """Return the variance of each line of a design, given its site's banded covariance."""
    result = np.zeros(len(site))
    for i in range(len(site)):
        row = line[i]
        for k in range(columns.shape[1]):
            j = columns[row, k]
            for other in range(k, columns.shape[1]):
                term = entries[row, k] * entries[row, other]
                term *= bands[site[i], j, columns[row, other] - j]
                result[i] += term if other == k else 2 * term
    return result


@compiled
def multiply(bands: Floats, vectors: Floats) -> Floats:
    """Multiply each site's symmetric banded matrix by its vector."""
    n, m, width = bands.shape
    result = np.zeros((n, m))
    for i in range(n):
        for j in range(m):
            result[i, j] += bands[i, j, 0] * vectors[i, j]
            for k in range(1, min(width, m - j)):
                result[i, j] += bands[i, j, k] * vectors[i, j + k]
                result[i, j + k] += bands[i, j, k] * vectors[i, j]
    return result
