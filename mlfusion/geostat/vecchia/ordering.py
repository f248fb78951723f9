"""The order in which observations condition on each other (Guinness 2018; Kathuria 2021)."""

from typing import NamedTuple, Self

import numpy as np

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.errors import InputError
from mlfusion.core.runtime.compilation import jit

RULES = ("maxmin", "random", "middle-out", "coordinate")
ORDERINGS = tuple(f"{kind} {rule}" for kind in ("separate", "joint") for rule in RULES)
_LEAF = 24
_search = jit()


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


class Tree(NamedTuple):
    """A k-d tree for two searches that SciPy's lacks: the farthest point, and earlier neighbours.

    It is balanced, and the children of node ``k`` are ``2 k + 1`` and ``2 k + 2``.

    Attributes
    ----------
    order : ndarray of shape (n,)
        The points' numbers, leaf by leaf, so that neighbours stand together.
    points : ndarray of shape (n, 3)
        In that order.
    span : ndarray of shape (n_nodes, 2)
        Where each node's points start and end.
    box : ndarray of shape (n_nodes, 2, 3)
        Their lowest and highest coordinates.
    """

    order: Integers
    points: Floats
    span: Integers
    box: Floats

    @classmethod
    def of(cls, points: Floats) -> Self:
        """Build the tree of at least one point."""
        depth = int(np.ceil(np.log2(max(len(points) / _LEAF, 1))))
        return cls(*_build(np.ascontiguousarray(points, dtype=float), 2 ** (depth + 1) - 1))

    def maxmin(self, first: int) -> Integers:
        """Order the points from `first`, so that each is the farthest from those before it."""
        start = int(np.flatnonzero(self.order == first)[0])
        return self.order[_maxmin(self.points, self.span, self.box, start)]

    def earlier(
        self,
        rank: Integers,
        places: Floats,
        limits: Integers,
        counts: Integers,
        stretches: Floats | None = None,
    ) -> Integers:
        """Find neighbours in rounds, each of which adds the nearest points not yet taken.

        Parameters
        ----------
        rank : ndarray of shape (n,)
            Each point's position in some ordering.
        places : ndarray of shape (m, 3)
        limits : ndarray of shape (m, n_rounds)
            Only points of a lower rank count.
        counts, stretches : ndarray of shape (n_rounds,)
            How many points a round adds, and its factor on distances along the third axis.

        Returns
        -------
        ndarray of shape (m, counts.sum())
            The points' numbers. Where there are too few, a row starts with -1.
        """
        stretches = np.ones(len(counts)) if stretches is None else stretches
        rounds = np.ascontiguousarray(limits), np.asarray(counts), stretches**2
        found = _earlier(self.points, self.span, self.box, rank[self.order], places, *rounds)
        return np.where(found < 0, -1, self.order[found])


@_search
def _build(points: Floats, n_nodes: int) -> tuple[Integers, Floats, Integers, Floats]:
    order, points = np.arange(len(points)), points.copy()
    span, box = np.zeros((n_nodes, 2), dtype=np.intp), np.empty((n_nodes, 2, 3))
    span[0, 1] = len(points)
    for node in range(n_nodes):
        start, end = span[node, 0], span[node, 1]
        for k in range(3):
            along = points[start:end, k]
            box[node, 0, k], box[node, 1, k] = along.min(), along.max()
        if node < n_nodes // 2:
            axis = np.argmax(box[node, 1] - box[node, 0])
            sort = start + np.argsort(points[start:end, axis], kind="mergesort")
            order[start:end], points[start:end] = order[sort], points[sort]
            span[2 * node + 1, 0], span[2 * node + 2, 1] = start, end
            span[2 * node + 1, 1] = span[2 * node + 2, 0] = (start + end) // 2
    return order, points, span, box


@jit(inline="always")
def _to_box(box: Floats, node: int, x: float, y: float, t: float, stretch: float) -> float:
    east = max(box[node, 0, 0] - x, x - box[node, 1, 0], 0.0)
    north = max(box[node, 0, 1] - y, y - box[node, 1, 1], 0.0)
    later = max(box[node, 0, 2] - t, t - box[node, 1, 2], 0.0)
    return east * east + north * north + stretch * later * later


@jit(inline="always")
def _to_point(points: Floats, i: int, x: float, y: float, t: float, stretch: float) -> float:
    return (points[i, 0] - x) ** 2 + (points[i, 1] - y) ** 2 + stretch * (points[i, 2] - t) ** 2


@_search
def _maxmin(points: Floats, span: Integers, box: Floats, chosen: int) -> Integers:
    """Each node knows its farthest point, so a choice visits only the nodes that it can change."""
    order, gap = np.empty(len(points), dtype=np.intp), np.full(len(points), np.inf)
    farthest, visited = span[:, 0].copy(), np.zeros(len(span), dtype=np.intp)
    widest = np.full(len(span), np.inf)
    for position in range(len(points)):
        order[position], gap[chosen] = chosen, -1.0
        x, y, t = points[chosen, 0], points[chosen, 1], points[chosen, 2]
        done, count = 0, 1
        while done < count:
            node = visited[done]
            done += 1
            for child in range(2 * node + 1, min(2 * node + 3, len(span))):
                holds = span[child, 0] <= chosen < span[child, 1]
                if holds or _to_box(box, child, x, y, t, 1.0) < widest[child]:
                    visited[count] = child
                    count += 1
        for k in range(count - 1, -1, -1):
            node = visited[k]
            if node < len(span) // 2:
                child = 2 * node + 1 + (widest[2 * node + 2] > widest[2 * node + 1])
                widest[node], farthest[node] = widest[child], farthest[child]
                continue
            widest[node] = -1.0
            for i in range(span[node, 0], span[node, 1]):
                gap[i] = min(gap[i], _to_point(points, i, x, y, t, 1.0))
                if gap[i] > widest[node]:
                    widest[node], farthest[node] = gap[i], i
        chosen = farthest[0]
    return order


@_search
def _earlier(
    points: Floats,
    span: Integers,
    box: Floats,
    rank: Integers,
    places: Floats,
    limits: Integers,
    counts: Integers,
    stretches: Floats,
) -> Integers:
    least = np.empty(len(span), dtype=np.intp)
    for node in range(len(span) - 1, -1, -1):
        if node < len(span) // 2:
            least[node] = min(least[2 * node + 1], least[2 * node + 2])
        else:
            least[node] = rank[span[node, 0] : span[node, 1]].min()
    found, taken_by = np.full((len(places), counts.sum()), -1), np.full(len(points), -1)
    best, distance = np.empty(counts.max(), dtype=np.intp), np.empty(counts.max())
    stack = np.empty(128, dtype=np.intp)
    for row in range(len(places)):
        x, y, t, free = places[row, 0], places[row, 1], places[row, 2], found.shape[1]
        for turn in range(len(counts)):
            wanted, limit, stretch = counts[turn], limits[row, turn], stretches[turn]
            size, bound, top, stack[0] = 0, np.inf, min(wanted, 1), 0
            while top:
                top -= 1
                node = stack[top]
                if least[node] >= limit or _to_box(box, node, x, y, t, stretch) >= bound:
                    continue
                if node < len(span) // 2:
                    near, far = 2 * node + 1, 2 * node + 2
                    if _to_box(box, far, x, y, t, stretch) < _to_box(box, near, x, y, t, stretch):
                        near, far = far, near
                    stack[top], stack[top + 1] = far, near
                    top += 2
                    continue
                for i in range(span[node, 0], span[node, 1]):
                    gap = _to_point(points, i, x, y, t, stretch)
                    if gap >= bound or rank[i] >= limit or taken_by[i] == row:
                        continue
                    size = min(size + 1, wanted)
                    k = size - 1
                    while k and distance[k - 1] > gap:
                        best[k], distance[k] = best[k - 1], distance[k - 1]
                        k -= 1
                    best[k], distance[k] = i, gap
                    if size == wanted:
                        bound = distance[size - 1]
            for k in range(size):
                free -= 1
                found[row, free], taken_by[best[k]] = best[k], row
    return found
