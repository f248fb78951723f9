"""Find a table's time, which may be spread over several columns."""

import re
import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.timestamps import parse_times
from mlfusion.io.cells import as_text, cell_name
from mlfusion.io.headers import find_time, header_units, listed, plain_name

_CLOCK = r"\d{1,4}|\d\d?(?::\d\d.*|\s*[AaPp][Mm])"
_DATE = r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]\w+[-/. ]\d{4}|\d\d?/\d\d?/\d\d)(?:[T ].*)?"
_MIDNIGHT = r"[T ]00:00(?::00)?$"
_LOCAL_ZONE = re.compile(r"[A-Z]{1,3}[SDE]T|[Ll]ocal.*|(?:UTC|GMT) ?[+-][0:]*[1-9].*")


def time_columns(cells: pd.DataFrame, source: str) -> list[str]:
    """Give the columns that make up the time, in the order they join, or none."""
    names = find_time(list(cells), source)
    if len(names) > 1:
        first, last = (as_text(cells[name]) for name in (names[0], names[-1]))
        # One column may hold the whole time, and the others only repeat parts of it.
        if plain_name(names[-1]) == "time" and not last.str.fullmatch(_CLOCK).any():
            return names[-1:]
        if (first.str.contains(":") & ~first.str.contains(_MIDNIGHT)).any():
            return names[:1]
    if not names and "" in cells and _holds_dates(cells[""]):
        return [""]
    return names


def read_time(parts: pd.DataFrame, source: str, daily: bool | None) -> NDArray[np.datetime64]:
    """Read the columns that `time_columns` gave as UTC."""
    where = f"{source}, column {listed(list(parts))}"
    written = parts.iloc[:, 0] if parts.shape[1] == 1 else _joined(parts, source)
    times = parse_times(written, where, daily)
    if (
        any(_LOCAL_ZONE.fullmatch(header_units(name) or "") for name in parts)
        and (times != times.astype("datetime64[D]")).any()
        and not re.search(r":\d\d ?(Z|[+-]\d)", str(written.iloc[0]))
    ):
        warnings.warn(
            f"{where}: the header names a local time zone, but times without an offset are read "
            "as UTC. Write the offset on each, as 2024-01-31T09:30+10:00.",
            DataWarning,
            stacklevel=2,
        )
    return times


def refuse_unnamed_time(table: pd.DataFrame, source: str) -> None:
    """Keep a series whose time went unrecognised from passing for a single step."""
    for name, column in table.drop(columns=["x", "y", "value"], errors="ignore").items():
        calendar = plain_name(name) in ("year", "month", "day", "doy", "week")
        if _holds_dates(column) or (calendar and column.nunique() > 1):
            raise InputError(
                f"{source} has no time column, but {name!r} seems to hold times. Give the dates "
                "of the rows in a column called 'time', or remove this one."
            )


def _holds_dates(column: pd.Series) -> bool:
    text = as_text(column.dropna().iloc[:100])
    return not text.empty and bool(text.str.fullmatch(_DATE).all())


def _joined(parts: pd.DataFrame, source: str) -> pd.Series:
    first, *rest = parts
    time = as_text(parts[first]).str.replace(_MIDNIGHT, "", regex=True)
    for name in rest:
        text, part = as_text(parts[name]), plain_name(name)
        if (text == "").any():
            raise InputError(
                f"{cell_name(parts[name], text == '', source)}: this part of the time is missing. "
                "Fill it in or delete the row."
            )
        if part in ("month", "day"):
            time = time + "-" + text
        elif part == "minute":
            time = time.str.removesuffix(":00") + ":" + text.str.zfill(2)
        elif text.str.fullmatch(r"\d{1,2}").all():
            time = time + " " + text + ":00"
        elif text.str.fullmatch(r"\d{1,4}").all():  # 930 is 09:30, and so 30 is 00:30.
            time = time + " " + text.str.zfill(4).str[:2] + ":" + text.str.zfill(4).str[2:]
        else:
            time = time + " " + text
    return time
