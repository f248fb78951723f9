"""Check a downscaler's assumptions on the residuals of its accurate values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from scipy.special import ndtri

from mlfusion.core.arrays import Floats
from mlfusion.geostat.downscaling.posterior import Posterior
from mlfusion.geostat.downscaling.sampler import noise_precisions
from mlfusion.geostat.downscaling.series import Series

_LAGS, _BINS, _DATES, _PERMUTATIONS, _MOST_SITES = 10, 8, 3, 1000, 200


@dataclass(frozen=True)
class ResidualChecks:
    """The residuals of a downscaler at its fitted sites, in the accurate sensor's units.

    Attributes
    ----------
    table : DataFrame
        For each value: ``site``, ``time``, ``wavelength``, ``fitted``, ``residual``, that over
        its band's noise (``standardised``), and the normal ``quantile`` of its rank.
    autocorrelation : DataFrame
        A row for each site and wavelength, and a column for each lag, in successive values.
    variogram : DataFrame
        For the three dates and bands with most values: ``time``, ``wavelength``, ``distance`` in
        metres, up to half the greatest, and ``semivariance``. ``lower`` and ``upper`` hold 95%
        of 1,000 permutations among the sites.
    """

    table: pd.DataFrame
    autocorrelation: pd.DataFrame
    variogram: pd.DataFrame

    @classmethod
    def of(cls, posterior: Posterior, accurate: Series, seed: int) -> ResidualChecks:
        """Compare the fitted curves with the values that they were fitted to."""
        site, day, wavelength, value = accurate
        centre, spread = posterior.scaling.centres[0], posterior.scaling.spreads[0]
        fitted = centre + spread * posterior.basis.design(day, wavelength).apply(
            posterior.curves, site
        )
        noise = noise_precisions(posterior.precisions, posterior.bands)[0]
        weight = np.interp(wavelength, posterior.bands[0], noise) ** 0.5 / (spread or 1)
        time = pd.to_datetime(np.round(day * 86_400), unit="s")
        table = pd.DataFrame({"site": site, "time": time, "wavelength": wavelength})
        table = table.assign(fitted=fitted, residual=value - fitted)
        table["standardised"] = table["residual"] * weight
        table["quantile"] = ndtri((table["standardised"].rank() - 0.5) / len(table))
        return cls(table, _autocorrelation(table), _variograms(table, posterior.xy, seed))


def _autocorrelation(table: pd.DataFrame) -> pd.DataFrame:
    table = table.sort_values("time", kind="stable")
    keys = [table["site"], table["wavelength"]]
    apart = table["residual"] - table["residual"].groupby(keys).transform("mean")
    sums = {
        lag: (apart * apart.groupby(keys).shift(lag)).groupby(keys).sum(min_count=1)
        for lag in range(_LAGS + 1)
    }
    return pd.DataFrame(sums).div(sums[0], axis=0).iloc[:, 1:].rename_axis(columns="lag")


def _variograms(table: pd.DataFrame, xy: Floats, seed: int) -> pd.DataFrame:
    random, groups, lines = np.random.default_rng(seed), table.groupby(["time", "wavelength"]), []
    for key in groups.size().nlargest(_DATES).index:
        own = groups.get_group(key)
        own = own.iloc[random.permutation(len(own))[:_MOST_SITES]]
        residual, distance = own["residual"].to_numpy(), pdist(xy[own["site"]])
        near = (distance > 0) & (distance <= distance.max(initial=0) / 2)
        if not near.any():
            continue
        one, other = (ends[near] for ends in np.triu_indices(len(own), 1))
        shares = distance[near] / distance[near].max()
        bins = np.unique(np.ceil(_BINS * shares), return_inverse=True)[1]
        pairs = np.bincount(bins)
        orders = [residual, *(random.permutation(residual) for _ in range(_PERMUTATIONS))]
        halves = np.array([np.bincount(bins, (z[one] - z[other]) ** 2) for z in orders]) / pairs / 2
        lower, upper = np.quantile(halves[1:], [0.025, 0.975], axis=0)
        middles = np.bincount(bins, distance[near]) / pairs
        lines += [(*key, *line) for line in zip(middles, halves[0], lower, upper, strict=True)]
    columns = ["time", "wavelength", "distance", "semivariance", "lower", "upper"]
    return pd.DataFrame(lines, columns=columns)
