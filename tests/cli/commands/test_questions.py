"""``fuse --exceeds`` and ``--zones``, and the CRPS of ``validate``."""

import json

import pandas as pd
import pytest
import rasterio

RING = [[15.03, 45.18], [15.07, 45.18], [15.07, 45.22]]


@pytest.fixture
def run(run, network, tmp_path):
    X, y = network(n_sensors=12, n_days=3)
    X.assign(value=y).to_csv("sensors.csv", index=False)
    X[["x", "y"]][:4].to_csv("places.csv", index=False)
    geometry = {"type": "Polygon", "coordinates": [RING]}
    zone = {"type": "Feature", "properties": {"river": "Kupa"}, "geometry": geometry}
    (tmp_path / "zones.geojson").write_text(json.dumps(zone))

    def invoke(words, command="fuse"):
        return run(f"{command} sensors.csv --model idw --crs EPSG:32633 {words}")

    return invoke


@pytest.mark.parametrize("target", ["--at places.csv", "--resolution 3000"])
def test_a_table_gains_the_probability(run, target):
    assert run(f"{target} --exceeds 10 --out out.csv")[0] == 0
    table = pd.read_csv("out.csv")
    assert table.columns[-1] == "exceedance"
    assert table["exceedance"].corr(table["prediction"]) > 0.8


def test_a_raster_gains_a_band(run):
    assert run("--resolution 3000 --exceeds -50 --out out.tif --no-figure")[0] == 0
    with rasterio.open("out.tif") as raster:
        assert raster.descriptions[4].startswith("exceedance")
        assert raster.read(5).min() > 0.99


def test_zones_give_a_series(run):
    assert run("--zones zones.geojson:river --out out.csv")[0] == 0
    table = pd.read_csv("out.csv")
    assert list(table) == ["zone", "time", "prediction", "lower", "upper", "supported"]
    assert list(table["zone"]) == ["Kupa"] * 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--zones zones.geojson --exceeds 1 --out out.csv", "--exceeds"),
        ("--zones zones.geojson --resolution 100 --out out.csv", "--resolution"),
        ("--zones zones.geojson --out out.nc", "is a table"),
        ("--zones absent.geojson --out out.csv", "Cannot read"),
        ("--at places.csv --exceeds nan --out out.csv", "threshold"),
    ],
)
def test_refusals(run, tmp_path, words, cause):
    code, _, err = run(words)
    assert (code, list(tmp_path.glob("out.*"))) == (2, [])
    assert cause in err


def test_validate_scores_the_distribution(run, tmp_path):
    assert run("--folds 2 --out report", "validate")[0] == 0
    scores = json.loads((tmp_path / "report/scores.json").read_text())["idw"]
    assert 0.5 * scores["mae"] < scores["crps"] < scores["mae"]
    assert "CRPS" in (tmp_path / "report/report.html").read_text()
