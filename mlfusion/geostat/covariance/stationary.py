"""The stationary covariances that all the Gaussian models share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gamma, k1, kv

from mlfusion.core.arrays import Floats
from mlfusion.core.errors import InputError

FAMILIES = ("exponential", "spherical", "gaussian", "matern")


@dataclass(frozen=True)
class Covariance:
    """A covariance of one lag: ``sill * correlation(lag) + nugget * (lag == 0)``.

    Parameters
    ----------
    family : {"exponential", "spherical", "gaussian", "matern"}
        With r = lag / range: ``exp(-r)``; ``1 - 1.5 r + 0.5 r**3`` up to r = 1; ``exp(-r**2)``;
        and Matern's with argument ``sqrt(8 smoothness) r``, which is near 0.14 at the range
        (Lindgren, Rue and Lindström 2011). The first three are as in gstat.
    sill, nugget : float
        In the readings' units, squared. The sill excludes the nugget.
    range : float
        In the lag's units: metres, or steps.
    smoothness : float, default 1
        Of the Matern family.

    Examples
    --------
    >>> float(Covariance("matern", range=2.0)(2.0).round(5))
    0.13967
    """

    family: str = "exponential"
    sill: float = 1.0
    range: float = 1.0
    nugget: float = 0.0
    smoothness: float = 1.0

    def __post_init__(self) -> None:
        if self.family not in FAMILIES:
            raise InputError(
                f"There is no covariance family {self.family!r}. Choose from {', '.join(FAMILIES)}."
            )
        if not (self.range > 0 and self.smoothness > 0 and self.sill >= 0 and self.nugget >= 0):
            raise InputError(
                f"{self} is no covariance. Give a positive range and smoothness, and a sill and "
                "a nugget from 0 up."
            )

    def __call__(self, lag: ArrayLike) -> Floats:
        """Return the covariance at lags of any shape, with the nugget where the lag is zero."""
        return self.sill * self.correlation(lag) + self.nugget * (np.asarray(lag) == 0)

    def correlation(self, lag: ArrayLike) -> Floats:
        """Return the correlation of the part without the nugget, at lags of any shape."""
        ratio = np.abs(np.asarray(lag, dtype=float)) / self.range
        if self.family == "exponential":
            return np.exp(-ratio)
        if self.family == "gaussian":
            return np.exp(-(ratio**2))
        if self.family == "spherical":
            ratio = np.minimum(ratio, 1)
            return 1 - ratio * (1.5 - 0.5 * ratio**2)
        return _matern(np.sqrt(8 * self.smoothness) * ratio, self.smoothness)


def _matern(x: Floats, smoothness: float) -> Floats:
    if smoothness in (0.5, 1.5, 2.5):
        return np.exp(-x) * (1 + (smoothness > 1) * x + (smoothness > 2) * x**2 / 3)
    safe = np.where(x > 0, x, 1.0)
    bessel = k1(safe) if smoothness == 1 else kv(smoothness, safe)
    value = 2 ** (1 - smoothness) / gamma(smoothness) * safe**smoothness * bessel
    return np.where(x > 0, np.minimum(value, 1), 1.0)
