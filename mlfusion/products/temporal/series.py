"""One band's fine images, and the coarse product on their cells at any time."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mlfusion.core.arrays import Floats, Integers, Mask, Times
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.products.rasters import layers_at, locate_cells, missing_everywhere

_DAY = np.timedelta64(1, "D")
_OTHER_UNITS = 20  # a factor between the sensors that no bias explains
_EDGE = 0.05  # share of the fine cells that may overhang the coarse raster unremarked


class Series:
    """A fine and a coarse raster of one variable.

    Attributes
    ----------
    images, paired : ndarray of float32, shape (n_images, ny, nx)
        The fine images that have any clear cell, and the coarse product on their dates.
    clear : ndarray of bool, shape (n_images, ny, nx)
    times, days : ndarray of shape (n_images,)
        The images' times, and the days since the first.
    spreads : ndarray of shape (n_images,)
        Each image's standard deviation.
    offset, contrast : float
        The mean and the variance of fine minus coarse.
    """

    def __init__(self, fine: Grid, coarse: Grid) -> None:
        self.fine, self.coarse = fine, coarse
        fine_times, self.coarse_times = _dates(fine, "fine"), _dates(coarse, "coarse")
        self._located = locate_cells(fine, coarse)
        self._aligned = fine.crs == coarse.crs and all(
            np.array_equal(*axes) for axes in ((fine.x, coarse.x), (fine.y, coarse.y))
        )
        self._ever = ~np.isnan(np.fmax.reduce(coarse.values))
        clear = np.isfinite(fine.values)
        self._kept = np.flatnonzero(clear.any(axis=(1, 2)))
        whole = len(self._kept) == len(clear)
        self.images = fine.values if whole else fine.values[self._kept]
        self.clear, self.times = clear[self._kept], fine_times[self._kept]
        self.days = (self.times - self.times[0]) / _DAY
        if not any(self.covers(time) for time in self.times):
            first, last = self.coarse_times[[0, -1]].astype("datetime64[D]")
            raise InputError(
                f"No image of {fine.name!r} lies within the coarse raster's period, {first} to "
                f"{last}. Give a coarse raster that reaches the date of a fine image."
            )
        self.paired = np.stack([self.coarse_at(time) for time in self.times])
        self.spreads = np.array([np.nanstd(image, dtype=float) for image in self.images])
        differences = self.images - self.paired
        if np.isnan(differences).all():
            raise InputError(
                f"The coarse {coarse.name!r} has no value where the fine {fine.name!r} has one. "
                "Check that the rasters are of one area, and their masks."
            )
        self.offset = float(np.nanmean(differences, dtype=float))
        self.contrast = float(np.nanvar(differences, dtype=float))
        self._warn_of_mismatch(~np.isnan(differences))

    def _warn_of_mismatch(self, both: Mask) -> None:
        own, other = (np.abs(stack[both]).mean() for stack in (self.images, self.paired))
        if 0 < _OTHER_UNITS * min(own, other) < max(own, other):
            warnings.warn(
                f"{self.fine.name!r} is about {own:.3g} in the fine raster and {other:.3g} in the "
                "coarse one, but blending in time needs the same units. Rescale one of them.",
                DataWarning,
                stacklevel=5,
            )
        shown = self.clear.any(axis=0).ravel()
        if (share := 1 - self._located.inside[shown].mean()) > _EDGE:
            warnings.warn(
                f"{share:.0%} of the fine cells lie outside the coarse raster, so they rest on "
                "the fine images alone. Give a coarse raster that covers them.",
                DataWarning,
                stacklevel=5,
            )

    def covers(self, time: np.datetime64) -> bool:
        """Say whether a time lies within the coarse record."""
        within = self.coarse_times[0] <= time <= self.coarse_times[-1]
        return bool(within or layers_at(self.coarse, np.array([time]))[0] >= 0)

    def snapped(self, time: np.datetime64) -> np.datetime64:
        """Return the time of the fine image of that day or step, if there is one."""
        own = self.times[self._kept == layers_at(self.fine, np.array([time]))[0]]
        return own[0] if len(own) else time

    def day(self, time: np.datetime64) -> float:
        """Return the days since the first fine image."""
        return float((time - self.times[0]) / _DAY)

    def coarse_at(self, time: np.datetime64) -> Floats:
        """Return the coarse product on the fine cells, shape (ny, nx).

        A missing day or cell is interpolated linearly in time, and held beyond its last value.
        """
        step = layers_at(self.coarse, np.array([time]))[0]
        lags = (self.coarse_times - (time if step < 0 else self.coarse_times[step])) / _DAY
        before, since = self._nearest_values(np.flatnonzero(lags <= 0)[::-1], lags)
        after, until = self._nearest_values(np.flatnonzero(lags >= 0), lags)
        line = before + (after - before) * since / np.maximum(since + until, 1e-9)
        layer = np.where(np.isnan(line), np.fmax(before, after), line).astype(np.float32)
        if self._aligned:
            return layer
        located = replace(self._located, grid=replace(self._located.grid, values=layer))
        return located.linear().reshape(self.images.shape[1:])

    def _nearest_values(self, steps: Integers, lags: Floats) -> tuple[Floats, Floats]:
        values = np.full(self.coarse.values.shape[1:], np.nan, dtype=np.float32)
        distances = np.zeros_like(values)
        for step in steps:
            if not (missing := np.isnan(values) & self._ever).any():
                break
            values[missing], distances[missing] = self.coarse.values[step][missing], abs(lags[step])
        return values, distances

    def first_clear(self, order: Iterable[int]) -> tuple[Integers, Integers]:
        """Return for each cell the first two of these images that show it; -1 for none."""
        first, second = np.full((2, *self.images.shape[1:]), -1)
        for index in order:
            second[self.clear[index] & (first >= 0) & (second < 0)] = index
            first[self.clear[index] & (first < 0)] = index
        return first, second

    def around(self, time: np.datetime64) -> tuple[tuple[Integers, Integers], ...]:
        """Return each cell's two nearest clear images up to a time, and those after it."""
        count = int(np.searchsorted(self.times, time, side="right"))
        sides = reversed(range(count)), range(count, len(self.times))
        return tuple(self.first_clear(side) for side in sides)


def of_images(stack: Floats, index: Integers) -> Floats:
    """Take each cell from its own image of a stack; NaN where the index is -1."""
    return np.where(index >= 0, np.take_along_axis(stack, index[None], axis=0)[0], np.nan)


def _dates(grid: Grid, role: str) -> Times:
    if grid.times is None:
        raise InputError(
            f"{grid.name!r} of the {role} raster has no dates, which blending in time needs. Give "
            "a file with a time axis, or a series of files with dates in their names."
        )
    if not np.isfinite(grid.values).any():
        raise missing_everywhere(grid, role)
    return grid.times
