import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from mlfusion.features import GridCells
from mlfusion.io.maps.lattice import Lattice
from mlfusion.models import IDWRegressor
from mlfusion.models.mapping import plan as mapping


def test_the_size_of_a_block_changes_nothing(network, monkeypatch):
    model = IDWRegressor(crs="EPSG:32633").fit(*network(n_days=3))
    ring = [[503_000, 5_006_000], [509_000, 5_006_000], [505_000, 5_009_000]]
    asked = {
        "resolution": 1000,
        "extent": (5e5, 5e6, 5.1e5, 5.01e6),
        "time": "2022-03-01/2022-03-02",
    }
    mask = {"type": "Polygon", "coordinates": [ring], "crs": {"properties": {"name": "EPSG:32633"}}}
    whole = model.predict_grid(mask=mask, **asked)
    monkeypatch.setattr(mapping, "BLOCK_ROWS", 17)  # Some blocks have no cell in the mask.
    xr.testing.assert_allclose(model.predict_grid(mask=mask, **asked), whole)
    assert 0 < whole["prediction"].count() < 30


def test_working_memory_follows_the_block_and_not_the_map(monkeypatch):
    def predict(places):
        x = places["x"]
        return pd.DataFrame({"prediction": x, "lower": x, "upper": x, "supported": True})

    def working(side):
        lattice = Lattice(np.arange(side, dtype=float), np.arange(side, dtype=float), None)
        tracemalloc.start()
        plan = mapping.plan_map(predict, lattice, None, None, units=None, confidence_level=0.9)
        result = plan.load()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - result.nbytes

    monkeypatch.setattr(mapping, "BLOCK_ROWS", 10_000)
    assert working(1000) < 3 * working(100)


@pytest.mark.parametrize("offset", ["+10:00", "-04:00"])
def test_readings_at_local_midnight_meet_the_grid_of_that_local_day(offset):
    axes = {"time": pd.date_range("2022-01-01", periods=5), "lat": [50, 51], "lon": [4, 5]}
    grid = xr.DataArray(np.arange(1.0, 6)[:, None, None] * np.ones((2, 2)), axes, name="day")
    X = pd.DataFrame({"x": 4.5, "y": 50.5, "time": [f"2022-01-0{d}T00:00{offset}" for d in "234"]})
    cells = GridCells(grids=grid, crs="EPSG:4326", method="cell").fit_transform(X, np.ones(3))
    assert_allclose(cells["day"], [2, 3, 4])
