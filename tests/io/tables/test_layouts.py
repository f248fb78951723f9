"""The same readings, laid out and split in the ways that people keep them."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from mlfusion import DataWarning, InputError, read_sensors
from mlfusion.core.data.frame import Frame
from mlfusion.io.tables import sheet as table_limits

STATIONS = pd.DataFrame(
    {"sensor": ["007", "1E5"], "x": [146.31, 146.4], "y": [-35.25, -35.1], "height": [12.5, 87]}
)
DAYS = np.array(["2024-01-02", "2024-01-03", "2024-02-04"], "datetime64[ns]")
BARE = pd.DataFrame(
    {
        "sensor": STATIONS["sensor"].repeat(3).to_numpy(),
        "time": np.tile(DAYS, 2),
        "value": [0.125, 1.25, 3, 4, 0, -6.5],
    }
)
CLEAN = BARE.merge(STATIONS)[["sensor", "time", "x", "y", "value", "height"]]
WIDE = BARE.pivot(index="time", columns="sensor", values="value")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    STATIONS.to_csv("stations.csv", index=False)
    return tmp_path


def read(text, **options):
    with open("table.csv", "w") as file:  # noqa: PTH123
        file.write(text if isinstance(text, str) else text.to_csv(index=False))
    return read_sensors("table.csv", **options)


def assert_clean(table, expected=CLEAN):
    ordered = table.sort_values(["sensor", "time"], ignore_index=True)
    assert_frame_equal(ordered, expected, check_exact=True)


def test_coordinates_in_a_table_of_their_own():
    assert_clean(read(BARE, stations="stations.csv"))
    with pytest.raises(InputError, match=r"no x or y column.*--stations"):
        read(BARE)
    with pytest.raises(InputError, match=r"stations\.csv does not list '7'"):
        read(BARE.replace("007", "7"), stations="stations.csv")


def test_stations_are_matched_by_whichever_name_the_readings_use():
    listed = STATIONS.rename(columns={"sensor": "Station name", "x": "lon", "y": "lat"})
    listed.assign(ID=[1, 2], installed="2020-01-01").to_csv("stations.csv", index=False, sep=";")
    assert_clean(read(BARE, stations="stations.csv"))


def test_a_station_listed_twice_must_agree_with_itself():
    pd.concat([STATIONS, STATIONS]).to_csv("stations.csv", index=False)
    assert_clean(read(BARE, stations="stations.csv"))
    pd.concat([STATIONS, STATIONS.assign(x=0)]).to_csv("stations.csv", index=False)
    with pytest.raises(InputError, match="line 4: '007' is listed twice"):
        read(BARE, stations="stations.csv")


def test_a_column_for_each_sensor():
    text = "Rain at two gauges\n\n" + WIDE.add_suffix(" (mm)").to_csv(sep=";", decimal=",")
    table = read(text, stations="stations.csv")
    assert_clean(table)
    assert table.attrs["units"] == "mm"
    WIDE.to_parquet("wide.parquet")
    assert_clean(read_sensors("wide.parquet", stations="stations.csv"))
    with pytest.warns(DataWarning, match="'S9' are left out"):
        assert_clean(read(WIDE.assign(S9=1).to_csv(), stations="stations.csv"))
    with pytest.raises(InputError, match="--stations"):
        read(WIDE.to_csv())


def test_a_column_for_each_date():
    dated = WIDE.set_axis(WIDE.index.strftime("%Y-%m-%d")).T
    assert_clean(read(STATIONS.join(dated, on="sensor")))


def test_files_that_overlap_in_different_dialects():
    CLEAN[:4].to_csv("part-1.csv", index=False)
    CLEAN[2:].rename(columns={"x": "Lon", "y": "Lat"}).to_csv("part-2.csv", sep=";", decimal=",")
    table = read_sensors("part-*.csv")
    assert_clean(table)
    assert "Merged 2 repeated rows." in table.attrs["notes"]
    CLEAN.rename(columns={"value": "value (mm)"}).to_csv("part-1.csv")
    CLEAN.rename(columns={"value": "value (in)"}).to_csv("part-2.csv")
    with pytest.raises(InputError, match=r"part-1\.csv has mm and part-2\.csv has in"):
        read_sensors(["part-1.csv", "part-2.csv"])


def test_a_file_for_each_sensor():
    for name, rows in BARE.groupby("sensor"):
        rows[["time", "value"]].to_csv(f"{name}.csv", index=False)
    assert_clean(read_sensors("*.csv", stations="stations.csv"))


def save_workbook(sheets):
    book = openpyxl.Workbook()
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        for row in [["Field campaign"], [], list(table), *table.itertuples(index=False)]:
            sheet.append(list(row))
        for cell in sheet["A"]:
            if cell.value == "007":
                cell.value, cell.number_format = 7, "000"
    book.save("book.xlsx")


def test_excel_with_titles_and_a_sheet_of_stations():
    save_workbook({"Sites": STATIONS, "Data": BARE, "About": pd.DataFrame({"By": ["us"]})})
    assert_clean(read_sensors("book.xlsx", stations="book.xlsx"))
    save_workbook({"2023": CLEAN.assign(value=1), "2024": CLEAN})
    assert_clean(read_sensors("book.xlsx:2024"))
    with pytest.raises(InputError, match=r"'2023', '2024'.*book\.xlsx:2023"):
        read_sensors("book.xlsx")
    save_workbook({"Data": CLEAN.assign(value=[1, 2, "#DIV/0!", 4, 5, 6])})
    with pytest.raises(InputError, match="'value', row 6: '#DIV/0!'"):
        read_sensors("book.xlsx")


@pytest.mark.parametrize(("repeats", "value"), [("first", 0.125), ("last", 1.125), ("mean", 0.625)])
def test_differing_readings_at_one_time_need_a_choice(repeats, value):
    table = pd.concat([CLEAN, CLEAN[:1], CLEAN[:1].assign(value=1.125)])
    with pytest.raises(InputError, match=r"'007' reads both 0\.125 and 1\.125 .*--repeats"):
        read(table)
    assert_clean(read(table, repeats=repeats), CLEAN.replace(0.125, value))


def test_nameless_replicates_are_no_repeats():
    table = read("time,x,y,value\n2024-01-01,0,0,1\n2024-01-01,0,0,3\n2024-01-01,0,0,3\n")
    assert table["value"].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("cells", "option", "choice", "column", "expected"),
    [
        ("01/02/2024;3", "date_order", "dmy", "time", pd.Timestamp("2024-02-01")),
        ("01/02/2024;3", "date_order", "mdy", "time", pd.Timestamp("2024-01-02")),
        ("01/02/03;3", "date_order", "ymd", "time", pd.Timestamp("2001-02-03")),
        ("2024-01-01;1,250", "decimal", ",", "value", 1.25),
        ("2024-01-01;1,250", "decimal", ".", "value", 1250),
        ("2024-01-01;M\n2;2;2024-01-01;5", "missing", "M", "value", 5),
    ],
)
def test_a_refusal_names_the_option_that_resolves_it(cells, option, choice, column, expected):
    text = f"x;y;time;value\n1;2;{cells}\n"
    with pytest.raises(InputError, match="--" + option.replace("_", "-")):
        read(text)
    assert read(text, **{option: choice})[column].tolist() == [expected]


def test_a_stated_code_is_missing():
    assert read("x,y,value\n1,2,-99.0\n1,3,4\n", missing=-99)["value"].tolist() == [4]


def test_depths_are_chosen_and_never_mixed():
    table = pd.concat([CLEAN.assign(depth=5), CLEAN.assign(depth=30, value=9)])
    with pytest.raises(InputError, match=r"2 depths \(5, 30\).*--depth 5"):
        read(table)
    assert_clean(read(table, depth=5.0))
    with pytest.raises(InputError, match=r"only \(5, 30\)"):
        read(table, depth=0.05)
    with pytest.raises(InputError, match="--repeats"):
        read(table, depth="0-30")
    layers = table.rename(columns={"depth": "depth_to"}).assign(depth_from=0)
    assert_clean(read(layers, depth="0-10"))


def test_probes_within_the_radius_become_one_sensor_group():
    probes = pd.DataFrame({"sensor": list("abcd"), "x": [0, 8, 16, 900], "y": 500, "value": 1})
    for radius, groups in ((None, [0, 1, 2, 3]), (10, [0, 0, 0, 1])):
        table = read(probes, site_radius=radius, crs="metres")
        assert Frame.fit(table, None, "metres")[1].group.tolist() == groups
    assert table["x"].tolist() == [8, 8, 8, 900]
    across = probes.assign(x=[179.99996, -179.99996, 179.9, 179], y=0)
    assert read(across, site_radius=10, crs="EPSG:4326")["x"].nunique() == 3


def test_the_notes_say_what_was_understood(folder):
    text = "Données\nStation;Date;lon;lat;Value\nA;13/01/2024;1,5;2;0,5\nA;14/01/2024;1,5;2;-9999\n"
    (folder / "t.csv").write_bytes(text.encode("cp1252"))
    assert read_sensors("t.csv").attrs["notes"] == [
        "t.csv: Windows-1252 text separated by semicolons, with the header on line 2.",
        "t.csv: sensor is 'Station', time is 'Date', x is 'lon', y is 'lat', value is 'Value'.",
        "t.csv: 'Value' has 1 code for a missing number.",
        "t.csv: numbers have decimal commas.",
        "t.csv: left out 1 row without a reading.",
        "t.csv: dates have the day first.",
        "t.csv: times are calendar days.",
    ]


def test_a_surprise_far_below_plain_numbers_is_still_found():
    lines = "x,y,value\n" + "".join(f"{row},0,1.5\n" for row in range(300))
    assert len(read(lines + "x,y,value\n,,\n1,1,n/a\n")) == 300
    with pytest.raises(InputError, match="line 302: 'oops'"):
        read(lines + "1,1,oops\n")


def test_tables_past_the_limits_are_refused_before_they_are_unpacked(folder, monkeypatch):
    with (folder / "huge.csv").open("wb") as sparse:
        sparse.truncate(table_limits.MOST_BYTES + 1)
    with pytest.raises(InputError, match="more than 1,024 MiB"):
        read_sensors("huge.csv")

    monkeypatch.setattr(table_limits, "MOST_BYTES", 50_000)
    monkeypatch.setattr(gzip, "decompress", None)
    (folder / "one.gz").write_bytes(gzip.compress(b"0" * 60_000))
    (folder / "parts.gz").write_bytes(gzip.compress(b"0" * 6_000) * 10)
    with zipfile.ZipFile("book.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/workbook.xml", " " * 60_000)
    for name in ("one.gz", "parts.gz", "book.xlsx"):
        with pytest.raises(InputError, match=f"{name}.*unpacked, the limit"):
            read_sensors(name)

    monkeypatch.setattr(table_limits, "MOST_ROWS", 5)
    CLEAN.to_parquet("rows.parquet")
    CLEAN.to_csv("rows.csv")
    WIDE.to_csv("wide.csv")
    for name in ("rows.parquet", "rows.csv", "wide.csv"):
        with pytest.raises(InputError, match=f"{name} has 6 rows"):
            read_sensors(name, stations="stations.csv")


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    values=st.lists(st.floats(-900, 1e6).map(lambda v: round(v, 4)), min_size=6, max_size=6),
    rows=st.lists(st.integers(0, 5), max_size=4).flatmap(
        lambda x: st.permutations([*range(6), *x])
    ),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
    dates=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%b %d, %Y", "%Y%m%d"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Relevés, 2024\n\n"]),
)
@pytest.mark.filterwarnings("ignore:.*looks like a code")
def test_any_mixture_of_habits_reads_as_the_clean_table(
    tmp_path_factory, values, rows, dialect, dates, encoding, ending, title
):
    clean, text = CLEAN.assign(value=values), io.StringIO()
    separator, decimal = dialect
    clean.iloc[rows].to_csv(text, index=False, sep=separator, decimal=decimal, date_format=dates)
    path = tmp_path_factory.getbasetemp() / "habits.csv"
    path.write_bytes((title + text.getvalue()).replace("\n", ending).encode(encoding))
    assert_clean(read_sensors(path, date_order="dmy", decimal=decimal), clean)
