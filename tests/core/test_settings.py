"""Released synonyms of one setting all work."""

import pytest

from mlfusion import FusionRegressor, InputError
from mlfusion.conformal import conformal_quantile, weighted_quantile
from mlfusion.validation import choose_penalty, sweep


@pytest.mark.parametrize(("quantile", "bound"), [(conformal_quantile, 9), (weighted_quantile, 8)])
def test_a_level_has_two_names(quantile, bound):
    scores = range(1, 11)
    assert quantile(scores, confidence_level=0.8) == quantile(scores, level=0.8) == bound
    with pytest.raises(InputError, match="one setting"):
        quantile(scores, 0.8, confidence_level=0.5)
    with pytest.raises(InputError, match="confidence level is None"):
        quantile(scores)


@pytest.mark.parametrize("tune", [sweep, choose_penalty])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"n_jobs": 0}, "n_jobs is 0"),
        ({"workers": 0}, "workers is 0"),
        ({"n_jobs": 2, "workers": 3}, "one setting"),
    ],
)
def test_a_refusal_uses_the_name_that_was_given(tune, given, message, network):
    with pytest.raises(InputError, match=message):
        tune(FusionRegressor(), *network(n_days=2), **given)
