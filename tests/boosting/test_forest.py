import pickle

import numpy as np
import pandas as pd
import pytest

from mlfusion.boosting import LaplacianXGBRegressor
from mlfusion.boosting.forest import forest_of


def problem(n_rows=1100):
    random = np.random.default_rng(0)
    X = random.normal(size=(n_rows, 5)).round(1)  # so that many values equal a threshold
    y = X[:, 0] * X[:, 1] + np.sin(3 * X[:, 2])
    missing = random.random(X.shape) < 0.1
    return np.where(missing, np.nan, X), y + 3 * missing[:, 3] - 2 * missing[:, 0]


def fitted(X, y, **settings):
    return LaplacianXGBRegressor(penalty=0, n_estimators=15, n_jobs=1, **settings).fit(X, y)


def by_xgboost(model, X):
    standardised = model.booster_.inplace_predict(np.ascontiguousarray(X, np.float32))
    return model.target_mean_ + model.target_scale_ * standardised.astype(float)


@pytest.mark.parametrize(
    ("settings", "is_flat"),
    [
        ({}, True),
        ({"max_depth": 1}, True),
        ({"max_depth": 9, "min_child_weight": 250}, True),
        ({"min_child_weight": 1e4}, True),
        ({"max_depth": 5}, False),
    ],
)
def test_predictions_equal_xgboost_to_the_last_bit(settings, is_flat):
    X, y = problem()
    model = fitted(X, y, **settings)
    assert (forest_of(model.booster_) is not None) == is_flat
    X[:2] = [[np.finfo(np.float32).min], [np.finfo(np.float32).max]]
    for given in (np.asfortranarray(X), X.astype(np.float32), X[:1], X.tolist(), pd.DataFrame(X)):
        np.testing.assert_array_equal(model.predict(given), by_xgboost(model, given))


def test_categories_are_left_to_xgboost():
    X, y = problem()
    X[:, 0] = np.arange(len(X)) % 6
    model = fitted(X, y + 5 * (X[:, 0] % 2), categorical_features=[0])
    assert forest_of(model.booster_) is None
    np.testing.assert_array_equal(model.predict(X), by_xgboost(model, X))


def test_the_flat_trees_follow_a_refit_and_are_never_stored():
    X, y = problem()
    model = fitted(X, y)
    stored = pickle.dumps(model)
    first = model.predict(X)
    assert pickle.dumps(model) == stored
    np.testing.assert_array_equal(pickle.loads(stored).predict(X), first)
    np.testing.assert_array_equal(model.fit(X, y**2).predict(X), by_xgboost(model, X))


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(("value", "message"), [(-np.inf, "infinity"), (1e300, "large in row 700")])
def test_a_matrix_is_still_checked(value, message):
    X, y = problem()
    model = fitted(X, y)
    with pytest.raises(ValueError, match="4 features"):
        model.predict(X[:, :4])
    X[700, 4] = value
    with pytest.raises(ValueError, match=message):
        model.predict(X)
