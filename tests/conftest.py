import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets, which are not part of the repository."""
    folder = Path(os.environ.get("MLFUSION_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real data: set MLFUSION_DATA to the folder that holds the sets")
    return folder


def simulate_network(seed=0, n_sensors=20, n_days=12, offset=0.5, noise=0.2):
    """Simulated readings in metres: a smooth daily field, a covariate and a site effect."""
    random = np.random.default_rng(seed)
    xy = random.uniform(0, 10_000, (n_sensors, 2)) + np.array([500_000, 5_000_000])
    root = np.linalg.cholesky(np.exp(-cdist(xy, xy) / 6000))
    clay = random.normal(size=n_sensors)
    values = (
        10
        + random.normal(size=(n_days, 1))
        + random.normal(size=(n_days, n_sensors)) @ root.T
        + clay
        + offset * random.normal(size=n_sensors)
        + noise * random.normal(size=(n_days, n_sensors))
    )
    X = pd.DataFrame(
        {
            "sensor": np.tile([f"s{i:03}" for i in range(n_sensors)], n_days),
            "time": pd.date_range("2022-03-01", periods=n_days).repeat(n_sensors),
            "x": np.tile(xy[:, 0], n_days),
            "y": np.tile(xy[:, 1], n_days),
            "clay": np.tile(clay, n_days),
        }
    )
    return X, pd.Series(values.ravel(), name="value")


@pytest.fixture(scope="session")
def network():
    return simulate_network
