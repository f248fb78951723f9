import gzip
import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mlfusion import DataWarning, InputError, read_sensors
from mlfusion.io.tables.reader import read_places

CLEAN = """sensor,time,x,y,value,elevation,soil
007,2024-01-02,146.31,-35.25,0.125,1234.5,Sandy loam
1E5,2024-01-13,146.41,-35.12,-1.5,,Clay
Peña,2024-02-25,146.52,-34.9,,87,Clay
"""
EXPECTED = pd.DataFrame(
    {
        "sensor": ["007", "1E5", "Peña"],
        "time": np.array(["2024-01-02", "2024-01-13", "2024-02-25"], "datetime64[ns]"),
        "x": [146.31, 146.41, 146.52],
        "y": [-35.25, -35.12, -34.9],
        "value": [0.125, -1.5, np.nan],
        "elevation": [1234.5, np.nan, 87],
        "soil": ["Sandy loam", "Clay", "Clay"],
    }
)
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "european thousands": EUROPEAN.replace("1234,5", "1.234,5"),
    "spaced thousands": EUROPEAN.replace("1234,5", "1\u202f234,5"),
    "true minus": CLEAN.replace(",-", ",\u2212"),
    "loose accent": CLEAN.replace("ñ", "n\u0303"),
    "no-break space": CLEAN.replace(" ", "\u00a0"),
    "bom": CLEAN.encode("utf-8-sig"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "utf-16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "parquet": EXPECTED.to_parquet(),
    "parquet index": EXPECTED.set_index(["sensor", "time"]).to_parquet(),
    "parquet geometry": EXPECTED.assign(geometry=b"\x01\xff", tags=[[1], [], [2]]).to_parquet(),
    "title": "Soil moisture by station, date, place\n\nExported,2024-03-01,,,,,\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,\n"),
    "comment": CLEAN + "# end\n",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "joined files": CLEAN.replace("Clay\n", f"Clay\n{HEADER}\n", 1),
    "aliases": "Station ID,Date,Longitude (deg),lat,Value,elevation,soil\n" + BODY,
    "NA": CLEAN.replace(",,", ",NA,"),
    "#N/A": CLEAN.replace(",,", ",#N/A,"),
    "-9999": CLEAN.replace(",,", ",-9999,"),
    "pandas index": EXPECTED.to_csv(),
    "pandas time index": EXPECTED.set_index("time").rename_axis(None).to_csv(),
    "day first": EXPECTED.to_csv(index=False, date_format="%d/%m/%Y"),
    "local midnight": EXPECTED.to_csv(index=False, date_format="%Y-%m-%dT00:00+10:00"),
    "one depth": EXPECTED.assign(depth=5).to_csv(index=False),
    "nothing in a row": CLEAN + "9,2024-03-01,146,-35,,,\n",
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_table(save, way):
    assert_frame_equal(read_sensors(save(SAVED[way])), EXPECTED, check_exact=True)


REFUSED = {
    "is empty": "",
    "no rows": HEADER,
    "no y column": CLEAN.replace(",y,", ",north,"),
    "has no header": BODY,
    "no x or y column": CLEAN.replace(",x,y,", ",a,b,"),
    "no column 'value'.*'rain'": CLEAN.replace("value", "rain"),
    "two columns called 'value'": CLEAN.replace("elevation", "value"),
    "two pairs": "lon,lat,easting,northing,value\n1,2,3,4,5\n",
    "'value', line 5: '~0.1' is not a number": "Title\n\n" + CLEAN.replace("-1.5", "~0.1"),
    "'elevation', line 3: 'err'": CLEAN.replace("-1.5,", "-1.5,err"),
    "line 2: '\uff13' is not a number": "x,y,value\n1,2,\uff13\n",
    "line 3: 'inf' is not finite": CLEAN.replace("-1.5", "inf"),
    "'x', line 3: the coordinate is missing": CLEAN.replace("146.41", ""),
    "line 2: the coordinate": "x,y,value\n-9999,-9999,1\n",
    "line 3: the sensor has no name": CLEAN.replace("1E5", ""),
    "'time', line 4: 'soon'": CLEAN.replace("2024-01-13", "soon")
    .replace("y l", "y\nl")
    .replace("Sandy\nloam", '"Sandy\nloam"'),
    "line 2: '01/02/2024' is ambiguous": "time,x,y,value\n01/02/2024,1,2,3\n",
    "line 3: the header has 7 cells and this line has 8": CLEAN.replace("-1.5", "-1,5"),
    "line 4: the header has 7 cells and this line has 4": CLEAN[:-12],
    "line 2: a quotation mark": CLEAN.replace("Sandy", '"Sandy'),
    "line 2: '1,250' is ambiguous": "x;y;value\n1;2;1,250\n",
    "line 2: '670.763' is ambiguous": "x;y;value\n670.763;5.083.464;1\n",
    "line 3: .* another decimal mark": "x;y;value\n1;2;1.5\n1;3;2,5\n",
    "2 depths \\(5, 30\\)": "x,y,Depth (cm),value\n1,2,5,0.1\n1,2,30,0.2\n",
    "'sampled' seems to hold times": CLEAN.replace("time", "sampled"),
    "has no readings": "x,y,value\n1,2,NA\n",
    "damaged gzip": gzip.compress(CLEAN.encode())[:-9],
    "damaged Parquet": EXPECTED.to_parquet()[:-9],
    "damaged spreadsheet": b"PK\x03\x04",
    "neither plain text": bytes(range(256)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause(save, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read_sensors(save(REFUSED[message]))


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        read_sensors(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date,Time", "2024-01-02,09:30"),
        ("Date,Time", "2024-01-02,930"),
        ("year,month,day,hour,minute", "2024,1,2,9,30"),
        ("date,time", "2024-01-02,2024-01-02T09:30"),
        ("timestamp,hour", "2024-01-02T09:30,9"),
    ],
)
def test_a_time_in_several_columns(save, header, cells):
    table = read_sensors(save(f"{header},x,y,value\n{cells},1,2,3\n"))
    assert table["time"].tolist() == [pd.Timestamp("2024-01-02T09:30")]


@pytest.mark.parametrize("key", ["", "id"])
def test_without_sensors_each_place_is_one(save, key):
    table = read_sensors(save(f"{key},x,y,value\n1,5,6,0\n2,7,6,0\n3,5,6,1\n4,7,6,1\n"))
    assert list(table) == ["sensor", "x", "y", "value"]
    assert table["sensor"].tolist() == ["place-1", "place-2", "place-1", "place-2"]


def test_names_that_look_missing_are_kept(save):
    table = read_sensors(save("sensor x   y value irrigation\n  NA   1 2 3 None\n"))
    assert table.loc[0, ["sensor", "irrigation"]].tolist() == ["NA", "None"]


def test_the_chosen_value_brings_its_units(save):
    path = save("x,y,Rain (mm),depth [cm]\n1,2,3,40\n")
    assert read_sensors(path, value="rain").attrs["units"] == "mm"
    snow = read_sensors(path, value="depth")
    assert (snow.attrs["units"], snow["value"].tolist()) == ("cm", [40])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,value\n1,2,3\n1,3,9999\n", "line 3: 9999 is read as a number"),
        ("Time (AEST),x,y,value\n2024-01-02 09:00,1,2,3\n", "local time zone"),
    ],
)
def test_doubts_are_reported(save, content, message):
    with pytest.warns(DataWarning, match=message):
        read_sensors(save(content))


def test_places_keep_their_rows_and_text(save):
    text = "Note,lat,lon,Date,value\nb,-35.10,146.0,13/01/2024,?\nNA,-35.10,146.0,02/01/2024,\n"
    written, places = read_places(save(text))
    as_is = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)
    assert written.to_dict("split") == as_is.to_dict("split")
    assert list(places) == ["time", "x", "y", "Note"]
    assert places["time"].dt.day.tolist() == [13, 2]
    assert places[["x", "y"]].to_numpy().tolist() == [[146, -35.1]] * 2


def test_real_tables_read_as_pandas_reads_them(data):
    paths = sorted(data.glob("*/sensors.csv"))
    assert paths
    for path in paths:
        expected = pd.read_csv(path, dtype={"sensor": str}, parse_dates=["time"])
        assert_frame_equal(read_sensors(path), expected, check_dtype=False)


@pytest.mark.parametrize("respelt", ["CLAY", "Clay.", "\uff23lay"])
def test_a_category_spelt_in_two_ways_is_pointed_out(tmp_path, respelt):
    (path := tmp_path / "a.csv").write_text(CLEAN.replace("Clay", respelt, 1), encoding="utf-8")
    with pytest.warns(DataWarning, match="'soil': .* and 'Clay' are kept apart"):
        assert read_sensors(path)["soil"].nunique() == 3
