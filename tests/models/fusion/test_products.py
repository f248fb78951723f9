"""The scales at which a simulated product is read."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter, map_coordinates

from mlfusion.core.data.frame import Frame
from mlfusion.io.rasters import reader
from mlfusion.models.fusion.products import AFTER, BEFORE, NEAR, WIDE, ProductScales

TIMES = pd.date_range("2022-06-01", periods=4)
AXIS = 1000.0 * np.arange(120)


@pytest.fixture(scope="module")
def product():
    values = np.random.default_rng(0).normal(size=(4, 120, 120))
    values[:, 58:60, 58:60] = np.nan
    return xr.DataArray(values, {"time": TIMES, "y": AXIS, "x": AXIS}, name="p")


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(1)
    x, y = random.uniform(0, AXIS[-1], (2, 400))
    X = pd.DataFrame({"x": x, "y": y, "time": random.choice(TIMES, 400)})
    return Frame.fit(X, x, "metres")[1].as_places()


def columns(source, rows, window=None, last=None):
    last = rows.step.max() if last is None else last
    return ProductScales(reader.open_grids(source, window), last, 3).columns(rows)


@pytest.mark.parametrize(
    ("suffix", "cells", "shift"), [(NEAR, 1, 0), (WIDE, 3, 0), (BEFORE, 1, -1), (AFTER, 1, 1)]
)
def test_scales_are_gaussian_means_read_bilinearly(product, rows, suffix, cells, shift):
    total, weight = (
        gaussian_filter(part.to_numpy(), cells, mode="constant", truncate=3, axes=(1, 2))
        for part in (product.fillna(0), 1.0 * product.notnull())
    )
    step = (TIMES.get_indexer(rows.time) + shift).clip(0, 3)
    direct = map_coordinates(total / weight, [step, *rows.native.T[::-1] / 1000], order=1)
    assert_allclose(columns(product, rows)["p" + suffix], direct, atol=1e-5)


def test_no_scale_looks_past_the_last_reading(product, rows):
    last = rows.step.min() + 1
    changed = product.where(product["time"] <= TIMES[1], 99)
    one, other = (columns(p, rows[rows.step <= last], last=last) for p in (product, changed))
    assert_allclose(pd.DataFrame(one), pd.DataFrame(other))


@pytest.mark.filterwarnings("ignore:.*does not state its CRS")
@pytest.mark.parametrize("corner", [0, 50_000, 70_000, 100_000])
def test_scales_depend_on_neither_tile_nor_window(product, rows, corner, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "SMALL_VALUES", 0)
    product.to_netcdf(path := tmp_path / "p.nc")
    window = reader.Window(np.array([[60_000.0, 60_000.0]]))
    assert reader.open_grids(path, window)["p"].values.size < product.size / 4
    tile = ((rows.native > corner) & (rows.native < corner + 20_000)).all(axis=1)
    whole = pd.DataFrame(columns(product, rows))[tile]
    for part in ((product, rows[tile], None), (path, rows[tile], window)):
        assert_allclose(pd.DataFrame(columns(*part, rows.step.max())), whole, atol=1e-5)
