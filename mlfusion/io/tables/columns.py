"""Read the columns of a sheet by their roles, lengthen a wide sheet, and keep one depth."""

import re
import unicodedata
import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from mlfusion.core.data.frame import RESERVED
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.io.tables import headers, notations
from mlfusion.io.tables.headers import is_depth, listed, plain_name
from mlfusion.io.tables.sheet import (
    Conventions,
    Notes,
    NumberReader,
    Sheet,
    as_labels,
    as_text,
    cell_name,
    check_shape,
    counted,
    without_fill_values,
)
from mlfusion.io.tables.time_columns import looks_like_date, time_columns

Roles = dict[str, list[str]]

_ROW_LABELS = re.compile(r"|#|Unnamed: 0(\.\d+)?|index|level_0|__index_level_\d+__")
_TEXT_KINDS = ("string", "categorical", "boolean")
_MOST_LABELS = 100_000  # A column with more is free text.
_OPAQUE_KINDS = ("bytes", "mixed")  # Geometries and lists in Parquet.
_NUMBER = r"(-?\d*\.?\d+(?:e-?\d+)?)"
_LAYER = re.compile(rf"{_NUMBER}(?: ?(?:-|\u2013|to) ?{_NUMBER})? ?(?:mm|cm|m|in)?")


def named_roles(
    names: list[str], conventions: Conventions, source: str, optional: Collection[str] = ()
) -> Roles:
    """Give the columns that the user named. This table may lack those of the `optional` roles."""
    return {
        role: [headers.find_named(names, name, f"--{role}-column", source) for name in wanted]
        for role, wanted in conventions.named.items()
        if role not in optional or all(headers.match(names, name) for name in wanted)
    }


def find_roles(cells: pd.DataFrame, source: str, named: Roles, *, placed: bool = True) -> Roles:
    """Add to the `named` roles the place if `placed`, and the sensor and time if there are any."""
    cells = cells.drop(columns=list(columns_of(named)), errors="ignore")
    names, roles = list(cells), dict(named)
    if "sensor" not in roles and (sensor := headers.find_sensor(names, source)):
        roles["sensor"] = [sensor]
    if "time" not in roles and (time := time_columns(cells, source)):
        roles["time"] = time
    if placed and "x" not in roles:
        x, y = headers.find_place(names, source)
        roles |= {"x": [x], "y": [y]}
    return roles


def sensor_names(cells: pd.DataFrame, *, typed: bool = False) -> pd.Series:
    """Give each row's sensor, with hyphens between the parts of a name in several columns."""
    first, *rest = (as_labels(cells[name], typed=typed) for name in cells)
    return first.str.cat(rest, sep="-") if rest and first.notna().any() else first


def columns_of(roles: Roles) -> set[str]:
    """Give every column that has a role."""
    return {name for names in roles.values() for name in names}


def read_measures(
    sheet: Sheet, roles: Roles, conventions: Conventions, notes: Notes
) -> pd.DataFrame:
    """Read the coordinates and the value if they have a role, and the covariates."""
    cells, source = sheet.cells, sheet.source
    required: dict[str, str] = {
        role: roles[role][0] for role in ("x", "y", "value") if role in roles
    }
    angles: Roles = {
        axis: [required[axis], *notations.angle_columns(cells, required[axis], axis)]
        for axis in "xy"
        if axis in required
    }
    places = {axis: notations.as_degrees(cells[angles[axis]], axis, source) for axis in angles}
    taken = columns_of(roles) | columns_of(angles)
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
    measured = [required["value"]] if "value" in required else []
    measured += [name for name in others if not (sheet.typed or is_depth(name))]
    split = {
        name: parts
        for name in measured
        if (parts := notations.bare_numbers(cells[name], is_value=name not in others)) is not None
    }
    units = {name: notations.stated_units(split[name], cells[name], source) for name in split}
    cells = cells.assign(**{name: parts["number"] for name, parts in split.items()})
    degrees = [required[axis] for axis in angles if headers.is_degrees(required[axis])]
    reader = NumberReader(cells, source, conventions.decimal, degrees)

    def measure(name: str) -> pd.Series:
        written = reader.read(name)
        numbers = without_fill_values(written, source, codes)
        if numbers is not written and (filled := written.count() - numbers.count()):
            notes.add(f"{name!r} has {counted(filled, 'code')} for a missing number.", source)
        if name in split:
            signs = split[name]["sign"]
            return notations.within_limits(numbers, signs, conventions.below_limit, source, notes)
        return numbers

    columns: dict[str, pd.Series] = {}
    for axis, place in places.items():
        if place is None:
            place = notations.as_header_says(reader.read(required[axis]), axis, sheet, notes)
        elif not any(
            as_text(sheet.cells[n]).str.contains("[NSEWnsew]").any() for n in angles[axis]
        ):
            place = notations.as_header_says(place, axis, sheet, notes, is_packed=False)
        columns[axis] = place
    _warn_of_degrees_as_thousands(cells, columns, source)
    if "value" in required:
        columns["value"] = measure(required["value"])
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
        columns[f"{name} (covariate)" if name in RESERVED else name] = column
    if reader.decimal_commas:
        notes.add("numbers have decimal commas.", source)
    table = pd.DataFrame(columns, copy=False)
    if stated := units.get(required.get("value", "")):
        table.attrs["units"] = stated
    return table


def _warn_of_degrees_as_thousands(
    cells: pd.DataFrame, places: dict[str, pd.Series], source: str
) -> None:
    """Warn where ``--decimal`` has made 146310 of a coordinate written ``146.310``."""
    for axis, most in (("x", 360_000), ("y", 90_000)):
        if axis not in places or not places[axis].iloc[:100].abs().between(1000, most).all():
            return
        text = as_text(cells[places[axis].name].iloc[:100])
        if not text.str.fullmatch(r"-?\d{1,3}[.,]\d{3}").all():
            return
    warnings.warn(
        f"{source}: the marks in the coordinates are read as setting off thousands. If they are "
        "degrees, call their columns longitude and latitude.",
        DataWarning,
        stacklevel=2,
    )


def warn_of_respelt_labels(table: pd.DataFrame, source: str) -> None:
    """Warn of sensors or categories that differ only in case, width or a closing full stop."""
    for name in table.select_dtypes(exclude=["number", "datetime", "bool"]):
        labels = table[name].unique()
        if len(labels) > _MOST_LABELS:
            continue
        seen: dict[str, str] = {}
        for label in map(str, pd.Series(labels).dropna()):
            plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
            if seen.setdefault(plain, label) != label:
                warnings.warn(
                    f"{source}, column {name!r}: {seen[plain]!r} and {label!r} are kept apart. "
                    "If they are the same, spell them alike.",
                    DataWarning,
                    stacklevel=3,
                )
                break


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


def lengthened(
    sheet: Sheet, stations: Collection[str], named: Roles, value: str | None
) -> Sheet | None:
    """Give a wide table in the long layout, or None if it is not wide."""
    cells, source = sheet.cells, sheet.source
    names = list(cells)
    if headers.has_value(names):
        return None
    if dates := [name for name in names if looks_like_date(name)]:
        kept = [name for name in names if name not in dates]
        if "time" in named or time_columns(cells[kept], source):
            return None
        return _stacked(sheet, kept, "time", dict(zip(dates, dates, strict=True)), "date")

    if named.keys() - {"time"} or headers.has_place(names) or headers.find_sensor(names, source):
        return None
    time = named.get("time") or time_columns(cells, source)
    if not time:
        return None
    others = [name for name in names if name not in time and name]
    sensors = {}
    for name, label in zip(others, as_labels(pd.Series(others, dtype=object)), strict=True):
        if (sensor := label if label in stations else headers.without_units(label)) in stations:
            sensors[name] = sensor
    if not sensors and value:  # A column for each sensor and variable, such as "A rain".
        pair = re.compile(rf"(.+?)[\W_]+{re.escape(value)}|{re.escape(value)}[\W_]+(.+)")
        found = {name: pair.fullmatch(headers.without_units(name)) for name in others}
        others = [name for name in others if found[name]]
        sensors = {n: s for n, m in found.items() if m and (s := m[1] or m[2]) in stations}
    if not sensors:
        return None
    if strangers := [name for name in others if name not in sensors]:
        warnings.warn(
            f"{source}: the columns {headers.listed(strangers)} are left out, since the stations' "
            "table does not list them. Add there any that are sensors.",
            DataWarning,
            stacklevel=2,
        )
    stated = {
        sheet.units.get(name) or (None if name in stations else headers.header_units(name))
        for name in sensors
    }
    units = sorted(filter(None, stated))
    if len(units) > 1:
        raise InputError(
            f"{source}: the sensors' columns are in {headers.listed(units)}. Convert them to one."
        )
    long = _stacked(sheet, time, "sensor", sensors, "sensor")
    processing = {sheet.processing.get(name, "") for name in sensors}
    return replace(
        long,
        units=sheet.units | ({"value": units[0]} if units else {}),
        processing={"value": processing.pop()} if len(processing) == 1 else {},
    )


def _stacked(sheet: Sheet, kept: list[str], key: str, labels: dict[str, str], noun: str) -> Sheet:
    cells = sheet.cells
    check_shape(len(cells) * len(labels), len(kept) + 2, sheet.source)
    columns = [cells[name] for name in labels]
    if any(column.dtype.kind not in "fiu" for column in columns):
        columns = [as_text(column) for column in columns]
    long = cells[kept].iloc[np.tile(np.arange(len(cells)), len(labels))]
    keys = pd.array(list(labels.values()), dtype="string[pyarrow]").repeat(len(cells))
    long = long.assign(**{key: keys, "value": pd.concat(columns).array})
    form = f"{sheet.form}; wide, with a column for each of {counted(len(labels), noun)}"
    return replace(sheet, cells=long, form=form)


def layer_name(top: float, bottom: float) -> str:
    """Write a depth as ``0.05``, and a layer as ``0-0.05``."""
    return f"{top:g}" if top == bottom else f"{top:g}-{bottom:g}"


def with_one_depth_column(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """Replace the columns of depth, such as a layer's top and bottom, by text in ``depth``."""
    names = [name for name in table if is_depth(name)]
    if not names:
        return table
    if len(names) > 2:
        raise InputError(f"{source}: the columns {listed(names)} all give a depth. Keep one.")
    names.sort(key=lambda name: not plain_name(name).startswith("depthfrom"))
    top, bottom = as_labels(table[names[0]]), as_labels(table[names[-1]])
    depth = top if len(names) == 1 else top.where(bottom.isna(), top + "-" + bottom)
    spelt = {text: _spelt(text) for text in depth.dropna().unique()}
    return table.drop(columns=names).assign(depth=depth.map(spelt))


def choose_depths(present: Collection[str], depth: str | None, source: str) -> list[str]:
    """Give those of the `present` depths that `depth` asks for: itself, or all within a range."""
    present = sorted(set(present), key=lambda text: (_layer(text) or (), text))
    shown = f"({', '.join(present[:12])}{', ...' * (len(present) > 12)})"
    if depth is None:
        if len(present) > 1:
            raise InputError(
                f"{source} has {len(present)} depths {shown}, which must not be mixed in one map. "
                f"Choose one, as with --depth {present[0]}, or rename the column if it is a "
                "covariate."
            )
        return present
    if not present:
        raise InputError(f"--depth is {depth}, but {source} gives no depths. Leave the option out.")
    asked = _layer(depth)
    chosen = [
        text
        for text in present
        if text == depth
        or (asked and (layer := _layer(text)) and asked[0] <= layer[0] and layer[1] <= asked[1])
    ]
    if not chosen:
        raise InputError(f"--depth is {depth}, but {source} has only {shown}. Choose from these.")
    return chosen


def at_depth(table: pd.DataFrame, depth: str | None, source: str, notes: Notes) -> pd.DataFrame:
    """Keep the rows that `depth` asks for, since a map must not mix depths; drop that column."""
    present = table["depth"][table["value"].notna()].dropna().unique() if "depth" in table else []
    chosen = choose_depths(present, depth, source)
    if chosen:
        kept = table["depth"].isin(chosen) | (table["depth"].isna() & (depth is None))
        others = "" if kept.all() else f", and left out {counted((~kept).sum(), 'other row')}"
        notes.add(f"Took the readings at depth {', '.join(chosen)}{others}.")
        table = table[kept].reset_index(drop=True)
    return table.drop(columns="depth", errors="ignore")


def _layer(text: str) -> tuple[float, float] | None:
    match = _LAYER.fullmatch(text.strip().lower())
    if match is None:
        return None
    top, bottom = sorted(float(f"{float(end):g}") for end in (match[1], match[2] or match[1]))
    return top, bottom


def _spelt(text: str) -> str:
    """Make ``5``, ``5.0`` and ``5-5`` one depth. Units keep ``5 cm`` apart from ``5 in``."""
    layer = _layer(text)
    return layer_name(*layer) if layer and text[-1].isdigit() else text
