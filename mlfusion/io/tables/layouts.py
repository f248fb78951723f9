"""Turn a wide table, with a column for each sensor or each date, into one row a reading."""

import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from mlfusion.core.errors import DataWarning, InputError
from mlfusion.io.tables import headers
from mlfusion.io.tables.cells import as_labels, as_text
from mlfusion.io.tables.limits import check_shape
from mlfusion.io.tables.sheet import Sheet, counted
from mlfusion.io.tables.times import looks_like_date, time_columns


def lengthened(sheet: Sheet, stations: Collection[str]) -> Sheet | None:
    """Give a wide table in the long layout, or None if it is not wide."""
    cells, source = sheet.cells, sheet.source
    names = list(cells)
    if headers.has_value(names):
        return None
    if dates := [name for name in names if looks_like_date(name)]:
        kept = [name for name in names if name not in dates]
        if headers.find_time(kept, source):
            return None
        return _stacked(sheet, kept, "time", dict(zip(dates, dates, strict=True)), "date")

    time = time_columns(cells, source)
    if not time or headers.has_place(names) or headers.find_sensor(names, source):
        return None
    others = [name for name in names if name not in time and name]
    sensors = {}
    for name, label in zip(others, as_labels(pd.Series(others, dtype=object)), strict=True):
        if (sensor := label if label in stations else headers.without_units(label)) in stations:
            sensors[name] = sensor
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
        sheet.units.get(name) if name in stations else headers.header_units(name)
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
