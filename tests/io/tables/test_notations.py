"""Traces, detection limits, units in cells, degrees and decimal marks. All files are made up."""

import numpy as np
import pytest

from mlfusion import DataWarning, InputError, read_sensors


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return read_sensors(tmp_path / "table.csv", **options)

    return read


def values(*cells):
    return "x;y;value\n" + "".join(f"{row};0.5;{cell}\n" for row, cell in enumerate(cells))


def test_a_trace_is_zero_unless_it_is_declared_missing(read):
    assert read(values("T", 1.2, "trace"))["value"].tolist() == [0, 1.2, 0]
    assert read(values("T", 1.2), missing="T")["value"].tolist() == [1.2]


def test_readings_beyond_a_limit(read):
    with pytest.warns(DataWarning, match="line 2.*--below-limit"):
        assert read(values("<0.1", 3))["value"].tolist() == [0.05, 3]
    for choice, right in (("zero", 0), ("half", 0.1), ("limit", 0.2)):
        assert read(values("< 0,2", "3,5"), below_limit=choice)["value"].tolist() == [right, 3.5]
    with pytest.warns(DataWarning, match="--missing '>50'"):
        assert read(values(">50", 3))["value"].tolist() == [50, 3]
    assert read(values(">50", 3), missing=">50")["value"].tolist() == [3]


@pytest.mark.parametrize("units", ["%", " %", " mm", "°C"])
def test_units_in_the_cells(read, units):
    table = read(values(f"21{units}", 0, f"22.5{units}", "NA"))
    assert (table["value"].tolist(), table.attrs["units"]) == ([21, 0, 22.5], units.strip())


@pytest.mark.parametrize("odd", ["0.23", "2 mm"])
def test_mixed_units_in_the_cells_are_refused(read, odd):
    with pytest.raises(InputError, match=r"line 4.*units"):
        read(values("21%", "22%", odd))


def test_covariates_are_numbers_only_if_they_are_no_classes(read):
    table = read("x,y,value,wet,rain,size,on\n1,2,3,40%,T,<5,T\n2,2,3,50%,1.5,>5,F\n")
    assert table.iloc[0, 4:].tolist() == [40, 0, "<5", "T"]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("lon;lat", "70.51 W;35.25 S"),
        ("lon;lat", "W70,51;S35,25"),
        ("lon;lat", "70°30'36\"W;35°15'00\"S"),
        ("lon;lat", "-70 30 36;-35 15"),
        ("lon;lat", "70:30.6W;35° 15\u2032 S"),
        ("Longitude (W);Latitude (°S)", "70.51;35.25"),
        ("Longitude (W);Latitude (°S)", "-70.51;-35.25"),
        ("Longitude (W);Latitude (°S)", "70 30 36;35 15"),
        ("Longitude (E/W);Latitude (N/S)", "-70.51;-35.25"),
        ("lon_w;lat_deg_south", "70.51;35.25"),
        ("lon (DDDMM.mm);lat (DDMMSS)", "-7030.6;-351500"),
        ("lon_deg;lon_min;lon_sec;lat_deg;lat_min", "-70;30;36;-35;15"),
        ("lon;E/W;lat;lat_hem", "70.51;W;35.25;S"),
    ],
)
def test_degrees_minutes_and_hemispheres(read, header, cells):
    table = read(f"{header};value\n{cells};1\n")
    assert list(table) == ["sensor", "x", "y", "value"]
    np.testing.assert_allclose(table[["x", "y"]], [[-70.51, -35.25]])


@pytest.mark.parametrize(
    ("cells", "message"),
    [("35 S;70 W", "--x-column"), ("70 61 W;35 S", "minutes"), ("-70 E;35 S", "disagree")],
)
def test_impossible_angles_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(f"lon;lat;value\n{cells};1\n")


def test_points_in_other_columns_do_not_make_commas_thousands(read):
    text = "lon;lat;value\n146.312;-35.015;12,215\n146.41;-35.125;11,250\n"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    table = read(text, decimal=",")
    assert table[["y", "value"]].to_numpy().tolist() == [[-35.015, 12.215], [-35.125, 11.25]]
    assert read(values("1,250", 950))["value"].tolist() == [1250, 950]
    with pytest.warns(DataWarning, match="thousands"):
        read("x;y;value\n146.312;-35.015;1,5\n", decimal=",")


def test_a_lone_minus_99_among_rain_is_told_of(read):
    with pytest.warns(DataWarning, match="--missing -99"):
        read(values(-99, 0, 88, 4))
