"""The order in which observations condition on each other (Guinness 2018; Kathuria 2021)."""

from __future__ import annotations

import numpy as np

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.errors import InputError
from mlfusion.geostat.vecchia.tree import Tree

RULES = ("maxmin", "random", "middle-out", "coordinate")
ORDERINGS = tuple(f"{kind} {rule}" for kind in ("separate", "joint") for rule in RULES)


def rank_observations(places: Floats, is_point: Mask, ordering: str, seed: int = 0) -> Integers:
    """Return each observation's position in an ordering.

    Parameters
    ----------
    places : ndarray of shape (n, 3)
        Centroids, and time as a length.
    is_point : ndarray of shape (n,)
    ordering : str
        One of `ORDERINGS`. The separate ones put all points before all pixels.
    seed : int
        Of the random rule.
    """
    if ordering not in ORDERINGS:
        raise InputError(f"There is no ordering {ordering!r}. Choose from {', '.join(ORDERINGS)}.")
    kind, rule = ordering.split()
    groups = [is_point, ~is_point] if kind == "separate" else [np.ones(len(places), dtype=bool)]
    random = np.random.default_rng(seed)
    order = [np.flatnonzero(g)[_order(places[g], rule, random)] for g in groups if g.any()]
    return np.argsort(np.concatenate(order))


def _order(places: Floats, rule: str, random: np.random.Generator) -> Integers:
    if rule == "random":
        return random.permutation(len(places))
    if rule == "coordinate":
        return np.argsort(places.sum(axis=1), kind="stable")
    outwards = np.argsort(((places - places.mean(axis=0)) ** 2).sum(axis=1), kind="stable")
    return outwards if rule == "middle-out" else Tree.of(places).maxmin(int(outwards[0]))
