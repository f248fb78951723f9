from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlfusion import CalibrationWarning, InputError
from mlfusion.conformal import conformal_quantile, weighted_quantile
from mlfusion.conformal.residuals import SensorScores
from mlfusion.models.fusion.error_scale import fit_quantiles


def test_eight_scores_are_too_few_for_ninety_percent_and_nine_give_the_largest():
    with pytest.warns(CalibrationWarning, match="at least 9"):
        assert conformal_quantile(range(1, 9), 0.9) == np.inf
    assert conformal_quantile(range(1, 10), 0.9) == 9


def test_a_long_record_is_still_one_sensor():
    with pytest.warns(CalibrationWarning, match="sensors, and there are 8"):
        assert conformal_quantile(range(800), 0.9, groups=np.arange(800) % 8) == np.inf


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(1, 5)), min_size=1),
    st.integers(1, 99),
    st.integers(0, 3),
)
def test_the_quantile_equals_an_exact_sort_and_sum(pairs, percent, own):
    needed = Fraction(percent, 100) * (sum(weight for _, weight in pairs) + own)
    reached = [s for s, _ in pairs if sum(w for other, w in pairs if other <= s) >= needed]
    scores, weights = zip(*pairs, strict=True)
    result = weighted_quantile(scores, percent / 100, np.divide(weights, 10), own_weight=own / 10)
    assert result == min(reached, default=np.inf)


@pytest.mark.parametrize("level", [0, 1, 90, "0.9"])
def test_a_level_must_be_a_share(level):
    with pytest.raises(InputError, match="between 0 and 1"):
        weighted_quantile([1], level)


@pytest.mark.parametrize(("guarantee", "low", "high"), [(False, 0.87, 0.91), (True, 0.9, 0.95)])
def test_coverage_at_new_sensors_with_site_effects(guarantee, low, high):
    random = np.random.default_rng(0)
    covered = []
    for _ in range(400):
        group = np.repeat(np.arange(25), random.integers(5, 60, 25))
        error = random.normal(size=25)[group] + 0.3 * random.normal(size=len(group))
        bound = SensorScores.of(error, np.ones((len(group), 2)), group).multiplier(0.9, guarantee)
        covered.append(np.mean(abs(random.normal(0, np.hypot(1, 0.3), 500)) <= bound))
    assert low < np.mean(covered) < high


def test_the_spread_finds_both_quantiles_of_a_skewed_error():
    random = np.random.default_rng(0)
    size = random.uniform(0, 5, 8000)
    error = size * (random.exponential(size=8000) - 1)
    features = np.column_stack([np.ones(8000), size, random.random(8000)])
    coefficients, floor = fit_quantiles(features, error, np.full((8000, 2), np.inf), np.ones(8000))
    expected = 4 * np.array([1 + np.log(0.95), -np.log(0.05) - 1])
    assert np.array([1, 4, 0.5]) @ coefficients + floor == pytest.approx(expected, rel=0.08)
