"""Fit a walk of images: its drift by regression, and its covariances to variograms of change."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import nnls

from mlfusion.core.arrays import Floats, Mask
from mlfusion.geostat.covariance.stationary import Covariance
from mlfusion.products.temporal.kalman import Walk

FEWEST_STEPS = 3  # between images, for a drift
_FEWEST_CELLS = 10  # in a moment
_GAIN_SD = 0.5  # of the prior around 1
_EVEN_SPLIT = 0.3  # weight of the prior that lasting and passing change are equal
_LEAST_SHARE = 1e-3  # of the variance in each white part, which keeps the solver quick
_REACH = 3  # images between the two of a difference
_DEFAULT_RANGE, _DEFAULT_DAYS = 30.0, 100.0


def fit_drift(images: Floats, changes: Floats, days: Floats, usable: Mask) -> Floats | None:
    """Regress the images' steps on the changes expected of them, and on their length.

    The errors of one step share its weather, so a step counts as one observation against a
    prior centred on a gain of 1 and no trend.

    Parameters
    ----------
    images : ndarray of shape (n_images, ny, nx)
    changes : ndarray of shape (n_images - 1, ny, nx)
    days : ndarray of shape (n_images,)
    usable : ndarray of bool, shape (n_images - 1,)

    Returns
    -------
    ndarray of shape (2,), or None if there are too few steps
        The gain, and the trend per day.
    """
    gaps, moments = np.diff(days), []
    for k in np.flatnonzero(usable):
        excess = images[k + 1] - images[k] - changes[k]
        if (seen := ~np.isnan(excess)).sum() >= _FEWEST_CELLS:
            terms = np.stack([changes[k][seen], np.full(seen.sum(), gaps[k]), excess[seen]])
            moments.append(np.einsum("in,jn->ij", terms, terms) / seen.sum())
    if len(moments) < FEWEST_STEPS:
        return None
    total, shift = np.sum(moments, axis=0), np.zeros(2)
    for _ in range(5):
        error = np.r_[-shift, 1]
        variance = max(error @ total @ error / len(moments), 0)
        prior = np.diag([variance / _GAIN_SD**2, np.median(gaps) ** 2])
        shift = np.linalg.lstsq(total[:2, :2] + prior, total[:2, 2], rcond=None)[0]
    return np.array([1 + shift[0], shift[1]])


def fit_walk(residuals: Floats, days: Floats, contrast: float) -> tuple[Walk, int]:
    """Fit the covariances of images from which the drift was taken.

    The difference of two images has the covariance ``gap * daily + 2 * passing``, so gaps of
    different lengths tell the two apart, and clouds only remove terms from the moments.

    Parameters
    ----------
    residuals : ndarray of shape (n_images, ny, nx)
    days : ndarray of shape (n_images,)
    contrast : float
        The variance of the fine detail, which sets that of the start and of the defaults.

    Returns
    -------
    Walk, and the number of pairs of images behind it. One pair is split evenly between lasting
    and passing change, and none gives the defaults.
    """
    gaps, lags, moments = _moments(residuals, days).T
    n_pairs = int(np.isinf(lags).sum())
    if not n_pairs or not moments.max() > 0:
        daily = contrast / (2 * _DEFAULT_DAYS)
        shape = Covariance("matern", range=_DEFAULT_RANGE, smoothness=0.5)
        return _walk(shape, contrast, np.array([1, 1, 5, 5]) * daily), 0
    total = moments[np.isinf(lags)].mean()
    moments = np.maximum(moments, 1e-6 * total) / total
    typical, white = np.median(np.diff(days)), moments[lags == lags.min()].mean()
    prior = _EVEN_SPLIT * np.array([[1, 0, -1, 0], [0, 1 / white, 0, -1 / white]])
    distinct_lags, which = np.unique(lags, return_inverse=True)
    fits = []
    for smoothness, reach in product((0.5, 1.5), np.geomspace(2, max(*residuals.shape[1:], 2), 16)):
        shape = Covariance("matern", range=float(reach), smoothness=smoothness)
        rise = np.r_[1 - shape.correlation(distinct_lags[:-1]), 1][which]
        design = np.column_stack([gaps / typical * rise, gaps / typical, rise, np.ones_like(rise)])
        fitted = moments
        for _ in range(4):  # a moment's error is proportional to its expectation
            rows = np.vstack([design / fitted[:, None], prior])
            parts = nnls(rows, np.r_[moments / fitted, 0, 0])[0]
            fitted = design @ parts
        misfit = 2 * (moments / fitted + np.log(fitted)).sum() + ((prior @ parts) ** 2).sum()
        fits.append((misfit, shape, parts))
    _, shape, parts = min(fits, key=lambda fit: fit[0])
    parts[[1, 3]] = np.maximum(parts[[1, 3]], _LEAST_SHARE)
    return _walk(shape, contrast, total * parts / [typical, typical, 2, 2]), n_pairs


def _walk(shape: Covariance, contrast: float, parts: Floats) -> Walk:
    pairs = (contrast, contrast), parts[:2], parts[2:]
    return Walk(*(replace(shape, sill=float(sill), nugget=float(nugget)) for sill, nugget in pairs))


def _moments(residuals: Floats, days: Floats) -> Floats:
    """Return rows of gap, lag and semivariance. At an infinite lag it is the mean square."""
    rows, (count, ny, nx) = [], residuals.shape
    lags = [2**power for power in range(int(np.log2(max(ny, nx, 2))))]
    stride = max(1, round(ny * nx / 100_000))  # more transects would add nothing
    for k, later in product(range(count), range(1, _REACH + 1)):
        if k + later >= count:
            continue
        change, gap = residuals[k + later] - residuals[k], days[k + later] - days[k]
        transects = change[::stride], change.T[::stride]
        samples = {np.inf: change.ravel() ** 2}
        for lag in lags:
            steps = [(part[:, lag:] - part[:, :-lag]).ravel() for part in transects]
            samples[lag] = np.concatenate(steps) ** 2 / 2
        for distance, squares in samples.items():
            if len(known := squares[~np.isnan(squares)]) >= _FEWEST_CELLS:
                rows.append((gap, distance, known.mean(dtype=float)))
    return np.array(rows).reshape(-1, 3)
