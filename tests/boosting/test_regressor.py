import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy.sparse.csgraph import laplacian
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from mlfusion import InputError
from mlfusion.boosting import LaplacianXGBRegressor, neighbour_graph
from mlfusion.boosting.objective import LaplacianObjective

# Any penalty above zero goes through the custom objective.
NEGLIGIBLE = 1e-12


@pytest.fixture(scope="module")
def network():
    random = np.random.default_rng(0)
    sensors = pd.DataFrame(random.uniform(0, 1000, (25, 2)), columns=["x", "y"])
    sensors["sensor"] = [f"s{i}" for i in range(25)]
    sensors["soil"] = random.choice(["clay", "sand"], 25)
    X = sensors.merge(pd.DataFrame({"time": pd.date_range("2022-04-01", periods=8)}), how="cross")
    X["index"] = random.normal(size=len(X))
    y = X["x"] / 500 + X["index"] + (X["soil"] == "clay") + random.normal(0, 0.3, len(X))
    return X, y.to_numpy()


@parametrize_with_checks([LaplacianXGBRegressor(penalty=0, n_estimators=20, n_jobs=1)])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("penalty", [0, 0.1, 10, 1000])
@pytest.mark.parametrize("learning_rate", [0.1, 1.0])
def test_loss_falls_with_more_trees(network, penalty, learning_rate):
    X, y = network
    graph = neighbour_graph(X[["x", "y"]], X["time"])
    loss = LaplacianObjective(y, np.ones(len(y)), graph, penalty).loss
    model = LaplacianXGBRegressor(penalty=penalty, learning_rate=learning_rate)
    losses = [loss(model.set_params(n_estimators=n).fit(X, y).predict(X)) for n in (1, 2, 5, 20)]
    assert (np.diff([loss(np.full(len(y), y.mean())), *losses]) < 0).all()


def test_roughness_falls_as_the_penalty_grows(network):
    X, y = network
    L = laplacian(neighbour_graph(X[["x", "y"]], X["time"]))
    fits = [LaplacianXGBRegressor(penalty=p).fit(X, y).predict(X) for p in (0, 0.1, 1, 10, 1000)]
    assert (np.diff([f @ L @ f for f in fits]) < 0).all()


@pytest.mark.parametrize("penalty", [0, NEGLIGIBLE])
def test_no_penalty_equals_built_in_squared_error(penalty):
    random = np.random.default_rng(1)
    X = random.uniform(0, 100, (50, 2))
    y, weight = 1000 + X[:, 0] / 10 + random.normal(size=50), random.uniform(0.5, 3, 50)
    settings = {"n_estimators": 5, "learning_rate": 0.1, "max_depth": 3}
    ours = LaplacianXGBRegressor(penalty=penalty, **settings).fit(X, y, weight, coordinates=X)
    theirs = xgboost.XGBRegressor(**settings).fit(X, y, sample_weight=weight)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-3)


@pytest.mark.parametrize("penalty", [0, NEGLIGIBLE, 1])
def test_weights_count(penalty):
    X = pd.DataFrame({"x": [0, 0], "y": [0, 0]})
    model = LaplacianXGBRegressor(penalty=penalty).fit(X, [0, 10], sample_weight=[9, 1])
    np.testing.assert_allclose(model.predict(X), 1, atol=1e-4)


@pytest.mark.parametrize("gap", [0, 1e-9])
def test_replicates_are_averaged(gap):
    X = pd.DataFrame({"x": [0, gap, 1000, 0], "y": [0, 0, 0, 1000]})
    model = LaplacianXGBRegressor().fit(X, [1, 3, 2, 2])
    assert model.predict(X[:1])[0] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("subsample", [1, 0.5])
def test_order_of_rows_and_columns_changes_nothing(network, subsample):
    X, y = network
    order = np.random.default_rng(2).permutation(len(X))
    model = LaplacianXGBRegressor(penalty=1, n_estimators=20, subsample=subsample)
    expected = model.fit(X, y).predict(X)
    shuffled = model.fit(X.iloc[order], y[order]).predict(X.drop(columns="sensor").iloc[:, ::-1])
    np.testing.assert_allclose(shuffled, expected, atol=1e-5)


def test_subsampling_under_a_large_penalty_lowers_the_loss(network):
    X, y = network
    y = y + X["time"].dt.day.to_numpy()
    graph = neighbour_graph(X[["x", "y"]], X["time"])
    loss = LaplacianObjective(y, np.ones(len(y)), graph, 100).loss
    model = LaplacianXGBRegressor(penalty=100, subsample=0.5).fit(X, y)
    assert loss(model.predict(X)) < 0.98 * loss(np.full(len(y), y.mean()))
    with pytest.raises(InputError, match="only one"):
        model.fit(X.drop(columns="time"), y)


def test_an_unseen_category_counts_as_missing(network):
    X, y = network
    model = LaplacianXGBRegressor().fit(X, y)
    clay, sand, peat, missing = (
        model.predict(X.assign(soil=soil)) for soil in ("clay", "sand", "peat", None)
    )
    assert (clay - sand).mean() > 0.3
    np.testing.assert_array_equal(peat, missing)


def test_a_clone_and_a_pickle_in_a_new_process_predict_alike(network, tmp_path):
    X, y = network
    model = LaplacianXGBRegressor(penalty=1, subsample=0.5, n_estimators=10).fit(X, y)
    np.testing.assert_array_equal(clone(model).fit(X, y).predict(X), model.predict(X))
    script = (
        "import pickle, sys, numpy; model, X = pickle.load(sys.stdin.buffer);"
        "numpy.save(sys.argv[1], model.predict(X))"
    )
    saved = tmp_path / "prediction.npy"
    subprocess.run(
        [sys.executable, "-c", script, saved], input=pickle.dumps((model, X)), check=True
    )
    np.testing.assert_array_equal(np.load(saved), model.predict(X))


def test_tuning_on_two_workers_equals_one(network):
    X, y = network
    one, two = (
        GridSearchCV(
            LaplacianXGBRegressor(n_estimators=10, n_jobs=1),
            {"penalty": [0.1, 10]},
            cv=GroupKFold(2),
            n_jobs=n_jobs,
            error_score="raise",
        ).fit(X, y, groups=X["sensor"])
        for n_jobs in (1, 2)
    )
    np.testing.assert_array_equal(*(s.cv_results_["mean_test_score"] for s in (one, two)))


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"penalty": -1}, lambda X: X, "penalty"),
        ({"learning_rate": 2}, lambda X: X, "learning_rate"),
        ({}, lambda X: X.drop(columns="x"), "place of each row"),
        ({}, lambda X: X.assign(index=np.inf), "infinite"),
        ({}, lambda X: X.assign(time="03/04/2022"), "must hold times"),
    ],
)
def test_bad_input_is_refused(network, settings, change, message):
    X, y = network
    with pytest.raises(InputError, match=message):
        LaplacianXGBRegressor(**settings).fit(change(X), y)
