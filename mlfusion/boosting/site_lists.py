"""Find each row's neighbours in its site's list of nearest sites, which all steps share."""

from __future__ import annotations

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from mlfusion.core.arrays import Floats, Integers, Mask

# With more entries than this for each row, the lists cost more than a search for every row.
_MOST_ENTRIES = 6


def listed_neighbours(
    sites: Floats, site: Integers, step: Integers, n_neighbors: int, tie: float
) -> tuple[Integers, Integers, Floats, Mask]:
    """Return the rows, columns and lengths of edges, and which rows are still to be searched.

    The rows are sorted by step and then by site. A row is left over if its list ends before
    its neighbours are certain, or if ties give it more of them than there is room for.
    """
    n_steps = np.count_nonzero(np.diff(step)) + 1
    # Long enough to hold thrice the sites needed, when the usual share of them reports.
    width = min(len(sites), int(3 * (n_neighbors + 2) * max(1, len(sites) * n_steps / len(site))))
    if len(sites) * width > _MOST_ENTRIES * len(site):
        none = np.empty(0, np.int32)
        return none, none, np.empty(0), np.ones(len(site), dtype=bool)
    distance, nearest = KDTree(sites).query(sites, np.arange(1, width + 1))
    return _walk(nearest, distance, site, step, min(int(n_neighbors), len(site)), tie)


@njit(cache=True, nogil=True)
def _walk(
    nearest: Integers, distance: Floats, site: Integers, step: Integers, wanted: int, tie: float
) -> tuple[Integers, Integers, Floats, Mask]:
    n_rows, (n_sites, width) = len(site), nearest.shape
    room = n_rows * (min(wanted, width) + 2)
    rows, columns, lengths = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)
    left_over = np.zeros(n_rows, np.bool_)
    # Each site's rows in the current step; those of earlier steps lie before `start`.
    first, last = np.zeros(n_sites, np.int64), np.zeros(n_sites, np.int64)
    start = stop = used = 0
    while stop < n_rows:
        start = stop
        while stop < n_rows and step[stop] == step[start]:
            if last[site[stop]] <= start:
                first[site[stop]] = stop
            last[site[stop]] = stop + 1
            stop += 1
        for row in range(start, stop):
            own, found, limit, certain = site[row], 0, np.inf, width == n_sites
            for rank in range(width):
                length, other = distance[own, rank], nearest[own, rank]
                if length > limit:
                    certain = True
                    break
                for column in range(max(first[other], start), last[other]):
                    if column != row:
                        at = used + found
                        if at < room:
                            rows[at], columns[at], lengths[at] = row, column, length
                        found += 1
                        if found == wanted:
                            limit = length + tie
            if certain and used + found <= room:
                used += found
            else:
                left_over[row] = True
    return rows[:used], columns[:used], lengths[:used], left_over
