import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import GridSearchCV, cross_val_score

from mlfusion import InputError
from mlfusion.validation import (
    LeaveOneSensorOut,
    RollingOrigin,
    SensorAndFuture,
    SensorFolds,
    SpatialBlocks,
)

BY_SENSOR = [LeaveOneSensorOut(), SensorFolds(4), SpatialBlocks(3)]
BOTH = SensorAndFuture(SensorFolds(3), RollingOrigin(5, 2, 2))


@pytest.mark.parametrize("cv", [*BY_SENSOR, RollingOrigin(5, 2, 2), BOTH], ids=repr)
def test_scikit_learn_accepts_them(cv, network):
    X, y = network()
    scores = cross_val_score(DummyRegressor(), X, y, cv=cv)
    search = GridSearchCV(DummyRegressor(), {"strategy": ["mean"]}, cv=cv).fit(X, y)
    assert len(scores) == search.n_splits_ == cv.get_n_splits(X) > 1
    assert search.best_score_ == pytest.approx(scores.mean())


@pytest.mark.parametrize("cv", BY_SENSOR, ids=repr)
def test_twin_probes_and_a_moved_sensor_stay_whole(cv, network):
    X, _ = network()
    X.loc[(X.sensor == "s001") & (X.time > "2022-03-06"), "x"] += 9000
    twin = X[X.sensor == "s000"].assign(sensor="twin", x=lambda rows: rows.x + 0.3)
    X = pd.concat([X, twin])
    group = X.sensor.replace("twin", "s000")
    tested = []
    for train, test in cv.split(X):
        assert not set(group.iloc[train]) & set(group.iloc[test])
        assert len(train) + len(test) == len(X)
        tested += list(test)
    assert sorted(tested) == list(range(len(X)))


@pytest.mark.parametrize("cv", BY_SENSOR, ids=repr)
def test_row_order_does_not_matter(cv, network):
    X, _ = network()
    one, other = (
        [set(table.index[test]) for _, test in cv.split(table)]
        for table in (X, X.sample(frac=1, random_state=0))
    )
    assert one == other


def test_the_buffer_is_in_metres_for_degrees():
    X = pd.DataFrame({"x": [0, 1, 0, 5], "y": [60, 60, 61, 60]})  # 56, 111 and 279 km away
    train, test = next(LeaveOneSensorOut(80_000, "EPSG:4326").split(X))
    assert (list(train), list(test)) == ([2, 3], [0])


def test_blocks_are_even_apart_and_buffered(network):
    X, _ = network(n_sensors=40, n_days=1)
    xy = X[["x", "y"]].to_numpy()
    for train, test in SpatialBlocks(5).split(X):
        inside = (xy[train] >= xy[test].min(axis=0)) & (xy[train] <= xy[test].max(axis=0))
        assert len(test) == 8 and not inside.all(axis=1).any()
    for train, test in SpatialBlocks(5, buffer=1500).split(X):
        assert set(train) == set(np.flatnonzero(cdist(xy, xy[test]).min(axis=1) > 1500))


@pytest.mark.parametrize("spans", [(4, 2, 1), ("4D", "48h", pd.Timedelta(days=1))])
def test_windows_count_days_and_not_rows(spans, network):
    X, _ = network(n_days=10)
    X = X[X.time.dt.day != 8].sample(frac=1, random_state=0)
    cv = RollingOrigin(*spans)
    days = [[sorted(set(X.time.dt.day.iloc[part])) for part in parts] for parts in cv.windows(X)]
    assert days == [
        [[1, 2, 3, 4], [5, 6], [7]],
        [[3, 4, 5, 6], [7], [9]],
        [[4, 5, 6, 7], [9], [10]],
    ]
    assert set(X.time.dt.day.iloc[next(cv.split(X))[0]]) == {1, 2, 3, 4, 5, 6}


def test_stride_and_the_latest_windows(network):
    X, _ = network()
    splits = RollingOrigin(2, stride=3, n_splits=2).split(X)
    assert [set(X.time.dt.day.iloc[test]) for _, test in splits] == [{9}, {12}]


def test_sensor_and_future_shares_neither(network):
    X, _ = network()
    assert BOTH.get_n_splits(X) == 6
    for train, test in BOTH.split(X):
        assert X.time.iloc[train].max() < X.time.iloc[test].min()
        assert not set(X.sensor.iloc[train]) & set(X.sensor.iloc[test])


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (LeaveOneSensorOut(1e6), "no sensor to train on"),
        (LeaveOneSensorOut(-1), "metres"),
        (SensorFolds(1), "n_splits"),
        (RollingOrigin(30), "spans 12 steps"),
        (RollingOrigin("36h"), "whole number of time steps"),
        (RollingOrigin("soon"), "whole number of time steps"),
    ],
)
def test_refusals(cv, message, network):
    with pytest.raises(InputError, match=message):
        list(cv.split(network()[0]))
