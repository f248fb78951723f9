"""Every command brings a grid to the readings' steps. Every value is made up."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mlfusion import load

DAYS = pd.date_range("2020-06-01", periods=8)
GIVEN = "gauges.csv --crs EPSG:4326"


@pytest.fixture(autouse=True)
def _files(run):
    random = np.random.default_rng(0)
    sites = pd.DataFrame({"x": random.uniform(10, 10.3, 14), "y": random.uniform(50, 50.3, 14)})
    gauges = sites.assign(sensor=list("abcdefghijklmn")).merge(
        pd.DataFrame({"time": DAYS}), "cross"
    )
    gauges.assign(value=random.uniform(1, 9, len(gauges))).to_csv("gauges.csv", index=False)
    hours = pd.date_range("2020-05-31", "2020-06-10", freq="h")
    axes = {"time": hours, "lat": 50 + np.arange(4) / 10, "lon": 10 + np.arange(4) / 10}
    cube = np.ones((len(hours), 4, 4)) * (hours == "2020-06-01 20:00")[:, None, None]
    rain = xr.DataArray(cube, axes, name="tp", attrs={"units": "mm", "GRIB_stepType": "accum"})
    rain.to_netcdf("hourly.nc")
    (rain[:75] + random.uniform(size=(75, 4, 4))).to_netcdf("short.nc")


def test_the_zone_of_a_fit_holds_for_newer_grids(run):
    line = f"fit {GIVEN} --timezone +10:00 --grid hourly.nc,aggregate=sum --model idw --out m.mlf"
    assert run(line)[0] == 0
    for model in (fitted := load("m.mlf"), fitted.with_data(grids="hourly.nc")):
        found = model.covariates_.grids["tp"].locate([10] * 3, [50] * 3, time=DAYS[:3].to_numpy())
        assert found.cell().tolist() == [0, 1, 0]


def test_upscale_gathers_the_product_that_it_scores(run):
    code, _, err = run(f"upscale {GIVEN} --like hourly.nc --out cells.csv")
    assert code == 0, err
    daily = pd.read_csv("cells.csv").groupby("time")["product"].max()
    assert daily.tolist() == [1] + [0] * 7


@pytest.mark.parametrize(
    "line",
    [
        "fuse {} --model idw --resolution 10000 --out map.nc",
        "validate {} --model idw --out report",
        "forecast {} --out forecast.csv",
        "inspect {} --out page.html",
    ],
)
def test_a_command_says_that_a_grid_covers_few_readings(run, line):
    code, out, err = run(line.format(f"{GIVEN} --grid short.nc"))
    assert code == 0, err
    assert "'tp' has a value for only 25% of the readings" in " ".join((out + err).split())
