"""Simulated fields on a square of 100 km, with a gridded product and sensors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

AXIS = np.arange(1000.0, 100_000, 2000)


class Scene(NamedTuple):
    truth: xr.DataArray
    product: xr.DataArray
    X: pd.DataFrame
    y: pd.Series

    def cells(self, times=slice(None), every=3):
        """Return a table of places all over the square, and the truth there."""
        table = self.truth[times, ::every, ::every].to_dataframe("value").reset_index()
        return table[["time", "x", "y"]], table["value"].to_numpy()


def simulate_scene(kind, seed=0, n_sensors=25, n_steps=60, extent=50):
    """Simulate "soil", "temperature" or "rain", with sensors in the first `extent` cells a side."""
    random = np.random.default_rng(seed)

    def field(cells, steps=n_steps):
        noise = random.normal(size=(steps, 50, 50))
        smooth = gaussian_filter(noise, cells, axes=(1, 2), mode="wrap")
        return smooth / smooth.std()

    step, by_step = np.arange(n_steps)[:, None, None], random.normal(size=(n_steps, 1, 1))
    effect = noise = 0
    if kind == "soil":  # The last sixth of the record is a drought.
        truth = 0.3 + 0.03 * np.sin(step / 3) + 0.02 * field(5) - 0.15 * (step >= n_steps * 5 / 6)
        product, effect, noise = 0.05 + 0.7 * truth + 0.004 * field(1), 0.03, 0.004
    elif kind == "temperature":
        truth = 12 + 5 * np.sin(step * np.pi / 12) + 3 * np.sin(step / 17) + 1.5 * field(5)
        product, effect, noise = 2 + 0.9 * truth + 0.3 * by_step + 0.4 * field(2), 0.3, 0.2
    else:
        cloud = field(4) + 0.7 * by_step - 0.6
        truth = 4 * cloud.clip(0) ** 1.5
        product = 2.5 * (cloud + 0.3 * field(2)).clip(0) ** 1.5
    times = pd.date_range("2022-06-01", periods=n_steps, freq="D" if kind == "soil" else "h")
    axes = {"time": times, "y": AXIS, "x": AXIS}
    row, column = np.divmod(random.choice(extent**2, n_sensors, replace=False), extent)
    values = truth[:, row, column] + effect * random.normal(size=n_sensors)
    X = pd.DataFrame(
        {
            "sensor": np.tile(np.arange(n_sensors), n_steps),
            "time": times.repeat(n_sensors),
            "x": np.tile(AXIS[column], n_steps),
            "y": np.tile(AXIS[row], n_steps),
        }
    )
    y = pd.Series((values + noise * random.normal(size=values.shape)).ravel(), name="value")
    return Scene(xr.DataArray(truth, axes), xr.DataArray(product, axes, name="product"), X, y)


@pytest.fixture(scope="session")
def scene():
    return simulate_scene
