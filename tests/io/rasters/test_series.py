import netCDF4
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401 (registers the .rio accessor)
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from mlfusion import DataWarning, InputError, read_grid
from mlfusion.io.rasters.reader import open_grids

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def tiff(path, value=1.0, west=4.0, crs="EPSG:4326"):
    axes = {"y": [51.0, 50.0], "x": [west, west + 1]}
    xr.DataArray(np.full((2, 2), value), axes).rio.write_crs(crs).rio.to_raster(path)


@pytest.mark.parametrize(
    ("spelling", "name", "hour"),
    [
        ("rain_%Y-%m-%d", "rain", 0),
        ("%Y%m%d_rain", "rain", 0),
        ("chirps-v2.0.%Y.%m.%d", "chirps-v2.0", 0),
        ("c_gls_SWI1km-SWI-005_%Y%m%d1200_CEURO_V1.0.1", "c_gls_SWI1km-SWI-005", 12),
        ("S2_%Y%m%dT060000_20230101T101010", "S2", 6),
        ("MOD11A1.A%Y%j.h18v04.061.2023018123456", "MOD11A1", 0),
        ("%Y_%m_%d", "grid", 0),
    ],
)
def test_geotiffs_are_dated_by_their_names(tmp_path, spelling, name, hour):
    days = pd.to_datetime(["2021-12-31", "2022-01-01", "2022-01-05"])
    for day in days:
        tiff(tmp_path / f"{day:{spelling}}.tif", float(day.day))
    (tmp_path / "notes.tif.aux.xml").touch()
    series = read_grid(tmp_path / "*")[name]
    assert_array_equal(series["time"], days + pd.Timedelta(hours=hour))
    assert_array_equal(series[:, 0, 0], [31, 1, 5])


def test_a_monthly_file_serves_its_whole_month(tmp_path):
    for month in (1, 2):
        tiff(tmp_path / f"ndvi_2022-0{month}.tif", float(month))
    days = pd.to_datetime(["2022-01-31", "2022-02-01", "2022-03-01"])
    located = open_grids(tmp_path / "*.tif")["ndvi"].locate([4] * 3, [50] * 3, None, days)
    assert_array_equal(located.cell(), [1, 2, np.nan])


def test_undated_files_and_a_file_named_alone_are_static(tmp_path):
    (folder := tmp_path / "site [a]").mkdir()
    for name in ("clay", "dem", "survey_20200101"):
        tiff(folder / f"{name}.tif")
    grids = open_grids([folder / "[cd]*.tif", folder / "survey_20200101.tif"])
    assert list(grids) == ["clay", "dem", "survey_20200101"]
    assert not any(grid.timed for grid in grids.values())


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ("sm_20220102.tif", {"west": 4.5}, "differ in the cells"),
        ("sm_20220102.tif", {"crs": "EPSG:4258"}, "differ in the CRS"),
        ("sm_20220101_v2.tif", {}, "both hold 'sm' at 2022-01-01"),
        ("sm_20220231.tif", {}, "impossible date"),
        ("sm.tif", {}, "has no date"),
    ],
)
def test_files_that_are_not_one_series_are_refused(tmp_path, second, options, message):
    tiff(tmp_path / "sm_20220101.tif")
    tiff(tmp_path / second, **options)
    with pytest.raises(InputError, match=message):
        read_grid(tmp_path / "*.tif")
    with pytest.raises(InputError, match="file matches"):
        read_grid(tmp_path / "*.nc")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_packed_zarr_from_0_to_360_with_its_axes_turned(tmp_path, version):
    stored = np.array([[2500, -9999], [10000, 10001]], dtype="int16")
    attrs = {"scale_factor": 1e-4, "_FillValue": -9999, "valid_range": [0, 10000]}
    data = xr.DataArray(stored, {"lon": [359.0, 0.0], "lat": [51.0, 50.0]}, name="sm", attrs=attrs)
    data.to_zarr(tmp_path / "sm.zarr", zarr_format=version)
    read = read_grid(f"{tmp_path}/sm.zarr/:sm")
    assert_allclose(read.sel(x=[-1, 0], y=[51, 50]), [[0.25, 1], [np.nan, np.nan]])


def test_a_classic_netcdf_file_cut_short_is_refused(tmp_path):
    data = xr.DataArray(np.ones((50, 50)), {"lat": range(50), "lon": range(50)}, name="sm")
    data.to_netcdf(path := tmp_path / "sm.nc", format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:10_000])
    with pytest.raises(InputError, match="is complete"):
        read_grid(path)


def test_daily_copernicus_files_form_series_without_their_flags(data):
    folder = data / "raw-formats" / "copernicus"
    grids = open_grids(folder / "c_gls_*.nc")
    assert list(grids) == ["ssm", "SWI_005", "SWI_040"]
    assert grids["ssm"].times.astype("datetime64[D]") == np.datetime64("2017-06-01")
    assert_array_equal(grids["SWI_005"].times, pd.date_range("2017-06-01 12:00", periods=3))
    files = sorted(folder.glob("*SWI*"))
    for file, values in zip(files, grids["SWI_005"].values, strict=True):
        with netCDF4.Dataset(file) as raw:
            raw.set_auto_maskandscale(False)
            stored = raw["SWI_005"][0, ::-1]
        assert_array_equal(values, np.where(stored <= 200, stored / 2, np.nan))
    with pytest.warns(DataWarning, match="one pattern in quotes"):
        open_grids(files[:2])
