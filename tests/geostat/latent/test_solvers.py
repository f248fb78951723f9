"""The three solvers on one covariance, against each other and against plain linear algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import multivariate_normal, norm

from mlfusion.geostat.latent import kalman, precision
from mlfusion.geostat.latent import system as posterior
from mlfusion.geostat.latent.kalman import KalmanSolver
from mlfusion.geostat.latent.precision import SparseSolver
from mlfusion.geostat.latent.spaces import (
    ExactField,
    Mesh,
    MeshField,
    Offsets,
    Places,
    ProjectedField,
    Shared,
    Slopes,
)
from mlfusion.geostat.latent.system import DenseSolver, Parameters, System
from mlfusion.geostat.observation import Footprints

SOLVERS = [DenseSolver, KalmanSolver, SparseSolver]
# Two moving fields, a persistent field, a level, the sensors' offsets and two slopes.
PARAMETERS = Parameters(
    sd=np.array([1.0, 0.6, 0.4, 0.7, 0.5, 2.0]),
    range=np.array([300.0, 200, 400, 1, 1, 1]),
    persistence=np.array([0.8, -0.4, 1, 0.9, 1, 1]),
    loading=np.array([[1, -0.5, 0.7, 1, 1, 1], [2, -1, 1.4, 2, 0, 2.0]]),
    noise=np.array([0.3, 0.5]),
)
# Before the record, within it, in a gap and after it; the last place is beyond the mesh.
PLACES = Places(
    np.array([[100.0, 90], [100, 90], [330, 210], [150, 120], [330, 210], [9e4, 0]]),
    np.array([-2, 1, 4, 6, 11, 1]),
    np.random.default_rng(1).normal(size=(6, 2)),
)


def build(kind="mesh"):
    """Six sensors and three pixels, with gaps in space and time. Also gives each row's site."""
    random = np.random.default_rng(0)
    xy = random.uniform(0, 400, (6, 2))
    corners = np.array([[0, 0], [130, 0], [130, 130], [0, 130.0]]) + 130 * np.eye(3, 2)[:, None]
    seen = Footprints.join([Footprints.points(xy), Footprints.pixels(corners)])
    mesh = Mesh.around(seen.nodes, edge=140, padding=200)
    field, weights = {
        "mesh": (MeshField(mesh), mesh.project(seen).toarray()),
        "projected": (ProjectedField(mesh, seen), np.eye(9)),
        "exact": (ExactField(seen), np.eye(9)),
    }[kind]
    line, site = np.nonzero(random.random((7, 9)) < 0.75)
    n = len(site)
    basis = [*[weights[site]] * 3, np.ones((n, 1)), np.eye(9, 6)[site], random.normal(size=(n, 2))]
    system = System(
        spaces=[field, field, field, Shared(), Offsets(xy, np.arange(6)), Slopes(2)],
        persistent=PARAMETERS.persistence == 1,
        basis=sparse.csr_array(np.hstack(basis)),
        value=random.normal(size=n),
        step=np.array([0, 1, 2, 5, 6, 7, 9])[line],
        platform=(site >= 6).astype(int),
        timeless=np.zeros(n, dtype=bool),
    )
    return system, site


def covariance(system):
    result = np.diag(PARAMETERS.noise[system.platform] ** 2)
    for b, space in enumerate(system.spaces):
        seen = (
            system.basis.toarray()[:, system.block(b)]
            * PARAMETERS.loading[system.platform, b, None]
        )
        decay = PARAMETERS.persistence[b] ** abs(system.step[:, None] - system.step)
        result += (
            PARAMETERS.sd[b] ** 2 * seen @ space.correlation(PARAMETERS.range[b]) @ seen.T * decay
        )
    return result


@pytest.mark.parametrize("solver", SOLVERS)
def test_likelihoods_and_solves_equal_the_plain_ones(solver):
    system, _ = build()
    matrix, solver = covariance(system), solver(system, PARAMETERS)
    expected = multivariate_normal(cov=matrix).logpdf(system.value)
    assert solver.log_likelihood() == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(solver.solve(matrix), np.eye(len(matrix)), atol=1e-8)


@pytest.mark.parametrize("kind", ["mesh", "projected", "exact"])
def test_scores_equal_finite_differences(kind):
    system, _ = build(kind)
    solvers = SOLVERS if kind == "mesh" else SOLVERS[:2]
    scores = [solver(system, PARAMETERS).score()[1] for solver in solvers]
    random = np.random.default_rng(0)
    for name, values in PARAMETERS._asdict().items():
        move = (
            1e-5
            * values
            * random.normal(size=values.shape)
            * (values != 1 if name == "persistence" else 1)
        )
        more, less = (
            DenseSolver(
                system, PARAMETERS._replace(**{name: values + sign * move})
            ).log_likelihood()
            for sign in (1, -1)
        )
        for score in scores:
            assert (getattr(score, name) * move).sum() == pytest.approx((more - less) / 2, rel=1e-4)


def test_predictions_agree_between_solvers_and_after_projection():
    expected = posterior.predict([DenseSolver(build()[0], PARAMETERS)], PLACES, 0)
    for solver, kind in [
        (KalmanSolver, "mesh"),
        (SparseSolver, "mesh"),
        (KalmanSolver, "projected"),
    ]:
        found = posterior.predict([solver(build(kind)[0], PARAMETERS)], PLACES, 0)
        np.testing.assert_allclose(found, expected, atol=1e-8 if kind == "mesh" else 1e-4)


def test_a_large_states_sparse_products_change_nothing(monkeypatch):
    expected = KalmanSolver(build()[0], PARAMETERS).score()[1]
    monkeypatch.setattr(kalman, "_LARGE", 0 if len(build()[0].effect) <= kalman._LARGE else 10**6)
    found = KalmanSolver(build()[0], PARAMETERS).score()[1]
    np.testing.assert_allclose(found.loading, expected.loading)


def test_a_long_sparse_record_uses_the_nearest_steps(monkeypatch):
    monkeypatch.setattr(precision, "_MOST_ENTRIES", 1)
    system, last = build()[0], PLACES.take([4])
    recent = DenseSolver(system.during(np.array([6, 7, 9]))[0], PARAMETERS)
    found = posterior.predict([SparseSolver(system, PARAMETERS), recent], last, 0)
    np.testing.assert_allclose(*np.swapaxes(found, 0, 1))


def test_more_data_never_raise_the_variance():
    system, _ = build("exact")
    parts = system.during(np.array([1, 6]))[0], system
    _, (less, more) = posterior.predict([KalmanSolver(s, PARAMETERS) for s in parts], PLACES, 0)
    assert (more <= less + 1e-12).all()
    assert (more < less - 1e-3).any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_leaving_a_sensor_out_equals_a_refit_without_it(solver):
    system, site = build()
    own = site == 2
    mean, variance = posterior.leave_out(solver(system, PARAMETERS), np.where(own, 0, -1))
    names = ("basis", "value", "step", "platform", "timeless")
    rest = replace(system, **{name: getattr(system, name)[~own] for name in names})
    seen = system.operator(PARAMETERS.loading)[own]
    expected = DenseSolver(rest, PARAMETERS).moments(seen, system.step[own])
    np.testing.assert_allclose([mean[own], variance[own] - 0.3**2], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("solver", "kind"),
    [(DenseSolver, "exact"), (KalmanSolver, "projected"), (SparseSolver, "mesh")],
)
def test_simulations_have_the_posteriors_moments(solver, kind):
    solver, random = solver(build(kind)[0], PARAMETERS), np.random.default_rng(0)
    draws = posterior.simulate(solver, PLACES, 0, 4000, random)
    (mean,), (variance,) = posterior.predict([solver], PLACES, 0)
    assert abs((draws.mean(axis=1) - mean) / np.sqrt(variance / 4000)).max() < 4
    np.testing.assert_allclose(draws.var(axis=1), variance, rtol=0.1)


def test_simulations_have_the_joint_covariance_across_places_and_steps():
    system, site = build("exact")
    own = site < 2
    names = ("basis", "value", "step", "platform", "timeless")
    rest = replace(system, **{name: getattr(system, name)[~own] for name in names})
    design = system.basis.toarray()[own, -2:]
    places = Places(system.spaces[4].xy[site[own]], system.step[own], design)
    draws = posterior.simulate(
        KalmanSolver(rest, PARAMETERS), places, 0, 8000, np.random.default_rng(0)
    )
    expected = np.linalg.inv(np.linalg.inv(covariance(system))[np.ix_(own, own)])
    np.testing.assert_allclose(np.cov(draws), expected, atol=0.07 * expected.max())


def test_intervals_cover_at_the_true_parameters():
    system, site = build("exact")
    random, errors = np.random.default_rng(0), []
    for value in random.multivariate_normal(np.zeros(len(site)), covariance(system), 150):
        solver = DenseSolver(replace(system, value=value), PARAMETERS)
        mean, variance = posterior.leave_out(solver, site)
        errors.append((value - mean) / np.sqrt(variance))
    assert 0.94 < np.mean(np.abs(errors) < 1.96) < 0.96


def test_a_mixtures_quantile_has_the_right_probability():
    random = np.random.default_rng(0)
    mean, sd = random.normal(size=(9, 200)), random.lognormal(size=(9, 200))
    quantile = posterior.mixture_quantile(mean, sd**2, 0.975)
    np.testing.assert_allclose(norm.cdf(quantile, mean, sd).mean(axis=0), 0.975, atol=1e-5)
