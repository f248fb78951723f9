"""Quantiles and probabilities of the models and the calibrators."""

import numpy as np
import pytest

from mlfusion import DataWarning, InputError
from mlfusion.conformal.registry import make_calibrator
from mlfusion.models import IDWRegressor
from mlfusion.models.registry import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::mlfusion.core.errors.CalibrationWarning")
SHARES = [0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99]


def build(name, **settings):
    if name in MODELS:
        return MODELS[name](n_jobs=1, **settings)
    return make_calibrator(name, IDWRegressor(n_jobs=1, **settings))


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("name", [*MODELS, "global", "stlscp", "mapie-split"])
def test_quantiles_agree_with_intervals_and_probabilities(name, network):
    X, y = network(n_sensors=12, n_days=3)
    X = X.drop(columns="clay")
    settings = {}
    if name == "downscaler":
        X, settings = X.assign(product=y.round()), {"observes": ["product"], "n_iterations": 12}
    model, places = build(name, **settings).fit(X, y), X[:6].assign(x=X["x"][:6] + 700)
    quantiles = model.predict_quantiles(places, SHARES)
    assert (np.diff(quantiles) >= 0).all()
    assert quantiles[:, [1, -2]] == pytest.approx(model.predict_interval(places, 0.9)[1])
    assert model.predict_exceedance(places, quantiles[0, 4])[0] == pytest.approx(0.25)
    assert model.predict_quantiles(places[:0], SHARES).shape == (0, len(SHARES))


@pytest.mark.parametrize("name", ["idw", "kriging", "global"])
def test_the_chance_of_rain_holds_at_new_gauges(name, network):
    X, y = network(n_sensors=90, n_days=30, offset=0.1)
    rain = (y - X.pop("clay") - 10.5).clip(lower=0) ** 1.5
    seen = X["sensor"] < "s025"
    settings = {"covariance": "spatial"} if name == "kriging" else {}
    model = build(name, bounds=(0, None), **settings).fit(X[seen], rain[seen])
    chance, wet = model.predict_exceedance(X[~seen], 0), rain[~seen] > 0
    for group in (chance < 0.1, (chance >= 0.1) & (chance < 0.7), chance >= 0.7):
        assert wet[group].mean() == pytest.approx(chance[group].mean(), abs=0.07)
    assert (chance < 0.1).mean() > 0.25
    assert ((model.predict_quantiles(X[~seen], 0.5)[:, 0] > 0) == (chance > 0.5)).all()


def test_a_refit_forgets_the_earlier_distribution(network):
    X, y = network(n_sensors=12, n_days=4)
    model = build("idw", bounds=(0, None))
    model.fit(X, (y - 10).clip(lower=0)).predict_exceedance(X, 0)
    fresh = build("idw", bounds=(0, None)).fit(X, y).predict_quantiles(X, SHARES)
    assert model.fit(X, y).predict_quantiles(X, SHARES) == pytest.approx(fresh)


def test_a_dry_record_promises_no_rain(network):
    X, y = network(n_sensors=12, n_days=2)
    with pytest.warns(DataWarning, match="Every reading"):
        model = build("idw", bounds=(0, None)).fit(X, 0 * y)
    assert model.predict_exceedance(X, 0).max() < 0.05
    assert model.predict_quantiles(X, 0.9) == pytest.approx(0)


def test_an_undeclared_floor_is_pointed_out(network):
    X, y = network(n_sensors=12, n_days=4)
    with pytest.warns(DataWarning, match="exactly 0"):
        build("idw").fit(X, (y - 10).clip(lower=0)).predict_exceedance(X, 0)


@pytest.mark.parametrize("name", ["idw", "global"])
def test_a_map_holds_the_answers_of_its_cells(name, network):
    model = build(name).fit(*network(n_sensors=12, n_days=2))
    grid = model.predict_grid(resolution=3000, quantiles=[0.25], exceeds=10)
    cells = grid.to_dataframe().reset_index()
    for layer, expected in {
        "exceedance": model.predict_exceedance(cells, 10),
        "quantile_0.25": model.predict_quantiles(cells, 0.25)[:, 0],
    }.items():
        assert cells[layer].to_numpy() == pytest.approx(expected, rel=1e-5)
    assert grid["exceedance"].attrs["threshold"] == 10
    for bad in ({"quantiles": [50]}, {"quantiles": "median"}, {"exceeds": np.nan}):
        with pytest.raises(InputError):
            model.predict_grid(resolution=3000, **bad)
