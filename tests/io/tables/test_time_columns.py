"""Times in the layouts that agencies and loggers write. The files are made up."""

import datetime as dt

import openpyxl
import pandas as pd
import pytest

from mlfusion import DataWarning, InputError, read_sensors

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(header, *rows, **options):
        lines = [f"sensor,x,y,value,{header}", *(f"A,10,50,1,{row}" for row in rows)]
        (tmp_path / "a.csv").write_text("\n".join(lines))
        return read_sensors(tmp_path / "a.csv", **options)

    return read


DAYS = ["2020-06-13", "2020-06-14"]
HOURS = ["2020-06-13 09:00", "2020-06-14 00:00"]
MORNING = ["2020-06-13 00:30", "2020-06-13 01:30"]
MINUTES = ["2020-06-13 00:30", "2020-06-13 21:30"]


@pytest.mark.parametrize(
    ("header", "one", "other", "right"),
    [
        ("YYYYMMDD", "20200613", "20200614", DAYS),
        ("q", "20200613", "20200614", DAYS),
        ("q", "13-Jun-20", "14-Jun-20", DAYS),
        ("q", "2020165", "2020166", DAYS),
        ("date", "2020-165", "2020-166", DAYS),
        ("date", "13062020", "14062020", DAYS),
        ("YYMMDD", "050613", "050614", ["2005-06-13", "2005-06-14"]),
        ("DDMMYYYY", "01062020", "02062020", ["2020-06-01", "2020-06-02"]),
        ("YYYYMM", "202006", "202007", ["2020-06-01", "2020-07-01"]),
        ("Date (dd/mm/yyyy)", "01/06/2020", "02/06/2020", ["2020-06-01", "2020-06-02"]),
        ("date", "13/06/65", "14/06/65", ["1965-06-13", "1965-06-14"]),
        ("YYYYMM", "200601", "200602", ["2006-01-01", "2006-02-01"]),
        ("q", "31.12.99", "01.01.00", ["1999-12-31", "2000-01-01"]),
        ("obs_year,obs_month,obs_day", "2020,6,13", "2020,6,14", DAYS),
        ("date,sunrise", "2020-06-13,05:10", "2020-06-14,05:11", DAYS),
        ("Year,DOY", "2020,165", "2020,166", DAYS),
        ("Jahr,Monat,Tag", "2020,6,13", "2020,6,14", DAYS),
        ("day,month,year", "13,Jun,20", "14,Jun,20", DAYS),
        ("Date Local,Date of Last Change", "2020-06-13,2021-01-01", "2020-06-14,2021-01-02", DAYS),
        ("Date,Year,Month,Day", "2020-06-13,2020,6,13", "2020-06-14,2020,6,14", DAYS),
        ("MESS_DATUM", "2020061309", "2020061400", HOURS),
        ("YYYYMMDD,HH", "20200613,9", "20200613,24", HOURS),
        ("year,jday,hhmm", "2020,165,900", "2020,165,2400", HOURS),
        ("Data,Hora UTC", "2020/06/13,0900 UTC", "2020/06/14,0000 UTC", HOURS),
        ("year,doy", "2020,165.375", "2020,166", HOURS),
        ("TIME_END,TIME_START", "202006130100,202006130030", "202006132200,202006132130", MINUTES),
        ("stamp", "20200613003000", "20200613213000", MINUTES),
        ("MESS_DATUM", "2020061300:30", "2020061321:30", MINUTES),
        ("YY,MM,DD,hh,mm", "2020,06,13,00,30", "2020,06,13,21,30", MINUTES),
        ("Year,DoY,Hour", "2020,165,0.5", "2020,165,21.5", MINUTES),
        ("date,time", "2020-06-13,0.30", "2020-06-13,21.30", MINUTES),
        ("date,time", "6/13/2020,12:30 AM", "6/13/2020,9:30 PM", MINUTES),
        ("date,time,AM/PM", "6/13/2020,12:30,AM", "6/13/2020,9:30,PM", MINUTES),
        ("Sample Date,Sample Time", "2020-06-13,0030", "2020-06-13,2130", MINUTES),
        ("p,q", "2020-06-13,00:30", "2020-06-13,21:30", MINUTES),
        ('"Date Time, GMT-04:00"', "06/12/20 08:30:00 PM", "06/13/20 05:30:00 PM", MINUTES),
        ("date,time (UTC+5.5)", "2020-06-13,06:00", "2020-06-14,03:00", MINUTES),
        ("time,utc_offset", "2020-06-13 02:30,2", "2020-06-13 22:30,1", MINUTES),
        (
            "Date Local,Time Local,Date GMT,Time GMT",
            "2020-06-12,19:30,2020-06-13,00:30",
            "2020-06-13,16:30,2020-06-13,21:30",
            MINUTES,
        ),
    ],
)
def test_times_are_found_and_none_is_a_covariate(read, header, one, other, right):
    table = read(header, one, other)
    assert table["time"].tolist() == pd.to_datetime(right).tolist()
    assert list(table) == ["sensor", "time", "x", "y", "value"]


def test_measurements_are_not_taken_for_parts_of_a_time(read):
    names = ["HR", "DD", "min", "serial", "runtime"]
    rows = "2020-06-13,15,20,3,20010105,10203", "2020-06-14,60,10,4,20010105,10204"
    assert list(read(",".join(["date", *names]), *rows))[5:] == names


@pytest.mark.parametrize(("header", "count"), [("t", 1592006400), ("date_read", 43995)])
def test_counts_of_seconds_or_days_are_refused_and_no_covariate(read, header, count):
    with pytest.raises(InputError, match="Write times year first"):
        read(header, count, count + 1)


def test_periods_are_not_offsets(read):
    table = read("date,time", *(f"2020-06-13,0{hour}:00-0{hour + 1}:00" for hour in (1, 2, 3)))
    assert table["time"].dt.hour.tolist() == [1, 2, 3]


def test_utc_in_the_header_outranks_the_zone_of_days(read):
    table = read("time_utc", *MORNING, timezone="+10:00")
    assert table["time"].tolist() == pd.to_datetime(MORNING).tolist()


@pytest.mark.parametrize(
    ("header", "end"), [("Time (LST)", ""), ("time_edt", ""), ("time,tz_cd", ",EDT")]
)
def test_a_zone_that_is_only_named_asks_for_the_option(read, header, end):
    rows = [time + end for time in MORNING]
    with pytest.warns(DataWarning, match="--timezone"):
        read(header, *rows)
    assert read(header, *rows, timezone="-04:00")["time"].dt.hour.tolist() == [4, 5]


def test_two_times_need_the_option(read):
    rows = "2020-06-13,2020-06-20", "2020-06-14,2020-06-21"
    with pytest.raises(InputError, match="--time-column 'sampled'"):
        read("sampled,analysed", *rows)
    assert read("sampled,analysed", *rows, time_column="sampled")["time"].dt.day.tolist() == [
        13,
        14,
    ]


def test_named_parts_join_in_their_order(read):
    table = read("c,b,a", "930,165,2020", time_column=["a", "b", "c"])
    assert table["time"].tolist() == [pd.Timestamp("2020-06-13 09:30")]


def test_day_366_of_a_common_year_is_refused(read):
    with pytest.raises(InputError, match="line 3"):
        read("year,doy", "2021,365", "2021,366")


def test_hours_1_to_24_make_one_day(read):
    table = read("date,hour", *(f"20200613,{h}" for h in range(1, 25)), step="1D", aggregate="sum")
    assert table[["time", "value"]].to_numpy().tolist() == [[pd.Timestamp("2020-06-13"), 24]]


@pytest.mark.parametrize("step", [None, "month"])
def test_a_month_labelled_at_its_end_by_the_next_first(read, step):
    table = read("date", "2020-02-01", "2020-03-01", "2020-04-01", label="end", step=step)
    assert table["time"].dt.month.tolist() == [1, 2, 3]


@pytest.mark.parametrize("swapped", [True, False])
def test_dates_that_excel_half_converted(tmp_path, recwarn, swapped):
    book = openpyxl.Workbook()
    book.active.append(["sensor", "time", "x", "y", "value"])
    for day in range(9, 16):
        converted = (
            dt.datetime(2022, day if swapped else 4, 4 if swapped else day) if day < 13 else 0
        )
        book.active.append(["A", converted or f"{day}/04/2022", 146, -35, 1])
    book.save(tmp_path / "a.xlsx")
    times = read_sensors(tmp_path / "a.xlsx")["time"]
    assert times.tolist() == pd.date_range("2022-04-09", "2022-04-15").tolist()
    assert any("swapped back" in str(warning.message) for warning in recwarn) == swapped


def test_hours_with_gps_jitter_gather_into_days(tmp_path):
    rows = [
        f"2020-06-13 {hour:02}:00,{10 + i / 10 + (hour * 7 % 24) * 4e-6},50,1"
        for i in range(3)
        for hour in range(24)
    ]
    (tmp_path / "a.csv").write_text("\n".join(["time,lon,lat,value", *rows]))
    with pytest.warns(DataWarning, match="wander"):
        table = read_sensors(tmp_path / "a.csv", step="1D", aggregate="sum")
    assert table["value"].tolist() == [24, 24, 24]


@pytest.mark.parametrize("humidity", [(12, 19, 8), (12.5, 19.5, 8.5), (105, 130, 118)])
@pytest.mark.parametrize(("header", "month"), [("date", "2020-06-"), ("ano,mes,dia", "2020,6,")])
def test_hr_of_daily_rows_is_not_the_hour(read, humidity, header, month):
    table = read(f"{header},HR", *(f"{month}{13 + n},{hr}" for n, hr in enumerate(humidity)))
    assert list(table["time"]) == list(pd.date_range("2020-06-13", periods=3))
    assert tuple(table["HR"]) == humidity


def test_hr_is_the_hour_within_a_day_or_when_named(read):
    within = read("date,HR", "2020-06-13,8", "2020-06-13,9", "2020-06-13,10")
    rows = ("2020-06-13,8", "2020-06-14,9", "2020-06-15,10")
    named = read("date,HR", *rows, time_column=["date", "HR"])
    assert list(within["time"].dt.hour) == list(named["time"].dt.hour) == [8, 9, 10]


def test_a_measured_tz_is_not_an_offset(read):
    table = read("time,Tz", "2020-06-13 08:00,5", "2020-06-13 09:00,7", "2020-06-13 10:00,11")
    assert list(table["time"].dt.hour) == [8, 9, 10]
    assert list(table["Tz"]) == [5, 7, 11]


def test_a_season_beside_the_time_stays_a_covariate(read):
    table = read("date,month,doy", "2020-06-13,6,165", "2020-06-14,6,166")
    assert table[["month", "doy"]].to_numpy().tolist() == [[6, 165], [6, 166]]
