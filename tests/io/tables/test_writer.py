import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from mlfusion import InputError, read_sensors, write_table
from mlfusion.io.tables.reader import read_places
from mlfusion.io.tables.writer import TABLE_SUFFIXES


def written_rows(table, folder):
    write_table(table, folder / "out.csv")
    with (folder / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "@A1", "-2+3", "-35.10", None], "value": -1.5})
    names, values = zip(*written_rows(table, tmp_path), strict=True)
    assert names == ("'=name", "'=1+1", "'@A1", "'-2+3", "-35.10", "")
    assert set(values[1:]) == {"-1.5"}


@pytest.mark.parametrize(
    "times", [["2024-01-02", "2024-01-03"], ["2024-01-02T00:00:00", "2024-01-02T09:30:00"]]
)
def test_times_are_as_short_as_they_can_be(tmp_path, times):
    rows = written_rows(pd.DataFrame({"time": pd.to_datetime(times)}), tmp_path)
    assert [row[0] for row in rows[1:]] == times


def test_places_keep_their_text_in_csv_and_get_types_in_parquet(tmp_path):
    text = "id,lon,lat,date,plot\n007,146.50,-35.10,13/01/2024,01\n"
    (tmp_path / "at.csv").write_text(text)
    written, _ = read_places(tmp_path / "at.csv")
    write_table(written, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == text
    write_table(written.assign(supported=True), tmp_path / "out.parquet")
    row = pd.read_parquet(tmp_path / "out.parquet").iloc[0].tolist()
    assert row == ["007", 146.5, -35.1, pd.Timestamp("2024-01-13"), "01", True]


def test_parquet_keeps_the_units(tmp_path):
    table = pd.DataFrame({"x": [1], "y": [2], "value": [3]})
    table.attrs["units"] = "µg m-3"
    write_table(table, tmp_path / "out.parquet")
    assert read_sensors(tmp_path / "out.parquet").attrs["units"] == "µg m-3"


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fill_the_disk(*args, **kwargs):
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("earlier")
    monkeypatch.setattr(csv, "writer", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        write_table(pd.DataFrame({"x": [1]}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


names = st.text("01E.,;\"'=+-@ \t\nañ水#", min_size=1, max_size=6).map(str.strip).filter(bool)
numbers = st.floats(-90, 90)
rows = st.tuples(names, st.integers(0, 2 * 10**9), numbers, numbers, numbers)


@pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
@pytest.mark.filterwarnings("ignore:.*dated years away")
@settings(derandomize=True, deadline=None, max_examples=50)
@given(rows=st.lists(rows, min_size=1, max_size=5, unique_by=lambda row: row[:2]))
def test_what_is_written_reads_back_exactly(tmp_path_factory, suffix, rows):
    table = pd.DataFrame(rows, columns=["sensor", "time", "x", "y", "value"])
    table["time"] = np.array(table["time"], "datetime64[s]").astype("datetime64[ns]")
    path = tmp_path_factory.getbasetemp() / f"round-trip{suffix}"
    write_table(table, path)
    assert_frame_equal(read_sensors(path), table, check_exact=True)


def test_places_with_decimal_commas_get_the_points_of_the_results(tmp_path):
    (tmp_path / "at.csv").write_text("id;lon;lat;plot;note\n007;1,375;43,5;01;wet, 2,5 m\n")
    written, _ = read_places(tmp_path / "at.csv")
    write_table(written.assign(prediction=0.25), tmp_path / "out.csv")
    row = (tmp_path / "out.csv").read_text().splitlines()[1]
    assert row == '007,1.375,43.5,01,"wet, 2,5 m",0.25'
