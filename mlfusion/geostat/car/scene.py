"""One date's data, reduced to standardised sums over cells and blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlfusion.core.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Scene:
    """Two products and a covariate, each with mean 0 and variance 1. Build it with `gather`.

    Attributes
    ----------
    shape : (int, int)
        The rows and columns of the n cells, which are numbered row by row.
    block : ndarray of shape (n,)
        The block of each cell, from 0 to m - 1.
    size, coarse : ndarray of shape (m,)
        Each block's number of cells, and its coarse value or NaN.
    count, mean : ndarray of shape (n,)
        Of each cell's fine values. The mean of none is 0.
    freedom, scatter : ndarray of shape (m,)
        The degrees of freedom and sum of squares of a block's fine values about their cells' means.
    covariate : ndarray of shape (n,), or None
        0 where it is missing.
    coarse_scale, fine_scale : (float, float)
        The mean and standard deviation that were taken out.
    """

    shape: tuple[int, int]
    block: Integers
    size: Floats
    coarse: Floats
    count: Floats
    mean: Floats
    freedom: Floats
    scatter: Floats
    covariate: Floats | None
    coarse_scale: tuple[float, float]
    fine_scale: tuple[float, float]

    @classmethod
    def gather(
        cls,
        block: Integers,
        coarse: Floats,
        cell: Integers,
        fine: Floats,
        covariate: Floats | None = None,
    ) -> Scene:
        """Reduce the data. Each of the three must vary.

        Parameters
        ----------
        block : ndarray of shape (ny, nx)
            Each cell's position in `coarse`. Every position occurs.
        coarse : ndarray of shape (m,)
        cell, fine : ndarray of shape (k,)
            Each fine value's cell, and the value.
        covariate : ndarray of shape (ny, nx), optional
        """
        (ny, nx), block, m = block.shape, block.ravel().astype(np.intp), len(coarse)
        coarse, coarse_scale = _standardise(coarse)
        fine, fine_scale = _standardise(fine)
        count = np.bincount(cell, minlength=ny * nx).astype(float)
        mean = np.bincount(cell, fine, ny * nx) / np.maximum(count, 1)
        return cls(
            shape=(ny, nx),
            block=block,
            size=np.bincount(block, minlength=m).astype(float),
            coarse=coarse,
            count=count,
            mean=mean,
            freedom=np.bincount(block, np.maximum(count - 1, 0), m).astype(float),
            scatter=np.bincount(block[cell], (fine - mean[cell]) ** 2, m).astype(float),
            covariate=None if covariate is None else np.nan_to_num(_standardise(covariate)[0]),
            coarse_scale=coarse_scale,
            fine_scale=fine_scale,
        )

    def block_sums(self, values: Floats) -> Floats:
        """Add up values of shape (n,) in each block."""
        return np.bincount(self.block, values, len(self.size)).astype(float)


def _standardise(values: Floats) -> tuple[Floats, tuple[float, float]]:
    values = np.asarray(values, dtype=float).ravel()
    centre, spread = float(np.nanmean(values)), float(np.nanstd(values))
    return (values - centre) / spread, (centre, spread)
