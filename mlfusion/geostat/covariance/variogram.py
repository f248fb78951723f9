"""Empirical variograms (Matheron 1963), and their fit by weighted least squares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from mlfusion.core.arrays import Floats
from mlfusion.core.errors import InputError
from mlfusion.geostat.covariance.parameters import CovarianceFit, Parameters
from mlfusion.geostat.record import Record

_MOST_SITES = 2000
_STARTS = 6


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
    bins = np.ceil(distance / cutoff * n_bins).clip(max=n_bins + 1).astype(int)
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
