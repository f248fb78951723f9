"""Weighted squared error with a graph penalty, as an XGBoost objective, and the edges of it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numba import njit
from numpy.typing import ArrayLike
from scipy import sparse
from xgboost import DMatrix

from mlfusion.boosting.graph import checked_coordinates, neighbour_graph, number_steps
from mlfusion.boosting.pixels import PixelTerm
from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.errors import InputError


class LaplacianObjective:
    """The loss ``1/2 sum v (f - y)^2 + penalty f'Lf`` (after Zheng 2026, chapter 6).

    XGBoost uses only the diagonal of the Hessian. Since ``L`` is at most twice its own
    diagonal, a tree's step is less than twice the exact Newton step, so the loss falls for
    every penalty as long as the learning rate is at most 1.

    A pixel's nodes mostly move together, so its true diagonal would make a step too long by
    their number. Each node gets its share of the pixel's weight instead, which bounds the
    curvature from above.

    Parameters
    ----------
    target, weight : ndarray of shape (n,)
        ``y`` and ``v``. A row of weight zero is held only by its neighbours.
    graph : sparse array of shape (n, n)
        Symmetric weights of the edges between rows.
    penalty : float
        The weight of the graph term, which has no units.
    pixels : sequence of PixelTerm
        Further terms of the loss, one for each coarse product.
    """

    def __init__(
        self,
        target: Floats,
        weight: Floats,
        graph: sparse.csr_array,
        penalty: float,
        pixels: Sequence[PixelTerm] = (),
    ) -> None:
        self.target = target
        self.weight = weight
        self.pixels = pixels
        # The loss is quadratic, so each gradient is one sparse product with a fixed matrix.
        # A flat list of edges, since rows of uneven length defeat the branch predictor.
        self._edges = _each_edge_once(graph.indptr, graph.indices, graph.data, 2.0 * penalty)
        self.hessian = (weight + 2 * penalty * (graph @ np.ones(len(weight)))).astype(np.float32)
        for term in pixels:
            self.hessian[term.nodes] += term.node_weight

    def loss(self, prediction: Floats) -> float:
        """Return the loss of one prediction for each row."""
        one, other, stiffness = self._edges
        twice = self.weight @ (prediction - self.target) ** 2
        twice += stiffness @ (prediction[one] - prediction[other]) ** 2
        return float(twice / 2 + sum(term.loss(prediction) for term in self.pixels))

    def gradient(self, prediction: Floats) -> Floats:
        """Return ``v (f - y) + 2 penalty L f``, plus the pixels' pull on their nodes."""
        gradient = _gradient(prediction, self.target, self.weight, *self._edges)
        for term in self.pixels:
            gradient[term.nodes] += term.node_weight * term.misfit(prediction)
        return gradient

    def __call__(self, prediction: Floats, _: DMatrix) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian's diagonal, as ``xgboost.train`` asks."""
        return self.gradient(prediction).astype(np.float32), self.hessian


@njit(cache=True, nogil=True)
def _each_edge_once(
    starts: Integers, columns: Integers, weights: Floats, factor: float
) -> tuple[Integers, Integers, Floats]:
    """Return the two ends of each edge of a symmetric graph, and its weight times `factor`."""
    one, other = np.empty(len(columns), np.uint32), np.empty(len(columns), np.uint32)
    stiffness, used = np.empty(len(columns)), 0
    for row in range(len(starts) - 1):
        for edge in range(starts[row], starts[row + 1]):
            one[used], other[used], stiffness[used] = row, columns[edge], factor * weights[edge]
            used += columns[edge] > row
    return one[:used], other[:used], stiffness[:used]


@njit(cache=True, nogil=True)
def _gradient(
    prediction: Floats,
    target: Floats,
    weight: Floats,
    one: Integers,
    other: Integers,
    stiffness: Floats,
) -> Floats:
    gradient = np.empty(len(target))
    for row in range(len(target)):
        gradient[row] = weight[row] * (prediction[row] - target[row])
    for edge in range(len(stiffness)):
        i, j = one[edge], other[edge]
        pull = stiffness[edge] * (np.float64(prediction[i]) - prediction[j])
        gradient[i] += pull
        gradient[j] -= pull
    return gradient


class StepSampler:
    """An objective that shows each tree a random share of the time steps.

    The pulls at the two ends of an edge cancel in a leaf that holds both. Drawing single
    rows would cut edges and leave those pulls as noise, whereas no edge in space and no
    pixel crosses a step.

    Parameters
    ----------
    objective : LaplacianObjective
        The objective of all rows.
    step : ndarray of shape (n,)
        Each row's time step, numbered from zero.
    share : float
        The share of the steps that each tree sees.
    seed : int
        Seed of the draws.
    """

    def __init__(
        self, objective: LaplacianObjective, step: Integers, share: float, seed: int
    ) -> None:
        if not step.any():
            raise InputError(
                f"subsample={share} with a penalty or pixels draws whole time steps, and there is "
                "only one. Set subsample=1, or give the rows' times as steps."
            )
        self.objective = objective
        self.step = step
        self._n_steps = int(step.max()) + 1
        self._n_drawn = max(1, round(share * self._n_steps))
        self._random = np.random.default_rng(seed)

    def __call__(self, prediction: Floats, data: DMatrix) -> tuple[Floats, Floats]:
        """Return the objective's gradient and Hessian, with zeros outside the drawn steps."""
        gradient, hessian = self.objective(prediction, data)
        drawn = (self._random.permutation(self._n_steps) < self._n_drawn)[self.step]
        return gradient * drawn, hessian * drawn


def loss_graph(
    coordinates: ArrayLike,
    steps: ArrayLike | None,
    labelled: Mask,
    penalty: float,
    time_penalty: float,
    n_neighbors: int,
) -> sparse.csr_array:
    """Return the edges in space and in time, each kind multiplied by its penalty."""
    n_rows = len(labelled)
    graph = sparse.csr_array((n_rows, n_rows))
    if (penalty or time_penalty) and np.shape(coordinates) != (n_rows, 2):
        raise InputError(
            f"A penalty needs the place of each row, with shape ({n_rows}, 2), but the coordinates "
            f"have shape {np.shape(coordinates)}. Give X columns 'x' and 'y' in metres, pass "
            "coordinates= to fit, or set penalty=0."
        )
    if penalty:
        step = number_steps(steps, n_rows)
        graph = space_edges(coordinates, step, labelled, n_neighbors)
        graph.data *= penalty
    if time_penalty:
        graph = graph + time_penalty * time_edges(coordinates, steps)
    return graph


def space_edges(
    coordinates: ArrayLike, step: Integers, labelled: Mask, n_neighbors: int
) -> sparse.csr_array:
    """Join the readings to each other, and the unlabelled nodes to whatever is nearest.

    The readings keep the graph that they have without nodes. Where nodes outnumber them, the
    nodes' edges are scaled down to match, so that a finer lattice is not a stronger penalty.
    """
    everything = neighbour_graph(coordinates, step, n_neighbors)
    if labelled.all():
        return everything
    pick = sparse.eye_array(len(step), format="csr")[labelled]
    readings = neighbour_graph(np.asarray(coordinates)[labelled], step[labelled], n_neighbors)
    of_nodes = everything - pick.T @ everything[labelled][:, labelled] @ pick
    share = min(1.0, labelled.sum() / (~labelled).sum())
    return sparse.csr_array(pick.T @ readings @ pick + share * of_nodes)


def time_edges(coordinates: ArrayLike, steps: ArrayLike | None) -> sparse.csr_array:
    """Join each row to the rows at its place in the step at which that place next has one.

    An edge weighs ``1 / (2 gap)``, with the gap in units of the shortest between two steps, so
    a row of an unbroken series has a total of one. Replicates share their edges' weight.
    """
    points = checked_coordinates(coordinates).round(6)
    step = number_steps(steps, len(points))
    if not step.any():
        return sparse.csr_array((len(step), len(step)))
    labels = pd.Index(steps)[np.unique(step, return_index=True)[1]]
    if labels.dtype.kind not in "iufmM":
        raise InputError(
            f"time_penalty needs the time between steps, but they are labels such as "
            f"{labels[0]!r}. Give steps as numbers or times."
        )
    clock = np.asarray((labels - labels[0]) / (labels[1:] - labels[:-1]).min(), dtype=float)

    place = pd.factorize(points[:, 0] + 1j * points[:, 1])[0]
    keys, visit, size = np.unique(
        place * len(clock) + step, return_inverse=True, return_counts=True
    )
    where, when = np.divmod(keys, len(clock))
    earlier = np.flatnonzero(where[1:] == where[:-1])
    weight = 0.5 / (clock[when[earlier + 1]] - clock[when[earlier]])
    chain = sparse.csr_array((weight, (earlier, earlier + 1)), shape=(len(keys), len(keys)))
    member = sparse.csr_array((1 / size[visit], (np.arange(len(step)), visit)))
    return sparse.csr_array(member @ (chain + chain.T) @ member.T)
