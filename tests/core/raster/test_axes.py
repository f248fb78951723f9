"""The units and spellings of axes, and the ways of stating a CRS."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer

from mlfusion import InputError
from mlfusion.io.rasters.reader import open_grids

UTM = {key: value for key, value in CRS(32633).to_cf().items() if key != "crs_wkt"}


def centre(x, y, units, mapping, declared="m"):
    """Return the longitude and latitude of the middle of a small grid."""
    coords = {k: (k, [v * 0.999, v * 1.001], {"units": units}) for k, v in (("y", y), ("x", x))}
    variables = {
        "v": (("y", "x"), np.ones((2, 2)), {"grid_mapping": declared}),
        "m": ((), 0, mapping),
        "w": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
    }
    grid = open_grids(xr.Dataset(variables, coords))["v"]
    to_degrees = Transformer.from_crs(grid.crs, 4326, always_xy=True)
    return to_degrees.transform(grid.x.mean(), grid.y.mean())


@pytest.mark.parametrize(
    ("units", "size", "mapping"),
    [
        ("km", 1e3, UTM | {"false_easting": 500.0}),
        ("km", 1e3, UTM),
        ("kilometers", 1e3, CRS(32633).to_cf()),
        ("100 km", 1e5, UTM | {"false_easting": 5.0}),
        ("ft", 0.3048, UTM | {"false_easting": 5e5 / 0.3048}),
        ("km", 1e3, {"proj4": "+proj=utm +zone=33 +datum=WGS84 +units=km"}),
        ("m", 1, {"epsg_code": "EPSG:32633"}),
    ],
)
def test_lengths(units, size, mapping):
    assert_allclose(centre(5e5 / size, 5e6 / size, units, mapping), (15, 45.1535), atol=1e-3)


def test_the_extended_grid_mapping_in_any_order():
    for declared in ("w: lat lon m: x y", "m: x y w: lat lon"):
        assert_allclose(centre(5e5, 5e6, "m", UTM, declared), (15, 45.1535), atol=1e-3)


def test_radians():
    satellite = CRS("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80").to_cf()
    # The worked example of the GOES-R product guide.
    right = (-84.690932, 33.846162)
    assert_allclose(centre(-0.024052, 0.09534, "rad", satellite), right, atol=1e-4)
    assert_allclose(centre(-24052, 95340, "microradian", satellite), right, atol=1e-4)
    assert_allclose(centre(np.pi / 2, np.pi / 4, "radians", CRS(4326).to_cf()), (90, 45))
    with pytest.raises(InputError, match=r"in radians.*crs="):
        centre(0.1, 0.1, "rad", UTM)


@pytest.mark.parametrize("units", ["degree_{}", "degrees_{}", "degree{}", "degrees{}"])
def test_every_spelling_of_degrees(units):
    coords = {k: (k, v, {"units": units.format(k)}) for k, v in (("E", [7, 8]), ("N", [1, 2]))}
    grid = open_grids(xr.DataArray(np.eye(2), coords, ("E", "N"), name="v"))["v"]
    assert (grid.crs, list(grid.x)) == (CRS(4326), [7, 8])


def test_the_crs_of_gdals_zarr(tmp_path):
    transform = rasterio.Affine(100, 0, 6e5, 0, -100, 6e6)
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 2, 2, 1, 32755, transform, "uint8"
    ) as file:
        file.write(np.eye(2, dtype="u1"), 1)
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.zarr", driver="Zarr")
    (grid,) = open_grids(tmp_path / "a.zarr").values()
    assert (grid.crs.to_epsg(), list(grid.x)) == (32755, [600050, 600150])
