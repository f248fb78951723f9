"""Pictures of a variogram with its fit, and of a product against upscaled sensors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mlfusion.core.errors import InputError
from mlfusion.report.charts import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mlfusion.models import CovarianceFit, Variogram
    from mlfusion.validation import Upscaling

_MOST_BARS = 150
_MOST_DOTS = 20_000


def plot_variogram(variogram: Variogram, fit: CovarianceFit | None = None) -> Figure:
    """Draw the semivariance against distance for each time lag, and against lag at one site.

    Parameters
    ----------
    variogram : Variogram
        Drawn as dots, whose area grows with the number of pairs.
    fit : CovarianceFit, optional
        Drawn as lines.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = variogram.table
    in_time = table[table["distance"] == 0]
    figure = Figure(figsize=(9 if len(in_time) else 5.5, 4), layout="constrained")
    widths = [3, 2] if len(in_time) else [1]
    panels = figure.subplots(1, len(widths), sharey=True, squeeze=False, width_ratios=widths)[0]
    unit, metres = ("km", 1000) if table["distance"].max() > 5000 else ("m", 1)
    distances = np.linspace(0, 1.05 * table["distance"].max(), 200)[1:]
    sizes = 10 + 40 * table["pairs"] / table["pairs"].max()
    lags = table["lag"].unique()
    colours = dict(zip(lags, colormaps["viridis"](np.linspace(0, 0.85, len(lags))), strict=True))
    timed = fit is not None and fit.covariance.model != "spatial"

    for lag, bins in table.groupby("lag"):
        dots = bins["distance"] / metres, bins["semivariance"], sizes[bins.index]
        panels[0].scatter(*dots, color=colours[lag], label=str(lag), clip_on=False, zorder=3)
        if fit is not None and (timed or lag == 0):
            curve = fit.covariance.semivariance(distances, lag)
            panels[0].plot(distances / metres, curve, color=colours[lag], lw=1.2)
    squared = f" ({variogram.units})²" if variogram.units else ""
    panels[0].set(xlabel=f"Distance ({unit})", ylabel=f"Semivariance{squared}")
    if len(lags) > 1:
        panels[0].legend(title="Lag (steps)", loc="lower right", ncols=3, frameon=False)
    if len(in_time):
        shades = [colours[lag] for lag in in_time["lag"]]
        panels[1].scatter(in_time["lag"], in_time["semivariance"], color=shades, zorder=3)
        panels[1].set(xlabel="Lag at one site (steps)")
        if fit is not None and timed:
            steps = np.linspace(0, 1.05 * lags.max(), 200)[1:]
            panels[1].plot(steps, fit.covariance.semivariance(0, steps), color="0.3", lw=1.2)
    for axes in panels:
        _tidy(axes)
        axes.set_xlim(left=0)
    panels[0].set_ylim(bottom=min(0, table["semivariance"].min()))
    if fit is not None:
        ending = str(fit).splitlines()[-1].strip()
        figure.suptitle(f"{fit.covariance.model.capitalize()}: {ending}", size=10, wrap=True)
    return figure


def plot_upscaling(result: Upscaling) -> Figure:
    """Draw a product against the upscaled sensors that scored it, with their intervals if few.

    Parameters
    ----------
    result : Upscaling

    Returns
    -------
    matplotlib.figure.Figure
    """
    if result.scores is None:
        raise InputError("The figure compares a product with the sensors. Give one (like).")
    pairs, scores = result.table[result.scored], result.scores
    pairs = pairs.sample(min(len(pairs), _MOST_DOTS), random_state=0)
    figure = Figure(figsize=(5, 5.2), layout="constrained")
    axes, few = figure.subplots(), len(pairs) <= _MOST_BARS
    if few:
        axes.hlines(pairs["product"], pairs["lower"], pairs["upper"], COLOURS[0], lw=1, alpha=0.4)
    size, alpha = (18, 1) if few else (6, 0.3)
    axes.scatter(pairs["prediction"], pairs["product"], size, COLOURS[0], alpha=alpha, lw=0)
    ends = min(axes.get_xlim() + axes.get_ylim()), max(axes.get_xlim() + axes.get_ylim())
    axes.plot(ends, ends, "--", color="0.4", lw=1)
    units = f" ({units})" if (units := result.table.attrs.get("units")) else ""
    axes.set(xlim=ends, ylim=ends, aspect=1)
    axes.set(xlabel=f"Upscaled sensors{units}", ylabel=f"Product{units}")
    axes.set_title(
        f"Bias {scores['bias']:.3g}, RMSE {scores['rmse']:.3g}, R² {scores['r2']:.2f}\n"
        f"RMSE of the upscaling {scores['upscaling_rmse']:.3g}, "
        f"of the product {scores['product_rmse']:.3g}",
        size=10,
    )
    _tidy(axes)
    return figure


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
