"""The Vecchia solver against dense algebra, written here from the model's definition."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from mlfusion.geostat.observation import Footprints
from mlfusion.geostat.vecchia.fitting import maximise, metropolis
from mlfusion.geostat.vecchia.likelihood import (
    COEFFICIENT_PRECISION,
    Estimate,
    Likelihood,
    Predictor,
    last_entries,
)
from mlfusion.geostat.vecchia.mixture import TRUTH, Family, Measurements, Mixture, PairCovariances
from mlfusion.geostat.vecchia.ordering import ORDERINGS, Tree, rank_observations
from mlfusion.models import Covariance

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


def measure(footprints, platform, step=0, group=None):
    n, nodes = len(footprints), footprints.nodes
    static = np.column_stack([np.sin(5 * nodes[:, 0]), nodes[:, 1] - 0.5])
    design = np.column_stack([np.ones(n), footprints.weights @ static[:, 0]])
    group = -1 - np.arange(n) if group is None else group
    labels = np.broadcast_to(step, n), np.full(n, platform), group
    return Measurements(footprints, static, *labels, design, np.full((n, 1), platform == 1.0))


def pixels(corners, side=0.25, per_side=2):
    return Footprints.pixels(corners[:, None] + side * SQUARE, per_side)


def mixture():
    m = Mixture.filled(0, 2, 2, 2)
    m.shape[:, [0, 1, 2, 5]] = np.log([[1.5, 0.3, 2.0, 0.7], [0.8, 1.2, 6.0, 1.6]])
    m.shape[:, 3:5] = [[0.4, -0.3], [-0.2, 0.6]]
    m.alpha[1], m.gain[:], m.noise[:] = [0.3, 1.2, -0.8], [1, 1.3], np.log([0.05, 0.2, 0.1])
    return m


def dense(measured, m):
    nodes, H = measured.footprints.nodes, measured.footprints.weights.toarray()
    step, odds = (
        (H > 0).T @ measured.step,
        np.exp(m.alpha[:, 0] + measured.static @ m.alpha[:, 1:].T),
    )
    weights, C = odds / odds.sum(axis=1, keepdims=True), 0
    for w, (variance, range_, duration, a, b, smoothness) in zip(weights.T, m.shape, strict=True):
        c = np.sqrt(1 + a**2 + b**2)
        stretched = nodes @ np.linalg.cholesky([[c + a, b], [b, c - a]]) / np.exp(range_)
        scaled = np.column_stack([stretched, step / np.exp(duration)])
        matern = Covariance("matern", np.exp(variance), smoothness=np.exp(smoothness))
        C = C + np.outer(w, w) * matern(cdist(scaled, scaled))
    G, own = m.gains[measured.platform, None] * H, measured.platform == 0
    noise = np.where(measured.platform == TRUTH, 0, np.exp(m.noise)[measured.platform])
    sensor = np.outer(own, own) & (measured.group[:, None] == measured.group)
    return G @ C @ G.T + np.diag(noise) + np.exp(m.noise[-1]) * sensor


@pytest.fixture(scope="module")
def case():
    random = np.random.default_rng(0)
    points = Footprints.points(np.tile(random.random((8, 2)), (3, 1)))
    observed = Measurements.join(
        [
            measure(points, 0, np.repeat([0, 1, 3], 8), np.tile(np.arange(8), 3)),
            measure(pixels(0.75 * random.random((21, 2))), 1, random.integers(4, size=21)),
        ]
    )
    targets = Measurements.join(
        [
            measure(Footprints.points(random.random((3, 2))), TRUTH, 2),
            measure(Footprints.points(random.random((2, 2))), 0, 5),
            measure(pixels(random.random((2, 2)), per_side=3), 1, 1),
        ]
    )
    value = random.multivariate_normal(np.ones(45), dense(observed, mixture()))
    return observed, value, targets


def likelihood(observed, value, count, ordering="separate maxmin"):
    places = observed.places(0.2)
    rank = rank_observations(places, observed.is_point, ordering)
    return Likelihood(observed, value, places, rank, count)


def test_covariances_equal_the_definition_and_are_positive_definite(case):
    both = Measurements.join([case[0], case[2]])
    fast = PairCovariances(both, mixture()).dense()
    np.testing.assert_allclose(fast, dense(both, mixture()), atol=1e-7)
    assert np.linalg.eigvalsh(fast).min() > 0


@pytest.mark.parametrize("ordering", ORDERINGS)
def test_full_conditioning_equals_the_dense_likelihood(case, ordering):
    observed, value, _ = case
    estimate, factor = likelihood(observed, value, 99, ordering).estimate(mixture())
    covariance, Z = dense(observed, mixture()), observed.columns(mixture().gains)
    precision = np.linalg.inv(covariance)
    np.testing.assert_allclose((factor.T @ factor).toarray(), precision, atol=1e-6)
    gram = Z.T @ precision @ Z + COEFFICIENT_PRECISION * np.eye(3)
    best = np.linalg.solve(gram, Z.T @ precision @ value)
    np.testing.assert_allclose(estimate.coefficients, best, atol=1e-6)
    cost = COEFFICIENT_PRECISION * best @ best / 2
    assert estimate.cost == pytest.approx(
        cost - multivariate_normal(Z @ best, covariance).logpdf(value)
    )


def test_the_gradient_matches_finite_differences(case):
    own, m = likelihood(*case[:2], 7), mixture()
    free = np.setdiff1d(np.arange(len(m.vector)), [12, 13, 14])
    gradient, _ = own.score(*own.estimate(m), free)
    numeric = approx_fprime(m.vector, lambda vector: own.estimate(m.like(vector))[0].cost, 1e-6)
    np.testing.assert_allclose(gradient[: len(free)], numeric[free], atol=2e-4)


def test_the_information_equals_fishers(case):
    observed, own, m = case[0], likelihood(*case[:2], 99), mixture()
    free, nudges = np.array([0, 1, 3, 8, 11, 16, 19, 21, 22]), 1e-6 * np.eye(len(m.vector))
    estimate, factor = own.estimate(m)
    precision, turns, shifts = np.linalg.inv(dense(observed, m)), [], []
    for nudge in nudges[free]:
        moved = m.like(m.vector + nudge)
        turns.append(precision @ (dense(observed, moved) - dense(observed, m)) / 1e-6)
        shifts.append(observed.columns(moved.gains) - observed.columns(m.gains))
    means = np.array(shifts) @ estimate.coefficients / 1e-6
    expected = np.einsum("aij,bji->ab", turns, turns) / 2 + means @ precision @ means.T
    information = own.score(estimate, factor, free)[1]
    np.testing.assert_allclose(information[:9, :9], expected, rtol=1e-3, atol=1e-4)


def test_divergence_is_never_negative_and_falls_with_more_neighbours(case):
    whole = np.linalg.slogdet(dense(case[0], mixture()))[1] / 2
    factors = [likelihood(*case[:2], count).factor(mixture()) for count in (1, 3, 10, 44)]
    divergence = np.array([-np.log(last_entries(factor)).sum() - whole for factor in factors])
    assert (np.diff(divergence) < 0).all()
    assert divergence[-1] == pytest.approx(0, abs=1e-6)


def exponential():
    m = Mixture.filled(0, 1, 2, 2)
    m.shape[0, 5], m.gain[:], m.noise[:] = np.log(0.5), 1, -60
    return m


def test_sorted_exponential_data_on_a_line_are_exact_with_one_neighbour():
    xy = np.column_stack([np.random.default_rng(0).random(20), np.zeros(20)])
    factor = likelihood(measure(Footprints.points(xy), 0), xy[:, 0], 1, "joint coordinate").factor(
        exponential()
    )
    covariance = np.linalg.inv((factor.T @ factor).toarray())
    np.testing.assert_allclose(covariance, np.exp(-2 * cdist(xy, xy)), atol=1e-7)


def conditioned(observed, value, targets, estimate):
    both, n = Measurements.join([observed, targets]), len(value)
    joint, Z = dense(both, estimate.mixture), both.columns(estimate.mixture.gains)
    weights = np.linalg.solve(joint[:n, :n], joint[:n, n:]).T
    unseen = Z[n:] - weights @ Z[:n]
    covariance = joint[n:, n:] - weights @ joint[:n, n:] + unseen @ estimate.covariance @ unseen.T
    return weights @ value + unseen @ estimate.coefficients, covariance


def test_predictions_and_simulations_equal_dense_conditioning(case):
    observed, value, targets = case
    estimate, _ = likelihood(observed, value, 99).estimate(mixture())
    mean, covariance = conditioned(observed, value, targets, estimate)
    predictor = Predictor.of(observed, value, 99)
    moments = predictor.moments(targets, [estimate])[:, 0]
    np.testing.assert_allclose(moments, [mean, covariance.diagonal()], atol=1e-6)
    draws = predictor.simulate(targets, estimate, 40_000, np.random.default_rng(0))
    np.testing.assert_allclose(draws.mean(axis=1), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(draws), covariance, atol=0.025)
    few = Predictor.of(observed, value, 9).moments(targets, [estimate])[:, 0]
    assert 0 < (abs(few[0] - mean) / np.sqrt(moments[1])).max() < 1 / 3
    np.testing.assert_allclose(few[1], moments[1], rtol=0.05)


def test_nodes_average_to_an_error_free_pixel_and_a_useless_platform_changes_nothing(case):
    observed, value, _ = case
    m = mixture()
    m.gain[1], m.noise[1] = 1, -60
    estimate = Estimate(m, np.array([1.0, 0.5, 0.0]), np.zeros((3, 3)), 0.0)
    nodes = measure(Footprints.points(observed.footprints.nodes[-4:]), TRUTH, observed.step[-1])
    predictor = Predictor.of(observed, value, 99)
    assert predictor.moments(nodes, [estimate])[0].mean() == pytest.approx(value[-1], abs=1e-5)

    sensors = measure(observed.footprints[:24], 0, observed.step[:24], observed.group[:24])
    alone = Predictor.of(sensors, value[:24], 99).moments(nodes, [estimate])
    assert (predictor.moments(nodes, [estimate])[1] < alone[1]).all()
    m.noise[1] = 30
    np.testing.assert_allclose(predictor.moments(nodes, [estimate]), alone, atol=1e-6)


def test_the_tree_agrees_with_brute_force():
    random = np.random.default_rng(0)
    points, rank = random.random((400, 3)), random.permutation(400)
    distance, tree = cdist(points, points), Tree.of(points)
    order = tree.maxmin(7)
    assert order[0] == 7
    assert all(distance[order[:k]].min(axis=0).argmax() == order[k] for k in range(1, 400))
    for i, found in enumerate(tree.earlier(rank, points, rank[:, None], np.array([6]))):
        earlier = np.flatnonzero(rank < rank[i])
        assert set(found[found >= 0]) == set(earlier[np.argsort(distance[i, earlier])[:6]])


def test_separate_orderings_put_points_first(case):
    observed = case[0]
    for ordering in ORDERINGS:
        rank = rank_observations(observed.places(0.2), observed.is_point, ordering)
        assert sorted(rank) == list(range(45))
        assert (rank[:24].max() == 23) == ordering.startswith("separate")


def test_the_sampler_matches_quadrature(case):
    own = likelihood(*case[:2], 5)
    prior = Family(1.0, True, True, 2, np.ones(2), np.zeros(2, bool), 0.5).prior(1, False, False)
    prior.deviation.vector[2:] = 0  # leaves the variance and the range
    fit = maximise(own, prior, prior.mean)
    grid = prior.mean.vector[:2] + np.indices((24, 24)).reshape(2, -1).T * 0.35 - 3.5
    estimates = [own.estimate(prior.at(values))[0] for values in grid]
    logs = [
        np.linalg.slogdet(e.covariance)[1] / 2 - e.cost - prior.cost(e.mixture) for e in estimates
    ]
    weight = np.exp(np.array(logs) - max(logs))
    chain = metropolis(own, fit, 100, np.random.default_rng(0))
    draws = np.array([next(chain)["vector"][:2] for _ in range(900)])[100:]
    spread = np.sqrt(np.cov(grid.T, aweights=weight, ddof=0).diagonal())
    assert (abs(draws.mean(axis=0) - weight @ grid / weight.sum()) < 0.2 * spread).all()
    np.testing.assert_allclose(draws.std(axis=0), spread, rtol=0.15)
