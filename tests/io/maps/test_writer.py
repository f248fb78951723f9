import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS

from mlfusion import DataWarning, InputError, read_grid, write_grid
from mlfusion.core.raster.labelled import raster_crs, with_crs

LOCAL = "+proj=aeqd +lat_0=-33 +lon_0=-71 +datum=WGS84"
CRSS = ["EPSG:4326", "EPSG:32633", "EPSG:3035", "EPSG:2263", LOCAL]
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rioxarray")
each_format = pytest.mark.parametrize("suffix", [".nc", ".tif", ".zarr"])


def fused(crs="EPSG:32633", times=None, shape=(2, 3), seed=0):
    coords = {"y": 41 - 0.25 * np.arange(shape[0]), "x": 10 + 0.5 * np.arange(shape[1])}
    coords = coords if times is None else {"time": times, **coords}
    values = np.random.default_rng(seed).normal(size=[len(axis) for axis in coords.values()])
    values[values > 1.2] = np.nan
    prediction = xr.DataArray(values, coords, list(coords), attrs={"units": "mm"})
    return with_crs(xr.Dataset({"prediction": prediction, "supported": prediction > 0}), crs)


@each_format
@settings(derandomize=True, deadline=None, max_examples=12)
@given(
    crs=st.sampled_from(CRSS),
    steps=st.integers(0, 3),
    step=st.sampled_from(["1D", "90min"]),
    shape=st.tuples(st.integers(1, 4), st.integers(2, 4)),
    seed=st.integers(0, 99),
    flips=st.tuples(st.sampled_from([1, -1]), st.sampled_from([1, -1])),
    order=st.permutations(["x", "y", ...]),
)
def test_a_map_comes_back_as_written(
    tmp_path_factory, suffix, crs, steps, step, shape, seed, flips, order
):
    times = pd.date_range("1983-07-06", periods=steps, freq=step) if steps else None
    written = fused(crs, times, shape, seed)
    turned = written.isel(x=slice(None, None, flips[0]), y=slice(None, None, flips[1]))
    write_grid(turned.transpose(*order), path := tmp_path_factory.mktemp("map") / f"map{suffix}")
    read = read_grid(path)
    expected = written.sortby("y").astype("float32")
    xr.testing.assert_allclose(read, expected, rtol=1e-12)
    assert raster_crs(read).equals(crs, ignore_axis_order=True)
    assert read["prediction"].attrs["units"] == "mm"


@pytest.mark.parametrize("suffix", [".nc", ".tif"])
@pytest.mark.parametrize("crs", CRSS)
@pytest.mark.parametrize("ascending", [True, False])
def test_gdal_finds_each_value_in_its_place(tmp_path, suffix, crs, ascending):
    written = fused(crs, pd.to_datetime(["2022-04-01"])).sortby("y", ascending=ascending)
    assert CRS(written.rio.crs) == CRS(written["prediction"].rio.crs) == CRS(crs)
    write_grid(written, path := tmp_path / f"map{suffix}")
    with rioxarray.open_rasterio(path) as opened:
        layers = [opened[name][0] for name in written] if suffix == ".nc" else opened
        for layer, name in zip(layers, written, strict=True):
            assert CRS(layer.rio.crs).equals(crs, ignore_axis_order=True)
            assert_allclose(layer.rio.bounds(), [9.75, 40.625, 11.25, 41.125])
            assert_allclose(layer.sel(x=written.x, y=written.y), written[name][0], rtol=1e-6)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_time_bounds_come_back(tmp_path, suffix):
    days = pd.to_datetime(["2022-04-01", "2022-04-11", "2022-04-21"])
    bounds = {"time_start": ("time", days[:2]), "time_end": ("time", days[1:])}
    write_grid(fused(times=days[1:]).assign_coords(bounds), path := tmp_path / f"map{suffix}")
    read = read_grid(path)
    assert_array_equal([read["time_start"], read["time_end"]], [days[:2], days[1:]])


def test_netcdf_keeps_booleans_and_the_crs_for_xarray(tmp_path):
    written = fused()
    before = written.copy(deep=True)
    write_grid(written, tmp_path / "map.nc")
    read = xr.load_dataset(tmp_path / "map.nc", decode_coords="all")
    assert read["supported"].dtype == bool
    assert_array_equal(read["supported"], written["supported"])
    assert read.rio.crs.to_epsg() == 32633
    assert xr.load_dataset(tmp_path / "map.nc")["prediction"].rio.crs.to_epsg() == 32633
    xr.testing.assert_identical(written, before)


def test_geotiff_bands_have_names_and_units(tmp_path):
    write_grid(fused(times=pd.to_datetime(["2022-04-01T00", "2022-04-01T06"])), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.descriptions[1:3] == (
            "prediction 2022-04-01T06:00:00",
            "supported 2022-04-01",
        )
        assert raster.units == ("mm", "mm", None, None)


@each_format
def test_classes_stay_classes(tmp_path, suffix):
    cover = fused()["prediction"].copy(data=[[10, 20, 30]] * 2)
    cover.attrs = {"flag_values": np.array([10, 20, 30])}
    write_grid(cover, path := tmp_path / f"cover{suffix}")
    assert_array_equal(read_grid(path)["prediction"].attrs["flag_values"], [10, 20, 30])


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (fused().assign_coords(x=[0, 1, 5]), "unevenly spaced"),
        (fused().expand_dims(level=[0.8, 0.9]), "holds only"),
        (fused().rename(x="column"), "axes named x and y"),
        (fused(shape=(1, 1)), "two cells or more"),
    ],
)
def test_a_map_that_does_not_fit_the_format_leaves_no_file(tmp_path, dataset, message):
    with pytest.raises(InputError, match=message):
        write_grid(dataset, tmp_path / "map.tif")
    assert not list(tmp_path.iterdir())


def test_a_zarr_store_is_replaced_whole_but_no_other_folder_is(tmp_path):
    write_grid(fused(), path := tmp_path / "map.zarr")
    write_grid(fused()[["prediction"]].rename(prediction="later"), path)
    assert list(read_grid(path)) == ["later"]
    assert list(tmp_path.iterdir()) == [path]
    (tmp_path / "thesis.zarr").mkdir()
    (tmp_path / "thesis.zarr" / "chapter.txt").write_text("years of work")
    with pytest.raises(InputError, match="not a Zarr store"):
        write_grid(fused(), tmp_path / "thesis.zarr")


FAILING = """
import os, resource, signal, sys
import numpy as np, xarray as xr
from mlfusion import InputError, write_grid
values = np.random.default_rng(0).random((200, 200))
large = xr.DataArray(values, {"y": np.arange(200.0), "x": np.arange(200.0)}, name="new")
for path in sys.argv[1:]:
    if not os.fork():
        os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
        write_grid(large, path)
    print(os.wait()[1] == signal.SIGKILL, flush=True)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for path in sys.argv[1:]:
    try:
        write_grid(large, path)
    except InputError as error:
        print("has room" in str(error), flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and limits the size of files")
def test_a_killed_run_and_a_full_disk_leave_the_earlier_map_whole(tmp_path):
    paths = [tmp_path / f"map{suffix}" for suffix in (".nc", ".tif", ".zarr")]
    for path in paths:
        write_grid(fused(), path)
    said = subprocess.run([sys.executable, "-c", FAILING, *paths], capture_output=True, text=True)
    assert said.stdout.split() == ["True"] * 6, said.stderr
    for path in paths:
        assert_allclose(read_grid(path)["prediction"], fused()["prediction"].sortby("y"), 1e-6)
    assert len(list(tmp_path.glob(".partial*"))) == 3  # only those of the killed runs


def test_a_geotiff_keeps_a_crs_that_needs_a_sidecar_and_no_later_map_inherits_it(tmp_path):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    rotated = CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **pole})
    with pytest.warns(DataWarning, match="Keep the two files together"):
        write_grid(fused(rotated), path := tmp_path / "map.tif")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["map.tif", "map.tif.aux.xml"]
    assert raster_crs(read_grid(path)).equals(rotated, ignore_axis_order=True)
    write_grid(fused(), path)
    assert list(tmp_path.iterdir()) == [path]
    assert raster_crs(read_grid(path)).to_epsg() == 32633


def test_netcdf_bounds_and_flags_follow_cf(tmp_path):
    days = pd.to_datetime(["2022-04-01", "2022-04-11", "2022-04-21"])
    bounds = {"time_start": ("time", days[:2]), "time_end": ("time", days[1:])}
    written = fused(times=days[1:]).assign_coords(bounds)
    written["prediction"].attrs["flag_values"] = np.uint8([1, 2])
    write_grid(written, tmp_path / "map.nc")
    raw = xr.load_dataset(tmp_path / "map.nc", decode_cf=False)
    assert raw["time"].attrs["units"] == "seconds since 1970-01-01"
    assert_array_equal(raw["time_bnds"][0], days[:2].as_unit("s").astype(int))
    assert not raw["time_bnds"].attrs
    assert raw["prediction"].attrs["flag_values"].dtype == raw["prediction"].dtype
    assert raw["prediction"].attrs["flag_meanings"] == "class_1 class_2"
