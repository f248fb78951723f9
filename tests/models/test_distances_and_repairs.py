"""Degrees give what true metres give in every part, and numerical repairs are sound and told."""

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer
from sklearn.dummy import DummyRegressor

from mlfusion import NumericalWarning
from mlfusion.conformal import MapieCalibrator, SpaceTimeCalibrator, mapie_methods
from mlfusion.features import KNNField, KrigedField
from mlfusion.geostat.kriging.dense import clip_variance
from mlfusion.models import Covariance, KrigingRegressor, TreeRegressor


def kriged(X, y, crs):
    model = KrigingRegressor(covariance=Covariance(range=50_000.0, nugget=0.1), crs=crs)
    return model.fit(X, y).predict_table(X)[["prediction", "upper"]]


def graph(X, y, crs):
    return TreeRegressor(crs=crs, n_estimators=20, n_folds=2, penalty=5).fit(X, y).predict(X)


def conformal_weights(X, y, crs):
    calibrator = SpaceTimeCalibrator(space_bandwidth=40_000, crs=crs)
    return calibrator.conformalize(X, y).effective_size(X)


def features(X, y, crs):
    return np.hstack([field(crs=crs).fit_transform(X, y) for field in (KNNField, KrigedField)])


@pytest.mark.parametrize("part", [features, kriged, conformal_weights, graph])
def test_degrees_across_180_at_60_north_act_as_true_metres(part):
    random = np.random.default_rng(0)
    east, north = random.uniform(-50_000, 50_000, (2, 20))
    plane = "+proj=aeqd +lat_0=60 +lon_0=180 +datum=WGS84"
    lon, lat = Transformer.from_crs(plane, 4326, always_xy=True).transform(east, north)
    assert lon.min() < -179 < 179 < lon.max()
    y = np.sin(east / 30_000) + north / 50_000 + 3
    in_metres = part(pd.DataFrame({"x": east, "y": north}), y, plane)
    in_degrees = part(pd.DataFrame({"x": lon, "y": lat}), y, "EPSG:4326")
    np.testing.assert_allclose(in_degrees, in_metres, rtol=0.01)


@pytest.mark.filterwarnings("error")
def test_a_negative_variance_is_reported_unless_it_is_round_off():
    assert clip_variance(np.array([-1e-12, 2]), 1).tolist() == [0, 2]
    with pytest.warns(NumericalWarning, match="negative"):
        assert clip_variance(np.array([-0.01, 2]), 1).tolist() == [0, 2]


def test_crossed_quantile_models_give_ordered_ends_that_still_cover(monkeypatch):
    fit_trees = mapie_methods._fit_trees
    monkeypatch.setattr(mapie_methods, "_fit_trees", lambda *given: fit_trees(*given)[::-1])
    random = np.random.default_rng(0)
    X, y = (
        pd.DataFrame(random.uniform(0, 1e4, (2000, 2)), columns=["x", "y"]),
        random.normal(size=2000),
    )
    calibrator = MapieCalibrator(DummyRegressor(), method="quantile", crs="metres")
    table = calibrator.fit(X[:1000], y[:1000]).predict_table(X[1000:], confidence_level=0.8)
    assert (table["lower"] < table["upper"]).all()
    assert 0.74 < ((table["lower"] <= y[1000:]) & (y[1000:] <= table["upper"])).mean() < 0.86
