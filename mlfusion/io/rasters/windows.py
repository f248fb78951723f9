"""Choose the cells of a large raster that some places need."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.crs import Projection, reproject
from mlfusion.core.data.frame import coordinates
from mlfusion.core.data.rows import Rows
from mlfusion.core.raster.grid import Grid, Located, cell_edges

# Bilinear values and patches reach this many cells beyond the one that covers a place.
_MARGIN = 2


class Window(NamedTuple):
    """The part of a raster to read.

    Attributes
    ----------
    points : ndarray of shape (n, 2)
    crs : pyproj.CRS or None
        That of the points. By default, the raster's.
    exact : bool
        Whether to take just the points' box. Otherwise the window has a margin, and a small
        raster is read whole.
    """

    points: Floats
    crs: CRS | None = None
    exact: bool = False

    @classmethod
    def of(cls, rows: Rows) -> Window:
        """Return the window around checked rows."""
        return cls(rows.native[rows.places[0]], rows.projection.crs)

    @classmethod
    def around(cls, table: pd.DataFrame, crs: Any) -> Window:
        """Return the window around a table's ``x`` and ``y``, which are in `crs`."""
        sites = pd.DataFrame(coordinates(table)).drop_duplicates().to_numpy()
        return cls(sites, Projection.around(sites, crs).crs)

    def cells(self, whole: Grid) -> tuple[Integers, Integers]:
        """Return the rows and columns to read. Both are empty if the window misses the grid."""
        points = reproject(self.points, self.crs, whole.crs)
        found = whole.locate(*points.T)
        x, y = points[np.isfinite(points).all(axis=1) if self.exact else found.inside].T
        if not len(x):
            return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
        x_edges, nx = cell_edges(whole.x, whole.y), len(whole.x)
        if whole.crs is not None and whole.crs.is_geographic:
            x = _in_one_piece(x, x_edges)
        if found.wraps:
            x_edges = np.r_[x_edges[:-1] - 360, x_edges[:-1], x_edges + 360]
        spans = np.array([_span(y, cell_edges(whole.y, whole.x)), _span(x, x_edges)])
        # Models that observe a grid look as far out as the network is wide; maps add a tenth.
        width = np.hypot(*np.ptp(spans, axis=1))
        margin = 0 if self.exact else int(max(min(width, 128), 0.15 * width)) + 2 * _MARGIN
        rows, columns = (np.arange(first - margin, last + margin + 1) for first, last in spans)
        if found.wraps:
            columns = np.unique(columns % nx) if len(columns) < 0.9 * nx else np.arange(nx)
        return rows[(rows >= 0) & (rows < len(whole.y))], columns[(columns >= 0) & (columns < nx)]

    def is_held_by(self, grid: Grid) -> bool:
        """Whether a cut grid has the same values around every point as the whole one."""
        x, y = reproject(self.points, self.crs, grid.crs).T
        whole, cut = (g.locate(x, y, time=np.datetime64(0, "ns")) for g in (grid.whole, grid))
        held = cut.inside & (_room(cut) >= _room(whole)).all(axis=0)
        return bool(held[whole.inside].all())


def _room(found: Located) -> Integers:
    """Count the cells, up to the margin, on the four sides of each point."""
    ny, nx = len(found.grid.y), len(found.grid.x)
    room = np.array([found.row, ny - 1 - found.row, found.column, nx - 1 - found.column])
    if found.wraps:
        room[2:] = _MARGIN
    return room.clip(max=_MARGIN)


def _span(points: Floats, edges: Floats) -> tuple[int, int]:
    """Return the first and the last cell that the points touch."""
    first = int(np.searchsorted(edges, points.min(), side="right")) - 1
    return first, max(first, int(np.searchsorted(edges, points.max())) - 1)


def _in_one_piece(longitudes: Floats, edges: Floats) -> Floats:
    """Shift longitudes by whole turns, so that they lie together and on the raster."""
    circle = np.sort(longitudes % 360)
    west = circle[(np.diff(circle, append=circle[0] + 360).argmax() + 1) % len(circle)]
    joined = longitudes - 360 * np.floor((longitudes - west) / 360 + 1e-12)
    joined -= 360 * np.round((joined.min() + joined.max() - edges[0] - edges[-1]) / 720)
    on_raster = longitudes - 360 * np.floor((longitudes - edges[0]) / 360)
    # The short way between two points on a wide raster may lead through its gap.
    has_gap = np.ptp(edges) < 360 - 0.01 * (edges[1] - edges[0])
    return on_raster if has_gap and (on_raster <= edges[-1]).all() else joined
