"""The areas that sensors are upscaled to: a product's pixels, or polygons."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.crs import reproject
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import InputError
from mlfusion.core.raster.grid import Grid, cell_edges
from mlfusion.geostat.observation import Footprints
from mlfusion.io.polygons import Polygon

_MOST_CANDIDATES = 4_000_000  # nodes tried in the boxes of a polygon's parts
_LEAST_COVER = 0.5  # the share of a polygon that must have a product's value
_PRODUCT_NODES = 60  # along a side of a polygon, for the product's mean


class Pixels:
    """The cells of a product in the sensors' box, except those that never have a value.

    Attributes
    ----------
    labels : DataFrame
        Each pixel's centre, ``x`` and ``y``, in the product's CRS.
    holds : sparse array of shape (n_places, n_areas)
        Which of the readings' distinct places lie in which area.
    largest : int
        The area that needs the most nodes.
    """

    def __init__(self, product: Grid, rows: Rows) -> None:
        self.product, self.projection, self.largest = product, rows.projection, 0
        x, y = rows.native[rows.places[0]].T
        found = product.locate(x, y, rows.projection.crs, rows.time[0])
        row, column = found.row[found.inside], found.column[found.inside]
        lines = np.arange(row.min(), row.max() + 1)
        columns = _columns_between(column, len(product.x), found.wraps)
        turn = 360.0 * (columns > columns[-1])  # west of the seam of a grid that circles the globe
        self.x, self.y = product.x[columns] - turn, product.y[lines]
        self.values = product.values.reshape(-1, *product.values.shape[-2:])
        self.wanted = ~np.isnan(self.values[:, lines[:, None], columns]).all(axis=0)
        if not self.wanted.any():
            raise InputError(
                f"The product {product.name!r} has no value among the sensors. Check its mask."
            )
        i, j = np.nonzero(self.wanted)
        self.row, self.column = lines[i], columns[j]
        self.labels = pd.DataFrame({"x": self.x[j], "y": self.y[i]})
        cells = pd.Index(self.row * len(product.x) + self.column)
        area = cells.get_indexer(row * len(product.x) + column)
        pairs = np.flatnonzero(found.inside)[area >= 0], area[area >= 0]
        self.holds = sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(len(x), len(i)))

    def cover(self, per_side: int, which: slice = slice(None)) -> Footprints:
        """Lay nodes over the areas, on the working plane."""
        grid = self.product
        x = cell_edges(grid.x, grid.y)[self.column[which, None] + [0, 1, 1, 0]]
        y = cell_edges(grid.y, grid.x)[self.row[which, None] + [0, 0, 1, 1]]
        corners = np.column_stack([x.ravel(), y.ravel()])
        corners = reproject(corners, grid.crs or self.projection.crs, self.projection.plane)
        return Footprints.pixels(corners.reshape(-1, 4, 2), per_side)

    def sample(self, layers: Integers) -> Floats:
        """Return the product at some of its steps, with shape (n_layers, n_areas)."""
        return self.values[layers[:, None], self.row, self.column].astype(float)


class Polygons:
    """Named areas, with the attributes and methods of `Pixels`."""

    def __init__(self, polygons: Sequence[Polygon], product: Grid | None, rows: Rows) -> None:
        if rows.projection.crs is None and any(polygon.crs is not None for polygon in polygons):
            raise InputError(
                "The polygons have a CRS, but the sensors' is not given. Give it with --crs "
                "(crs= in Python), or 'metres' if both are on a local plane."
            )
        self.product, self.crs, self.plane = product, rows.projection.crs, rows.projection.plane
        self.polygons = [polygon.to_crs(self.plane) for polygon in polygons]
        self.labels = pd.DataFrame({"polygon": [polygon.name for polygon in polygons]})
        places, crs = rows.native[rows.places[0]], rows.projection.crs
        self.holds = sparse.csr_array(np.array([p.contains(places, crs) for p in polygons]).T * 1.0)
        self.largest = int(np.argmax([polygon.area for polygon in self.polygons]))
        for polygon in self.polygons:
            _lay_nodes(polygon, 2)  # refuses a polygon without area before any long work

    def cover(self, per_side: int, which: slice = slice(None)) -> Footprints:
        """Lay about `per_side` squared nodes over each area, on the working plane."""
        return Footprints.of_nodes([_lay_nodes(p, per_side) for p in self.polygons[which]])

    def sample(self, layers: Integers) -> Floats:
        """Return the product's mean over each area that it covers at least half of."""
        grid, blocks = self.product, self.cover(_PRODUCT_NODES)
        assert grid is not None
        x, y = reproject(blocks.nodes, self.plane, self.crs).T
        found = grid.locate(x, y, self.crs, np.datetime64(0, "ns"))
        cells, cell = np.unique(found.row * len(grid.x) + found.column, return_inverse=True)
        weights = blocks.weights @ sparse.csr_array((found.inside, (np.arange(len(x)), cell)))
        values = grid.values.reshape(-1, len(grid.x) * len(grid.y))[layers[:, None], cells].T
        total, share = weights @ np.nan_to_num(values), weights @ ~np.isnan(values)
        return (total / np.where(share >= _LEAST_COVER, share, np.nan)).T


def _columns_between(columns: Integers, width: int, wraps: bool) -> np.ndarray:
    """Return the columns from the westmost to the eastmost, the shorter way round the globe."""
    used = np.unique(columns)
    gaps = np.diff(used, prepend=used[-1] - width)
    widest = int(gaps.argmax()) if wraps else 0
    return (used[widest] + np.arange(width - gaps[widest] + 1)) % width


def _lay_nodes(polygon: Polygon, per_side: int) -> Floats:
    """Return the nodes of a square lattice that fall inside a polygon, which is in metres."""
    boxes = np.array([[rings[0].min(axis=0), rings[0].max(axis=0)] for rings in polygon.parts])
    west_south, extent = polygon.bounds[:2], polygon.bounds[2:] - polygon.bounds[:2]
    spacing = np.sqrt(max(polygon.area, 0)) / per_side
    while spacing > 0:
        # Whole cells fill the polygon's box, so that a rectangle is covered as a pixel is.
        cell = extent / np.maximum(np.round(extent / spacing), 1)
        ends = np.round((boxes - west_south) / cell).astype(int)
        if np.diff(ends, axis=1).astype(float).prod(axis=2).sum() > _MOST_CANDIDATES:
            break
        cells = [np.mgrid[w:e, s:n].reshape(2, -1).T for (w, s), (e, n) in ends]
        nodes = west_south + (np.unique(np.vstack(cells), axis=0) + 0.5) * cell
        nodes = nodes[polygon.contains(nodes)]
        if len(nodes) >= 0.75 * per_side**2:
            return nodes[:: 1 + len(nodes) // (2 * per_side**2)]
        spacing /= 1.5
    raise InputError(
        f"Polygon {polygon.name!r} has next to no area, or its outline crosses itself. "
        "Repair it, or leave it out."
    )
