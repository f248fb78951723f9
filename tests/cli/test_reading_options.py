"""The options that say how SENSORS are read, from the command line to the output."""

import numpy as np
import pandas as pd
import pytest
from typer.main import get_command

from mlfusion.cli.app import app
from mlfusion.cli.inputs import load_sensors
from mlfusion.cli.options import Sensors

NAMES = ["007", "=1+1", "<b>x", *(f"S{number}" for number in range(9))]
MODEL = "--model idw --crs metres"


@pytest.fixture
def hourly(run):
    """Write two days of rain, clean in UTC and as a wide European table in local time."""
    rng = np.random.default_rng(0)
    x, y = rng.integers(1000, 9000, (2, len(NAMES)))
    stations = pd.DataFrame({"sensor": NAMES, "x": x, "y": y})
    stations.to_csv("stations.csv", index=False)
    local = pd.date_range("2024-02-01 01:00", periods=48, freq="h", name="time")
    wide = pd.DataFrame(rng.integers(0, 9, (48, len(NAMES))) / 4, local, NAMES)
    wide.sample(frac=1, random_state=0).to_csv(
        "wide.csv", sep=";", decimal=",", date_format="%d/%m/%Y %H:%M"
    )
    long = wide.melt(var_name="sensor", ignore_index=False).reset_index().merge(stations)
    long.assign(time=long["time"] - pd.Timedelta("10h")).to_csv("clean.csv", index=False)
    return long


MESSY = "wide.csv --stations stations.csv --date-order dmy --timezone +10:00"


def test_every_command_that_takes_sensors_has_every_option():
    commands = get_command(app).commands
    for name in ("fuse", "forecast", "validate", "sweep", "upscale", "inspect", "fit", "predict"):
        flags = {flag for parameter in commands[name].params for flag in parameter.opts}
        assert {"--value", "--stations", "--timezone", "--step", "--site-radius"} <= flags


def test_a_messy_table_gives_the_daily_map_of_the_clean_one(run, hourly):
    day = (hourly["time"] - pd.Timedelta("1h")).dt.floor("D")
    daily = hourly.assign(time=day).groupby(["sensor", "time", "x", "y"])["value"].sum()
    daily.to_csv("daily.csv")
    pd.DataFrame({"name": ["=A1"], "x": [5000], "y": [5000]}).to_csv("at.csv", index=False)
    assert run(f"fuse daily.csv {MODEL} --at at.csv --out a.csv")[0] == 0
    steps = "--step 1D --aggregate sum --label end"
    assert run(f"fuse {MESSY} {steps} {MODEL} --at at.csv --out b.csv")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("a.csv"), pd.read_csv("b.csv"))
    assert pd.read_csv("b.csv")["name"].tolist() == ["'=A1"]


def test_the_zone_and_the_date_order_also_hold_for_the_targets(run, hourly):
    place = pd.DataFrame({"x": [5000], "y": [5000]})
    place.to_csv("at.csv", index=False)
    place.assign(time="01/02/2024 15:00").to_csv("timed.csv", index=False)
    for number, line in enumerate(
        [
            f"fuse clean.csv {MODEL} --at at.csv --time 2024-02-01T05:00",
            f"fuse {MESSY} {MODEL} --at at.csv --time 2024-02-01T15:00",
            f"fuse {MESSY} {MODEL} --at timed.csv",
        ]
    ):
        assert run(f"{line} --out {number}.parquet")[0] == 0
    assert run(f"fit {MESSY} {MODEL} --out rain.mlf")[0] == 0
    assert run("predict rain.mlf --at timed.csv --out 3.parquet")[0] == 0
    results = pd.concat(pd.read_parquet(f"{number}.parquet") for number in range(4))
    np.testing.assert_allclose(results["prediction"], results["prediction"].iloc[0])
    assert set(results["time"].dropna()) == {pd.Timestamp("2024-02-01 05:00")}


def test_no_output_replaces_a_table_that_is_read(run, hourly):
    for out in ("stations.csv", "wide.csv"):
        line = f"fuse 'wi*.csv' --stations stations.csv {MODEL} --resolution 900 --out {out}"
        code, _, error = run(line)
        assert code == 2
        assert "is an input" in error


def test_a_column_is_ignored_by_its_name_without_the_units(tmp_path):
    (tmp_path / "log.csv").write_text("x,y,value,Battery (V)\n0,0,1,12.5\n")
    assert "Battery (V)" not in load_sensors(Sensors([tmp_path / "log.csv"], ignore=["Battery"]))


def test_a_pattern_that_the_shell_expanded_is_told_to_take_quotes(run, tmp_path):
    (tmp_path / "log.csv").write_text("x,y,value\n0,0,1\n")
    (tmp_path / "b.nc").write_bytes(b"\x89HDF\r\n")
    code, _, said = run("inspect log.csv --grid a.nc b.nc")
    assert code == 2
    assert "pattern in quotes" in said
