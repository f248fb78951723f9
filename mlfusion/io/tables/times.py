"""Find a table's time, which may be spread over several columns."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Mask, Times
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.time.steps import check_years
from mlfusion.core.time.timestamps import (
    DATE_ORDERS,
    Clocks,
    parse_zone,
    read_clocks,
    to_local,
    to_utc,
)
from mlfusion.io.tables.headers import find_time, header_units, listed, plain_name
from mlfusion.io.tables.sheet import Conventions, Notes, as_text, cell_name, counted

_ADVICE = "state their order with --date-order dmy, mdy or ymd"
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
    if not names and "" in cells and holds_dates(cells[""]):
        return [""]
    return names


def read_time(
    parts: pd.DataFrame,
    source: str,
    conventions: Conventions,
    notes: Notes,
    series: pd.DataFrame,
    daily: bool | None = None,
) -> tuple[Times, str]:
    """Read the columns that `time_columns` gave, as UTC or as calendar days.

    `series` has the columns that tell one sensor's rows from another's. For `daily`, see
    `parse_times`. The second result says what the file had: ``dates``, local ``midnights``, or
    other ``instants``.
    """
    where = f"{source}, column {listed(list(parts))}"
    written = parts.iloc[:, 0] if parts.shape[1] == 1 else _joined(parts, source)
    clocks = read_clocks(written, where, conventions.date_order, _ADVICE)
    if clocks.order:
        notes.add(f"dates have the {DATE_ORDERS[clocks.order]}.", source)
    zone = None if conventions.timezone is None else parse_zone(conventions.timezone)
    is_day = clocks.local_days(daily)
    if zone is not None and not is_day.any():
        local = np.where(clocks.zoned, to_local(clocks.utc, zone), clocks.local)
        # Where the steps are local days, a time must stay on its local date.
        clocks = replace(clocks, local=local, utc=local if daily else clocks.utc)
        is_day = clocks.local_days(daily)
    times = clocks.times(is_day, daily)
    check_years(times, where, written.index)

    if is_day.any():
        notes.add("times are calendar days.", source)
        return times, "midnights" if ":" in str(written.iloc[0]) else "dates"
    if clocks.zoned.all():
        notes.add("times have offsets, and were converted to UTC.", source)
    elif zone is None:
        notes.add("times without an offset are taken as UTC.", source)
        if any(_LOCAL_ZONE.fullmatch(header_units(name) or "") for name in parts):
            warnings.warn(
                f"{where}: the header names a local time zone, but times without an offset are "
                "read as UTC. Give --timezone.",
                DataWarning,
                stacklevel=2,
            )
    elif not daily:
        notes.add(f"times were converted from {zone} to UTC.", source)
        times = _from_local(clocks, str(conventions.timezone), series, written.index, where)
    return times, "instants"


def warn_of_stray_times(time: Times, source: str) -> None:
    """Warn of a few readings that lie years from the rest, as after a logger's clock is reset."""
    days = time.view(np.int64) // (86_400 * 10**9)
    first, last = np.quantile(days[:: 1 + len(days) // 10_000], [0.05, 0.95], method="nearest")
    margin = max(2 * (last - first), 5 * 365)
    stray = (days < first - margin) | (days > last + margin)
    if stray.any():
        warnings.warn(
            f"{source} has {counted(stray.sum(), 'row')} dated years away from the rest, such as "
            f"{time[stray][0].astype('datetime64[D]')}. Check the year and the clock.",
            DataWarning,
            stacklevel=3,
        )


def looks_like_date(text: str) -> bool:
    """Tell whether a text has the shape of a date."""
    return re.fullmatch(_DATE, text) is not None


def refuse_unnamed_time(table: pd.DataFrame, source: str) -> None:
    """Keep a series whose time went unrecognised from passing for a single step."""
    for name, column in table.drop(columns=["x", "y", "value"], errors="ignore").items():
        calendar = plain_name(name) in ("year", "month", "day", "doy", "week")
        if holds_dates(column) or (calendar and column.nunique() > 1):
            raise InputError(
                f"{source} has no time column, but {name!r} seems to hold times. Give the dates "
                "of the rows in a column called 'time', or remove this one."
            )


def holds_dates(column: pd.Series) -> bool:
    """Tell whether the first cells of a column have the shape of dates."""
    text = as_text(column.dropna().iloc[:100])
    return not text.empty and bool(text.str.fullmatch(_DATE).all())


def _from_local(
    clocks: Clocks, timezone: str, series: pd.DataFrame, rows: pd.Index, where: str
) -> Times:
    """Convert the times that have no offset, through the changes of the zone's clock."""
    early, late = (
        np.where(clocks.zoned, clocks.utc, instants)[clocks.codes]
        for instants in to_utc(clocks.local, parse_zone(timezone))
    )

    def first(wrong: Mask, verb: str) -> str:
        clock = clocks.local[clocks.codes[wrong.argmax()]].astype("datetime64[m]")
        return (
            f"{where}, {rows.name} {rows[wrong.argmax()]}: the clocks of {timezone} {verb} {clock}"
        )

    if np.isnat(early).any():
        raise InputError(
            f"{first(np.isnat(early), 'skipped')}. If the logger keeps standard time "
            "all year, give its offset instead, as in --timezone +10:00."
        )
    twice = early != late
    if not twice.any():
        return early
    sensor = series.groupby(list(series), dropna=False).ngroup().to_numpy()
    # A sensor's rows show which pass came first if they run forward in time, or backward.
    moves = np.sign(pd.Series(early).groupby(sensor).diff().dt.total_seconds())
    trend = moves.groupby(sensor).transform("mean").to_numpy()[twice]
    passes = pd.Series(trend).groupby([sensor[twice], early[twice]])
    count, turn = passes.transform("size").to_numpy(), passes.cumcount().to_numpy()
    is_late = (np.where(trend < 0, count - 1 - turn, turn) >= count / 2) & (count > 1)
    unsure = twice.copy()
    unsure[twice] = (count % 2 == 1) | ~(abs(trend) > 0.4)
    if unsure.any():
        warnings.warn(
            f"{first(unsure, 'twice showed')}, and the rows do not tell which is "
            f"meant, so {counted(unsure.sum(), 'reading')} may be an hour out. Add offsets.",
            DataWarning,
            stacklevel=2,
        )
    early[twice] = np.where(is_late, late[twice], early[twice])
    return early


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
