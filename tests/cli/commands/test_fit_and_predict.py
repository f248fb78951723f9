import json
import zipfile

import pandas as pd
import pytest
import rasterio
import xarray as xr
from sklearn.dummy import DummyRegressor

from mlfusion import __version__, write_grid
from mlfusion.conformal import GlobalCalibrator
from mlfusion.datasets import simulate_catchment

SITE = simulate_catchment(n_sensors=12, n_days=9, size=10)


@pytest.fixture
def fit(tmp_path):
    """Write the inputs, and give the arguments that read the earlier ones."""
    folder = tmp_path / "private"
    folder.mkdir()
    table = SITE.readings.rename(columns={"value": "theta"})
    table[table["time"] < "2022-03-08"].to_csv(folder / "old.csv", index=False)
    table[table["time"] >= "2022-03-08"].to_csv(folder / "new.csv", index=False)
    write_grid(SITE.satellite[:7], folder / "old.nc")
    write_grid(SITE.satellite[7:], folder / "new.nc")
    pd.DataFrame({"name": ["007"], "x": 605_000, "y": 6_085_000}).to_csv(tmp_path / "at.csv")
    return f"{folder}/old.csv --value theta --crs {SITE.crs} --grid {folder}/old.nc"


def test_fit_and_predict_equal_fuse(run, fit, tmp_path):
    model, target = "--model kriging --calibrator global", "--at at.csv --exceeds 0.3"
    assert run(f"fit {fit} {model} --out m.mlf")[0] == 0
    assert run(f"predict m.mlf {target} --out a.csv")[0] == 0
    assert run(f"fuse {fit} {model} {target} --out b.csv")[0] == 0
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_the_daily_map_is_of_the_newest_day_and_records_what_made_it(run, fit):
    assert run(f"fit {fit} --model idw --seed 7 --out m.mlf")[0] == 0
    with zipfile.ZipFile("m.mlf") as archive:
        assert b"private" not in archive.read("manifest.json")
    daily = "predict m.mlf private/new.csv --grid private/new.nc --resolution 3000 --no-figure"
    for name in ("map.nc", "map.zarr", "map.tif"):
        code, _, errors = run(f"{daily} --out {name}")
        assert code == 0, errors
        with (rasterio.open if name == "map.tif" else xr.open_dataset)(name) as opened:
            attrs = opened.tags() if name == "map.tif" else opened.attrs
            assert name == "map.tif" or opened["time"] == pd.Timestamp("2022-03-09")
        assert attrs["mlfusion_version"] == __version__
        settings, inputs, files = (
            json.loads(attrs[f"mlfusion_{key}"]) for key in ("settings", "inputs", "files")
        )
        assert (settings["class"], settings["random_state"]) == ("IDWRegressor", 7)
        assert inputs["readings"]["period"] == inputs["grids"]["swi"]["period"]
        assert inputs["readings"]["period"] == "2022-03-01/2022-03-09"
        assert files == ["m.mlf", "new.csv", "new.nc", "old.csv", "old.nc"]
        assert "private" not in str(attrs)


def test_a_saved_forecaster_forecasts_from_the_newest_day(run, fit):
    assert run(f"fit {fit} --horizon 1 --out m.mlf")[0] == 0
    assert run("predict m.mlf private/new.csv --grid private/new.nc --out next.csv")[0] == 0
    assert set(pd.read_csv("next.csv")["time"]) == {"2022-03-10"}
    code, _, errors = run("predict m.mlf --at at.csv --exceeds 1 --out next.csv")
    assert (code, "not for a forecaster" in errors) == (2, True)


def test_what_cannot_be_saved_is_refused_before_the_fit(run, fit, monkeypatch):
    monkeypatch.setattr(GlobalCalibrator, "fit", lambda *_: pytest.fail("It was fitted."))
    stranger = GlobalCalibrator(DummyRegressor())
    monkeypatch.setattr("mlfusion.cli.estimators.build_model", lambda *_, **__: stranger)
    for out, message in (("m.mlf", "DummyRegressor"), ("m.nc", ".mlf")):
        code, _, errors = run(f"fit {fit} --out {out}")
        assert (code, message in errors) == (2, True)


def test_a_file_that_is_no_model_is_refused(run, fit, tmp_path):
    code, _, errors = run("predict private/new.csv --at at.csv --out a.csv")
    assert (code, "not a saved model" in errors) == (2, True)
    assert not (tmp_path / "a.csv").exists()


def test_gross_errors_are_left_out_of_a_fit_and_of_a_newer_day_unless_kept(run, fit, tmp_path):
    for name in ("old", "new"):
        table = pd.read_csv(path := tmp_path / "private" / f"{name}.csv")
        table.loc[table["sensor"] == table["sensor"][0], "theta"] += 273.15
        table.to_csv(path, index=False)
    fit, predict = f"fit {fit} --model idw --out m.mlf", "predict m.mlf private/new.csv"
    for switch, kept in ((" --keep-outliers", True), ("", False)):
        assert run(fit + switch)[2].count("Warning: Left out") == (not kept)
    for switch, kept in ((" --keep-outliers", True), ("", False)):
        code, _, said = run(f"{predict} --at at.csv --out a.csv{switch}")
        assert (code, said.count("Warning: Left out")) == (0, not kept)
        assert (pd.read_csv(tmp_path / "a.csv")["prediction"][0] > 1) == kept
