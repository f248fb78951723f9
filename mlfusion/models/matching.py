"""Hold sensors out in groups, until they are as far from the rest as a map's cells are."""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.stats import wasserstein_distance

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.rows import Rows

_FOLDS = 5
_FEWEST_GROUPS = 8
_MOST_CLUSTERED = 2000
# Cells must lie this much farther from the sensors than held-out sensors do, to need more folds.
_MISMATCH = 1.25


def matched_folds(rows: Rows, fold: Integers) -> Integers | None:
    """Return folds whose distances match the map's, or None if those of `fold` will do.

    This is k-fold nearest-neighbour distance matching (Linnenbrink et al. 2024, after Milà et
    al. 2022). Sensors are clustered ever more coarsely, and the clustering is kept under which
    the distances from held-out to remaining sensors are most like those from the cells inside
    the network's hull to their nearest sensor.
    """
    _, first, group = np.unique(rows.group, return_index=True, return_inverse=True)
    xy = rows.xy[first]
    if not _FEWEST_GROUPS <= len(xy) <= _MOST_CLUSTERED:
        return None
    wanted = KDTree(xy).query(_inside_hull(xy))[0]
    given = _held_out_distance(xy, fold[first])
    if not wanted.size or wanted.mean() < _MISMATCH * given.mean():
        return None
    tree, best, least = ward(xy), None, wasserstein_distance(given, wanted)
    for count in np.unique(np.geomspace(3, len(xy), 20).astype(int)):
        dealt = _deal(xy, fcluster(tree, count, "maxclust") - 1)
        if np.bincount(dealt).max() > 0.6 * len(xy):
            continue
        if (gap := wasserstein_distance(_held_out_distance(xy, dealt), wanted)) < least:
            best, least = dealt[group], gap
    return best


def _inside_hull(xy: Floats) -> Floats:
    axes = np.linspace(xy.min(axis=0), xy.max(axis=0), 40).T
    cells = np.stack(np.meshgrid(*axes), axis=2).reshape(-1, 2)
    try:
        sides = ConvexHull(xy).equations
    except QhullError:  # the sensors lie on a line
        return cells[:0]
    return cells[(cells @ sides[:, :2].T + sides[:, 2] <= 1e-6).all(axis=1)]


def _deal(xy: Floats, cluster: Integers) -> Integers:
    """Deal clusters out along the network's long axis, so that neighbours part."""
    centred = xy - xy.mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    along = np.bincount(cluster, centred @ axis) / np.bincount(cluster)
    return (np.argsort(np.argsort(along)) % _FOLDS)[cluster]


def _held_out_distance(xy: Floats, fold: Integers) -> Floats:
    return np.concatenate(
        [KDTree(xy[fold != number]).query(xy[fold == number])[0] for number in np.unique(fold)]
    )
