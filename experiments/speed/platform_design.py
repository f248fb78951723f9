"""Simulated soil moisture seen by stations and two biased satellites, after Kathuria (2021)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft
from scipy.special import expit

CELL = 6000.0
# Cells along a pixel's side, then the offset, gain and noise on the logit scale.
SATELLITES = {"coarse": (6, 0.15, 0.85, 0.16), "fine": (4, -0.1, 1.15, 0.15)}
STATION_NOISE = 0.05
# The standard deviation, and the e-folding lengths in metres and days, of each exponential field.
COMPONENTS = ((0.7, 60e3, 2.0), (0.5, 200e3, 5.0))
SEEN = 0.41  # the share of the area under a day's swaths


class Design(NamedTuple):
    """Readings at the stations and at other places, the grids, and the count of observations."""

    readings: pd.DataFrame
    held_out: pd.DataFrame
    grids: list[xr.DataArray]
    n_observations: int


def _field(random: np.random.Generator, shape: tuple[int, ...], lengths: list[float]) -> np.ndarray:
    """Draw an exponential field by circulant embedding; `lengths` are in cells."""
    sizes = [
        fft.next_fast_len(n + int(5 * length)) for n, length in zip(shape, lengths, strict=True)
    ]
    lags = np.ix_(
        *(np.float32(fft.fftfreq(n) * n / k) for n, k in zip(sizes, lengths, strict=True))
    )
    spectrum = fft.rfftn(np.exp(-np.sqrt(sum(lag**2 for lag in lags)))).real.clip(0)
    white = fft.rfftn(random.standard_normal(sizes, dtype=np.float32))
    return fft.irfftn(white * np.sqrt(spectrum), sizes)[tuple(map(slice, shape))]


def _raster(name: str, values: np.ndarray, side: float, days: pd.DatetimeIndex) -> xr.DataArray:
    y, x = (side * (np.arange(n) + 0.5) for n in values.shape[-2:])
    coords = ({"time": days} if values.ndim == 3 else {}) | {"y": y, "x": x}
    return xr.DataArray(values, coords, name=name)


def simulate(share: float, n_stations: int, seed: int = 0) -> Design:
    """Simulate 15 days on a share of 3,240 x 2,016 km, of which the whole has 100,000 values."""
    random, days = np.random.default_rng(seed), pd.date_range("2020-07-01", periods=15)
    ny, nx = (12 * round(blocks * share**0.5) for blocks in (28, 45))
    clay, leaves = (_field(random, (ny, nx), [25, 25]) for _ in range(2))
    weight = expit(1.0 * clay - 0.7 * leaves)
    truth = -1.2 + 0.2 * clay + 0.1 * leaves
    for own, (sd, metres, duration) in zip((1 - weight, weight), COMPONENTS, strict=True):
        truth = truth + own * sd * _field(random, (15, ny, nx), [duration, *[metres / CELL] * 2])

    grids = [_raster("clay", clay, CELL, days), _raster("leaves", leaves, CELL, days)]
    for name, (side, offset, gain, noise) in SATELLITES.items():
        means = truth.reshape(15, ny // side, side, nx // side, side).mean(axis=(2, 4))
        day, row, column = np.indices(means.shape)
        swaths = ((column + 0.3 * row) * side / 90 + 0.37 * day + random.random()) % 1 < SEEN
        values = expit(offset + gain * means + random.normal(0, noise, means.shape))
        grids.append(_raster(name, np.where(swaths, values, np.nan), side * CELL, days))

    row, column = np.divmod(random.choice(ny * nx, n_stations + 1000, replace=False), nx)
    values = truth[:, row, column] + random.normal(0, STATION_NOISE, (15, len(row)))
    places = {"sensor": np.arange(len(row)), "x": (column + 0.5) * CELL, "y": (row + 0.5) * CELL}
    table = pd.DataFrame({"time": days}).merge(pd.DataFrame(places), how="cross")
    table["value"], kept = expit(values).ravel(), table["sensor"] < n_stations
    count = int(kept.sum() + sum(grid.count() for grid in grids[2:]))
    return Design(table[kept], table[~kept], grids, count)
