import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from mlfusion import DataWarning, InputError, read_grid, write_grid
from mlfusion.core.raster.grid import Grid
from mlfusion.core.raster.labelled import normalise_raster, raster_crs
from mlfusion.io.rasters.reader import open_grids

NAN = np.nan
AXES = {"lat": [50.0, 51.0], "lon": [4.0, 5.0]}
STORED = np.array([[2500, -9999], [10000, 10001]], dtype="int16")
PHYSICAL = [[0.25, NAN], [1, NAN]]


def layer(values=((1.0, 2.0), (3.0, 4.0)), **attrs):
    return xr.DataArray(np.asarray(values), AXES, list(AXES), name="sm", attrs=attrs)


def geotiff(path, values, transform=(1, 0, 3.5, 0, -1, 51.5), crs="EPSG:4326", **options):
    count, height, width = values.shape
    affine = rasterio.Affine(*transform)
    raster = rasterio.open(
        path, "w", "GTiff", width, height, count, crs, affine, values.dtype, **options
    )
    raster.write(values)
    return raster


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_range": np.array([0, 10000], "int16")},
        {"valid_range": np.array([0, 10000], "float32")},
        {"valid_range": np.array([0, 1], "float32")},
        {"valid_range": [0, 1]},
        {"valid_max": np.int16(10000)},
        {"valid_min": 0.0, "valid_max": 1.0},
    ],
)
def test_packed_values_are_scaled_exactly_once(tmp_path, limits):
    path = tmp_path / "packed.nc"
    layer(STORED, scale_factor=0.0001, _FillValue=-9999, **limits).to_netcdf(path)
    copies = [
        read_grid(f"{path}:sm"),
        xr.load_dataarray(path),
        xr.load_dataarray(path, mask_and_scale=False),
        xr.load_dataarray(path).assign_attrs(scale_factor=0.0001),
    ]
    for copy in copies:
        assert_allclose(normalise_raster(copy, "test"), PHYSICAL)


@pytest.mark.parametrize("limits", [np.int16([0, 10000]), [0, 1], [0.0, 1.0]])
def test_a_decoded_copy_with_a_stale_scale_is_not_scaled_again(limits):
    decoded = layer([[0.25, NAN], [1, 1.0001]], scale_factor=0.0001, valid_range=limits)
    assert_allclose(normalise_raster(decoded, "test"), PHYSICAL)


def test_a_raster_of_nothing_but_flag_codes_is_reported():
    with pytest.warns(DataWarning, match="only flag codes"):
        open_grids(layer(flag_values=[1, 2, 3, 4], units="mm"))


def test_a_packed_geotiff_is_scaled_exactly_once(tmp_path):
    path = tmp_path / "sm.tif"
    with geotiff(path, STORED[None, ::-1], nodata=-9999) as raster:
        raster.scales = [0.0001]
        raster.update_tags(1, valid_range="{0,10000}")
    assert_allclose(read_grid(path)["sm"], PHYSICAL)
    for options in ({}, {"masked": True}, {"mask_and_scale": True}):
        with rioxarray.open_rasterio(path, **options) as data:
            assert_allclose(normalise_raster(data, "test"), PHYSICAL)


def test_unsigned_bytes_stored_as_signed(tmp_path):
    stored, limits = np.uint8([[10, 200], [201, 255]]), np.uint8([0, 200])
    data = layer(stored.view("i1"), _Unsigned="true", valid_range=limits.view("i1"))
    data.assign_attrs(scale_factor=0.5).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(read_grid(tmp_path / "a.nc")["sm"], [[5, 100], [NAN, NAN]])


def test_a_valid_range_that_rejects_everything_is_reported():
    with pytest.warns(DataWarning, match="outside its valid range"):
        open_grids(layer(valid_range=[7500, 65535]))


def test_a_ten_day_product_is_met_by_its_bounds(tmp_path):
    edges = pd.to_datetime(["2020-01-01", "2020-01-11", "2020-01-21"])
    product = xr.concat([layer(), layer() + 10], pd.Index(edges[1:], name="time")).to_dataset()
    product["period"] = (("time", "nv"), np.column_stack([edges[:-1], edges[1:]]))
    product.time.encoding.update(bounds="period", units="days since 2020-01-01")
    product.to_netcdf(tmp_path / "dekads.nc")
    write_grid(read_grid(tmp_path / "dekads.nc"), tmp_path / "copy.nc")
    days = np.array(
        ["2019-12-31", "2020-01-01", "2020-01-10", "2020-01-11", "2020-01-21"], "M8[ns]"
    )
    for source in (product, tmp_path / "dekads.nc", tmp_path / "copy.nc"):
        located = open_grids(source)["sm"].locate([4] * 5, [50] * 5, None, days)
        assert_array_equal(located.cell(), [NAN, 1, 1, 11, NAN])


def test_every_way_of_giving_grids(tmp_path):
    pair = xr.Dataset({"sm": layer(), "dem": layer()})
    pair.to_netcdf(path := tmp_path / "pair.nc")
    grid = Grid.from_array("ready", layer())
    assert open_grids(None) == {}
    assert open_grids(grid) == {"ready": grid}
    assert list(open_grids(pair)) == list(open_grids(path)) == ["sm", "dem"]
    assert list(open_grids([str(path), f"{path}:sm", layer()])) == ["sm", "dem", "sm_2", "sm_3"]
    named = open_grids({"a": path, "b": f"{path}:dem", "c": grid})
    assert list(named) == [g.name for g in named.values()] == ["a_sm", "a_dem", "b", "c"]
    with pytest.raises(InputError, match="ndarray"):
        open_grids(np.ones((2, 2)))


def test_quality_layers_are_left_out_unless_named(tmp_path):
    names = ["spread", "sm_uncertainty", "QC_Day", "air_quality", "ndre_sd"]
    product = xr.Dataset(
        {"sm": layer(ancillary_variables="spread")} | dict.fromkeys(names, layer())
    )
    product.to_netcdf(path := tmp_path / "product.nc")
    assert list(open_grids(path)) == ["sm", "air_quality", "ndre_sd"]
    assert list(open_grids(f"{path}:QC_Day")) == ["QC_Day"]
    assert list(read_grid(path)) == ["sm", *names]


def test_unnamed_bands_are_named_after_the_file(tmp_path):
    geotiff(tmp_path / "soil.tif", np.arange(8.0).reshape(2, 2, 2)).close()
    assert list(read_grid(tmp_path / "soil.tif")) == ["soil_1", "soil_2"]
    assert read_grid(f"{tmp_path}/soil.tif:soil_2").sel(x=4, y=51) == 4


def test_a_file_without_a_crs_is_reported(tmp_path):
    layer().rename(lat="y", lon="x").to_netcdf(tmp_path / "bare.nc")
    with pytest.warns(DataWarning, match="does not state its CRS"):
        assert open_grids(tmp_path / "bare.nc")["sm"].crs is None


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.nc", "no such file"),
        ("good.nc:rain", "no gridded variable 'rain'. Choose from sm"),
        ("text.nc", "Cannot read .*text.nc"),
        ("text.tif", "Cannot read .*text.tif"),
        ("table.csv", "format is unknown"),
        ("series.nc", "no variable on x and y"),
        ("rotated.tif", "is rotated"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, name, message):
    layer().to_netcdf(tmp_path / "good.nc")
    layer().isel(lon=0).to_netcdf(tmp_path / "series.nc")
    geotiff(tmp_path / "rotated.tif", np.ones((1, 2, 2)), (1, 0.2, 0, 0.2, -1, 9)).close()
    for text in ("text.nc", "text.tif"):
        (tmp_path / text).write_text("Please log in")
    with pytest.raises(InputError, match=message):
        read_grid(tmp_path / name)


@pytest.mark.parametrize("variable", ["", ":sm"])
def test_a_drive_letter_is_not_a_variable(variable):
    with pytest.raises(InputError, match=r"Cannot read Q:\\data\\sm.nc: there is no such file"):
        read_grid(rf"Q:\data\sm.nc{variable}")


def test_netcdf_is_read_without_loading_gdal(tmp_path):
    layer().to_netcdf(path := tmp_path / "a.nc")
    code = (
        "import sys, mlfusion.io as io; io.read_grid(sys.argv[1]); print('rasterio' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True).strip() == "False"


@pytest.mark.parametrize(
    ("pattern", "names"), [("*SSM1km*", ["ssm"]), ("*SWI1km_20170601*", ["SWI_005", "SWI_040"])]
)
def test_copernicus_flags_are_missing_and_the_rest_is_per_cent(data, pattern, names):
    (path,) = (data / "raw-formats" / "copernicus").glob(pattern)
    grids = open_grids(path)
    assert list(grids) == names
    with netCDF4.Dataset(path) as raw:
        raw.set_auto_maskandscale(False)
        stored, (lon, lat) = raw[names[0]][0].ravel(), np.meshgrid(raw["lon"][:], raw["lat"][:])
    assert ((stored > 200) & (stored < 255)).any()
    for grid in (grids[names[0]], open_grids(xr.load_dataset(path))[names[0]]):
        located = grid.locate(lon.ravel(), lat.ravel(), None, np.datetime64("2017-06-01T06"))
        assert_array_equal(located.cell(), np.where(stored <= 200, stored / 2, NAN))
        assert (grid.units, grid.categorical, grid.crs.to_epsg()) == ("%", False, 4326)


def test_real_files_agree_with_rioxarray(data):
    for path in sorted(data.glob("*/*.nc")):
        ours, theirs = read_grid(path), xr.load_dataset(path, decode_coords="all")
        assert raster_crs(ours).equals(theirs.rio.crs.to_wkt())
        for name in ours:
            assert_allclose(ours[name], theirs[name].sortby(["y", "x"]), rtol=1e-6)
