"""The edges of the loss: between sensors, through the map's nodes, and along time."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from mlfusion.boosting.graph import checked_coordinates, neighbour_graph, number_steps
from mlfusion.core.arrays import Integers, Mask
from mlfusion.core.errors import InputError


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
