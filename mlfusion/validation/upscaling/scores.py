"""Score a product against upscaled sensors, whose own error is taken out."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from mlfusion.core.errors import DataWarning

_SCORES = ["pairs", "bias", "rmse", "unbiased_rmse", "r2", "upscaling_rmse", "product_rmse"]


def score_product(pairs: pd.DataFrame) -> pd.Series:
    """Compare the columns ``product`` and ``prediction``, whose error has a ``variance``.

    If the product's errors are independent of the upscaling's, their mean squares add up to that
    of the difference. A score that is undefined is NaN.
    """
    scores = pd.Series(np.nan, _SCORES)
    scores["pairs"] = len(pairs)
    if pairs.empty:
        _warn("No area has both a product's value and enough sensors, so there are no scores.")
        return scores
    product, sensors = pairs["product"].to_numpy(), pairs["prediction"].to_numpy()
    difference = product - sensors
    total, upscaling = np.mean(difference**2), pairs["variance"].mean()
    scores["bias"], scores["unbiased_rmse"] = difference.mean(), difference.std()
    scores["rmse"], scores["upscaling_rmse"] = np.sqrt(total), np.sqrt(upscaling)
    if len(pairs) > 2 and np.ptp(product) > 0 and np.ptp(sensors) > 0:
        scores["r2"] = np.corrcoef(product, sensors)[0, 1] ** 2
    if total >= upscaling:
        scores["product_rmse"] = np.sqrt(total - upscaling)
    else:
        _warn(
            "The upscaling error exceeds the whole difference, so the product's own error cannot "
            "be told. Score only areas with more sensors."
        )
    sizes = sorted([abs(product).mean(), abs(sensors).mean()])
    if sizes[1] > 10 * sizes[0] > 0:
        _warn(
            f"The product averages {product.mean():.3g} and the sensors {sensors.mean():.3g}. "
            "If their units differ, only R2 has a meaning."
        )
    return scores


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)
