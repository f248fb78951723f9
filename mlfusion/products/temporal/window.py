"""The moving window in which similar cells are sought."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

from mlfusion.core.arrays import Floats, Mask
from mlfusion.core.runtime.parallel import run_threads

_LANES = 16  # a window's rows are padded to a multiple, so that their loop is all vectorised
_BATCH = 20_000  # cells


@dataclass(frozen=True)
class Window:
    """A square of `width` cells, and the number of classes that sets who is similar."""

    width: int
    n_classes: int
    n_jobs: int | None

    def tolerance(self, spread: float) -> float:
        """Return how far similar cells may differ in an image of this standard deviation."""
        return 2 * spread / self.n_classes

    def mean(self, values: Floats) -> Floats:
        """Return the mean of each cell's window without its missing cells; NaN if all are."""
        known = ~np.isnan(values)
        total, share = (
            uniform_filter(part.astype(float), self.width, mode="constant")
            for part in (np.where(known, values, 0), known)
        )
        return total / np.where(share > 0.5 / self.width**2, share, np.nan)

    def scan(
        self, kernel: Callable[..., Floats], layers: Sequence[Floats], cells: Mask, *limits: float
    ) -> Floats:
        """Run a kernel on the windows of some cells, and return its (n_results, n_cells).

        The kernel gets the padded layers, the closeness of a window's cells to its centre, the
        cells' rows and columns, and the limits. The first layer is a weight, which is 0 in the
        padding and wherever a layer is missing, since compiled code cannot test for NaN.
        """
        half, (ny, nx) = self.width // 2, cells.shape
        lags, spare = np.arange(-half, half + 1), -self.width % _LANES
        closeness = 1 / (1 + np.hypot(lags[:, None], lags) / (self.width / 2))
        closeness = np.pad(closeness, ((0, 0), (0, spare))).astype(np.float32)
        padded = np.zeros((len(layers), ny + 2 * half, nx + 2 * half + spare), dtype=np.float32)
        for inner, layer in zip(padded[:, half : half + ny, half : half + nx], layers, strict=True):
            inner[:] = layer
        missing = ~np.isfinite(padded)
        padded[missing] = 0
        padded[0, missing.any(axis=0)] = 0
        rows, columns = (np.ascontiguousarray(index) for index in np.nonzero(cells))
        bounds = np.array(limits, dtype=np.float32)
        parts = run_threads(
            lambda part: kernel(padded, closeness, rows[part], columns[part], bounds),
            [slice(start, start + _BATCH) for start in range(0, len(rows), _BATCH)],
            self.n_jobs,
            "Weighing similar cells",
        )
        return np.concatenate(parts, axis=1)
