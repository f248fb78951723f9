"""Read a table's times, in the zone and the order that its header or the user states."""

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
from mlfusion.io.tables.headers import listed, plain_name
from mlfusion.io.tables.sheet import Conventions, Notes, as_text, counted
from mlfusion.io.tables.time_columns import holds_dates, joined_time, zone_columns

_ADVICE = "state their order with --date-order dmy, mdy or ymd"
_STATED_ZONE = re.compile(
    r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?([+-] ?\d\d?(?::?\d\d|\.\d+)?)?|(?<=[(\[ ])([+-]\d\d:?\d\d)"
)
_LOCAL_ZONE = re.compile(
    r"(?<![A-Za-z])(?:[A-Z]{1,3}[SDE]T|MES?Z)(?![A-Za-z])|"
    r"(?i:local|lst_|_(?:lst|[a-z]?[ce][sde]t|[pm][sd]t)\b)|[A-Z][a-z]{3,}/[A-Z][a-z_]+(?=[)\]])"
)
_STATED_ORDERS = {"dmy": r"dd\W?mm\W?yy", "mdy": r"mm\W?dd\W?yy", "ymd": r"yy\W?mm\W?dd"}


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
    `parse_times`. The second result says what the file had: ``dates``, local ``midnights``,
    hours counted to 24 and so the ``ends`` of periods, or other ``instants``.
    """
    where = f"{source}, column {listed(list(parts))}"
    written, header = joined_time(parts, source), " ".join(parts)
    stated = (order for order, form in _STATED_ORDERS.items() if re.search(form, header.lower()))
    order = conventions.date_order or next(stated, None)
    advice = "name other columns with --time-column" if order else _ADVICE
    clocks = read_clocks(written, where, order, advice)
    has_clock = len(written) > 0 and re.search(r":|\d{10}", str(written.iloc[0])) is not None
    if has_clock and (offset := _stated_offset(header)) is not None:
        utc = np.where(clocks.zoned, clocks.utc, clocks.local - offset)
        clocks = replace(clocks, utc=utc, zoned=np.ones_like(clocks.zoned))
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
        notes.day_offset = notes.day_offset or clocks.day_offset()
        return times, "midnights" if has_clock else "dates"
    if clocks.zoned.all():
        notes.add("times have offsets, and were converted to UTC.", source)
    elif zone is None:
        notes.add("times without an offset are taken as UTC.", source)
        named = [str(parts[name].iloc[0]) for name in zone_columns(parts)]
        if local_zone := named or _LOCAL_ZONE.findall(header):
            warnings.warn(
                f"{where}: the file names a local time zone ({local_zone[0].strip('_')}), but "
                "times without an offset are read as UTC. Give --timezone.",
                DataWarning,
                stacklevel=2,
            )
    elif not daily:
        notes.add(f"times were converted from {zone} to UTC.", source)
        times = _from_local(clocks, str(conventions.timezone), series, written.index, where)
    return times, "ends" if _counts_to_24(written, clocks) else "instants"


def _stated_offset(header: str) -> np.timedelta64 | None:
    """Give the offset from UTC in a header such as ``time_utc`` or ``Date Time, GMT+02:00``."""
    header = re.sub(r"(?<=[a-z])(?=UTC|GMT)", " ", header).replace("\u2212", "-")
    match = _STATED_ZONE.search(header.lower())
    if match is None or "offset" in header.lower():
        return None
    offset = (match[1] or match[2] or "+0").replace(" ", "")
    if "." in offset:
        return np.timedelta64(round(60 * float(offset)), "m")
    return np.timedelta64(parse_zone(offset).utcoffset(None), "m")


def _counts_to_24(written: pd.Series, clocks: Clocks) -> bool:
    """Tell whether every midnight is written as hour 24 of the day before."""
    is_midnight = (clocks.local.view(np.int64) % (86_400 * 10**9) == 0)[clocks.codes]
    if written.dtype.kind == "M" or not is_midnight.any():
        return False
    midnights = as_text(written.iloc[np.flatnonzero(is_midnight)[:1000]])
    return bool(midnights.str.contains(r"[T ]24:?00|^\d{8} ?24").all())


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


def refuse_unnamed_time(table: pd.DataFrame, source: str) -> None:
    """Keep a series whose time went unrecognised from passing for a single step."""
    for name, column in table.drop(columns=["x", "y", "value"], errors="ignore").items():
        calendar = plain_name(name) in ("year", "month", "day", "doy", "week")
        if holds_dates(column) or (calendar and column.nunique() > 1):
            raise InputError(
                f"{source} has no time column, but {name!r} seems to hold times. If it dates the "
                f"rows, give --time-column {name!r}, and again for any other part of the date. "
                "If not, remove it."
            )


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
