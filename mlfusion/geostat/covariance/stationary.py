"""The stationary covariances that the Gaussian models share: of one lag, and of space and time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gamma, k1, kv

from mlfusion.core.arrays import Floats
from mlfusion.core.errors import InputError

FAMILIES = ("exponential", "spherical", "gaussian", "matern")
PARTS = {
    "spatial": ("space",),
    "separable": ("space", "time"),
    "metric": ("joint",),
    "product-sum": ("space", "time"),
    "sum-metric": ("space", "time", "joint"),
}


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
        return _matern_of_lengths(np.sqrt(8 * self.smoothness) * ratio, self.smoothness)


def _matern_of_lengths(x: Floats, smoothness: float) -> Floats:
    """Take the lag in length scales, of which a range has ``sqrt(8 smoothness)``."""
    if smoothness in (0.5, 1.5, 2.5):
        return np.exp(-x) * (1 + (smoothness > 1) * x + (smoothness > 2) * x**2 / 3)
    safe = np.where(x > 0, x, 1.0)
    bessel = k1(safe) if smoothness == 1 else kv(smoothness, safe)
    value = 2 ** (1 - smoothness) / gamma(smoothness) * safe**smoothness * bessel
    return np.where(x > 0, np.minimum(value, 1), 1.0)


@dataclass(frozen=True)
class SpaceTimeCovariance:
    """A covariance of a distance h in metres and a lag u in time steps.

    The models are those of Gräler, Pebesma and Heuvelink (2016), with gstat's conventions.

    Parameters
    ----------
    model : str
        - ``"spatial"``: ``space(h)`` within a step, and nothing between steps.
        - ``"separable"``: ``space(h) * time(u)``.
        - ``"metric"``: ``joint(hypot(h, anisotropy * u))``.
        - ``"product-sum"``: ``space(h) + time(u) + k * space(h) * time(u)``.
        - ``"sum-metric"``: ``space(h) + time(u) + joint(hypot(h, anisotropy * u))``.
    space, time, joint : Covariance, optional
        The parts that the model names, and no others.
    anisotropy : float, default 1
        The metres that count as much as one step.
    k : float, default 1
        In the readings' units to the power of -2.

    Examples
    --------
    >>> model = SpaceTimeCovariance("metric", joint=Covariance(range=500.0), anisotropy=100.0)
    >>> float(model(300, 4).round(4))
    0.3679
    """

    model: str
    space: Covariance | None = None
    time: Covariance | None = None
    joint: Covariance | None = None
    anisotropy: float = 1.0
    k: float = 1.0

    def __post_init__(self) -> None:
        check_model(self.model)
        for name in ("space", "time", "joint"):
            kind = Covariance if name in PARTS[self.model] else type(None)
            if not isinstance(getattr(self, name), kind):
                raise InputError(
                    f"A {self.model} covariance has {name}={getattr(self, name)!r}. Give a "
                    f"Covariance for {' and '.join(PARTS[self.model])}, and no other part."
                )
        if not (0 < self.anisotropy < np.inf and 0 <= self.k < np.inf):
            raise InputError(
                f"The anisotropy is {self.anisotropy} and k is {self.k}. Give a positive "
                "anisotropy, and a k from 0 up."
            )

    def __call__(self, distance: ArrayLike, lag: ArrayLike = 0) -> Floats:
        """Return the covariance at distances and lags that broadcast together."""
        h, u = np.asarray(distance, dtype=float), np.asarray(lag, dtype=float)
        total = self._combine(self._in_space(h), self._in_time(u))
        if self.joint is None:
            return total
        return total + self.joint(np.sqrt(h * h + (self.anisotropy * u) ** 2))

    def __str__(self) -> str:
        lines = [f"{self.model} covariance"]
        for name in PARTS[self.model]:
            part, unit = getattr(self, name), "steps" if name == "time" else "m"
            lines.append(
                f"  {name}: {part.family}, sill {part.sill:.4g}, range {part.range:.4g} {unit}, "
                f"nugget {part.nugget:.4g}"
            )
        lines += [f"  anisotropy: {self.anisotropy:.4g} m a step"] * (self.joint is not None)
        lines += [f"  k: {self.k:.4g}"] * (self.model == "product-sum")
        return "\n".join(lines)

    def semivariance(self, distance: ArrayLike, lag: ArrayLike = 0) -> Floats:
        """Return the variogram: half the variance of the difference between two readings."""
        return self(0, 0) - self(distance, lag)

    def _in_space(self, distance: Floats) -> Floats:
        return np.zeros(np.shape(distance)) if self.space is None else self.space(distance)

    def _in_time(self, lag: ArrayLike) -> Floats:
        return np.equal(lag, 0).astype(float) if self.time is None else self.time(lag)

    def _combine(self, space: Floats, time: Floats) -> Floats:
        """Return all but the joint part. Linear in each argument, it also holds for their means."""
        if self.model in ("spatial", "separable", "metric"):
            return space * time
        return space + time * (1 + self.k * space) if self.model == "product-sum" else space + time


def check_model(name: str) -> None:
    """Refuse a name that is no space-time model's."""
    if not isinstance(name, str) or name not in PARTS:
        raise InputError(f"There is no covariance model {name!r}. Choose from {', '.join(PARTS)}.")
