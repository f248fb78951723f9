"""The weighted quantile beneath every calibrator."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import CalibrationWarning, InputError
from mlfusion.core.settings import check_level, synonym

# Nine weights of 0.1 must reach 0.9, whatever the round-off.
SLACK = 1 - 1e-10


def _either_level(confidence_level: float | None, level: float | None) -> float:
    _, given = synonym(None, confidence_level=confidence_level, level=level)
    check_level(given)
    return given


def fewest_scores(level: float) -> int:
    """Return how many exchangeable scores a finite conformal interval needs."""
    return math.ceil(SLACK * level / (1 - level))


def weighted_quantile(
    scores: ArrayLike,
    level: float | None = None,
    weights: ArrayLike | None = None,
    *,
    own_weight: float = 0.0,
    confidence_level: float | None = None,
) -> float:
    """Return the smallest score whose cumulative weight reaches `confidence_level` of the total.

    Parameters
    ----------
    scores : array-like of shape (m,)
    confidence_level, level : float
        Between 0 and 1, under either name.
    weights : array-like of shape (m,), optional
        Not negative; ones by default.
    own_weight : float, default 0
        The weight of the target's own unknown score, which is placed at infinity (Tibshirani,
        Barber, Candes and Ramdas 2019).

    Returns
    -------
    float
        Infinite if the scores' weight falls short.

    Examples
    --------
    >>> weighted_quantile([1, 2, 3], 0.5, weights=[1, 1, 4])
    3.0
    """
    level = _either_level(confidence_level, level)
    scores = np.asarray(scores, dtype=float)
    weights = np.ones_like(scores) if weights is None else np.asarray(weights, dtype=float)
    if scores.ndim != 1 or weights.shape != scores.shape:
        raise InputError(
            f"scores has shape {scores.shape} and weights {weights.shape}. Give both shape (m,)."
        )
    if np.isnan(scores).any() or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("Scores must not be NaN, and weights must be finite and not negative.")
    if not weights.any():
        return math.inf
    order = np.argsort(scores)
    cumulative = np.cumsum(weights[order])
    rank = np.searchsorted(cumulative, SLACK * level * (cumulative[-1] + own_weight))
    return float(scores[order[rank]]) if rank < len(scores) else math.inf


def conformal_quantile(
    scores: ArrayLike,
    level: float | None = None,
    groups: ArrayLike | None = None,
    *,
    confidence_level: float | None = None,
) -> float:
    """Return the bound that a new score stays under with probability at least `confidence_level`.

    Parameters
    ----------
    scores : array-like of shape (m,)
        From data that the model never saw.
    confidence_level, level : float
        Between 0 and 1, under either name.
    groups : array-like of shape (m,), optional
        The sensor of each score. Sensors are then the exchangeable units, and the bound holds
        for a score of a new sensor (Dunn, Wasserman and Ramdas 2023; Lee, Barber and Willett
        2023).

    Returns
    -------
    float
        Infinite, with a `CalibrationWarning`, below ``level / (1 - level)`` scores or groups.

    Examples
    --------
    >>> conformal_quantile(range(1, 10), 0.9)
    9.0
    """
    level = _either_level(confidence_level, level)
    weights = np.ones(np.shape(scores)) if groups is None else equal_shares(np.asarray(groups))
    bound = weighted_quantile(scores, level, weights, own_weight=1.0)
    if (count := round(weights.sum())) < fewest_scores(level):
        warnings.warn(
            f"A {100 * level:g}% interval needs at least {fewest_scores(level)} calibration "
            f"{'scores' if groups is None else 'sensors'}, and there are {count}, "
            "so it is infinite.",
            CalibrationWarning,
            stacklevel=2,
        )
    return bound


def equal_shares(groups: Integers) -> Floats:
    """Weigh rows so that each group's weights sum to one, however long its record."""
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return 1 / sizes[group]
