import pickle
import tracemalloc

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mlfusion import InputError, read_grid, write_grid
from mlfusion.core.raster.labelled import with_crs
from mlfusion.io.rasters import reader as grid_reading
from mlfusion.io.rasters.reader import Window, covering, open_grids
from mlfusion.models import KrigingRegressor


@pytest.fixture(scope="module", autouse=True)
def every_file_is_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid_reading, "SMALL_VALUES", 0)
        yield


@pytest.fixture(scope="module")
def rasters(tmp_path_factory):
    """Files with their whole grids: global from 0 and from -180, and two regions."""
    folder, random = tmp_path_factory.mktemp("rasters"), np.random.default_rng(0)
    longitudes = {
        "a.nc": np.arange(0, 361.0, 2),
        "b.tif": np.arange(-179, 180.0, 2),
        "c.zarr": np.arange(100, 260.0, 2),
        "d.nc": np.arange(170, -170.0, -2),
    }
    for name, x in longitudes.items():
        values = random.random((60, len(x)))
        data = xr.DataArray(values, {"y": np.arange(59, -60.0, -2), "x": x}, name="v")
        write_grid(with_crs(data, "EPSG:4326"), folder / name)
    return [(folder / name, open_grids(folder / name)["v"]) for name in longitudes]


places = st.tuples(st.sampled_from([-180, -170, -1, 100, 179, 359]), st.integers(-65, 65))


@settings(derandomize=True, deadline=None, max_examples=30)
@given(which=st.integers(0, 3), near=places, far=places, spread=st.sampled_from([0, 3, 15]))
def test_a_window_gives_the_values_of_the_whole_file(rasters, which, near, far, spread):
    path, whole = rasters[which]
    scatter = np.random.default_rng(0).uniform(-spread, spread, (8, 2))
    grid = open_grids(path, Window(near + scatter))["v"]
    assert grid.values.size < whole.values.size
    assert covering(grid, Window(near + scatter)) is grid
    for points in (near + scatter, far + scatter, np.vstack([near + scatter, far + scatter])):
        ours, theirs = covering(grid, Window(points)).locate(*points.T), whole.locate(*points.T)
        assert_array_equal(ours.patch(), theirs.patch())
        assert_allclose(ours.linear(), theirs.linear(), rtol=1e-5)


def test_an_extent_takes_the_cells_that_it_touches(rasters):
    path, _ = rasters[1]
    assert_array_equal(read_grid(path, extent=(0, 0, 4.5, 4))["x"], [1, 3, 5])
    assert_array_equal(read_grid(path, extent=(177, 50, -178, 80))["x"], [177, 179, 181])
    with pytest.raises(InputError, match="lies outside"):
        read_grid(path, extent=(0, 70, 4, 80))
    with pytest.raises(InputError, match="Give west, south"):
        read_grid(path, extent=(0, 4, 4, 0))


def test_a_model_reads_more_of_its_file_for_a_far_place(tmp_path, network):
    X, y = network(n_days=3)
    axes = {"y": 4.9e6 + 1000 * np.arange(300), "x": 4e5 + 1000 * np.arange(300)}
    data = xr.DataArray(np.random.default_rng(0).random((300, 300)), axes, name="v")
    write_grid(with_crs(data, "EPSG:32633"), path := tmp_path / "v.nc")
    cut, whole = (
        KrigingRegressor(grids=grids, crs="EPSG:32633", covariance="spatial").fit(X, y)
        for grids in (path, read_grid(path))
    )
    assert cut.covariates_.grids["v"].values.size < 5000
    copy, far = pickle.loads(pickle.dumps(cut)), X.assign(x=X["x"] + 150_000)
    assert_allclose(cut.predict(far), whole.predict(far))
    with pytest.raises(InputError, match=r"spans x 400000 to 699000.*swapped"):
        KrigingRegressor(grids=path, crs="EPSG:32633").fit(X.assign(x=X["y"], y=X["x"]), y)
    path.unlink()
    assert_allclose(copy.predict(X), whole.predict(X))
    with pytest.raises(InputError, match="read only around the sensors"):
        copy.predict(far)


def hollow(path, steps, side):
    """Write a file that is tiny on the disk, since no value is ever stored."""
    if path.suffix == ".tif":
        transform = rasterio.Affine(50 / side, 0, 0, 0, -50 / side, 50)
        options = {"tiled": True, "sparse_ok": True}
        rasterio.open(
            path, "w", "GTiff", side, side, 1, 4326, transform, "uint8", **options
        ).close()
        return
    with netCDF4.Dataset(path, "w") as file:
        for name, size in (("time", steps), ("lat", side), ("lon", side)):
            file.createDimension(name, size)
            axis = file.createVariable(name, "f8", name, zlib=True)
            if size < 10**6:
                axis[:] = np.linspace(0, 50, size)
        file["time"].units = "days since 2020-01-01"
        file.createVariable("v", "u1", ("time", "lat", "lon"), chunksizes=(1, 100, 100))


@pytest.mark.parametrize(
    ("name", "steps", "side", "copies", "message"),
    [
        ("v.nc", 100, 5000, 1, "2,500,000,000 values"),
        ("v.tif", 1, 20_000, 1, "400,000,000 values"),
        ("v.tif", 1, 5000, 11, "275,000,000 values"),
        ("v.nc", 10**9, 100, 1, "axis of 1,000,000,000"),
    ],
)
def test_too_much_is_refused_before_it_is_allocated(tmp_path, name, steps, side, copies, message):
    for day in pd.date_range("2020-01-01", periods=copies):
        hollow(tmp_path / f"{day:%Y%m%d}_{name}", steps, side)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_grid(tmp_path / "*")
        if "axis" not in message:
            (grid,) = open_grids(tmp_path / "*", Window(np.array([[20.0, 20.0]]))).values()
            assert grid.values.shape[-2:] == (29, 29)  # with room for smoothing
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
