"""Cover a large network with overlapping patches, whose weights fade into each other."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mlfusion.core.arrays import Floats, Integers

# Sites that read at one step: the most in a box, those in and around it, and those far away.
_CORE = 128
_NEAR = 256
_FAR = 48
# A site also joins a box that is nearer to it than so many of its own neighbours.
_NEIGHBOURS = 16


@dataclass(frozen=True)
class Patch:
    """A box of the plane, and the sites that are solved together for it.

    The boxes tile the plane. A patch weighs 1 in its box and fades to 0 across its margin, so
    the normalised weights are a smooth partition of unity (Franke and Nielson 1980), and a blend
    of the patches' surfaces has no step where the neighbours change.

    Attributes
    ----------
    low, high : ndarray of shape (2,)
        The corners in metres; infinite on the network's outer sides.
    margin : float
        Metres.
    sites : ndarray of shape (n_sites,)
        Ascending. Up to twice the margin beyond the box, and further where they are sparse.
    """

    low: Floats
    high: Floats
    margin: float
    sites: Integers

    def weigh(self, xy: Floats) -> tuple[Integers, Floats]:
        """Return the places of shape (n, 2) that the patch reaches, and its weights there."""
        depth = 1 - _distance(xy, self.low, self.high) / self.margin
        depth = depth[reached := np.flatnonzero(depth > 0)]
        return reached, depth**2 * (3 - 2 * depth)


def cover(xy: Floats, most_present: int) -> list[Patch]:
    """Return the patches of sites of shape (n, 2), of which at most so many read at once."""
    endless = np.full(2, np.inf)
    each = len(xy) / most_present
    # Every patch shares a few sites from all over, and so the broad pattern.
    far = farthest_first(xy, round(_FAR * each), np.full(len(xy), np.inf))
    # A box that runs out of a town finds all its nearest sites there, and none in the country.
    own_radius = KDTree(xy).query(xy, [round(_NEIGHBOURS * each) + 1])[0][:, 0]
    patches = []
    for low, high in _halve(xy, -endless, endless, _CORE * each):
        distance = _distance(xy, low, high)
        radius = max(np.sort(distance)[round(_NEAR * each)], 1.0)
        sites = np.union1d(np.flatnonzero(distance <= np.maximum(radius, own_radius)), far)
        patches.append(Patch(low, high, float(radius / 2), sites))
    return patches


def _halve(xy: Floats, low: Floats, high: Floats, most: float) -> Iterator[tuple[Floats, Floats]]:
    if len(xy) <= most:
        yield low, high
        return
    along = np.arange(2) == np.ptp(xy, axis=0).argmax()
    xy, half = xy[np.argsort(xy[:, along].ravel(), kind="stable")], len(xy) // 2
    middle = xy[half - 1 : half + 1].mean(axis=0)
    yield from _halve(xy[:half], low, np.where(along, middle, high), most)
    yield from _halve(xy[half:], np.where(along, middle, low), high, most)


def farthest_first(xy: Floats, count: int, gap: Floats) -> Integers:
    """Choose each next site farthest from those before, given the sites' `gap` at the start."""
    chosen = np.empty(count, dtype=np.intp)
    for k in range(count):
        chosen[k] = gap.argmax()
        gap = np.minimum(gap, np.hypot(*(xy - xy[chosen[k]]).T))
    return chosen


def _distance(xy: Floats, low: Floats, high: Floats) -> Floats:
    east, north = (xy[:, k] - xy[:, k].clip(low[k], high[k]) for k in (0, 1))
    return np.sqrt(east**2 + north**2)
