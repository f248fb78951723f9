"""The limits of what a reading can be."""

from __future__ import annotations

from typing import Any

import numpy as np

from mlfusion.core.errors import InputError


def checked_bounds(bounds: Any) -> tuple[float, float]:
    """Return the least and greatest possible reading, infinite where there is no limit."""
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(
            f"The bounds are {bounds!r}. Give a minimum below the maximum, with None for no limit."
        )
    return low, high
