"""Resolve which covariates are known at the targets, and attach the grids' values to rows."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mlfusion.core.data.frame import RESERVED, Frame
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.alignment import align
from mlfusion.core.raster.grid import Grid
from mlfusion.core.settings import as_names
from mlfusion.features.grids import GridCells, check_overlap
from mlfusion.io.rasters.reader import Window, covering, open_grids


@dataclass(frozen=True)
class Covariates:
    """The covariates of a model, by where their values come from.

    Attributes
    ----------
    grids : dict of str to Grid
        Known everywhere. A column of a grid's name only fills the grid's gaps, so that a
        model is calibrated on the values that its maps will get.
    columns : list of str
        Known because the places to predict bring them.
    station_only : list of str
        Numbers known only at the sensors, which reach other places as interpolated fields.
    levels : dict of str to list of str
        The categories of the grids that hold classes.
    """

    grids: dict[str, Grid]
    columns: list[str]
    station_only: list[str]
    levels: dict[str, list[str]]

    @classmethod
    def resolve(cls, frame: Frame, rows: Rows, grids: Any, known: Iterable[str] | None) -> Self:
        """Sort the training table's columns, and check the grids against its rows."""
        window = Window.of(rows)
        opened = {
            f"{name}_grid" if name in RESERVED else name: align(covering(grid, window), rows)
            for name, grid in open_grids(grids, window).items()
        }
        for name, grid in opened.items():
            if grid.timed and not frame.timed:
                raise InputError(
                    f"Grid {name!r} changes with time, but the readings have no column 'time'. "
                    "Add it, or give one step of the grid and end its source in ,static."
                )
            if frame.levels.get(name) and not grid.categorical:
                raise InputError(
                    f"Column {name!r} holds text, but the grid of that name holds numbers. "
                    "Rename or ignore one of them."
                )
            check_overlap(grid, rows)
            if name in rows.numeric:
                _compare(name, grid, rows)
        declared = set(as_names(known))
        if strangers := sorted(declared - set(frame.levels) - set(opened)):
            raise InputError(
                f"{strangers[0]!r} is declared known, but it is not a covariate of the readings. "
                f"Choose from {sorted(frame.levels)}."
            )
        others = sorted(set(frame.levels) - declared - set(opened))
        for name in others:
            if frame.levels[name] is not None:
                warnings.warn(
                    f"Text column {name!r} is not used, as categories cannot be interpolated. "
                    "Declare it known if the places to predict have it, or ignore it.",
                    DataWarning,
                    stacklevel=2,
                )
        classes = {name: grid.values for name, grid in opened.items() if grid.categorical}
        return cls(
            grids=opened,
            columns=sorted(declared - set(opened)),
            station_only=[name for name in others if frame.levels[name] is None],
            levels={name: sorted(_spell(np.unique(v)).dropna()) for name, v in classes.items()},
        )

    @property
    def known(self) -> list[str]:
        """The names of all covariates that are known at the targets."""
        return sorted([*self.columns, *self.grids])

    def products(self, rows: Rows) -> list[str]:
        """Name the grids and the known columns that hold numbers and change with time."""
        grids = [name for name, grid in self.grids.items() if grid.timed and not grid.categorical]
        columns = [name for name in self.columns if name in rows.numeric]
        steps = rows.covariates[columns].groupby([rows.site, rows.step]).mean()
        return [
            *grids,
            *(name for name in columns if steps[name].groupby(level=0).nunique().max() > 1),
        ]

    def attach(self, rows: Rows) -> Rows:
        """Return the rows with a covariate for each grid."""
        if not self.grids:
            return rows
        sampled = GridCells(grids=self.grids, method="linear")._learn(rows)._build(rows)
        covariates = rows.covariates.copy()
        for name, values in sampled.items():
            column, given = pd.Series(values), covariates.get(name)
            if name in self.levels:
                column, given = _spell(values), None if given is None else _spell(given)
            column = column if given is None else column.fillna(given)
            if name in self.levels:
                codes = pd.Index(self.levels[name], dtype=object).get_indexer(column)
                column = pd.Categorical.from_codes(codes, self.levels[name])
            covariates[name] = column
        return rows.with_covariates(covariates)


def _compare(name: str, grid: Grid, rows: Rows) -> None:
    """Warn if a column and the grid of its name do not hold the same quantity."""
    sampled = GridCells(grids={name: grid}, method="cell")._learn(rows)._build(rows)[name]
    difference = (rows.covariates[name] - sampled).abs().median()
    if difference > 0.5 * rows.covariates[name].std() > 0:
        warnings.warn(
            f"Column {name!r} differs from the grid of that name, typically by {difference:.3g}. "
            "The grid is used wherever it has a value. Check their units, or rename one.",
            DataWarning,
            stacklevel=4,
        )


def _spell(classes: Any) -> pd.Series:
    """Write class codes as text, so that a column's 3 and a grid's 3.0 are one level."""
    codes, levels = pd.factorize(classes)
    spelled = [level if isinstance(level, str) else f"{level:.15g}" for level in levels]
    return pd.Series(np.array([*spelled, None], dtype=object)[codes], dtype=object)
