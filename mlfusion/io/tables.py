"""Read tables of sensor readings and of places to predict."""

import os
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from mlfusion.core.errors import InputError
from mlfusion.io import headers
from mlfusion.io.cells import NumberReader, as_labels, as_text, cell_name, without_fill_values
from mlfusion.io.table_formats import read_cells
from mlfusion.io.table_times import read_time, refuse_unnamed_time, time_columns

_ROLES = ("sensor", "time", "x", "y", "value")
_ROW_LABELS = re.compile(r"|Unnamed: 0(\.\d+)?|index|level_0|__index_level_\d+__")
_TEXT_KINDS = ("string", "categorical", "boolean")
_OPAQUE_KINDS = ("bytes", "mixed")  # Geometries and lists in Parquet.


def read_sensors(path: str | os.PathLike[str], *, value: str | None = None) -> pd.DataFrame:
    """Read a table with one row a reading.

    Separators, decimal marks, encodings, usual header names and marks for missing readings are
    recognised. What could be read in two ways is refused.

    Parameters
    ----------
    path : path
        A CSV, gzipped CSV or Parquet file.
    value : str, optional
        The column of readings, if it is not called ``value``.

    Returns
    -------
    DataFrame
        ``sensor`` (text), ``time`` (UTC, absent if the file has none), ``x``, ``y``, ``value``,
        then the covariates as floats or text. A file without sensors gets one for each place.
        Rows without a value are kept only if they carry a covariate. ``attrs["units"]`` holds
        the units of the value, if the file gives them.

    Raises
    ------
    InputError
        Naming the line and the column, if the file cannot be read with certainty.
    """
    source = os.fspath(path)
    cells = read_cells(path)
    roles = _find_roles(cells.drop(columns=[value], errors="ignore"), source)
    value = headers.find_value(list(cells), value, source)
    if value in _columns_of(roles):
        raise InputError(f"{source}: the column {value!r} holds no readings. Choose another.")
    roles["value"] = [value]

    table = _read_measures(cells, roles, source)
    depths = [name for name in table if headers.is_depth(name)]
    for name in depths:
        _refuse_several_depths(table[name][table["value"].notna()], source)
    table = table.drop(columns=depths)
    if table["value"].isna().all():
        raise InputError(f"{source}: the column {value!r} has no readings. Choose another.")
    if "time" not in roles:
        refuse_unnamed_time(table, source)

    informative = table.drop(columns=["x", "y"]).notna().any(axis="columns")
    if not informative.all():
        table, cells = table[informative], cells[informative]
    table = _with_labels(table, cells, roles, source)
    if "sensor" not in table:
        table.insert(0, "sensor", "place-" + (_place_numbers(table) + 1).astype(str))

    stored = cells.attrs.get("units", {})
    units = headers.header_units(value) or stored.get(value) or stored.get(None)
    table.attrs = {"units": units} if units else {}
    return table


def read_places(
    path: str | os.PathLike[str], *, text: Collection[str] = (), daily: bool | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read a table of places, and perhaps times, at which to predict.

    Parameters
    ----------
    path : path
        A CSV, gzipped CSV or Parquet file, read by the rules of `read_sensors`.
    text : collection of str
        Columns that are categories in the readings, and so stay text even if they look numeric.
    daily : bool, optional
        Whether the readings' steps are whole days; see `parse_times`.

    Returns
    -------
    written : DataFrame
        The file's rows, columns and text. ``attrs["types"]`` tells `write_table` which text
        stands for numbers and times, for a format that has types.
    places : DataFrame
        The same rows, with ``sensor`` and ``time`` if the file has them, ``x``, ``y`` and the
        covariates. A ``value`` column is no covariate, and is left out.
    """
    source = os.fspath(path)
    cells = read_cells(path)
    roles = _find_roles(cells, source)
    readings = [name for name in cells if headers.plain_name(name) == "value"]
    places = _read_measures(cells.drop(columns=readings), roles, source)
    places = places.assign(
        **{
            name: as_labels(cells[name], marks=True)
            for name in text
            if name in places and name in cells
        }
    )
    if daily is not None and "time" not in roles:
        refuse_unnamed_time(places, source)
    numbers = [*roles["x"], *roles["y"], *readings, *places.iloc[:, 2:].select_dtypes(float)]

    written = cells.reset_index(drop=True)
    written.attrs = {}
    if cells.index.name == "line":
        types = dict.fromkeys(numbers, "number")
        if len(roles.get("time", [])) == 1:
            types[roles["time"][0]] = "time"
        written.attrs["types"] = types
    return written, _with_labels(places, cells, roles, source, daily)


def _find_roles(cells: pd.DataFrame, source: str) -> dict[str, list[str]]:
    """Give the columns that hold the place and, where the table has them, sensor and time."""
    names = list(cells)
    x, y = headers.find_place(names, source)
    roles = {"x": [x], "y": [y]}
    if sensor := headers.find_sensor(names, source):
        roles["sensor"] = [sensor]
    if time := time_columns(cells, source):
        roles["time"] = time
    return roles


def _columns_of(roles: dict[str, list[str]]) -> set[str]:
    return {name for names in roles.values() for name in names}


def _read_measures(cells: pd.DataFrame, roles: dict[str, list[str]], source: str) -> pd.DataFrame:
    """Read the coordinates, the value if it has a role, and the covariates."""
    required = {role: roles[role][0] for role in ("x", "y", "value") if role in roles}
    taken = _columns_of(roles)
    kinds = {name: pd.api.types.infer_dtype(cells[name]) for name in cells if name not in taken}
    others = [
        name
        for name, kind in kinds.items()
        if kind not in _OPAQUE_KINDS and not _ROW_LABELS.fullmatch(name)
    ]
    reader = NumberReader(cells[[*required.values(), *others]], source)

    columns: dict[str, pd.Series] = {role: reader.read(name) for role, name in required.items()}
    if "value" in columns:
        columns["value"] = without_fill_values(columns["value"], source)
    for name in others:
        if name.startswith("Unnamed: "):
            raise InputError(
                f"{cell_name(cells[name], as_text(cells[name]) != '', source)}: this cell has no "
                "header. Name its column, or look for a stray separator in the row."
            )
        stored_as_text = cells.index.name == "row" and kinds[name] in _TEXT_KINDS
        if reader.holds_numbers(name) and not stored_as_text:
            column = without_fill_values(reader.read(name), source)
        else:
            column = as_labels(cells[name], marks=True)
        columns[f"{name} (covariate)" if name in _ROLES else name] = column
    return pd.DataFrame(columns)


def _with_labels(
    table: pd.DataFrame,
    cells: pd.DataFrame,
    roles: dict[str, list[str]],
    source: str,
    daily: bool | None = None,
) -> pd.DataFrame:
    """Put the sensor and the time before the measures, and see that each row has its place."""
    # Either alone could be a place in a projection.
    filled = table["x"].isin([-999, -9999]) & (table["x"] == table["y"])
    for axis in "xy":
        if (missing := table[axis].isna() | filled).any():
            raise InputError(
                f"{cell_name(cells[roles[axis][0]], missing, source)}: the coordinate is missing. "
                "Fill it in or delete the row."
            )
    labels = {}
    if "sensor" in roles:
        column = cells[roles["sensor"][0]]
        sensors = as_labels(column)
        if "value" in roles and sensors.isna().any():
            raise InputError(
                f"{cell_name(column, sensors.isna(), source)}: the sensor has no name. "
                "Name it on every row."
            )
        if not (headers.plain_name(column.name) == "id" and _counts_rows(sensors, table)):
            labels["sensor"] = sensors
    if "time" in roles:
        labels["time"] = read_time(cells[roles["time"]], source, daily)
    return table.assign(**labels)[[*labels, *table]].reset_index(drop=True)


def _place_numbers(table: pd.DataFrame) -> pd.Series:
    return table.groupby(["x", "y"], sort=False).ngroup()


def _counts_rows(ids: pd.Series, table: pd.DataFrame) -> bool:
    """Tell a database's key, new on each row although places recur, from names of sensors."""
    return ids.is_unique and _place_numbers(table).nunique() <= len(table) / 2


def _refuse_several_depths(depth: pd.Series, source: str) -> None:
    depths = np.sort(depth.dropna().unique())
    if len(depths) > 1:
        shown = ", ".join(str(level).removesuffix(".0") for level in depths[:6])
        raise InputError(
            f"{source}: the column {depth.name!r} has {len(depths)} depths "
            f"({shown}{', ...' * (len(depths) > 6)}), which must not be mixed in one map. "
            "Keep the rows of one depth, or rename the column if it is a covariate."
        )
