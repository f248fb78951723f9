"""Lay out a comparison as one HTML page that needs no other file."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from mlfusion import __version__
from mlfusion.core.scores import covered
from mlfusion.report import charts
from mlfusion.report.verdict import number, percent, ranking, side, verdict

if TYPE_CHECKING:
    from mlfusion.validation.comparison.models import Comparison

_SEASONS = ["Dec to Feb", "Mar to May", "Jun to Aug", "Sep to Nov"]


def render(comparison: Comparison, title: str, notes: Sequence[str]) -> str:
    """Return the page. Maps and series show the model of least RMSE."""
    models = ranking(comparison)
    rows = comparison.predictions
    rows = rows.assign(
        error=rows["prediction"] - rows["value"],
        inside=covered(*rows[["value", "lower", "upper"]].to_numpy(float).T),
    )
    own = rows[rows["model"] == models[0]]
    sensors = _by_sensor(own)
    return fill(
        "validation.html",
        title=title,
        notes=notes,
        comparison=comparison,
        models=models,
        findings=verdict(comparison),
        readings=own,
        period=_period(own["time"]),
        sensors=sensors,
        maps={s: charts.error_map(sensors, s, comparison.geographic) for s in ("rmse", "bias")},
        coverage=_coverage_charts(comparison, rows, models),
        series=_series(own, sensors),
    )


def fill(template: str, **values: Any) -> str:
    """Fill a template, in which all text is escaped and figures can be embedded."""
    pages = Environment(
        loader=PackageLoader("mlfusion.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters.update(number=number, percent=percent, side=side, embedded=_embedded)
    return pages.get_template(template).render(version=__version__, **values)


def _by_sensor(rows: pd.DataFrame) -> pd.DataFrame:
    sensors = rows.groupby("sensor").agg(
        x=("x", "last"),
        y=("y", "last"),
        readings=("value", "size"),
        rmse=("error", lambda error: np.sqrt(np.mean(error**2))),
        bias=("error", "mean"),
        coverage=("inside", "mean"),
        distance=("distance", "mean"),
    )
    return sensors.sort_values("coverage", kind="stable")


def _coverage_charts(
    comparison: Comparison, rows: pd.DataFrame, models: list[str]
) -> dict[str, Figure]:
    if rows["inside"].isna().all():
        return {}

    def chart(group: pd.Series, label: str) -> Figure:
        shares = rows.groupby([group, "model"], observed=True)["inside"].mean().unstack()
        counts = rows.groupby(group, observed=True)["sensor"].nunique()
        names = [f"{name}\n{n} sensor{'s' * (n != 1)}" for name, n in counts.items()]
        return charts.coverage_by(
            shares[models].set_axis(names), comparison.confidence_level, label
        )

    unit, metres = ("km", 1000) if rows["distance"].median() >= 1000 else ("m", 1)
    figures = {
        "level": charts.reliability(comparison.coverage, models),
        "distance": chart(_quarters(rows["distance"] / metres), f"Nearest sensor ({unit})"),
    }
    if rows["time"].notna().all():
        season = pd.Categorical.from_codes(rows["time"].dt.month % 12 // 3, _SEASONS)
        figures["season"] = chart(pd.Series(season, rows.index), "Season")
    return figures


def _quarters(distance: pd.Series) -> pd.Series:
    """Group distances into up to four ranges with about as many readings in each."""
    quarter = np.searchsorted(distance.quantile([0.25, 0.5, 0.75]), distance)
    ranges = distance.groupby(quarter).agg(["min", "max"]).map(number)
    names = {key: "\N{EN DASH}".join(dict.fromkeys(ends)) for key, ends in ranges.iterrows()}
    labels = pd.Series(quarter, distance.index).map(names)
    return labels.astype(pd.CategoricalDtype(list(dict.fromkeys(names.values()))))


def _series(rows: pd.DataFrame, sensors: pd.DataFrame) -> list[dict[str, Any]]:
    """Draw the best, the middle and the worst sensor, so that the choice cannot flatter."""
    steps = rows.groupby("sensor")["time"].nunique()
    names = sensors.loc[steps.index[steps > 1], "rmse"].sort_values().index
    if names.empty:
        return []
    roles = {names[len(names) // 2]: "Middle", names[0]: "Least", names[-1]: "Greatest"}
    return [
        {"name": n, "role": roles[n], "figure": charts.time_series(rows[rows["sensor"] == n])}
        for n in names
        if n in roles
    ]


def _period(time: pd.Series) -> str:
    if time.isna().all():
        return ""
    return " to ".join(dict.fromkeys(f"{end:%Y-%m-%d}" for end in (time.min(), time.max())))


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the page's tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(picture, format="png", dpi=170, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
