"""The free parameters of a space-time covariance, and the search for their best values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

from mlfusion.core.arrays import Floats
from mlfusion.geostat.covariance.spacetime import PARTS, SpaceTimeCovariance, check_model
from mlfusion.geostat.covariance.stationary import Covariance
from mlfusion.geostat.record import Record

# Start, least and greatest: a variance as a share of the readings', a nugget as a multiple of
# its part's sill, and a range in median distances or in steps.
_LIMITS = {
    "variance": (0.3, 1e-6, 1e2),
    "nugget": (0.2, 1e-6, 1e3),
    "range": (1.0, 1e-3, 1e2),
    "time range": (5.0, 5e-2, 1e5),
    "anisotropy": (0.2, 1e-6, 1e3),
}
# A parameter counts as at its bound within this factor, since the search slows as it nears one.
_NEAR_BOUND = 3.0


@dataclass(frozen=True)
class CovarianceFit:
    """A fitted covariance, and how its fit ended.

    Attributes
    ----------
    covariance : SpaceTimeCovariance
    method : {"wls", "reml"}
    objective : float
        The weighted mean of squared misfits, or the negative restricted log-likelihood.
    converged : bool
    at_bounds : dict of str to {"lower", "upper"}
        The parameters that ended at a limit of the search. A variance or nugget at its lower
        limit is in effect zero, and a range at its upper one means that no sill is in sight.
    """

    covariance: SpaceTimeCovariance
    method: str
    objective: float
    converged: bool
    at_bounds: dict[str, str]

    def __str__(self) -> str:
        ending = "converged" if self.converged else "did not converge"
        bounds = ", ".join(f"{name} ({end})" for name, end in self.at_bounds.items()) or "none"
        return f"{self.covariance}\n  {self.method.upper()} {ending}; at bounds: {bounds}"


class Parameters:
    """Names the logarithms that make a covariance, on the scales of a record."""

    def __init__(self, record: Record, model: str, family: str, smoothness: float = 1.0) -> None:
        check_model(model)
        Covariance(family, smoothness=smoothness)  # refuses an unknown family
        self.model, self.family, self.smoothness = model, family, smoothness
        distances = pdist(record.sites[:: 1 + len(record.sites) // 500])
        self.distance = float(np.median(distances)) if distances.size else 1.0
        self.variance = float(record.columns[:, 0].var()) or 1.0
        kinds = "variance", "range", "nugget"
        self.names = [f"{part} {kind}" for part in PARTS[model] for kind in kinds]
        if model == "separable":
            self.names.remove("time variance")
        self.names += ["anisotropy"] * ("joint" in PARTS[model])
        self.names += ["product variance"] * (model == "product-sum")
        limits = [_LIMITS.get(name) or _LIMITS[name.split()[1]] for name in self.names]
        self.start, self.lower, self.upper = np.log(limits).T

    def build(self, logs: Floats) -> SpaceTimeCovariance:
        """Return the covariance of these logarithms."""
        given = dict(zip(self.names, np.exp(logs).tolist(), strict=True))
        parts, totals = {}, {}
        for name in PARTS[self.model]:
            totals[name] = self.variance * given.get(f"{name} variance", 1 / self.variance)
            sill = totals[name] / (1 + given[f"{name} nugget"])
            reach = given[f"{name} range"] * (1 if name == "time" else self.distance)
            nugget = sill * given[f"{name} nugget"]
            parts[name] = Covariance(self.family, sill, reach, nugget, self.smoothness)
        anisotropy, k = given.get("anisotropy", 1 / self.distance) * self.distance, 1.0
        if self.model == "product-sum":
            k = self.variance * given["product variance"] / (totals["space"] * totals["time"])
        return SpaceTimeCovariance(self.model, **parts, anisotropy=anisotropy, k=k)

    def starts(self, count: int) -> list[Floats]:
        """Return the usual start, and others scattered around it."""
        scatter = np.random.default_rng(0).normal(0, 1.5, (count - 1, len(self.names)))
        return [self.start, *(self.start + scatter).clip(self.lower, self.upper)]

    def search(
        self,
        cost: Callable[[Floats], tuple[float, Floats]],
        starts: Sequence[Floats],
        tolerance: float,
    ) -> tuple[Floats, float, bool]:
        """Minimise a cost with its gradient; give the best point, its cost and if it converged."""
        bounds = list(zip(self.lower, self.upper, strict=True))
        options = {"ftol": tolerance, "gtol": 1e-9, "maxiter": 500, "maxcor": 20}
        ends = [minimize(cost, start, jac=True, bounds=bounds, options=options) for start in starts]
        best = min(ends, key=lambda end: end.fun)
        # A line search that fails in round-off at the point that another start reached is no fault.
        converged = any(e.success and e.fun <= best.fun + 1e-6 * (1 + abs(best.fun)) for e in ends)
        return best.x, float(best.fun), converged

    def at_bounds(self, logs: Floats) -> dict[str, str]:
        """Name the parameters at a limit, and say which."""
        margin = np.log(_NEAR_BOUND)
        ends = np.select([logs < self.lower + margin, logs > self.upper - margin], [1, 2])
        return {n: ("lower", "upper")[e - 1] for n, e in zip(self.names, ends, strict=True) if e}

    def slopes(self, logs: Floats, distance: Floats, lag: Floats, weight: Floats) -> Floats:
        """Differentiate ``sum(weight * covariance(distance, lag))`` by each logarithm."""
        size = 1e-6
        moved = [logs, *(logs + size * np.eye(len(logs)))]
        sums = np.array([np.vdot(weight, self.build(point)(distance, lag)) for point in moved])
        return (sums[1:] - sums[0]) / size
