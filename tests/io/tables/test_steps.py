"""Time zones, changes of the clock, and readings gathered into longer steps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mlfusion import DataWarning, InputError, read_sensors
from mlfusion.core.data.frame import Frame
from mlfusion.io.rasters.reader import open_grids

pytestmark = pytest.mark.filterwarnings("ignore:Left out")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("steps") / "readings.csv"

    def read(time, value=1.0, sensor="a", more=None, **options):
        columns = {"sensor": sensor, "time": time, "x": 1, "y": 2, "value": value}
        pd.DataFrame(columns | (more or {})).to_csv(path, index=False)
        return read_sensors(path, **options)

    return read


def by_day(table):
    return dict(zip(table["time"].dt.strftime("%m-%d"), table["value"], strict=True))


def hours(start, count, zone=None):
    return pd.date_range(start, periods=count, freq="h", tz=zone)


def grid_values(table):
    """Sample a daily grid whose value is its day of the month."""
    days = pd.date_range("2024-01-01", periods=9)
    cube = np.broadcast_to(days.day.to_numpy(float)[:, None, None], (9, 2, 2))
    array = xr.DataArray(cube, {"time": days, "y": [0.0, 3], "x": [0.0, 3]}, name="day")
    grid = open_grids({"day": array})["day"]
    return grid.locate(table["x"], table["y"], time=table["time"]).cell().tolist()


@pytest.mark.parametrize(
    ("form", "timezone"),
    [
        ("2024-01-0{}T00:00+10:00", None),
        ("2024-01-0{}T00:00-04:00", None),
        ("2024-01-0{}", "Australia/Sydney"),
        ("2024-01-0{}", "-04:00"),
        ("2024-01-0{} 00:00", "Australia/Sydney"),
        ("2024-01-0{} 09:00", "Australia/Sydney"),
        ("2024-01-0{} 16:00", "America/Los_Angeles"),  # Midnight in UTC.
    ],
)
def test_daily_readings_meet_the_grid_of_their_local_day(read, form, timezone):
    assert grid_values(read([form.format(day) for day in (2, 3, 4)], timezone=timezone)) == [
        2,
        3,
        4,
    ]


def test_local_midnights_written_in_utc_are_local_days(read):
    table = read(["2024-01-01T14:00Z", "2024-01-02T14:00Z"], timezone="Australia/Brisbane")
    assert grid_values(table) == [2, 3]


def test_hourly_rain_stamped_at_the_end_meets_its_day(read):
    time, rain = hours("2024-01-02 01:00", 48), np.eye(48)[23] * 5  # It fell before midnight.
    table = read(time, rain, step="1D", aggregate="sum", label="end")
    assert (grid_values(table), table["value"].tolist()) == ([2, 3], [5, 0])
    assert by_day(read(time, rain, step="1D")) == {"01-02": 0, "01-03": 5 / 24}


def test_a_day_that_starts_at_nine_has_the_date_of_its_start(read):
    options = {"timezone": "+10:00", "day_starts": "09:00", "label": "end"}
    table = read(hours("2024-01-02 10:00", 24), step="1D", aggregate="sum", **options)
    assert by_day(table) == {"01-02": 24}
    assert by_day(read(["2024-01-03 09:00", "2024-01-04 09:02"], [24, 7], **options)) == {
        "01-02": 24,
        "01-03": 7,
    }
    assert by_day(read(["2024-01-03", "2024-01-04"], **options)) == {"01-03": 1, "01-04": 1}


def test_incomplete_steps_are_left_out_at_each_sensors_own_pace(read):
    quarters = pd.date_range("2024-01-01", periods=96 + 71, freq="15min")
    time, sensor = quarters.append(hours("2024-01-01", 24 + 18)), ["a"] * 167 + ["b"] * 42
    for options, kept in (
        ({}, "abb"),
        ({"min_share": 0.7}, "aabb"),
        ({"aggregate": "sum"}, "ab"),
    ):
        assert "".join(read(time, sensor=sensor, step="1D", **options)["sensor"]) == kept
    with pytest.warns(DataWarning, match="Left out 1 of the sensors' 4 steps"):
        read(time, sensor=sensor, step="1D")


def test_the_file_of_a_single_day_is_complete(read):
    assert len(read("2024-01-01", sensor=["a", "b"], step="1D", aggregate="sum")) == 2


def test_covariates_are_averaged_and_categories_kept(read):
    more = {"heat": np.arange(24.0), "soil": "clay"}
    table = read(hours("2024-01-01", 24), more=more, step="1D", aggregate="sum")
    assert table.loc[0, ["value", "heat", "soil"]].tolist() == [24, 11.5, "clay"]


def test_weeks_months_and_hours(read):
    assert read(hours("2024-01-01", 96), step="2D").equals(
        read(hours("2024-01-01", 96), step="48h")
    )
    days = pd.date_range("2024-01-01", "2024-02-29")
    sums = {"aggregate": "sum", "timezone": "America/Denver"}
    assert by_day(read(days, step="month", **sums)) == {"01-01": 31, "02-01": 29}
    assert set(read(days[3:], step="7D", **sums)["time"].dt.day_name()) == {"Monday"}
    table = read(hours("2024-01-01", 12), step="6h", timezone="Asia/Kolkata")
    assert table["time"].dt.strftime("%H:%M").tolist() == ["18:30", "00:30"]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("day", "length"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_local_times_pass_through_changes_of_the_clock(read, day, length, direction):
    instants = hours(day, length, "Europe/Paris")[::direction]
    table = read(instants.tz_localize(None), np.arange(length), timezone="Europe/Paris")
    assert table["time"].tolist() == instants.tz_convert(None).tolist()
    table = read(instants.tz_localize(None), timezone="Europe/Paris", step="1D", aggregate="sum")
    assert by_day(table) == {day[5:]: length}


def test_clock_changes_that_cannot_be_resolved_are_reported(read):
    with pytest.raises(InputError, match=r"line 4: .* skipped 2024-03-31T02:00.*standard time"):
        read(hours("2024-03-31", 5), timezone="Europe/Paris")
    with pytest.warns(DataWarning, match="line 4: .* twice showed 2024-10-27T02:00"):
        read(hours("2024-10-27", 5), timezone="Europe/Paris")
    with pytest.raises(InputError, match="give --timezone"):
        read(hours("2024-10-27", 5, "Europe/Paris").tz_localize(None), np.arange(5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "5h"}, "whole part of a day"),
        ({"step": "1M"}, "or 'month'"),
        ({"step": "1min"}, "shorter than the 1 hours"),
        ({"step": "1D"}, "Lower --min-share"),
        ({"step": "1D", "min_share": 75}, "from 0 to 1"),
        ({"aggregate": "sum"}, "needs --step"),
        ({"day_starts": "09:00"}, "need --step"),
        ({"day_starts": "9am"}, "such as 09:00"),
        ({"timezone": "Sydney"}, "such as Australia/Sydney"),
        ({"label": "right"}, "'start', 'end'"),
    ],
)
def test_bad_options_are_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(hours("2024-01-01", 5), **options)


def test_a_mistyped_year_is_refused_and_a_reset_clock_reported(read):
    days = list(pd.date_range("2024-01-01", periods=40).strftime("%Y-%m-%d"))
    with pytest.raises(InputError, match="line 42: 2204-01-01 is outside the years"):
        read([*days, "2204-01-01"])
    with pytest.warns(DataWarning, match="1 row dated years away .* 2000-01-01"):
        read([*days, "2000-01-01"])


@pytest.mark.parametrize(("last", "message"), [("2204", "row 3: 2204"), ("2025", "time steps")])
def test_a_table_made_in_python_has_the_same_limits(last, message):
    time = ["2024-01-01 00:00:00", "2024-01-01 00:00:01", "2024-01-01 00:00:02", f"{last}-01-01"]
    with pytest.raises(InputError, match=message):
        Frame.fit(pd.DataFrame({"time": time, "x": 0, "y": 0}), None, "metres")


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    seed=st.integers(0, 99),
    zone=st.sampled_from(["UTC", "America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu"]),
    start=st.sampled_from(["2023-03-30", "2023-08-31", "2023-09-29"]),
    day_starts=st.integers(0, 23),
    label=st.sampled_from(["start", "end"]),
)
def test_daily_sums_agree_with_a_count_by_hand(read, seed, zone, start, day_starts, label):
    rng = np.random.default_rng(seed)
    time = pd.date_range(start, periods=480, freq="15min", tz="UTC")[rng.permutation(480)[:400]]
    rain = rng.integers(0, 9, 400)
    expected = {}
    for instant, amount in zip(time, rain, strict=True):
        clock = (instant - pd.Timedelta(seconds=int(label == "end"))).tz_convert(zone)
        day = f"{clock.date() - pd.Timedelta(days=int(clock.hour < day_starts)):%m-%d}"
        expected[day] = expected.get(day, 0) + amount
    options = {"timezone": zone, "day_starts": f"{day_starts}:00", "label": label}
    assert by_day(read(time, rain, step="1D", aggregate="sum", min_share=0, **options)) == expected
