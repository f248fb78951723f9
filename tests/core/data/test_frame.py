import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from mlfusion import DataWarning, InputError
from mlfusion.core.data.frame import CheckedTable, Frame


def rows_of(crs="metres", **columns):
    return Frame.fit(pd.DataFrame(columns), None, crs)[1]


def test_degrees_become_true_distances():
    rows = rows_of("EPSG:4326", x=[0, 1, 0], y=[60, 60, 61])
    assert pdist(rows.xy)[:2] == pytest.approx([55_800, 111_400], rel=2e-3)


def test_a_network_may_straddle_180_degrees():
    rows = rows_of("EPSG:4326", x=[179.5, -179.5], y=[60, 60])
    assert pdist(rows.xy) == pytest.approx([55_800], rel=2e-3)


@pytest.mark.parametrize(
    ("crs", "x", "y", "metres"),
    [
        ("EPSG:3857", [0, 2000], [8_399_738, 8_399_738], 1002),  # stretched twofold at 60 N
        ("EPSG:2263", [1_000_000, 1_001_000], [200_000, 200_000], 304.8),  # feet
        ("EPSG:32632", [500_000, 501_000], [5_000_000, 5_000_000], 1000),
    ],
)
def test_projected_coordinates_become_true_metres(crs, x, y, metres):
    assert pdist(rows_of(crs, x=x, y=y).xy) == pytest.approx([metres], rel=2e-3)


@pytest.mark.parametrize(
    ("crs", "x", "y", "cause"),
    [
        ("EPSG:4326", [8084396], [12073405], "look like metres"),
        ("EPSG:4326", [-35.0], [146.3], "swapped"),
        ("EPSG:32632", [9.1, 9.4], [45.2, 45.9], "look like degrees"),
        (None, [9.1], [45.2], "No CRS"),
        ("EPSG:0", [1], [1], "unknown"),
        ("metres", [np.nan], [1], "no x or y"),
        ("metres", ["east"], [1], "finite numbers"),
    ],
)
def test_impossible_places_are_refused(crs, x, y, cause):
    with pytest.raises(InputError, match=cause):
        rows_of(crs, x=x, y=y)


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_nine_days_are_nine_steps_in_any_resolution(unit):
    time = pd.to_datetime(["2022-01-01", "2022-01-02", "2022-01-11"]).as_unit(unit)
    rows = rows_of(x=0, y=0, time=time)
    assert np.diff(rows.step).tolist() == [1, 9]
    assert rows.axis.count("2D") == rows.axis.count("48h") == 2


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        (["2022-01-01", "2022-02-01", "2022-03-01", "2022-05-01"], [1, 1, 2]),
        (["2022-01-03", "2022-01-10", "2022-01-24"], [1, 2]),
        (["2022-01-01 07:00", "2022-01-02 09:30", "2022-01-03 08:00"], [1, 1]),
        (["2022-01-01 08:00:03", "2022-01-01 08:59:58", "2022-01-01 10:00:01"], [1, 1]),
    ],
)
def test_months_weeks_and_drifting_clocks_find_their_step(times, steps):
    assert np.diff(rows_of(x=0, y=0, time=times).step).tolist() == steps


def test_replicates_share_a_site_and_a_moved_sensor_is_one_group():
    rows = rows_of(sensor=list("abccd"), x=[0, 1e-9, 50, 90, 200], y=0)
    assert rows.site.tolist() == [0, 0, 1, 2, 3]
    assert rows.group.tolist() == [0, 0, 1, 1, 2]


def test_a_few_quick_readings_do_not_set_the_networks_step():
    survey = pd.date_range("2022-01-01 09:00", periods=11, freq="2min")
    assert np.ptp(rows_of(x=[0, *range(0, 1000, 100)], y=0, time=survey).step) == 0


def test_daily_stamps_that_drift_around_midnight_keep_their_day():
    time = ["2022-01-01 00:01", "2022-01-01 23:59", "2022-01-03 00:00", "2022-01-03 23:58"]
    assert np.diff(rows_of(x=0, y=0, time=time).step).tolist() == [1, 1, 1]


def test_one_late_reading_does_not_shift_a_record_of_local_days():
    time = [f"2022-01-{day:02}T00:{5 * (day == 7):02}+10:00" for day in range(1, 21)]
    rows = rows_of(x=0, y=0, time=time)
    assert rows.axis.start(rows.step)[0] == np.datetime64("2022-01-01")


@pytest.mark.parametrize(("step", "meant"), [("h", "2022-01-01T14"), ("D", "2022-01-02")])
def test_a_local_midnight_means_what_it_meant_in_training(step, meant):
    time = pd.date_range("2022-01-01T00:00+10:00", periods=48, freq=step)
    frame, _ = Frame.fit(pd.DataFrame({"x": 0, "y": 0, "time": time}), None, "metres")
    for others in ([], ["2022-01-02T12:00+10:00"]):
        places = pd.DataFrame({"x": 0, "y": 0, "time": ["2022-01-02T00:00+10:00", *others]})
        assert frame.rows(places).time[0] == np.datetime64(meant)


def test_a_series_without_its_times_does_not_pass_silently():
    with pytest.raises(InputError, match="Rename it 'time'"):
        rows_of(x=0, y=0, date=pd.date_range("2022-01-01", periods=3))
    with pytest.warns(DataWarning, match="sensors repeat"):
        rows_of(x=0, y=0, sensor=["a"] * 3)


def test_a_check_is_recalled_only_for_the_very_same_input(network):
    X, y = network(n_days=2)
    checked = Frame.fit(X, y, None)
    table = CheckedTable.of(X, y, None, checked)
    assert CheckedTable.recall(table, y, None) is checked
    others = [
        (table[:5], y, None),
        (table.copy(), y, None),
        (table, y + 1, None),
        (table, y, "metres"),
    ]
    assert [CheckedTable.recall(*other) for other in others] == [None] * 4
