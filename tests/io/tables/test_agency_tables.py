"""Real tables as agencies and loggers deliver them, against values read off by hand."""

import pandas as pd
import pytest

from mlfusion import read_sensors

AQS = {"value": "Arithmetic Mean", "sensor_column": ["State Code", "County Code", "Site Num"]}
# The file, its station, the options, and the first time and values.
TABLES = [
    ("openaq.csv", None, {"where": "parameter=pm25"}, "2018-01-01", [6]),
    ("neerslaggeg_DE-BILT_550.txt", "550", {"value": "RD"}, "2000-01-01", [11, 3, 1, 71]),
    ("produkt_klima_*.txt", "3987", {"value": "NIEDERSCHLAGSHOEHE"}, "2015-08-02", [0, 0, 4.1]),
    (
        "20024354_comma.csv",
        "20024354",
        {"value": "Temp", "date_order": "ymd"},
        "2021-04-08 21:00",
        [18.771],
    ),
    (
        "aqs_daily_88101_triangle.csv",
        None,
        AQS | {"where": "Sample Duration=1 HOUR"},
        "2022-02-01",
        [10.875],
    ),
    ("AMF_US-CRT_BASE_HH_2-5.csv", "US-CRT", {"value": "SWC"}, "2011-01-01", [45.13234]),
    ("uurgeg_260_1991-2000.txt", "260", {"value": "T"}, "2000-01-01 01:00", [49, 50]),
    (
        "CRNS0101-*.txt",
        None,
        {"header": "sensor,date,time,,,,lon,lat,value"},
        "2019-01-01 16:15",
        [3.3, 3.5, 4],
    ),
]


@pytest.mark.parametrize(("name", "station", "options", "time", "values"), TABLES)
def test_a_real_table_gives_its_values(data, tmp_path, name, station, options, time, values):
    stations = tmp_path / "stations.csv"
    stations.write_text(f"sensor,x,y\n{station},5,50\n")
    path = data / "raw-formats" / "agencies" / name
    table = read_sensors(path, stations=station and stations, **options)
    assert table["time"].iloc[0] == pd.Timestamp(time)
    assert table["value"].iloc[: len(values)].tolist() == values
