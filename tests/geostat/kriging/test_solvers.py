"""Kriging of points and blocks against the textbook equations. All data are simulated."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist

from mlfusion.geostat.covariance.fitting import Parameters, RestrictedLikelihood
from mlfusion.geostat.kriging import block as block_kriging
from mlfusion.geostat.kriging.block import BlockKriging
from mlfusion.geostat.kriging.dense import GlobalKriging, Slopes
from mlfusion.geostat.kriging.local import LocalKriging, Neighbours
from mlfusion.geostat.observation import Footprints
from mlfusion.geostat.record import Record
from mlfusion.models import Covariance, SpaceTimeCovariance

SPACE, TIME = Covariance("spherical", 1.0, 600.0), Covariance("exponential", 0.5, 3.0, 0.2)
JOINT = Covariance("matern", 0.8, 400.0)
MODELS = [
    SpaceTimeCovariance("separable", SPACE, TIME),
    SpaceTimeCovariance("metric", joint=JOINT, anisotropy=90.0),
    SpaceTimeCovariance("product-sum", SPACE, TIME, k=0.7),
    SpaceTimeCovariance("sum-metric", SPACE, TIME, JOINT, anisotropy=90.0),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.model)
# Wang, Ge, Heuvelink and Zhou (2015), 10 July, in metres and minutes.
JULY = SpaceTimeCovariance(
    "sum-metric",
    Covariance(sill=0.00098, range=201.1),
    Covariance(sill=0.0),
    Covariance(sill=0.00029, range=35.0),
    anisotropy=1.56,
)


def square(size, per_side, corner=0.0):
    return Footprints.pixels(corner + size * np.array([[[0, 0], [1, 0], [1, 1], [0, 1]]]), per_side)


def scattered(n_sites=9, n_steps=6, noise=0.05, kept=0.8):
    random = np.random.default_rng(0)
    xy = np.tile(random.uniform(0, 1000, (n_sites, 2)), (n_steps, 1))
    step, some = np.arange(n_steps).repeat(n_sites), random.random(len(xy)) < kept
    errors = noise * random.integers(1, 3, len(xy))
    return Record.of(xy[some], step[some], random.normal(size=(some.sum(), 3)), errors[some])


def textbook(covariance, design, towards, target_design, own):
    """Solve the bordered system, for the weights and the variance."""
    p = design.shape[1]
    system = np.block([[covariance, design], [design.T, np.zeros((p, p))]])
    side = np.append(towards, target_design)
    solution = np.linalg.solve(system, side)
    return solution[:-p], own - solution @ side


def test_the_published_covariance():
    expected = [6.12683e-4, 1.056153e-3, 6.08399e-4]
    np.testing.assert_allclose(JULY([100, 0, 100], [0, 30, 30]), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("per_side", "expected"),
    [(10, [2.317084e-4, 0.2580079, 2.092548e-4]), (50, [2.283785e-4, 0.2580390, 2.074330e-4])],
)
def test_a_worked_block(per_side, expected):
    xy = np.array([[100.0, 100], [350, 400], [600, 200], [800, 650]])
    record = Record.of(xy, np.array([0, -10, 20, 0]), np.array([0.22, 0.26, 0.30, 0.25]))
    kriging = BlockKriging(record, JULY, square(700, per_side))
    mean, variance = kriging.krige(0, 0)
    np.testing.assert_allclose([*kriging.own_variance(1), *mean[0], *variance], expected, rtol=5e-7)


@each_model
def test_universal_kriging_solves_the_bordered_system(model):
    record, xy, step, x = scattered(), np.array([[420.0, 510]]), np.array([2]), [0.3, -1.2]
    solver = GlobalKriging(record, model)
    slopes = Slopes.fit(solver.system.gram, 1.0, shrink=False)
    covariance = model(cdist(record.xy, record.xy), record.step[:, None] - record.step)
    weights, variance = textbook(
        covariance + np.diag(record.noise),
        np.column_stack([np.ones(len(record)), record.columns[:, 1:]]),
        model(cdist(xy, record.xy)[0], record.step - 2),
        [1, *x],
        model(0, 0),
    )
    found = slopes.apply(solver.krige(xy, step), np.array([x]))
    np.testing.assert_allclose(np.ravel(found), [weights @ record.columns[:, 0], variance])


@each_model
@pytest.mark.parametrize("kept", [0.8, 1])
def test_local_kriging_equals_dense_kriging_of_its_neighbours(model, kept):
    record = scattered(n_steps=30, kept=kept)
    record = replace(record, noise=0.1 * (record.site % 2)) if kept == 1 else record
    xy = np.random.default_rng(1).uniform(0, 1000, (4, 2)).repeat(5, axis=0)
    step, neighbours = np.tile([0, 14, 15, 16, 50], 4), Neighbours(record)
    columns, variance = LocalKriging(neighbours, model, 15).krige(xy, step)
    for i, near in enumerate(neighbours.find(xy, step, 15, False)):
        assert len(set(near)) == 15
        expected = GlobalKriging(record[near], model).krige(xy[[i]], step[[i]])
        np.testing.assert_allclose([*columns[i], variance[i]], np.append(*expected), atol=1e-9)


def test_a_singular_covariance_is_survived():
    # Without a joint part, any three corners of a rectangle of sites and steps give the fourth.
    model = SpaceTimeCovariance("product-sum", SPACE, TIME, k=0.0)
    record = scattered(4, 4, noise=0, kept=1)
    record = replace(record, columns=(np.sin(record.site) + record.step)[:, None])
    for solver in LocalKriging(Neighbours(record), model, 16), GlobalKriging(record, model):
        columns, variance = solver.krige(record.xy, record.step)
        np.testing.assert_allclose(columns, record.columns, atol=1e-6)
        assert ((variance >= 0) & (variance < 1e-6)).all()


@each_model
def test_a_block_is_the_mean_of_its_nodes(model):
    record, block = scattered(), square(300, 4, corner=350.0)
    xy, step = np.tile(block.nodes, (3, 1)), np.repeat([1, 2, 3], 16)
    points = GlobalKriging(record, model).krige(xy, step)
    mean, variance = BlockKriging(record, model, block).krige(1, 3)
    np.testing.assert_allclose(mean[0], points.columns.mean(axis=0))
    assert variance < points.variance.mean()
    _, expected = textbook(
        record.covariance(model),
        np.ones((len(record), 1)),
        record.towards(model, xy, step).mean(axis=1),
        1,
        model(cdist(xy, xy), step[:, None] - step).mean(),
    )
    assert variance[0] == pytest.approx(expected, rel=1e-6)


def test_a_block_of_one_node_reproduces_a_reading_without_error():
    model = replace(MODELS[3], joint=replace(JOINT, nugget=0.3))
    record = scattered(noise=0)
    mean, variance = BlockKriging(record, model, Footprints.points(record.xy[:1])).krige(0, 0)
    np.testing.assert_allclose([*mean[0], *variance], [*record.columns[0], 0], atol=1e-9)


def test_pure_noise_gives_least_squares():
    record, x = scattered(noise=0), np.array([1, 0.3, -1.2])
    model = SpaceTimeCovariance("metric", joint=Covariance(sill=0.0, nugget=2.0))
    slopes = Slopes.fit(GlobalKriging(record, model).system.gram, 2.0, shrink=False)
    found = slopes.apply(BlockKriging(record, model, square(300, 5)).krige(2, 2), x[None, 1:])
    design = np.column_stack([np.ones(len(record)), record.columns[:, 1:]])
    pull = np.linalg.solve(design.T @ design, x)
    np.testing.assert_allclose(
        np.ravel(found), [design @ pull @ record.columns[:, 0], 2 * x @ pull]
    )


@each_model
def test_a_crowded_window_is_kriged_from_exact_site_means(model, monkeypatch):
    monkeypatch.setattr(block_kriging, "WHOLE_READINGS", 10)
    record, block = scattered(n_steps=9), square(300, 3, corner=350.0)
    mean, variance = BlockKriging(record, model, block).krige(1, 7)
    part = record[(record.step >= 1) & (record.step <= 7)]
    average = np.eye(9)[part.site].T / np.bincount(part.site)[:, None]
    xy, step = np.tile(block.nodes, (7, 1)), np.arange(1, 8).repeat(9)
    weights, expected = textbook(
        average @ part.covariance(model) @ average.T,
        np.ones((9, 1)),
        average @ part.towards(model, xy, step).mean(axis=1),
        1,
        model(cdist(xy, xy), step[:, None] - step).mean(),
    )
    np.testing.assert_allclose([*mean[0], *variance], [*weights @ average @ part.columns, expected])


@pytest.mark.parametrize("name", ["spatial", "separable", "metric", "product-sum", "sum-metric"])
def test_the_restricted_likelihood_and_its_gradient(name):
    record = scattered()
    parameters = Parameters(record, name, "exponential")
    likelihood = RestrictedLikelihood([record], parameters, slope_variance=1e4)
    design = np.column_stack([np.ones(len(record)), record.columns[:, 1:]])
    contrasts = np.linalg.svd(design)[0][:, 3:]

    def direct(logs):
        covariance = contrasts.T @ record.covariance(parameters.build(logs)) @ contrasts
        z = contrasts.T @ record.columns[:, 0]
        return (np.linalg.slogdet(covariance)[1] + z @ np.linalg.solve(covariance, z)) / 2

    one, other = parameters.starts(2)
    value, gradient = likelihood(other)
    assert value - likelihood(one)[0] == pytest.approx(direct(other) - direct(one), abs=1e-3)
    np.testing.assert_allclose(gradient, approx_fprime(other, direct, 1e-6), rtol=1e-3, atol=1e-3)
