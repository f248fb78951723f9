import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mlfusion import FusionRegressor
from mlfusion.core.data.frame import Frame
from mlfusion.core.data.splitters import assign_folds
from mlfusion.models import IDWRegressor
from mlfusion.models.applicability import AreaOfApplicability
from mlfusion.models.cross_fit import matched_folds


def table(xy, **columns):
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], **columns})


def clusters(random):
    centres = np.array([[0, 0], [9, 1], [2, 8], [10, 10], [5, 14]]) * 1000.0
    return np.repeat(centres, 8, axis=0) + random.normal(0, 150, (40, 2))


def test_only_a_clustered_network_gets_folds_as_far_away_as_its_map():
    random = np.random.default_rng(0)
    lattice = np.indices((6, 6)).reshape(2, -1).T * 1000.0
    even, clustered = (
        Frame.fit(table(xy), xy[:, 0], "metres")[1] for xy in (lattice, clusters(random))
    )
    assert matched_folds(even, assign_folds(even.group, 10, 0)) is None
    far = matched_folds(clustered, assign_folds(clustered.group, 10, 0))
    gaps = [KDTree(clustered.xy[far != k]).query(clustered.xy[far == k])[0] for k in set(far)]
    assert np.concatenate(gaps).mean() > 1000


def test_intervals_hold_between_clusters_where_no_sensor_is_near():
    covered = []
    for seed in range(25):
        random = np.random.default_rng(seed)
        xy = np.vstack([clusters(random), random.uniform(2000, 8000, (40, 2))])
        lags = np.linalg.norm(xy[:, None] - xy, axis=2)
        root = np.linalg.cholesky(np.exp(-lags / 3000) + 0.01 * np.eye(80))
        X = pd.concat(table(xy, time=day) for day in pd.date_range("2024-01-01", periods=4))
        y, new = (random.normal(size=(4, 80)) @ root.T).ravel(), np.tile(np.arange(80) >= 40, 4)
        model = IDWRegressor(crs="metres", n_folds=4, n_jobs=1).fit(X[~new], y[~new])
        result = model.predict_table(X[new])
        covered.append(np.mean((result["lower"] <= y[new]) & (y[new] <= result["upper"])))
        assert len(model.held_out_.rows) == 160
    assert 0.85 < np.mean(covered) < 0.97


def test_a_new_combination_is_outside_and_a_strange_useless_covariate_is_not():
    random = np.random.default_rng(0)
    a = random.normal(size=200)
    X = table(random.uniform(0, 1e4, (200, 2)), a=a, b=a + random.normal(0, 0.1, 200), c=a[::-1])
    frame, rows = Frame.fit(X, a, "metres")
    area = AreaOfApplicability.fit(
        rows, rows.group % 5, ["a", "b", "c"], lambda new: new.column("a") + new.column("b")
    )
    places = table(np.full((3, 2), 5e3), a=[0, 1, 0], b=[0, -1, 0], c=[0, 0, 50])
    assert area.holds(frame.rows(places, ["a", "b", "c"])).tolist() == [True, False, True]


def test_the_inside_of_a_network_is_supported_and_the_far_outside_is_not(network):
    X, y = network(n_sensors=30)
    model = FusionRegressor(n_folds=4, n_estimators=10).fit(X, y)
    middle = X.assign(x=(X["x"] + X["x"].mean()) / 2, y=(X["y"] + X["y"].mean()) / 2)
    assert model.predict_table(middle)["supported"].mean() > 0.9
    assert not model.predict_table(middle.assign(x=middle["x"] + 3e4))["supported"].any()


def test_the_area_reaches_a_little_past_the_whisker_of_the_held_out_distances():
    X = table(np.column_stack([np.arange(10) * 1000.0, np.zeros(10)]))
    frame, rows = Frame.fit(X, X["x"], "metres")
    area = AreaOfApplicability.fit(rows, rows.group, [], lambda new: new.xy[:, 0])
    places = table(np.array([[0, 1200.0], [0, 1300.0]]))
    assert area.holds(frame.rows(places, [])).tolist() == [True, False]
