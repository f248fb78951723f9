import numpy as np
import pytest

from mlfusion.models.fusion.slopes import StepSlopes, pooled_slopes


@pytest.fixture(scope="module")
def simulated():
    """Departures with a slope that changes by step, a fixed one and a useless covariate."""
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 30, 3))
    slopes = np.array([1, -2, 0]) + random.normal(size=(60, 1)) * [0.7, 0, 0]
    y = (x * slopes[:, None]).sum(axis=2) + 0.3 * random.normal(size=(60, 30))
    departures = np.dstack([np.where(random.random(y.shape) < 0.1, np.nan, y), x])
    return departures, slopes, StepSlopes.fit(departures, pooled_slopes(departures))


def test_only_a_slope_that_changes_is_let_change(simulated):
    _, slopes, fitted = simulated
    assert fitted.pooled == pytest.approx(slopes.mean(axis=0), abs=0.2)
    assert np.corrcoef(fitted.slopes[:, 0], slopes[:, 0])[0, 1] > 0.98
    assert (fitted.slopes.std(axis=0)[1:] < 0.05).all()


def test_left_out_values_are_those_of_refits_without_the_site(simulated):
    departures, _, fitted = simulated
    for site in (0, 11, 29):
        without, present = departures.copy(), ~np.isnan(departures[:, site, 0])
        without[:, site, 0] = np.nan
        refit, seen = (
            (slopes.slopes * departures[:, site, 1:]).sum(axis=1)[present]
            for slopes in (fitted.with_data(without), fitted)
        )
        # Not exactly, since a refit also standardises the step without the site.
        gap = np.std(fitted.left_out[present, site] - refit)
        assert gap < 0.25 * np.std(seen - refit)
