import numpy as np
import pytest
from sklearn.metrics import mean_pinball_loss, r2_score

from mlfusion.core.scores import measure


def test_scores_match_a_worked_example():
    scores = measure([1, 2, np.nan], [1, 3, 9], [1, 2.5, 0], [2, 4, 0], 0.9)
    expected = {"rmse": 0.5**0.5, "mae": 0.5, "bias": 0.5, "r2": -1, "coverage": 0.5}
    assert scores == pytest.approx(expected | {"width": 1.25, "interval_score": 6.25})


def test_scores_match_scikit_learn():
    value, prediction = np.random.default_rng(0).normal(size=(2, 200))
    lower, upper = prediction - 1, prediction + 0.5
    scores = measure(value, prediction, lower, upper, 0.8)
    losses = mean_pinball_loss(value, lower, alpha=0.1) + mean_pinball_loss(value, upper, alpha=0.9)
    assert scores["interval_score"] == pytest.approx(10 * losses)
    assert scores["r2"] == pytest.approx(r2_score(value, prediction))


def test_undefined_scores_are_missing():
    scores = measure([0.1] * 3, [0.2] * 3, [np.nan] * 3, [np.nan] * 3, 0.9)
    assert np.isnan([scores["r2"], scores["coverage"]]).all()
    assert np.isnan(list(measure([], [], [], [], 0.9).values())).all()
