"""Judge a map against the simulation that its inputs came from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from mlfusion.datasets.catchment import Catchment


class MapScores(NamedTuple):
    """Scores of one day's map, in the units of the readings.

    Attributes
    ----------
    error : float
        Root mean squared difference from the truth.
    error_of_mean : float
        The same for a flat map of the sensors' mean, as a yardstick.
    coverage : float
        Share of new sensors, one in every cell, whose reading falls in the interval.
    width : float
        Mean width of the interval.
    """

    error: float
    error_of_mean: float
    coverage: float
    width: float


def score_map(result: xr.Dataset, catchment: Catchment) -> MapScores:
    """Score a map of shape (y, x), with a scalar time, on the catchment's own cells."""
    day = result["time"].to_numpy().flat[0]
    truth = catchment.truth.sel(time=day).to_numpy()
    probes = catchment.probe(day).to_numpy()
    mean = catchment.readings.loc[catchment.readings["time"] == day, "value"].mean()
    prediction, lower, upper = (
        result[name].sortby(["y", "x"]).to_numpy() for name in ("prediction", "lower", "upper")
    )
    return MapScores(
        error=float(np.sqrt(np.mean((prediction - truth) ** 2))),
        error_of_mean=float(np.sqrt(np.mean((mean - truth) ** 2))),
        coverage=float(np.mean((lower <= probes) & (probes <= upper))),
        width=float(np.mean(upper - lower)),
    )
