"""The enhanced spatial and temporal adaptive reflectance fusion model."""

from __future__ import annotations

import numpy as np

from mlfusion.core.arrays import Floats
from mlfusion.products.temporal.base import WindowBlender, weigh_sides
from mlfusion.products.temporal.change import fine_change
from mlfusion.products.temporal.series import Series, of_images


class ESTARFM(WindowBlender):
    """Add to two fine images the converted coarse change of similar cells (Zhu et al. 2010).

    Each cell starts from its nearest clear image on either side of the date, and the one whose
    coarse image is more like the date's counts more. With images on one side only, the nearest
    two give the conversion and the nearest is carried on. The weights are those for one band
    of Kathuria (2021).

    Parameters
    ----------
    window : int, default 31
        The odd width, in fine cells, of the square in which similar cells are sought. It should
        span about two coarse cells.
    n_classes : int, default 4
        Cells are similar if they differ by at most 2 / n_classes standard deviations of the
        image, on both dates.
    n_jobs : int, default -1
        Threads, which do not change the result.
    """

    def _carry(self, series: Series, time: np.datetime64, coarse: Floats) -> Floats:
        (before, earlier), (after, later) = series.around(time)
        first = np.where(before >= 0, before, after)
        second = np.where(before < 0, later, np.where(after < 0, earlier, after))
        values, between = np.full((2, *coarse.shape), np.nan)
        doubts = np.full((2, *coarse.shape), np.nan)
        for index, paired in enumerate(series.paired):
            if (cells := first == index).any():
                changes = fine_change(
                    series, self.window_, np.where(cells, first, -1), second, coarse - paired
                )
                values[cells], between[cells] = (change[cells] for change in changes)
            if (sides := np.stack([before, after]) == index).any():
                doubts = np.where(sides, np.abs(self.window_.mean(coarse - paired)), doubts)
        forward = of_images(series.images, before) + values
        backward = of_images(series.images, after) + values - np.where(before >= 0, between, 0)
        return weigh_sides(series, time, (before, after), (forward, backward), tuple(doubts))
