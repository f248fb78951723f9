"""The time step of irregular records. All are simulated."""

import numpy as np
import pandas as pd
import pytest

from mlfusion import DataWarning
from mlfusion.core.data.frame import Frame

pytestmark = pytest.mark.filterwarnings("error")


def record(*times):
    """Give one sensor for each list of times, a kilometre from the last."""
    parts = [
        pd.DataFrame({"sensor": f"s{i}", "time": pd.to_datetime(time), "x": 1e3 * i, "y": 0.0})
        for i, time in enumerate(times)
    ]
    return pd.concat(parts, ignore_index=True)


def every(step, count, start="2022-01-01"):
    return pd.date_range(start, periods=count, freq=step)


def rows_of(X):
    return Frame.fit(X, None, "metres")[1]


def scattered(X, metres):
    return X.assign(
        **{c: X[c] + np.random.default_rng(ord(c)).normal(0, metres, len(X)) for c in "xy"}
    )


@pytest.mark.parametrize("form", ["named", "nameless", "rounded"])
def test_gps_jitter_leaves_hours_and_sites(form):
    X = scattered(record(*[every("h", 48)] * 5), 4)
    X = {"named": X, "nameless": X.drop(columns="sensor"), "rounded": X.round({"x": -1, "y": -1})}
    with pytest.warns(DataWarning, match="5 of the sensors wander"):
        rows = rows_of(X[form])
    assert rows.site.tolist() == np.repeat(range(5), 48).tolist()
    assert (rows.step - rows.step[0]).tolist() == list(range(48)) * 5


def test_a_sensor_that_jitters_and_is_moved_has_two_sites():
    X = record(*[every("h", 48)] * 5)
    X.loc[:23, "y"] = 700
    with pytest.warns(DataWarning, match="wander"):
        rows = rows_of(scattered(X, 4))
    assert (len(set(rows.site)), len(set(rows.group))) == (6, 5)


def test_replicates_and_surveys_of_plots_are_not_jitter():
    at_once = record(*[["2022-01-01"] * 8] * 4).assign(y=np.tile(np.arange(8.0), 4) * 3)
    in_turn = at_once.assign(time=every("2min", 32, "2022-01-01 09:00"))
    for X in (at_once, in_turn):
        rows = rows_of(X)
        assert (len(set(rows.site)), len(set(rows.step))) == (32, 1)


def test_hours_at_moving_places_are_not_made_a_day_silently():
    with pytest.warns(DataWarning, match="few places are read twice"):
        rows_of(scattered(record(*[every("h", 24)] * 5), 300))


@pytest.mark.parametrize(
    ("most", "few", "step"),
    [("h", "D", "1D"), ("D", "h", "1D"), ("10min", "h", "1h"), ("D", "MS", "month")],
)
def test_sensors_of_another_pace_are_told_of(most, few, step):
    with pytest.warns(DataWarning, match=f"--step {step},"):
        rows_of(record(every(most, 40), every(most, 40), every(few, 12)))


def test_samples_every_third_day_and_a_late_one_stay_on_their_days():
    assert rows_of(record(every("D", 30), every("D", 30), every("3D", 10))).axis.length == 1
    late = every("3D", 10, "2022-01-02")
    assert rows_of(record(*[every("3D", 10)] * 8, late)).axis.length == 1


@pytest.mark.parametrize("days", [7, 14])
@pytest.mark.parametrize("fixed", [True, False])
def test_a_round_of_visits_is_one_step(days, fixed):
    X = record(*[every(f"{days}D", 10)] * 10)  # From a Saturday, so that rounds span two weeks.
    late = X.index // 10 % 4 if fixed else np.random.default_rng(0).integers(0, 4, len(X))
    with pytest.warns(DataWarning, match=f"different days.* steps of {days}D"):
        rows = rows_of(X.assign(time=X["time"] + pd.to_timedelta(late, "D")))
    assert (rows.step - rows.step[0]).tolist() == list(range(10)) * 10
    assert rows.axis.is_sampled(rows.time).all()
    assert not rows.axis.is_sampled(np.array(["2022-01-06"], "datetime64[ns]")).any()


@pytest.mark.parametrize(
    "other",
    [
        every("MS", 4),
        every("MS", 4, "2022-02-01"),
        ["2022-01-31", "2022-03-01", "2022-03-31", "2022-05-02"],
        ["2022-01-12", "2022-02-17", "2022-03-15", "2022-04-13"],
    ],
)
def test_months_stamped_anywhere_are_the_same_months(other):
    with pytest.warns(DataWarning, match="month"):
        rows = rows_of(record(every("ME", 4), every("ME", 4), other))
    assert rows.axis.start(rows.step).tolist() == every("MS", 4).as_unit("ns").asi8.tolist() * 3


def test_a_column_of_dates_is_no_covariate():
    with pytest.warns(DataWarning, match="'end'.* hold dates"):
        rows = rows_of(record(every("D", 3)).assign(end=every("D", 3)))
    assert rows.covariates.empty
