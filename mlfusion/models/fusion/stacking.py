"""Convex weights over a model's members."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from mlfusion.core.arrays import Floats

# The prior weights count as much as this many sensors.
_PRIOR_SENSORS = 5


def blend_weights(errors: Floats, n_sensors: int, prior: Floats) -> Floats:
    """Choose non-negative weights that sum to one, from held-out errors.

    This is stacked regression (Breiman 1996). The best weights for a few sensors fit their
    luck, so they are pulled towards `prior`, and the less so the more sensors there are.

    Parameters
    ----------
    errors : ndarray of shape (n, n_members)
    n_sensors : int
        How many sensors the errors come from.
    prior : ndarray of shape (n_members,)
    """
    if not errors.any():
        return prior
    errors = errors / abs(errors).max()
    gram = errors.T @ errors / (errors**2).sum(axis=0).mean()
    best = _on_simplex(gram)
    # On the simplex, w - prior is linear in w, so the pull is one more quadratic form.
    departure = np.eye(len(prior)) - prior[:, None]
    pull = _PRIOR_SENSORS / n_sensors * (best @ gram @ best)
    return _on_simplex(gram + pull * departure.T @ departure)


def _on_simplex(gram: Floats) -> Floats:
    """Minimise ``w' gram w`` over the simplex.

    Adding ``(1 - sum w)^2`` and rescaling gives the same answer by non-negative least squares.
    """
    root = np.linalg.cholesky(gram + 1e-9 * np.eye(len(gram))).T
    weights = nnls(np.vstack([root, np.ones(len(gram))]), np.append(np.zeros(len(gram)), 1))[0]
    return weights / weights.sum()
