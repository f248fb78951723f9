"""Gaps in the covariates of a linear trend: what stands in for them, and what that costs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Floats, Integers, Mask

# `gap_variance` is rough, so an interval with more than this share of it is unsupported.
MOST_UNSEEN = 0.5
_FILL_ROUNDS = 5


def fill_gaps(column: Floats, step: Integers, site: Integers) -> Floats:
    """Fill the gaps of a centred column with a level for the step plus an offset for the site."""
    given = ~np.isnan(column)
    if given.all():
        return column
    fitted = np.zeros(len(column))
    for group in [np.unique(step, return_inverse=True)[1], site] * _FILL_ROUNDS:
        rest = np.bincount(group, np.where(given, column - fitted, 0))
        fitted += (rest / np.bincount(group, given).clip(min=1))[group]
    return np.where(given, column, fitted)


def gap_variance(missing: Mask, slopes: Floats, design: Floats, step: Integers) -> Floats:
    """Return the variance of the part of the trend that each target cannot see.

    A missing covariate is taken to vary as it does between the sensors of one step.

    Parameters
    ----------
    missing : ndarray of shape (n, p)
        Which covariates the targets lack.
    slopes : ndarray of shape (p,)
    design, step : ndarray of shape (m, p) and (m,)
        The covariates at the readings, without gaps, and the readings' steps.
    """
    departure = design - pd.DataFrame(design).groupby(step).transform("mean").to_numpy()
    covariance = departure.T @ departure / max(len(step) - len(np.unique(step)), 1)
    unseen = missing * slopes
    return np.einsum("ij,ij->i", unseen @ covariance, unseen)
