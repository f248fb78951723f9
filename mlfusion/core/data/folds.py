"""Assign whole sensors to folds, and predict each fold without it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mlfusion.core.arrays import Integers, Mask
from mlfusion.core.runtime.parallel import run_threads


def assign_folds(group: Integers, n_folds: int, seed: int) -> Integers:
    """Give each row the fold of its sensor group, at random; at most one fold for each group."""
    groups, position = np.unique(group, return_inverse=True)
    return (np.random.default_rng(seed).permutation(len(groups)) % n_folds)[position]


def predict_folds(
    predict: Callable[[Mask], Sequence[np.ndarray]],
    fold: Integers,
    n_jobs: int | None,
    description: str,
) -> list[np.ndarray]:
    """Call `predict` with the mask of each fold's rows, and join its columns in the rows' order."""
    masks = [fold == number for number in np.unique(fold)]
    back = np.argsort(np.argsort(fold, kind="stable"))
    parts = run_threads(predict, masks, n_jobs, description)
    return [np.concatenate(pieces)[back] for pieces in zip(*parts, strict=True)]
