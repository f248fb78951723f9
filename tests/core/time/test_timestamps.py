from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlfusion import InputError
from mlfusion.core.time.timestamps import parse_times


def assert_times(values, expected):
    times = parse_times(values)
    assert times.dtype == "datetime64[ns]"
    np.testing.assert_array_equal(times, np.array(expected, dtype="datetime64[ns]"))


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("2024-01-31", "2024-01-31"),
        (" 2024/1/2 ", "2024-01-02"),
        (20240102, "2024-01-02"),
        ("2024-03", "2024-03-01"),
        (date(2024, 1, 2), "2024-01-02"),
        ("31.01.2024 9:05", "2024-01-31T09:05"),
        ("1/31/2024 12:30:00 AM", "2024-01-31T00:30"),
        ("1/31/2024 3 pm", "2024-01-31T15:00"),
        ("7/16/83", "1983-07-16"),
        ("02-Jan-2024", "2024-01-02"),
        ("Tuesday, January 2nd, 2024", "2024-01-02"),
        ("2024-01-31 24:00", "2024-02-01"),
        ("20240131T0930Z", "2024-01-31T09:30"),
        ("2024-01-31T09:00:00.25+10:00", "2024-01-30T23:00:00.25"),
        ("2024-01-31 22:00 UTC-03:30", "2024-02-01T01:30"),
    ],
)
def test_spellings(written, expected):
    assert_times(written, [expected])


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_resolution_changes_nothing(unit):
    days = ["2024-01-01", "2024-01-02", "2024-01-11"]
    stored = pd.Series(pd.to_datetime(days)).dt.as_unit(unit)
    for values in (stored, stored.to_numpy(), stored.dt.tz_localize("UTC"), list(stored)):
        assert_times(values, days)


@pytest.mark.parametrize("zone", ["Australia/Sydney", "America/New_York", "America/Santiago"])
def test_local_midnights_are_local_days_through_clock_changes(zone):
    days = pd.date_range("2023-01-01", "2023-12-31")
    local = days.tz_localize(zone, nonexistent="shift_forward")
    for values in (local, pd.Series(local), list(local), [time.isoformat() for time in local]):
        assert_times(values, days)


def test_one_midnight_among_hours_is_converted_with_them():
    written = ["2024-01-02T00:00+10:00", "2024-01-02T01:00+10:00"]
    assert_times(written, ["2024-01-01T14:00", "2024-01-01T15:00"])


def test_one_row_resolves_the_order_of_all():
    assert_times(["01/02/2024", "13/02/2024"], ["2024-02-01", "2024-02-13"])
    assert_times(["01/02/2024", "02/13/2024"], ["2024-01-02", "2024-02-13"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/01/2024", "01/01/2024", "01/02/2024"], "row 3: '01/02/2024' is ambiguous"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 3: .* as the other rows"),
        (["2024-01-01", None], "row 2: the time is missing. Fill it in"),
        (["2024-01-01", " "], "row 2: the time is missing"),
        (np.array(["2024-01-01", "NaT"], "datetime64[s]"), "row 2: the time is missing"),
        (np.array(["2024-01-01", "9999-01-01"], "datetime64[s]"), "row 2: .* outside the years"),
        (["2024-01-01", "2023-02-29"], "row 2: '2023-02-29' cannot be read"),
        (["2024-01-01", "2024-01-01 25:00"], "row 2: .* cannot be read"),
        (["2024-01-01", "2024-01-01 09:00 EST"], "row 2: .* cannot be read"),
        (["2024-01-01", "now"], "row 2: 'now' cannot be read"),
        ([45293, 45294], "row 1: '45293' cannot be read.* format its column as dates"),
        ([2024.1, 2024.2], "row 1: '2024.1' cannot be read"),
    ],
)
def test_refusals_name_the_row(values, message):
    with pytest.raises(InputError, match=f"^when, {message}"):
        parse_times(values, "when")


def test_no_times():
    assert_times([], [])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.datetimes(datetime(1700, 1, 1), datetime(2200, 1, 1)), st.integers(-48, 56))
def test_an_instant_is_the_same_at_any_offset(utc, quarters):
    instants = [utc, utc + timedelta(minutes=1)]
    zone = timezone(timedelta(minutes=15 * quarters))
    local = [time.replace(tzinfo=UTC).astimezone(zone) for time in instants]
    assert_times(local, instants)
    assert_times([time.isoformat() for time in local], instants)
