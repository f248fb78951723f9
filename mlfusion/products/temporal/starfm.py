"""The spatial and temporal adaptive reflectance fusion model, and its enhanced form."""

import numpy as np
from scipy.special import stdtrit

from mlfusion.core.arrays import Floats, Integers, distinct
from mlfusion.geostat.covariance.kernels import compiled
from mlfusion.products.temporal.base import Series, Window, WindowBlender, of_images, weigh_sides

_UNCERTAINTY = 0.05  # of a difference between images, in standard deviations of the fine one
_PUREST = 0.01  # added to the relative difference of fine and coarse, which may be 0
_STEEPEST = 5.0
_FEWEST = 5  # similar cells for a slope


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


def fine_change(
    series: Series, window: Window, first: Integers, second: Integers, change: Floats
) -> tuple[Floats, Floats]:
    """Convert a coarse change into that of the fine cells.

    Parameters
    ----------
    first, second : ndarray of shape (ny, nx)
        The images on which each cell is compared with its neighbours. Without a second (-1)
        the conversion is 1, and without a first the cell takes the coarse change as it is.
    change : ndarray of shape (ny, nx)

    Returns
    -------
    converted, between : ndarray of shape (ny, nx)
        That change, and the coarse one from the first image to the second, both weighted over
        the similar cells and converted. They are 0 where the coarse product says nothing.
    """
    converted, between = np.nan_to_num(change), np.zeros_like(change)
    count = len(series.times)
    pairs = np.where(first < 0, -1, first * count + np.where(second < 0, first, second))
    for pair in distinct(pairs[first >= 0])[0]:
        dates, cells = list(divmod(pair, count)), pairs == pair
        fine, coarse = series.images[dates], series.paired[dates]
        impurity = np.abs(fine - coarse) / np.maximum(np.abs(fine) + np.abs(coarse), 1e-30)
        layers = 1 / (impurity.mean(axis=0) + _PUREST), *fine, *coarse, change
        tolerances = [window.tolerance(spread) for spread in series.spreads[dates]]
        sums = window.scan(_similar_moments, layers, cells, *tolerances)
        known = all(series.covers(time) for time in series.times[dates])
        slope = _conversion(sums[1], *sums[2:], least=max(tolerances)) if known else 1
        converted[cells], between[cells] = slope * sums[0], slope * sums[1]
    return converted, between


def _conversion(
    between: Floats, count: Floats, cc: Floats, cf: Floats, ff: Floats, *, least: float
) -> Floats:
    """Return the slope of fine on coarse where it is significant at 0.05 and credible, else 1."""
    freedom = np.maximum(2 * count.astype(int) - 2, 1)
    critical = stdtrit(np.arange(1, freedom.max() + 1), 0.975)[freedom - 1]
    cc, cf, ff = cc.astype(float), cf.astype(float), ff.astype(float)
    significant = cf**2 * freedom > critical**2 * (cc * ff - cf**2)
    slope = cf / np.maximum(cc, 1e-300)
    # Cells differ by up to `least` and still count as similar, so a smaller change tells nothing.
    credible = (count >= _FEWEST) & (np.abs(between) > least) & (slope > 0) & (slope <= _STEEPEST)
    return np.where(significant & credible, slope, 1)


@compiled
def _similar_moments(
    layers: Floats, closeness: Floats, rows: Integers, columns: Integers, limits: Floats
) -> Floats:
    """Return two weighted mean changes, the count of similar cells, and their centred moments."""
    height, width = closeness.shape
    half, zero, one = height // 2, np.float32(0), np.float32(1)
    result = np.zeros((6, len(rows)), dtype=np.float32)
    limit1, limit2 = limits[0], limits[1]
    for cell in range(len(rows)):
        top, left = rows[cell], columns[cell]
        own1, own2 = layers[1, top + half, left + half], layers[2, top + half, left + half]
        # Moments about the centre's values keep their digits in single precision.
        level = layers[3, top + half, left + half]
        total = change = between = n = c = f = cc = cf = ff = zero
        for i in range(height):
            row = np.uint64(top + i)
            for j in range(width):
                at = np.uint64(left + j)  # unsigned, or the test for negatives stops vectorising
                weight = layers[0, row, at] * closeness[i, j]
                f1, f2 = layers[1, row, at] - own1, layers[2, row, at] - own2
                c1, c2 = layers[3, row, at] - level, layers[4, row, at] - level
                like = one if (abs(f1) <= limit1) & (abs(f2) <= limit2) & (weight > 0) else zero
                f2 += own2 - own1
                weight *= like
                total += weight
                change += weight * layers[5, row, at]
                between += weight * (c2 - c1)
                n += like
                c += like * (c1 + c2)
                f += like * (f1 + f2)
                cc += like * (c1 * c1 + c2 * c2)
                cf += like * (c1 * f1 + c2 * f2)
                ff += like * (f1 * f1 + f2 * f2)
        if n > 0:
            result[0, cell], result[1, cell], result[2, cell] = change / total, between / total, n
            result[3, cell] = cc - c * c / (2 * n)
            result[4, cell] = cf - c * f / (2 * n)
            result[5, cell] = ff - f * f / (2 * n)
    return result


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
