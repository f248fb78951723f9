"""Say in plain words what a comparison shows, and no more than its limits allow."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from mlfusion.validation.comparison.models import Comparison

# Limits of coverage that reach further than this below the promise cannot confirm it.
_SLACK = 0.1
_TOO_FEW = "There are too few sensors to tell whether that is chance."


class Finding(NamedTuple):
    """A short answer, the figures behind it, and whether it is good news."""

    tone: Literal["good", "open", "bad"]
    answer: str
    evidence: str


def verdict(comparison: Comparison) -> list[Finding]:
    """Answer which model is best, whether its intervals hold, and whether each grid helps."""
    best = ranking(comparison)[0]
    return [
        _which_model(comparison),
        *_intervals(comparison, best),
        *(_grid(comparison, *key) for key in comparison.grid_effects.index),
    ]


def ranking(comparison: Comparison) -> list[str]:
    """Name the models from the least RMSE to the greatest."""
    return list(comparison.scores["rmse"].sort_values(kind="stable").index)


def side(limits: pd.Series, of: float = 0) -> Literal["below", "above", "unclear"]:
    """Say on which side of a number both limits lie."""
    return "below" if limits["upper"] < of else "above" if limits["lower"] > of else "unclear"


def number(value: float, signed: bool = False) -> str:
    """Write three significant digits, or a dash for what is undefined."""
    if np.isnan(value):
        return "\N{EN DASH}"
    sign = "+" if signed and value else ""
    text = f"{value:{sign},.0f}" if abs(value) >= 99.95 else f"{value:{sign}#.3g}"
    return text.replace("-", "\N{MINUS SIGN}") if value else "0"


def percent(share: float) -> str:
    """Write a share as a percentage."""
    return number(share) if np.isnan(share) else f"{share:.1%}"


def _amount(value: float, comparison: Comparison) -> str:
    return f"{number(value)} {comparison.units or ''}".rstrip()


def _which_model(comparison: Comparison) -> Finding:
    best, *others = ranking(comparison)
    scores = comparison.scores
    rmse = scores["rmse"]
    evidence = f"Its RMSE is {_amount(rmse[best], comparison)}"
    if others:
        evidence += ", against " + _listed([f"{number(rmse[name])} for {name}" for name in others])
    evidence += "."
    if is_useless := scores.loc[best, "r2"] <= 0:
        evidence += " Even so, one constant, the mean of the tested readings, would err less."
    if not others:
        return Finding("open", f"Only {best} was tested.", evidence)
    gaps = {name: comparison.differences.loc["rmse", best, name] for name in others}
    rivals = [name for name, gap in gaps.items() if side(gap) != "below"]
    if not rivals:
        evidence += " The 95% limits of each difference exclude zero."
        return Finding("open" if is_useless else "good", f"{best} is the most accurate.", evidence)
    if np.isnan(gaps[rivals[0]]["lower"]):
        return Finding("open", f"{best} has the least error here.", f"{evidence} {_TOO_FEW}")
    answer = f"{best} has the least error, but is not clearly better than {_listed(rivals, 'or')}."
    return Finding("open", answer, f"{evidence} Other sensors could give another order.")


def _intervals(comparison: Comparison, model: str) -> list[Finding]:
    level, limits = comparison.confidence_level, comparison.coverage.loc[model]
    limits = limits.loc[level]
    if np.isnan(limits["estimate"]):
        return [Finding("open", f"{model} gives no intervals.", "")]
    subject = f"The {100 * level:g}% intervals of {model}"
    evidence = f"They covered {percent(limits['estimate'])} of the tested readings"
    if not np.isnan(limits["lower"]):
        evidence += f" (95% limits {percent(limits['lower'])} to {percent(limits['upper'])})"
    scores = comparison.scores.loc[model]
    evidence += f", with a mean width of {_amount(scores['width'], comparison)}."
    supported = comparison.predictions.query("model == @model")["supported"].astype(float).mean()
    if supported < 0.95:
        evidence += f" The model marked {percent(1 - supported)} of them as unsupported."

    if side(limits, level) == "below":
        finding = Finding("bad", f"{subject} are too narrow.", evidence)
    elif side(limits, level) == "above":
        finding = Finding("good", f"{subject} cover more than they promise.", evidence)
    elif limits["lower"] >= level - _SLACK:
        finding = Finding("good", f"{subject} are consistent with their promise.", evidence)
    else:
        finding = Finding("open", f"{subject} can be neither confirmed nor faulted.", evidence)
    if not scores.get("wet_coverage", np.nan) < level - _SLACK / 2:
        return [finding]
    evidence = (
        f"They covered {percent(scores['wet_coverage'])} of the readings of "
        f"{_amount(scores['wet_threshold'], comparison)} or more. "
        "The promise is for wet and dry together."
    )
    return [finding, Finding("bad", "They cover less when it is wet.", evidence)]


def _grid(comparison: Comparison, model: str, grid: str) -> Finding:
    effect, rmse = comparison.grid_effects.loc[model, grid], comparison.scores.loc[model, "rmse"]
    evidence = (
        f"The RMSE of {model} is {number(rmse)} with it and {number(rmse - effect['estimate'])} "
        f"without: a change of {number(effect['estimate'], True)}"
    )
    if np.isnan(effect["lower"]):
        return Finding("open", f"Grid {grid} cannot be judged.", f"{evidence}. {_TOO_FEW}")
    evidence += f" (95% limits {number(effect['lower'], True)} to {number(effect['upper'], True)})."
    if side(effect) == "unclear":
        return Finding("open", f"Grid {grid} makes no clear difference.", evidence)
    degree = " slightly" if abs(effect["estimate"]) < 0.01 * rmse else ""
    if side(effect) == "below":
        return Finding("good", f"Grid {grid} helps{degree}.", evidence)
    return Finding("bad", f"Grid {grid} makes the error{degree} larger.", evidence)


def _listed(words: list[str], joint: str = "and") -> str:
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
