"""A study that a release saved resumes in every later one."""

import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest
from optuna.distributions import FloatDistribution

from mlfusion import FusionRegressor
from mlfusion.models.registry import MODELS
from mlfusion.validation import sweep
from mlfusion.validation.tuning import study

from .answers import READINGS, SITE

pytestmark = pytest.mark.filterwarnings("ignore::mlfusion.CalibrationWarning")


X, Y = READINGS.drop(columns=["value", "soil"]), READINGS["value"]


@pytest.fixture
def saved(tmp_path):
    """Put the released study in the folder, and give its scores."""
    with closing(sqlite3.connect(tmp_path / "study.db")) as database:
        database.executescript((Path(__file__).parent / "format_1" / "study.sql").read_text())
        return [value for (value,) in database.execute("SELECT value FROM trial_values")]


@dataclass(kw_only=True, eq=False, repr=False)
class Grown(FusionRegressor):
    """The default model of a later release, with one more setting."""

    smoothing: float = 0.5


@pytest.fixture
def grown(monkeypatch):
    monkeypatch.setitem(MODELS, "fusion", Grown)
    monkeypatch.setitem(study._TREES, "smoothing", FloatDistribution(0, 1))
    return Grown(crs=SITE.crs, bounds=(0, 1), n_folds=2)


def test_a_study_of_the_default_model_keeps_its_trials(tmp_path, saved):
    model = FusionRegressor(crs=SITE.crs, bounds=(0, 1), n_folds=2)
    trials = sweep(model, X, Y, calibrator="local", trials=2, out=tmp_path).trials
    assert list(trials["score"]) == saved


def test_a_study_goes_on_after_the_model_gains_a_setting(tmp_path, saved, grown, monkeypatch):
    monkeypatch.setattr(Grown, "_revision", 1, raising=False)
    trials = sweep(grown, X, Y, trials=3, out=tmp_path).trials
    assert list(trials["score"][:2]) == saved[:2]
    assert list(trials["smoothing"].notna()) == [False, False, True]


def test_a_revised_method_scores_the_defaults_again(tmp_path, saved, grown, monkeypatch):
    monkeypatch.setattr(Grown, "_revision", 2, raising=False)
    trials = sweep(grown, X, Y, trials=3, out=tmp_path).trials
    assert list(trials["score"][:2]) == saved[:2]
    assert list(trials["revision"]) == [1, 1, 2]
    assert trials.loc[2, ["penalty", "n_estimators"]].isna().all()
