import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer
from scipy.interpolate import RegularGridInterpolator

from mlfusion import InputError
from mlfusion.core.raster.grid import Grid
from mlfusion.core.raster.labelled import normalise_raster, raster_crs, with_crs

NAN = np.nan
WGS84 = CRS.from_epsg(4326)


def raster(values, **axes):
    return xr.DataArray(np.asarray(values, dtype=float), coords=axes, dims=list(axes))


def grid(values, **axes):
    return Grid.from_array("g", raster(values, **axes))


def series(times, **coords):
    """A raster whose value is the index of its step."""
    values = np.arange(len(times))[:, None, None] * np.ones((2, 2))
    data = raster(values, time=times, y=[0, 1], x=[0, 1])
    return data.assign_coords({k: ("time", pd.to_datetime(v)) for k, v in coords.items()})


def steps(data, times):
    zeros = np.zeros(len(times))
    return Grid.from_array("g", data).locate(zeros, zeros, None, np.array(times, "M8[ns]")).cell()


def test_descending_latitudes_are_sampled_in_the_right_place():
    latitudes = grid([[52, 52], [51, 51], [50, 50]], lat=[52, 51, 50], lon=[4, 5])
    assert latitudes.locate([4.5], [50.25]).linear() == 50.25


def test_a_point_outside_is_missing_and_never_snapped():
    ones = grid(np.ones((2, 2)), y=[0, 10], x=[0, 10])
    located = ones.locate([-5, 15, -5.01, 15.01, 0, NAN, np.inf], [0, 0, 0, 0, 15.01, 0, 0])
    assert located.inside.tolist() == [True] * 2 + [False] * 5
    assert_array_equal(located.cell(), [1] * 2 + [NAN] * 5)
    assert_array_equal(located.linear(), [1] * 2 + [NAN] * 5)
    assert np.isnan(located.patch()[2:]).all()


def test_the_patch_runs_from_the_south_west_and_stops_at_the_edge():
    patch = (
        grid(np.arange(9).reshape(3, 3), y=[0, 1, 2], x=[0, 1, 2]).locate([1, 2], [1, 0]).patch()
    )
    assert_array_equal(patch, [range(9), [NAN, NAN, NAN, 1, 2, NAN, 4, 5, NAN]])


def test_linear_weights_are_shared_among_the_valid_corners():
    gappy = grid([[1, 2], [6, NAN]], y=[0, 1], x=[0, 1])
    assert_array_equal(gappy.locate([0.5, 1], [0.5, 1]).linear(), [3, NAN])


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 2**16), st.integers(2, 7), st.integers(2, 7))
def test_sampling_agrees_with_scipy_on_uneven_shuffled_axes(seed, ny, nx):
    rng = np.random.default_rng(seed)
    y, x = rng.uniform(0.1, 3, ny).cumsum(), rng.uniform(0.1, 3, nx).cumsum()
    values = rng.normal(size=(ny, nx))
    data = raster(values, y=y, x=x).isel(x=rng.permutation(nx), y=rng.permutation(ny)).T
    north, east = rng.uniform(y[0], y[-1], 50), rng.uniform(x[0], x[-1], 50)
    located = Grid.from_array("g", data).locate(east, north)
    expected = RegularGridInterpolator((y, x), values)
    assert_allclose(located.linear(), expected((north, east)), atol=1e-6)
    assert_allclose(located.cell(), expected((north, east), "nearest"), atol=1e-6)


def test_points_in_another_crs_meet_the_same_cells():
    cells = grid([[1, 2], [3, 4]], lat=[45, 46], lon=[14, 15])
    x, y = Transformer.from_crs(4326, 32633, always_xy=True).transform([14.6, 14.4], [45.4, 45.6])
    assert_array_equal(cells.locate(x, y, CRS.from_epsg(32633)).cell(), [2, 3])


@pytest.mark.parametrize("lon", [[178.5, 179.5, 180.5, 181.5], [178.5, 179.5, -179.5, -178.5]])
def test_a_grid_across_180_degrees_is_in_one_piece(lon):
    data = raster([[0, 1, 2, 3]] * 2, lat=[-17, -16], lon=lon).sortby("lon")
    located = Grid.from_array("g", data).locate([180, -180, -179, 181, 0, -170], [-17] * 6, WGS84)
    assert_array_equal(located.linear(), [1.5, 1.5, 2.5, 2.5, NAN, NAN])


@pytest.mark.parametrize("stop", [360, 361])
def test_a_global_grid_from_0_to_360_has_no_seam(stop):
    lon = np.arange(0, stop, 10)
    world = grid([lon % 360] * 2, lat=[0, 10], lon=lon)
    assert_array_equal(world.x, np.arange(-180, 180, 10))
    assert_allclose(world.locate([-72, 174, 176, -179], [0] * 4).linear(), [288, 174, 176, 181])
    assert_array_equal(world.locate([180], [0]).patch()[0, 3:6], [170, 180, 190])


def test_a_grid_across_greenwich_from_0_to_360_does_not_span_the_world():
    europe = grid([[3, 4, 1, 2]] * 2, lat=[50, 51], lon=[0, 1, 358, 359])
    assert_array_equal(europe.locate([-2, -1, 0, 1, 100], [50] * 5).cell(), [1, 2, 3, 4, NAN])


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_a_reading_takes_its_own_day_or_nothing(unit):
    days = np.array(["2020-01-01T12", "2020-01-02T12", "2020-01-11T12"], f"M8[{unit}]")
    asked = ["2019-12-31T23", "2020-01-01", "2020-01-02T23:59", "2020-01-03", "2020-01-11", "NaT"]
    assert_array_equal(steps(series(days), asked), [NAN, 0, 1, NAN, 2, NAN])


def test_several_steps_in_a_day_give_the_nearest_of_that_day():
    data = series(pd.to_datetime(["2020-01-01T06", "2020-01-01T18", "2020-01-02T00"]))
    assert_array_equal(steps(data, ["2020-01-01T11", "2020-01-01T13", "2020-01-01T23"]), [0, 1, 1])


def test_bounds_win_over_a_label_at_the_end_of_the_step():
    ends = ["2020-01-02", "2020-01-03"]
    data = series(pd.to_datetime(ends), time_start=["2020-01-01", "2020-01-02"], time_end=ends)
    assert_array_equal(steps(data, ["2020-01-01T05", "2020-01-02", "2020-01-03"]), [0, 1, NAN])


def test_another_calendar_is_read_by_its_dates():
    days = xr.date_range("2020-02-28", periods=2, calendar="noleap", use_cftime=True)
    assert_array_equal(steps(series(days), ["2020-02-28", "2020-02-29", "2020-03-01"]), [0, NAN, 1])


def test_classes_are_kept_and_never_averaged():
    cover = raster([[10, 50], [10, 50]], y=[0, 1], x=[0, 1]).assign_attrs(flag_values=[10, 30, 50])
    classes = Grid.from_array("cover", cover)
    assert classes.categorical
    assert classes.locate([0.4], [0.5]).linear() == 10


def test_flag_codes_among_measurements_are_missing():
    snow = raster([[3, 40], [75, 250]], y=[0, 1], x=[0, 1]).assign_attrs(flag_values=[250, 251])
    depth = Grid.from_array("snow", snow)
    assert not depth.categorical
    assert_array_equal(depth.values, [[3, 40], [75, NAN]])


def test_a_grid_is_pickled_whole_and_shared_by_clones():
    original = Grid.from_array("g", with_crs(series(pd.date_range("2020", periods=2)), WGS84))
    loaded = pickle.loads(pickle.dumps(original))
    assert loaded.locate([0], [0], WGS84, original.times[1:]).cell() == 1
    assert deepcopy(original) is original


def test_normalising_twice_changes_nothing_and_leaves_the_input_alone():
    data = raster([[[2, 4], [6, 250]]], time=pd.to_datetime(["2020"]), lon=[350, 351], lat=[5, 4])
    data = data.assign_attrs(scale_factor=0.5, valid_max=200).expand_dims(depth=[5])
    before = data.copy(deep=True)
    once = normalise_raster(data, "test")
    assert_array_equal(once, [[[2, NAN], [1, 3]]])
    xr.testing.assert_identical(normalise_raster(once, "test"), once)
    xr.testing.assert_identical(data, before)


def test_axes_in_kilometres_become_the_units_of_the_crs():
    data = raster(np.ones((2, 2)), y=[5000, 5001], x=[500, 501]).assign_attrs(crs="EPSG:32633")
    data.x.attrs["units"] = data.y.attrs["units"] = "km"
    assert_array_equal(normalise_raster(normalise_raster(data, "a"), "b").x, [500_000, 501_000])


def test_plain_axes_have_no_crs_and_longitudes_are_wgs84():
    assert raster_crs(raster(np.ones((2, 2)), y=[0, 1], x=[0, 1])) is None
    assert raster_crs(raster(np.ones((2, 2)), latitude=[0, 1], longitude=[0, 1])) == WGS84


SQUARE = raster(np.ones((2, 2)), y=[0, 1], x=[0, 1])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (xr.DataArray(np.ones((2, 2)), dims=("y", "x")), "no x and y"),
        (SQUARE.expand_dims(depth=[5, 10]), "2 layers along 'depth'"),
        (SQUARE.assign_coords(x=[1, 1]), "twice"),
        (SQUARE.assign_attrs(crs="nonsense"), "cannot be understood"),
        (SQUARE.assign_attrs(grid_mapping="lambert"), "keeps its CRS in 'lambert'"),
        (SQUARE.isel(x=[0], y=[0]), "single cell"),
        (raster(np.ones((2, 2)), lat=[146, 147], lon=[-35, -34]), "swapped"),
        (raster(np.ones((1, 2)), lat=[12073405], lon=[8084396, 8084397]), "CRS is wrong"),
        (series(pd.to_datetime(["2020", "2020"])), "twice"),
        (series(pd.to_datetime(["2020", "2021"])), "have no time"),
    ],
)
def test_what_could_be_misread_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        Grid.from_array("g", data).locate([0], [0])
