"""Find the columns that hold a table's time, by their headers and their cells, and join them."""

import re

import numpy as np
import pandas as pd

from mlfusion.core.errors import InputError
from mlfusion.io.tables.headers import has_place, listed, plain_name, sensor_columns
from mlfusion.io.tables.sheet import as_text, cell_name

_QUALIFIERS = "utc|gmt|z|local|lst|lt|standard|obs|observation|sample|measurement|start|ofday"
# The headers of each part of a time, in the spelling of `plain_name`.
_PARTS = {
    "date": "datetime|timestamp|date|datum|fecha|obsdate|obstime|validtime",
    "year": "year|yr|yyyy|yy|jahr|jaar|a[nñ]o|anno|ann[eé]e|an",
    "month": "month|mon|mo|mm|mnth|monat|maand|m[eê]s|mese|mois",
    "day": "day|dy|dd|da|dayofmonth|tag|dag|d[ií]a|giorno|jour",
    "doy": "doy|dayofyear|yday|jday|jd|ddd|julian|julianday|juliandate",
    "clock": "time|timeofday|hour|hr|hh|hhmm|hhmmss|hrmn|hourminute|hourending|uhrzeit|zeit|stunde"
    "|tijd|uur|hora|ora|heure",
    "minute": "minute|minutes|minuto|min|mn|mi",
    "second": "second|seconds|sec|ss",
    "half": "ampm|meridiem",
    "zone": "tz|tzcd|timezone|utcoffset|gmtoffset",
}
_HINT = re.compile(
    r"(?<!vali)date|datum|fecha|stamp|yy|aaaa|jjjj|epoch|unix"
    r"|^(?:time|zeit|data|dt|utc|gmt|day|(?:year)?(?:month|doy))(?:start|end|utc|gmt|local)?$"
)
_LIFETIME = re.compile(r"start|begin|first|since|open|end|last|close")
_OTHER_CLOCK = re.compile(r"sun|max|min|peak|gust|duration|length")
_OTHER_EVENT = re.compile(
    r"install|commission|creat|updat|modif|change|publish|retriev|download|calibrat|export"
)
_END = re.compile(r"^end|ende?$|(?:date|time)to$|stop|until|bis$|fin$")
_YEAR, _MONTH, _DAY = r"(?:1[89]|20)\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_NAMED_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*"
_DATE = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]\w+[-/. ]\d{4}|\d\d?/\d\d?/\d\d"
    rf"|\d\d?[-/ ]?{_NAMED_MONTH}[-/ ]?\d\d(?:\d\d)?|{_NAMED_MONTH} \d\d?,? \d{{4}})(?:[T_:, ].*)?"
    r"|\d\d?[-.]\d\d?[-.]\d\d \d\d?:\d\d.*"
)
_COMPACT = rf"{_YEAR}{_MONTH}{_DAY}(?:[T _-]?[0-2]\d(?::?[0-5]\d){{0,2}}Z?)?"
# These could be codes or measurements, and count only under a header that speaks of time.
_DOUBTFUL = (
    rf"{_YEAR}(?:[-/]?[0-3]\d\d|[-/]?{_MONTH})(?:[T ].*)?|[0-3]?\d[0-3]\d(?:{_YEAR}|\d\d)"
    rf"|\d?\d{_MONTH}{_DAY}|\d\d?[-.]\d\d?[-.]\d\d|{_NAMED_MONTH}[- ]\d{{4}}"
)
_SHORT = rf"{_DAY}[-.]{_MONTH}[-.]\d\d|\d\d[-.]{_MONTH}[-.]{_DAY}|{_MONTH}-{_DAY}-\d\d"
_UNIX = r"1[0-7]\d{8}(?:\d{3})?"
_CLOCK = r"\d\d?(?::\d\d.*|\s*[AaPp]\.?[Mm]\.?)"
_HOUR = r"(?:[01]?\d|2[0-4])(?::.*|[0-5]\d|\.[05])?"
_CLOCK_NUMBER = r"\d{1,6}(?: ?(?:UTC|GMT|Z))?|\d\d?[.,]\d+|\d\d?h(?:\d\d)?"
_MIDNIGHT = r"[T ]00:00(?::00(?:\.0+)?)?$"
_OFFSET = r"(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?|UTC|GMT|Z"


def time_columns(cells: pd.DataFrame, source: str) -> list[str]:
    """Give the columns that make up the time, in the order they join, or none."""
    parts = {name: _part(name) for name in cells}
    dates = [name for name in date_columns(cells) if not _OTHER_EVENT.search(plain_name(name))]
    usual = [name for name in dates if parts[name] in ("date", "clock")]
    found = [[name, *_clock_columns(cells, parts, [name])] for name in usual or dates]
    if not usual and (calendar := _calendar_columns(parts)) and (len(calendar) > 2 or not dates):
        found = [calendar + _clock_columns(cells, parts, calendar)]
    elif not usual and all(_is_static(cells, name) for name in dates):
        found = []
    if found:
        zones = [name for name in _named(parts, "zone") if not _is_measured(cells, name)]
        return _likeliest(cells, found, source) + zones[:1]
    # Whatever these hold, reading them says best what is wrong with it.
    named = [name for name in _named(parts, "date") if not _is_geodetic(cells[name])][:1]
    named = named or [name for name in cells if _counts_time(cells, name)][:1]
    clock = [name for name in cells if plain_name(name) in ("time", "timeofday", "hour")][:1]
    return list(dict.fromkeys(named + clock))


def date_columns(cells: pd.DataFrame) -> list[str]:
    """Give every column whose cells are dates, other than the names of sensors."""
    sensors = sensor_columns(cells)
    return [name for name in cells if name not in sensors and holds_dates(cells[name])]


def spare_time_columns(cells: pd.DataFrame) -> list[str]:
    """Give those of a series' other columns that hold dates or parts of a time."""
    calendar = ("year", "month", "day", "hour", "minute", "doy", "dayofyear")
    words = {name: re.sub(f"^(?:{_QUALIFIERS})", "", plain_name(name)) for name in cells}
    found = set(words.values()).intersection(calendar)
    # A month or a day of the year without its year is no date, but a covariate for the season.
    is_date = "year" in found and len(found) > 1
    clocks = [
        name
        for name in cells
        if (words[name] in calendar and (is_date or words[name] != plain_name(name)))
        or (_part(name) == "clock" and "time" in name.lower())
        or (cells[name].dtype.kind != "f" and _share(cells[name], _CLOCK) == 1)
    ]
    return list(dict.fromkeys(date_columns(cells) + clocks))


def looks_like_date(text: str) -> bool:
    """Tell whether a text has the shape of a date."""
    return re.fullmatch(_DATE, text) is not None


def holds_dates(column: pd.Series) -> bool:
    """Tell whether most of a column's cells have the shape of dates."""
    if column.dtype.kind == "M":
        return True
    if _HINT.search(plain_name(str(column.name))):
        return _share(column, f"{_DATE}|{_COMPACT}|{_DOUBTFUL}") > 0.8
    if column.dtype.kind == "f" and not column.iloc[:1000].max() > 1e6:
        return False
    if _share(column, _DATE) > 0.8:
        return True
    # A serial number may look like one date, and a northing like a few days of a year.
    if _share(column, rf"{_YEAR}-?[0-3]\d\d") == 1:
        days = pd.to_numeric(as_text(column.iloc[:5000]).str.replace("-", "")).dropna().unique()
        return len(days) > 1 and np.median(np.diff(np.sort(days))) == 1
    return _share(column, f"{_COMPACT}|{_SHORT}|{_YEAR}-{_MONTH}") == 1 and column.nunique() > 1


def joined_time(parts: pd.DataFrame, source: str) -> pd.Series:
    """Write each row's time as one text, from a date or its parts, and then a clock or its."""
    if parts.shape[1] == 1:
        column = parts.iloc[:, 0]
        if _part(column.name) == "year" and _share(column, _YEAR) == 1:
            return as_text(column) + "-01-01"
        return _date_text(column) if _share(column, r"\d{3,8}(?:\.0)?") == 1 else column
    text = {}
    for name, part in zip(parts, _parts_in_order(parts, source), strict=True):
        text[part] = _date_text(parts[name]) if part == "date" else as_text(parts[name])
        if part != "zone" and (text[part] == "").any():
            raise InputError(
                f"{cell_name(parts[name], text[part] == '', source)}: this part of the time is "
                "missing. Fill it in or delete the row."
            )
        if part == "clock":
            text[part] = _clock_text(text[part], name)
    time = text["date"] if "date" in text else _calendar_text(text)
    if "clock" in text:
        clock = text["clock"]
        if "minute" in text:
            clock = clock.str.removesuffix(":00") + ":" + text["minute"].str.zfill(2)
        if "second" in text:
            clock = clock + ":" + text["second"].str.zfill(2)
        time = time.str.replace(_MIDNIGHT, "", regex=True) + " " + clock
        time = time + " " + text["half"] if "half" in text else time
    if "zone" in text:
        zone = text["zone"].str.replace(r"^(\d)", r"+\1", regex=True)
        bare = time.str.contains(r":\d\d(?: ?[AaPp][Mm])?$") & ~time.str.contains(r":\d\d ?[+-]")
        time = time.mask(bare & zone.str.fullmatch(_OFFSET), time + " " + zone)
    return time


def zone_columns(parts: pd.DataFrame) -> list[str]:
    """Give the columns that name each row's time zone."""
    return [name for name in parts if _part(name) == "zone"]


def _part(name: str) -> str | None:
    """Say which part of a time a header names, with or without a zone, as in ``Time Local``."""
    plain = plain_name(re.sub(r"(?i)\W*(?:UTC|GMT) ?[+-][\d:]+\W*$", "", name))
    for part, words in _PARTS.items():
        if re.fullmatch(f"(?:{_QUALIFIERS})?(?:{words})(?:{_QUALIFIERS})?", plain):
            return part
    return None


def _named(parts: dict[str, str | None], part: str) -> list[str]:
    """Give the columns of one part, with the usual and unabridged names first."""
    words = _PARTS[part].split("|")
    rank = {word: position for position, word in enumerate(words)}
    found = [name for name in parts if parts[name] == part]
    return sorted(found, key=lambda name: rank.get(plain_name(name), len(words)))


def _share(column: pd.Series, shape: str) -> float:
    """Give the share of some filled cells, from all over a column, that have a shape."""
    cells = column.iloc[:: 1 + len(column) // 100]
    if cells.dtype == object:
        cells = cells.dropna().map(str)
    text = as_text(cells)
    text = text[~text.str.lower().isin(["", "na", "nan", "null"])]
    return float(text.str.fullmatch(f"(?:{shape})").mean()) if len(text) else 0.0


def _is_geodetic(column: pd.Series) -> bool:
    return plain_name(column.name) == "datum" and _share(column, r"[A-Za-z].*") > 0.5


def _counts_time(cells: pd.DataFrame, name: str) -> bool:
    """Tell a count of days or seconds, as spreadsheets and Unix keep, from a measurement."""
    plain = plain_name(name)
    if name in sensor_columns(cells) or _OTHER_EVENT.search(plain):
        return False
    shape = rf"{_UNIX}|[2-5]\d{{4}}(?:\.\d+)?" if _HINT.search(plain) else _UNIX
    is_count = _share(cells[name], shape) == 1 and cells[name].nunique() > 1
    return is_count and not _is_static(cells, name)


def _is_static(cells: pd.DataFrame, name: str) -> bool:
    """Tell a date for each place, under a header that does not say of what, from a series."""
    if not name or (_HINT.search(plain_name(name)) and not _LIFETIME.search(plain_name(name))):
        return False
    keys = _series_columns(cells)
    return bool(keys) and not cells.duplicated(keys).any()


def _series_columns(cells: pd.DataFrame) -> list[str]:
    """Give the columns that tell one sensor's rows from another's: its name, else its place."""
    return sensor_columns(cells)[:1] or next(
        ([a, b] for a, b in zip(cells, cells.columns[1:], strict=False) if has_place([a, b])), []
    )


def _is_measured(cells: pd.DataFrame, name: str) -> bool:
    """Tell a quantity such as ``Tz`` from an offset, of which a sensor has at most two."""
    if plain_name(name) != "tz" or _share(cells[name], r"-?\d+(?:[.,]\d+)?") < 0.5:
        return False
    keys = _series_columns(cells)
    return bool(cells.groupby(keys or np.zeros(len(cells)))[name].nunique().max() > 2)


def _is_humidity(cells: pd.DataFrame, name: str, dates: list[str]) -> bool:
    """Tell whether ``HR`` is relative humidity, as in several languages, and not the hour."""
    if plain_name(name) != "hr" or _share(cells[name], _CLOCK) == 1:
        return False
    if _share(cells[name], _HOUR) < 1:
        return True
    # Dry air has the numbers of hours, but those would tell a day's rows apart or stay the same.
    is_daily = not cells.duplicated([*_series_columns(cells), *dates]).any()
    has_minutes = any(plain_name(other) in ("minute", "mn", "mi") for other in cells)
    return is_daily and not has_minutes and cells[name].nunique() > 2


def _calendar_columns(parts: dict[str, str | None]) -> list[str]:
    """Give a year, month and day; a year and its day; or a year and month."""
    year, month, day, doy = (_named(parts, part)[:1] for part in ("year", "month", "day", "doy"))
    if not year:
        return []
    if month and day:
        return year + month + day
    # A lone "mm" is as likely rain, and a day without a month is the day of the year.
    month = [name for name in month if plain_name(name) != "mm"]
    return year + rest if (rest := doy or month or day) else []


def _clock_columns(
    cells: pd.DataFrame, parts: dict[str, str | None], dates: list[str]
) -> list[str]:
    """Give the columns of the time of day that goes with a date, unless that has its own."""
    date = dates[-1]
    if parts[date] not in ("month", "day", "doy") and _has_clock(cells[date]):
        return []
    names = list(cells)
    after = names[names.index(date) + 1 :]
    twin = re.sub("date", "time", date.lower())
    clocks = [name for name in names if name.lower() == twin and name != date]
    clocks += sorted(_named(parts, "clock"), key=lambda name: name not in after[:1])
    clocks = [name for name in clocks if name != date and not holds_dates(cells[name])]
    clocks = [name for name in clocks if not _is_humidity(cells, name, dates)]
    clocks += [
        name
        for name in after[:1]
        if _share(cells[name], _CLOCK) == 1 and not _OTHER_CLOCK.search(plain_name(name))
    ]
    found = clocks[:1]
    if not found:
        return []
    after = names[names.index(found[0]) + 1 :]
    for part in ("minute", "second"):
        # Short names such as "min" and "mm" mean this only right after the part before.
        near = [n for n in after[:1] if parts[n] == part or (part == "minute" and n == "mm")]
        near = [name for name in near if _share(cells[name], r"[0-5]?\d") == 1]
        whole = [name for name in names if plain_name(name) == part]
        if not (whole or near) or _share(cells[found[0]], r"\d\d?") < 1:
            break
        found, after = found + (whole or near)[:1], after[1:]
    return found + [name for name in after if _share(cells[name], "[AaPp][Mm]") == 1][:1]


def _has_clock(column: pd.Series) -> bool:
    if column.dtype.kind == "M":
        return bool((column.dropna() != column.dropna().dt.normalize()).any())
    if _share(column, r"[^:]*:.*|\d{8}.+") == 0:
        return False
    text = as_text(column.drop_duplicates())
    return not text.str.contains(_MIDNIGHT).all()


def _likeliest(cells: pd.DataFrame, found: list[list[str]], source: str) -> list[str]:
    """Choose among times: the finest, a period's start, and one that states its zone."""

    def rank(names: list[str]) -> tuple[bool, ...]:
        first, plain = cells[names[0]], plain_name(names[0])
        is_timed = len(names) > 1 or _has_clock(first)
        is_utc = re.search("utc|gmt", " ".join(names).lower()) is not None
        return (
            _END.search(plain) is None,
            is_timed,
            _share(first, r".*:\d\d ?[+-]\d\d:?\d\d") == 1,
            is_utc == is_timed or _share(first, ".*Z") == 1,
            _HINT.search(plain) is not None,
        )

    if len(found) == 1:
        return found[0]
    best = max(map(rank, found))
    found = [names for names in found if rank(names) == best]
    usual = _named({names[0]: _part(names[0]) for names in found}, "date")
    if len(usual) == len(set(map(plain_name, usual))) > 0:
        return next(names for names in found if names[0] == usual[0])
    # A sensor's first or last day stays the same from row to row.
    counts = [len(cells[names].drop_duplicates()) for names in found]
    found = [names for names, count in zip(found, counts, strict=True) if count > max(counts) / 2]
    if any(not cells[names[0]].equals(cells[found[0][0]]) for names in found):
        options = " ".join(f"--time-column {name!r}" for name in found[0])
        raise InputError(
            f"{source}: the columns {listed([names[0] for names in found])} could each be the "
            f"time. Say which, as with {options}."
        )
    return found[0]


def _parts_in_order(cells: pd.DataFrame, source: str) -> list[str]:
    """Say what each column is: by its header, else by its place among the others."""
    first = cells.iloc[:, 0]
    parts: list[str] = []
    has_date = any(holds_dates(cells[name]) or _part(name) == "date" for name in cells)
    for name in cells:
        part = _part(name)
        if "date" not in parts and (holds_dates(cells[name]) or part == "date"):
            part = "date"
        elif _share(cells[name], "[AaPp][Mm]") == 1:
            part = "half"
        elif part is None or part in parts or (has_date and part in ("year", "month", "day")):
            is_dated = has_date or "day" in parts or "doy" in parts
            order = ("clock", "minute", "second") if is_dated else ("year", "month", "day")
            part = next((other for other in order if other not in parts), "")
            if part == "month" and _share(cells[name], r"0?\d|1[0-2]|[A-Za-z]+") < 1:
                part = "doy"
        parts.append(part)
    is_whole = "date" in parts or ("year" in parts and {"month", "day", "doy"} & set(parts))
    if "" in parts or not is_whole or ("minute" in parts and "clock" not in parts):
        raise InputError(
            f"{source}: the columns {listed(list(cells))} do not make a time; {first.name!r} "
            f"begins with '{first.iloc[0]}'. Give --time-column once for each part, in this order: "
            "a date or its year, month and day, and then any hour and minute."
        )
    return parts


def _date_text(column: pd.Series) -> pd.Series:
    """Give compact dates the leading zeros that they lost as numbers."""
    text = as_text(column)
    if re.fullmatch("yyyymm|aaaamm|jjjjmm|(?:year)?month", plain_name(str(column.name))):
        return text.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
    if form := re.search(r"(?i)[ymd]{6,8}", str(column.name)):
        return text.mask(text.str.fullmatch(r"\d+"), text.str.zfill(len(form[0])))
    return text


def _calendar_text(text: dict[str, pd.Series]) -> pd.Series:
    year = text["year"]
    if (short := year.str.fullmatch(r"\d\d?")).any():
        is_past = year.str.zfill(2) > f"{(pd.Timestamp.now().year + 1) % 100:02}"
        year = year.mask(short, year.str.zfill(2).radd(np.where(is_past, "19", "20")))
    if "month" in text:
        return year + "-" + text["month"] + "-" + text.get("day", "1")
    day = text["doy" if "doy" in text else "day"]
    whole = year + "-" + day.str.replace(r"\.\d*$", "", regex=True).str.zfill(3)
    if "clock" in text or not day.str.contains(".", regex=False).any():
        return whole
    return whole + " " + _from_hours(24 * (pd.to_numeric(day, errors="coerce") % 1))


def _clock_text(text: pd.Series, header: str) -> pd.Series:
    """Write hours that are plain numbers with a colon, as are 9, 930, 9.5 and 9.30."""
    text = text.str.replace(r"^1(?:899-12-3\d|900-01-01)[T ]", "", regex=True)  # Excel's day zero.
    if text.str.fullmatch(r"\d\d?:\d\d ?- ?\d\d?:\d\d").all() and text.str[-5:].nunique() > 2:
        return text.str.replace(r" ?-.*", "", regex=True)  # Periods, since no offset varies so.
    if not text.str.fullmatch(_CLOCK_NUMBER).all():
        return text
    zone = text.str.extract(r"([A-Z]*)$")[0]
    text = text.str.replace(r" ?[A-Z]+$|h$", "", regex=True).str.replace("[,h]", ".", regex=True)
    number = pd.to_numeric(text).astype(float)
    hundredths = set((100 * (number % 1)).round())
    if hundredths != {0}:
        is_decimal = max(hundredths) > 59 or hundredths <= {0, 25, 50}
        return _from_hours(number if is_decimal else number // 1 + number % 1 / 0.6)
    digits = max(text.str.len().max(), 4 if re.search("(?i)h(mm|rmn)", header) else 0)
    if digits <= 2:
        return text + ":00" + zone
    text = text.str.zfill(4 if digits <= 4 else 6)  # 930 is 09:30, and so 30 is 00:30.
    return text.str.replace(r"(\d\d)", r":\1", regex=True).str[1:] + zone


def _from_hours(hours: pd.Series) -> pd.Series:
    minutes = (60 * hours).round()
    return as_text(minutes // 60) + ":" + as_text(minutes % 60).str.zfill(2)
