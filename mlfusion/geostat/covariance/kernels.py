"""The weights between places and sites, and sums with them, which are most of the work of a map.

Each kernel fills a row at a time in a loop that the compiler can vectorise, and frees the
interpreter for other threads. Coordinates are in metres: places of shape (n, 2), sites (m, 2).
"""

import math
from collections.abc import Callable

import numpy as np

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.panel import Targets
from mlfusion.core.runtime.compilation import jit

_EPSILON = 0.1  # metres, so that a site's own place has a finite weight
_FARTHEST = 40.0  # ranges, beyond which a correlation is below round-off
compiled = jit(fastmath=True, error_model="numpy")
_CACHED = 200_000  # weights at a time; fewer would have the threads queue for the interpreter
# With more rows at each place than this, one matrix product beats a sum for each row.
_MANY_ROWS = 16


@jit(inline="always")
def decay(x: float) -> float:
    """Return ``exp(-x)`` within 1e-13, for x from 0 up. The library's cannot be vectorised."""
    small = min(x, _FARTHEST) * (-1 / 64)
    square = small * small
    # Taylor's series in pairs of terms, which the processor works on side by side.
    tail = (1 / 24 + small * (1 / 120)) + square * (1 / 720 + small * (1 / 5040))
    result = (1 + small) + square * ((1 / 2 + small * (1 / 6)) + square * tail)
    result *= result
    result *= result
    result *= result
    result *= result
    result *= result
    return result * result


@jit(inline="always")
def matern_of_lengths(lag: float) -> float:
    """Return Matern's correlation of smoothness 3/2, at a lag in length scales, not in ranges."""
    return (1 + min(lag, _FARTHEST)) * decay(lag)


@compiled
def exponential(places: Floats, sites: Floats, range_: float) -> Floats:
    """Return ``exp(-distance / range_)``, with shape (n, m)."""
    x, y, result = sites[:, 0].copy(), sites[:, 1].copy(), np.empty((len(places), len(sites)))
    for i in range(len(places)):
        east, north = places[i, 0], places[i, 1]
        for j in range(len(x)):
            result[i, j] = math.sqrt((x[j] - east) ** 2 + (y[j] - north) ** 2) * (1 / range_)
        for j in range(len(x)):
            result[i, j] = decay(result[i, j])
    return result


@compiled
def ard(
    places: Floats,
    sites: Floats,
    static: Floats,
    others: Floats,
    shape: Floats,
    slopes: Floats,
    relevance: Floats,
) -> Floats:
    """Return the covariances of an `ARDCovariance`, with shape (n, m)."""
    near, far, both, broad, alike = 1 / shape[0], 1 / shape[1], shape[2], shape[3], shape[4]
    m, x, y, z = len(sites), sites[:, 0].copy(), sites[:, 1].copy(), others.T.copy()
    # Arrays of their own, and a short loop for each term: otherwise none is vectorised.
    result, distance, similar = np.zeros((len(places), m)), np.empty(m), np.empty(m)
    for i in range(len(places)):
        east, north = places[i, 0], places[i, 1]
        for j in range(m):
            distance[j] = math.sqrt((x[j] - east) ** 2 + (y[j] - north) ** 2)
            similar[j] = 0
        for k in range(len(z)):
            own, slope, weight = static[i, k], static[i, k] * slopes[k], relevance[k] / 2
            for j in range(m):
                result[i, j] += slope * z[k, j]
                similar[j] += weight * (z[k, j] - own) ** 2
        for j in range(m):
            similar[j] = decay(similar[j]) if len(z) else 1.0
        for j in range(m):
            blend = 1 - both + both * similar[j]
            result[i, j] += matern_of_lengths(distance[j] * near) * blend + alike * similar[j]
        if broad:
            for j in range(m):
                result[i, j] += broad * matern_of_lengths(distance[j] * far)
    return result


@compiled
def inverse_power(
    places: Floats, sites: Floats, group: Integers, groups: Integers, power: float, nearest: float
) -> Floats:
    """Return ``hypot(distance, nearest) ** -power``, and 0 at the sites of a place's own group."""
    x, y, result = sites[:, 0].copy(), sites[:, 1].copy(), np.empty((len(places), len(sites)))
    for i in range(len(places)):
        row, east, north = result[i], places[i, 0], places[i, 1]
        for j in range(len(x)):
            row[j] = 1 / ((x[j] - east) ** 2 + (y[j] - north) ** 2 + (nearest**2 + _EPSILON**2))
        if power != 2:
            row **= power / 2
        if group[i] >= 0:
            row *= groups != group[i]
    return result


@compiled
def nearest_site(places: Floats, sites: Floats, own: Integers) -> Floats:
    """Return each place's distance to the nearest site but number `own`; 1e15 if there is none."""
    x, y, result = sites[:, 0].copy(), sites[:, 1].copy(), np.empty(len(places))
    squares = np.empty(len(sites))
    for i in range(len(places)):
        for j in range(len(x)):
            squares[j] = (x[j] - places[i, 0]) ** 2 + (y[j] - places[i, 1]) ** 2
        if own[i] >= 0:
            squares[own[i]] = 1e30
        # Squares order as their bits do, and a minimum of integers can be vectorised.
        result[i] = math.sqrt(np.int64(squares.view(np.int64).min()).view(np.float64))
    return result


@compiled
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


def weigh(targets: Targets, weights: Callable[[slice], Floats], table: Floats) -> Floats:
    """Sum weights times ``table[step]`` over the sites; NaN where the step is lacking.

    `table` has shape (n_steps, n_sites, k), and the result (n, k). `weights` gives those of a
    slice of the places, and is asked for few enough to stay in the processor's cache.
    """
    steps, line = targets.lines
    table = np.ascontiguousarray(table[steps].transpose(0, 2, 1))
    if steps.size and steps[0] < 0:
        table[0] = np.nan
    result = np.empty((len(line), table.shape[1]))
    size = max(64, _CACHED // table.shape[2])
    starts = np.arange(0, len(targets.xy), size)
    order = np.argsort(targets.place, kind="stable")
    parts = np.split(order, np.searchsorted(targets.place, starts[1:], sorter=order))
    for start, rows in zip(starts, parts, strict=True):
        block = weights(slice(start, start + size))
        if len(rows) > len(block) * max(_MANY_ROWS, len(steps) / 4):
            products = (table.reshape(-1, table.shape[2]) @ block.T).reshape(*table.shape[:2], -1)
            result[rows] = products[line[rows], :, targets.place[rows] - start]
        else:
            _by_row(block, start, targets.place, table, line, rows, result)
    return result


@jit(fastmath={"reassoc", "contract"})
def _by_row(
    block: Floats,
    start: int,
    place: Integers,
    table: Floats,
    line: Integers,
    rows: Integers,
    result: Floats,
) -> None:
    for row in rows:
        own, step = place[row] - start, line[row]
        for k in range(table.shape[1]):
            total = 0.0
            for j in range(table.shape[2]):
                total += block[own, j] * table[step, k, j]
            result[row, k] = total
