"""Sum a table of steps by sites, with weights that depend only on the place."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numba import njit

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.panel import Targets

_CACHED = 200_000  # weights at a time; fewer would have the threads queue for the interpreter
# With more rows at each place than this, one matrix product beats a sum for each row.
_MANY_ROWS = 16


def weigh(targets: Targets, weights: Callable[[slice], Floats], table: Floats) -> Floats:
    """Sum weights times ``table[step]`` over the sites; NaN where the step is lacking.

    `table` has shape (n_steps, n_sites, k), and the result (n, k). `weights` gives those of a
    slice of the places, and is asked for few enough to stay in the processor's cache.
    """
    steps, line = targets.lines
    table = np.ascontiguousarray(table[steps].transpose(0, 2, 1))
    if steps.size and steps[0] < 0:
        table[0] = np.nan
    result = np.empty((len(line), table.shape[1]))
    size = max(64, _CACHED // table.shape[2])
    starts = np.arange(0, len(targets.xy), size)
    order = np.argsort(targets.place, kind="stable")
    parts = np.split(order, np.searchsorted(targets.place, starts[1:], sorter=order))
    for start, rows in zip(starts, parts, strict=True):
        block = weights(slice(start, start + size))
        if len(rows) > len(block) * max(_MANY_ROWS, len(steps) / 4):
            products = (table.reshape(-1, table.shape[2]) @ block.T).reshape(*table.shape[:2], -1)
            result[rows] = products[line[rows], :, targets.place[rows] - start]
        else:
            _by_row(block, start, targets.place, table, line, rows, result)
    return result


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _by_row(
    block: Floats,
    start: int,
    place: Integers,
    table: Floats,
    line: Integers,
    rows: Integers,
    result: Floats,
) -> None:
    for row in rows:
        own, step = place[row] - start, line[row]
        for k in range(table.shape[1]):
            total = 0.0
            for j in range(table.shape[2]):
                total += block[own, j] * table[step, k, j]
            result[row, k] = total
