"""What a sensor's own past says about its next change."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from mlfusion.core.arrays import Floats
from mlfusion.core.data.panel import Panel
from mlfusion.features.base import Columns

SHORT, LONG = 7, 30  # steps in the running statistics


def shifted(table: Floats, steps: int) -> Floats:
    """Return each line's values `steps` lines earlier (later if negative); NaN past the ends."""
    return pd.DataFrame(table).shift(steps).to_numpy()


def volatility(change: Floats) -> Floats:
    """Return a positive scale of each sensor's recent changes, by step and site."""
    size = pd.DataFrame(abs(change))
    usual = size.mean(axis=1).expanding().mean().fillna(0).to_numpy()[:, None]
    recent = size.ewm(halflife=2).mean().to_numpy()
    return np.where(np.isnan(recent), usual, recent) + usual / 4 + 1e-12


def history_features(level: Floats, panel: Panel) -> Columns:
    """Describe each sensor's recent course. No line uses a later one.

    Parameters
    ----------
    level : ndarray of shape (n_steps, n_sites)
        Readings at consecutive steps, with NaN where missing.
    panel : Panel
        The sites.

    Returns
    -------
    dict of str to ndarray of shape (n_steps, n_sites)
    """
    table = pd.DataFrame(level)
    change = level - shifted(level, 1)
    features = {"change": change, "change before": shifted(change, 1)}
    features["change over 4 steps"] = level - shifted(level, 4)
    for span in (SHORT, LONG):
        running = table.rolling(span, min_periods=1)
        features[f"above mean of {span}"] = level - running.mean().to_numpy()
        features[f"above minimum of {span}"] = level - running.min().to_numpy()
    features[f"below maximum of {SHORT}"] = table.rolling(SHORT, 1).max().to_numpy() - level
    features["acceleration"] = change - shifted(change, 1)
    # How full the store is, and how readily this sensor responds.
    features["below its maximum"] = table.expanding().max().to_numpy() - level
    features["above its mean"] = level - table.expanding().mean().to_numpy()
    features["usual change"] = pd.DataFrame(abs(change)).expanding().mean().to_numpy()
    features["volatility"] = volatility(change)
    features["relative change"] = change / features["volatility"]

    weights = (cdist(panel.xy, panel.xy) + panel.spacing + 1) ** -2.0
    np.fill_diagonal(weights, 0)
    for name in ("change", f"above mean of {SHORT}"):
        given = ~np.isnan(features[name])
        total = given @ weights
        nearby = np.where(given, features[name], 0) @ weights / np.where(total > 0, total, np.nan)
        features[f"neighbours' {name}"] = nearby
    return features
