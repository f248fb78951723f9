from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize

from mlfusion import DataWarning, FusionRegressor, InputError
from mlfusion.core.data.frame import Frame
from mlfusion.models import IDWRegressor
from mlfusion.models.fusion.stacking import blend_weights


def rmse(model, X, y, new):
    return np.sqrt(np.mean((model.fit(X[~new], y[~new]).predict(X[new]) - y[new]) ** 2))


def test_a_covariate_helps_only_where_it_is_declared_known(network):
    X, y = network(n_sensors=60)
    new = X["sensor"] >= "s040"
    known, unknown = FusionRegressor(known=["clay"], n_folds=4), FusionRegressor(n_folds=4)
    assert rmse(known, X, y, new) < 0.8 * rmse(unknown, X, y, new)
    np.testing.assert_array_equal(unknown.predict(X.assign(clay=99)), unknown.predict(X))
    assert known.weights_[["trend", "root trend", "boosted"]].sum() > 0.7
    for strange in (99, np.nan):
        assert not known.predict_table(X.assign(clay=strange))["supported"].any()
    # But for the sensors' own places and the far field, the prediction is the weighted mean.
    near = replace(known.calibration_.stacker, far_weights=None)
    known.sites_, known.calibration_ = None, replace(known.calibration_, stacker=near)
    np.testing.assert_allclose(known.predict_members(X) @ known.weights_, known.predict(X))


def test_the_trend_finds_the_slope_of_a_changing_covariate_with_gaps(network):
    X, y = network(n_sensors=30, n_days=40)
    random = np.random.default_rng(0)
    swi = random.normal(size=len(X))
    gappy = X.assign(swi=np.where(random.random(len(X)) < 0.1, np.nan, swi))
    model = FusionRegressor(known=["swi"], n_folds=2, n_estimators=5).fit(gappy, y + 3 * swi)
    low, high = (model.predict_members(X.assign(x=X["x"] + 500, swi=v))["trend"] for v in (0, 1))
    assert (high - low).mean() == pytest.approx(3, rel=0.1)


def test_calibration_errors_come_from_models_that_never_saw_the_sensor(network):
    X, y = network()
    model = FusionRegressor(n_folds=3, n_estimators=20).fit(X, y)
    own = (X["sensor"] == "s003").to_numpy()
    predictions = []
    for shift in (0, 1000):
        rows = Frame.fit(X.assign(clay=X["clay"] + shift * own), y + shift * own, None)[1]
        _, held, base, *_ = model._recipe(rows).cross_fit(rows, [rows.group % 3], 1)
        predictions.append(np.column_stack(list(base.values()))[held.group == rows.group[own][0]])
    np.testing.assert_array_equal(*predictions)


@pytest.mark.parametrize(
    ("model", "n_networks", "low", "high"),
    [
        (FusionRegressor(known=["clay"], n_estimators=10, n_folds=4, n_jobs=1), 25, 0.87, 0.94),
        (IDWRegressor(n_folds=4, n_jobs=1), 40, 0.87, 0.94),
        (IDWRegressor(n_folds=3, n_jobs=1, guarantee=True), 40, 0.9, 0.99),
    ],
    ids=["fusion", "idw", "guarantee"],
)
def test_intervals_hold_at_unseen_sensors_over_many_networks(network, model, n_networks, low, high):
    covered = []
    for seed in range(n_networks):
        X, y = network(seed, n_sensors=90, n_days=6, offset=1.0)
        new = X["sensor"] >= "s030"
        table = model.fit(X[~new], y[~new]).predict_table(X[new])
        covered.append(y[new].between(table["lower"], table["upper"]).mean())
    assert low < np.mean(covered) < high


def test_a_guarantee_keeps_its_calibration_sensors_out_of_the_model(network):
    X, y = network(n_sensors=30)
    model = IDWRegressor(guarantee=True).fit(X, y)
    assert (model.calibration_.scores.n_sensors, len(model.learner_.neighbourhood.panel.sites)) == (
        10,
        20,
    )


def test_blend_weights_tend_to_the_best_convex_ones_and_start_from_the_prior():
    random = np.random.default_rng(0)
    errors = random.normal(size=(200, 3)) * [1, 2, 3] + random.normal(size=(200, 1))
    prior = np.array([0.0, 0.0, 1.0])
    best = minimize(
        lambda w: np.mean((errors @ w) ** 2),
        prior,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    ).x
    assert blend_weights(errors, 10**6, [prior])[0] == pytest.approx(best, abs=1e-3)
    assert blend_weights(errors, 2, [prior])[0][2] > best[2] + 0.1


def test_a_lattice_covers_the_sensors_box_or_the_extent(network):
    X, y = network()
    model = IDWRegressor(crs="EPSG:32632").fit(X, y)
    result = model.predict_grid(resolution=100)
    assert result["x"].min() == pytest.approx(X["x"].min() - 0.1 * np.ptp(X["x"]), abs=100)
    boxed = model.predict_grid(resolution=500, extent=(500_000, 5_000_000, 502_000, 5_001_000))
    assert boxed["x"].values.tolist() == [500_250, 500_750, 501_250, 501_750]
    assert len(model.steps("2022-03-02/2022-03-05")) == 4
    assert model.steps() == pd.Timestamp("2022-03-12")
    with pytest.raises(InputError, match="in metres"):
        model.predict_grid(resolution=0.001)


def test_steps_are_mapped_at_the_readings_usual_hour(network):
    X, y = network()
    model = IDWRegressor().fit(X.assign(time=X["time"] + pd.Timedelta("9h")), y)
    for time in (None, "2022-03-12", "2022-03-12/2022-03-12"):
        assert model.steps(time) == pd.Timestamp("2022-03-12 09:00")


def test_training_reads_the_grid_that_the_map_will_get_not_its_column(network):
    X, y = network()
    coords = {"y": np.linspace(5_000_000, 5_010_000, 5), "x": np.linspace(500_000, 510_000, 6)}
    grid = xr.DataArray(np.arange(30.0).reshape(5, 6), coords, name="clay")
    model = FusionRegressor(grids=grid, n_folds=2, n_estimators=10)
    without = model.fit(X.drop(columns="clay"), y).predict_grid(like=grid)
    with pytest.warns(DataWarning, match="differs from the grid"):
        xr.testing.assert_equal(model.fit(X, y).predict_grid(like=grid), without)


def test_a_product_explains_site_effects_and_its_later_steps_are_not_read(network):
    X, _ = network(n_sensors=30)
    random, times = np.random.default_rng(0), pd.date_range("2022-03-01", periods=14)
    coords = {"y": np.linspace(4_999_000, 5_011_000, 25), "x": np.linspace(499_000, 511_000, 25)}
    values = random.normal(size=(25, 25)) + random.normal(size=(14, 1, 1))
    grid = xr.DataArray(values, {"time": times, **coords}, name="swi")
    y = pd.Series(grid.interp({name: xr.DataArray(X[name].to_numpy()) for name in grid.dims}))
    new = X["sensor"] >= "s020"
    # This field is white noise, which the penalty would smooth.
    model = FusionRegressor(grids=grid, n_folds=4, n_estimators=10)
    error = rmse(model, X, y, new)
    assert error < 0.25 * (y - y.groupby(X["time"]).transform("mean")).std()
    spoilt = grid.where(grid["time"] <= X["time"].max(), grid**3)
    assert rmse(model.set_params(grids=spoilt), X, y, new) == error


def test_sensors_that_never_share_a_step_give_intervals_of_the_readings_size(network):
    X, y = network()
    model = FusionRegressor(n_folds=2, n_estimators=3).fit(X[::21], y[::21])
    table = model.predict_table(X)
    assert (table["upper"] - table["lower"]).max() < 10 * np.ptp(y)


@pytest.mark.parametrize("seed", range(4))
def test_one_step_of_showers_gets_intervals_of_its_own_size(network, seed):
    X, _ = network(seed, n_sensors=12, n_days=1)
    y = np.random.default_rng(seed).permutation([0, 0, 0, 0, 0, 0, 0.2, 0.5, 1, 2, 3, 4])
    model = FusionRegressor(bounds=(0, None), n_estimators=10).fit(X, y)
    assert model.predict_grid(resolution=500)["upper"].max() < 25
