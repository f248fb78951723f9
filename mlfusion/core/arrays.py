"""Names for the array types in signatures, and the numbering of distinct integers."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Integers = NDArray[np.integer]
Mask = NDArray[np.bool_]
Times = NDArray[np.datetime64]


def distinct(numbers: Integers) -> tuple[Integers, Integers]:
    """Return the ascending distinct numbers, and each one's position there, without a sort."""
    if not len(numbers) or np.ptp(numbers) > 4 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    least = numbers.min()
    taken = np.bincount(above := numbers - least) > 0
    return np.flatnonzero(taken) + least, (taken.cumsum() - 1)[above]
