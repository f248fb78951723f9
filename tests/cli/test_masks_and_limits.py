import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from pyproj import Transformer

from mlfusion import read_grid, write_grid
from mlfusion.core.raster.labelled import with_crs
from mlfusion.io.maps import lattice
from mlfusion.io.rasters import reader as grid_reading

FUSE = "fuse sensors.csv --crs EPSG:32633 --model idw --ignore clay --no-figure"


def outline(path, west, south, east, north):
    corners = [west, east, east, west], [south, south, north, north]
    ring = np.transpose(Transformer.from_crs(32633, 4326, always_xy=True).transform(*corners))
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [ring.tolist()]}))


@pytest.fixture(autouse=True)
def files(tmp_path, network):
    X, y = network(n_days=12, n_sensors=12)
    X.assign(value=y).to_csv(tmp_path / "sensors.csv", index=False)
    axes = {"y": 4_980_500 + 1000 * np.arange(50), "x": 480_500 + 1000 * np.arange(50)}
    dem = xr.DataArray(np.ones((50, 50)), axes, name="dem")
    write_grid(with_crs(dem, "EPSG:32633"), tmp_path / "dem.nc")
    outline(tmp_path / "basin.json", 502_100, 5_003_100, 514_900, 5_005_900)
    outline(tmp_path / "far.json", 602_000, 5_003_000, 603_000, 5_004_000)


@pytest.mark.parametrize(
    ("where", "is_continent", "shape"),
    [
        ("--resolution 1000", False, (3, 13)),
        ("--like dem.nc", False, (50, 50)),
        ("--like dem.nc", True, (3, 13)),
    ],
)
def test_a_mask_keeps_the_cells_inside_it(run, monkeypatch, where, is_continent, shape):
    monkeypatch.setattr(grid_reading, "SMALL_VALUES", 0)
    if is_continent:
        monkeypatch.setattr(lattice, "_CROPPED_ABOVE", 0)
    assert run(f"{FUSE} {where} --mask basin.json --out map.zarr")[0] == 0
    assert run(f"{FUSE} --like dem.nc --out all.nc")[0] == 0
    masked, whole = (read_grid(f"{name}:prediction")[0] for name in ("map.zarr", "all.nc"))
    inside = {"x": slice(502_000, 515_000), "y": slice(5_003_000, 5_006_000)}
    assert masked.shape == shape
    assert masked.count() == 3 * 13
    assert_array_equal(masked.sel(inside), whole.sel(inside))


def test_a_forecast_map_takes_a_mask(run):
    forecast = FUSE.replace("fuse", "forecast")
    assert run(f"{forecast} --like dem.nc --mask basin.json --out map.nc")[0] == 0
    assert read_grid("map.nc:prediction").count() == 3 * 13


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--like dem.nc --mask far.json --out map.nc", "centre of no cell"),
        ("--at sensors.csv --mask basin.json --out rows.csv", "--mask outlines a map"),
        ("--resolution 1 --out map.nc", "The resolution is in metres"),
        ("--resolution 100 --time 2022-03-01/2204-03-01 --out map.nc", "Check the dates"),
        ("--resolution 500 --grid '*.nc' --out dem.nc", "it is an input"),
    ],
)
def test_a_bad_map_is_refused_before_the_fit(run, monkeypatch, options, message):
    monkeypatch.delattr("mlfusion.models.base.PointModel.fit")
    code, _, said = run(f"{FUSE} {options}")
    assert code == 2
    assert message in said
