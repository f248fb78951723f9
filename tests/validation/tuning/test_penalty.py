import pandas as pd
import pytest

from mlfusion import InputError
from mlfusion.models import IDWRegressor, TreeRegressor
from mlfusion.validation import RollingOrigin, choose_penalty

pytestmark = pytest.mark.filterwarnings("ignore::mlfusion.core.errors.CalibrationWarning")


def choose(X, y, **options):
    options = {"penalties": [100], "n_estimators": [15]} | options
    return choose_penalty(TreeRegressor(n_folds=2, n_jobs=1), X, y, **options)


def test_the_rounds_are_chosen_on_both_sides(network):
    result = choose(*network(n_days=5), n_estimators=[1, 25], workers=2)
    errors = result.curve.set_index(["penalty", "n_estimators"])["rmse"]
    assert list(errors.index) == [(0, 1), (0, 25), (100, 1), (100, 25)]
    # So large a penalty all but stops the trees, and the choice must then be no penalty.
    assert result.settings.model == {"n_folds": 2, "penalty": 0, "n_estimators": 25}
    assert result.scores.loc["tuned"].equals(result.scores.loc["unpenalised"])
    assert result.verdict.startswith("The penalty did not help")


@pytest.mark.parametrize("scheme", ["once", "sensor"])
def test_the_tested_sensors_have_no_say(scheme, network):
    X, y = network(n_days=4)
    one = choose(X, y, scheme=scheme, cases=1)
    other = choose(X, y + 1000 * X.sensor.isin(one.predictions.sensor), scheme=scheme, cases=1)
    pd.testing.assert_frame_equal(one.curve, other.curve)
    assert one.predictions.prediction.equals(other.predictions.prediction)
    assert other.scores["rmse"].min() > 900


def test_a_window_chooses_before_its_test_and_without_the_tested_sensors(network):
    X, y = network(n_days=8)
    options = {"scheme": "window", "windows": RollingOrigin(3, 1, 1), "cases": 2}
    one = choose(X, y, **options)
    assert list(one.choices["case"]) == ["2022-03-05", "2022-03-08"]
    assert set(one.predictions.time.dt.day) == {5, 8}
    hidden = (X.time == "2022-03-08") | X.sensor.isin(one.predictions.sensor)
    pd.testing.assert_frame_equal(one.curve, choose(X, y + 1000 * hidden, **options).curve)


def test_refusals(network):
    X, y = network()
    for options, message in [
        ({"scheme": "daily"}, "no scheme"),
        ({"scheme": "window"}, "spans 12 steps"),
        ({"scheme": "window", "windows": RollingOrigin(3, 0, 1)}, "middle period"),
        ({"windows": RollingOrigin()}, "Windows were given"),
        ({"penalties": [-1]}, "penalty"),
    ]:
        with pytest.raises(InputError, match=message):
            choose(X, y, **options)
    with pytest.raises(InputError, match="no penalty"):
        choose_penalty(IDWRegressor(), X, y)
