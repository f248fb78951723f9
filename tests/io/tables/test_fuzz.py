"""However a table is damaged, the reader gives a sound result or an `InputError`.

Set MLFUSION_FUZZ to the number of damaged copies of each made-up sample, for a longer run.
"""

import gzip
import os
import random
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mlfusion import InputError, read_sensors

COPIES = int(os.environ.get("MLFUSION_FUZZ", 15))
STATIONS = "site,lon,lat,soil\nA,146.1,-35.2,clay\nB,146.3,-35.4,sand\n"
LONG = """sensor,time,x,y,value (mm),soil
A,2024-01-13,146.1,-35.2,1.5,clay
A,2024-01-14,146.1,-35.2,0,clay
B,2024-01-13,146.3,-35.4,,sand
B,2024-01-14,146.3,-35.4,12.25,sand
"""
EUROPEAN = """# Rain gauges
Station;Date;Hour;Longitude;Latitude;Value
;;;deg;deg;mm
A;13.01.2024;23;6,1;45,2;1,5
A;13.01.2024;24;6,1;45,2;0
B;13.01.2024;23;6,3;45,4;2
B;13.01.2024;24;6,3;45,4;0,25
"""
LOGGER = """"TOA5","A","CR1000","1","CR1000.Std.32","CPU:soil.CR1","2","Hourly"
"TIMESTAMP","RECORD","VWC","Rain_Tot"
"TS","RN","m^3/m^3","mm"
"","","Smp","Tot"
"2024-01-02 01:00:00",0,"NAN",1
"2024-01-02 02:00:00",1,0.25,0
"2024-01-02 03:00:00",2,0.26,2
"""
PARTS = (
    "id\tyear\tmonth\tday\tlon\tlat\tvalue\n7\t2024\t1\t2\t6.1\t45\t3\n7\t2024\t1\t3\t6.1\t45\t4\n"
)
HOURLY = "site,timestamp,parameter,value\n" + "".join(
    f"{site},2024-03-31T0{hour}:00+01:00,{name},{hour}.5\n"
    for site in "AB"
    for hour in range(3)
    for name in ("pm25", "o3")
)
PLACED = {"stations": "stations.csv"}
SAMPLES = {
    "long.csv": (LONG, {}),
    "long.csv.gz": (LONG, {}),
    "long.xlsx": (LONG, {}),
    "long.parquet": (LONG, {}),
    "european.csv": (EUROPEAN, {}),
    "parts.txt": (PARTS, {}),
    "hourly.csv": (HOURLY, PLACED | {"where": "parameter=pm25", "step": "1D", "min_share": 0.01}),
    "by_sensor.csv": ("date,A,B\n20240113,1.5,2\n20240114,,3\n20240115,0,4\n", PLACED),
    "by_date.csv": ("name,x,y,2024-01-13,2024-01-14\nA,146.1,-35.2,1,2\nB,146.3,-35.4,3,4\n", {}),
    "A.csv": ("time,value\n1/13/2024 1:00 PM,21.5\n1/13/2024 2:00 PM,22\n", PLACED),
    "logger.dat": (LOGGER, PLACED | {"value": "VWC"}),
    "stations.csv": (STATIONS, PLACED),
}
WORDS = [
    *("", " ", "-", ".", '"', "#", "\x00", "\n", ",", ";", "\t", "é", "²", "٣", "(", "%", "<"),
    *("NaN", "inf", "1e999", "-9999", "0", "-1", "24", "366", "9" * 25, "1,250", "TRUE", "T"),
    *("<0.1", "21%", "35°12'S", "146 E", "sensor", "time", "x", "value", "date", "hour", "depth"),
    *("year", "doy", "units", "UTC", "time (UTC+99)", "2024-02-30", "0001-01-01", "9999-12-31"),
    *("24:00", "13/01/24", "2024-01", "2024011324", "2024-01-13T00:00+25:00", "2024-01-13 09:00Z"),
]


def damage_text(text, draw):
    """Change a cell, a whole column or a line, or cut the text short."""
    rows = [re.split(r"([,;\t])", line) for line in text.splitlines()] or [[""]]
    row, word = draw.choice(rows), draw.choice(WORDS)
    column = draw.randrange(0, len(row), 2)
    match draw.randrange(8):
        case 0 | 1:
            row[column] = word
        case 2:
            at = draw.randint(0, len(row[column]))
            row[column] = row[column][:at] + word + row[column][at + draw.randrange(2) :]
        case 3:
            for other in rows[1:]:
                other[column : column + 1] = [word]
        case 4:
            for other in rows:
                other[column : column + 2] = draw.choice([[], other[column : column + 2] * 2])
        case 5:
            rows.insert(draw.randint(0, len(rows)), row)
        case 6:
            rows.remove(row)
        case _:
            return text[: draw.randint(0, len(text))]
    return "".join("".join(row) + "\n" for row in rows)


def save(text, path, encoding):
    rows = [[typed(cell) for cell in line.split(",")] for line in text.splitlines()] or [[]]
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if "\x00" in str(cell) else cell for cell in row])
        book.save(path)
    elif path.suffix == ".parquet":
        table = pd.DataFrame(rows[1:]).rename(columns=dict(enumerate(rows[0]))).rename(columns=str)
        table = table.loc[:, ~table.columns.duplicated()]
        table.astype(dict.fromkeys(table.columns[table.dtypes == "object"], str)).to_parquet(path)
    else:
        content = text.encode(encoding, "replace")
        path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)


def typed(cell):
    try:
        return float(cell)
    except ValueError:
        return cell or None


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_table_is_read_or_refused(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (whole, options), path = SAMPLES[name], Path(name)
    Path("stations.csv").write_text(STATIONS)
    Path("wide.csv").write_text(SAMPLES["by_sensor.csv"][0])
    source = "wide.csv" if name == "stations.csv" else name
    save(whole, path, "utf-8")
    assert read_sensors(source, **options)["value"].count() >= 2

    faults = {}
    for seed in range(COPIES):
        draw, text = random.Random(f"{name} {seed}"), whole
        for _ in range(draw.randint(1, 3)):
            text = damage_text(text, draw)
        save(text, path, draw.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        if draw.random() < 0.15 and (content := bytearray(path.read_bytes())):
            content[draw.randrange(len(content))] = draw.randrange(256)
            path.write_bytes(content)
        try:
            table = read_sensors(source, **options)
            assert np.isfinite(table[["x", "y"]]).all(axis=None), "a row has no place"
            assert not np.isinf(table["value"]).any(), "a reading is infinite"
            assert table.filter(["sensor", "time"]).notna().all(axis=None), "a row has no label"
        except InputError:
            pass
        except Exception as error:
            faults.setdefault(repr(error)[:80], f"seed {seed}: {text!r}")
    assert not faults, "\n".join(f"{fault}, {case}" for fault, case in faults.items())
