"""Where the Gaussian models and the forecaster may call an interval supported. Simulated data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mlfusion import FusionForecaster, NumericalWarning
from mlfusion.conformal import GlobalCalibrator
from mlfusion.models import IDWRegressor, KrigingRegressor, LatentFieldRegressor, SPDERegressor

GAUSSIAN = [KrigingRegressor, LatentFieldRegressor]
DAYS = pd.date_range("2022-01-01", periods=8)
AXIS = np.arange(500.0, 10_000, 1000)


def network(n, days=DAYS, seed=0):
    """A smooth field with noise, at `n` sensors in a square of 10 km."""
    random = np.random.default_rng(seed)
    sites = pd.DataFrame(random.uniform(500, 9500, (n, 2)), columns=["x", "y"])
    table = pd.concat([sites.assign(sensor=range(n), time=day) for day in days], ignore_index=True)
    field = np.sin(table["x"] / 2500 + table["time"].dt.day) + np.cos(table["y"] / 3000)
    return table.assign(value=random.normal(field, 0.1))


def fit(model, table):
    return model.fit(table.drop(columns="value"), table["value"])


@pytest.fixture(scope="module", params=GAUSSIAN)
def gap(request):
    """Predictions of readings that follow a grid to 0.1, by a model that lacks one day of it."""
    random = np.random.default_rng(1)
    values = random.normal(size=(10, 10)) + random.normal(size=(len(DAYS), 1, 1))
    grid = xr.DataArray(values, {"time": DAYS, "y": AXIS, "x": AXIS})
    # The widening is learnt at the sensors, so there must be enough to sample the grid.
    train, test = network(40, seed=2), network(60)
    for table in (train, test):
        at = {name: xr.DataArray(table[name]) for name in grid.dims}
        table["value"] = random.normal(grid.interp(at), 0.1)
    model = fit(request.param(grids={"g": grid.where(grid["time"] != DAYS[4])}, n_jobs=1), train)
    table = test.join(model.predict_table(test[["x", "y", "time"]]))
    return table[table["time"] == DAYS[4]], table[table["time"] != DAYS[4]]


def test_a_missing_day_of_a_grid_does_not_spoil_the_others(gap):
    _, others = gap
    assert np.sqrt(np.mean((others["prediction"] - others["value"]) ** 2)) < 0.12
    assert others["supported"].mean() > 0.8


def test_without_its_strong_grid_an_interval_is_wide_and_unsupported(gap):
    day, _ = gap
    assert day["value"].between(day["lower"], day["upper"]).mean() > 0.75
    assert not day["supported"].any()


@pytest.mark.parametrize("kind", [*GAUSSIAN, SPDERegressor])
def test_one_distant_station_does_not_support_the_land_between(kind):
    table = network(12, DAYS[:2])
    table.loc[table["sensor"] == 0, "x"] = 500_000
    if kind is SPDERegressor:
        with pytest.warns(NumericalWarning, match="mesh_edge"):
            model = fit(kind(n_jobs=1, n_draws=0), table)
    else:
        model = fit(kind(n_jobs=1), table)
    places = pd.DataFrame({"x": [5000, 100_000, 250_000], "y": 5000, "time": DAYS[0]})
    assert model.predict_table(places)["supported"].tolist() == [True, False, False]


def test_calibrated_kriging_keeps_a_width_at_a_sensor():
    table = network(12)
    model = fit(GlobalCalibrator(KrigingRegressor(n_jobs=1)), table)
    at, beside = (model.predict_table(table.assign(x=table["x"] + d)) for d in (0, 10))
    assert ((at["upper"] - at["lower"]) > (beside["upper"] - beside["lower"]) / 2).all()


def test_a_forecast_without_width_after_a_dry_spell_is_unsupported():
    table = network(10, pd.date_range("2022-01-01", periods=40))
    table["value"] = (3.0 + table["sensor"]) * (table["time"] == table["time"].max())
    forecaster = FusionForecaster(
        model=IDWRegressor(n_folds=3), bounds=(0, None), n_estimators=10, n_jobs=1
    )
    fit(forecaster, table)
    for at in (None, table[["x", "y"]][:10] + 100):
        result = forecaster.forecast(at)
        assert (result["prediction"] > 1).all()
        assert not result["supported"].any()
