"""Campbell logger files and ISMN archives. The made-up ones follow the providers' layouts."""

import shutil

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
    assert read_sensors(archive, value="soil_temperature", flags="all").attrs["units"] == "degC"
    assert set(tmp_path.rglob("*")) == before


def probe(folder, variable, lines):
    name = f"N_N_S_{variable}_0.050000_0.050000_P_20200101_20200102.stm"
    (folder / name).write_text("\r".join(lines))
    return folder


PLACE = "N N Hill 2 40.5 10.25 100.0 0.05 0.05"


@pytest.mark.parametrize("flags", [["G"], ["G", "G M"], ["G M", "G"], ["", "G two words"]])
@pytest.mark.parametrize("ceop", [True, False])
def test_ismn_lines_may_lack_flags(tmp_path, flags, ceop):
    start = f"{{0}} {{0}} {PLACE}" if ceop else "{0}"
    lines = [f"{start.format(f'2020/01/01 0{i}:00')} 0.25 {flag}" for i, flag in enumerate(flags)]
    table = read_sensors(probe(tmp_path, "sm", lines if ceop else [f"{PLACE} P", *lines]))
    assert table[["x", "y", "value"]].to_numpy().tolist() == [[10.25, 40.5, 0.25]] * len(flags)


def test_ismn_rain_is_summed_over_the_hours_that_end_in_a_day(tmp_path):
    hours = pd.date_range("2020-01-01 01:00", periods=48, freq="h")
    lines = [f"{PLACE} P", *(f"{hour:%Y/%m/%d %H:%M} 0.5 G M" for hour in hours)]
    table = read_sensors(probe(tmp_path, "p", lines), step="1D")
    assert (table["value"].tolist(), table.attrs["units"]) == ([12, 12], "mm")


def test_an_ismn_file_that_is_cut_short_is_refused(tmp_path):
    with pytest.raises(InputError, match="damaged"):
        read_sensors(probe(tmp_path, "sm", [f"{PLACE} P", "2020/01/01 00:00 0.2 G", "2020/01/0"]))
