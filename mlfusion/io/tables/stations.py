"""Look up the sensors' places and lasting covariates in a table of their own."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlfusion.core.errors import InputError
from mlfusion.io.tables import headers
from mlfusion.io.tables.cells import as_labels, cell_name
from mlfusion.io.tables.columns import check_places, read_measures
from mlfusion.io.tables.formats.opening import read_sheet
from mlfusion.io.tables.sheet import Conventions, Notes, counted
from mlfusion.io.tables.times import holds_dates


@dataclass(frozen=True)
class Stations:
    """A table with one row a sensor.

    Attributes
    ----------
    names : DataFrame
        Each column that could name the sensors, such as a code and a full name.
    measures : DataFrame
        ``x``, ``y`` and covariates, in the same rows.
    """

    source: str
    names: pd.DataFrame
    measures: pd.DataFrame

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], conventions: Conventions, notes: Notes
    ) -> "Stations":
        """Read the file of ``--stations``."""
        sheet = read_sheet(path, _lists_stations)
        cells, source = sheet.cells, sheet.source
        x, y = headers.find_place(list(cells), source)
        keys = headers.sensor_columns(list(cells))
        if not keys:
            raise InputError(
                f"{source} has no column of sensors: its header reads "
                f"{headers.listed(list(cells))}. Call the column of their names 'sensor'."
            )
        dates = [name for name in cells if holds_dates(cells[name])]  # Such as of installation.
        roles = {"x": [x], "y": [y], "unused": keys + dates}
        measures = read_measures(sheet, roles, conventions, notes)
        notes.add(
            f"{sheet.form}; {counted(len(cells), 'station')}, x is {x!r}, y is {y!r}.", source
        )
        return cls(source, cells[keys].apply(as_labels, typed=sheet.typed), measures)

    @property
    def known(self) -> set[str]:
        """Every name under which a sensor is listed."""
        return {name for _, column in self.names.items() for name in column.dropna()}

    @property
    def has_covariates(self) -> bool:
        """Whether the table gives more than places and depths."""
        return not all(map(headers.is_depth, self.measures.columns.drop(["x", "y"])))

    def look_up(self, sensors: pd.Series, source: str) -> pd.DataFrame:
        """Give the measures of each row's sensor."""
        codes, wanted = pd.factorize(sensors)
        key = max(self.names, key=lambda name: wanted.isin(self.names[name]).sum())
        used = self.names[key].isin(wanted)
        names, measures = self.names[key][used], self.measures[used]
        if len(absent := wanted[~wanted.isin(names)]):
            raise InputError(
                f"{source}: {self.source} does not list {headers.listed(list(absent))}; its column "
                f"{key!r} has {headers.listed(list(self.names[key].dropna()[:3]))} and so on. "
                "Add them there, spelt alike."
            )
        distinct = ~measures.set_index(names.rename(None)).reset_index().duplicated().to_numpy()
        names, measures = names[distinct], measures[distinct]
        if (again := names.duplicated()).any():
            raise InputError(
                f"{cell_name(names, again, self.source)}: {names[again].iloc[0]!r} is listed "
                "twice, differently. Keep one row for each sensor."
            )
        check_places(measures, measures, {"x": ["x"], "y": ["y"]}, self.source)
        rows = np.asarray(pd.Index(names).get_indexer(wanted))[codes]
        return measures.iloc[rows].set_axis(sensors.index)


def _lists_stations(header: Sequence[str]) -> bool:
    return headers.has_place(header) and not headers.has_value(header)
