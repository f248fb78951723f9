"""Evaluate shallow trees on many rows at once, with XGBoost's results to the last bit.

Every tree is padded to a complete one of depth four. All fifteen of its tests are then made
for every row, without a branch, so that the compiler can treat several rows an instruction.
"""

import json
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from xgboost import Booster

from mlfusion.core.arrays import Floats
from mlfusion.core.runtime.compilation import jit

_DEPTH = 4
_SPLITS = 2**_DEPTH - 1
# Rows at a time, so that their columns stay in the processor's cache.
_BLOCK = 512


class Forest(NamedTuple):
    """Complete trees, one a row, in which node ``i`` has the children ``2i + 1`` and ``2i + 2``.

    Attributes
    ----------
    column : ndarray of shape (n_trees, 15)
        Twice the feature that a node tests, plus one if a missing value goes left.
    threshold : ndarray of shape (n_trees, 15)
        Smaller values go left.
    leaf : ndarray of shape (n_trees, 16)
    n_features : int
    """

    column: np.ndarray
    threshold: np.ndarray
    leaf: np.ndarray
    n_features: int

    def predict(self, matrix: np.ndarray) -> Floats | None:
        """Sum the leaves of each row; None for a wrong width, or a value beyond single precision.

        The matrix holds floats, and is read fastest in Fortran order.
        """
        if matrix.shape[1] != self.n_features:
            return None
        total = np.empty(len(matrix))
        finite = _evaluate(matrix, self.column, self.threshold, self.leaf, total)
        return total if finite else None


# Kept beside the boosters, so that it is never saved with a model and never outlives a refit.
_FORESTS: WeakKeyDictionary[Booster, Forest | None] = WeakKeyDictionary()


def forest_of(booster: Booster) -> Forest | None:
    """Return a booster's trees as arrays, or None if any is deep or splits on categories."""
    if booster not in _FORESTS:
        _FORESTS[booster] = _flatten(booster)
    return _FORESTS[booster]


def _flatten(booster: Booster) -> Forest | None:
    learner = json.loads(booster.save_raw("json"))["learner"]
    if (
        "c" in (booster.feature_types or ())
        or learner["gradient_booster"]["name"] != "gbtree"
        or learner["objective"]["name"] != "reg:squarederror"
        or np.ravel(json.loads(learner["learner_model_param"]["base_score"])).tolist() != [0]
    ):
        return None
    trees, n_features = learner["gradient_booster"]["model"]["trees"], booster.num_features()
    columns, values = [], []
    for tree in trees:
        left, right = tree["left_children"], tree["right_children"]
        # A leaf above the last level stands in for both of its children.
        nodes = [0]
        for position in range(_SPLITS):
            node = nodes[position]
            nodes += (node, node) if left[node] < 0 else (left[node], right[node])
        if any(left[node] >= 0 for node in nodes[_SPLITS:]):
            return None
        feature, default_left = tree["split_indices"], tree["default_left"]
        columns.append([2 * feature[node] + default_left[node] for node in nodes[:_SPLITS]])
        values.append([tree["split_conditions"][node] for node in nodes])
    if not trees or np.min(columns) < 0 or np.max(columns) >= 2 * n_features:
        return None
    value = np.array(values, dtype=np.float32)
    # A missing value that goes left is read as minus infinity, which must be below them all.
    threshold = np.maximum(value[:, :_SPLITS], np.finfo(np.float32).min)
    return Forest(np.array(columns, np.uint32), threshold, value[:, _SPLITS:].copy(), n_features)


@jit()
def _evaluate(
    matrix: np.ndarray, column: np.ndarray, threshold: np.ndarray, leaf: np.ndarray, out: Floats
) -> bool:
    # The padding keeps the columns from competing for the same lines of the cache.
    block = np.empty((2 * matrix.shape[1], _BLOCK + 16), np.float32)
    total = np.empty(_BLOCK, np.float32)
    for start in range(0, len(matrix), _BLOCK):
        size = min(_BLOCK, len(matrix) - start)
        infinite = False
        for feature in range(matrix.shape[1]):
            values = matrix[:, feature][start : start + size]
            for row in range(size):
                value = np.float32(values[row])
                infinite |= abs(value) == np.inf
                block[2 * feature, row] = value
                block[2 * feature + 1, row] = value if value == value else np.float32(-np.inf)
        if infinite:
            return False
        total[:] = 0
        _add_trees(block, size, column, threshold, leaf, total)
        for row in range(size):
            out[start + row] = total[row]
    return True


@jit()
def _add_trees(
    x: np.ndarray,
    size: int,
    column: np.ndarray,
    threshold: np.ndarray,
    leaf: np.ndarray,
    total: np.ndarray,
) -> None:
    # Spelt out in scalars, without which the loop over rows is not vectorised.
    for tree in range(len(leaf)):
        c0, c1, c2, c3, c4, c5, c6, c7, c8, c9, c10, c11, c12, c13, c14 = column[tree]
        t0, t1, t2, t3, t4, t5, t6, t7, t8, t9, t10, t11, t12, t13, t14 = threshold[tree]
        v0, v1, v2, v3, v4, v5, v6, v7, v8, v9, v10, v11, v12, v13, v14, v15 = leaf[tree]
        for row in range(size):
            n7 = v0 if x[c7, row] < t7 else v1
            n8 = v2 if x[c8, row] < t8 else v3
            n3 = n7 if x[c3, row] < t3 else n8
            n9 = v4 if x[c9, row] < t9 else v5
            n10 = v6 if x[c10, row] < t10 else v7
            n4 = n9 if x[c4, row] < t4 else n10
            n1 = n3 if x[c1, row] < t1 else n4
            n11 = v8 if x[c11, row] < t11 else v9
            n12 = v10 if x[c12, row] < t12 else v11
            n5 = n11 if x[c5, row] < t5 else n12
            n13 = v12 if x[c13, row] < t13 else v13
            n14 = v14 if x[c14, row] < t14 else v15
            n6 = n13 if x[c6, row] < t6 else n14
            n2 = n5 if x[c2, row] < t2 else n6
            total[row] += n1 if x[c0, row] < t0 else n2
