import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from mlfusion import InputError
from mlfusion.core.data.frame import Frame
from mlfusion.models import IDWRegressor, TreeRegressor
from mlfusion.validation import read_settings, sweep
from mlfusion.validation.tuning.sample import judge, verdict
from mlfusion.validation.tuning.study import bandwidth_range

pytestmark = pytest.mark.filterwarnings("ignore::mlfusion.core.errors.CalibrationWarning")


def lattice():
    """Made-up readings that are the same in every version of NumPy."""
    sensor, day = np.divmod(np.arange(60), 4)
    X = pd.DataFrame({"sensor": sensor, "x": sensor % 4 * 1000.0, "y": sensor // 4 * 900.0})
    X["time"] = pd.Timestamp("2022-03-01") + pd.to_timedelta(day, "D")
    return X, pd.Series(sensor % 4 + day + (sensor * 7 + day * 3) % 5 / 4)


def stump(**settings):
    """A model so poor that almost any trial beats it."""
    return TreeRegressor(n_estimators=1, n_folds=2, n_jobs=1, **settings)


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return sweep(stump(), *lattice(), calibrator="stlscp", trials=2, out=folder), folder


def test_the_written_settings_give_the_reported_score(swept):
    result, folder = swept
    settings = read_settings(folder / "settings.toml")
    assert settings == result.settings and settings.calibrator_name == "stlscp"
    X, y = lattice()
    back = X.sensor.isin(result.predictions.sensor)
    model = TreeRegressor(**settings.model).fit(X[~back], y[~back])
    rmse = np.sqrt(np.mean((model.predict(X[back]) - y[back]) ** 2))
    scores = json.loads((folder / "tuning.json").read_text())["scores"]
    assert scores["tuned"]["rmse"] == pytest.approx(rmse)
    assert rmse < scores["default"]["rmse"]


def test_the_sensors_kept_back_have_no_say(swept):
    result, _ = swept
    X, y = lattice()
    y[X.sensor.isin(result.predictions.sensor)] += 1000
    again = sweep(stump(), X, y, calibrator="stlscp", trials=2)
    pd.testing.assert_frame_equal(again.trials, result.trials)
    pd.testing.assert_frame_equal(
        again.predictions.drop(columns="value"), result.predictions.drop(columns="value")
    )
    assert again.scores["rmse"].min() > 900


def test_other_input_does_not_resume_a_study(swept):
    X, y = lattice()
    axis = [-1000.0, 2000, 5000]
    grid = xr.DataArray(np.eye(3), {"y": axis, "x": axis}, name="height")
    for estimator, values, seed, what in [
        (stump(), y + (y.index == 3), 0, "readings"),
        (stump(max_depth=2), y, 0, "model's settings"),
        (stump(grids=grid), y, 0, "grids"),
        (stump(), y, 1, "seed"),
    ]:
        with pytest.raises(InputError, match=rf"in its {what}\."):
            sweep(estimator, X, values, trials=2, out=swept[1], random_state=seed)


def test_a_study_of_format_1_resumes(tmp_path):
    # The dump must never be regenerated: it stands for the studies that users have saved.
    with closing(sqlite3.connect(tmp_path / "study.db")) as database:
        database.executescript((Path(__file__).parent / "study_format_1.sql").read_text())
        (saved,) = zip(*database.execute("SELECT value FROM trial_values"), strict=True)
    result = sweep(stump(), *lattice(), trials=3, out=tmp_path)
    assert len(result.trials) == 3 and tuple(result.trials["score"][:2]) == saved
    # Were other sensors kept back now, the saved trials would have seen them.
    assert sorted(set(result.predictions.sensor)) == [1, 6, 8, 10, 14]


def test_it_says_when_the_defaults_win():
    result = sweep(IDWRegressor(n_folds=2), *lattice(), calibrator="local", trials=1)
    assert result.verdict == "Tuning did not help: no trial beat the defaults."
    assert result.settings.calibrator == {}


@pytest.mark.parametrize(
    ("errors", "finding"),
    [
        ([0.5] * 6, "Tuning helped"),
        ([2.0] * 6, "Tuning did harm"),
        ([0.1, 1.4, 0.2, 1.3, 0.3, 1.2], "did not clearly help"),
        ([0.5] * 3, "did not clearly help.*limits need 5"),
        ([0.5, 1.5] * 3, "did not help"),
    ],
)
def test_the_verdict_follows_the_limits(errors, finding):
    before = pd.DataFrame(
        {"value": 0.0, "prediction": np.ones(len(errors)), "lower": 0, "upper": 1}
    )
    tables = {"default": before, "tuned": before.assign(prediction=errors)}
    said = verdict("Tuning", "rmse", *judge(tables, np.arange(len(errors)), 0.9, 0))
    assert pd.Series([said]).str.contains(finding).all()


def test_the_least_bandwidth_keeps_five_exchangeable_units(network):
    X, y = network(n_sensors=41, n_days=1)
    least, _ = bandwidth_range(Frame.fit(X, y, None)[1])
    weights = np.exp(-0.5 * (cdist(X[["x", "y"]], X[["x", "y"]]) / least) ** 2) - np.eye(41)
    assert np.median(weights.sum(axis=1)) == pytest.approx(5)
    assert np.median(weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)) >= 5


def test_refusals_leave_nothing_behind(tmp_path):
    X, y = lattice()
    for estimator, rows, options, message in [
        (IDWRegressor(), 60, {}, "nothing to tune"),
        (stump(), 28, {}, "needs 8 sensors"),
        (stump(), 60, {"trials": 0}, "trials is 0"),
        (stump(), 60, {"calibrator": "best"}, "no calibrator"),
        (stump(known=["clay"]), 60, {}, "declared known"),
        (stump(random_state=None), 60, {}, "random_state"),
    ]:
        with pytest.raises(InputError, match=message):
            sweep(estimator, X[:rows], y[:rows], out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
