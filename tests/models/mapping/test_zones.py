"""Means over polygons, and the intervals of those means."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from mlfusion import DataWarning, InputError
from mlfusion.conformal import GlobalCalibrator
from mlfusion.geostat.kriging.block import Averaging
from mlfusion.models import IDWRegressor

CORNER = np.array([500_000, 5_000_000])
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def zones(**shapes):
    features = [
        {"id": name, "geometry": {"type": "MultiPolygon", "coordinates": parts}}
        for name, parts in shapes.items()
    ]
    return {"type": "FeatureCollection", "features": features}


def box(start, side):
    return CORNER + start + side * SQUARE


@pytest.fixture(scope="module")
def model(network):
    X, y = network(n_days=4)
    kept = X["time"] != "2022-03-03"
    return IDWRegressor(n_jobs=1).fit(X[kept], y[kept])


def test_a_mean_weighs_parts_by_area_and_leaves_holes_out(model):
    outer, hole, island = box(0, 6000), box(1000, 3000), box(7000, 3000)
    shapes = zones(outer=[[outer]], hole=[[hole]], island=[[island]], all=[[outer, hole], [island]])
    mean = model.predict_zones(shapes, "2022-03-01").set_index("zone")["prediction"]
    expected = mean["outer"] + (mean["island"] - mean["hole"]) / 4
    assert mean["all"] == pytest.approx(expected, abs=0.02)
    x, y = (CORNER + 100 * (np.indices((60, 60)).reshape(2, -1).T + 0.5)).T
    cells = pd.DataFrame({"x": x, "y": y, "time": "2022-03-01"})
    assert mean["outer"] == pytest.approx(model.predict(cells).mean(), abs=0.02)


def test_errors_average_out_except_on_a_day_without_readings(model):
    shapes = zones(small=[[box(5000, 100)]], large=[[box(0, 10_000)]])
    assert len(model.predict_zones(shapes)) == 6
    table = model.predict_zones(shapes, "2022-03-02/2022-03-03")
    small, _, large, empty = table["upper"] - table["lower"]
    assert large < small < empty
    assert not table["supported"][3]


def test_the_shrinkage_covers_a_mean_over_repeated_fields():
    random = np.random.default_rng(0)
    nodes, inside = random.uniform(0, 500, (60, 2)), []
    for _ in range(60):
        xy = random.uniform(0, 1000, (25, 2))
        points = np.vstack([xy, nodes])
        shared = np.exp(-cdist(points, points) / 300)
        field = random.normal(size=(9, 85)) @ np.linalg.cholesky(shared).T
        noise = 0.5 * random.normal(size=(9, 25))
        truth, values = field[0, 25:] + field[1:, 25:], field[0, :25] + field[1:, :25]
        values = values + noise[0] + noise[1:]
        # Simple kriging with the true covariance stands for a model with honest intervals.
        weights = np.linalg.solve(shared[:25, :25] + 0.25 * np.eye(25), shared[:25, 25:])
        point = np.sqrt(2 * (1.25 - (weights * shared[:25, 25:]).sum(axis=0))).mean()
        kept = Averaging.fit(xy, values).shrinkage(nodes, np.ones((8, 25), dtype=bool))
        inside.append(abs((values @ weights - truth).mean(axis=1)) < 1.645 * point * kept)
    assert 0.85 < np.mean(inside) < 0.95


def test_a_calibrator_takes_zones_in_degrees_without_time(network):
    X, y = network(n_days=1)
    model = GlobalCalibrator(IDWRegressor(crs="EPSG:32633")).fit(X.drop(columns="time"), y)
    table = model.predict_zones(zones(field=[[[15.03, 45.18] + 0.04 * SQUARE]]))
    assert list(table) == ["zone", "prediction", "lower", "upper", "supported"]
    assert y.min() < table["lower"][0] < table["upper"][0] < y.max()


def test_bad_zones_are_named(model):
    with pytest.raises(InputError, match="'line' has no area"):
        model.predict_zones(zones(line=[[[[0, 0], [1, 1], [2, 2]]]]))
    with pytest.warns(DataWarning, match="'far' lies"):
        assert not model.predict_zones(zones(far=[[SQUARE]]))["supported"].any()
