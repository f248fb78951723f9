import numpy as np
import pytest
import xgboost

from mlfusion.boosting.soft import SoftTrees


@pytest.fixture(scope="module")
def grown():
    """Simulated rows with gaps, and trees grown on them."""
    random = np.random.default_rng(0)
    matrix = random.uniform(size=(2000, 3))
    y = np.sin(6 * matrix[:, 0]) + (matrix[:, 1] > 0.5) + matrix[:, 2]
    matrix[random.random(2000) < 0.1, 2] = np.nan
    settings = {"max_depth": 4, "base_score": 0, "nthread": 1}
    return matrix, xgboost.train(settings, xgboost.DMatrix(matrix, y), 20)


def test_soft_trees_become_xgboost_as_the_ramp_narrows(grown):
    matrix, booster = grown
    hard = booster.inplace_predict(matrix)
    soft = [SoftTrees.of(booster, matrix, share).predict(matrix) for share in (0.15, 0.02, 1e-9)]
    wide, narrow, none = (abs(prediction - hard).max() for prediction in soft)
    assert wide > narrow > none
    assert none < 1e-4


@pytest.mark.parametrize("feature", range(3))
def test_soft_trees_have_no_edges(grown, feature):
    matrix, booster = grown
    line = np.full((5000, 3), 0.4)
    line[:, feature] = np.linspace(-0.1, 1.1, len(line))
    soft, hard = SoftTrees.of(booster, matrix, 0.15).predict(line), booster.inplace_predict(line)
    assert abs(np.diff(soft)).max() < 0.05 * abs(np.diff(hard)).max()
    assert np.ptp(soft) > 0.7 * np.ptp(hard)
