"""Grids meet the readings' time steps. Every value is made up."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mlfusion import DataWarning, InputError, load, read_grid, read_sensors, save
from mlfusion.features import GridCells
from mlfusion.io.rasters import reader
from mlfusion.models import FusionForecaster, IDWRegressor

pytestmark = pytest.mark.filterwarnings("error::mlfusion.DataWarning")

DAYS = pd.date_range("2020-06-01", periods=3)
HOURS = pd.date_range("2020-05-31", "2020-06-05", freq="h")
RAIN = {"units": "mm", "GRIB_stepType": "accum"}
NAN = np.nan


def series(times, values, name="v", size=2, **attrs):
    cube = np.ones((len(times), size, size)) * np.reshape(values, (-1, 1, 1))
    coords = {"time": pd.to_datetime(times), "lat": 50.0 + np.arange(size) / 10}
    coords["lon"] = 10.0 + np.arange(size) / 10
    return xr.DataArray(cube, coords, list(coords), name, attrs)


def sampled(grid, times):
    X = times if isinstance(times, pd.DataFrame) else pd.DataFrame({"time": pd.to_datetime(times)})
    X = X.drop(columns="value", errors="ignore").assign(sensor="a", x=10.0, y=50.0)
    cells = GridCells(grids=grid, crs="EPSG:4326", method="cell").fit(X, np.zeros(len(X)))
    return pytest.approx(cells.transform(X).to_numpy().ravel().tolist(), nan_ok=True, rel=1e-5)


@pytest.fixture
def file(tmp_path):
    def write(data, options="", name="grid.nc"):
        data.to_netcdf(tmp_path / name)
        return f"{tmp_path / name}{options}"

    return write


def table(folder, times, **options):
    rows = "".join(f"a,{time},10,50,1\n" for time in times)
    (folder / "readings.csv").write_text("sensor,time,x,y,value\n" + rows)
    return read_sensors(folder / "readings.csv", **options)


def shower(stamp, **attrs):
    """5 mm in the one hour that has this stamp."""
    return series(HOURS, 5.0 * (pd.Timestamp(stamp) == HOURS), **attrs)


@pytest.mark.parametrize(
    ("name", "attrs", "options", "right"),
    [
        ("v", RAIN, "", 48),
        ("v", {"cell_methods": "area: mean time: sum"}, ",label=end", 48),
        ("v", {"cell_methods": "area: sum time: mean"}, "", 2),
        ("precip", {"units": "mm"}, ",label=start", 48),
        ("t2m", {"units": "K"}, "", 2),
        ("t2m", {"units": "K"}, ",aggregate=sum", 48),
        ("v", RAIN, ",aggregate=mean", 2),
        ("precip", {"units": "mm/hr"}, "", 2),
        ("precip", {"units": "kg m-2 s-1"}, ",aggregate=sum", 2 * 86_400),
    ],
)
def test_amounts_are_summed_and_the_rest_averaged(file, name, attrs, options, right):
    assert sampled(file(series(HOURS, 2, name, **attrs), options), DAYS) == [right] * 3


def test_options_of_read_grid_stay_with_the_array(file):
    rate = series(pd.date_range("2020-06-01", periods=144, freq="30min"), 2, units="mm/h")
    assert sampled(read_grid(file(rate), aggregate="sum"), DAYS) == [48] * 3


def test_the_stamp_at_midnight_ends_the_day_before(file):
    assert sampled(shower("2020-06-02", **RAIN), DAYS) == [5, 0, 0]
    assert sampled(file(shower("2020-06-02", **RAIN), ",label=start"), DAYS) == [0, 5, 0]
    bounded = shower("2020-06-02", cell_methods="time: sum").assign_coords(
        time_start=("time", HOURS), time_end=("time", HOURS + pd.Timedelta("1h"))
    )
    assert sampled(bounded, DAYS) == [0, 5, 0]


@pytest.mark.parametrize(
    ("attrs", "remedy"),
    [({"cell_methods": "time: sum"}, "label=start"), ({"units": "mm"}, "aggregate=sum")],
)
def test_what_a_file_leaves_open_is_said(attrs, remedy):
    with pytest.warns(DataWarning, match=remedy):
        sampled(series(HOURS, 1, **attrs), DAYS)


def test_days_are_those_of_the_readings(tmp_path):
    grid, dates = shower("2020-06-01 20:00", **RAIN), DAYS.strftime("%Y-%m-%d")
    assert sampled(grid, table(tmp_path, dates)) == [5, 0, 0]
    assert sampled(grid, table(tmp_path, dates, timezone="Australia/Sydney")) == [0, 5, 0]
    assert sampled(grid, table(tmp_path, dates + "T00:00+10:00")) == [0, 5, 0]
    assert sampled(grid, DAYS.tz_localize("Australia/Sydney")) == [0, 5, 0]
    gauge_days = table(tmp_path, dates, timezone="+10:00", day_starts="09:00")
    assert sampled(grid, gauge_days) == [5, 0, 0]


def test_readings_with_a_time_of_day(tmp_path):
    grid = shower("2020-06-01 20:00", **RAIN)
    assert sampled(grid, ["2020-06-01 19:00"]) == [0]
    mornings = DAYS + pd.Timedelta("9h")
    with pytest.warns(DataWarning, match="--day-starts, with --label end"):
        sampled(grid, mornings)
    assert sampled(grid, table(tmp_path, mornings, day_starts="09:00", label="end")) == [0, 5, 0]


def test_a_day_on_which_clocks_change_and_a_zone_of_half_hours():
    grid = series(pd.date_range("2020-03-27", "2020-04-01", freq="h"), 1, **RAIN)
    assert sampled(grid, pd.date_range("2020-03-28", periods=3, tz="Europe/Paris")) == [24, 23, 24]
    halved = sampled(shower("2020-06-01 19:00", **RAIN), DAYS.tz_localize("Asia/Kolkata"))
    assert halved == [2.5, 2.5, 0]


def test_hourly_readings_meet_the_hour_that_they_cover(tmp_path):
    grid, stamps = shower("2020-06-01 02:00", **RAIN), HOURS[25:28]
    assert sampled(grid, stamps) == [0, 5, 0]
    starts = table(tmp_path, stamps, step="1h", label="end")  # Now named 00:00, 01:00 and 02:00.
    assert sampled(grid, starts) == [0, 5, 0]
    radar = series(pd.date_range("2020-06-01", periods=60, freq="5min"), 1, **RAIN)
    assert sampled(radar, starts) == [12, 12, 12]
    with pytest.warns(DataWarning, match="--step 1h --label end"):
        sampled(radar, stamps)


def test_a_sum_with_a_gap_is_missing(file):
    grid = series(HOURS, 1, **RAIN)
    for holed in (grid.drop_isel(time=60), grid.where(grid.time != HOURS[60])):
        with pytest.warns(DataWarning, match="min_share"):
            assert sampled(holed, DAYS) == [24, NAN, 24]
        assert sampled(file(holed, ",min_share=0.5"), DAYS) == [24, 23, 24]
    assert sampled(series(HOURS, 7).drop_isel(time=60), DAYS) == [7, 7, 7]


def test_days_are_gathered_into_months_and_weeks_but_not_between_samples(file):
    days = pd.date_range("2020-01-01", "2020-03-31")
    rain = series(days, 1, "precip", units="mm")
    assert sampled(rain, ["2020-01-31", "2020-02-29", "2020-03-31"]) == [31, 29, 31]
    with pytest.warns(DataWarning, match="aggregate=none"):
        assert sampled(rain, days[:21:7]) == [7, 7, 7]
    assert sampled(file(rain, ",aggregate=none"), days[:21:7]) == [1, 1, 1]
    assert sampled(series(days, np.arange(91)), days[:9:3]) == [0, 3, 6]


def test_classes_are_never_averaged(file):
    grid = series(HOURS, np.where(HOURS.hour < 6, 1, 3))
    assert sampled(file(grid, ",classes"), DAYS) == [3, 3, 3]


def test_running_totals_are_differenced(file):
    hourly = pd.Series(np.random.default_rng(0).exponential(size=len(HOURS)).round(2), HOURS)
    day = (HOURS - pd.Timedelta("1h")).floor("D")
    totals, right = hourly.groupby(day).cumsum(), hourly.groupby(day).sum()[DAYS].tolist()
    assert sampled(series(HOURS, totals, **RAIN), DAYS) == right
    assert sampled(file(series(HOURS, totals), ",cumulative"), DAYS) == right
    assert sampled(series(HOURS, -totals, **RAIN), DAYS) == [-total for total in right]
    endless = series(HOURS, hourly.cumsum(), **RAIN)
    with pytest.warns(DataWarning, match=",cumulative"):
        sampled(endless, DAYS)
    assert sampled(file(endless, ",cumulative"), DAYS) == right
    short = file(series(HOURS[1:5], [1, 3, 3, 6], **RAIN), ",cumulative")
    assert sampled(short, HOURS[1:5]) == [1, 2, 0, 3]


def test_daily_totals_stamped_at_the_next_midnight(file):
    grid = series(pd.date_range("2020-06-01", periods=4), [4, 1, 3, 2], **RAIN)
    with pytest.warns(DataWarning, match="label=end"):
        sampled(grid, DAYS)
    assert sampled(file(grid, ",label=end"), DAYS) == [1, 3, 2]


@pytest.mark.parametrize(
    ("stamps", "attrs", "options"),
    [
        (["2020-05-01", "2020-06-01"], {}, ""),
        (["2020-05-16 12:00", "2020-06-16 00:00"], {}, ""),
        (["2020-05-31", "2020-06-30"], {}, ""),
        (["2020-06-01", "2020-07-01"], {}, ",label=end"),
        (["2020-05-24", "2020-06-01"], {}, ""),
        (["2020-05-21", "2020-06-01", "2020-06-11"], {}, ""),
        (["2020-05-25", "2020-06-01"], {"cell_methods": "time: mean"}, ""),
        (["2020-05-27", "2020-06-01"], {}, ",period=5D"),
    ],
)
def test_a_composite_holds_for_its_period(file, stamps, attrs, options):
    grid = file(series(stamps, 1 + np.arange(len(stamps)), **attrs), options)
    assert sampled(grid, pd.date_range("2020-05-30", periods=4)) == [1, 1, 2, 2]


def test_an_image_is_carried_forward_only_when_asked_and_only_so_long(file):
    grid = series(["2020-06-02 10:30", "2020-06-04 10:30", "2020-06-09 10:30"], [1, NAN, 3])
    days = pd.date_range("2020-06-01", periods=10)
    with pytest.warns(DataWarning, match="only 20% of the readings.*max_age"):
        sampled(grid, days)
    assert sampled(file(grid, ",max_age=3D"), days) == [NAN, 1, 1, 1, 1, NAN, NAN, NAN, 3, 3]


def test_a_dated_layer_may_be_static(file):
    with pytest.warns(DataWarning, match=",static"):
        assert sampled(series(["2013-11-29"], 3), DAYS) == [3, 3, 3]
    with pytest.warns(DataWarning, match=",static"):
        assert sampled(series(DAYS[:1], 3), DAYS) == [3, NAN, NAN]
    assert sampled(file(series(DAYS[:2], 3), ",static"), DAYS) == [3, 3, 3]
    with pytest.raises(InputError, match="time=2022-04-01,static"):
        read_grid(file(series(DAYS, [1, 2, 3])), static=True)
    assert sampled(file(series(DAYS, [1, 2, 3]), ",time=2020-06-02,static"), DAYS) == [2, 2, 2]


@pytest.mark.parametrize("option", ["aggregate=max", "max_age=3", "period=often", "min_share=2"])
def test_a_bad_option_is_refused(file, option):
    with pytest.raises(InputError, match=option.split("=")[0]):
        read_grid(file(series(DAYS, 1), f",{option}"))


def gauges(days):
    random = np.random.default_rng(0)
    sites = pd.DataFrame(random.uniform(0, 0.3, (12, 2)) + np.array([10, 50]), columns=["x", "y"])
    readings = sites.assign(sensor=list("abcdefghijkl")).merge(
        pd.DataFrame({"time": days}), "cross"
    )
    return readings.assign(value=random.uniform(0, 9, len(readings)))


def held(model, time, x=10.0, y=50.0):
    rows = model.frame_.rows(pd.DataFrame({"x": x, "y": y, "time": pd.to_datetime(time)}))
    return model.covariates_.attach(rows).column("v").tolist()


def test_windows_saved_models_and_newer_steps_are_gathered_alike(file, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "SMALL_VALUES", 0)
    readings = gauges(DAYS.tz_localize("Australia/Sydney"))
    source = file(shower("2020-06-01 20:00", size=50), ",aggregate=sum,label=end")
    model = IDWRegressor(grids=source, crs="EPSG:4326", n_jobs=1)
    model.fit(readings.drop(columns="value"), readings["value"])
    assert len(model.covariates_.grids["v"].x) < 45
    assert held(model, DAYS) == held(model, DAYS, 14.8, 54.8) == [0, 5, 0]

    save(model, tmp_path / "model.mlf")
    later = DAYS + pd.Timedelta("5D")
    newer = shower("2020-06-01 20:00", size=50).assign_coords(time=HOURS + pd.Timedelta("5D"))
    renewed = load(tmp_path / "model.mlf").with_data(gauges(later), newer)
    assert held(renewed, DAYS.append(later)) == [0, 5, 0, 0, 5, 0]
    summed = series(later, [1, 2, 3], size=50).assign_coords(
        time_start=("time", later), time_end=("time", later + pd.Timedelta("1D"))
    )
    assert held(model.with_data(grids=summed), later) == [1, 2, 3]
    with pytest.raises(InputError, match="aggregate=mean"):
        model.with_data(grids=file(newer, ",aggregate=mean", "newer.nc"))


def test_a_newer_composite_alone_holds_for_the_period_of_the_fit():
    readings = gauges(pd.date_range("2020-05-30", periods=4))
    model = IDWRegressor(grids=series(["2020-05-01", "2020-06-01"], [1, 2], size=5), n_jobs=1)
    model.set_params(crs="EPSG:4326").fit(readings.drop(columns="value"), readings["value"])
    renewed = model.with_data(grids=series(["2020-07-01"], 3, size=5))
    assert held(renewed, ["2020-06-30", "2020-07-31"]) == [2, 3]


def test_a_forecaster_gathers_by_the_readings_days():
    readings = gauges(pd.date_range("2020-05-10", "2020-06-03", tz="Australia/Sydney"))
    model = FusionForecaster(grids=shower("2020-06-01 20:00", size=5, **RAIN), crs="EPSG:4326")
    with warnings.catch_warnings(action="ignore"):
        model.fit(readings.drop(columns="value"), readings["value"])
    found = model.run_.grids["v"].locate([10] * 3, [50] * 3, time=DAYS.to_numpy())
    assert found.cell().tolist() == [0, 5, 0]
