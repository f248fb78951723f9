import numpy as np
import pytest

from mlfusion.boosting import neighbour_graph
from mlfusion.boosting.objective import LaplacianObjective, StepSampler

STEP = np.repeat(np.arange(4), 6)


def problem(penalty):
    random = np.random.default_rng(0)
    target, prediction = random.normal(size=(2, 24))
    graph = neighbour_graph(random.uniform(0, 1000, (24, 2)), STEP, n_neighbors=2)
    return LaplacianObjective(target, random.uniform(0, 3, 24), graph, penalty), graph, prediction


def test_loss_is_weighted_error_plus_differences_along_edges():
    objective, graph, f = problem(0.7)
    error = (objective.weight * (f - objective.target) ** 2).sum() / 2
    roughness = (graph.toarray() * np.subtract.outer(f, f) ** 2).sum() / 2
    assert objective.loss(f) == pytest.approx(error + 0.7 * roughness)


@pytest.mark.parametrize("penalty", [0, 0.3, 1000])
def test_gradient_and_hessian_match_finite_differences(penalty):
    objective, _, f = problem(penalty)
    gradient, hessian = objective(f, None)
    h = 0.01
    up = np.array([objective.loss(f + nudge) for nudge in h * np.eye(len(f))])
    down = np.array([objective.loss(f - nudge) for nudge in h * np.eye(len(f))])
    np.testing.assert_allclose(gradient, (up - down) / (2 * h), rtol=1e-5)
    np.testing.assert_allclose(hessian, (up - 2 * objective.loss(f) + down) / h**2, rtol=1e-5)


def test_sampler_keeps_or_drops_whole_steps():
    objective, _, f = problem(5)
    sampler = StepSampler(objective, STEP, share=0.5, seed=0)
    draws = set()
    for _ in range(20):
        gradient, hessian = sampler(f, None)
        kept = (hessian > 0).reshape(4, 6)
        assert sorted(kept.sum(axis=1)) == [0, 0, 6, 6]
        np.testing.assert_array_equal(gradient, objective(f, None)[0] * kept.ravel())
        draws.add(kept.tobytes())
    assert len(draws) > 1
