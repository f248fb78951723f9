"""Fit a space-time covariance to an empirical variogram, or by restricted maximum likelihood.

The variogram is Matheron's (1963), and the likelihood that of Patterson and Thompson (1971).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, pdist

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.errors import InputError
from mlfusion.geostat.covariance.stationary import (
    PARTS,
    Covariance,
    SpaceTimeCovariance,
    check_model,
)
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
_MOST_SITES = 2000
_STARTS = 6
_EXACT_READINGS = 400
_MOST_BLOCKS = 40
_BLOCK_READINGS = 160
_BLOCK_STEPS = 4, 16  # least and most
# Blocks repeat each other's sensors, so against the priors they count as this many at most.
_INDEPENDENT_BLOCKS = 8
_PRIOR_WIDTH = 2.0  # the standard deviation of each logarithm about its start
# The variance of a slope on a standardised covariate, as a share of the readings' variance.
_FREE_SLOPES, _TEMPERED_SLOPES = 1e4, 0.1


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
            range_ = given[f"{name} range"] * (1 if name == "time" else self.distance)
            nugget = sill * given[f"{name} nugget"]
            parts[name] = Covariance(self.family, sill, range_, nugget, self.smoothness)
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


def distance_bins(distance: Floats, n_bins: int, cutoff: float) -> Integers:
    """Number equal bins up to `cutoff` from 1. Zero has bin 0, and all beyond one more bin."""
    return np.ceil(distance / cutoff * n_bins).clip(max=n_bins + 1).astype(int)


def bin_pairs(
    record: Record, values: Floats, lags: Sequence[int], n_bins: int, cutoff: float | None
) -> pd.DataFrame:
    """Average half the squared differences of `values` in bins of distance, at each lag in steps.

    Pairs at one site have a bin of their own. The instruments' known error is taken off. A
    large network is represented by a random sample of its sites.

    Returns
    -------
    DataFrame
        ``lag``, mean ``distance``, ``semivariance`` and ``pairs`` of each bin that has pairs.
    """
    kept = np.random.default_rng(0).permutation(len(record.sites))[:_MOST_SITES]
    distance = cdist(record.sites[kept], record.sites[kept]).ravel()
    cutoff = cutoff or distance.max() / (2 if len(kept) > 10 else 1) or 1.0
    bins = distance_bins(distance, n_bins, cutoff)
    steps, line = np.unique(record.step, return_inverse=True)
    centred = values - values.mean()
    present, plain, squared = (
        sparse.csr_array((entries, (line, record.site)))[:, kept]
        for entries in (np.ones(len(record)), centred, centred**2 - record.noise)
    )
    if len(steps) * len(kept) < 5 * len(record):
        present, plain, squared = present.toarray(), plain.toarray(), squared.toarray()

    tables = []
    for lag in lags:
        _, early, late = np.intersect1d(steps + lag, steps, return_indices=True)
        pairs = present[early].T @ present[late]
        squares = squared[early].T @ present[late] + present[early].T @ squared[late]
        squares = squares - 2 * plain[early].T @ plain[late]
        pairs, squares = (m.toarray() if sparse.issparse(m) else m for m in (pairs, squares))
        count, metres, total = (
            np.bincount(bins, weights, n_bins + 2)[:-1]
            for weights in (pairs.ravel(), pairs.ravel() * distance, squares.ravel())
        )
        # Within one step, each pair was met twice and each reading was paired with itself.
        used = (count > 0) & ((lag > 0) | (np.arange(n_bins + 1) > 0))
        columns = {
            "lag": np.full(used.sum(), lag),
            "distance": metres[used] / count[used],
            "semivariance": total[used] / count[used] / 2,
            "pairs": count[used].astype(int) // (1 if lag else 2),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def fit_wls(table: pd.DataFrame, parameters: Parameters) -> CovarianceFit:
    """Fit to the bins of `bin_pairs`, each weighted by its pairs, from several starts."""
    table = table[table["lag"] == 0] if parameters.model == "spatial" else table
    if len(table) < len(parameters.names):
        raise InputError(
            f"A {parameters.model} covariance has {len(parameters.names)} parameters, and the "
            f"variogram only {len(table)} bins. Use more bins or lags, or the method 'reml'."
        )
    distance, lag = (np.append(0.0, table[name]) for name in ("distance", "lag"))
    observed = table["semivariance"].to_numpy()
    share = table["pairs"].to_numpy() / table["pairs"].sum()
    scale = 1e-2 * (share @ observed**2) or 1.0

    def cost(logs: Floats) -> tuple[float, Floats]:
        covariance = parameters.build(logs)(distance, lag)
        misfit = covariance[0] - covariance[1:] - observed
        pull = 2 * share * misfit / scale
        gradient = parameters.slopes(logs, distance, lag, np.append(pull.sum(), -pull))
        return float(share @ misfit**2 / scale), gradient

    logs, value, converged = parameters.search(cost, parameters.starts(_STARTS), 1e-9)
    covariance = parameters.build(logs)
    return CovarianceFit(covariance, "wls", value * scale, converged, parameters.at_bounds(logs))


def fit_reml(record: Record, parameters: Parameters, *, tempered: bool = False) -> CovarianceFit:
    """Maximise the restricted likelihood: exactly for a small record, else summed over blocks.

    Parameters
    ----------
    record : Record
        With standardised covariates.
    parameters : Parameters
    tempered : bool, default False
        Add weak priors, which keep the answer sensible for a handful of sensors.
    """
    blocks = draw_blocks(record, parameters.model == "spatial")
    slopes = _TEMPERED_SLOPES if tempered else _FREE_SLOPES
    likelihood = RestrictedLikelihood(blocks, parameters, slopes)
    count = sum(map(len, blocks))
    precision = tempered * max(1, len(blocks) / _INDEPENDENT_BLOCKS) / _PRIOR_WIDTH**2

    def cost(logs: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood(logs)
        away = logs - parameters.start
        return (value + precision * away @ away / 2) / count, (gradient + precision * away) / count

    starts = parameters.starts(1 if tempered else 2)
    logs, _, converged = parameters.search(cost, starts, 1e-6 if tempered else 1e-9)
    freedom = count - len(blocks)
    objective = likelihood(logs)[0] + freedom * np.log(2 * np.pi * parameters.variance) / 2
    covariance = parameters.build(logs)
    return CovarianceFit(covariance, "reml", objective, converged, parameters.at_bounds(logs))


def draw_blocks(record: Record, single_steps: bool) -> list[Record]:
    """Sample compact groups of sites, each at pairs of successive steps both near and far apart."""
    steps, starts = record.lines
    if len(record) <= _EXACT_READINGS and not single_steps:
        return [record]
    if len(record) <= _EXACT_READINGS or (single_steps and len(steps) > 1):
        lines = np.unique(np.linspace(0, len(steps) - 1, 5 * _MOST_BLOCKS).round().astype(int))
        if np.diff(starts).max() <= _BLOCK_READINGS // 2 or len(record) <= _EXACT_READINGS:
            return [record[starts[line] : starts[line + 1]] for line in lines]
    random = np.random.default_rng(0)
    depth = int(np.clip(_BLOCK_READINGS * len(steps) // len(record), *_BLOCK_STEPS))
    depth = 1 if single_steps else min(depth, len(steps))
    n_blocks = min(_MOST_BLOCKS, -(-2 * len(record) // _BLOCK_READINGS))
    blocks = []
    for first in np.arange(n_blocks) * len(steps) // n_blocks:
        gaps = np.exp(random.uniform(0, np.log(max(2 * len(steps) / depth, 1)), depth)).astype(int)
        gaps[0], gaps[1::2] = 0, 1
        lines = np.unique((first + gaps.cumsum()) % len(steps))
        part = record[np.concatenate([np.arange(*starts[i : i + 2]) for i in lines])]
        distance = np.hypot(*(part.xy - part.xy[random.integers(len(part))]).T)
        blocks.append(part[np.sort(np.argsort(distance, kind="stable")[:_BLOCK_READINGS])])
    return blocks


class RestrictedLikelihood:
    """The negative restricted log-likelihood of independent blocks, and its gradient.

    Each block has its own unknown mean, and its own slopes of variance `slope_variance`. The
    covariance is evaluated once for each distinct distance and lag of a block.
    """

    def __init__(self, blocks: Sequence[Record], parameters: Parameters, slope_variance: float):
        self.parameters = parameters
        pairs = [
            (_distinct(cdist(block.xy, block.xy)), _distinct(abs(block.step[:, None] - block.step)))
            for block in blocks
        ]
        n_distances, n_lags = (max(len(pair[axis][0]) for pair in pairs) for axis in (0, 1))
        self.distance = np.zeros((len(blocks), 1, n_distances))
        self.lag = np.zeros((len(blocks), n_lags, 1))
        self.blocks = []
        for number, block in enumerate(blocks):
            (distances, by_distance), (lags, by_lag) = pairs[number]
            self.distance[number, 0, : len(distances)] = distances
            self.lag[number, : len(lags), 0] = lags
            centred = block.columns - block.columns.mean(axis=0)
            fixed = slope_variance * centred[:, 1:] @ centred[:, 1:].T
            fixed += np.diag(block.noise / parameters.variance + 1e-8)
            values = centred[:, 0] / np.sqrt(parameters.variance)
            self.blocks.append((by_lag * n_distances + by_distance, fixed, values))

    def __call__(self, logs: Floats) -> tuple[float, Floats]:
        """Return the value, for readings in units of their deviation, and the gradient."""
        tables = self.parameters.build(logs)(self.distance, self.lag) / self.parameters.variance
        total, weight = 0.0, np.empty_like(tables)
        for table, out, (index, fixed, values) in zip(tables, weight, self.blocks, strict=True):
            root, failed = dpotrf((table.take(index) + fixed).T, lower=True, overwrite_a=True)
            if failed:
                return 1e12, np.zeros(len(logs))
            total += 2 * np.log(root.diagonal()).sum()
            lower = dpotri(root, lower=True, overwrite_c=True)[0]
            sides = np.column_stack([np.ones(len(values)), values])
            pull, dual = (lower @ sides + lower.T @ sides - lower.diagonal()[:, None] * sides).T
            information = pull.sum()
            dual = dual - pull * dual.sum() / information
            total += np.log(information) + dual @ values
            # The index is symmetric, so one triangle of the inverse can stand for both.
            slope, vectors = 2 * lower.T, np.column_stack([pull / np.sqrt(information), dual])
            slope[np.diag_indices(len(values))] /= 2
            slope -= vectors @ vectors.T.copy()
            out.flat = np.bincount(index.ravel(), slope.ravel(), out.size)
        gradient = self.parameters.slopes(logs, self.distance, self.lag, weight)
        return float(total / 2), gradient / (2 * self.parameters.variance)


def _distinct(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, index = np.unique(matrix, return_inverse=True)
    return values, index.reshape(matrix.shape)
