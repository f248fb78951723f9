"""Fingerprints of inputs, by which interrupted work is recognised when it is resumed."""

import hashlib
import json

import numpy as np

from mlfusion.core.data.rows import Rows
from mlfusion.core.raster.grid import Grid


def digest_rows(rows: Rows) -> str:
    """Fingerprint readings and covariates, whatever the order of their rows and columns."""
    table = rows.covariates.sort_index(axis=1)
    columns = [*rows.native.T, rows.time.astype("datetime64[ms]").astype(float), rows.group]
    columns += [rows.value, *(getattr(table[name].array, "codes", table[name]) for name in table)]
    numbers = np.array(columns, dtype=float)
    return digest_arrays(list(table), [numbers[:, np.lexsort(numbers)]])


def digest_grid(grid: Grid) -> str:
    """Fingerprint a grid's values and axes, wherever its file lies."""
    times = [t.astype("datetime64[ms]") for t in (grid.times, grid.bounds) if t is not None]
    return digest_arrays([str(grid.categorical)], [grid.x, grid.y, *times, *grid.values])


def digest_arrays(names: list[str], arrays: list[np.ndarray]) -> str:
    """Fingerprint some words and numbers."""
    digest = hashlib.sha256(json.dumps(names).encode())
    for array in arrays:
        # One byte order and one spelling of NaN, so that every machine agrees.
        numbers = array.astype("<f8")
        digest.update(np.where(np.isnan(numbers), np.inf, numbers).astype("<f8").tobytes())
    return digest.hexdigest()
