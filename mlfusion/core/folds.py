"""Deal whole sensors into folds."""

from __future__ import annotations

import numpy as np

from mlfusion.core.arrays import Integers


def deal_units(unit: Integers, n_folds: int, seed: int) -> Integers:
    """Give each row the fold of its unit, at random; there are at most as many folds as units."""
    units, position = np.unique(unit, return_inverse=True)
    return (np.random.default_rng(seed).permutation(len(units)) % n_folds)[position]
