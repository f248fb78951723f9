"""Made-up grids that are placed by 2-D longitudes and latitudes."""

import numpy as np
import pytest
import xarray as xr
from pyproj import CRS, Transformer

from mlfusion import DataWarning, InputError, read_grid
from mlfusion.io.rasters.reader import open_grids

pytestmark = pytest.mark.filterwarnings("error::mlfusion.DataWarning")
VALUES = np.arange(600, dtype="f4").reshape(20, 30)
LAMBERT = "+proj=lcc +lat_1=30 +lat_2=60 +lat_0=40 +lon_0=-98 +R=6370000"
HRAP = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=-105 +R=6371200"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def positions(crs, west, south, step=12_000):
    x, y = np.meshgrid(west + step * np.arange(30), south + step * np.arange(20))
    return np.float32(Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y))


def dataset(lon, lat):
    cells = ("y", "x")
    coords = {"lon": (cells, lon), "lat": (cells, lat), "y": np.arange(20), "x": np.arange(30)}
    return xr.Dataset({"rain": (cells, VALUES)}, coords)


def at(grid, lon, lat, **time):
    return grid.locate(np.ravel(lon), np.ravel(lat), CRS(4326), **time).cell()


def wrf(lon, lat, hour):
    cells = ("Time", "south_north", "west_east")
    variables = {
        "Times": ("Time", np.array([f"2020-06-01_{h:02}:00:00" for h in (hour, hour + 1)], "S19")),
        "XLONG": (cells, [lon, lon], {"units": "degree_east"}),
        "XLAT": (cells, [lat, lat], {"units": "degree_north"}),
        "T2": (cells, [VALUES + hour, VALUES + hour + 1], {"coordinates": "XLONG XLAT XTIME"}),
        "XTIME": ("Time", [60.0 * hour, 60.0 * hour + 60], {"units": "minutes since 2020-06-01"}),
    }
    attrs = {"TRUELAT1": 30, "TRUELAT2": 60, "MOAD_CEN_LAT": 40, "STAND_LON": -98}
    return xr.Dataset(
        variables, attrs={"MAP_PROJ": 1} | {k: np.float32(v) for k, v in attrs.items()}
    )


@pytest.mark.parametrize(
    "source", ["wrfout_*", "wrfout_*:T2", "wrfout_*:00:00", "wrfout_*:00:00:T2"]
)
def test_wrf_keeps_its_cells_and_dates(source):
    lon, lat = positions(LAMBERT, 9e5, 2e5)
    for hour in (0, 2):
        wrf(lon, lat, hour).to_netcdf(f"wrfout_d01_2020-06-01_{hour:02}:00:00")
    (grid,) = open_grids(source).values()
    np.testing.assert_allclose(grid.x, 9e5 + 12_000 * np.arange(30), atol=2)
    assert (at(grid, lon, lat, time=np.datetime64("2020-06-01T03")) == VALUES.ravel() + 3).all()
    assert read_grid("wrfout_d01_2020-06-01_02:00:00:T2").shape == (2, 20, 30)


def test_wrf_rain_runs_from_the_start_of_the_simulation():
    made = wrf(*positions(LAMBERT, 0, 0), 2)
    made["RAINNC"] = made["T2"].assign_attrs(units="mm", description="ACCUMULATED PRECIPITATION")
    made["I_RAINNC"] = xr.ones_like(made["T2"], int)
    made.assign_attrs(SIMULATION_START_DATE="2020-06-01_01:00:00", BUCKET_MM=100).to_netcdf("a.nc")
    rain = read_grid("a.nc:RAINNC")
    assert rain.cell_methods == "time: sum"
    assert [*rain.time_start.dt.hour.values, *rain.time_end.dt.hour.values] == [1, 1, 2, 3]
    assert rain.values[:, 0, 0].tolist() == [102, 103]


def test_a_moving_nest_is_refused():
    moving = wrf(*positions(LAMBERT, 0, 0), 0)
    moving["XLAT"][1] += 0.1
    with pytest.raises(InputError, match="moving nest"):
        open_grids(moving)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", ["stage_iv", "repeated_axes", "grid_mapping", "datum_only"])
def test_a_regular_grid_is_recovered(kind, transposed):
    lon, lat = {
        "stage_iv": positions(HRAP, 1.5e6, -5.5e6, 4762.5),
        "repeated_axes": np.meshgrid(np.linspace(170, 190, 30), -np.geomspace(30, 40, 20)),
        "grid_mapping": positions(3035, 5e6, 3e6),
        "datum_only": positions(HRAP, 1.5e6, -5.5e6),
    }[kind]
    made = dataset(lon, lat)
    if kind == "grid_mapping":
        made = made.drop_vars(["x", "y"]).assign(mapping=((), 0, CRS(3035).to_cf()))
    if kind == "datum_only":
        made = made.assign(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    (made.transpose() if transposed else made).to_netcdf("a.nc")
    grid = open_grids("a.nc")["rain"]
    assert grid.values.shape == (20, 30)
    assert (at(grid, lon, lat) == VALUES.ravel()).all()


@pytest.mark.parametrize(
    "centre", ["+lon_0=20 +lat_0=50", "+lon_0=180 +lat_0=-40", "+lon_0=40 +lat_0=89"]
)
def test_an_unknown_projection_is_resampled_and_says_so(centre):
    crs = f"+proj=laea {centre} +R=6371000"
    lon, lat = positions(crs, -1.8e5, -1.2e5)
    dataset(lon, lat).to_netcdf("a.nc")
    for source in ("a.nc", dataset(lon, lat)["rain"]):
        with pytest.warns(DataWarning, match="resampled by nearest neighbour.*crs="):
            grid = open_grids(source)["rain"]
        assert (at(grid, lon, lat) == VALUES.ravel()).all()
        beyond = positions(crs, -1.8e5 - 12_000, -1.2e5)[:, :, 0]
        assert np.isnan(at(grid, *beyond)).all()
    np.testing.assert_array_equal(read_grid(f"a.nc:rain,crs={crs}"), VALUES)


def test_a_window_of_a_resampled_grid_equals_the_whole():
    packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    dataset(*positions(3035, 5e6, 3e6)).to_netcdf("a.nc", encoding={"rain": packing})
    with pytest.warns(DataWarning, match="resampled"):
        whole, part = (read_grid("a.nc:rain", extent=box) for box in (None, (21, 50, 22, 51)))
    assert whole.max() == VALUES.max()
    xr.testing.assert_equal(part, whole.sel(x=part.x, y=part.y))


def test_a_crs_in_which_the_cells_are_not_regular_is_refused():
    dataset(*positions(3035, 5e6, 3e6)).drop_vars(["x", "y"]).to_netcdf("a.nc")
    with pytest.raises(InputError, match="not in rows and columns"):
        read_grid("a.nc,crs=EPSG:4326")
