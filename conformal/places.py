"""The kernel-weighted centre and radius of the scores at each place, in one compiled pass.

The kernel is a product, so a place's weighted distribution is a sum over sites of the spatial
kernel times that site's time-weighted distribution. Those are tabulated once, at every few
scores, and a place then costs O(sites x log scores).
"""

import math

import numpy as np

from mlfusion.conformal.quantile import SLACK
from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.runtime.compilation import jit

# Scores in order, their sites and weights, and each site's weight before every 2**shift-th.
Table = tuple[Floats, Integers, Floats, Floats, int]

# A table of this many entries stays in the processor's cache.
_ENTRIES = 2**15
# A smaller weight counts as none, since arithmetic near underflow is slow.
_LEAST_EXPONENT = -600.0
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_LN2, _TINY = math.log(2), float(np.finfo(float).tiny)

_kernel = jit(fastmath={"reassoc", "contract"}, error_model="numpy")


def tabulate(score: Floats, site: Integers, weight: Floats, n_sites: int) -> Table:
    """Sort the scores, and sum each site's weight up to every few of them and to the end."""
    order = np.argsort(score)
    score, site, weight = score[order], site[order], weight[order]
    shift = int(min(len(score) * n_sites // _ENTRIES, n_sites // 2)).bit_length()
    n_blocks = (len(score) >> shift) + 2
    cell = ((np.arange(len(score)) >> shift) + 1) * n_sites + site
    sums = np.bincount(cell, weight, n_blocks * n_sites).reshape(n_blocks, n_sites)
    return score, site.astype(np.uint32), weight, sums.cumsum(axis=0, dtype=float), shift


@jit(fastmath={"contract"}, error_model="numpy")
def _weigh(x: float, y: float, sites: Floats, space: float, kernel: Floats) -> None:
    """Fill in the Gaussian kernel, by an exponential that the compiler can vectorise."""
    rate = 1 / space
    for s in range(len(kernel)):
        exponent = -0.5 * (((sites[0, s] - x) * rate) ** 2 + ((sites[1, s] - y) * rate) ** 2)
        twos = np.floor(exponent * (1 / _LN2) + 0.5)
        rest, series = exponent - twos * _LN2, 0.0
        for coefficient in _TAYLOR:
            series = series * rest + coefficient
        # The sum leaves the biased exponent of 2**twos in its lowest bits.
        bits = np.float64(twos + (2.0**52 + 1023)).view(np.int64) << 52
        value = series * np.int64(bits).view(np.float64)
        kernel[s] = value if exponent > _LEAST_EXPONENT else 0.0


@jit(inline="always")
def _before(
    site: Integers, weight: Floats, sums: Floats, shift: int, kernel: Floats, rank: int
) -> float:
    """Return the weight of the `rank` least scores."""
    block, total = rank >> shift, 0.0
    for s in range(len(kernel)):
        total += kernel[s] * sums[np.uint64(block), s]
    for i in range(block << shift, rank):
        total += kernel[site[np.uint64(i)]] * weight[np.uint64(i)]
    return total


@_kernel
def quantile(table: Table, kernel: Floats, needed: float) -> float:
    """Return the least score with `needed` weight at or below it; infinite if none."""
    score, site, weight, sums, shift = table
    needed *= SLACK
    low, high, held = 0, len(sums) - 1, 0.0
    while high - low > 1:
        middle = (low + high) >> 1
        before = _before(site, weight, sums, shift, kernel, middle << shift)
        if before >= needed:
            high = middle
        else:
            low, held = middle, before
    for i in range(low << shift, len(score)):
        held += kernel[site[i]] * weight[i]
        if held >= needed:
            return score[i]
    return np.inf


@_kernel
def radius(table: Table, kernel: Floats, centre: float, needed: float) -> float:
    """Return the least distance from `centre` that holds `needed` weight; infinite if none.

    The scores above and below the centre are two lists sorted by distance. Each round takes the
    middle candidate of both, and rules out half of one list with one new sum.
    """
    score, site, weight, sums, shift = table
    needed *= SLACK
    # The candidates are score[up:top] and score[bottom:down]; those between them fall short.
    up = down = int(np.searchsorted(score, centre))
    bottom, top, found = 0, len(score), np.inf
    summed_above = summed_below = -1
    to_above = to_below = 0.0
    while up < top or bottom < down:
        above, below = (up + top) >> 1, (bottom + down + 1) >> 1
        if above != summed_above:
            summed_above, to_above = above, _before(site, weight, sums, shift, kernel, above)
        if below != summed_below:
            summed_below, to_below = below, _before(site, weight, sums, shift, kernel, below)
        rise = score[above] - centre if up < top else np.inf
        fall = centre - score[below - 1] if bottom < down else np.inf
        rises = up < top and rise <= fall
        nearer = above if rises else below - 1
        if to_above - to_below + kernel[site[nearer]] * weight[nearer] < needed:
            if rises:
                up = above + 1
            else:
                down = below - 1
        # The farther candidate is not needed, or with one list left, its own candidate suffices.
        elif bottom == down or (up < top and not rises):
            top, found = above, min(found, rise)
        else:
            bottom, found = below, min(found, fall)
    return found


@_kernel
def localise(
    table: Table,
    xy: Floats,
    sites: Floats,
    groups: Integers,
    without: Integers,
    space: float,
    shrinkage: float,
    bias: bool,
    level: float,
    count: float,
) -> Floats:
    """Return each place's total weight, trust, centre and radius, with shape (4, n).

    `sites` has shape (2, n_sites). Unless `without` is empty, it names for each place the one of
    the sites' `groups` to leave out. Without `bias`, the table is of the scores' sizes.
    """
    found, kernel = np.empty((4, len(xy))), np.empty(len(groups))
    whole = table[3][-1]
    for row in range(len(xy)):
        _weigh(xy[row, 0], xy[row, 1], sites, space, kernel)
        if len(without):
            for s in range(len(kernel)):
                kernel[s] *= groups[s] != without[row]
        # No weight exceeds one, so their sum never exceeds Kish's effective sample size,
        # and unlike it, falls to nothing far from every sensor.
        total = 0.0
        for s in range(len(kernel)):
            total += kernel[s] * whole[s]
        size = max(total, _TINY)
        trust = size / (size + shrinkage)
        centre, local = 0.0, np.inf
        if total > 0:
            # The target's own score is one more unit; the global part has counted its share.
            needed = level * (1 + trust / min(size + shrinkage, count)) * size
            if bias:
                centre = trust * quantile(table, kernel, total / 2)
                local = radius(table, kernel, centre, needed)
            else:
                local = quantile(table, kernel, needed)
        found[0, row], found[1, row], found[2, row], found[3, row] = total, trust, centre, local
    return found
