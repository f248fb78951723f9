"""Add the columns of a second table, such as rain, to the readings of its sensors and times."""

import os
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from mlfusion.core.data.frame import RESERVED
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.time.steps import TimeAxis
from mlfusion.io.tables import headers
from mlfusion.io.tables.columns import (
    columns_of,
    find_roles,
    lengthened,
    named_roles,
    read_measures,
    sensor_names,
)
from mlfusion.io.tables.formats.opening import read_sheet, split_sheet
from mlfusion.io.tables.selection import Selection
from mlfusion.io.tables.sensor_files import Record
from mlfusion.io.tables.sheet import Conventions, Notes
from mlfusion.io.tables.steps import Stepping
from mlfusion.io.tables.time_columns import spare_time_columns
from mlfusion.io.tables.times import read_time, refuse_unnamed_time

_LEAST_MATCHED = 0.5


def with_joined(
    table: pd.DataFrame,
    path: str | os.PathLike[str],
    stepping: Stepping,
    conventions: Conventions,
    selection: Selection,
    notes: Notes,
) -> pd.DataFrame:
    """Give the readings with a table's columns as covariates, matched by sensor, time or both.

    The table is gathered into steps by `stepping`, whose ``aggregate`` is the user's for it.
    """
    record = _read(path, set(table["sensor"]), conventions, selection, notes)
    other, source = record.table, record.source
    names = [name for name in other if name not in RESERVED]
    if not names:
        raise InputError(f"--join: {source} has no column to add. Leave it out.")
    if shared := [name for name in names if name in table]:
        raise InputError(
            f"--join: {source} and the readings both have {headers.listed(shared)}. Rename one, "
            "or leave out both with --ignore."
        )
    wanted = pd.DataFrame(index=table.index)
    sensors = other["sensor"].dropna().unique()
    if table["sensor"].isin(sensors).any():
        wanted["sensor"] = table["sensor"]
    elif len(sensors) > 1 or "time" not in other:
        raise InputError(
            f"--join: {source} names none of the sensors, such as {table['sensor'].iloc[0]!r}. "
            "Give it a column 'sensor' with their names, or one row a time for all of them."
        )
    if "time" in other:
        if "time" not in table:
            raise InputError(f"--join: {source} has times, but the readings have none. Add them.")
        axis = _axis(table)
        other = _in_steps(record, axis, stepping)
        other["time"] = axis.index(other["time"].to_numpy())
        wanted["time"] = axis.index(table["time"].to_numpy())
    keys = list(wanted)
    _check_unique(other := other.drop_duplicates([*keys, *names]), keys, source)
    added = wanted.merge(other[[*keys, *names]], how="left", on=keys)[names].set_axis(table.index)
    share = added.notna().any(axis="columns").mean()
    sentence = f"joined {headers.listed(names)} by {' and '.join(keys)}, to {share:.0%} of the rows"
    notes.add(f"{sentence}.", source)
    if share < _LEAST_MATCHED:
        warnings.warn(
            f"{source}: {sentence} only. Check its sensors' names and its times.",
            DataWarning,
            stacklevel=3,
        )
    return pd.concat([table, added], axis="columns")


def _read(
    path: str | os.PathLike[str],
    sensors: set[str],
    conventions: Conventions,
    selection: Selection,
    notes: Notes,
) -> Record:
    """Read the covariates, at no place. A column ``value`` takes the name of its sheet or file."""
    hints = list(columns_of(conventions.named))
    sheet = read_sheet(path, lambda header: not headers.has_value(header), hints=hints)
    source = sheet.source
    named = named_roles(list(sheet.cells), conventions, source, optional=RESERVED)
    sheet = lengthened(sheet, sensors, named, None) or sheet
    file, tab = split_sheet(os.fspath(path))
    stem = tab or file.name.partition(".")[0]
    own = {name: stem for name in sheet.cells if headers.plain_name(name) == "value"}
    cells = sheet.cells if stem in sheet.cells or len(own) > 1 else sheet.cells.rename(columns=own)

    roles = find_roles(cells, source, named, placed=False)
    others = cells.drop(columns=list(columns_of(roles)))
    place = [*roles.pop("x", ()), *roles.pop("y", ()), *filter(headers.is_coordinate, others)]
    roles["unused"] = place + selection.unread(others) + spare_time_columns(others)
    table = read_measures(replace(sheet, cells=cells), roles, conventions, notes)
    table = selection.columns(table).assign(x=0.0, y=0.0, sensor="")
    if "sensor" in roles:
        table["sensor"] = sensor_names(cells[roles["sensor"]], typed=sheet.typed)
    stamps = "instants"
    if "time" in roles:
        series = table[["sensor"]]
        table["time"], stamps = read_time(cells[roles["time"]], source, conventions, notes, series)
    else:
        refuse_unnamed_time(table, source)
    processing = {sheet.processing.get(name, "") for name in table} - {"", "Smp"}
    table = table[table["sensor"].notna()].drop_duplicates().reset_index(drop=True)
    return Record(table, source, processing=min(processing, default=""), stamps=stamps)


def _in_steps(record: Record, axis: TimeAxis, stepping: Stepping) -> pd.DataFrame:
    """Bring the table to the readings' steps, one column at a time, since each has its gaps."""
    table, source = record.table, record.source
    _check_unique(table, ["sensor", "time"], source)
    ratio = _axis(table).nanoseconds / axis.nanoseconds
    if ratio > 1.5 and not axis.daily:
        raise InputError(
            f"--join: {source} has longer steps than the readings. Gather these to match, as with "
            "--step 1D."
        )
    if ratio < 0.75 and stepping.aggregate is None:
        raise InputError(
            f"--join: {source} has shorter steps than the readings. Give the readings' step, as "
            "with --step 1D, and --join-aggregate sum for amounts such as rain, or else mean."
        )
    keys, columns = ["sensor", "time"], []
    for name in table.columns.drop([*keys, "x", "y"]):
        part = table[[*keys, "x", "y", name]].dropna()
        is_number = part[name].dtype.kind == "f"
        part = part.rename(columns={name: "value"}) if is_number else part.assign(value=0.0)
        if len(part):
            part = stepping.apply(stepping.with_instants(replace(record, table=part)), Notes())
        columns.append(part.set_index(keys)["value" if is_number else name].rename(name))
    return pd.concat(columns, axis="columns", sort=False).reset_index()


def _axis(table: pd.DataFrame) -> TimeAxis:
    return TimeAxis.of(table["time"].to_numpy(), pd.factorize(table["sensor"])[0])


def _check_unique(table: pd.DataFrame, keys: list[str], source: str) -> None:
    if (again := np.flatnonzero(table.duplicated(keys))).size:
        sensor = table["sensor"].iloc[again[0]]
        raise InputError(
            f"--join: {source} has differing rows for one {' and '.join(keys)}"
            f"{f', as for {sensor!r}' if sensor else ''}. Keep one row for each."
        )
