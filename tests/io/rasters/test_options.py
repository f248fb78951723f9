"""The options that follow a grid's source."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import CRS
from typer.testing import CliRunner

from mlfusion import InputError, read_grid
from mlfusion.cli.app import app
from mlfusion.io.rasters import reader
from mlfusion.io.rasters.options import GridOptions, split_options
from mlfusion.io.rasters.reader import Window, covering, open_grids

pytestmark = pytest.mark.filterwarnings("error::mlfusion.DataWarning")


def soil(path, side=3):
    """Write a file without a CRS, whose values are 10 * member + the number of the depth."""
    coords = {"depth": np.float32([0.05, 0.2]), "y": 5e6 + 1e3 * np.arange(side)}
    coords["x"] = 5e5 + 1e3 * np.arange(side)
    values = np.add.outer([0, 10], [1, 2])[..., None, None] * np.ones((side, side))
    xr.Dataset({"sm": (("member", *coords), values)}, coords).to_netcdf(path)
    return path


@pytest.mark.parametrize("name", ["a.nc", "a,b.nc", "a,depth=1,b.nc"])
@pytest.mark.parametrize("crs", ["EPSG:32633", CRS(32633).to_wkt()], ids=["code", "wkt"])
def test_options_follow_the_source_or_are_keywords(tmp_path, name, crs):
    file = soil(tmp_path / name)
    for sm in (
        read_grid(f"{file}:sm,crs={crs},depth=0.2,member=1"),
        read_grid(f"{file},depth=0.05", crs=CRS(crs), depth=0.2, member=1)["sm"],
    ):
        assert_allclose(sm, np.full((3, 3), 12))
        assert CRS(sm["spatial_ref"].attrs["crs_wkt"]) == CRS(32633)


def test_options_survive_being_written_out():
    given = {"crs": "+proj=utm +zone=33 +towgs84=1,2,3", "classes": False, "level": 850}
    options = GridOptions().updated(given)
    assert split_options(f"rain/*.nc:tp{options}") == ("rain/*.nc:tp", options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (",clases", "no option 'clases'. Choose from crs=..., classes"),
        (",csr=4326", "neither an option nor a dimension .* member, depth, y, x. Choose from"),
        (",member=0", "2 layers along 'depth'.* FILE,depth=0.05 .* 0.05, 0.2"),
        (",depth=1", "no single layer at depth=1. Choose from 0.05, 0.2"),
        (",depth=0.2,depth=0.05", "twice"),
        (",crs", "needs a value"),
        (",crs=utm", "no known CRS"),
        (",classes=maybe", "true or false"),
        (",fill=sea", "Give a number"),
        (",scale=0", "Give a number"),
    ],
)
def test_a_wrong_option_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_grid(f"{soil(tmp_path / 'a.nc')}{options}")


def test_a_cut_grid_is_read_again_with_its_options(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "SMALL_VALUES", 0)
    source = f"{soil(tmp_path / 'a.nc', 100)},depth=0.2,member=1,crs=EPSG:32633,classes"
    cut = open_grids(source, Window(np.array([[5e5, 5e6]])))["sm"]
    wider = covering(cut, Window(np.array([[5.9e5, 5.09e6]])))
    assert cut.x[-1] < 5.9e5 < wider.x[-1]
    assert (wider.categorical, wider.crs, wider.values.min()) == (True, CRS(32633), 12)


def test_options_on_the_command_line(tmp_path):
    rng = np.random.default_rng(0)
    table = {"x": rng.uniform(5e5, 5.02e5, 20), "y": rng.uniform(5e6, 5.002e6, 20)}
    pd.DataFrame(table | {"value": rng.random(20)}).to_csv(tmp_path / "s.csv", index=False)
    source = f"{soil(tmp_path / 'a.nc')}:sm,depth=0.05,member=0,crs=EPSG:32633"
    words = ["fuse", tmp_path / "s.csv", "--crs", "EPSG:32633", "--model", "kriging"]
    words += ["--grid", source, "--like", source, "--out", tmp_path / "map.nc"]
    result = CliRunner().invoke(app, list(map(str, words)))
    assert result.exit_code == 0, result.output
    assert read_grid(tmp_path / "map.nc:prediction").count() == 9
