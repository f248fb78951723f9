"""Read the columns of a sheet by their roles: sensor, time, place, value and covariates."""

import re

import pandas as pd

from mlfusion.core.errors import InputError
from mlfusion.io.tables import headers
from mlfusion.io.tables.cells import (
    NumberReader,
    as_labels,
    as_text,
    cell_name,
    without_fill_values,
)
from mlfusion.io.tables.sheet import Conventions, Notes, Sheet, counted
from mlfusion.io.tables.times import time_columns

Roles = dict[str, list[str]]

_ROLES = ("sensor", "time", "x", "y", "value")
_ROW_LABELS = re.compile(r"|Unnamed: 0(\.\d+)?|index|level_0|__index_level_\d+__")
_TEXT_KINDS = ("string", "categorical", "boolean")
_OPAQUE_KINDS = ("bytes", "mixed")  # Geometries and lists in Parquet.


def find_roles(cells: pd.DataFrame, source: str, *, placed: bool = True) -> Roles:
    """Give the columns of the place if `placed`, and of the sensor and time if there are any."""
    names = list(cells)
    roles = {}
    if sensor := headers.find_sensor(names, source):
        roles["sensor"] = [sensor]
    if time := time_columns(cells, source):
        roles["time"] = time
    if placed:
        x, y = headers.find_place(names, source)
        roles |= {"x": [x], "y": [y]}
    return roles


def columns_of(roles: Roles) -> set[str]:
    """Give every column that has a role."""
    return {name for names in roles.values() for name in names}


def read_measures(
    sheet: Sheet, roles: Roles, conventions: Conventions, notes: Notes
) -> pd.DataFrame:
    """Read the coordinates and the value if they have a role, and the covariates."""
    cells, source = sheet.cells, sheet.source
    required = {role: roles[role][0] for role in ("x", "y", "value") if role in roles}
    taken = columns_of(roles)
    kinds = {name: pd.api.types.infer_dtype(cells[name]) for name in cells if name not in taken}
    others = [
        name
        for name, kind in kinds.items()
        if kind not in _OPAQUE_KINDS and not _ROW_LABELS.fullmatch(name)
    ]
    cells = cells[[*required.values(), *others]]
    codes = [float(mark) for mark in conventions.missing if _is_number(mark)]
    if words := [mark for mark in conventions.missing if not _is_number(mark)]:
        cells = cells.apply(lambda column: column.mask(as_text(column).isin(words).to_numpy(bool)))
    reader = NumberReader(cells, source, conventions.decimal)

    def measure(name: str) -> pd.Series:
        written = reader.read(name)
        numbers = without_fill_values(written, source, codes)
        if numbers is not written and (filled := written.count() - numbers.count()):
            notes.add(f"{name!r} has {counted(filled, 'code')} for a missing number.", source)
        return numbers

    columns: dict[str, pd.Series] = {
        role: measure(name) if role == "value" else reader.read(name)
        for role, name in required.items()
    }
    for name in others:
        if name.startswith("Unnamed: "):
            raise InputError(
                f"{cell_name(cells[name], as_text(cells[name]) != '', source)}: this cell has no "
                "header. Name its column, or look for a stray separator in the row."
            )
        if reader.holds_numbers(name) and not (sheet.typed and kinds[name] in _TEXT_KINDS):
            column = measure(name)
        else:
            column = as_labels(cells[name], marks=True, typed=sheet.typed)
        columns[f"{name} (covariate)" if name in _ROLES else name] = column
    if reader.decimal_commas:
        notes.add("numbers have decimal commas.", source)
    return pd.DataFrame(columns, copy=False)


def check_places(table: pd.DataFrame, cells: pd.DataFrame, roles: Roles, source: str) -> None:
    """Refuse a row without its place."""
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    filled = ((x == -999) | (x == -9999)) & (x == y)  # Either alone could be a projected place.
    for axis in "xy":
        if (missing := table[axis].isna().to_numpy() | filled).any():
            raise InputError(
                f"{cell_name(cells[roles[axis][0]], missing, source)}: the coordinate is missing. "
                "Fill it in or delete the row."
            )


def counts_rows(column: pd.Series, table: pd.DataFrame) -> bool:
    """Tell a database's key, new on each row although places recur, from names of sensors."""
    return (
        headers.plain_name(column.name) == "id"
        and column.is_unique
        and table.groupby(["x", "y"]).ngroups <= len(table) / 2
    )


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[+-]?\d+\.?\d*(?:[eE][+-]?\d+)?", text) is not None
