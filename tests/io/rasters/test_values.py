"""Missing values, packing and classes, in made-up files laid out as agencies' are."""

import warnings

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

from mlfusion import DataWarning, InputError, read_grid
from mlfusion.io.rasters.reader import open_grids

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::mlfusion.DataWarning")


def tif(path, row, nodata=None, scale=1, offset=0, palette=False, **file_tags):
    transform = rasterio.Affine(1, 0, 10, 0, -1, 50)
    with rasterio.open(path, "w", "GTiff", len(row), 1, 1, 4326, transform, row.dtype, nodata) as r:
        r.write(row[None], 1)
        r.update_tags(**file_tags)
        r.scales, r.offsets = [scale], [offset]
        if palette:
            r.write_colormap(1, {10: (0, 99, 0, 255), 80: (0, 0, 99, 255)})
    return path


def nc(path, row, fill=None, model="NETCDF4", on_file=None, **attrs):
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.setncatts(on_file or {})
        for name, size in (("lat", 1), ("lon", len(row))):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = np.arange(size)
        variable = file.createVariable("v", row.dtype, ("lat", "lon"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[:] = row
        with warnings.catch_warnings(action="ignore"):
            variable.setncatts(attrs)
    return path


def read(source, **options):
    return read_grid(source, **options).to_array().to_numpy().ravel()


def grid(source):
    (only,) = open_grids(source).values()
    return only


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("code", [-9999, -9999.9, -99999, -9.99e8, 1e15, 1e20, -1e30])
def test_an_undeclared_code_is_missing(tmp_path, code, dtype):
    assert_allclose(read(tif(tmp_path / "a.tif", np.array([4, code, -30], dtype))), [4, NAN, -30])
    assert_allclose(read(tif(tmp_path / "sea.tif", np.array([code, code], dtype))), [NAN, NAN])


@pytest.mark.parametrize(
    "row",
    [
        np.int16([-9999, -9800, -5000, 20]),
        np.float32([-999, -950, 3]),
        np.int16([-99, -80, 0]),
        np.int16([9999, 8000, 120]),
        np.uint8([0, 255, 0]),
        np.uint8([3, 180, 255]),
        np.uint16([65535, 60000, 5]),
    ],
)
def test_real_values_that_look_like_codes_are_kept(tmp_path, row):
    assert_allclose(read(tif(tmp_path / "a.tif", row)), row)


def test_the_extremes_of_a_fitted_scale_are_real(tmp_path):
    scale = 37.3 / 65534
    packing = {"scale_factor": scale, "add_offset": 32767 * scale}
    rain = nc(tmp_path / "a.nc", np.int16([-32767, -32767, 32767]), **packing)
    assert_allclose(read(rain), [0, 0, 37.3], atol=1e-5)


def test_a_code_within_the_valid_range_is_real(tmp_path):
    file = nc(tmp_path / "a.nc", np.int16([-9999, 5]), valid_range=np.int16([-11000, 9000]))
    assert_allclose(read(file), [-9999, 5])


@pytest.mark.parametrize(
    ("row", "fill", "is_masked"),
    [
        (np.float32([1, 2, -999]), "-999", True),
        (np.int16([1, 2, 32761, 32766]), "32761..32766", True),
        (np.float32([1, 2, -99.9]), "-99.9", False),
        (np.float32([1, 2, 9999]), "9999", False),
        (np.uint8([1, 2, 250, 254]), "250..254", False),
    ],
)
def test_a_doubtful_code_is_reported_with_options_that_settle_it(tmp_path, row, fill, is_masked):
    file, masked = tif(tmp_path / "a.tif", row), np.where(np.isin(row, [1, 2]), row, NAN)
    with pytest.warns(DataWarning, match=f"FILE,fill={fill}[,;] .*FILE,fill=none"):
        assert_allclose(read(file), masked if is_masked else row)
    assert_allclose(read(f"{file},fill={fill}"), masked)
    assert_allclose(grid(read_grid(file, fill="none")).values[0], row)


def test_a_code_below_a_deep_sea_floor_is_reported(tmp_path):
    with pytest.warns(DataWarning, match="taken as real.*fill=-9999"):
        assert read(tif(tmp_path / "a.tif", row := np.int16([-9999, -6000, 30]))).min() == row[0]


def test_a_series_warns_once(tmp_path):
    for day in (1, 2, 3):
        tif(tmp_path / f"rain_2022-01-0{day}.tif", np.float32([day, -999]))
    with pytest.warns(DataWarning, match=r"rain_\*.tif") as caught:
        assert_allclose(read(tmp_path / "rain_*.tif"), [1, NAN, 2, NAN, 3, NAN])
    assert sum(warning.category is DataWarning for warning in caught) == 1


@pytest.mark.parametrize("dtype", ["i2", "i4", "f4", "f8"])
def test_netcdfs_default_fill_is_missing(tmp_path, dtype):
    row = np.array([200, netCDF4.default_fillvals[dtype]], dtype)
    assert_allclose(read(nc(tmp_path / "a.nc", row, scale_factor=0.5)), [100, NAN])


@pytest.mark.parametrize(
    ("row", "attrs"),
    [
        (np.float32([1, -77.7]), {"missing_value": np.float64(-77.7)}),
        (np.float64([1, -77.7]), {"missing_value": np.float32(-77.7)}),
        (np.float32([1, -77]), {"missing_value": "-77"}),
        (np.float32([1, -77]), {"fill_value": -77}),
        (np.int16([10, -7770]), {"missing_value": -777.0, "scale_factor": 0.1}),
    ],
)
def test_a_missing_value_of_another_type_or_name(tmp_path, row, attrs):
    assert_allclose(read(nc(tmp_path / "a.nc", row, **attrs)), [1, NAN])


def test_a_valid_range_on_the_file(tmp_path):
    row, right = np.uint8([25, 254, 254, 250]), [2.5, NAN, NAN, NAN]
    assert_allclose(read(tif(tmp_path / "a.tif", row, 255, 0.1, valid_range="0, 100")), right)
    tags = {"valid_range": "0, 100", "scale_factor": "0.1"}
    assert_allclose(read(tif(tmp_path / "b.tif", row, 255, **tags)), right)
    assert_allclose(read(nc(tmp_path / "a.nc", row, on_file=tags, scale_factor=0.1)), right)


def test_tags_left_on_unpacked_values_are_ignored(tmp_path):
    tags = {"valid_range": "7500, 65535", "scale_factor": "0.02"}
    assert_allclose(read(tif(tmp_path / "a.tif", np.float32([290, 300]), **tags)), [290, 300])


@pytest.mark.parametrize(
    ("row", "attrs", "right"),
    [
        (np.uint8([10, 200, 252]), {"scale_factor": 4, "valid_range": [0, 250]}, [40, 800, NAN]),
        (np.int16([10, 900, -5]), {"scale_factor": 0.1, "valid_range": [0, 1000]}, [1, 90, NAN]),
        (np.int16([90, 900, 1100]), {"scale_factor": 0.1, "valid_max": 100}, [9, 90, NAN]),
        (
            np.int8([1, -56, -5]),
            {"scale_factor": 0.5, "valid_range": [0, -56], "_Unsigned": "true"},
            [0.5, 100, NAN],
        ),
    ],
)
def test_a_range_in_zarr_has_no_type(tmp_path, row, attrs, right):
    data = xr.DataArray(row[None], {"lat": [0], "lon": [0, 1, 2]}, name="v", attrs=attrs)
    data.to_zarr(tmp_path / "a.zarr", consolidated=False, zarr_format=2)
    assert_allclose(read(tmp_path / "a.zarr"), right)


def test_a_range_that_may_be_either_is_reported(tmp_path):
    file = tif(tmp_path / "a.tif", np.int16([0, 10, 700]), scale=0.1, valid_range="0, 500")
    with pytest.warns(DataWarning, match="stored units.*fill=none"):
        assert_allclose(read(file), [0, 1, NAN])
    assert_allclose(read(f"{file},fill=none"), [0, 1, 70])


def test_modis_scales(tmp_path):
    row, right = np.int16([7000, -3000]), [0.7, NAN]
    assert_allclose(read(tif(tmp_path / "a.tif", row, -3000, 1e4, calibrated_nt="5")), right)
    assert_allclose(read(tif(tmp_path / "ndvi.tif", row, -3000, 1e4)), right)
    decoded = nc(tmp_path / "a.nc", row, -3000, scale_factor=1e4, units="NDVI")
    assert_allclose(read(decoded), right)
    cloud = tif(tmp_path / "b.tif", np.int16([10000, 0]), 0, 0.01, -15000, calibrated_nt="22")
    assert_allclose(read(cloud), [250, NAN])


def test_a_large_scale_is_otherwise_a_factor(tmp_path):
    row = np.int16([7, 9])
    assert_allclose(read(nc(tmp_path / "a.nc", row, scale_factor=1e4, units="J m-2")), [7e4, 9e4])
    with pytest.warns(DataWarning, match="FILE,scale=0.0001 or FILE,scale=10000"):
        assert_allclose(read(file := tif(tmp_path / "a.tif", row, scale=1e4)), [7e4, 9e4])
    assert_allclose(read(f"{file},scale=0.0001"), [7e-4, 9e-4])
    assert_allclose(read(f"{file},scale=10000"), [7e4, 9e4])


def test_real_modis_ndvi(data):
    ndvi = read_grid(data / "raw-formats/agencies/MOD13A2.A2021225.h11v06.NDVI.tif").to_array()
    assert ndvi.count() == 12026
    assert_allclose([ndvi.min(), ndvi.mean(), ndvi.max()], [-0.1989, 0.4687, 1], atol=1e-4)
    assert_allclose(ndvi[..., -1 - 832, 128], 0.663)


@pytest.mark.parametrize("model", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("steps", [None, 3])
def test_a_file_that_lacks_its_last_value_is_refused(tmp_path, model, steps):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=f"NETCDF3_{model}") as file:
        file.history = "made up"
        for name, size in (("time", steps), ("lat", 3), ("lon", 3)):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = [0, 1, 2]
        file["time"].units = "days since 2022-01-01"
        file.createVariable("v", "i2", ("time", "lat", "lon"))[:] = 7
    assert_allclose(read(path), 7)
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(InputError, match="its values need"):
        read(path)


@pytest.mark.parametrize("order", [1, -1])
def test_classes_are_decided_for_the_series(tmp_path, order):
    flags = {"flag_values": np.uint8([250, 251])}
    for day, row in enumerate([[250, 250, 0], [10, 40, 70]][::order], 1):
        nc(tmp_path / f"snow_2022-01-0{day}.nc", np.uint8(row), **flags)
    snow = grid(tmp_path / "snow_*.nc")
    assert not snow.categorical
    assert_allclose(snow.values[::order].ravel(), [NAN, NAN, 0, 10, 40, 70])
    for day, row in enumerate([[7, 8, 1], [1, 2, 3]][::order], 1):
        nc(tmp_path / f"crop_2022-01-0{day}.nc", np.uint8(row), flag_values=np.uint8([1, 2, 3]))
    crop = grid(tmp_path / "crop_*.nc")
    assert crop.categorical
    assert_allclose(crop.values[::order].ravel(), [7, 8, 1, 1, 2, 3])


def test_one_cloudy_image_is_not_classes(tmp_path):
    flags = {"flag_values": np.uint8([250, 251]), "flag_meanings": "cloud water"}
    assert_allclose(read(nc(tmp_path / "a.nc", np.uint8([0, 250]), **flags)), [0, NAN])


def test_a_palette_or_the_option_means_classes(tmp_path):
    row = np.uint8([10, 80])
    painted, plain = tif(tmp_path / "a.tif", row, palette=True), tif(tmp_path / "b.tif", row)
    for source in (painted, f"{plain},classes", read_grid(plain, classes=True)):
        assert grid(source).locate([11.1], [49.5]).linear() == 80
    for source in (plain, f"{painted},classes=false"):
        assert_allclose(grid(source).locate([11.1], [49.5]).linear(), 52)
    with pytest.raises(InputError, match=r"values such as 0\.5"):
        read(tif(tmp_path / "c.tif", np.float32([0.5, 1])), classes=True)
