"""Models, calibrators and the forecaster leave gross errors out, and say so once."""

import warnings

import numpy as np
import pandas as pd
import pytest

from mlfusion import DataWarning, FusionForecaster, FusionRegressor, load, save
from mlfusion.conformal import GlobalCalibrator, MapieCalibrator
from mlfusion.models import IDWRegressor, KrigingRegressor, TreeRegressor

SMALL = {"crs": "EPSG:32632", "n_folds": 2}
MAKERS = {
    "fusion": lambda: FusionRegressor(n_estimators=3, **SMALL),
    "xgboost": lambda: TreeRegressor(n_estimators=3, **SMALL),
    "idw": lambda: IDWRegressor(**SMALL),
    "calibrator": lambda: GlobalCalibrator(IDWRegressor(**SMALL)),
    "calibrator in time": lambda: GlobalCalibrator(IDWRegressor(**SMALL), cv="time"),
    "cross calibrator": lambda: MapieCalibrator(IDWRegressor(**SMALL), method="cross"),
}


def warned_once(work, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work(*arguments)
    said = [str(w.message) for w in caught if w.category is DataWarning]
    # Calibrating in time predicts beyond the fitted steps, and says so.
    (message,) = (text for text in said if "outside the readings' period" not in text)
    return result, message


@pytest.mark.parametrize("name", MAKERS)
def test_a_fit_and_a_newer_day_are_as_if_the_errors_were_missing(network, name):
    X, y = network(n_sensors=24, n_days=13)
    last = X["time"] == X["time"].max()
    wrong = X["sensor"] == "s003"
    faulty, missing = y.mask(wrong, 100 * y), y.mask(wrong)
    model, message = warned_once(MAKERS[name]().fit, X[~last], faulty[~last])
    assert "12 impossible readings of 1 sensor: s003" in message
    assert "--keep-outliers (screen=False" in message
    assert model.left_out_["value"].tolist() == faulty[wrong & ~last].tolist()
    assert model.left_out_.index.tolist() == np.flatnonzero(wrong & ~last).tolist()
    clean = MAKERS[name]().fit(X[~last], missing[~last])
    assert clean.left_out_.empty

    model, message = warned_once(model.with_data, X.assign(value=faulty)[last])
    assert "1 impossible reading of 1 sensor: s003" in message
    clean = clean.with_data(X.assign(value=missing)[last])
    pd.testing.assert_frame_equal(model.predict_table(X), clean.predict_table(X))


@pytest.mark.parametrize("fault", [lambda y: 0 * y - 999, lambda y: 100 * y, lambda y: y + 273.15])
def test_a_whole_newer_day_is_judged_by_the_record(network, fault):
    X, y = network()
    model = IDWRegressor(**SMALL).fit(X, y)
    day = X.assign(value=fault(y))[X["time"] == X["time"].max()]
    for table in (day, day.assign(time=day["time"] + pd.Timedelta("1D"))):
        newer, _ = warned_once(model.with_data, table)
        assert len(newer.left_out_) == len(day)
        assert newer.predict(table).max() < y.max()
    assert model.left_out_.empty


def test_the_switch_keeps_them_and_the_table_is_saved(network, tmp_path):
    X, y = network()
    y[7] = -999
    assert IDWRegressor(screen=False, **SMALL).fit(X, y).readings_.value.min() == -999
    model, _ = warned_once(IDWRegressor(**SMALL).fit, X, y)
    save(model, tmp_path / "model.mlf")
    (row,) = load(tmp_path / "model.mlf").left_out_.itertuples()
    assert (row.sensor, row.time, row.value, row.reason) == ("s007", X["time"][7], -999, "range")


@pytest.mark.parametrize("model", [IDWRegressor(**SMALL), KrigingRegressor(crs="EPSG:32632")])
def test_a_sensor_at_the_origin_is_named_and_does_not_stretch_the_map(network, model):
    X, y = network(n_days=2)
    X.loc[X["sensor"] == "s003", ["x", "y"]] = 0
    model, message = warned_once(model.fit, X, y)
    assert "at (0, 0) lies far outside the network" in message
    assert (model.readings_.native == 0).any() == (not hasattr(model, "screen"))
    assert model.predict_grid(resolution=2000)["prediction"].size < 100


def test_the_forecaster_leaves_them_out_and_does_not_score_on_them(network):
    X, y = network(n_days=25)
    wrong = (X["sensor"] == "s003") | (X["time"] == "2022-03-23")
    settings = {"crs": "EPSG:32632", "n_estimators": 3, "calibration": 5}
    model, _ = warned_once(FusionForecaster(**settings).fit, X, y.mask(wrong, -999))
    clean = FusionForecaster(**settings).fit(X, y.mask(wrong))
    assert len(model.left_out_) == wrong.sum()
    pd.testing.assert_frame_equal(model.backtest(3), clean.backtest(3))
    with pytest.warns(DataWarning, match="no recent reading"):
        pd.testing.assert_frame_equal(model.forecast(), clean.forecast())
