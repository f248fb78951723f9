"""The settings that both downscaling estimators have."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mlfusion.core.errors import InputError
from mlfusion.core.settings import check_count
from mlfusion.geostat.mcmc import check_lengths

MOST_BASIS = 1000
MOST_KNOTS = 500
MOST_SITES = 2000
# Sites times functions, which bounds the memory that the kept draws take.
MOST_COEFFICIENTS = 150_000


@dataclass(kw_only=True, eq=False, repr=False)
class DownscalingSettings:
    """The form of the model and the length of its chains; see `DownscalingRegressor`."""

    basis: str = "bspline"
    n_basis: int | None = None
    period: float = 365.25
    decay: float | None = None
    n_knots: int | str | None = None
    n_chains: int = 2
    n_iterations: int = 2000

    def _check_form(self) -> None:
        if self.basis not in ("bspline", "fourier"):
            raise InputError(f"basis is {self.basis!r}. Give 'bspline' or 'fourier'.")
        if self.n_basis is not None:
            check_count("n_basis", self.n_basis, 1, MOST_BASIS)
            if self.basis == "fourier" and self.n_basis % 2 == 0:
                raise InputError(
                    f"n_basis is {self.n_basis}, but a Fourier basis has a constant and pairs of "
                    "waves. Give an odd number."
                )
        if not is_positive(self.period):
            raise InputError(f"period is {self.period!r}. Give a positive number of days.")
        if self.decay is not None and not is_positive(self.decay):
            raise InputError(f"decay is {self.decay!r}. Give a positive rate per metre, or None.")
        if self.n_knots not in (None, "all"):
            check_count("n_knots", self.n_knots, 1, MOST_KNOTS)
        check_count("n_iterations", self.n_iterations, 1)
        check_lengths(self.n_chains, self.n_iterations, self.n_iterations // 4)


def is_positive(value: Any) -> bool:
    """Say whether a setting is a finite number above zero."""
    return isinstance(value, Real) and 0 < float(value) < math.inf
