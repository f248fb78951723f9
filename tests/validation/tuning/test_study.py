import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from optuna.distributions import FloatDistribution

from mlfusion import InputError
from mlfusion.core.data.frame import Frame
from mlfusion.core.provenance import digest_rows
from mlfusion.validation.tuning import study as sweep_study
from mlfusion.validation.tuning.study import (
    Search,
    best_trial,
    open_storage,
    run_trials,
    trial_table,
)

SPACE = {"a": FloatDistribution(-1, 1)}
STALLING = """
import sys, time
from pathlib import Path
from optuna.distributions import FloatDistribution
from mlfusion.validation.tuning.study import Search, open_storage, run_trials

started = []

def scores(settings):
    started.append(settings)
    for fold in range(3):
        yield (settings.get("a", 0.9) - 0.3) ** 2
        if len(started) > int(sys.argv[2]):
            print("stalled", flush=True)
            time.sleep(600)

with open_storage(Path(sys.argv[1]), {"seed": 0}) as storage:
    run_trials(storage, "model", Search({"a": FloatDistribution(-1, 1)}, scores), 14, 1, 0)
"""


def bowl(settings):
    return iter(3 * [(settings.get("a", 0.9) - 0.3) ** 2])


def run(path, total=14, workers=1, scores=bowl):
    with open_storage(path, {"seed": 0}) as storage:
        return run_trials(storage, "model", Search(SPACE, scores), total, workers, 0)


@pytest.mark.parametrize("finished", [0, 10])
def test_a_killed_study_ends_as_an_unbroken_one(finished, tmp_path):
    path = tmp_path / "study.db"
    command = [sys.executable, "-c", STALLING, path, str(finished)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "stalled\n"
            with pytest.raises(InputError, match="another sweep"):
                run(path)
        finally:
            process.kill()
    started = []
    resumed = run(path, scores=lambda settings: started.append(settings) or bowl(settings))
    assert len(started) == 14 - finished
    pd.testing.assert_frame_equal(trial_table("", resumed), trial_table("", run(None)))


def test_the_defaults_come_first_and_poor_trials_stop_early():
    trials = run(None, 30)
    table = trial_table("", trials)
    assert trials[0].params == {} and table["score"][0] == pytest.approx(0.36)
    assert best_trial(trials).params["a"] == pytest.approx(0.3, abs=0.1)
    assert {len(trials[n].intermediate_values) for n in table.index[table.state == "pruned"]} == {1}


def test_workers_share_one_total(tmp_path):
    path = tmp_path / "50% odd?.db" if sys.platform != "win32" else tmp_path / "50% odd.db"
    assert list(trial_table("", run(path, 7, workers=3))["trial"]) == list(range(7))
    assert len(run(path, 4, scores=None)) == 7


def test_other_files_and_later_formats_are_refused(tmp_path, monkeypatch):
    (tmp_path / "notes.db").write_text("my notes")
    with pytest.raises(InputError, match="not the study of a sweep"):
        run(tmp_path / "notes.db")
    assert (tmp_path / "notes.db").read_text() == "my notes"
    with monkeypatch.context() as later:
        later.setattr(sweep_study, "FORMAT", sweep_study.FORMAT + 1)
        run(tmp_path / "study.db", 1)
    with pytest.raises(InputError, match="Upgrade"):
        run(tmp_path / "study.db")


def test_the_digest_sees_content_and_not_order(network):
    X, y = network()

    def digest(X, y):
        return digest_rows(Frame.fit(X, y, None)[1])

    assert digest(X, y) == digest(X.iloc[::-1, ::-1], y[::-1])
    changed = [(X, y.where(y.index != 5)), (X.assign(clay=np.roll(X.clay, 1)), y)]
    assert all(digest(*other) != digest(X, y) for other in changed)


def test_stale_scores_are_listed_but_neither_win_nor_prune(tmp_path):
    def revised(total):
        """Every score is now worse than any old one, and the best setting has moved."""
        search = Search(SPACE, lambda s: iter(3 * [10 + (s.get("a", 0.9) + 0.5) ** 2]), revision=2)
        with open_storage(tmp_path / "study.db", {"seed": 0}) as storage:
            return run_trials(storage, "model", search, total, 1, 0)

    old = run(tmp_path / "study.db", 8)
    assert revised(8) == old
    defaults, best = revised(9)[8:]
    assert (defaults.params, best.params) == ({}, best_trial(old).params)
    assert len(revised(9)) == 10

    trials = revised(20)
    table = trial_table("", trials, revision=2)
    assert trials[:8] == old
    assert list(table["trial"]) == list(range(20))
    assert list(table["revision"]) == 8 * [1] + 12 * [2]
    assert set(table["state"][8:12]) == {"complete"}
    assert best_trial(trials).value == table["score"][8:].min()
