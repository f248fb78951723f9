"""Campbell logger files and ISMN archives. The made-up ones follow the providers' layouts."""

import shutil
import sys

import pandas as pd
import pytest

from mlfusion import DataWarning, InputError, read_sensors

LOGGER = """"TOA5","{}","CR1000","1","CR1000.Std.32","CPU:soil.CR1","2","Hourly"
"TIMESTAMP","RECORD","VWC","Rain_Tot"
"TS","RN","m^3/m^3","mm"
"","","Smp","Tot"
"""


@pytest.fixture
def loggers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stations.csv").write_text("site,lon,lat\nNorth,146,-35\nSouth,146,-36\n")
    for number, name in enumerate(["North", "South"]):
        times = pd.date_range("2024-01-02 01:00", periods=24, freq="h")
        moisture = ['"NAN"', '"INF"', *["0.25"] * 22]
        rows = [f'"{time}",{i},{moisture[i]},{number + 1}\n' for i, time in enumerate(times)]
        (tmp_path / f"{number}.dat").write_text(LOGGER.format(name) + "".join(rows), newline="\r\n")
    return tmp_path


def test_loggers_name_their_station_and_units(loggers):
    table = read_sensors("*.dat", value="VWC", stations="stations.csv")
    assert list(table) == ["sensor", "time", "x", "y", "value", "Rain_Tot"]
    assert table.groupby(["sensor", "y"])["value"].count().to_dict() == {
        ("North", -35): 22,
        ("South", -36): 22,
    }
    assert table.attrs["units"] == "m^3/m^3"


def test_a_loggers_totals_are_summed_and_end_their_period(loggers):
    table = read_sensors("*.dat", value="Rain_Tot", stations="stations.csv", step="1D")
    assert table["value"].tolist() == [24, 48]
    assert set(table["time"]) == {pd.Timestamp("2024-01-02")}
    rows = '"2024-01-03 00:00:00",0,0.2,24\n"2024-01-04 00:00:00",1,0.2,3\n'
    (loggers / "daily.dat").write_text(LOGGER.format("North") + rows)
    for value, days in (("Rain_Tot", [2, 3]), ("VWC", [3, 4])):
        table = read_sensors("daily.dat", value=value, stations="stations.csv")
        assert table["time"].dt.day.tolist() == days


def test_a_logger_file_that_lost_a_header_line_is_refused(loggers):
    lines = (loggers / "0.dat").read_text().splitlines(keepends=True)
    (loggers / "0.dat").write_text("".join(lines[:2] + lines[3:]))
    with pytest.raises(InputError, match="without its 4 header lines"):
        read_sensors("0.dat", value="VWC", stations="stations.csv")


def test_a_real_logger_file(data):
    path = data / "raw-formats" / "toa5" / "station_data.csv"
    if not path.exists():
        pytest.skip("The data folder has no logger file.")
    table = read_sensors(path, value="air_temperature_Avg")
    expected = pd.read_csv(path, skiprows=[0, 2, 3], na_values="NAN", parse_dates=["TIMESTAMP"])
    assert table["value"].equals(expected["air_temperature_Avg"])
    assert table["time"].tolist() == expected["TIMESTAMP"].tolist()
    assert (set(table["sensor"]), table.attrs["units"]) == ({"KS003"}, "celsius")


pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # Used by ismn.
FLAGS = ["G", "D02,D03", "C01", "G"]


@pytest.fixture(params=["header, zipped", "ceop, folder"])
def archive(request, tmp_path):
    for station, variable, top, bottom in [
        ("Hill", "sm", 0, 0.05),
        ("Hill", "sm", 0.3, 0.3),
        ("Hill", "ts", 0.05, 0.05),
        ("Vale", "sm", 0.05, 0.05),
    ]:
        place = f"NET NET {station} -35.1 {146 + (station == 'Vale')} 120.00 {top} {bottom}"
        lines = [f"{place} 'Probe'"] if "header" in request.param else []
        for hour, flag in enumerate(FLAGS):
            time = f"2024/01/02 0{hour}:00"
            start = time if "header" in request.param else f"{time} {time} {place}"
            lines.append(f"{start} {top + hour / 10:.2f} {flag} M")
        folder = tmp_path / "ismn" / "NET" / station
        folder.mkdir(parents=True, exist_ok=True)
        name = f"NET_NET_{station}_{variable}_{top:f}_{bottom:f}_Probe_1_1_20240101_20240131.stm"
        (folder / name).write_text("\n".join(lines) + "\n")
    root = tmp_path / "ismn"
    return shutil.make_archive(root, "zip", root) if "zipped" in request.param else root


def test_ismn_readings_are_chosen_by_depth_and_flag(archive, tmp_path):
    pytest.importorskip("ismn")
    before = set(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=r"3 depths \(0-0.05, 0.05, 0.3\)"):
        read_sensors(archive)
    with pytest.warns(DataWarning, match="left out 4 of 8 readings"):
        table = read_sensors(archive, depth="0-0.1", timezone="+10:00")
    assert table.drop(columns="time").to_numpy().tolist() == [
        ["NET/Hill/Probe_1_1/0-0.05", 146, -35.1, 0, 120],
        ["NET/Hill/Probe_1_1/0-0.05", 146, -35.1, 0.3, 120],
        ["NET/Vale/Probe_1_1/0.05", 147, -35.1, 0.05, 120],
        ["NET/Vale/Probe_1_1/0.05", 147, -35.1, 0.35, 120],
    ]
    assert table["time"].dt.hour.tolist() == [0, 3, 0, 3]  # ISMN's times are always UTC.
    for flags, count in (("G,D02", 2), ("G,D", 3), ("all", 4)):
        assert len(read_sensors(archive, depth=0.3, flags=flags)) == count
    assert "units" not in read_sensors(archive, value="soil_temperature", flags="all").attrs
    assert set(tmp_path.rglob("*")) == before


def test_without_the_extra_an_archive_says_what_to_install(archive, monkeypatch):
    monkeypatch.setitem(sys.modules, "ismn.base", None)
    with pytest.raises(InputError, match=r"mlfusion\[ismn\]"):
        read_sensors(archive)
