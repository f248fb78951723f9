"""A study that a release saved resumes in every later one."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from mlfusion import FusionRegressor
from mlfusion.validation import sweep

from .answers import READINGS, SITE

pytestmark = pytest.mark.filterwarnings("ignore::mlfusion.CalibrationWarning")


def test_a_study_of_the_default_model_keeps_its_trials(tmp_path):
    with closing(sqlite3.connect(tmp_path / "study.db")) as database:
        database.executescript((Path(__file__).parent / "format_1" / "study.sql").read_text())
        (saved,) = zip(*database.execute("SELECT value FROM trial_values"), strict=True)
    model = FusionRegressor(crs=SITE.crs, bounds=(0, 1), n_folds=2)
    X, y = READINGS.drop(columns=["value", "soil"]), READINGS["value"]
    trials = sweep(model, X, y, calibrator="local", trials=2, out=tmp_path).trials
    assert tuple(trials["score"]) == saved
