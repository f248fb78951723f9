"""The CAR sampler's parts against dense algebra and quadrature. All data are simulated."""

from itertools import islice

import numpy as np
import pytest
from scipy import stats

from mlfusion.geostat.car.lattice import PRIOR_SCALE, SLOPE_VARIANCE, Lattice, Layer
from mlfusion.geostat.car.model import (
    GAIN,
    Model,
    Scene,
    coarse_line,
    draw_cells,
    roughness,
    shift_patches,
)
from mlfusion.geostat.car.sampler import Moves, sample


def dense_precision(lattice):
    n = len(lattice.neighbours)
    adjacency = np.zeros((n, n))
    np.add.at(adjacency, (np.arange(n)[:, None], lattice.neighbours), 1)
    return np.diag(adjacency.sum(axis=1)) - adjacency


def small_scene(seed=0):
    random = np.random.default_rng(seed)
    block = np.kron(np.arange(6).reshape(2, 3), np.ones((2, 2), int))
    cell = np.r_[np.repeat([0, 1, 6, 7], 4), 2, 9]
    coarse = np.r_[random.normal(size=5), np.nan]
    return Scene.gather(block, coarse, cell, random.normal(size=18), random.normal(size=(4, 6)))


@pytest.mark.parametrize("n_neighbours", [4, 8])
def test_the_precision_has_zero_row_sums_and_the_stated_spectrum(n_neighbours):
    lattice, field = Lattice((4, 5), n_neighbours), np.random.default_rng(0).normal(size=20)
    Q = dense_precision(lattice)
    assert (Q == Q.T).all() and not Q.sum(axis=1).any() and np.linalg.matrix_rank(Q) == 19
    assert Q[7, 7] == (Q[7] == -1).sum() == n_neighbours
    assert np.allclose(lattice.to_cells(lattice.eigenvalues * lattice.to_modes(field)), Q @ field)
    assert roughness(field.reshape(4, 5), n_neighbours) == pytest.approx(field @ Q @ field)


def test_draws_of_slope_and_field_match_dense_conditioning():
    random, lattice = np.random.default_rng(0), Lattice((3, 4))
    values, term = random.normal(size=(2, 12))
    layer, modes = Layer(lattice, [term]), lattice.to_modes(values)
    pairs = [layer.draw_mean(modes, 0.5, 2.0, random) for _ in range(3000)]
    draws = np.array([np.r_[slope, lattice.to_cells(field)] for slope, field in pairs])
    design = np.column_stack([term, np.eye(12)])
    precision = design.T @ design / 0.5
    precision[0, 0] += 1 / SLOPE_VARIANCE
    precision[1:, 1:] += dense_precision(lattice) / 2
    covariance = np.linalg.inv(precision)
    assert np.allclose(draws.mean(axis=0), covariance @ design.T @ values / 0.5, atol=0.03)
    assert np.allclose(np.cov(draws.T), covariance, atol=0.02)


def test_draws_of_the_two_variances_match_quadrature():
    random, layer = np.random.default_rng(0), Layer(Lattice((5, 6)), [])
    modes, pair, draws = random.normal(size=30) * np.sqrt(0.1 + layer.spectrum), (1.0, 1.0), []
    for _ in range(4000):
        draws.append(pair := layer.draw_variances(modes, np.zeros(0), *pair, random))
    logs = np.array(np.meshgrid(*[np.linspace(-9, 4, 120)] * 2))
    spread = np.sqrt(np.exp(logs[0])[..., None] + np.exp(logs[1])[..., None] * layer.spectrum[1:])
    density = stats.norm.logpdf(modes[1:], 0, spread).sum(axis=-1)
    weight = np.exp(density - (logs + PRIOR_SCALE / np.exp(logs)).sum(axis=0))
    expected = (logs * weight).sum(axis=(1, 2)) / weight.sum()
    assert np.allclose(np.log(draws).mean(axis=0), expected, atol=0.15)


@pytest.mark.parametrize(("precision", "trust"), [(2.0, 3.0), (0.0, 3.0), (0.0, 0.0)])
def test_cells_match_quadrature_and_without_data_their_prior(precision, trust):
    n, random = 20_000, np.random.default_rng(0)
    level, wet, one = np.zeros(n), np.ones(n), np.ones(n)
    coarse = np.arange(n), 3 - 2 * wet, 2 * one, trust * one, 1.5
    for memory in [0.0, 0.7] * 15:
        fine = -one, precision * one
        draw_cells(level, wet, 0.2 * one, 0.5, fine, coarse, random, memory)
    z = np.linspace(-6, 6, 2001)
    loss = (z - 0.2) ** 2 / 0.5 + precision * (z + 1) ** 2 + trust * (3 - 2 * np.exp(z / 1.5)) ** 2
    mean = np.average(z, weights=np.exp(-loss / 2))
    variance = np.average((z - mean) ** 2, weights=np.exp(-loss / 2))
    assert (level.mean(), level.var()) == pytest.approx((mean, variance), abs=0.015)


def test_patches_match_importance_sampling():
    random, lattice, block = np.random.default_rng(0), Lattice((3, 4)), np.arange(12) // 6
    mean, precision = random.normal(size=12), np.tile([2.0, 0.0], 6)
    covariance = np.linalg.inv(dense_precision(lattice) / 2 + np.diag(precision))
    free = random.multivariate_normal(covariance @ (precision * mean), covariance, 50_000)
    weight = np.exp(-4 * ((1.5 - np.exp(free / 2).reshape(-1, 2, 6).mean(axis=2)) ** 2).sum(axis=1))
    level, field, wet, draws = np.zeros(12), np.zeros(12), np.ones(12), []
    coarse = block, np.full(2, 0.5), np.full(2, 1 / 6), np.full(2, 8.0), 2.0
    for k in range(12_000):
        shift_patches(
            level,
            wet,
            field,
            2.0,
            lattice.neighbours,
            4,
            1 + k % 3,
            (mean, precision),
            coarse,
            random,
        )
        draws.append(level.copy())
    expected = np.average(free, 0, weight)
    assert np.allclose(np.mean(draws, axis=0), expected, atol=0.04)
    assert np.allclose(
        np.var(draws, axis=0), np.average((free - expected) ** 2, 0, weight), rtol=0.12
    )


def test_the_coarse_line_is_integrated_out_exactly():
    means, coarse = np.random.default_rng(0).uniform(0.5, 2, (2, 6))

    def both(means, variance):
        covariance = SLOPE_VARIANCE * (1 + np.outer(means, means)) + variance * np.eye(6)
        dense = stats.multivariate_normal.logpdf(coarse, GAIN * means, covariance)
        return dense - coarse_line(means, coarse, np.ones(6, bool), variance, 0.0, 0.0)[0]

    assert both(means, 0.3) == pytest.approx(both(means**2, 2.0))


NAMES = ["cell_variance", "spatial_variance", "coarse_variance", "fine_variance", "shared_variance"]


def joint_density(model, state, line):
    """The whole model's log density, written out plainly."""
    scene, normal = model.scene, stats.norm.logpdf
    variances = np.array([getattr(state, name) for name in NAMES])
    total = stats.invgamma.logpdf(variances, 1, scale=PRIOR_SCALE).sum()
    total += normal(state.slopes, 0, 10).sum() + normal(state.fine_gain, GAIN)
    rough = state.field @ dense_precision(model.lattice) @ state.field
    total -= (23 * np.log(state.spatial_variance) + rough / state.spatial_variance) / 2
    total += normal(state.level, model.prior_mean(state), np.sqrt(state.cell_variance)).sum()
    own, has = state.fine_variance * state.ratios, scene.count > 0
    noise = own[scene.block][has] / scene.count[has] + state.shared_variance
    total += normal(scene.mean[has], state.level[has], np.sqrt(noise)).sum()
    total -= (scene.freedom * np.log(own) + scene.scatter / own).sum() / 2
    means = scene.block_sums(np.exp(state.level / state.fine_gain)) / scene.size
    if line:
        return (
            total
            + normal(model.gaps(state, means)[model.seen], 0, state.coarse_variance**0.5).sum()
        )
    return total + coarse_line(means, model.coarse, model.seen, state.coarse_variance, 0.0, 0.0)[0]


@pytest.mark.parametrize(
    "move",
    [
        lambda m: m._stretch_field(m.model.lattice.to_modes(m.now.state.field)),
        Moves._tilt,
        Moves._bend,
        Moves._rescale,
        Moves._loosen_coarse,
        lambda m: m._scale("cell_variance"),
        lambda m: m._scale("fine_variance", 0.5),
        lambda m: m._trade("cell_variance", "shared_variance", 0.7),
    ],
)
def test_each_move_is_undone_by_its_opposite_and_has_the_exact_ratio(move):
    random, model = np.random.default_rng(1), Model(small_scene(), aggregate=True)
    start, moves = model.start(random), Moves(model, random, 1)
    start.field = 0.3 * random.normal(size=24)
    start = moves(start, model.lattice.to_modes(start.field))[0]
    scalars, result = [*NAMES, "fine_gain"], {}
    moves._decide = lambda name, new, ratio: result.update(state=new.state, ratio=ratio)

    def pack(state):
        return np.r_[state.level, state.field, state.slopes, [getattr(state, n) for n in scalars]]

    def apply(vector, step=0.03):
        arrays = dict(
            zip(["level", "field", "slopes"], np.split(vector[:-6], [24, 48]), strict=True)
        )
        state = type(start)(**vars(start) | arrays | dict(zip(scalars, vector[-6:], strict=True)))
        moves._hold(state)
        moves._step = lambda name: step
        move(moves)
        return pack(result["state"])

    here = pack(start)
    jacobian = [(apply(here + h) - apply(here - h)) / 2e-6 for h in 1e-6 * np.eye(len(here))]
    there, line = apply(here), move is Moves._loosen_coarse
    change = joint_density(model, result["state"], line) - joint_density(model, start, line)
    assert result["ratio"] == pytest.approx(change + np.linalg.slogdet(jacobian)[1], abs=1e-5)
    assert not np.allclose(there, here) and np.allclose(apply(there, -0.03), here)


def test_aggregation_without_a_shared_error_is_the_base_model():
    base, aggregated = Model(small_scene()), Model(small_scene(), aggregate=True)
    state = aggregated.start(np.random.default_rng(0))
    plain = base.precision(base.start(np.random.default_rng(0)))
    assert (aggregated.precision(state) <= np.minimum(plain, 1 / state.shared_variance)).all()
    state.shared_variance = 1e-12
    assert np.allclose(aggregated.precision(state), plain)


@pytest.mark.parametrize("collapsed", [False, True])
def test_adjacency_affects_only_the_collapsed_blend(collapsed):
    def blend(n_neighbours):
        chain = sample(
            Model(small_scene(), collapsed, False, n_neighbours), 5, np.random.default_rng(0)
        )
        return next(islice(chain, 10, None))["blend"]

    assert np.allclose(blend(4), blend(8), atol=1e-4) != collapsed
