"""The blocks that sensors are upscaled to: pixels or polygons, over windows of time."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mlfusion.core.arrays import Floats, Integers, Times
from mlfusion.core.data.crs import reproject
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.core.time.periods import select_steps
from mlfusion.geostat.observation import Footprints
from mlfusion.io.polygons import Polygon
from mlfusion.models.observations.sources import pixel_corners

_MOST_CANDIDATES = 4_000_000  # nodes tried in the boxes of a polygon's parts
_LEAST_COVER = 0.5  # the share of a polygon that must have a product's value
_PRODUCT_NODES = 60  # along a side of a polygon, for the product's mean
_DAY, _INSTANT = np.timedelta64(1, "D"), np.timedelta64(0, "ns")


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
        crs, plane = self.product.crs or self.projection.crs, self.projection.plane
        corners = pixel_corners(self.product, self.row[which], self.column[which], crs, plane)
        return Footprints.pixels(corners, per_side)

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


class Windows(NamedTuple):
    """Each window's label, its first and last step with shape (n, 2), and the product's layer."""

    time: Times
    steps: Integers
    layer: Integers


def choose_windows(
    rows: Rows, timed: bool, product: Grid | None, time: Any, window: str | None
) -> Windows:
    """Return the windows that hold a reading; see `upscale` for the rules."""
    if not timed:
        layers = 1 if product is None or product.times is None else len(product.times)
        if time is not None or window is not None or layers > 1:
            raise InputError(
                "The readings have no column 'time'. Add it, or give no time or window, and a "
                "product of one step."
            )
        return Windows(rows.time[:1], np.tile(rows.step[:1], (1, 2)), np.zeros(1, dtype=int))
    length = None if window is None else _duration(window)
    is_static = product is not None and product.times is None
    asked = np.unique(rows.step)
    if time is not None or is_static:
        asked = np.unique(rows.axis.index(select_steps(time, rows)))

    if product is not None and product.times is not None:
        start, end = _product_periods(product.times, product.bounds, length)
        windows = Windows(product.times, _steps_within(start, end, rows), np.arange(len(start)))
    else:
        steps = np.column_stack([asked, asked])
        if is_static and length is not None:
            raise InputError("The product has no times to put a window on. Give a period as time.")
        if is_static:
            steps = asked[[0, -1]][None]
        elif length is not None:
            origin = rows.axis.start(asked[0])
            start = origin + length * np.unique((rows.axis.start(asked) - origin) // length)
            steps = _steps_within(start, start + length, rows).clip(max=asked[-1])
        windows = Windows(rows.axis.start(steps[:, 0]), steps, np.zeros(len(steps), dtype=int))

    kept = _holds_any(windows.steps, asked) & _holds_any(windows.steps, np.unique(rows.step))
    if not kept.any():
        first, last = pd.DatetimeIndex([rows.time.min(), rows.time.max()]).date
        raise InputError(
            f"No window to upscale to holds a reading; those run from {first} to {last}. Check "
            "the time asked for, and the product's dates."
        )
    windows = Windows(windows.time[kept], windows.steps[kept], windows.layer[kept])
    if len(np.unique(windows.steps, axis=0)) < len(windows.steps):
        warnings.warn(
            "The product's steps are shorter than the readings', so several are compared with "
            "the same readings. Average the product to the readings' step first.",
            DataWarning,
            stacklevel=3,
        )
    return windows


def _duration(window: str) -> np.timedelta64:
    try:
        length = pd.Timedelta(window)
    except ValueError:
        length = pd.Timedelta(0)
    # A bare number would be read as nanoseconds.
    if not length >= pd.Timedelta("1s"):
        raise InputError(f"The window is {window!r}. Give a duration such as 30min, 6h or 7D.")
    return length.as_unit("ns").to_timedelta64()


def _product_periods(
    times: Times, bounds: Times | None, length: np.timedelta64 | None
) -> tuple[Times, Times]:
    if bounds is not None and length is None:
        return bounds[:, 0], bounds[:, 1]
    if (times == times.astype("datetime64[D]")).all():
        return times, times + (_DAY if length is None else length)
    half = _INSTANT if length is None else length // 2
    return times - half, times + half


def _steps_within(start: Times, end: Times, rows: Rows) -> Integers:
    """Return the first and last step stamped in each period, else the step at its middle."""
    axis = rows.axis
    stamp = select_steps(None, rows)
    delay = stamp - axis.start(axis.index(stamp))

    def first_from(time: Times) -> Integers:
        step = axis.index(time - delay)
        return step + (axis.start(step) + delay < time)

    first, last = first_from(start), first_from(end) - 1
    middle = start + (end - start) // 2
    short = (last < first) & axis.is_sampled(middle)
    return np.where(short[:, None], axis.index(middle)[:, None], np.column_stack([first, last]))


def _holds_any(windows: Integers, steps: Integers) -> np.ndarray:
    return np.searchsorted(steps, windows[:, 1], "right") > np.searchsorted(steps, windows[:, 0])
