import numpy as np
import pytest

from mlfusion import DataWarning, InputError
from mlfusion.cli.estimators import build_model
from mlfusion.validation import Settings, read_settings, write_settings


def test_settings_come_back_exactly(tmp_path):
    settings = Settings(
        "xgboost",
        {"penalty": 0.0, "n_estimators": np.int64(70), "learning_rate": np.float64(1e-5 / 3)},
        "stlscp",
        {"space_bandwidth": float("inf"), "time_bandwidth": "12D", "bias": False},
    )
    write_settings(settings, tmp_path / "a.toml")
    assert read_settings(tmp_path / "a.toml") == settings


def test_a_refused_write_keeps_the_old_file(tmp_path):
    write_settings(Settings(model={"penalty": 1}), tmp_path / "a.toml")
    with pytest.raises(InputError, match="penalty"):
        write_settings(Settings(model={"penalty": -1}), tmp_path / "a.toml")
    assert read_settings(tmp_path / "a.toml") == Settings(model={"penalty": 1})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("penalty = 1", r"under \[model\]"),
        ("[modle]", "'modle' is unknown"),
        ("[model", "not TOML"),
        ("[model]\nlambda = 1", "no setting 'lambda'.*penalty"),
        ("[model]\ncrs = 'EPSG:4326'", "no setting 'crs'"),
        ("[model]\nname = 'idw'\npenalty = 1", "no setting 'penalty'"),
        ("[model]\nname = 'forest'", "no model 'forest'"),
        ("[model]\nname = 3", "in quotes"),
        ("[model]\npenalty = nan", "from 0 up"),
        ("[model]\npenalty = '1'", "from 0 up"),
        ("[model]\nn_estimators = 1.5", "whole number"),
        ("[model]\nmax_depth = true", "whole number"),
        ("[calibrator]\nwindow = 3", "no name"),
        ("[calibrator]\nname = 'global'\nwindow = 3", "no setting 'window'"),
        ("[calibrator]\nname = 'local'\nspace_bandwidth = 0", "above 0"),
        ("[calibrator]\nname = 'stlscp'\nbias = 'no'", "true or false"),
    ],
)
def test_refusals_name_the_file_and_the_cause(text, message, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=rf"a\.toml.*{message}"):
        read_settings(tmp_path / "a.toml")


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_settings(tmp_path / "absent.toml")


def test_settings_that_name_no_model_are_not_dropped_silently(tmp_path):
    (tmp_path / "a.toml").write_text("[model]\nn_neighbors = 7")
    assert build_model(None, config=tmp_path / "a.toml").n_neighbors == 7
    with pytest.warns(DataWarning, match="names no model"):
        assert build_model("vecchia", config=tmp_path / "a.toml").n_neighbors == 30
