"""Blend the base predictions with convex weights, and give the blend an error scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.rows import Rows
from mlfusion.core.data.splitters import predict_folds
from mlfusion.features.base import Columns
from mlfusion.models.cross_fit import HeldOut
from mlfusion.models.fusion.error_scale import ErrorScale, is_too_few

# The prior weights count as much as this many sensors.
_PRIOR_SENSORS = 5


@dataclass(frozen=True)
class Stacker:
    """The members' weights and the blend's error scale, fitted to held-out base predictions.

    Attributes
    ----------
    members : list of str
    prior, weights : ndarray of shape (n_members,)
        Before any evidence, and as fitted.
    bounds : (low, high)
    error_scale : ErrorScale
    """

    members: list[str]
    prior: Floats
    weights: Floats
    bounds: tuple[float, float]
    error_scale: ErrorScale

    @classmethod
    def fit(
        cls, base: Columns, rows: Rows, bounds: tuple[float, float], prior: Mapping[str, float]
    ) -> Stacker:
        """Fit to readings, and their base predictions by learners that never saw them."""
        names, shares = list(prior), np.array(list(prior.values())) / sum(prior.values())
        members = np.column_stack([base[name] for name in names])
        errors = members.clip(*bounds) - rows.value[:, None]
        weights = blend_weights(errors, len(np.unique(rows.group)), shares)
        columns = _blended(base, members, shares, weights, bounds)
        return cls(names, shares, weights, bounds, ErrorScale.fit(columns, rows, bounds))

    def predict(self, base: Columns) -> Floats:
        """Blend the members."""
        return self._blended(base)["prediction"]

    def assess(self, base: Columns) -> tuple[Floats, Floats]:
        """Return the blend, and its uncalibrated error scales below and above: shape (n, 2)."""
        columns = self._blended(base)
        return columns["prediction"], self.error_scale.predict(columns)

    def cross_assess(
        self, base: Columns, rows: Rows, fold: Integers, n_jobs: int | None
    ) -> HeldOut:
        """Assess the rows that this was fitted to, each fold by a stacker that lacks it."""
        # A handful of sensors cannot be split again; their interval is model-based anyway.
        if is_too_few(rows):
            return HeldOut(rows, *self.assess(base))
        prior = dict(zip(self.members, self.prior, strict=True))

        def assess(own: Mask) -> tuple[Floats, Floats]:
            return self.fit(taken(base, ~own), rows[~own], self.bounds, prior).assess(
                taken(base, own)
            )

        return HeldOut(rows, *predict_folds(assess, fold, n_jobs, "Calibrating"))

    def _blended(self, base: Columns) -> Columns:
        members = np.column_stack([base[name] for name in self.members])
        return _blended(base, members, self.prior, self.weights, self.bounds)


def joined(parts: Sequence[Columns]) -> Columns:
    """Put base predictions end to end, keeping the columns that every part has."""
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def taken(base: Columns, which: Mask) -> Columns:
    """Return the base predictions of a part of the rows."""
    return {name: column[which] for name, column in base.items()}


def _blended(
    base: Columns, members: Floats, prior: Floats, weights: Floats, bounds: tuple[float, float]
) -> Columns:
    disagreement, members = members[:, prior > 0].std(axis=1), members.clip(*bounds)
    # Taken about one member, so that members who agree give exactly their value.
    prediction = members[:, 0] + (members - members[:, :1]) @ weights
    return base | {"prediction": prediction, "disagreement": disagreement}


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
