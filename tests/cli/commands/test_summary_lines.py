import json
import re

import numpy as np
import pytest
import xarray as xr

from mlfusion import load, write_grid, write_table
from mlfusion.datasets import simulate_catchment

INPUTS = "sensors.csv --crs EPSG:32755 --model idw"


@pytest.fixture(autouse=True)
def inputs(tmp_path):
    site = simulate_catchment(n_sensors=60, n_days=3, size=100)
    write_table(site.readings.query("x < 604_000"), tmp_path / "sensors.csv")
    height = site.terrain["elevation"]
    write_grid(height.where(height.x - 600_000 > height.y - 6_080_000), tmp_path / "half.nc")
    write_grid(height[::10, ::10], tmp_path / "coarse.nc")


@pytest.mark.parametrize(("like", "about"), [("half.nc", "about "), ("coarse.nc", "")])
def test_fuse_says_how_much_of_its_map_is_unsupported(run, like, about):
    period = "--time 2022-03-02/2022-03-03"
    code, out, err = run(f"fuse {INPUTS} --like {like} {period} --no-figure --out map.nc")
    assert (code, out) == (0, "")
    said = re.search(rf"Unsupported: {about}(\d+)% of the map; all too far from the sensors", err)
    result = xr.load_dataset("map.nc")
    share = 1 - result["supported"].where(result["prediction"].notnull()).mean()
    assert 0.2 < share < 0.95
    assert int(said[1]) == pytest.approx(100 * share, abs=2 if about else 0.5)


def test_fuse_judges_the_places_or_the_zones_that_it_was_given(run, tmp_path):
    (tmp_path / "places.csv").write_text("x,y\n602000,6086000\n650000,6086000\n")
    assert "50% of the places" in run(f"fuse {INPUTS} --at places.csv --out at.csv")[2]
    ring = np.array([[0, 0], [1, 0], [0, 1], [0, 0]]) * 500 + [611_000, 6_086_000]
    crs = {"type": "name", "properties": {"name": "EPSG:32755"}}
    zone = {"type": "Polygon", "coordinates": [ring.tolist()], "crs": crs}
    (tmp_path / "zone.geojson").write_text(json.dumps(zone))
    said = run(f"fuse {INPUTS} --zones zone.geojson --out zones.csv")[2]
    assert "100% of the points in the zones; all too far" in said


def test_fit_ends_with_the_summary_of_the_saved_model(run):
    code, out, err = run(f"fit {INPUTS} --out model.mlf")
    assert (code, out) == (0, "")
    assert err.endswith(f"{load('model.mlf').summary()}\nWrote model.mlf\n")
