"""A picture of a downscaler's residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from mlfusion.report.charts import COLOURS

if TYPE_CHECKING:
    from mlfusion.geostat.downscaling.posterior import ResidualChecks

_MOST_DOTS, _MOST_LINES = 5000, 100


def plot_residuals(checks: ResidualChecks) -> Figure:
    """Draw residuals against normal quantiles and fitted values, and over time and distance.

    Parameters
    ----------
    checks : ResidualChecks
        From a downscaler's ``check_residuals``. A variogram that leaves its shaded envelope
        shows spatial structure that the model has missed.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    (normal, level), (time, space) = figure.subplots(2, 2)
    ranked = checks.table.sort_values("quantile")
    dots = ranked.iloc[np.linspace(0, len(ranked) - 1, min(len(ranked), _MOST_DOTS)).astype(int)]
    normal.scatter(dots["quantile"], dots["standardised"], s=5, color=COLOURS[0])
    normal.axline((0, 0), slope=1, color="black", lw=0.8)
    normal.set(xlabel="Normal quantile", ylabel="Standardised residual")
    level.scatter(dots["fitted"], dots["residual"], s=5, color=COLOURS[0], alpha=0.4, lw=0)
    level.set(xlabel="Fitted value", ylabel="Residual")

    sites = checks.autocorrelation
    some = sites.iloc[:: -(-len(sites) // _MOST_LINES)]
    time.plot(sites.columns, some.T.to_numpy(), color=COLOURS[7], lw=0.5, alpha=0.5)
    time.plot(sites.columns, sites.mean().to_numpy(), color=COLOURS[0], lw=2)
    time.set(xlabel="Lag (values)", ylabel="Autocorrelation by site, and its mean")
    for axes in (level, time):
        axes.axhline(0, color="black", lw=0.8)

    dates = checks.variogram.groupby(["time", "wavelength"])
    for colour, ((date, wavelength), bins) in zip(COLOURS, dates, strict=False):
        label = f"{date:%Y-%m-%d}" + (f" at {wavelength:g}" if wavelength else "")
        km = bins["distance"] / 1000
        space.fill_between(km, bins["lower"], bins["upper"], color=colour, alpha=0.15, lw=0)
        space.plot(km, bins["semivariance"], "o-", color=colour, ms=3, label=label)
    space.set(xlabel="Distance (km)", ylabel="Semivariance, with 95% envelope")
    if len(dates):
        space.legend(frameon=False)
    return figure
