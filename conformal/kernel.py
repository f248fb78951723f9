"""Weigh scores by their distance in space and time, and shrink the result to the global one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from mlfusion.conformal.residuals import Band, Pool, Residuals
from mlfusion.core.arrays import Floats, Integers

_TILE_ENTRIES = 1_000_000
# Below one witness's weight, the scores say nothing about the place.
_LEAST_WEIGHT = 1.0


@dataclass(frozen=True)
class Kernel:
    """Weights ``exp(-d**2 / (2 space**2) - |lag| / time)``, in metres and steps.

    Attributes
    ----------
    space, time, window : float
        The bandwidths, and the greatest lag with any weight.
    by_sensor : bool
        Whether a sensor's scores together weigh at most one.
    shrinkage : float
        The number of witnesses that the global interval is worth.
    bias : bool
        Whether the interval is moved towards the weighted median.
    """

    by_sensor: bool
    space: float = np.inf
    time: float = np.inf
    window: float = np.inf
    shrinkage: float = 0.0
    bias: bool = False

    def in_time(self, residuals: Residuals, step: int) -> tuple[Integers, Floats]:
        """Return which scores have weight at a step, and that weight."""
        lag = step - residuals.step
        near = abs(lag) <= self.window
        kept = np.flatnonzero(near & (lag > 0) if residuals.scheme.causal else near)
        weight = np.exp(-abs(lag[kept]) / self.time)
        if self.by_sensor:
            group = residuals.group[kept]
            weight = weight / np.maximum(np.bincount(group, weight), 1)[group]
        return kept, weight

    def in_space(self, xy: Floats, sites: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield tiles of the places, each with its weights of shape (n, n_sites)."""
        size = max(1, _TILE_ENTRIES // len(sites))
        for start in range(0, len(xy), size):
            tile = slice(start, start + size)
            yield tile, np.exp(-0.5 * (cdist(xy[tile], sites) / self.space) ** 2)

    def band(
        self,
        residuals: Residuals,
        pool: Pool,
        xy: Floats,
        step: int,
        level: float,
        without: Integers | None = None,
    ) -> Band:
        """Return the intervals of places at one step, each `without` one unit's scores."""
        from mlfusion.conformal import places  # Numba is slow to import.

        overall = pool.half_width(level)
        band = Band.everywhere(overall, len(xy), supported=False)
        kept, weight = self.in_time(residuals, step)
        if not kept.size:
            return band
        _, first, site = np.unique(residuals.site[kept], return_index=True, return_inverse=True)
        score, sources = residuals.score[kept], kept[first]
        total, trust, centre, local = places.localise(
            places.tabulate(score if self.bias else abs(score), site, weight, len(first)),
            np.array(xy, dtype=float, order="C"),
            np.array(residuals.xy[sources].T, dtype=float, order="C"),
            residuals.group[sources].astype(np.int64),
            np.array(() if without is None else without, dtype=np.int64),
            float(self.space),
            float(self.shrinkage),
            bool(self.bias),
            float(level),
            float(pool.count if self.by_sensor == pool.by_sensor else len(pool.score)),
        )
        usable = np.isfinite(local)
        band.centre[:] = np.where(usable, centre, 0)
        if np.isfinite(overall):
            band.half_width[:] += trust * (np.where(usable, local, overall) - overall)
        band.supported[:] = usable & (total >= _LEAST_WEIGHT)
        return band


def spacing(residuals: Residuals, neighbour: int) -> float:
    """Return the median distance in metres from a site to its `neighbour`-th nearest."""
    sites = residuals.xy[np.unique(residuals.site, return_index=True)[1]]
    if len(sites) == 1:
        return np.inf
    distance, _ = KDTree(sites).query(sites, [min(neighbour + 1, len(sites))])
    return float(np.median(distance))
