"""Dates are found in files and in their names. Every value is made up, but for the last test."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from mlfusion import DataWarning, InputError, read_grid, write_grid
from mlfusion.io.rasters.reader import open_grids

pytestmark = pytest.mark.filterwarnings("error::mlfusion.DataWarning")

AXES = {"lat": [50.0, 51.0], "lon": [10.0, 11.0]}
SINCE = {"units": "days since 2020-01-01"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(dims, values=1.0, **coords):
    dims = dims | {"lat": 2, "lon": 2}
    cube = np.ones(list(dims.values())) * np.asarray(values)[..., None, None]
    xr.Dataset({"v": (list(dims), cube)}, coords | AXES).to_netcdf("a.nc")
    return "a.nc:v"


def dates(data):
    return [text.removesuffix(" 00:00") for text in data.indexes["time"].strftime("%Y-%m-%d %H:%M")]


def tifs(*names):
    for name in names:
        transform = rasterio.Affine(1, 0, 9.5, 0, -1, 51.5)
        with rasterio.open(
            f"{name}.tif", "w", "GTiff", 2, 2, 1, "EPSG:4326", transform, "float32"
        ) as r:
            r.write(np.ones((2, 2), "f4"), 1)
    return "*.tif"


def test_time_is_found_by_its_role():
    start = SINCE | {"standard_name": "forecast_reference_time"}
    assert dates(read_grid(stored({}, when=((), 1, SINCE | {"axis": "T"})))) == ["2020-01-02"]
    valid = SINCE | {"standard_name": "time"}
    assert dates(read_grid(stored({}, time=((), 0, start), t1=((), 3, valid)))) == ["2020-01-04"]
    runs = {"time": ("time", [0, 1], start), "valid_time": ("time", [2, 3], valid)}
    assert dates(read_grid(stored({"time": 2}, **runs))) == ["2020-01-03", "2020-01-04"]
    lead = "step", [6, 12], {"standard_name": "forecast_period", "units": "hours"}
    source = stored({"time": 2, "step": 2}, [[1, 2], [3, 4]], time=runs["time"], step=lead)
    assert dates(read_grid(source))[1:3] == ["2020-01-01 12:00", "2020-01-02 06:00"]
    assert read_grid(source)[:, 0, 0].to_numpy().tolist() == [1, 2, 3, 4]


def test_versions_of_era5_are_merged():
    values = [[np.nan, 280], [285, np.nan]]
    source = stored({"time": 2, "expver": 2}, values, time=("time", [0, 1], SINCE), expver=[5, 1])
    assert read_grid(source)[:, 0, 0].to_numpy().tolist() == [280, 285]


def test_other_calendars():
    months = "time", [0.5, 13.5], {"units": "months since 2020-01-01", "calendar": "360"}
    assert dates(read_grid(stored({"time": 2}, time=months))) == ["2020-01-16", "2021-02-16"]
    days = "time", [58, 59, 60], SINCE | {"calendar": "360_day"}
    with pytest.warns(DataWarning, match="2020-02-30"):
        assert dates(read_grid(stored({"time": 3}, time=days))) == ["2020-02-29", "2020-03-01"]
    early = "time", [15], {"units": "days since 0001-01-01", "calendar": "noleap"}
    with pytest.raises(InputError, match=r"year 1,.*,static"):
        read_grid(stored({"time": 1}, time=early))
    assert read_grid("a.nc:v,static").dims == ("y", "x")


@pytest.mark.parametrize(
    ("names", "variable", "right"),
    [
        ("ndvi_2020_153 ndvi_2020_169", "ndvi", "2020-06-01,2020-06-17"),
        ("et2020153 et2020169", "et", "2020-06-01,2020-06-17"),
        ("rain_06-01-2020 rain_06-17-2020", "rain", "2020-06-01,2020-06-17"),
        ("rain_01062020 rain_17062020", "rain", "2020-06-01,2020-06-17"),
        ("rain_01Jun2020 rain_17Jul2020", "rain", "2020-06-01,2020-07-17"),
        ("rain_2020_6_1 rain_2020_10_17", "rain", "2020-06-01,2020-10-17"),
        ("rain_June_2020 rain_Jul_2020", "rain", "2020-06-01,2020-07-01"),
        ("rain_06_2020 rain_07_2020", "rain", "2020-06-01,2020-07-01"),
        ("cover_2019 cover_2020", "cover", "2019-01-01,2020-01-01"),
        ("st4.2020060112.01h st4.2020060113.01h", "st4", "2020-06-01 12:00,2020-06-01 13:00"),
        ("r_20200601_05 r_20200601_06", "r", "2020-06-01 05:00,2020-06-01 06:00"),
        ("r_20200601_01 r_20200602_02", "r", "2020-06-01,2020-06-02"),
        (
            "i.20200601-S000000-E002959.0000 i.20200601-S003000-E005959.0030",
            "i",
            "2020-06-01,2020-06-01 00:30",
        ),
        (
            "LC08_L2SP_197011_20220801_20220806_02_T1_SR_B4 "
            "LC09_L2SP_197011_20220809_20220811_02_T1_SR_B4",
            "SR_B4",
            "2022-08-01,2022-08-09",
        ),
        ("LC81970112022213LGN00_B4", "B4", "2022-08-01"),
    ],
)
def test_dates_in_names(names, variable, right):
    series = read_grid(tifs(*names.split()))
    assert (list(series), dates(series)) == ([variable], right.split(","))


def test_a_name_may_give_both_ends_of_a_period():
    series = read_grid(tifs("et_20200601_20200610", "et_20200611_20200620"))
    assert (series["time_end"] == pd.to_datetime(["2020-06-11", "2020-06-21"]).to_numpy()).all()


def test_day_and_month_are_never_guessed():
    with pytest.raises(InputError, match="dates=%d-%m-%Y"):
        read_grid(tifs("rain_01-06-2020", "rain_02-06-2020"))
    assert dates(read_grid("*.tif,dates=%d-%m-%Y")) == ["2020-06-01", "2020-06-02"]


def test_a_series_never_becomes_static_layers_without_a_word():
    with pytest.warns(DataWarning, match="dates="):
        read_grid(tifs("rain_200628", "rain_200629"))
    assert list(open_grids("*.tif,static")) == ["rain_200628", "rain_200629"]
    assert dates(read_grid("*.tif,dates=%y%m%d")) == ["2020-06-28", "2020-06-29"]
    tifs("a_2020-06-01", "a_2020-06-02")
    with pytest.warns(DataWarning, match="one pattern"):
        open_grids(["a_2020-06-01.tif", "a_2020-06-02.tif"])
    assert len(open_grids(["a_2020-06-01.tif,static", "a_2020-06-02.tif,static"])) == 2


def test_bands_named_by_their_dates_are_a_series():
    layer = read_grid(stored({}))
    write_grid(xr.Dataset({"2020_06_01_NDVI": layer, "2020_06_17_NDVI": layer}), "stack.tif")
    assert dates(read_grid("stack.tif:NDVI")) == ["2020-06-01", "2020-06-17"]


def test_an_archive_is_dated_as_a_pattern_is():
    tifs("rain_01-06-2020", "rain_02-06-2020")
    with zipfile.ZipFile("rain.zip", "w") as archive:
        for file in Path().glob("*.tif"):
            archive.write(file)
    assert dates(read_grid("rain.zip,dates=%d-%m-%Y")) == ["2020-06-01", "2020-06-02"]


def test_a_real_series_named_by_year_and_day(data):
    (ndvi,) = read_grid(data / "raw-formats/agencies/MOD13A1_NDVI_2016_*.tif").values()
    assert dates(ndvi) == ["2016-01-01", "2016-01-17"]
    assert sorted(ndvi.shape) == [2, 65, 122]
    assert float(ndvi[0].mean()) == pytest.approx(4712.65, abs=0.01)
