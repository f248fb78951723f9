"""The pictures of a validation report, each small enough for a phone."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#999999")
_MARKERS = "os^Dv<>P"


def error_map(sensors: pd.DataFrame, score: str, geographic: bool) -> Figure:
    """Colour each sensor by its ``rmse`` or ``bias``, and name the worst."""
    figure, axes = canvas(4.2)
    x, y = frame_map(axes, sensors["x"], sensors["y"], geographic)
    most = sensors[score].abs().max() or 1
    colours, least = ("RdBu", -most) if score == "bias" else ("YlOrRd", 0)
    size = np.clip(4000 / len(x), 8, 80)
    dots = axes.scatter(
        x, y, size, sensors[score], cmap=colours, vmin=least, vmax=most, edgecolors="0.25", lw=0.6
    )
    figure.colorbar(dots, shrink=0.8)
    worst = str(sensors[score].abs().fillna(0).idxmax())
    is_east = x[worst] > (x.min() + x.max()) / 2
    axes.annotate(
        worst[:20],
        (x[worst], y[worst]),
        (-12 if is_east else 12, 12),
        textcoords="offset points",
        ha="right" if is_east else "left",
        fontsize=8,
        parse_math=False,
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        arrowprops={"arrowstyle": "-", "linewidth": 0.6, "relpos": (float(is_east), 0)},
    )
    return figure


def frame_map(
    axes: Axes, x: pd.Series, y: pd.Series, geographic: bool
) -> tuple[pd.Series, pd.Series]:
    """Set axes up as a map of these places, and return where to draw them."""
    axes.set_aspect(1 / max(np.cos(np.radians(y.mean())), 0.05) if geographic else 1, "datalim")
    axes.set(xlabel="Longitude" if geographic else "x", ylabel="Latitude" if geographic else "y")
    axes.margins(0.1)
    axes.locator_params(nbins=4)
    axes.ticklabel_format(style="plain", useOffset=False)
    if geographic and np.ptp(x) > 180 and np.ptp(x % 360) < np.ptp(x):
        x = x % 360
    return x, y


def reliability(coverage: pd.DataFrame, models: list[str]) -> Figure:
    """Draw achieved against promised coverage, with the limits of the first model."""
    figure, axes = canvas()
    ends = [min(0.45, coverage.index.get_level_values("level").min()), 1]
    axes.plot(ends, ends, "--", color="0.4", lw=1)
    first = coverage.loc[models[0]].dropna()
    axes.fill_between(first.index, first["lower"], first["upper"], color=COLOURS[0], alpha=0.15)
    _lines(axes, {name: coverage.loc[name]["estimate"].dropna() for name in models}, "-")
    axes.set(xlabel="Promised", ylabel="Achieved")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


def coverage_by(shares: pd.DataFrame, level: float, label: str) -> Figure:
    """Draw the coverage in each group of readings (rows) of each model (columns)."""
    figure, axes = canvas()
    axes.axhline(level, ls="--", color="0.4", lw=1)
    place = np.arange(len(shares))
    shifts = 0.4 * (np.arange(shares.shape[1]) + 0.5) / shares.shape[1] - 0.2
    shifted = zip(shares.items(), shifts, strict=True)
    _lines(axes, {n: share.set_axis(place + shift) for (n, share), shift in shifted}, "")
    axes.set_xticks(place, shares.index, fontsize=9)
    low = min(level - 0.2, shares.min(axis=None) - 0.05)
    axes.set(xlabel=label, ylabel="Covered", xlim=(-0.5, len(shares) - 0.5), ylim=(low, 1.02))
    return figure


def time_series(rows: pd.DataFrame) -> Figure:
    """Draw one sensor's readings over their predictions and intervals."""
    figure, axes = canvas(3)
    rows = rows.set_index("time").sort_index()
    waits = rows.index.unique().to_series().diff()
    # An empty row in each long gap keeps the band from bridging it.
    gaps = pd.DataFrame(index=waits.index[waits > 3 * waits.median()] - waits.median())
    line = rows.groupby(level=0)[["prediction", "lower", "upper"]].mean()
    line = line.reindex(line.index.union(gaps.index))
    axes.fill_between(line.index, line["lower"], line["upper"], color=COLOURS[0], alpha=0.2, lw=0)
    axes.plot(line.index, line["prediction"], color=COLOURS[0], lw=1)
    missed = rows["inside"] == 0
    size = 2.5 if len(rows) > 100 else 5
    axes.plot(rows.loc[~missed, "value"], ".", color="0.1", ms=size)
    axes.plot(rows.loc[missed, "value"], ".", color=COLOURS[5], ms=size + 1)
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return figure


def canvas(height: float = 3.4) -> tuple[Figure, Axes]:
    """Return an empty chart of the pages' width and style."""
    figure = Figure(figsize=(4.6, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    return figure, axes


def _lines(axes: Axes, shares: Mapping[str, pd.Series], style: str) -> None:
    lines = [
        axes.plot(share, ls=style, marker=_MARKERS[i % 8], color=COLOURS[i % 8], ms=5, lw=1.2)[0]
        for i, share in enumerate(shares.values())
    ]
    legend = axes.legend(
        lines, list(shares), loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.locator_params(axis="y", steps=[1, 2, 5, 10])
