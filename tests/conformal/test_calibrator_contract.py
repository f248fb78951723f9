"""What every calibrator promises, around the package's models and around a stranger's."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from mlfusion.conformal.registry import CALIBRATORS, make_calibrator
from mlfusion.core.errors import CalibrationWarning, InputError
from mlfusion.models import IDWRegressor

every = pytest.mark.parametrize("name", CALIBRATORS)


def readings(seed, n_sensors=30, n_steps=12):
    rng = np.random.default_rng(seed)
    sensor = np.tile(np.arange(n_sensors), n_steps)
    x, y = rng.uniform(0, 1e4, (n_sensors, 2))[sensor].T
    time = pd.date_range("2024-01-01", periods=n_steps).repeat(n_sensors)
    X = pd.DataFrame({"sensor": sensor, "time": time, "x": x, "y": y})
    return X, x / 2e3 + 0.3 * rng.normal(size=n_sensors)[sensor] + rng.normal(size=len(X))


def stranger():
    return make_pipeline(make_column_transformer(("passthrough", ["x", "y"])), LinearRegression())


@every
@pytest.mark.parametrize("regressor", [stranger, IDWRegressor])
def test_intervals_hold_at_new_places(name, regressor):
    calibrator = make_calibrator(name, regressor()).fit(*readings(0))
    X, y = readings(1, n_sensors=100)
    X = X.drop(columns="sensor").set_axis(X.index[::-1])
    table = calibrator.predict_table(X, 0.8)
    assert list(table) == ["prediction", "lower", "upper", "supported"]
    assert table.index.equals(X.index)
    assert np.isfinite(table.to_numpy(float)).all()
    assert table.prediction.between(table.lower, table.upper).all()
    assert 0.74 < ((table.lower <= y) & (y <= table.upper)).mean() < 0.9
    assert table.supported.any() == (name != "sensor")
    prediction, interval = pickle.loads(pickle.dumps(calibrator)).predict_interval(X[5:40], 0.8)
    np.testing.assert_allclose(prediction, calibrator.predict(X[5:40]))
    np.testing.assert_allclose(interval, table[["lower", "upper"]][5:40])
    assert calibrator.predict_table(X[:0], 0.8).shape == (0, 4)


@every
def test_a_clone_gives_the_same_and_missing_readings_are_skipped(name):
    X, y = readings(0)
    y[::7] = np.nan
    calibrator = make_calibrator(name, stranger(), bounds=(0, None))
    with pytest.raises(NotFittedError):
        calibrator.predict(X)
    assert not hasattr(calibrator, "predict_grid")
    one, other = (c.fit(X, y).predict_table(X, 0.8) for c in (calibrator, clone(calibrator)))
    pd.testing.assert_frame_equal(one, other)
    assert one.lower.min() == 0


@every
def test_maps_keep_the_bounds_and_the_support_of_the_model(name):
    X, y = readings(0)
    calibrator = make_calibrator(name, IDWRegressor(bounds=(0, None))).fit(X, y.clip(0))
    area = {"resolution": 4000, "extent": (0, 0, 60_000, 12_000), "confidence_level": 0.8}
    grid, own = calibrator.predict_grid(**area), calibrator.estimator_.predict_grid(**area)
    np.testing.assert_array_equal(grid.prediction, own.prediction)
    assert (grid.lower >= 0).all()
    assert np.isfinite(grid.upper).all()
    assert not own.supported.all()
    assert (grid.supported <= own.supported).all()
    assert calibrator.steps() == X.time.max()


@every
def test_too_few_sensors_warn_with_the_number_needed(name):
    X, y = readings(0, n_sensors=6)
    calibrator = make_calibrator(name, stranger()).fit(X, y)
    with pytest.warns(CalibrationWarning, match="at least 9 calibration sensors"):
        table = calibrator.predict_table(X, 0.9)
    assert np.isfinite(table.upper).all()
    assert not table.supported.any()


@every
def test_larger_new_errors_widen_the_intervals(name):
    X, y = readings(0, n_steps=24)
    old, new, last = X.time < "2024-01-13", X.time.dt.day.between(13, 23), X.time.dt.day == 24
    cv = GroupKFold(3) if name == "mapie-cross" else "time"
    calibrator = make_calibrator(name, stranger(), cv=cv).fit(X[old], y[old])
    before = np.diff(calibrator.predict_interval(X[last], 0.7)[1]).mean()
    calibrator.update(X[new], y[new] + np.random.default_rng(0).normal(0, 6, new.sum()))
    assert np.diff(calibrator.predict_interval(X[last], 0.7)[1]).mean() > 2 * before


def test_a_splitter_settles_how_scores_count():
    X, y = readings(0)
    for cv, expected in [(GroupKFold(3), (True, False)), (TimeSeriesSplit(3), (False, True))]:
        calibrator = make_calibrator("global", stranger(), cv=cv).fit(X, y)
        assert calibrator.residuals_.scheme == expected


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("best", {}, "no calibrator 'best'"),
        ("global", {"window": 3}, "no setting 'window'"),
        ("global", {"cv": "space"}, "cv is 'space'"),
        ("global", {"bounds": (1, 0)}, "bounds"),
        ("local", {"space_bandwidth": "5km"}, "metres"),
        ("rolling", {"window": 0}, "window is 0"),
        ("stlscp", {"time_bandwidth": "soon"}, "time_bandwidth"),
        ("stlscp", {"shrinkage": -1}, "shrinkage"),
        ("adaptive", {"learning_rate": 2}, "learning_rate"),
        ("mapie-cross", {"cv": "time"}, "several folds"),
    ],
)
def test_bad_settings_are_refused(name, settings, message):
    with pytest.raises(InputError, match=message):
        make_calibrator(name, stranger(), **settings).fit(*readings(0))
