"""Read dates in the one order of day, month and year that fits a whole column."""

from collections.abc import Callable
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Times
from mlfusion.core.errors import InputError

Refusal = Callable[[Any, str], InputError]

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+"
# Each is one way to read a whole column, once its separators are spaces and its months short.
_WAYS = (
    ("dmy", ("%d %m %Y", "%d %m %y", "%d %b %y")),
    ("mdy", ("%m %d %Y", "%m %d %y", "%b %d %y")),
    ("ymd", ("%y %m %d",)),
    (None, ("%Y %m",)),
    (None, ("%b %Y",)),
)
_CERTAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d")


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
    readings = [_read_as(words, formats) for _, formats in ways]
    readings = [
        np.where(np.isnat(certain), days, certain) if name else days
        for (name, _), days in zip(ways, readings, strict=True)
    ]
    unread = np.isnat(readings)
    complete = np.flatnonzero(~unread.any(axis=1))
    if not complete.size:
        if unread.all(axis=0).any():
            how = f" with the {DATE_ORDERS[order]}" if order else ""
            raise refuse(unread.all(axis=0), "{} cannot be read as a time" + how)
        best = unread[unread.sum(axis=1).argmin()]
        raise refuse(best, "{} does not order its day, month and year as the other rows do")
    days = readings[complete[0]]
    for other in complete[1:]:
        if (differs := readings[other] != days).any():
            one, another = days[differs][0], readings[other][differs][0]
            raise refuse(differs, f"{{}} is ambiguous: it could be {one} or {another}")
    return days, ways[complete[0]][0]


def _words(text: pd.Series) -> pd.Series:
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
    return words.str.strip().where(words.str.contains(r"\d"), "")


def _read_as(words: pd.Series, formats: tuple[str, ...]) -> Times:
    days = np.full(len(words), "NaT", dtype="datetime64[D]")
    for form in formats:
        unread = np.isnat(days)
        read = pd.to_datetime(words[unread], format=form, errors="coerce")
        if "%y" in form:  # A year of two digits is never taken for a distant future.
            read = read.where(read.dt.year <= date.today().year + 1)
        days[unread] = read.to_numpy().astype("datetime64[D]")
    return days
