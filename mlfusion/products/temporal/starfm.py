"""The spatial and temporal adaptive reflectance fusion model."""

from __future__ import annotations

import numpy as np

from mlfusion.core.arrays import Floats, Integers, distinct
from mlfusion.geostat.covariance.kernels import compiled
from mlfusion.products.temporal.base import WindowBlender, weigh_sides
from mlfusion.products.temporal.series import Series

_UNCERTAINTY = 0.05  # of a difference between images, in standard deviations of the fine one


class STARFM(WindowBlender):
    """Average fine value plus coarse change over similar cells (Gao et al. 2006).

    A neighbour counts more the closer it is, the better its fine and coarse values agree, and
    the less its coarse value has changed. Those that agree worse than the centre are left out.
    Each cell uses its nearest clear image on either side of the date, and one is enough.

    Parameters
    ----------
    window : int, default 31
        The odd width, in fine cells, of the square in which similar cells are sought. It should
        span about two coarse cells.
    n_classes : int, default 4
        Cells are similar if they differ by at most 2 / n_classes standard deviations of the image.
    n_jobs : int, default -1
        Threads, which do not change the result.
    """

    def _carry(self, series: Series, time: np.datetime64, coarse: Floats) -> Floats:
        (before, _), (after, _) = series.around(time)
        values, doubts = zip(
            *(self._one_side(series, source, coarse) for source in (before, after)), strict=True
        )
        return weigh_sides(series, time, (before, after), values, doubts)

    def _one_side(self, series: Series, source: Integers, coarse: Floats) -> tuple[Floats, Floats]:
        """Return the blend from each cell's image, and the inverse of its total weight."""
        values, doubts = np.full((2, *coarse.shape), np.nan)
        # One scale for all images, so that the two sides' weights can be compared.
        uncertainty = _UNCERTAINTY * series.spreads.mean() or 1.0
        for index in distinct(source[source >= 0])[0]:
            fine, cells = series.images[index], source == index
            change = coarse - series.paired[index]
            mismatch = np.abs(fine - series.paired[index]) / uncertainty
            weight = 1 / ((1 + mismatch) * (1 + np.abs(change) / uncertainty))
            total, shift = self.window_.scan(
                _weigh_similar,
                (weight, fine, mismatch, change),
                cells,
                self.window_.tolerance(series.spreads[index]),
            )
            # Where the coarse value is unchanged, so is the fine one.
            still = (change[cells] == 0) | (total == 0)
            doubts[cells] = np.where(still, 0, 1 / np.maximum(total, 1e-30))
            values[cells] = fine[cells] + shift * doubts[cells]
        return values, doubts


@compiled
def _weigh_similar(
    layers: Floats, closeness: Floats, rows: Integers, columns: Integers, limits: Floats
) -> Floats:
    """Return the similar cells' total weight, and their weighted departure from the centre."""
    height, width = closeness.shape
    half, zero, limit = height // 2, np.float32(0), limits[0]
    result = np.empty((2, len(rows)), dtype=np.float32)
    for cell in range(len(rows)):
        top, left = rows[cell], columns[cell]
        own = layers[1, top + half, left + half]
        worst = layers[2, top + half, left + half] + np.float32(1)
        total = shift = zero
        for i in range(height):
            row = np.uint64(top + i)
            for j in range(width):
                at = np.uint64(left + j)  # unsigned, or the test for negatives stops vectorising
                difference, weight = layers[1, row, at] - own, layers[0, row, at] * closeness[i, j]
                like = (abs(difference) <= limit) & (layers[2, row, at] <= worst)
                weight = weight if like else zero
                total += weight
                shift += weight * (difference + layers[3, row, at])
        result[0, cell], result[1, cell] = total, shift
    return result
