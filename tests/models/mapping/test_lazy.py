import numpy as np
import pytest
import xarray as xr

from mlfusion import read_grid, write_grid
from mlfusion.core.raster.labelled import raster_crs, with_crs
from mlfusion.models import IDWRegressor
from mlfusion.models.mapping import plan as lazy_maps

dask = pytest.importorskip("dask")

RING = [[501_000, 5_001_000], [509_000, 5_002_000], [505_000, 5_009_000]]
MASK = {"type": "Polygon", "coordinates": [RING], "crs": {"properties": {"name": "EPSG:32633"}}}


@pytest.fixture(scope="module")
def model(network):
    return IDWRegressor(crs="EPSG:32633").fit(*network(n_days=3, n_sensors=12))


@pytest.fixture
def dem():
    """North up, as a GeoTIFF is, with a fill value."""
    axes = {"y": 5_010_000 - 500 * np.arange(21), "x": 500_000 + 500 * np.arange(19)}
    dem = xr.DataArray(np.ones((21, 19)), axes, name="dem", attrs={"_FillValue": -9999})
    dem[5:12, 8:] = -9999
    return with_crs(dem, "EPSG:32633")


def refuse(*_, **__):
    raise AssertionError("Something was computed.")


@pytest.mark.parametrize(
    "asked", [{}, {"time": "2022-03-01/2022-03-03", "mask": MASK, "exceeds": 10, "quantiles": 0.2}]
)
def test_a_lazy_raster_gives_a_lazy_map_with_the_same_values(model, dem, asked, monkeypatch):
    monkeypatch.setattr(lazy_maps, "_CHUNK_VALUES", 400)
    with dask.config.set(scheduler=refuse):
        lazy = model.predict_grid(dem.chunk(y=16, x=10), **asked)
    assert lazy["lower"].chunks[-2:] == ((5, 16), (10, 9))
    eager = model.predict_grid(dem, **asked)
    xr.testing.assert_allclose(lazy.compute(), eager)
    assert (lazy.attrs, dict(lazy.dtypes)) == (eager.attrs, dict(eager.dtypes))


@pytest.mark.parametrize("suffix", ["nc", "zarr", "tif"])
def test_a_lazy_map_is_written(model, dem, tmp_path, suffix):
    time = "2022-03-01/2022-03-02"
    like = dem.to_dataset().chunk(y=16, x=10)
    write_grid(model.predict_grid(like, time), tmp_path / f"lazy.{suffix}")
    write_grid(model.predict_grid(dem, time), tmp_path / f"eager.{suffix}")
    xr.testing.assert_allclose(*(read_grid(tmp_path / f"{n}.{suffix}") for n in ("lazy", "eager")))
    assert raster_crs(read_grid(tmp_path / f"lazy.{suffix}")).to_epsg() == 32633


@pytest.mark.parametrize("suffix", ["nc", "tif"])
def test_chunks_without_a_cell_are_passed_over(model, dem, tmp_path, suffix):
    eager, sizes = model.predict_grid(dem), (10, 0, 9)
    xr.testing.assert_allclose(model.predict_grid(dem.chunk(x=sizes)).compute(), eager)
    write_grid(eager.chunk(x=sizes), path := tmp_path / f"map.{suffix}")
    np.testing.assert_array_equal(read_grid(f"{path}:upper").squeeze(), eager["upper"])
