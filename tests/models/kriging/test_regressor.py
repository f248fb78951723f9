import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from mlfusion import InputError
from mlfusion.conformal import GlobalCalibrator
from mlfusion.models import Covariance, KrigingRegressor, SpaceTimeCovariance, estimate_variogram
from mlfusion.report import plot_variogram

TRUTH = SpaceTimeCovariance(
    "separable", Covariance(sill=2.0, range=2000.0, nugget=0.3), Covariance(range=2.0)
)


def simulate(seed, n_sensors, n_days):
    """Simulated readings with the covariance TRUTH."""
    random = np.random.default_rng(seed)
    xy, days = random.uniform(0, 10_000, (n_sensors, 2)), np.arange(n_days)
    in_space = np.linalg.cholesky(TRUTH.space(cdist(xy, xy)))
    in_time = np.linalg.cholesky(TRUTH.time(days[:, None] - days))
    values = 10 + in_time @ random.normal(size=(n_days, n_sensors)) @ in_space.T
    readings = pd.DataFrame(np.tile(xy, (n_days, 1)), columns=["x", "y"])
    return readings.assign(
        sensor=np.tile(np.arange(n_sensors), n_days),
        time=pd.date_range("2022-01-01", periods=n_days).repeat(n_sensors),
        value=values.ravel(),
    )


def fit(readings, **settings):
    return KrigingRegressor(**settings).fit(readings.drop(columns="value"), readings["value"])


@pytest.fixture(scope="module")
def long_record():
    return simulate(0, 40, 600)


@pytest.mark.parametrize(("kind", "known"), [("ordinary", []), ("universal", ["elevation"])])
def test_gstats_predictions_and_variances(data, kind, known):
    readings = pd.read_csv(data / "germany_pm10" / "sensors.csv")
    expected = pd.read_csv(data / "germany_pm10" / "gstat_sum_metric.csv")
    readings = readings.query("time <= '2005-01-10' and sensor not in @expected.sensor")
    covariance = SpaceTimeCovariance(
        "sum-metric",
        space=Covariance("spherical", 16.4, 67e3),
        time=Covariance("exponential", 9.3, 0.9),
        joint=Covariance("spherical", 91.5, 999e3, 7.3),
        anisotropy=185e3,
    )
    settings = {"crs": "EPSG:32632", "n_neighbors": None, "shrinkage": False}
    model = fit(readings, covariance=covariance, known=known, **settings)
    mean, interval = model.predict_interval(expected, 0.6826894921370859)  # one deviation
    assert (len(readings), len(expected)) == (521, 140)
    np.testing.assert_allclose(mean, expected[f"{kind}_mean"], rtol=0, atol=1e-8)
    variance = (interval[:, 1] - mean) ** 2
    np.testing.assert_allclose(variance, expected[f"{kind}_variance"], rtol=0, atol=1e-8)


def test_intervals_from_a_fitted_covariance_cover():
    covered = []
    for seed in range(6):
        readings = simulate(seed, 90, 12)
        new = readings[readings["sensor"] >= 30]
        table = fit(readings.drop(new.index)).predict_table(new, 0.95)
        covered.append(new["value"].between(table["lower"], table["upper"]).mean())
    assert 0.93 < np.mean(covered) < 0.97


def test_a_linear_trend_is_reproduced_and_noise_is_shrunk():
    readings, random = simulate(0, 15, 5), np.random.default_rng(0)
    noise = {f"noise{i}": np.tile(random.normal(size=15), 5) for i in range(6)}
    readings = readings.assign(height=random.normal(50, 9, 75), **noise)
    linear = readings.assign(value=3 + 0.5 * readings["height"])
    model = fit(linear, covariance=TRUTH, known=["height"], shrinkage=False)
    np.testing.assert_allclose(model.predict(linear.assign(x=0, height=400)), 203)

    readings["value"] += 0.5 * readings["height"]
    plain, shrunk = (
        fit(readings, covariance=TRUTH, known=["height", *noise], shrinkage=on).slopes_["slope"]
        for on in (False, True)
    )
    assert shrunk["height"] == pytest.approx(0.5, abs=0.03)
    assert shrunk[list(noise)].abs().sum() < plain[list(noise)].abs().sum() / 2


def test_a_poor_instrument_counts_for_less():
    readings = pd.DataFrame({"x": [-1000, 1000, 1000], "y": 0, "value": [0, 10, 0]})
    readings["sd"] = [1, 1, 2]
    model = fit(readings, covariance=Covariance(sill=0.0), error="sd")
    with pytest.warns(match="needs 9"):
        mean, interval = model.predict_interval(readings[:1], 0.9)
    assert mean[0] == pytest.approx(10 / 2.25)
    assert interval[0, 1] - mean[0] == pytest.approx(1.644854 * np.sqrt(1 / 2.25 + 0.9))


@pytest.mark.filterwarnings("ignore::mlfusion.NumericalWarning")
@pytest.mark.parametrize("n_neighbors", [None, 50])
@pytest.mark.parametrize("width", [1, 30])
def test_a_smooth_covariance_on_a_tight_cluster(n_neighbors, width):
    xy = np.random.default_rng(0).uniform(0, width, (20, 2))
    readings = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": xy[:, 0] / width})
    smooth = Covariance("gaussian", range=1000.0)
    model = fit(readings, covariance=smooth, crs="metres", n_neighbors=n_neighbors)
    table = model.predict_table(readings.assign(x=readings["x"] + 0.01), 0.4)
    assert table["prediction"].between(-0.5, 1.5).all()
    assert (table["upper"] - table["lower"]).between(0, 0.01).all()


def test_a_spatial_covariance_keeps_to_its_step():
    readings = simulate(0, 12, 3)
    day = readings[readings["time"] == "2022-01-02"]
    places = day.assign(x=day["x"] + 300)
    expected = fit(day, covariance=TRUTH.space, n_neighbors=None).predict(places)
    for count in None, 50:
        found = fit(readings, covariance=TRUTH.space, n_neighbors=count).predict(places)
        np.testing.assert_allclose(found, expected)


def test_a_calibrator_wraps_it():
    readings = simulate(0, 20, 5)
    model = GlobalCalibrator(KrigingRegressor(covariance=TRUTH))
    model.fit(readings.drop(columns="value"), readings["value"])
    assert (np.diff(model.predict_interval(readings.assign(x=5.0))[1]) > 0).all()


def test_the_empirical_variogram_counts_every_pair():
    readings = simulate(0, 8, 6).sample(35, random_state=0)
    table = estimate_variogram(readings, lags=[0, "2D"], n_bins=3, cutoff=9000, error=0.1).table
    pairs = readings.merge(readings, how="cross").query("time_x <= time_y")
    pairs = pairs.query("time_x < time_y or sensor_x < sensor_y").assign(
        lag=lambda p: (p.time_y - p.time_x).dt.days,
        distance=lambda p: np.hypot(p.x_x - p.x_y, p.y_x - p.y_y),
        semivariance=lambda p: (p.value_x - p.value_y) ** 2 / 2 - 0.01,
    )
    pairs = pairs.query("lag in (0, 2) and distance <= 9000")
    bins = pairs.groupby(["lag", np.ceil(pairs["distance"] / 3000).rename("bin")])
    np.testing.assert_allclose(table.iloc[:, 1:3], bins[["distance", "semivariance"]].mean())
    np.testing.assert_array_equal(table["pairs"], bins.size())


@pytest.mark.parametrize("method", ["wls", "reml"])
def test_a_long_record_gives_back_its_covariance(long_record, method):
    estimate = estimate_variogram(long_record)
    found = estimate.fit("separable", method=method)
    space, time = found.covariance.space, found.covariance.time
    assert found.converged
    np.testing.assert_allclose([space.sill, space.range, time.range], [2, 2000, 2], rtol=0.15)
    assert space.nugget == pytest.approx(0.3, abs=0.08)
    assert set(found.at_bounds) <= {"time nugget"}
    assert len(plot_variogram(estimate, found).axes[0].lines) == 6


@pytest.mark.parametrize(
    "truth",
    [
        SpaceTimeCovariance("spatial", Covariance("gaussian", 2.0, 1500.0, 0.3)),
        SpaceTimeCovariance("metric", joint=Covariance("matern", 2, 3000, 0.3), anisotropy=700),
        SpaceTimeCovariance(
            "product-sum",
            Covariance("spherical", 0.8, 4000.0, 0.2),
            Covariance("spherical", 0.5, 6.0, 0.1),
            k=1.5,
        ),
        SpaceTimeCovariance(
            "sum-metric",
            Covariance(sill=0.5, range=900.0, nugget=0.1),
            Covariance(sill=0.5, range=1.0),
            Covariance(sill=1.0, range=4000.0, nugget=0.2),
            anisotropy=700,
        ),
    ],
    ids=lambda truth: truth.model,
)
def test_least_squares_finds_an_exact_variogram(long_record, truth):
    estimate = estimate_variogram(long_record[:800])
    exact = truth.semivariance(estimate.table["distance"], estimate.table["lag"])
    estimate.table["semivariance"] = exact
    found = estimate.fit(truth.model, (truth.space or truth.joint).family)
    curve = found.covariance.semivariance(estimate.table["distance"], estimate.table["lag"])
    assert found.converged
    np.testing.assert_allclose(curve, exact, atol=0.005)


def test_a_variogram_without_a_sill_ends_at_a_bound():
    readings = simulate(0, 40, 1).eval("value = x / 1000")
    found = estimate_variogram(readings).fit()
    assert found.at_bounds["space nugget"] == "lower"
    assert "space nugget (lower)" in str(found)
    readings["east"] = readings["x"]
    assert estimate_variogram(readings, known=["east"]).table["semivariance"].max() < 1e-12


def test_refusals(long_record):
    readings = simulate(0, 5, 1)
    for action, cause in [
        (lambda: fit(readings, covariance="sum"), "no covariance model"),
        (lambda: fit(readings, family="cubic"), "no covariance family"),
        (lambda: fit(readings, n_neighbors=0), "whole number"),
        (lambda: fit(readings, error=-1), "standard deviation"),
        (lambda: fit(readings, error="sd"), "no such column"),
        (lambda: fit(long_record, covariance=TRUTH, n_neighbors=None), "Set n_neighbors"),
        (lambda: SpaceTimeCovariance("metric", Covariance()), "no other part"),
        (lambda: estimate_variogram(readings).fit("metric"), "needs time lags"),
        (lambda: estimate_variogram(readings, n_bins=1).fit(), "only 1 bins"),
        (lambda: estimate_variogram(readings, lags=["12h"]), "whole numbers of steps"),
        (lambda: estimate_variogram(readings[:1]), "No two readings"),
    ]:
        with pytest.raises(InputError, match=cause):
            action()
