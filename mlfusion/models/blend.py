"""Convex weights over a model's members."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from mlfusion.core.arrays import Floats, Integers

_DRAWS = 50


def blend_weights(members: Floats, value: Floats, unit: Integers) -> Floats:
    """Choose non-negative weights that sum to one, from held-out predictions.

    This is stacked regression (Breiman 1996). The best weights for a few sensors fit their
    luck, so they are averaged over a Bayesian bootstrap of the sensors (Rubin 1981), which
    spreads them as far as the evidence is in doubt.

    Parameters
    ----------
    members : ndarray of shape (n, n_members)
    value, unit : ndarray of shape (n,)
    """
    n_members = members.shape[1]
    errors = members - value[:, None]
    if n_members == 1 or not errors.any():
        return np.full(n_members, 1 / n_members)
    errors = errors / np.sqrt((errors**2).sum(axis=0).mean())
    products = (errors[:, :, None] * errors[:, None]).reshape(len(errors), -1)
    position = np.unique(unit, return_inverse=True)[1]
    grams = np.column_stack([np.bincount(position, product) for product in products.T])
    draws = np.random.default_rng(0).exponential(size=(_DRAWS, len(grams))) @ grams
    return np.mean([_best(gram.reshape(n_members, -1)) for gram in draws], axis=0)


def _best(gram: Floats) -> Floats:
    """Minimise ``w' gram w`` over the simplex.

    Adding ``(1 - sum w)^2`` and rescaling gives the same answer by non-negative least squares.
    """
    root = np.linalg.cholesky(gram + 1e-9 * np.eye(len(gram))).T
    weights = nnls(np.vstack([root, np.ones(len(gram))]), np.append(np.zeros(len(gram)), 1))[0]
    return weights / weights.sum()
