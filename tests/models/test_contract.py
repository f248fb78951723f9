"""One contract for every point model."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.utils import estimator_checks

from mlfusion import CalibrationWarning, DataWarning, InputError
from mlfusion.models import base
from mlfusion.models.registry import MODELS

# scikit-learn's other checks fit to bare arrays, which have no place or time, or compare
# columns by position, whereas ours are matched by name. The tests below cover their ground.
DATA_FREE_CHECKS = [
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_no_attributes_set_in_init",
    "check_parameters_default_constructible",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_get_params_invariance",
    "check_set_params",
    "check_mixin_order",
    "check_valid_tag_types",
]
QUICK = {"n_folds": 3, "n_estimators": 30, "learning_rate": 0.2, "n_jobs": 1, "n_draws": 2}
QUICK |= {"n_components": 2, "smoothness": 0.5, "anisotropy": False}
QUICK_DOWNSCALER = {"observes": ["product"], "n_iterations": 40, "n_jobs": 1, "decay": 2e-4}
# tests/models/test_downscaler.py covers what the downscaler does in their place.
NOT_FOR_DOWNSCALER = {
    "test_dry_lonely_and_empty_days": "its curves smooth a dry day, and bridge an empty one",
}
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def simulate_product(timed):
    """A coarse grid in units of its own, over the networks with times or the ones without."""
    west, south = (500_000, 5_000_000) if timed else (0, 0)
    cells = np.arange(-2000, 14_000, 4000)
    coords = {
        "time": pd.date_range("2022-03-01", periods=12),
        "y": south + cells,
        "x": west + cells,
    }
    values = np.random.default_rng(0).normal(500, 100, (12, 4, 4))
    product = xr.DataArray(values, coords, name="product")
    return product if timed else product.isel(time=0, drop=True)


PRODUCTS = {timed: simulate_product(timed) for timed in (True, False)}


def make_downscaler(grids=(), timed=True, **settings):
    return MODELS["downscaler"](grids=[*grids, PRODUCTS[timed]], **QUICK_DOWNSCALER | settings)


def timeless(make, **settings):
    return make(timed=False, **settings) if make is make_downscaler else make(**settings)


@pytest.fixture(autouse=True)
def skip_what_cannot_apply(request, make):
    if make is make_downscaler and request.node.originalname in NOT_FOR_DOWNSCALER:
        pytest.skip(NOT_FOR_DOWNSCALER[request.node.originalname])


@pytest.fixture(scope="module", params=MODELS)
def make(request):
    if request.param == "downscaler":
        return make_downscaler
    model = MODELS[request.param]
    quick = {name: value for name, value in QUICK.items() if name in model().get_params()}
    return lambda **settings: model(**quick | settings)


@pytest.fixture(scope="module")
def case(make, network):
    X, y = network(n_sensors=24)
    new = X["sensor"] >= "s020"
    model = make(known=["clay"]).fit(X[~new], y[~new])
    return model, X[~new], y[~new], X[new].drop(columns="sensor")


@pytest.mark.parametrize("check", DATA_FREE_CHECKS)
def test_scikit_learn_checks(make, check):
    model = type(make())()
    getattr(estimator_checks, check)(type(model).__name__, model)


def test_the_three_ways_to_predict_agree(case):
    model, _, _, places = case
    table = model.predict_table(places)
    prediction, interval = model.predict_interval(places)
    assert list(table) == ["prediction", "lower", "upper", "supported"]
    assert table.index.equals(places.index)
    np.testing.assert_allclose(model.predict(places), prediction)
    np.testing.assert_array_equal(table[["lower", "upper"]], interval)
    assert (table["lower"] < table["prediction"]).all()
    assert (table["prediction"] < table["upper"]).all()
    narrow = model.predict_table(places, 0.5)
    assert ((narrow["lower"] > table["lower"]) & (narrow["upper"] < table["upper"])).all()
    assert model.predict_table(places[:0]).shape == (0, 4)


def test_a_row_does_not_depend_on_its_company_or_its_tile(case, monkeypatch):
    model, _, _, places = case
    table = model.predict_table(places)
    some = places.sample(7, random_state=0).iloc[:, ::-1]
    pd.testing.assert_frame_equal(model.predict_table(some), table.loc[some.index])
    monkeypatch.setattr(base, "TILE_ROWS", 500)
    many = model.predict_table(pd.concat([places] * 25))
    pd.testing.assert_frame_equal(many, pd.concat([table] * 25))


def test_pickles_clones_row_order_and_threads_change_nothing(case):
    model, X, y, places = case
    table = model.predict_table(places)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).predict_table(places), table)
    shuffled = X.sample(frac=1, random_state=0).iloc[:, ::-1]
    kept = shuffled.copy()
    again = clone(model).set_params(n_jobs=2).fit(shuffled, y[shuffled.index])
    pd.testing.assert_frame_equal(again.predict_table(places), table)
    pd.testing.assert_frame_equal(shuffled, kept)


def test_results_follow_the_readings_units(case):
    model, X, y, places = case
    scaled = clone(model).fit(X, y / 128).predict_table(places).iloc[:, :3] * 128
    pd.testing.assert_frame_equal(scaled, model.predict_table(places).iloc[:, :3], rtol=0.01)


@pytest.mark.filterwarnings("ignore:The readings run")
def test_a_search_on_two_workers_equals_one_on_a_single_worker(make, network):
    X, y = network(n_days=4)
    settings = {"bounds": [(y.quantile(0.3), None), (None, None)]}
    one, two = (
        GridSearchCV(make(), settings, cv=GroupKFold(2), n_jobs=n_jobs, error_score="raise")
        .fit(X, y, groups=X["sensor"])
        .cv_results_["mean_test_score"]
        for n_jobs in (1, 2)
    )
    np.testing.assert_allclose(two, one, rtol=1e-4)
    # The downscaler's product is noise, so its predictions stay clear of the bound.
    assert one[0] != one[1] or make is make_downscaler


def test_a_held_out_sensors_readings_do_not_reach_its_predictions(make, network):
    X, y = network(n_days=4)
    own = (X["sensor"] == "s003").to_numpy()
    folds = [
        (np.flatnonzero(~own), np.flatnonzero(own)),
        (np.flatnonzero(own), np.flatnonzero(~own)),
    ]
    with warnings.catch_warnings(action="ignore"):
        before = cross_val_predict(make(), X, y, cv=folds)
        after = cross_val_predict(
            make(), X.assign(clay=X["clay"] + 9 * own), y + 1000 * own, cv=folds
        )
    np.testing.assert_array_equal(after[own], before[own])
    assert (after[~own] > 900).all()


@pytest.mark.parametrize("apart", [0, 1e-9])
def test_two_probes_at_one_place_are_replicates(make, apart):
    X = pd.DataFrame({"sensor": list("abcd"), "x": [0, apart, 1000, 0], "y": [0, 0, 0, 1000]})
    with warnings.catch_warnings(action="ignore"):
        assert timeless(make).fit(X, [1, 3, 2, 2]).predict(X[:1]) == pytest.approx(2, abs=0.1)


def test_dry_lonely_and_empty_days(make, network):
    X, y = network()
    day = X["time"].dt.day
    y = (y - 10).clip(lower=0).mask(day == 3, 0)
    kept = (day != 7) & ((day != 5) | (X["sensor"] == "s000"))
    model = make(bounds=(0, None)).fit(X[kept], y[kept])
    table = model.predict_table(X.assign(x=X["x"] + 50))
    assert np.isfinite(table.iloc[:, :3]).all(axis=None)
    assert (table["lower"] >= 0).all()
    assert table.loc[day == 3, "prediction"].mean() < y.mean() / 2
    assert (table.loc[day == 3, "lower"] == 0).mean() > 0.8
    assert not table.loc[day == 7, "supported"].any()
    assert table.loc[day == 8, "supported"].all()


def test_a_record_of_zeros_predicts_zero_and_warns(make, network):
    X, y = network()
    with pytest.warns(DataWarning, match="Every reading is 0"):
        table = make(bounds=(0, None)).fit(X, 0 * y).predict_table(X)
    np.testing.assert_allclose(table.iloc[:, :3], 0, atol=1e-9)


def test_one_wet_gauge_in_a_line_leaves_nothing_negative(make):
    X = pd.DataFrame({"x": np.arange(6) * 1000, "y": 0})
    with warnings.catch_warnings(action="ignore"):
        model = timeless(make, bounds=(0, None)).fit(X, [0, 0, 0, 50, 0, 0])
        table = model.predict_table(pd.DataFrame({"x": np.arange(0, 5001, 250), "y": 0}))
    assert (table.iloc[:, :3] >= 0).all(axis=None)
    assert table["lower"].iloc[0] == 0


def test_a_far_place_is_finite_and_unsupported(case):
    model, _, _, places = case
    table = model.predict_table(places.assign(x=places["x"] + 1e7))
    assert np.isfinite(table.iloc[:, :3]).all(axis=None)
    assert not table["supported"].any()


def test_a_time_outside_the_record_warns_and_is_unsupported(case):
    model, _, _, places = case
    with pytest.warns(DataWarning, match="outside the readings' period"):
        assert not model.predict_table(places.assign(time="2031-03-01"))["supported"].any()


@pytest.mark.parametrize("n_sensors", [1, 2, 5])
def test_a_tiny_network_gives_finite_unsupported_intervals(make, network, n_sensors):
    X, y = network(n_sensors=n_sensors)
    with pytest.warns(CalibrationWarning, match=f"needs 9 .* there are {n_sensors}"):
        table = make().fit(X, y).predict_table(X.assign(x=X["x"] + 200))
    assert (table["upper"] - table["lower"]).between(0.1, 30).all()
    assert not table["supported"].any()


def test_an_unseen_category_counts_as_missing(make, network):
    X, y = network()
    X["soil"] = np.where(X.pop("clay") > 0, "clay", "sand")
    model = make(known=["soil"]).fit(X, y)
    np.testing.assert_array_equal(
        model.predict(X.assign(soil="peat")), model.predict(X.assign(soil=None))
    )


def test_a_map_equals_predictions_at_its_cells_and_keeps_the_mask(make, network):
    X, y = network()
    y.attrs["units"] = "mm"
    coords = {"y": np.linspace(5_010_000, 5_000_000, 5), "x": np.linspace(500_000, 510_000, 6)}
    dem = xr.DataArray(
        np.arange(30.0).reshape(5, 6), coords, name="dem", attrs={"crs": "EPSG:32632"}
    )
    model = make(grids=[dem], crs="EPSG:32632").fit(X, y)
    assert clone(model).grids[0] is dem
    result = model.predict_grid(like=dem.where(dem != 7), time="2022-03-02/2022-03-03")
    cells = result.to_dataframe().reset_index()
    masked = (cells["x"] == 502_000) & (cells["y"] == 5_007_500)
    assert cells["prediction"].isna().equals(masked)
    expected = model.predict_table(cells[~masked])
    pd.testing.assert_frame_equal(cells.loc[~masked, list(expected)], expected, check_dtype=False)
    assert result["upper"].attrs["units"] == "mm"
    assert model.predict_grid(resolution=2000)["time"] == X["time"].max()


def test_refusals_name_their_cause(make, case):
    model, X, y, places = case
    for action, cause in [
        (lambda: model.predict(places.drop(columns="clay")), "no column 'clay'"),
        (lambda: model.predict(places.drop(columns="time")), "no column 'time'"),
        (lambda: model.predict(places.to_numpy()), "DataFrame"),
        (lambda: model.predict_table(places, 90), "between 0 and 1"),
        (lambda: model.predict_grid(resolution=100), "has no grid"),
        (lambda: make().fit(X, y[1:]), "one reading for each"),
        (lambda: make().fit(X, y * np.nan), "every value is missing"),
        (lambda: make(known=["sand"]).fit(X, y), "not a covariate"),
        (lambda: make(bounds=(1, 0)).fit(X, y), "minimum below"),
        (lambda: make(bounds=(0, 1)).fit(X, y), "readings' units"),
    ]:
        with pytest.raises(InputError, match=cause):
            action()
    with pytest.raises(NotFittedError):
        make().predict(places)
