"""The map's nodes in the boosted models, and grids that observe the field."""

import numpy as np
import pandas as pd
import pytest

from mlfusion import FusionRegressor, InputError
from mlfusion.core.data.frame import Frame
from mlfusion.datasets import simulate_catchment
from mlfusion.models import TreeRegressor
from mlfusion.models.covariates import Covariates
from mlfusion.models.fusion.nodes import with_nodes

QUICK = {"n_folds": 2, "n_estimators": 40, "learning_rate": 0.2, "max_nodes": 4000, "n_jobs": 1}
MODELS = [TreeRegressor, FusionRegressor]


@pytest.fixture(scope="module")
def site():
    return simulate_catchment(n_sensors=12, n_days=12, size=32, random_state=1)


@pytest.fixture(scope="module")
def table(site):
    return site.readings.drop(columns="value"), site.readings["value"]


@pytest.fixture(scope="module")
def sharp(site):
    return (20 + 160 * site.truth.coarsen(x=4, y=4).mean()).rename("sharp")


def nodes_of(X, y, crs, grids, observed, budget, known=(), seed=0):
    frame, rows = Frame.fit(X, y, crs)
    covariates = Covariates.resolve(frame, rows, grids, known)
    return with_nodes(covariates.attach(rows), covariates, observed, budget, seed)


@pytest.mark.parametrize("observed", [[], ["swi"], ["sharp", "swi"]])
@pytest.mark.parametrize("budget", [200, 3000])
def test_nodes_are_capped_and_seeded(site, table, sharp, observed, budget):
    first, again, other = (
        nodes_of(*table, site.crs, [site.satellite, sharp], observed, budget, seed=seed)[0]
        for seed in (0, 0, 1)
    )
    assert budget / 2 < np.isnan(first.value).sum() <= budget
    np.testing.assert_array_equal(first.xy, again.xy)
    assert not np.array_equal(first.xy, other.xy)


def test_a_pixels_nodes_average_the_field_as_the_pixel_does(site, table, sharp):
    rows, (pixels,) = nodes_of(*table, site.crs, [sharp, site.truth], ["sharp"], 5000)
    columns = {"field": rows.column("soil_moisture"), "pixel": (pixels.value - 20) / 160}
    nodes = pd.DataFrame(columns).assign(step=rows.step, label=pixels.label)[np.isnan(rows.value)]
    means = nodes.groupby(["step", "label"]).mean()
    assert (means["field"] - means["pixel"]).std() < 0.25 * means["pixel"].groupby(
        "step"
    ).std().mean()
    assert pixels.weight * nodes["step"].nunique() == pytest.approx(12)


def test_nodes_avoid_masked_ground_and_borrow_known_columns(site, table):
    X, y = table
    X = X.assign(soil=np.where(X["y"] > X["y"].median(), "clay", "sand"), clay=X["y"])
    land = site.terrain.where(site.terrain["x"] < X["x"].max() + 1)
    rows, _ = nodes_of(X, y, site.crs, [site.satellite, land], ["swi"], 3000, ["soil", "clay"])
    nodes = rows[np.isnan(rows.value)]
    assert nodes.covariates[["soil", "clay", "elevation"]].notna().all(axis=None)
    assert np.corrcoef(nodes.column("clay"), nodes.native[:, 1])[0, 1] > 0.7


@pytest.mark.parametrize("model", MODELS)
def test_pixels_bring_the_maps_means_closer_to_the_truth(site, table, sharp, model):
    places = site.truth[::3].to_dataframe().reset_index()
    errors = []
    for weight in (0, 1):
        fitted = model(grids=[sharp], crs=site.crs, observes="sharp", pixel_weight=weight, **QUICK)
        prediction = fitted.fit(*table).predict(places)
        error = (prediction - places["soil_moisture"].to_numpy()).reshape(-1, 8, 4, 8, 4)
        errors.append(np.mean(error.mean(axis=(2, 4)) ** 2))
    assert errors[1] < 0.9 * errors[0]
    np.testing.assert_allclose(fitted.predict(places[5:9]), prediction[5:9])


def test_observing_removes_the_jump_at_a_pixels_border(site, table, sharp):
    borders = (sharp["x"].to_numpy()[1:] + sharp["x"].to_numpy()[:-1]) / 2
    axes = {"x": borders, "y": sharp["y"].to_numpy(), "time": sharp["time"].to_numpy()}
    places = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    jumps = []
    for observes in ((), ["sharp"]):
        model = TreeRegressor(grids=[sharp], crs=site.crs, observes=observes, **QUICK).fit(*table)
        west, east = (model.predict(places.assign(x=places["x"] + dx)) for dx in (-5, 5))
        jumps.append(abs(east - west).mean())
    assert jumps[1] < 0.3 * jumps[0]


@pytest.mark.parametrize("model", MODELS)
def test_a_folds_nodes_and_gain_never_see_its_sensors(site, table, model):
    X, y = table
    settings = QUICK | {"max_nodes": 500, "n_estimators": 10, "time_penalty": 0.1, "screen": False}
    fitted = model(grids=[site.satellite], crs=site.crs, observes=["swi"], **settings)
    predictions = []
    for shift in (0, 1000):
        fitted.fit(X, y + shift * (X["sensor"] == "S01"))
        rows = fitted.readings_
        _, held, base, *_ = fitted._recipe(rows).cross_fit(rows, [rows.labelled.group % 3], 1)
        columns = np.column_stack(list(base.values()))
        predictions.append(columns[(held.native == X.loc[0, ["x", "y"]].to_numpy()).all(axis=1)])
    assert len(predictions[0]) == 12
    np.testing.assert_allclose(*predictions)


@pytest.mark.parametrize("model", MODELS)
def test_a_product_without_values_is_reported_and_harmless(site, table, model):
    late = site.satellite.assign_coords(time=site.satellite["time"] + pd.Timedelta(days=400))
    with pytest.warns(UserWarning, match="no value"):
        fitted = model(grids=[late], crs=site.crs, observes=["swi"], **QUICK).fit(*table)
    assert np.isfinite(fitted.predict(table[0])).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observes": ["rain"]}, "only grids"),
        ({"observes": {"swi": "rain"}}, "only grids"),
        ({"observes": ["wetness"]}, "no times"),
        ({"observes": ["swi"], "max_nodes": 0}, "max_nodes"),
        ({"max_nodes": 1e4}, "max_nodes"),
        ({"pixel_weight": -1}, "pixel_weight"),
    ],
)
def test_bad_settings_are_refused(site, table, settings, message):
    with pytest.raises(InputError, match=message):
        TreeRegressor(grids=[site.satellite, site.terrain], crs=site.crs, **settings).fit(*table)
