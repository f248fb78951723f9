"""Turn times, however they are written or stored, into UTC nanoseconds."""

import re
from collections.abc import Callable
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlfusion.core.errors import InputError

_Times = NDArray[np.datetime64]
_Refusal = Callable[[Any, str], InputError]

_FIRST, _LAST = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")
_HOUR = np.timedelta64(1, "h")
_REMEDY = "Write times year first, as 2024-01-31 or 2024-01-31T09:30+10:00"
_PLAIN_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?"
_CLOCK = re.compile(
    r"(?:(?<=\d)T|,?\s+(?:at\s+)?)"
    r"(?P<hour>\d\d?)(?:(?::|(?<=T\d\d))(?P<minute>[0-5]\d)(?::?(?P<second>[0-5]\d))?"
    r"(?:[.,](?P<fraction>\d+))?|(?<=T\d\d)|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?\s*(?:(?P<sign>[+-])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+"
# Each is one way to read a whole column, once its separators are spaces and its months short.
_DATE_ORDERS = (
    ("%Y %m %d", "%d %m %Y", "%d %m %y", "%d %b %y"),
    ("%Y %m %d", "%m %d %Y", "%m %d %y", "%b %d %y"),
    ("%y %m %d",),
    ("%Y %m",),
    ("%b %Y",),
)
_NAMED_MONTHS = ("%d %b %Y", "%b %d %Y", "%Y %b %d")


def parse_times(values: Any, source: str = "time", daily: bool | None = None) -> _Times:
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

    def refuse(wrong: Any, problem: str) -> InputError:
        position = int(np.argmax(wrong))
        index = values.index if isinstance(values, pd.Series) else pd.Index([])
        row = f"{index.name} {index[position]}" if index.name in ("line", "row") else None
        where = f"{source}, {row or f'row {position + 1}'}" if row or len(values) > 1 else source
        value = str(np.asarray(values)[position])
        return InputError(f"{where}: {problem.format(repr(value))}. {_REMEDY}.")

    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return _nanoseconds(np.asarray(values), refuse)

    codes, distinct = pd.factorize(values)
    if (codes < 0).any():
        raise refuse(codes < 0, "the time is missing")

    def refuse_distinct(wrong: Any, problem: str) -> InputError:
        return refuse(np.asarray(wrong)[codes], problem)

    if isinstance(distinct.dtype, pd.DatetimeTZDtype):
        local = _nanoseconds(distinct.tz_localize(None).to_numpy(), refuse_distinct)
        utc = _nanoseconds(distinct.tz_convert(None).to_numpy(), refuse_distinct)
    else:
        local, utc = _read_text(pd.Series(distinct).astype(str).str.strip(), refuse_distinct)
    days = local.astype("datetime64[D]").astype("datetime64[ns]")
    starts = _starts_a_day(local - days, local - utc, utc)
    if daily is not None:
        return np.where(starts & daily, days, utc)[codes]
    return (np.where(starts, days, local) if starts[codes].sum() >= 0.9 * len(codes) else utc)[
        codes
    ]


def _nanoseconds(times: _Times, refuse: _Refusal) -> _Times:
    if np.isnat(times).any():
        raise refuse(np.isnat(times), "the time is missing")
    # NumPy wraps round silently when a time does not fit in nanoseconds.
    if times.dtype != "datetime64[ns]" and (outside := (times < _FIRST) | (times >= _LAST)).any():
        raise refuse(outside, "{} is outside the years 1678 to 2261")
    return times.astype("datetime64[ns]", copy=False)


def _starts_a_day(clock: NDArray[Any], offset: NDArray[Any], utc: _Times) -> NDArray[np.bool_]:
    # Where clocks go forward at midnight, as in Chile, that one day starts at 01:00.
    order = np.argsort(utc)
    forward = np.zeros(len(utc), dtype=bool)
    forward[order] = np.diff(offset[order], prepend=offset[order[:1]]) == _HOUR
    return (clock == 0 * _HOUR) | (forward & (clock == _HOUR))


def _read_text(text: pd.Series, refuse: _Refusal) -> tuple[_Times, _Times]:
    """Give the local and the UTC time of each text."""
    if (text == "").any():
        raise refuse(text == "", "the time is missing")
    if text.str.fullmatch(_PLAIN_ISO).all():
        plain = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if plain.notna().all():
            times = _nanoseconds(plain.to_numpy(), refuse)
            return times, times

    dates, clocks, offsets = zip(*map(_split_clock, text), strict=True)
    codes, distinct = pd.factorize(pd.Series(dates))
    days = _read_dates(pd.Series(distinct), lambda wrong, why: refuse(np.array(wrong)[codes], why))
    local = days[codes] + np.array(clocks, dtype="timedelta64[ns]")
    offset = np.array(offsets, dtype="timedelta64[m]")
    return local, local - offset


def _split_clock(text: str) -> tuple[str, int, int]:
    """Give the date's text, the nanoseconds since midnight and the offset in minutes.

    A clock that cannot be read stays in the date's text, and is refused with it.
    """
    match = _CLOCK.search(text)
    if match is None:
        return text, 0, 0
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if (hour, minute, second) > (24, 0, 0) or (match["half"] and hour > 12):
        return text, 0, 0
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    fraction = int((match["fraction"] or "").ljust(9, "0")[:9])
    offset = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    clock = (3600 * hour + 60 * minute + second) * 10**9 + fraction
    return text[: match.start()], clock, -offset if match["sign"] == "-" else offset


def _read_dates(text: pd.Series, refuse: _Refusal) -> _Times:
    """Read dates in the one order of day, month and year that fits them all."""
    words = text.str.lower()
    for pattern, replacement in (
        (_WEEKDAY, ""),
        (r"^(\d{4})(\d\d)(\d\d)(?:\.0)?$", r"\1 \2 \3"),
        (r"(\d)(?:st|nd|rd|th)\b", r"\1"),
        (r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*", r" \1 "),
        (r"^(\d{4})\.(\d+)$", r"\1?\2"),  # A decimal year is not a month.
        (r"[-/.,\s]+", " "),
    ):
        words = words.str.replace(pattern, replacement, regex=True)
    words = words.str.strip().where(words.str.contains(r"\d"), "")

    readings = [_read_as(words, (*order, *_NAMED_MONTHS)) for order in _DATE_ORDERS]
    complete = [days for days in readings if not np.isnat(days).any()]
    if not complete:
        unread = np.isnat(readings)
        if unread.all(axis=0).any():
            raise refuse(unread.all(axis=0), "{} cannot be read as a time")
        best = unread[unread.sum(axis=1).argmin()]
        raise refuse(best, "{} does not order its day, month and year as the other rows do")
    for other in complete[1:]:
        if (differs := other != complete[0]).any():
            one, another = complete[0][differs][0], other[differs][0]
            raise refuse(differs, f"{{}} is ambiguous: it could be {one} or {another}")
    return _nanoseconds(complete[0], refuse)


def _read_as(words: pd.Series, formats: tuple[str, ...]) -> _Times:
    days = np.full(len(words), "NaT", dtype="datetime64[D]")
    for form in formats:
        read = pd.to_datetime(words, format=form, errors="coerce")
        if "%y" in form:  # A year of two digits is never taken for a distant future.
            read = read.where(read.dt.year <= date.today().year + 1)
        days = np.where(np.isnat(days), read.to_numpy().astype("datetime64[D]"), days)
    return days
