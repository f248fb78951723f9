import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline, make_union

from mlfusion import DataWarning, InputError
from mlfusion.features import (
    Calendar,
    Categories,
    GapFiller,
    GridCells,
    KNNField,
    KrigedField,
    Lags,
)

BUILDERS = [
    Calendar(),
    Categories(),
    GapFiller(),
    KNNField(),
    KrigedField(columns=["value", "clay"]),
    Lags(),
]


@pytest.mark.parametrize("builder", BUILDERS, ids=repr)
def test_builders_clone_pickle_and_treat_rows_alike_in_any_order(builder, network):
    X, y = network()
    X["soil"] = np.where(X["clay"] > 0, "clay", "sand")
    fitted = pickle.loads(pickle.dumps(clone(builder).fit(X, y)))
    places = X.drop(columns="sensor").assign(x=X["x"] + 100)
    result = fitted.transform(places)
    assert list(result) == list(fitted.get_feature_names_out())
    shuffled = places.sample(frac=0.5, random_state=0).iloc[:, ::-1]
    pd.testing.assert_frame_equal(fitted.transform(shuffled), result.loc[shuffled.index])


@pytest.mark.parametrize("builder", [KNNField, Lags])
def test_a_training_row_never_sees_its_own_sensor_or_a_twin(builder, network):
    X, y = network()
    X.loc[X["sensor"] == "s001", ["x", "y"]] = X.loc[0, "x"], X.loc[0, "y"]
    X.loc[(X["sensor"] == "s000") & (X["time"] > "2022-03-06"), "x"] += 500
    own = X["sensor"].isin(["s000", "s001"])
    fields = builder(columns=["value", "clay"])
    before = fields.fit_transform(X, y)
    after = fields.fit_transform(X.assign(clay=X["clay"] + 1000 * own), y + 1000 * own)
    pd.testing.assert_frame_equal(after[own], before[own])
    assert not np.allclose(after[~own], before[~own], equal_nan=True)


def test_a_kriged_training_row_stays_among_the_other_sensors_values(network):
    X, y = network()
    own = X["sensor"] == "s000"
    field = KrigedField()
    assert field.fit_transform(X, y + 1000 * own).loc[own, "value_kriged"].max() < y.max()
    assert field.transform(X[own])["value_kriged"].min() > y.max()


def test_lags_count_steps_not_rows_and_never_look_ahead():
    days = pd.to_datetime(["2022-01-01", "2022-01-02", "2022-01-11"])
    X = pd.DataFrame({"x": [0, 1000] * 3, "y": 0, "time": days.repeat(2)})
    y = [1, 1, 2, 2, 3, 3]
    lagged = Lags(lags=[1, "2D"], max_gap=0).fit_transform(X, y)
    np.testing.assert_array_equal(lagged["value_lag1"][::2], [np.nan, 1, np.nan])
    pd.testing.assert_frame_equal(Lags(lags=["24h", "48h"], max_gap=0).fit_transform(X, y), lagged)
    np.testing.assert_array_equal(Lags(max_gap=8).fit_transform(X, y)[::2], [[np.nan], [1], [2]])
    with pytest.raises(InputError, match="whole number"):
        Lags(lags=["36h"]).fit(X, y)


def test_gaps_are_filled_from_the_same_places_past_alone():
    X = pd.DataFrame({"x": 0, "y": 0, "time": pd.date_range("2022-01-01", periods=7)})
    X["ndvi"] = [np.nan, 1, np.nan, np.nan, np.nan, 2, np.nan]
    filler = GapFiller(max_gap=2)
    np.testing.assert_array_equal(filler.fit_transform(X)["ndvi"], [np.nan, 1, 1, 1, np.nan, 2, 2])
    assert filler.transform(X[6:])["ndvi"].tolist() == [2]
    assert filler.transform(X[6:].assign(x=50))["ndvi"].isna().all()


@pytest.fixture
def swi():
    values = np.arange(18.0).reshape(2, 3, 3)
    values[1] = np.nan
    coords = {"time": pd.date_range("2022-01-01", periods=2), "lat": [50, 51, 52], "lon": [0, 1, 2]}
    return xr.DataArray(values, coords, name="swi")


def test_grid_cells_give_the_patch_and_fill_gaps_from_the_past(swi):
    X = pd.DataFrame({"x": 1.2, "y": 50.9, "time": pd.date_range("2022-01-01", periods=4)})
    cells = GridCells(grids=swi, crs="EPSG:4326", max_gap=2)
    patch = cells.fit_transform(X)
    assert patch.loc[0, ["swi_sw", "swi", "swi_n"]].tolist() == [0, 4, 7]
    np.testing.assert_array_equal(patch["swi"], [4, 4, 4, np.nan])
    assert clone(cells).grids is swi


def test_sensors_outside_a_grid_are_reported_and_all_outside_is_refused(swi):
    X = pd.DataFrame({"x": [1.0, 9.0], "y": 51.0, "time": "2022-01-01"})
    cells = GridCells(grids=swi, crs="EPSG:4326", method="cell")
    with pytest.warns(DataWarning, match="outside grid 'swi'"):
        np.testing.assert_array_equal(cells.fit_transform(X)["swi"], [4, np.nan])
    with pytest.raises(InputError, match="swapped"):
        cells.fit(X.rename(columns={"x": "y", "y": "x"}))


def test_builders_feed_a_strangers_regressor(network):
    X, y = network()
    pipeline = make_pipeline(
        make_union(KrigedField(), Lags(), Calendar(), GapFiller()),
        HistGradientBoostingRegressor(max_iter=30),
    )
    assert cross_val_score(pipeline, X, y, groups=X["sensor"], cv=GroupKFold(3)).mean() > 0.3
