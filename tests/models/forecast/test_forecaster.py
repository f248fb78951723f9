import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone

from mlfusion import DataWarning, FusionForecaster, InputError
from mlfusion.models import IDWRegressor

RESULTS = ["prediction", "lower", "upper", "supported"]


def drying(seed=0, n_sensors=15, n_days=70):
    """Simulated stores that fill with the day's rain and lose a third of their water a day."""
    random = np.random.default_rng(seed)
    rain = random.exponential(4, n_days) * (random.random(n_days) < 0.3)
    water = np.zeros((n_days, n_sensors))
    for day in range(1, n_days):
        water[day] = water[day - 1] * 2 / 3 + rain[day] + random.normal(0, 0.2, n_sensors)
    x, y = random.uniform(0, 10_000, (2, n_sensors))
    X = pd.DataFrame(
        {
            "sensor": np.tile([f"s{i:02}" for i in range(n_sensors)], n_days),
            "time": pd.date_range("2022-01-01", periods=n_days).repeat(n_sensors),
            "x": np.tile(x, n_days),
            "y": np.tile(y, n_days),
            "rain": rain.repeat(n_sensors),
        }
    )
    return X, pd.Series((water + random.normal(20, 3, n_sensors)).ravel())


def quick(**settings):
    return FusionForecaster(**{"model": IDWRegressor(n_folds=3), "n_estimators": 20} | settings)


def rmse(table, column="prediction"):
    return np.sqrt(((table[column] - table["value"]) ** 2).mean())


@pytest.mark.parametrize("ahead", [(), ["rain"]])
def test_nothing_after_the_origin_is_used_unless_it_is_known_ahead(ahead):
    X, y = drying()
    X["heat"] = np.sin(np.arange(len(X)))
    later = X["time"] > "2022-02-20"
    changed = X.assign(heat=X["heat"] + 99 * later, rain=X["rain"] + 99 * later * (not ahead))
    newcomer = X[later].assign(sensor="new", x=-5000.0).drop_duplicates("time")
    forecaster = quick(horizon=2, ahead=ahead, model=None)
    before = clone(forecaster).fit(X, y)
    after = forecaster.fit(pd.concat([changed, newcomer]), [*(y + 1000 * later), *newcomer["x"]])
    for at in (None, pd.DataFrame({"x": [4000.0], "y": 4000.0})):
        pd.testing.assert_frame_equal(
            after.forecast(at, "2022-02-20"), before.forecast(at, "2022-02-20")
        )


def test_an_earlier_origin_equals_a_record_that_ends_there():
    X, y = drying()
    past = X["time"] <= "2022-02-20"
    cut = quick(horizon=3).fit(X[past][::-1], y[past][::-1])
    assert cut.origin_ == pd.Timestamp("2022-02-20")
    table = pickle.loads(pickle.dumps(cut)).forecast()
    pd.testing.assert_frame_equal(quick(horizon=3).fit(X, y).forecast(origin="2022-02-20"), table)
    assert list(table) == ["sensor", "time", *RESULTS]
    assert list(table["time"].unique()) == list(pd.date_range("2022-02-21", periods=3))


def test_forecasts_beat_persistence_and_a_weather_forecast_helps():
    X, y = drying(n_days=200)
    plain, informed = (
        quick(ahead=ahead, n_estimators=30).fit(X, y).backtest(20) for ahead in ((), ["rain"])
    )
    assert plain["origin"].nunique() == 20
    assert rmse(plain) < rmse(plain, "persistence")
    assert rmse(informed) < 0.6 * rmse(plain)


def test_a_grid_known_ahead_acts_as_the_same_column_does():
    X, y = drying()
    daily = X.groupby("time")["rain"].first()
    coords = {"time": daily.index.values, "y": [0.0, 10_000.0], "x": [0.0, 10_000.0]}
    grid = xr.DataArray(daily.values[:, None, None] * np.ones((2, 2)), coords, name="rain")
    past = X["time"] < X["time"].max()
    from_rows = quick(ahead=["rain"]).fit(X, y.where(past)).forecast()
    from_grid = quick(ahead=["rain"], grids=grid).fit(X[past].drop(columns="rain"), y[past])
    pd.testing.assert_frame_equal(from_grid.forecast(), from_rows, rtol=1e-3)


def test_intervals_hold_at_sensors_and_at_unmonitored_places():
    at_sensors, elsewhere, widths = [], [], []
    for seed in range(25):
        X, y = drying(seed, n_sensors=60, n_days=50)
        y = y + np.random.default_rng(seed).normal(size=len(y))
        past, new = X["time"] < X["time"].max(), X["sensor"] >= "s25"
        forecaster = quick(n_jobs=1).fit(X[past & ~new], y[past & ~new])
        own = forecaster.forecast(confidence_level=0.8)
        other = forecaster.forecast(X[~past & new], confidence_level=0.8)
        at_sensors.append(
            own["lower"].le(y[~past & ~new].values) & own["upper"].ge(y[~past & ~new].values)
        )
        elsewhere.append(y[~past & new].between(other["lower"], other["upper"]))
        widths.append([(table["upper"] - table["lower"]).mean() for table in (own, other)])
    assert 0.7 < np.mean(at_sensors) < 0.9
    assert 0.72 < np.mean(elsewhere) < 0.88
    assert np.less(*np.mean(widths, axis=0))


def test_a_forecast_map_equals_forecasts_at_its_cells():
    X, y = drying()
    forecaster = quick(horizon=2, bounds=(0, None)).fit(X, y)
    cells = forecaster.forecast_grid(resolution=3000).to_dataframe().reset_index()
    table = forecaster.forecast(cells[["time", "x", "y"]])
    assert cells["time"].nunique() == 2
    pd.testing.assert_frame_equal(cells[RESULTS], table[RESULTS], check_dtype=False)


def test_late_sensors_are_unsupported_silent_ones_reported_and_replicates_kept_apart():
    X, y = drying()
    X.loc[X["sensor"] == "s03", ["x", "y"]] = X.loc[2, "x"], X.loc[2, "y"]
    y[X["sensor"] == "s03"] += 30
    age = (X["time"].max() - X["time"]).dt.days
    gone = ((X["sensor"] == "s00") & (age < 1)) | ((X["sensor"] == "s01") & (age < 9))
    with pytest.warns(DataWarning, match="'s01'"):
        table = quick().fit(X[~gone], y[~gone]).forecast().set_index("sensor")
    assert "s01" not in table.index
    assert table["supported"].tolist() == [False] + [True] * 13
    assert table.loc["s03", "prediction"] - table.loc["s02", "prediction"] > 20


def test_a_moved_sensor_is_forecast_and_scored_once_at_its_new_place():
    X, y = drying(n_days=12)
    X.loc[(X["sensor"] == "s00") & (X["time"] >= "2022-01-11"), "x"] = -2000.0
    forecaster = quick().fit(X, y)
    assert forecaster.forecast()["sensor"].is_unique
    assert forecaster.backtest(1).query("sensor == 's00'")["x"].tolist() == [-2000.0]


@pytest.mark.parametrize(("n_days", "dry_days"), [(2, 0), (12, 8)])
def test_the_first_change_of_a_record_does_not_blow_the_intervals_up(n_days, dry_days):
    X, _ = drying(n_days=n_days)
    y = np.random.default_rng(0).gamma(2, 5, len(X)) * (X["time"].dt.day > dry_days)
    table = quick().fit(X, y).forecast()
    assert (table["upper"] - table["lower"]).max() < 20 * y.max()


def test_refusals_name_their_cause():
    X, y = drying(n_days=12)
    for action, cause in [
        (lambda: quick().fit(X[:15].drop(columns="time"), y[:15]), "needs a series"),
        (lambda: quick(bounds=(0, 1)).fit(X, y), "mostly outside the bounds"),
        (lambda: quick(model="kriging").fit(X, y), "one of mlfusion's regressors"),
        (lambda: quick(horizon=0).fit(X, y), "horizon"),
        (lambda: quick(horizon=12).fit(X, y).forecast(), "nothing to calibrate on"),
        (lambda: quick(ahead=["snow"]).fit(X, y), "no column of numbers"),
        (lambda: quick(ahead=["rain"]).fit(X, y).forecast(), "no value for 2022-01-13"),
        (lambda: quick(calibrator="mapie-split").fit(X, y), "earlier forecasts"),
        (lambda: quick().fit(X, y).forecast(origin="2023-01-01"), "no reading at the origin"),
        (lambda: quick().fit(X, y).forecast(X[:1]), "the forecast runs from"),
    ]:
        with pytest.raises(InputError, match=cause):
            action()
