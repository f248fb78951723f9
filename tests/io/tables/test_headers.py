"""Headers under comments and legends, above units, and in two rows. All files are made up."""

import openpyxl
import pytest

from mlfusion import InputError, read_sensors

NAMES = "site,date,lon,lat,rain\n"
BODY = "A,2024-01-02,10.5,50.5,1.5\nA,2024-01-03,10.5,50.5,2.5\nA,2024-01-04,10.5,50.5,0\n"
LEGEND = "date = day or time of the value\nrain = sum at the site up to that time\n\n"
TABLES = {
    "padded comments": "# Site: A,,,,\n# Version: 2,,,,\n" + NAMES + BODY,
    "a legend": LEGEND + NAMES + BODY,
    "a commented header": LEGEND + "# " + NAMES + "\n" + BODY,
    "stations in comments": "# site lon lat name\n# A 10.5 50.5 Hill\n#\n# " + NAMES + BODY,
    "long comments": "# A note on the date and time\n" * 400 + NAMES + BODY,
    "comments below": NAMES + "# checked\n" + BODY,
    "a padded comment below": NAMES + "# checked,,,,\n" + BODY,
    "a rule": NAMES + "-----------\n" + BODY,
    "details above": "name,lon,lat,height,zone\nA,10.5,50.5,12,1\n" + NAMES + BODY,
    "a table of stations above": "lon,lat,height\n10.5,50.5,12\n11,51,3\n\n" + NAMES + BODY,
    "a short row lined up below": (NAMES + ",,,,mm\n" + BODY).replace(",", "  "),
    "units": NAMES + ",UTC,degrees_east,degrees_north,mm\n" + BODY,
    "units in brackets": NAMES + ",,,,[mm]\n" + BODY,
    "formats": ("# A note\n" + NAMES + "5s,20d,8n,8n,14n\n" + BODY).replace(",", "\t"),
    "commented units": ("#" + NAMES + "#id,day,deg,deg,mm\n" + BODY).replace(",", "  "),
    "names in two rows": "Station,,Place,,rain\nID,Date,lon,lat,\n" + BODY,
}


@pytest.mark.parametrize("kind", TABLES)
def test_the_header_is_found(save, kind):
    table = read_sensors(save(TABLES[kind]), value="rain")
    assert list(table) == ["sensor", "time", "x", "y", "value"]
    assert table["value"].tolist() == [1.5, 2.5, 0]
    assert table["time"].dt.day.tolist() == [2, 3, 4]
    assert table.attrs.get("units") == ("mm" if "units" in kind else None)


@pytest.mark.parametrize(
    "header",
    [
        ",,,Moisture,,Heat,\ndate,x,y,5 cm,20 cm,5 cm,20 cm\n",
        "date,x,y,Moisture,Moisture,Heat,Heat\n,,,5 cm,20 cm,5 cm,20 cm\n",
    ],
)
def test_two_rows_of_names_are_joined_in_text_and_in_a_workbook(save, tmp_path, header):
    text = header + "2024-01-02,1,2,0.3,0.4,11,12\n"
    book = openpyxl.Workbook()
    for line in text.splitlines():
        book.active.append([cell or None for cell in line.split(",")])
    book.save(tmp_path / "table.xlsx")
    for path in (save(text), tmp_path / "table.xlsx"):
        table = read_sensors(path, value="Moisture 20 cm")
        assert table[["value", "Heat 5 cm"]].to_numpy().tolist() == [[0.4, 11]]


def test_a_station_above_each_group_of_variables(save):
    stations = save("sensor,x,y\nA,1,2\nB,3,4\n", "stations.csv")
    path = save(",A,,B,\ndate,rain,heat,rain,heat\n2024-01-02,1,11,2,12\n")
    table = read_sensors(path, value="rain", stations=stations)
    assert dict(zip(table["sensor"], table["value"], strict=True)) == {"A": 1, "B": 2}


def test_a_first_row_of_data_is_never_taken_for_units(save):
    stations = save("sensor,x,y\nA,1,2\nB,3,4\n", "stations.csv")
    assert read_sensors(save("sensor,value\nA,T\nB,2\n"), stations=stations)["value"].size == 2
    with pytest.raises(InputError, match="line 2"):
        read_sensors(save(NAMES + "A,,10.5,50.5,1\n" + BODY), value="rain")


def test_a_file_without_a_header_says_so_and_takes_one(save):
    path = save("007 2024-01-02 3 10.5 50.5 1.5 C\n007 2024-01-03 3 10.5 50.5 2.5 C\n")
    with pytest.raises(InputError, match=r"has no header.*--header"):
        read_sensors(path)
    table = read_sensors(path, header="sensor,date,,x,y,value")
    assert list(table) == ["sensor", "time", "x", "y", "value"]
    assert table[["sensor", "value"]].to_numpy().tolist() == [["007", 1.5], ["007", 2.5]]


def test_a_row_of_units_may_say_west_and_one(save):
    table = read_sensors(save(NAMES + ",,degrees_west,degrees_north,1\n" + BODY), value="rain")
    assert table[["x", "value"]].iloc[0].tolist() == [-10.5, 1.5]


def test_a_serial_number_is_not_the_units(save):
    path = save('"#",x,y,"Temp, °C (LGR S/N: 12)"\n1,5,6,18.5\n')
    table = read_sensors(path, value="Temp")
    assert (list(table), table.attrs["units"]) == (["sensor", "x", "y", "value"], "°C")
