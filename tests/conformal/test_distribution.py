"""Quantiles and probabilities against distributions that are known exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import gamma, norm

from mlfusion.conformal.distribution import LADDER, Distribution, Hurdle, Shape
from mlfusion.core.scores import CRPS_SHARES, crps

OPEN = (-np.inf, np.inf)
SHARES = np.array([0.001, 0.05, 0.3, 0.5, 0.8, 0.95, 0.999])


def normal(mean, deviation, bounds=OPEN, atoms=None):
    mean = np.array([mean], dtype=float)
    halves = deviation * norm.ppf(0.5 + np.array(LADDER) / 2)
    return Distribution.of_intervals(mean, [(mean - h, mean + h) for h in halves], bounds, atoms)


def test_a_normal_distribution_is_exact():
    assert normal(3, 2).quantiles(SHARES)[0] == pytest.approx(norm.ppf(SHARES, 3, 2))
    for threshold in (-6, 3, 4, 11):
        assert normal(3, 2).exceedance(threshold) == pytest.approx(norm.sf(threshold, 3, 2))


def test_a_certain_value_is_not_above_itself():
    assert [normal(3, 0).exceedance(t)[0] for t in (2.9, 3, 3.1)] == [1, 0, 0]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(0, 1), st.floats(0.01, 2), st.floats(0.01, 0.6), st.floats(0.01, 0.39))
def test_probabilities_invert_quantiles_between_two_atoms(mean, deviation, low, high):
    distribution = normal(mean, deviation, (0, 1), np.array([[low, high]]))
    quantiles = distribution.quantiles(SHARES)[0]
    assert (np.diff(quantiles) >= 0).all()
    assert distribution.exceedance(0) == pytest.approx(1 - low)
    assert (distribution.exceedance(-1e-9), distribution.exceedance(1)) == (1, 0)
    for share, quantile in zip(SHARES, quantiles, strict=True):
        if share <= low or share > 1 - high:
            assert quantile == (share > low)
        elif 0 < quantile < 1:
            assert distribution.exceedance(quantile) == pytest.approx(1 - share, abs=1e-6)


def test_a_shape_learns_skew_and_keeps_the_interval():
    truth = gamma(2, loc=-2)
    error = truth.rvs(20_000, random_state=0)
    shape = Shape.fit(error, np.ones((len(error), 2)), np.arange(len(error)))
    lower, upper = truth.ppf([[0.05], [0.95]])
    quantiles = shape.around(np.zeros(1), lower, upper, OPEN).quantiles(SHARES)[0]
    assert quantiles[[1, -2]] == pytest.approx([lower[0], upper[0]])
    assert truth.cdf(quantiles) == pytest.approx(SHARES, abs=0.015)


def test_a_hurdle_recovers_censored_amounts():
    random = np.random.default_rng(0)
    mean = random.normal(0, 1.5, 20_000)
    value, scale = (mean + random.normal(size=mean.shape)).clip(min=0), np.ones((len(mean), 2))
    hurdle = Hurdle.fit(np.logaddexp(0, mean), scale, value, (0, np.inf))
    asked = np.array([-2.0, -1, 0, 1, 2])
    distribution = hurdle.around(np.logaddexp(0, asked), scale[:5])
    for threshold in (0, 0.5, 2):
        assert distribution.exceedance(threshold) == pytest.approx(
            norm.sf(threshold, asked), abs=0.04
        )
    assert (distribution.quantiles(np.array([0.7]))[:2] == 0).all()


def test_crps_meets_its_closed_forms():
    value = np.array([0.0, 1.0, -2.0])
    exact = value * (2 * norm.cdf(value) - 1) + 2 * norm.pdf(value) - np.pi**-0.5
    assert crps(value, np.tile(norm.ppf(CRPS_SHARES), (3, 1))) == pytest.approx(exact, rel=0.005)
    assert crps(value, np.ones((3, 50))) == pytest.approx(abs(value - 1))
