"""Gross errors in simulated networks are found, and extreme but real readings stay."""

import numpy as np
import pandas as pd
import pytest

from mlfusion.core.data.crs import Projection
from mlfusion.core.data.frame import Frame
from mlfusion.core.data.screening import REASONS, Screening


def reasons(X, y, known=(), bounds=(-np.inf, np.inf)):
    rows = Frame.fit(X, y, "metres")[1]
    return np.take(REASONS, Screening.of(rows, bounds, known).reason)


def rain(network, **size):
    X, y = network(**size)
    return X, ((y - X["clay"] - 10.5).clip(lower=0) ** 2).round(1)


SIZES = [(20, 40), (4, 40), (3, 40), (40, 1), (8, 1), (20, 3)]
UNITS = {
    "x100": lambda y: 100 * y,
    "x10": lambda y: 10 * y,
    "kelvin": lambda y: y + 273.15,
}


@pytest.mark.parametrize(("n_sensors", "n_days"), SIZES)
def test_clean_readings_stay(network, n_sensors, n_days):
    for seed in range(10):
        size = {"seed": seed, "n_sensors": n_sensors, "n_days": n_days}
        X, y = network(**size)
        for values in (y, rain(network, **size)[1], np.exp(y / 3)):
            assert not (reasons(X, values) != "").any()


@pytest.mark.parametrize("fault", UNITS)
@pytest.mark.parametrize(("n_sensors", "n_days"), SIZES)
def test_a_sensor_in_other_units_goes_alone(network, fault, n_sensors, n_days):
    X, y = network(n_sensors=n_sensors, n_days=n_days)
    own = X["sensor"] == "s002"
    np.testing.assert_array_equal(reasons(X, y.mask(own, UNITS[fault](y))) != "", own)


@pytest.mark.parametrize("convert", [lambda y: y / 100, lambda y: 1.8 * y + 32])
@pytest.mark.parametrize("n_days", [1, 40])
def test_fractions_and_fahrenheit_go(network, convert, n_days):
    X, y = network(n_sensors=40, n_days=n_days)
    own = X["sensor"] == "s002"
    np.testing.assert_array_equal(reasons(X, y.mask(own, convert(y))) != "", own)


@pytest.mark.parametrize("code", [-99, -999, -9999, 999, 6999, 9999])
@pytest.mark.parametrize("wet", [False, True])
def test_codes_go_even_where_most_sensors_or_a_whole_step_have_them(network, code, wet):
    X, y = rain(network, n_days=40) if wet else network(n_days=40)
    coded = (X["time"] == "2022-03-05") | ((X["time"] > "2022-03-20") & (X["sensor"] < "s015"))
    np.testing.assert_array_equal(reasons(X, y.mask(coded, code)), np.where(coded, "range", ""))


def test_spikes_go_whatever_the_units_and_the_order_of_the_rows(network):
    X, y = network(n_days=100)
    random = np.random.default_rng(0)
    spiked = random.random(len(y)) < 0.01
    y = y + spiked * random.choice([-10, 10], len(y)) * y.std()
    found = reasons(X, y)
    np.testing.assert_array_equal(found != "", spiked)
    order = random.permutation(len(y))
    np.testing.assert_array_equal(reasons(X.iloc[order], 1e-6 * y.iloc[order]), found[order])


def test_neighbours_are_those_that_report(network):
    X, y = network(n_sensors=100, n_days=30)
    few = np.random.default_rng(0).random(len(y)) < 0.15
    X, y = X[few], y[few].to_numpy().copy()
    y[100] += 30
    assert np.flatnonzero(reasons(X, y) != "").tolist() == [100]


def test_a_summit_stays_even_near_zero_degrees(network):
    X, y = network(n_days=40)
    assert not (reasons(X, y - 10 - 10 * (X["sensor"] == "s002")) != "").any()


def test_a_storm_over_the_whole_network_and_a_lone_shower_stay(network):
    X, y = rain(network, n_days=40)
    storm = np.random.default_rng(0).uniform(5, 15, len(y)) * y.max()
    assert not (reasons(X, y.mask(X["time"] == "2022-03-05", storm)) != "").any()
    line = pd.DataFrame({"x": 1000 * np.arange(6), "y": 0})
    assert not (reasons(line, [0, 0, 0, 50, 0, 0]) != "").any()


def test_a_downpour_stays_if_the_radar_saw_it(network):
    X, y = rain(network, n_days=40)
    y[300] = 100
    seen = y * np.random.default_rng(0).uniform(0.9, 1.1, len(y))
    assert not (reasons(X.assign(radar=seen), y, ["radar"]) != "").any()
    assert reasons(X.assign(radar=seen.mask(y == 100, 0)), y, ["radar"])[300] == "spike"


@pytest.mark.parametrize("fault", ["x100", "kelvin"])
def test_a_gauge_in_other_units_goes_in_a_dry_season(network, fault):
    X, y = network(n_days=80)
    y = y.where(X["time"].dt.day == 5, 0) * X["time"].dt.month ** 2
    own = X["sensor"] == "s002"
    np.testing.assert_array_equal(reasons(X, y.mask(own, UNITS[fault](y))) != "", own)


def test_a_gauge_with_an_offset_loses_its_wet_days_as_well_as_its_dry_ones(network):
    X, y = network(n_days=60)
    y = (y - y.min()).where(X["time"].dt.day % 5 == 0, 0) * 4
    own = X["sensor"] == "s002"
    np.testing.assert_array_equal(reasons(X, y + 273.15 * own) != "", own)


def test_a_sensor_at_the_origin_does_not_move_the_plane():
    places = np.random.default_rng(0).uniform((146, -35), (147, -34), (6, 2))
    with_origin = Projection.around(np.vstack([places, [0, 0]]), "EPSG:4326")
    assert with_origin == Projection.around(places, "EPSG:4326")
