"""CAR blending as a user meets it. All data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from pyproj import Transformer
from sklearn.base import clone

from mlfusion import DataWarning, InputError, NumericalWarning
from mlfusion.core.raster.labelled import with_crs
from mlfusion.geostat.car.lattice import Lattice
from mlfusion.products import CARBlender

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")
CRS = "EPSG:32633"
DAYS = pd.date_range("2022-03-01", periods=2)


def raster(values, size, name="moisture"):
    y, x = ((np.arange(n) + 0.5) * size for n in values.shape)
    return with_crs(xr.DataArray(values, {"y": y + 5e6, "x": x + 5e5}, ("y", "x"), name), CRS)


def simulate(n_blocks=5, seed=0):
    """Blocks of 3 x 3 cells of 100 m, with 4 fine values a cell in the west."""
    random, n = np.random.default_rng(seed), 3 * n_blocks
    rain, lattice = random.normal(size=(n, n)), Lattice((n, n))
    field = lattice.to_cells(
        np.r_[0, random.normal(size=n * n - 1) / lattice.eigenvalues[1:] ** 0.5]
    )
    log = 0.15 * rain + 0.4 * field.reshape(n, n) + 0.05 * random.normal(size=(n, n))
    truth = 2 + 18 * np.exp(log)
    coarse = truth.reshape(n_blocks, 3, n_blocks, 3).mean(axis=(1, 3))
    coarse += 0.7 * random.normal(size=coarse.shape)
    fine = 0.5 + np.kron(log, np.ones((2, 2))) + 0.1 * random.normal(size=(2 * n, 2 * n))
    fine[:, 4 * n // 3 :] = np.nan
    coarse = raster(coarse, 300).assign_attrs(units="%")
    return (
        raster(fine, 50, "index").assign_attrs(units="1"),
        coarse,
        raster(rain, 100, "rain"),
        truth,
    )


def quick(**settings):
    return CARBlender(**{"n_chains": 1, "n_iterations": 40, "warmup": 20} | settings)


def as_points(fine):
    return fine.rename("value").to_dataframe().reset_index().dropna()[["x", "y", "value"]]


def test_the_parameters_the_blend_and_held_out_blocks_are_recovered():
    fine, coarse, rain, truth = simulate(20)
    hidden = np.random.default_rng(1).random(coarse.shape) < 0.4
    blender = quick(n_iterations=450, warmup=150).fit(fine, coarse.where(~hidden), rain)
    found, scale = blender.chains_.summary().estimate, float(fine.std())
    assert found.fine_gain * scale == pytest.approx(1, rel=0.2)
    assert found.covariate_slope * scale == pytest.approx(0.15, rel=0.05)
    cells, blocks = blender.predict(0.95), blender.predict_coarse(0.95)
    assert float((cells.fine_error / (truth - 2)).mean()) == pytest.approx(0.1, rel=0.1)
    assert np.sqrt(((cells.prediction - truth) ** 2).mean()) < 0.45 * truth.std()
    assert 0.9 < ((cells.lower < truth) & (truth < cells.upper)).mean() < 0.99
    assert 0.9 < ((blocks.lower < coarse) & (coarse < blocks.upper)).values[hidden].mean() < 0.995
    assert np.allclose(blocks.filled, np.where(hidden, blocks.prediction, coarse))
    assert not blocks.outside.values[hidden].any() and blocks.outside.mean() < 0.05
    assert blocks.sd.values[hidden].mean() > blocks.sd.values[~hidden].mean()
    assert cells.prediction.units == "%" and cells.rio.crs == CRS


@pytest.mark.parametrize("model", ["collapsed", "published"])
def test_aggregation_gives_the_fine_product_in_every_cell(model):
    fine, coarse, rain, _ = simulate()
    result = (
        quick(model=model, aggregate=True, n_iterations=100).fit(fine, coarse, rain).predict_fine()
    )
    means = fine.coarsen(x=2, y=2).mean().values
    assert np.nanmean(abs(result.prediction.values - means)) < 0.03
    assert result.prediction.notnull().all() and result.prediction.units == "1"
    assert result.sd[:, -1].mean() > result.sd[:, 0].mean()
    with pytest.raises(InputError, match="aggregate=True"):
        quick().fit(fine, coarse, rain).predict_fine()


def test_seed_decides_and_threads_units_and_pickling_do_not():
    fine, coarse, rain, _ = simulate()
    blender = quick(n_chains=2, n_iterations=16, warmup=8, n_jobs=1).fit(fine, coarse, rain)
    first = pickle.loads(pickle.dumps(blender)).predict().prediction
    again = clone(blender).set_params(n_jobs=2).fit(fine * 1024, coarse / 64, rain * 8)
    assert np.allclose(again.predict().prediction * 64, first)
    other = clone(blender).set_params(random_state=1).fit(fine, coarse, rain)
    assert not np.allclose(other.predict().prediction, first)


def test_short_chains_warn():
    with pytest.warns(NumericalWarning, match="not converged"):
        blender = quick().fit(*simulate()[:3])
    assert blender.chains_.draws["worst_cells"].shape == (1, 20, 5)


def test_points_in_another_crs_and_of_several_days_equal_their_raster():
    fine, coarse, rain, _ = simulate()
    points = as_points(fine)
    points["x"], points["y"] = Transformer.from_crs(CRS, 4326, always_xy=True).transform(
        points.x, points.y
    )
    stray = pd.DataFrame({"x": [0.0], "y": 0.0, "value": 9.0, "time": DAYS[1]})
    table = pd.concat([points.assign(time=DAYS[0], value=0.0), points.assign(time=DAYS[1]), stray])
    with pytest.warns(DataWarning, match="1 of 601 points"):
        blender = quick().fit(table, coarse.expand_dims(time=DAYS), rain, crs="EPSG:4326")
    result, expected = blender.predict(), quick().fit(fine, coarse, rain).predict()
    assert result.time == DAYS[1] and np.allclose(result.prediction, expected.prediction, atol=0.01)


def test_a_masked_coarse_grid_in_degrees_that_covers_part_of_the_fine_one():
    fine, coarse, _, _ = simulate(7)
    coarse = coarse[:, :-2].rio.reproject("EPSG:4326", nodata=np.nan)
    coarse[2, 2] = np.nan
    blender = quick().fit(fine, coarse)
    result = blender.predict()
    assert result.prediction.shape == fine.shape and result.prediction.notnull().all()
    assert result.coarse_error[:, -1].isnull().all() and result.fine_error[:, -1].isnull().all()
    assert blender.predict_coarse().filled.sel(x=coarse.x[2], y=coarse.y[2]).notnull()


def test_cells_without_a_covariate_stay_missing():
    fine, coarse, rain, _ = simulate()
    rain[:4, :4] = np.nan
    result = quick().fit(fine, coarse, rain).predict()
    assert (result.prediction.isnull().values == rain.isnull().values).all()


def test_bands_of_a_coarse_product_on_the_fine_grid_are_blended_in_blocks():
    fine, coarse, _, _ = simulate()
    coarse = coarse.reindex_like(fine, method="nearest")
    blender = quick().fit(*(xr.Dataset({"red": one, "nir": 2 * one}) for one in (fine, coarse)))
    result = blender.predict()
    assert np.allclose(result.prediction_nir, 2 * result.prediction_red)
    assert (
        len(np.unique(result.coarse_error_red)) == 36 and "nir: fine_gain" in blender.chains_.draws
    )


def test_products_in_conflict_warn():
    fine, coarse, rain, _ = simulate()
    with pytest.warns(DataWarning, match="does not clearly rise"):
        quick().fit(-fine, coarse, rain)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f, c, r: (raster(np.zeros((400, 400)), 5), c), "more than the 100,000"),
        (lambda f, c, r: (f[:2], c), "needs 3 each way"),
        (lambda f, c, r: (as_points(f), c), "Give a covariate"),
        (lambda f, c, r: (as_points(f).assign(x=0.0), c, r), "No point lies inside"),
        (lambda f, c, r: (as_points(f).drop(columns="value"), c, r), "column 'value'"),
        (lambda f, c, r: (f * np.nan, c, r), "fine product has 0 values"),
        (lambda f, c, r: (f, c * 0, r), "is 0 everywhere"),
        (lambda f, c, r: (f, c, r * 0 + 1), "is 1 everywhere"),
        (lambda f, c, r: (f, c.where(c.x > c.x[3]), r), "cannot be compared"),
        (
            lambda f, c, r: (f.expand_dims(time=DAYS[:1]), c.expand_dims(time=DAYS)),
            "nearest is 2022-03-01",
        ),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        quick().fit(*change(*simulate()[:3]))


@pytest.mark.parametrize("setting", [{"model": "car"}, {"block_size": 0}, {"n_neighbours": 6}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        quick(**setting).fit(*simulate()[:3])


def test_either_spelling_sets_the_neighbours():
    inputs, short = simulate(3)[:3], {"n_chains": 2, "n_iterations": 60, "warmup": 20}
    one, other, default = (
        clone(CARBlender(**short, **given)).fit(*inputs).predict()["prediction"]
        for given in ({"n_neighbors": 4}, {"n_neighbours": 4}, {})
    )
    assert one.equals(other) and not one.equals(default)
