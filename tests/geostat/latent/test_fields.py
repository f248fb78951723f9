"""The mesh, the fields on it and off it, and the priors, against known values."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import quad

from mlfusion.geostat.banded import BandedCholesky
from mlfusion.geostat.latent.hyperparameters import Hyperparameter, Laplace
from mlfusion.geostat.latent.precision import time_precision
from mlfusion.geostat.latent.spaces import ExactField, Mesh, MeshField, ProjectedField
from mlfusion.geostat.observation import Footprints
from mlfusion.models import Covariance

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


def test_matern_at_its_range_and_half_of_it():
    np.testing.assert_allclose(Covariance("matern", range=2)([2, 1]), [0.13967, 0.44434], atol=1e-5)


@pytest.mark.parametrize("box", [(9, 4), (4, 9)])
def test_the_mesh_conserves_area_and_reproduces_planes(box):
    points = np.random.default_rng(0).uniform(0, box, (40, 2))
    mesh = Mesh.around(points, edge=0.7, padding=5)
    np.testing.assert_allclose(mesh.stiffness.sum(axis=1), 0, atol=1e-10)
    assert mesh.mass.sum() == pytest.approx(np.ptp(mesh.vertices, axis=0).prod())
    assert (mesh.vertices.min(axis=0) <= points.min(axis=0) - 5).all()
    seen = Footprints.join([Footprints.points(points), Footprints.pixels(SQUARE[None] + 2)])
    weights = mesh.project(seen)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_allclose(weights @ mesh.vertices, seen.centres)
    assert mesh.project(Footprints.points(points + 1000)).sum() == 0


@pytest.mark.parametrize(("lines", "variance"), [(21, 1.094), (41, 1.039)])
def test_the_variance_in_the_middle_of_a_regular_mesh(lines, variance):
    mesh = Mesh(*[np.linspace(0, 4, lines)] * 2)
    field = ProjectedField(mesh, Footprints.points(np.array([[2.0, 2.0]])))
    assert field.correlation(1.0).item() == pytest.approx(variance, abs=1e-3)


def test_an_automatic_mesh_approximates_the_exact_field():
    points = Footprints.points(np.random.default_rng(0).uniform(0, 10, (30, 2)))
    meshed = ProjectedField(Mesh.around(points.nodes, edge=0.4, padding=15), points)
    np.testing.assert_allclose(meshed.correlation(5), ExactField(points).correlation(5), atol=0.06)


def test_a_cell_varies_less_than_a_point_until_it_shrinks():
    cells = Footprints.pixels(np.array([SQUARE, 1e-3 * SQUARE + 3, SQUARE + 0.4]))
    correlation = ExactField(cells).correlation(2)
    np.testing.assert_allclose(correlation.diagonal(), [0.731, 1, 0.731], atol=1e-3)
    direct = cells.between(cells, Covariance("matern", range=2).correlation)
    np.testing.assert_allclose(correlation, direct, atol=2e-6)


def test_precisions_invert_their_covariances():
    steps = np.array([0, 1, 2, 7])
    expected = 0.8 ** abs(steps[:, None] - steps)
    np.testing.assert_allclose(np.linalg.inv(time_precision(steps, 0.8)), expected)
    field = MeshField(Mesh(np.arange(12.0), np.arange(7.0) ** 1.2))
    np.testing.assert_allclose(field.precision(3) @ field.correlation(3), np.eye(84), atol=1e-9)


@pytest.mark.parametrize(("n", "width"), [(5, 1), (96, 3), (200, 55)])
def test_the_banded_factor_equals_dense_algebra(n, width):
    root = np.triu(np.tril(np.random.default_rng(0).normal(size=(n, n))), -width)
    matrix = root @ root.T + np.eye(n)
    factor, inverse = BandedCholesky(sparse.csr_array(matrix)), np.linalg.inv(matrix)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.solve(np.eye(n)), inverse, atol=1e-10)
    selected = factor.inverse_on(sparse.csr_array(matrix)).toarray()
    np.testing.assert_allclose(selected, inverse * (matrix != 0), atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "tail", "sides"), [("sd", 30, 1), ("range", -30, -1), ("persistence", 30, 2)]
)
def test_priors_reproduce_their_tail_probabilities(kind, tail, sides):
    member = Hyperparameter("", kind, 0, (0.6, 0.2), 0.5, (0.1, 0.9))
    mass, _ = quad(lambda x: np.exp(member.log_prior(x)), member.free(0.6), tail)
    assert member.value(member.free(0.6)) == pytest.approx(0.6)
    assert sides * mass == pytest.approx(0.2, abs=1e-5)


def test_the_full_design_has_the_posteriors_mean_and_covariance():
    axes = np.random.default_rng(0).normal(size=(3, 3))
    laplace = Laplace(np.ones(3), np.array([axes, axes]), np.tile([-99, 99], (3, 1)))
    points = laplace.design(6, np.random.default_rng(1))
    np.testing.assert_allclose(points.mean(axis=0), 1)
    np.testing.assert_allclose(np.cov(points.T, bias=True), axes.T @ axes)
