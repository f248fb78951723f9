"""The scores that soil moisture and rainfall studies report."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mlfusion.core.scores import covered

_MANY_ZEROS = 0.2
_WINDOW = pd.Timedelta(days=35)


def field_scores(table: pd.DataFrame, wet_threshold: float | None) -> dict[str, float]:
    """Score one model's predictions, with the wet and dry scores if there is a threshold."""
    error = table["prediction"] - table["value"]
    unbiased = error - error.groupby(table["sensor"]).transform("mean")
    anomalies = _anomalies(table)
    scores = {
        "ubrmse": float(np.sqrt(np.mean(unbiased.to_numpy() ** 2))),
        "anomaly_correlation": _correlation(anomalies["value"], anomalies["prediction"]),
        "kge": _kling_gupta(table["value"], table["prediction"]),
    }
    return scores if wet_threshold is None else scores | _wet_scores(table, wet_threshold)


def least_wet(value: pd.Series) -> float | None:
    """Return the least reading above zero, if the readings are amounts and many are zero."""
    if value.min() == 0 and value.max() > 0 and (value == 0).mean() >= _MANY_ZEROS:
        return float(value[value > 0].min())
    return None


def _anomalies(table: pd.DataFrame) -> pd.DataFrame:
    """Take from readings and predictions each sensor's own seasonal course."""
    columns = ["value", "prediction"]
    if table["time"].isna().any():
        return table[columns][:0]
    parts = []
    for _, rows in table.groupby("sensor"):
        series = rows.set_index("time")[columns].sort_index()
        if series.index.unique().to_series().diff().median() < _WINDOW / 2:
            usual = series.rolling(_WINDOW, center=True).mean()
        else:  # a window would hold little but the reading itself
            usual = series.groupby(series.index.month).transform("mean")
        parts.append(series.to_numpy() - usual.to_numpy())
    return pd.DataFrame(np.vstack(parts), columns=columns)


def _correlation(one: pd.Series, other: pd.Series) -> float:
    spreads = one.std(), other.std()
    # Beside the other's spread, round-off counts as constant.
    if not min(spreads) > 1e-9 * max(spreads):
        return np.nan
    return float(np.corrcoef(one, other)[0, 1])


def _kling_gupta(value: pd.Series, prediction: pd.Series) -> float:
    """Combine correlation, variability and bias, after Gupta, Kling and others (2009)."""
    if not value.std() > 0 or value.mean() == 0:
        return np.nan
    ratios = prediction.std() / value.std(), prediction.mean() / value.mean()
    return 1 - float(np.linalg.norm(np.array([_correlation(value, prediction), *ratios]) - 1))


def _wet_scores(table: pd.DataFrame, threshold: float) -> dict[str, float]:
    is_wet, is_called = table["value"] >= threshold, table["prediction"] >= threshold
    inside = pd.Series(covered(*table[["value", "lower", "upper"]].to_numpy().T), table.index)
    return {
        "detection_rate": float(is_called[is_wet].mean()),
        "false_alarm_ratio": float((~is_wet)[is_called].mean()),
        "wet_coverage": float(inside[is_wet].mean()),
        "wet_threshold": threshold,
    }
