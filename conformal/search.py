"""Kernel-weighted quantiles at many places for one step, by bisection on a shared table.

The kernel is a product, so a place's weighted distribution is a sum over sites of the spatial
kernel times that site's time-weighted distribution. Those are tabulated once, at every
``n_sites``-th score so that the table is no larger than the scores. A place then costs
O(sites x log scores).
"""

from __future__ import annotations

import numpy as np
from numba import njit

from mlfusion.conformal.quantile import SLACK
from mlfusion.core.arrays import Floats, Integers

Table = tuple[Floats, Integers, Floats, Floats]


def tabulate(score: Floats, site: Integers, weight: Floats, n_sites: int) -> Table:
    """Sort the scores, and sum each site's weight before every block of `n_sites` of them."""
    order = np.argsort(score)
    score, site, weight = score[order], site[order], weight[order]
    n_blocks = len(score) // n_sites + 2
    cell = (np.arange(len(score)) // n_sites + 1) * n_sites + site
    sums = np.bincount(cell, weight, n_blocks * n_sites).reshape(n_blocks, n_sites)
    return score, site, weight, sums.cumsum(axis=0, dtype=float)


@njit(cache=True, nogil=True)
def _weight_before(table: Table, kernel: Floats, rank: int) -> float:
    _, site, weight, sums = table
    block, total = rank // len(kernel), 0.0
    for s in range(len(kernel)):
        total += kernel[s] * sums[block, s]
    for i in range(block * len(kernel), rank):
        total += kernel[site[i]] * weight[i]
    return total


@njit(cache=True, nogil=True)
def quantiles(table: Table, kernels: Floats, needed: Floats) -> Floats:
    """Find the least score with `needed` weight at or below it, for kernels of shape (n, sites)."""
    score, found = table[0], np.full(len(kernels), np.inf)
    for row in range(len(kernels)):
        low, high = 0, len(score)
        while low < high:
            middle = (low + high) // 2
            if _weight_before(table, kernels[row], middle + 1) >= SLACK * needed[row]:
                high, found[row] = middle, score[middle]
            else:
                low = middle + 1
    return found


@njit(cache=True, nogil=True)
def _count_within(score: Floats, centre: float, radius: float, start: int, way: int) -> int:
    """Count the scores from `start` outwards that lie within `radius` of `centre`."""
    low, high = 0, len(score) - start if way > 0 else start + 1
    while low < high:
        middle = (low + high) // 2
        if abs(score[start + way * middle] - centre) <= radius:
            low = middle + 1
        else:
            high = middle
    return low


@njit(cache=True, nogil=True)
def radii(table: Table, kernels: Floats, centres: Floats, needed: Floats) -> Floats:
    """Find the least distance from each centre that holds `needed` weight; infinite if none."""
    score, found = table[0], np.full(len(kernels), np.inf)
    for row in range(len(kernels)):
        kernel, centre = kernels[row], centres[row]
        split = int(np.searchsorted(score, centre))
        # The answer is the distance to a score above the centre, or to one below it.
        for start, way, high in ((split, 1, len(score) - split), (split - 1, -1, split)):
            low = 0
            while low < high:
                middle = (low + high) // 2
                radius = abs(score[start + way * middle] - centre)
                first = split - _count_within(score, centre, radius, split - 1, -1)
                last = split + _count_within(score, centre, radius, split, 1)
                held = _weight_before(table, kernel, last) - _weight_before(table, kernel, first)
                if held >= SLACK * needed[row]:
                    high, found[row] = middle, min(found[row], radius)
                else:
                    low = middle + 1
    return found
