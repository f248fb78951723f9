"""The calibrators' mathematics, on simulated errors."""

import numpy as np
import pandas as pd
import pytest
from mapie.regression import CrossConformalRegressor, SplitConformalRegressor
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

from mlfusion import CalibrationWarning, InputError
from mlfusion.conformal import (
    AdaptiveCalibrator,
    GlobalCalibrator,
    MapieCalibrator,
    SensorCalibrator,
    SpaceTimeCalibrator,
    conformal_quantile,
    places,
    weighted_quantile,
)
from mlfusion.conformal.registry import CALIBRATORS, make_calibrator

OURS = [(name, {}) for name in CALIBRATORS if not name.startswith("mapie")]
OURS.append(("stlscp", {"studentise": True}))


def network(rng, n_sensors, n_steps):
    sensor = np.tile(np.arange(n_sensors), n_steps)
    x, y = rng.uniform(0, 1e4, (n_sensors, 2))[sensor].T
    time = pd.date_range("2024-01-01", periods=n_steps).repeat(n_sensors)
    return pd.DataFrame({"sensor": sensor, "time": time, "x": x, "y": y})


def covered(offsets, error):
    return ((offsets.lower <= error) & (error <= offsets.upper)).to_numpy()


@pytest.mark.parametrize("seed", range(30))
def test_bisection_equals_sort_and_sum(seed, monkeypatch):
    monkeypatch.setattr(places, "_ENTRIES", 2 ** (seed % 11))  # from coarse tables to full ones
    rng = np.random.default_rng(seed)
    m, n_sites = rng.integers(1, 90), rng.integers(1, 12)
    score = rng.normal(size=m).round(seed % 3)  # with ties
    site, weight = rng.integers(n_sites, size=m), rng.random(m)
    kernels, centres, level = rng.random((20, n_sites)), rng.normal(size=20), rng.uniform(0.1, 0.95)
    kernels[:, 1:] *= rng.random((20, n_sites - 1)) < 0.7
    table, weights = places.tabulate(score, site, weight, n_sites), kernels[:, site] * weight
    needed = level * (weights.sum(axis=1) + 1)
    plain = [weighted_quantile(score, level, w, own_weight=1) for w in weights]
    about = [
        weighted_quantile(abs(score - centre), level, w, own_weight=1)
        for centre, w in zip(centres, weights, strict=True)
    ]
    assert [places.quantile(table, *row) for row in zip(kernels, needed, strict=True)] == plain
    rows = zip(kernels, centres, needed, strict=True)
    assert [places.radius(table, *row) for row in rows] == about


def test_the_compiled_kernel_is_gaussian_from_one_down_to_nothing():
    sites, kernel = (
        np.array([[*np.linspace(0, 3400, 500), 1e4, 1e200], np.zeros(502)]),
        np.ones(502),
    )
    places._weigh(0.0, 0.0, sites, 100.0, kernel)
    np.testing.assert_allclose(kernel[:-2], np.exp(-0.5 * (sites[0, :-2] / 100) ** 2), rtol=1e-12)
    assert kernel[[0, -2, -1]].tolist() == [1, 0, 0]


def test_stlscp_follows_its_formulas():
    rng = np.random.default_rng(0)
    X = network(rng, 15, 20)
    error = rng.normal(X.x / 5e3, 1)
    target = pd.DataFrame({"x": [8e3], "y": [5e3], "time": ["2024-01-21"]})
    calibrator = SpaceTimeCalibrator(
        cv="time", space_bandwidth=2e3, time_bandwidth="6D", shrinkage=25
    ).conformalize(X, error)
    w = np.exp(-((X.x - 8e3) ** 2 + (X.y - 5e3) ** 2) / 8e6 - (21 - X.time.dt.day) / 6)
    tau = w.sum() / (w.sum() + 25)
    bias = tau * weighted_quantile(error, 0.5, w)
    local = weighted_quantile(abs(error - bias), 0.8 * (1 + 1 / (w.sum() + 25)), w)
    half = tau * local + (1 - tau) * conformal_quantile(abs(error), 0.8)
    got = calibrator.offsets(target, 0.8).iloc[0]
    assert (got.lower, got.upper) == pytest.approx((bias - half, bias + half))
    kish = [v.sum() ** 2 / (v**2).sum() for v in (w, w.groupby(X.sensor).sum())]
    assert list(calibrator.effective_size(target).iloc[0]) == pytest.approx([*kish, w.sum()])


def line():
    return make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())


@pytest.mark.parametrize("level", [0.5, 0.8, 0.93])
def test_infinite_bandwidths_equal_mapie_split(level):
    rng = np.random.default_rng(0)
    X, y = network(rng, 11, 13), rng.normal(size=143)
    model = line().fit(X, rng.normal(size=143))
    expected = SplitConformalRegressor(model, level).conformalize(X, y).predict_interval(X)[1]
    flat = {"space_bandwidth": np.inf, "time_bandwidth": np.inf, "bias": False}
    for name, settings in [("stlscp", flat), ("global", {}), ("mapie-split", {})]:
        calibrator = make_calibrator(name, model, cv="prefit", **settings).fit(X, y)
        np.testing.assert_allclose(calibrator.predict_interval(X, level)[1], expected[:, :, 0])


def test_the_cross_method_equals_mapie_run_directly():
    rng = np.random.default_rng(0)
    X, y = network(rng, 11, 13), rng.normal(size=143)
    direct = CrossConformalRegressor(line(), 0.8, cv=KFold(4)).fit_conformalize(X, y)
    ours = MapieCalibrator(line(), method="cross", cv=KFold(4)).fit(X, y)
    np.testing.assert_allclose(
        ours.predict_interval(X, 0.8)[1], direct.predict_interval(X)[1][..., 0]
    )


@pytest.mark.filterwarnings("ignore:.*SensorCalibrator finds too few")
@pytest.mark.parametrize(("name", "settings"), OURS)
def test_coverage_at_unseen_sensors_with_site_effects(name, settings):
    rng, shares = np.random.default_rng(0), []
    for _ in range(50):
        X = network(rng, 90, 3)
        error = rng.normal(size=90)[X.sensor] + 0.3 * rng.normal(size=len(X))
        seen = X.sensor < 40
        calibrator = make_calibrator(name, **settings).conformalize(X[seen], error[seen])
        shares.append(covered(calibrator.offsets(X[~seen], 0.8), error[~seen]).mean())
    assert 0.77 < np.mean(shares) < 0.86


@pytest.mark.parametrize(("name", "settings"), OURS)
def test_forecasts_never_use_their_own_step_or_a_later_one(name, settings):
    rng = np.random.default_rng(0)
    X = network(rng, 10, 30)
    error, past, today = rng.normal(size=300), X.time < "2024-01-20", X.time == "2024-01-20"
    calibrator = make_calibrator(name, cv="time", **settings)
    blind = calibrator.conformalize(X[past], error[past]).offsets(X[today], 0.8)
    later = calibrator.conformalize(X, np.where(past, error, 99)).offsets(X[today], 0.8)
    pd.testing.assert_frame_equal(blind, later)


@pytest.mark.parametrize(
    ("name", "settings"), [("local", {}), ("sensor", {}), ("stlscp", {"shrinkage": 1})]
)
def test_calm_and_wild_sensors_are_each_covered_and_far_places_fall_back(name, settings):
    rng = np.random.default_rng(0)
    X = network(rng, 20, 150)
    wild, late = (X.x > 5e3).to_numpy(), (X.time > "2024-02-15").to_numpy()
    error = rng.normal(size=len(X)) * np.where(wild, 3, 1)
    ours = make_calibrator(name, cv="time", **settings).conformalize(X, error)
    overall = GlobalCalibrator(cv="time").conformalize(X, error)
    hit, flat = (covered(c.offsets(X[late], 0.8), error[late]) for c in (ours, overall))
    assert flat[wild[late]].mean() < hit[wild[late]].mean() - 0.05
    assert 0.73 < hit[wild[late]].mean() < 0.85
    assert 0.76 < hit[~wild[late]].mean() < 0.91
    far = X[-1:].assign(x=1e7)
    with pytest.warns(CalibrationWarning, match="too few near"):
        fallen = ours.offsets(far)
    pd.testing.assert_frame_equal(fallen, overall.offsets(far).assign(supported=False))


def test_adaptive_keeps_its_coverage_under_drift():
    rng = np.random.default_rng(0)
    X = network(rng, 10, 300)
    error, late = rng.normal(size=3000) * np.linspace(1, 5, 3000), slice(1000, None)
    adaptive, fixed = (
        covered(kind(cv="time").conformalize(X, error).offsets(X[late], 0.8), error[late]).mean()
        for kind in (AdaptiveCalibrator, GlobalCalibrator)
    )
    assert fixed < 0.68
    assert adaptive == pytest.approx(0.8, abs=0.025)


def test_default_bandwidths_follow_the_spacing_and_the_step():
    rng = np.random.default_rng(0)
    X, error = network(rng, 10, 30), rng.normal(size=300)
    hourly = X.assign(x=50 * X.x, y=50 * X.y, time=X.time[0] + (X.time - X.time[0]) / 24)
    one, other = (
        SpaceTimeCalibrator(cv="time").conformalize(table, error).offsets(table[100:])
        for table in (X, hourly)
    )
    pd.testing.assert_frame_equal(one, other)


def test_a_scale_sizes_the_interval_and_must_be_given_twice():
    rng = np.random.default_rng(0)
    X, error, scale = network(rng, 20, 5), rng.normal(size=100), rng.uniform(1, 9, 100)
    plain = SpaceTimeCalibrator().conformalize(X, error).offsets(X)
    scaled = SpaceTimeCalibrator().conformalize(X, error * scale, scale)
    np.testing.assert_allclose(scaled.offsets(X, scale=scale).upper, plain.upper * scale)
    with pytest.raises(InputError, match="with a scale"):
        scaled.offsets(X)
    with pytest.raises(InputError, match="positive"):
        scaled.offsets(X, scale=0 * scale)


def test_eight_scores_are_too_few_for_ninety_percent():
    X = network(np.random.default_rng(0), 1, 10)
    calibrator = SensorCalibrator(cv="time").conformalize(X, np.arange(1, 11))
    with pytest.warns(CalibrationWarning, match="at least 9 calibration scores.* are 8"):
        offsets = calibrator.offsets(X[8:], 0.9)
    assert offsets.upper.tolist() == [np.inf, 9]
    assert offsets.supported.tolist() == [False, True]
