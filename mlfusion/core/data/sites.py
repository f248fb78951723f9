"""Find which readings share a place, and which places share a sensor."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.crs import Projection
from mlfusion.core.errors import InputError

SITE_RADIUS = 1.0  # metres
_MOST_PAIRS = 50_000_000


def number_sites(xy: Floats, sensor: pd.Series | None) -> tuple[Floats, Integers, Integers]:
    """Group rows into sites and sensor groups, numbered by place so that row order does not matter.

    Probes within a metre of each other are replicates at one site. A sensor that was moved
    ties its sites into one group, since it carries its own offset with it.

    Returns
    -------
    xy : ndarray of shape (n, 2)
        The place of each row's site, in metres.
    site, group : ndarray of shape (n,)
        Numbers from zero.
    """
    place, distinct = pd.factorize(xy[:, 0] + 1j * xy[:, 1], sort=True)
    points = np.column_stack([distinct.real, distinct.imag])
    # Strictly inside the radius, so that a plot laid out at one metre keeps its sites.
    close = KDTree(points).query_pairs(0.999 * SITE_RADIUS, output_type="ndarray")
    site_of_place = _components(len(points), close[:, 0], close[:, 1])
    _, first = np.unique(site_of_place, return_index=True)
    site = site_of_place[place]
    group = site
    if sensor is not None:
        code, names = pd.factorize(sensor)
        named = code >= 0
        joined = _components(len(first) + len(names), site[named], len(first) + code[named])
        group = joined[site]
    return points[first][site], site, group


def same_sites(xy: Floats, known: Floats) -> Integers:
    """Return each place's position among the `known` sites, or -1. Both are in metres."""
    distance, position = KDTree(known).query(xy)
    return np.where(distance < 0.999 * SITE_RADIUS, position, -1)


def gather_sites(native: Floats, radius: float, crs: Any) -> tuple[Floats, Floats]:
    """Give probes within `radius` metres of each other one place: that of the most central.

    Returns
    -------
    native : ndarray of shape (n, 2)
        Each row's new place, in `crs` as before.
    moved : ndarray of shape (n,)
        The metres by which it moved.
    """
    if not SITE_RADIUS <= radius < np.inf:
        raise InputError(f"--site-radius is {radius:g}. Give metres, from {SITE_RADIUS:g} up.")
    place, distinct = pd.factorize(native[:, 0] + 1j * native[:, 1], sort=True)
    native = np.column_stack([distinct.real, distinct.imag])
    xy = Projection.around(native, crs).to_metres(native)
    tree = KDTree(xy)
    if tree.count_neighbors(tree, radius) > _MOST_PAIRS:
        raise InputError(f"--site-radius {radius:g} joins too many places. Give a smaller one.")
    close = tree.query_pairs(radius, output_type="ndarray")
    site = _components(len(xy), close[:, 0], close[:, 1])
    centre = pd.DataFrame(xy).groupby(site).transform("mean").to_numpy()
    central = pd.Series(np.hypot(*(xy - centre).T)).groupby(site).idxmin().to_numpy()[site]
    moved = np.hypot(*(xy - xy[central]).T)
    if moved.max() > 2 * radius:
        raise InputError(
            f"--site-radius {radius:g} chains probes {moved.max():,.0f} m apart into one site. "
            "Give a radius below the spacing of the sites."
        )
    return native[central][place], moved[place]


def _components(size: int, one: Integers, other: Integers) -> Integers:
    links = coo_array((np.ones(len(one), dtype=bool), (one, other)), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(np.int64)
