"""Named columns, chosen rows and periods, and joined tables. All files are made up."""

import pandas as pd
import pytest

from mlfusion import DataWarning, InputError, read_sensors

AIR = "site,date,x,y,parameter,value,unit\n" + "".join(
    f"A,2024-01-0{day},1,2,{name},{level + day},{unit}\n"
    for day in (1, 2, 3)
    for name, level, unit in (("pm25", 5, "µg/m³"), ("o3", 70, "ppb"))
)
SOIL = "sensor,date,x,y,value\n" + "".join(
    f"{name},2024-01-0{day},{x},2,0.{day}\n" for x, name in enumerate("AB") for day in (1, 2, 3)
)


def test_named_columns_replace_the_recognised_ones(save):
    path = save("Kreis,Nr,name,Tag,Uhr,RW,HW,value\n03,007,Hill,2024-01-02,09:30,5,6,1\n")
    columns = {"sensor_column": ["Kreis", "Nr"], "x_column": "RW", "y_column": "HW"}
    table = read_sensors(path, time_column=["Tag", "Uhr"], **columns)
    assert table.iloc[0].tolist() == ["03-007", pd.Timestamp("2024-01-02 09:30"), 5, 6, 1, "Hill"]
    with pytest.raises(InputError, match=r"--time-column Zeit.*'Tag'"):
        read_sensors(path, time_column="Zeit", **columns)


@pytest.mark.parametrize(
    "options", [{}, {"repeats": "mean"}, {"repeats": "mean", "ignore": "param*"}]
)
def test_several_variables_are_refused(save, options):
    with pytest.raises(InputError, match="--where parameter=pm25"):
        read_sensors(save(AIR), **options)


@pytest.mark.parametrize("repeats", [None, "mean"])
def test_variables_under_an_unknown_header_are_refused(save, repeats):
    text = AIR.replace("parameter", "Stoff").replace("µg/m³", "ppb")
    with pytest.raises(InputError, match="--where Stoff=pm25"):
        read_sensors(save(text), repeats=repeats)
    with pytest.warns(DataWarning, match="Stoff"):
        read_sensors(save(text), repeats="first")


def test_variables_logged_in_turn_are_told_of(save):
    rows = (
        f"A,2024-01-01T0{hour}:{minute},1,2,{name},{level + hour}\n"
        for hour in range(4)
        for minute, name, level in (("00", "rain", 0), ("30", "heat", 30))
    )
    with pytest.warns(DataWarning, match="--where Stoff=rain"):
        read_sensors(save("site,time,x,y,Stoff,value\n" + "".join(rows)))


def test_several_units_are_refused(save):
    with pytest.raises(InputError, match=r"several units.*--where unit=mm"):
        read_sensors(save("x,y,value,unit\n1,2,3,mm\n2,2,0.1,in\n"))
    assert "unit" in read_sensors(save("x,y,value,unit\n1,2,3,Chalk\n2,2,0.1,Clay\n"))


@pytest.mark.parametrize("where", ["parameter=pm25", {"Parameter": "pm25"}, ["parameter=pm*"]])
def test_where_takes_one_variable_and_its_units(save, where):
    table = read_sensors(save(AIR + "A,2024-01-01,1,2,wind,north,\n"), where=where)
    assert (table["value"].tolist(), table.attrs["units"]) == ([6, 7, 8], "µg/m³")
    assert list(table) == ["sensor", "time", "x", "y", "value"]


def test_conditions_combine(save):
    where = ["date=2024-01-01", "date=2024-01-03", "sensor!=A", "y=2.0"]
    assert read_sensors(save(SOIL), where=where)["value"].tolist() == [0.1, 0.3]
    with pytest.raises(InputError, match="'parameter' has 'pm25', 'o3'"):
        read_sensors(save(AIR), where="parameter=no2")


@pytest.mark.parametrize(
    ("period", "days"),
    [("2024-01-02/", [2, 3]), ("/2024-01-02", [1, 2]), ("2024-01-02", [2]), ("2024", [1, 2, 3])],
)
def test_a_period_includes_its_ends(save, period, days):
    assert read_sensors(save(SOIL), period=period)["time"].dt.day.tolist() == days * 2


def test_a_period_is_on_the_local_clock(save):
    hours = pd.date_range("2024-01-01", periods=72, freq="h")
    path = save("time,x,y,value\n" + "".join(f"{hour},1,2,{hour.day}\n" for hour in hours))
    assert read_sensors(path, period="2024-01-02", timezone="+10:00")["value"].tolist() == [2] * 24
    for period in ("01/02/2024", "2030/"):
        with pytest.raises(InputError, match="--period"):
            read_sensors(path, period=period)


def test_ignored_columns_are_not_read(save):
    path = save("x,y,value,a_qc,b_qc,height\n1,2,3,1,1,9\n2,2,3,1,1,9\n3,2,3,bad,1,9\n")
    assert list(read_sensors(path, ignore="*_qc"))[4:] == ["height"]
    with pytest.raises(InputError, match=r"--ignore \*_flag.*height"):
        read_sensors(path, ignore=["*_qc", "*_flag"])


def test_a_station_within_the_name_of_a_file(save):
    stations = save("code,id,name,x,y\nq,550,Hill,1,2\nr,1,Hill Top,3,4\n", "stations.csv")
    text = "date,value\n2024-01-02,1\n"
    for name, x in (("rain_00550_2024-01-01", 1), ("log-HILL_TOP-2024", 3), ("Hill_550", 1)):
        assert read_sensors(save(text, f"{name}.csv"), stations=stations)["x"].tolist() == [x]
    for name, message in (("550_1", "Rename it"), ("rain_5501", "does not list")):
        with pytest.raises(InputError, match=message):
            read_sensors(save(text, f"{name}.csv"), stations=stations)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("date,rain\n2024-01-02,5\n2024-01-01,4\n2024-01-03,T\n", [4, 5, 0] * 2),
        ("date,A,B\n2024-01-01,1,4\n2024-01-02,2,5\n2024-01-03,3,6\n", [1, 2, 3, 4, 5, 6]),
        ("sensor,rain\nB,700\nA,600\n", [600] * 3 + [700] * 3),
        (SOIL.replace(",0.", ","), [1, 2, 3] * 2),
    ],
)
def test_a_second_table_is_joined(save, text, right):
    table = read_sensors(save(SOIL), join=save(text, "rain.csv"))
    assert list(table)[4:] == ["value", "rain"]
    assert table["rain"].tolist() == right


def test_hourly_rain_is_summed_for_daily_readings(save):
    hours = pd.date_range("2024-01-01", periods=71, freq="h")
    rain = save("time,rain\n" + "".join(f"{hour},{hour.day}\n" for hour in hours), "rain.csv")
    with pytest.raises(InputError, match="--join-aggregate sum"):
        read_sensors(save(SOIL), join=rain)
    with pytest.warns(DataWarning, match="Left out 1"):
        table = read_sensors(save(SOIL), join=rain, step="1D", join_aggregate="sum")
    assert table["rain"].fillna(-1).tolist() == [24, 48, -1] * 2


def test_a_table_that_meets_few_readings_is_told_of(save):
    with pytest.warns(DataWarning, match="0% of the rows"):
        read_sensors(save(SOIL), join=save("date,rain\n2023-01-01,1\n", "rain.csv"))
    with pytest.raises(InputError, match="names none of the sensors"):
        read_sensors(save(SOIL), join=save("sensor,rain\nC,1\nD,2\n", "rain.csv"))


def test_a_category_named_like_variables_can_be_kept_as_the_refusal_says(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("sensor,x,y,value,element\nA,1,2,3,crest\nB,2,3,4,slope\n")
    with pytest.raises(InputError, match=r"--where 'element=\*'"):
        read_sensors(path)
    assert list(read_sensors(path, where="element=*")["element"]) == ["crest", "slope"]
