"""Find which readings share a place, and which places share a sensor."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mlfusion.core.arrays import Floats, Integers, Times
from mlfusion.core.data.crs import Projection
from mlfusion.core.errors import DataWarning, InputError

SITE_RADIUS = 1.0  # metres
_GPS_ERROR = 50.0  # metres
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


def without_jitter(xy: Floats, sensor: pd.Series | None, time: Times) -> Integers | slice:
    """Give each row the row whose place it takes, where GPS fixes scatter round fixed sensors.

    Fixes are places close together, read one at a time, while other sensors report too. That
    tells them from replicates, which are read at once, and from a survey, which moves on.
    """
    unchanged = slice(None)
    place, distinct = pd.factorize(xy[:, 0] + 1j * xy[:, 1])
    name = np.zeros(len(xy), int) if sensor is None else pd.factorize(sensor)[0] + 1
    spot, spots = pd.factorize(name * len(distinct) + place)
    if len(spots) == np.count_nonzero(np.bincount(name)):
        return unchanged
    points = distinct[spots % len(distinct)] / _GPS_ERROR
    cells = np.column_stack([points.real // 1, points.imag // 1, 2 * (spots // len(distinct))])
    cells, cell = np.unique(cells, axis=0, return_inverse=True)
    close = KDTree(cells).query_pairs(1.5, output_type="ndarray")
    cluster = _components(len(cells), close[:, 0], close[:, 1])[cell.ravel()]
    if not 0 < cluster.max() < len(spots) - 1:
        return unchanged

    rows = pd.DataFrame({"cluster": cluster[spot], "time": time.view(np.int64), "place": place})
    rows = rows.assign(x=xy[:, 0], y=xy[:, 1], named=name > 0).sort_values(["time", "x", "y"])
    by = rows.groupby("cluster")
    rows["off"] = np.hypot(*(rows[["x", "y"]] - by[["x", "y"]].transform("median")).to_numpy().T)
    rows["wait"], rows["moves"] = by["time"].diff(), by["place"].diff().fillna(0) != 0
    rows["at_once"] = rows["moves"] & (rows["wait"] == 0)
    by = rows.groupby("cluster")
    central, size = by["off"].idxmin().to_numpy(), by.size()
    spacing = np.median(KDTree(xy[central]).query(xy[central], 2)[0][:, 1])
    scatters = (
        (by["moves"].sum() >= 3)
        & (by["at_once"].mean() < 0.05)
        & (by["off"].median() < min(_GPS_ERROR, spacing / 3))
        & (by["off"].max() < 4 * _GPS_ERROR)
        # Without names, a few places that take turns are as likely a few loggers.
        & (by["named"].all() | (by["place"].nunique() >= (size / 4).clip(4, 20)))
    )
    watched = (by["wait"].median() * size)[scatters | (by["place"].nunique() == 1)].sum()
    if not scatters.any() or watched < 1.5 * np.ptp(rows["time"].to_numpy()):
        return unchanged
    own = cluster[spot]
    taken = np.where(scatters.to_numpy()[own], central[own], np.arange(len(xy)))
    if (farthest := np.hypot(*(xy - xy[taken]).T).max()) > SITE_RADIUS:
        warnings.warn(
            f"The coordinates of {scatters.sum():,} of the sensors wander by up to {farthest:.0f} "
            "m, as GPS fixes do, so each is kept at its most central place. If these are different "
            "places, give each a sensor name of its own.",
            DataWarning,
            stacklevel=4,
        )
    return taken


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
