import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from mlfusion import InputError
from mlfusion.boosting import neighbour_graph


def dense_graph(points, steps, n_neighbors):
    eps = 1e-3 * max(np.hypot(*np.ptp(points, axis=0)) / np.sqrt(np.bincount(steps).max()), 1)
    weights = np.zeros((len(points), len(points)))
    for row, distance in enumerate(cdist(points, points)):
        others = (steps == steps[row]) & (np.arange(len(points)) != row)
        if others.any():
            near = others & (distance <= np.sort(distance[others])[:n_neighbors][-1] + 1e-6)
            weights[row] = near / (distance + eps) / (near / (distance + eps)).sum()
    return (weights + weights.T) / 2


# A small lattice makes ties, replicates and repeated layouts common.
@settings(derandomize=True, deadline=None, database=None, max_examples=80)
@given(st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=1, max_size=30), st.integers(1, 5))
def test_sparse_graph_equals_a_dense_search(rows, n_neighbors):
    rows = np.array(rows)
    points, steps = 100.0 * rows[:, :2], rows[:, 2]
    np.testing.assert_allclose(
        neighbour_graph(points, steps, n_neighbors).toarray(),
        dense_graph(points, steps, n_neighbors),
    )


def test_a_layout_repeated_in_interleaved_steps_has_the_same_edges():
    points = np.repeat(np.random.default_rng(0).uniform(0, 1e4, (9, 2)), 3, axis=0)
    steps = np.tile([2, 0, 1], 9)
    np.testing.assert_allclose(
        neighbour_graph(points, steps).toarray(), dense_graph(points, steps, 4)
    )


@pytest.mark.parametrize("lattice", [False, True])
@pytest.mark.parametrize("n_neighbors", [1, 4])
def test_a_different_subset_of_the_sites_in_each_step(lattice, n_neighbors):
    random = np.random.default_rng(0)
    sites = 100.0 * (random.integers(0, 9, (70, 2)) if lattice else random.uniform(0, 9, (70, 2)))
    # In the thin steps, a site's list of its nearest runs out.
    steps, site = np.nonzero(random.random((12, 70)) < np.tile([0.9, 0.9, 0.9, 0.08], 3)[:, None])
    order = random.permutation(len(site))
    points, steps = sites[site[order]], steps[order]
    np.testing.assert_allclose(
        neighbour_graph(points, steps, n_neighbors).toarray(),
        dense_graph(points, steps, n_neighbors),
    )


def test_replicates_get_a_finite_weight_however_close():
    exact, near = (
        neighbour_graph([[0, 0], [gap, 0], [1000, 0], [0, 1000]]).toarray() for gap in (0, 1e-9)
    )
    np.testing.assert_allclose(exact, near, atol=1e-8)
    assert 0.9 < exact[0, 1] <= 1
    assert np.average([1, 3, 2, 2], weights=exact[2]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [np.nan, 1]],), "row 1"),
        (([0, 1, 2],), "shape"),
        (([[0, 0], [1, 1]], [0]), "one time step for each row"),
        (([[0, 0], [1, 1]], [0, np.nan]), "row 1 is missing"),
        (([[0, 0], [1, 1]], None, 0), "n_neighbors"),
        ((np.zeros((300, 2)),), "one sensor's series"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        neighbour_graph(*arguments)
