"""Predict the rows of a table a tile at a time, in bounded memory."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mlfusion.core.errors import DataWarning
from mlfusion.core.parallel import run_threads
from mlfusion.core.rows import Rows

if TYPE_CHECKING:
    from mlfusion.models.base import PointModel

# Rows times sites in one tile, which bounds the working memory.
TILE_ENTRIES = 2_000_000


def in_tiles(
    model: PointModel, work: Callable[[Rows], Sequence[np.ndarray]], X: pd.DataFrame
) -> list[np.ndarray]:
    """Apply `work` to the rows of `X` a tile at a time, and join its columns."""
    check_is_fitted(model, "readings_")
    given = set(model.covariates_.grids) & set(model.frame_.levels) & set(getattr(X, "columns", ()))
    rows = model.frame_.rows(X, [*model.covariates_.columns, *given])
    wanted = len(rows)
    rows = rows if wanted else model.readings_[:1]  # to learn the types of an empty result
    _check_steps(rows, model.readings_)
    size = max(500, TILE_ENTRIES // (int(model.readings_.site.max()) + 50))
    tiles = run_threads(
        lambda start: work(model.covariates_.attach(rows[start : start + size])),
        range(0, len(rows), size),
        model.n_jobs,
        "Predicting",
    )
    return [np.concatenate(parts)[:wanted] for parts in zip(*tiles, strict=True)]


def _check_steps(rows: Rows, readings: Rows) -> None:
    """Warn of times outside the record, which are often a mistyped year."""
    if rows.step.min() < readings.step[0] or rows.step.max() > readings.step[-1]:
        first, last = pd.DatetimeIndex(readings.time[[0, -1]]).date
        warnings.warn(
            f"Some times to predict lie outside the readings' period, {first} to {last}. "
            "With no reading to go on, they are marked unsupported.",
            DataWarning,
            stacklevel=5,
        )
