"""A picture of how covariates change a field's variance and correlation."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure

from mlfusion.core.errors import InputError
from mlfusion.report.charts import COLOURS

_MOST_PANELS = 3


def plot_covariate_effects(effects: pd.DataFrame) -> Figure:
    """Draw each covariate's effect on the variance, and the strongest ones' on the correlation.

    Parameters
    ----------
    effects : DataFrame
        From `VecchiaRegressor.covariate_effects`. Bars and bands are its intervals.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(effects, pd.DataFrame) or "variance_ratio" not in effects:
        raise InputError("effects is no table of effects. Give model.covariate_effects().")
    change = (effects["correlation"] - effects["usual_correlation"]).abs()
    strongest = change.groupby(effects["covariate"]).max().nlargest(_MOST_PANELS).index
    names = list(effects["covariate"].unique())
    size = 3.6 * (1 + len(strongest)) + 0.6, max(3.6, 0.3 * len(names) + 1.5)
    figure = Figure(figsize=size, layout="constrained")
    variance, *panels = figure.subplots(1, 1 + len(strongest))
    unit, metres = ("km", 1000) if effects["distance"].max() > 5000 else ("m", 1)

    for side, (percentile, table) in enumerate(effects.groupby("percentile")):
        colour, ratios = COLOURS[side], table.drop_duplicates("covariate")
        lines = [names.index(name) + 0.24 * side - 0.12 for name in ratios["covariate"]]
        ends = ratios["variance_ratio_lower"], ratios["variance_ratio_upper"]
        variance.hlines(lines, *ends, color=colour)
        label = f"Covariate at its {percentile}th percentile"
        variance.plot(ratios["variance_ratio"], lines, "o", color=colour, label=label)
        for axes, name in zip(panels, strongest, strict=True):
            own = table[table["covariate"] == name]
            distance, band = (
                own["distance"] / metres,
                own[["correlation_lower", "correlation_upper"]],
            )
            axes.fill_between(distance, *band.to_numpy().T, color=colour, alpha=0.2, linewidth=0)
            axes.plot(distance, own["correlation"], color=colour)
            if side:
                axes.plot(distance, own["usual_correlation"], "--", color="0.4", linewidth=1)
                axes.set(xlabel=f"Distance ({unit})", ylabel="Correlation", ylim=(0, 1.02))
                axes.set_title(name, parse_math=False)
    variance.axvline(1, linestyle="--", color="0.4", linewidth=1, label="All at their means")
    variance.set_yticks(range(len(names)), names, parse_math=False)
    variance.set(xlabel="Ratio to that at the means", title="Variance", xlim=(0, None))
    variance.set_ylim(len(names) - 0.5, -0.5)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
