"""Station series in each of CF's layouts. The files are made up."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mlfusion import InputError, read_sensors

DAYS = {"units": "days since 2020-01-01"}
STATIONS = {
    "code": ("station", np.array([b"007", b"B"]), {"cf_role": "timeseries_id"}),
    "lon": ("station", [10.0, 11.0]),
    "phi": ("station", [50.0, 51.0], {"units": "degrees_north"}),
    "alt": ("station", [5.0, 6.0], {"positive": "up"}),
}
MM = {"units": "mm"}
LAYOUTS = {
    "orthogonal": {
        "time": ("time", [0, 1], DAYS),
        "p": (("time", "station"), [[1, 3], [2, np.nan]], MM),
    },
    "padded": {
        "t": (("station", "obs"), [[0, 1], [0, np.nan]], DAYS),
        "p": (("station", "obs"), [[1, 2], [3, np.nan]], MM),
    },
    "contiguous": {
        "n": ("station", [2, 1], {"sample_dimension": "obs"}),
        "t": ("obs", [0, 1, 0], DAYS),
        "p": ("obs", [1, 2, 3], MM),
    },
    "indexed": {
        "i": ("obs", [0, 1, 0], {"instance_dimension": "station"}),
        "t": ("obs", [0, 0, 1], DAYS),
        "p": ("obs", [1, 3, 2], MM),
    },
}


@pytest.fixture
def write(tmp_path):
    def write(variables, form="NETCDF4"):
        xr.Dataset(variables).to_netcdf(tmp_path / "a.nc", format=form)
        return tmp_path / "a.nc"

    return write


def one_station(ticks, units, **variables):
    return {"lon": 10.0, "lat": 50.0, "time": ("time", ticks, units), **variables}


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_table(write, layout, form):
    table = read_sensors(write(STATIONS | LAYOUTS[layout], form)).dropna().sort_values("value")
    assert table.assign(time=table["time"].dt.day).to_numpy().tolist() == [
        ["007", 1, 10, 50, 1, 5],
        ["007", 2, 10, 50, 2, 5],
        ["B", 1, 11, 51, 3, 6],
    ]
    assert table.attrs["units"] == "mm"


def test_packed_values_and_codes_outside_the_valid_range(write):
    attrs = {"scale_factor": 0.5, "valid_range": np.int16([0, 100])}
    file = write(one_station([0, 1, 2], DAYS, v=("time", np.int16([3, 251, 5]), attrs)))
    assert read_sensors(file)["value"].tolist() == [1.5, 2.5]


def test_a_variable_and_a_depth_are_chosen(write):
    moisture = ("time", "z"), [[1, 2], [3, 4]]
    depths = "z", np.float32([0.05, 0.3]), {"positive": "down"}
    file = write(one_station([0, 1], DAYS, sm=moisture, z=depths, rain=("time", [7, 8])))
    with pytest.raises(InputError, match=r"'sm', 'rain'.*--value"):
        read_sensors(file)
    with pytest.raises(InputError, match=r"--depth 0\.05"):
        read_sensors(file, value="sm")
    assert read_sensors(file, value="sm", depth=0.05)["value"].tolist() == [1, 3]
    assert read_sensors(file, value="rain")["value"].tolist() == [7, 8]


def test_sums_stamped_at_their_end_follow_their_bounds(write):
    ends, units = np.arange(1, 25), {"units": "hours since 2020-01-01", "bounds": "tb"}
    rain = "time", np.ones(24), {"cell_methods": "time: sum"}
    file = write(one_station(ends, units, p=rain, tb=(("time", "nv"), np.c_[ends - 1, ends])))
    table = read_sensors(file, step="1D")
    assert table[["time", "value"]].to_numpy().tolist() == [[pd.Timestamp("2020-01-01"), 24]]


@pytest.mark.parametrize(
    "units", [{"units": "days since 2020-01-01 00:00:00 +10:00"}, DAYS | {"calendar": "noleap"}]
)
def test_days_keep_their_dates(write, units):
    table = read_sensors(write(one_station([0, 1], units, v=("time", [1, 2]))))
    assert table["time"].tolist() == pd.date_range("2020-01-01", periods=2).tolist()


def test_a_grid_and_a_file_cut_short_are_refused(write):
    grid = {"lat": [1.0, 2.0], "lon": [1.0, 2.0], "v": (("lat", "lon"), np.ones((2, 2)))}
    with pytest.raises(InputError, match="--grid"):
        read_sensors(write(grid))
    file = write(one_station(np.arange(999), DAYS, v=("time", np.ones(999))), "NETCDF3_CLASSIC")
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(InputError, match="damaged"):
        read_sensors(file)
