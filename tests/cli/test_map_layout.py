import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod, Transformer

from mlfusion import InputError, read_grid
from mlfusion.core.raster.labelled import raster_crs
from mlfusion.models import IDWRegressor

OPTIONS = "sensors.csv --crs EPSG:32633 --model idw --ignore clay"


@pytest.fixture(autouse=True)
def readings(tmp_path, network):
    X, y = network(n_days=12, n_sensors=12)
    X.assign(value=y).to_csv(tmp_path / "sensors.csv", index=False)
    return X.drop(columns="clay"), y


@pytest.mark.parametrize(("command", "crs"), [("fuse", 4326), ("forecast", 3035)])
def test_a_map_is_laid_out_in_the_crs_asked_for(run, command, crs):
    assert run(f"{command} {OPTIONS} --resolution 1000 --out-crs EPSG:{crs} --out a.tif")[0] == 0
    cells = read_grid("a.tif")
    assert raster_crs(cells).to_epsg() == crs
    x, y = cells["x"].to_numpy(), cells["y"].to_numpy()
    corner = Transformer.from_crs(crs, 4326, always_xy=True).transform(x[[1, 0, 0]], y[[0, 0, 1]])
    assert_allclose(Geod(ellps="WGS84").line_lengths(*corner), 1000, rtol=0.01)


def test_each_cell_of_another_crs_is_predicted_at_its_centre(readings):
    model = IDWRegressor(crs="EPSG:32633").fit(*readings)
    cells = model.predict_grid(resolution=2000, out_crs="EPSG:4326").to_dataframe().reset_index()
    x, y = Transformer.from_crs(4326, 32633, always_xy=True).transform(cells["x"], cells["y"])
    assert (
        readings[0]["x"].between(min(x), max(x)) & readings[0]["y"].between(min(y), max(y))
    ).all()
    expected = model.predict(pd.DataFrame({"x": x, "y": y, "time": cells["time"]}))
    assert_allclose(cells["prediction"], expected, rtol=1e-5)
    with pytest.raises(InputError, match="brings its own CRS"):
        model.predict_grid("dem.nc", out_crs="EPSG:4326")


def test_a_map_in_degrees_may_straddle_the_date_line(readings):
    X, y = readings
    model = IDWRegressor(crs="EPSG:32660").fit(X.assign(x=X["x"] + 230_000), y)
    longitude = model.predict_grid(resolution=2000, out_crs="EPSG:4326")["x"]
    assert 179.8 < longitude[0] < 180 < longitude[-1] < 180.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--at sensors.csv --out-crs EPSG:4326", "cells of --resolution"),
        ("--zones a.shp --out-crs EPSG:4326", "--out-crs is for"),
        ("--resolution 500 --out-crs metres", "needs a CRS too"),
        ("--resolution 500 --out-crs '+proj=ortho +lon_0=-160'", "outside the area"),
    ],
)
def test_a_crs_that_cannot_be_had_is_refused(run, options, message):
    code, _, said = run(f"fuse {OPTIONS} {options} --out a.csv")
    assert (code, message in said) == (2, True), said


@pytest.mark.parametrize("out", ["a.nc", "a.zarr"])
@pytest.mark.parametrize(("time", "count"), [("2022-02-01", 1), ("2022-02-01/2022-03-01", 2)])
def test_a_monthly_map_is_bounded_by_its_months(run, readings, out, time, count):
    X, y = readings
    months = pd.date_range("2022-01-01", periods=12, freq="MS")
    X.assign(time=months.repeat(12), value=y, clay=0).to_csv("sensors.csv", index=False)
    assert run(f"fuse {OPTIONS} --resolution 2000 --time {time} --no-figure --out {out}")[0] == 0
    cells = read_grid(out)
    assert_array_equal(cells["time_start"], months[1:][:count])
    assert_array_equal(cells["time_end"], months[2:][:count])


def test_a_layer_serves_as_mask_zones_and_blocks(run):
    for layer, east in {"wide": 509_000, "narrow": 505_000}.items():
        shapes = shapely.to_wkb([shapely.box(502_000, 5_003_000, east, 5_006_000)])
        about = {"layer": layer, "crs": "EPSG:32633", "geometry_type": "Polygon"}
        pyogrio.raw.write("a.gpkg", shapes, [np.array([41])], ["code"], **about)
    assert run(f"fuse {OPTIONS} --resolution 1000 --mask a.gpkg:wide --out cells.csv")[0] == 0
    assert len(pd.read_csv("cells.csv")) == 7 * 3
    assert run(f"fuse {OPTIONS} --zones a.gpkg:narrow:code --out zones.csv")[0] == 0
    assert set(pd.read_csv("zones.csv")["zone"]) == {41}
    upscale = "upscale sensors.csv --crs EPSG:32633 --ignore clay --variant spatial"
    assert run(f"{upscale} --polygons a.gpkg:wide:code --out blocks.csv")[0] == 0
    assert set(pd.read_csv("blocks.csv")["polygon"]) == {41}
