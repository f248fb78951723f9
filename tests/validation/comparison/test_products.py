import json

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_predict

from mlfusion.models import IDWRegressor
from mlfusion.report import write_report
from mlfusion.report.words import verdict
from mlfusion.validation import SensorFolds, compare


@pytest.fixture(scope="module")
def tested(network):
    """Simulated products: one close, one in percent with gaps, and one at a single sensor."""
    X, y = network(n_sensors=15, n_days=6)
    noise = np.random.default_rng(0).normal(size=len(y))
    X = X.assign(
        close=y + 0.3 + 0.05 * noise,
        percent=(100 * (y + 9 * noise)).where(X["time"] > X["time"][0]),
        lone=y.where(X["sensor"] == "s000"),
    )
    model = IDWRegressor(n_folds=2, known=["clay", "close", "percent", "lone"])
    return X, y, compare({"idw": model}, X, y, SensorFolds(3))


def rmse(error):
    return np.sqrt(np.mean(error**2))


def test_the_correction_is_fitted_without_the_tested_sensors(tested):
    X, y, result = tested
    folds = list(SensorFolds(3).split(X, y))
    line = cross_val_predict(LinearRegression(), X[["close"]], y, cv=folds)
    expected = [rmse(X["close"] - y), rmse(line - y)]
    assert result.products.xs("close")["rmse"].tolist() == pytest.approx(expected)
    assert result.products.xs("lone")["share"].tolist() == pytest.approx([1 / 15, 0])
    assert "clay" not in result.products.index
    assert list(result.scores.index) == ["idw"]


def test_a_product_with_gaps_meets_the_model_on_the_same_readings(tested):
    X, _, result = tested
    later = result.predictions[result.predictions["time"] > X["time"][0]]
    row = result.products.xs("percent").loc["bias-corrected"]
    assert row["share"] == pytest.approx(5 / 6)
    assert row["model_rmse"] == pytest.approx(rmse(later["prediction"] - later["value"]))
    assert row["estimate"] == pytest.approx(row["model_rmse"] - row["rmse"])
    assert list(result.products.query("other_units").index) == [("percent", "raw")]


def test_the_verdict_and_the_files_say_when_a_product_wins(tested, tmp_path):
    findings = {finding.answer: finding for finding in verdict(tested[2])}
    assert findings["close alone is more accurate than idw."].tone == "bad"
    (evidence,) = (found.evidence for answer, found in findings.items() if "percent" in answer)
    assert "83.3% of the readings" in evidence
    assert "other units" in evidence
    assert " raw and" not in evidence

    write_report(tested[2], tmp_path)
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert scores["close alone, raw"]["bias"] == pytest.approx(0.3, abs=0.02)
    assert scores["close alone, raw"]["coverage"] is None
    assert scores["lone alone, bias-corrected"]["rmse"] is None
    assert "Seems to be in other units" in (tmp_path / "report.html").read_text(encoding="utf-8")
