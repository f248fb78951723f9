"""Turn times, however they are written or stored, into UTC nanoseconds, and back to a zone's."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
import pyarrow as pa

from mlfusion.core.arrays import Integers, Mask, Times
from mlfusion.core.errors import DataWarning, InputError

_FIRST, _LAST = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")
_DAY = 86_400 * 10**9
_HOUR = np.timedelta64(1, "h")
_REMEDY = "Write times year first, as 2024-01-31 or 2024-01-31T09:30+10:00"
_MISSING = "the time is missing"
_ISO_OFFSET = r"(?:Z|[+-]\d\d:\d\d)$"
_CLOCK = re.compile(
    r"(?:(?<=\d)[T_]|(?<=\D\d{4}):|,?\s+(?:at\s+)?)"
    r"(?P<hour>\d\d?)(?:(?::|(?<=T\d\d))(?P<minute>[0-5]\d)(?::?(?P<second>[0-5]\d))?"
    r"(?:[.,](?P<fraction>\d+))?|(?<=T\d\d)|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?\s*(?:(?P<sign>[+-])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?)?$",
    re.IGNORECASE,
)
# A clock without colons, after a date that starts with its year.
_COMPACT = re.compile(
    r"^(?:(\d{8})[ _-]?|(\d{4}[-/.]\d\d[-/.]\d\d)[ _-])(\d\d)(?::?(\d\d))?(\d\d)?(?:\.0)?"
    r"(?=$| ?(?:Z|UTC|GMT|[+-]\d))"
)
Refusal = Callable[[Any, str], InputError]

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+"
# Each is one way to read a whole column, once its separators are spaces and its months short.
_WAYS = (
    ("dmy", ("%d %m %Y", "%d %m %y", "%d %b %y", "%d%m%Y", "%d%m%y")),
    ("mdy", ("%m %d %Y", "%m %d %y", "%b %d %y", "%m%d%Y", "%m%d%y")),
    ("ymd", ("%y %m %d", "%y%m%d")),
    (None, ("%Y %m", "%Y%m")),
    (None, ("%b %Y",)),
)
_CERTAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%Y %j")
# The parser takes fewer digits than a field has, which would read 45293 or 2024-03 as a day.
_SHAPES = {
    "%Y %m %d": r"\d{4} .*",
    "%Y %j": r"\d{4} \d{3}",
    "%Y%m": r"(?:1[89]|20)\d{4}",
    **dict.fromkeys(["%d%m%Y", "%m%d%Y"], r"\d{4}(?:1[89]|20)\d\d"),
    **dict.fromkeys(["%d%m%y", "%m%d%y", "%y%m%d"], r"\d{6}"),
}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)


@dataclass(frozen=True)
class Clocks:
    """The distinct times of a column, as they were written.

    Attributes
    ----------
    codes : ndarray of shape (n,)
        Each row's position in the other arrays.
    local, utc : ndarray of datetime64[ns]
        What the clock showed, and the instant. They are equal where no offset was given.
    zoned : ndarray of bool
        Where an offset was given.
    order : str or None
        The order of day, month and year, if the dates needed one.
    """

    codes: Integers
    local: Times
    utc: Times
    zoned: Mask
    order: str | None = None

    def local_days(self, daily: bool | None = None) -> Mask:
        """Say which of the times stand for calendar days; see `parse_times`."""
        ticks = self.local.view(np.int64)
        starts = ticks // _DAY * _DAY == ticks  # NumPy divides faster than it takes remainders.
        if self.zoned.any():
            starts |= _follows_a_skipped_midnight(self.local, self.utc)
        if daily is None:
            daily = bool(np.count_nonzero(self._by_row(starts)) >= 0.9 * len(self.codes))
        return starts & daily

    def times(self, is_day: Mask, daily: bool | None = None) -> Times:
        """Give each row's UTC time, or its calendar day where `local_days` said so."""
        if not is_day.any():
            return self._by_row(self.utc)
        times = self.local if daily is None else self.utc
        if self.zoned.any() or daily is not None:
            times = np.where(is_day, self.local.astype("datetime64[D]"), times)
        return self._by_row(times)

    def day_offset(self) -> str | None:
        """Give the usual offset, such as ``+10:00``, of the times that are local days."""
        offsets = np.sort((self.local - self.utc)[self.zoned & self.local_days()])
        if not len(offsets):
            return None
        minutes = int(offsets[len(offsets) // 2] // np.timedelta64(1, "m"))
        return "{}{:02}:{:02}".format("-" if minutes < 0 else "+", *divmod(abs(minutes), 60))

    def _by_row(self, distinct: np.ndarray) -> np.ndarray:
        return distinct if len(distinct) == len(self.codes) else distinct[self.codes]


def parse_times(values: Any, source: str = "time", daily: bool | None = None) -> Times:
    """Read times as UTC, without ever guessing between day and month.

    Times with an offset are converted to UTC, and those without one are taken as they are.
    If nine times in ten are a local midnight, the times are local days and do not shift.

    Parameters
    ----------
    values : scalar or array-like of shape (n,)
        Text, dates, datetimes, or ``datetime64`` of any resolution.
    source : str
        What an error calls the values. Rows are counted from 1, unless `values` is a Series
        whose index is named ``line`` or ``row``.
    daily : bool, optional
        Whether the times belong to a record of days or longer steps, where that is known. Each
        local midnight is then its local day, or is converted, whatever the other times are.

    Returns
    -------
    ndarray of datetime64[ns], shape (n,)
        A scalar gives one element.

    Raises
    ------
    InputError
        If a time is missing, unreadable or ambiguous.

    Examples
    --------
    >>> parse_times(["2024-01-31T09:00+10:00"]).astype("datetime64[m]")
    array(['2024-01-30T23:00'], dtype='datetime64[m]')
    """
    if not isinstance(values, pd.Series | pd.Index):
        values = np.ravel(values)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return _nanoseconds(np.asarray(values), _refusal(values, source, _REMEDY))
    clocks = read_clocks(values, source)
    return clocks.times(clocks.local_days(daily), daily)


def read_clocks(
    values: Any, source: str, order: str | None = None, advice: str | None = None
) -> Clocks:
    """Read an array of times as written. `order` fixes day and month; `advice` ends errors."""
    refuse = _refusal(values, source, _REMEDY + (f", or {advice}" if advice else ""))
    if isinstance(values.dtype, pd.StringDtype) and (plain := _read_iso(values)) is not None:
        local = _nanoseconds(plain, refuse)
        return Clocks(np.arange(len(local)), local, local, np.zeros(len(local), dtype=bool))
    codes, distinct = pd.factorize(values)
    if (codes < 0).any():
        raise refuse(codes < 0, _MISSING)

    def refuse_distinct(wrong: Any, problem: str) -> InputError:
        return refuse(np.asarray(wrong)[codes], problem)

    if distinct.dtype.kind != "M":
        text = pd.Series(distinct).astype(str).str.strip()
        return Clocks(codes, *_read_text(text, order, refuse_distinct))
    stamps = pd.DatetimeIndex(distinct)
    local = _nanoseconds(stamps.tz_localize(None).to_numpy(), refuse_distinct)
    zoned = stamps.tz is not None
    utc = _nanoseconds(stamps.tz_convert(None).to_numpy(), refuse_distinct) if zoned else local
    return Clocks(codes, local, utc, np.full(len(local), zoned))


def _refusal(values: Any, source: str, remedy: str) -> Refusal:
    def refuse(wrong: Any, problem: str) -> InputError:
        position = int(np.argmax(wrong))
        index = values.index if isinstance(values, pd.Series) else pd.Index([])
        row = f"{index.name} {index[position]}" if index.name in ("line", "row") else None
        where = f"{source}, {row or f'row {position + 1}'}" if row or len(values) > 1 else source
        value = str(np.asarray(values)[position])
        cure = remedy
        if problem == _MISSING:
            cure = "Fill it in, or delete the row"
        elif re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", value):
            cure = f"If it is a spreadsheet's day number, format its column as dates. {_REMEDY}"
        return InputError(f"{where}: {problem.format(repr(value))}. {cure}.")

    return refuse


def _nanoseconds(times: Times, refuse: Refusal) -> Times:
    if np.isnat(times).any():
        raise refuse(np.isnat(times), _MISSING)
    # NumPy wraps round silently when a time does not fit in nanoseconds.
    if times.dtype == "datetime64[ns]" or not times.size:
        return times.astype("datetime64[ns]", copy=False)
    ticks = times.view(np.int64)  # Plain integers are compared several times faster.
    if times[ticks.argmin()] < _FIRST or times[ticks.argmax()] >= _LAST:
        raise refuse((times < _FIRST) | (times >= _LAST), "{} is outside the years 1678 to 2261")
    if times.dtype == "datetime64[us]":
        return (ticks * 1000).view("datetime64[ns]")
    return times.astype("datetime64[ns]")


def _follows_a_skipped_midnight(local: Times, utc: Times) -> Mask:
    # Where clocks go forward at midnight, as in Chile, that one day starts at 01:00.
    order = np.argsort(utc)
    offset = (local - utc)[order]
    forward = np.zeros(len(utc), dtype=bool)
    forward[order] = np.diff(offset, prepend=offset[:1]) == _HOUR
    return forward & (local - local.astype("datetime64[D]") == _HOUR)


def _read_text(
    text: pd.Series, order: str | None, refuse: Refusal
) -> tuple[Times, Times, Mask, str | None]:
    """Give the fields of `Clocks` that follow its codes."""
    if (text == "").any():
        raise refuse(text == "", _MISSING)
    if (local := _read_iso(text)) is not None:
        local = _nanoseconds(local, refuse)
        return local, local, np.zeros(len(text), dtype=bool), None
    if (utc := _read_iso(text, "UTC")) is not None:
        local = _read_iso(text.str.replace(_ISO_OFFSET, "", regex=True))
        if local is not None:
            zoned = np.ones(len(text), dtype=bool)
            return _nanoseconds(local, refuse), _nanoseconds(utc, refuse), zoned, None

    dates, clocks, offsets = zip(*map(_split_clock, text), strict=True)
    codes, distinct = pd.factorize(pd.Series(dates))

    def refuse_date(wrong: Any, problem: str) -> InputError:
        return refuse(np.asarray(wrong)[codes], problem)

    days, order = read_dates(pd.Series(distinct), order, refuse_date)
    local = _nanoseconds(days, refuse_date)[codes] + np.array(clocks, dtype="timedelta64[ns]")
    offset = np.array(offsets, dtype="timedelta64[m]")
    zoned = ~np.isnat(offset)
    return local, np.where(zoned, local - offset, local), zoned, order


def _read_iso(text: pd.Series, zone: str | None = None) -> Times | None:
    """Read quickly ISO 8601 times, all with an offset if `zone` is given, or else give None."""
    cells, kind = pa.array(text, pa.large_string()), pa.timestamp("us", zone)
    try:
        cells[:20].cast(kind)  # A cast goes on to the end even after it has failed.
        return cells.cast(kind).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _split_clock(text: str) -> tuple[str, int, int | None]:
    """Give the date's text, the nanoseconds since midnight and any offset in minutes.

    A clock that cannot be read stays in the date's text, and is refused with it.
    """
    if compact := _COMPACT.match(text):
        day, digits = compact[1] or compact[2], ":".join(compact.groups("00")[2:])
        text = f"{day} {digits}{text[compact.end() :]}"
    match = _CLOCK.search(text)
    if match is None:
        return text, 0, None
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if (hour, minute, second) > (24, 0, 0) or (match["half"] and hour > 12):
        return text, 0, None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    fraction = int((match["fraction"] or "").ljust(9, "0")[:9])
    offset = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    clock = (3600 * hour + 60 * minute + second) * 10**9 + fraction
    offset = -offset if match["sign"] == "-" else offset
    return text[: match.start()], clock, offset if match["sign"] or match["utc"] else None


def read_dates(text: pd.Series, order: str | None, refuse: Refusal) -> tuple[Times, str | None]:
    """Give the days, and the key of `DATE_ORDERS` that they needed, if any.

    `order` rules out the other two. `refuse` makes the error from a mask of the wrong dates and
    a problem, in which ``{}`` stands for the first of them.
    """
    words = _words(text)
    certain = _read_as(words, _CERTAIN)
    if not np.isnat(certain).any():
        return certain, None
    ways = [way for way in _WAYS if order is None or way[0] in (order, None)]
    for last_century in (False, True):  # 31/01/24 is not in 1931 if it can be in 2024.
        readings = [_read_as(words, formats, last_century) for _, formats in ways]
        readings = [
            np.where(np.isnat(certain), days, certain) if name else days
            for (name, _), days in zip(ways, readings, strict=True)
        ]
        unread = np.isnat(readings)
        if (complete := np.flatnonzero(~unread.any(axis=1))).size:
            break
    if not complete.size:
        if unread.all(axis=0).any():
            how = f" with the {DATE_ORDERS[order]}" if order else ""
            raise refuse(unread.all(axis=0), "{} cannot be read as a time" + how)
        best = unread[unread.sum(axis=1).argmin()]
        raise refuse(best, "{} does not order its day, month and year as the other rows do")
    days = readings[complete[0]]
    for other in complete[1:] if order is None else ():
        if (differs := readings[other] != days).any():
            one, another = days[differs][0], readings[other][differs][0]
            raise refuse(differs, f"{{}} is ambiguous: it could be {one} or {another}")
    return _unswapped(days, ~np.isnat(certain), text), ways[complete[0]][0]


def _unswapped(days: Times, converted: Mask, text: pd.Series) -> Times:
    """Undo a spreadsheet's swap of day and month in the dates that it could convert.

    Set to the other order, it converts the days up to the 12th, and leaves the rest as text.
    """
    months = days.astype("datetime64[M]")
    day, month = (days - months).astype(int), months.astype(int) % 12
    if not converted.any() or (converted != (day < 12)).any():
        return days
    swapped = np.where(converted, (months - month + day).astype("datetime64[D]") + month, days)
    if (swapped == days).all() or np.ptp(days) < np.ptp(swapped):
        return days
    first = np.argmax(swapped != days)
    warnings.warn(
        f"Dates such as {text[~converted].iloc[0]!r} are text, but those up to the 12th were "
        "converted, as by a spreadsheet that swaps day and month. They are swapped back: "
        f"{days[first]} is read as {swapped[first]}. If that is wrong, write all dates year first.",
        DataWarning,
        stacklevel=2,
    )
    return swapped


def _words(text: pd.Series) -> pd.Series:
    words = text.str.lower()
    for pattern, replacement in (
        (_WEEKDAY, ""),
        (r"^(\d{4})(0\d|1[0-2])(\d\d)(?:\.0)?$", r"\1 \2 \3"),
        (r"^((?:19|20)\d\d)([0-3]\d\d)(?:\.0)?$", r"\1 \2"),
        (r"(\d)(?:st|nd|rd|th)\b", r"\1"),
        (r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*", r" \1 "),
        (r"^(\d{4})\.(\d+)$", r"\1?\2"),  # A decimal year is not a month.
        (r"[-/.,\s]+", " "),
    ):
        words = words.str.replace(pattern, replacement, regex=True)
    return words.str.strip().where(words.str.contains(r"\d"), "")


def _read_as(words: pd.Series, formats: tuple[str, ...], last_century: bool = False) -> Times:
    days = np.full(len(words), "NaT", dtype="datetime64[D]")
    for form in formats:
        unread = np.isnat(days) & words.str.fullmatch(_SHAPES.get(form, ".* .*")).to_numpy(bool)
        if not unread.any():
            continue
        read = pd.to_datetime(words[unread], format=form, errors="coerce")
        if "%y" in form:  # A year of two digits is never taken for a distant future.
            is_future = read.dt.year > date.today().year + 1
            read = read.mask(is_future, read - pd.DateOffset(years=100) if last_century else pd.NaT)
        if form == "%Y %j":  # Day 366 of a common year would pass for the next New Year.
            read = read.where(read.dt.year == words[unread].str[:4].astype(int))
        days[unread] = read.to_numpy().astype("datetime64[D]")
    return days


def parse_zone(name: str) -> tzinfo:
    """Read a name such as ``Australia/Sydney``, or a fixed offset such as ``+10:00``."""
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo("UTC" if name.upper() in ("UTC", "Z") else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--timezone {name} is unknown. Give a name such as Australia/Sydney, or an offset "
            "such as +10:00 for a clock that never changes."
        ) from None


def to_local(utc: Times, zone: tzinfo | None) -> Times:
    """Give what the zone's clock showed. No zone means UTC."""
    if zone is None:
        return utc
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def to_utc(local: Times, zone: tzinfo | None, *, skipped: str = "NaT") -> tuple[Times, Times]:
    """Give the first and the last instant at which the zone's clock showed each time.

    They differ in the hour that is repeated when clocks go back. In the hour that is skipped
    when they go forward both are NaT, or with ``skipped="shift_forward"`` the end of that hour.
    """
    if zone is None:
        return local, local
    one, other = (
        pd.DatetimeIndex(local)
        .tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent=skipped)
        .tz_convert(None)
        .to_numpy()
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)
