"""Predict the rows of a table a tile at a time, in bounded memory."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mlfusion.core.arrays import Integers
from mlfusion.core.data.crs import Projection
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning
from mlfusion.core.runtime.parallel import run_threads

if TYPE_CHECKING:
    from mlfusion.models.base import PointModel

# Rows in one tile, and rows times sites, which bound the working memory.
TILE_ROWS = 25_000
_TILE_ENTRIES = 5_000_000


def in_tiles(
    model: PointModel, work: Callable[[Rows], Sequence[np.ndarray]], X: pd.DataFrame
) -> list[np.ndarray]:
    """Apply `work` to the rows of `X` a tile at a time, and join its columns.

    A place's rows go into one tile, so that its projection and its weights, which do not
    depend on the step, are computed once. A cut may still fall within a place, unless the model
    says that it `_needs_whole_places`.
    """
    check_is_fitted(model, "readings_")
    frame, covariates = model.frame_, model.covariates_
    given = set(covariates.grids) & set(frame.levels) & set(getattr(X, "columns", ()))
    # Projecting is slow enough to be left to the threads.
    rows = replace(frame, projection=Projection(None, None)).rows(X, [*covariates.columns, *given])
    if not len(rows):
        return [column[:0] for column in work(covariates.attach(model.readings_[:1]))]
    _check_steps(rows, model.readings_)
    whole = model._needs_whole_places
    by_place = whole or np.ptp(rows.step)
    order = np.argsort(rows.places[1], kind="stable") if by_place else np.arange(len(rows))
    n_sites = int(model.readings_.site.max()) + 1 if model._holds_rows_by_sites else 1
    size = min(TILE_ROWS, max(500, _TILE_ENTRIES // n_sites))
    count = -(-len(rows) // size)
    parts = np.array_split(order, count + (count > 1) * (count % 2))  # so that no core waits
    if whole:
        place = rows.places[1]
        cuts = np.searchsorted(place[order], [place[part[0]] for part in parts])
        parts = np.split(order, np.unique(cuts)[1:])

    def tile(part: Integers) -> Sequence[np.ndarray]:
        return work(covariates.attach(rows[part].projected(frame.projection)))

    columns = []
    for pieces in zip(*run_threads(tile, parts, model.n_jobs, "Predicting"), strict=True):
        joined = np.concatenate(pieces)
        columns.append(np.empty_like(joined))
        columns[-1][order] = joined
    return columns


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
