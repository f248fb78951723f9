"""A model that a release saved opens, whole, in every later one."""

import json

import numpy as np
import pytest

from mlfusion import load
from mlfusion.conformal.registry import CALIBRATORS
from mlfusion.models.registry import MODELS
from mlfusion.storage import migrations
from mlfusion.storage.classes import CLASSES, ESTIMATORS

from .answers import all_answers
from .specimens import HERE, UNFITTED, stored_attributes

TODAY = HERE / f"format_{migrations.VERSION}"
WHAT_TO_DO = f"""
If {TODAY.name}/RELEASED does not exist, no user has such a file: run `make fixtures`.
Otherwise raise VERSION in mlfusion/storage/migrations.py, add a step to MIGRATIONS that turns the
old attributes into the new, and then run `make fixtures`. Never change a released format's files.
"""


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("format_*/*.mlf")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_an_old_file_predicts_as_it_did_and_takes_newer_data(path):
    expected = json.loads((path.parent / "answers.json").read_text())[path.stem]
    # A forecaster grows its trees when asked, and XGBoost's releases sample columns differently.
    tolerance = 0.02 if path.stem.startswith("forecaster") else 1e-6
    try:
        found = all_answers(load(path))
        assert list(found) == list(expected)
        for question, numbers in expected.items():
            np.testing.assert_allclose(found[question], numbers, atol=tolerance, err_msg=question)
    except Exception as error:
        error.add_note(f"A saved model no longer works as it did.{WHAT_TO_DO}")
        raise


def test_the_stored_attributes_are_those_of_the_format():
    recorded = json.loads((TODAY / "attributes.json").read_text())
    assert stored_attributes() == recorded, f"What a model file holds has changed.{WHAT_TO_DO}"


def test_every_class_and_model_has_a_specimen():
    assert set(stored_attributes()) == set(CLASSES), "Add a model that holds it to specimens.py."
    offered = {*MODELS.values(), *(type(make()) for make in CALIBRATORS.values())}
    assert offered <= set(ESTIMATORS.values()), "Add it to mlfusion/storage/classes.py."
    assert {path.stem for path in TODAY.glob("*.mlf")} >= set(UNFITTED) >= set(MODELS)


def test_every_earlier_version_has_files_and_a_migration():
    assert set(migrations.MIGRATIONS) == set(range(1, migrations.VERSION))
    assert all(any(HERE.glob(f"format_{n + 1}/*.mlf")) for n in range(migrations.VERSION))


def test_migrations_run_in_order_on_an_older_file(monkeypatch):
    def added(name, state):
        return name, state | ({"colour": 1} if name == "idw model" else {})

    def doubled(name, state):
        return name, {key: 2 * v if key == "colour" else v for key, v in state.items()}

    today = migrations.VERSION
    monkeypatch.setattr(migrations, "VERSION", today + 2)
    monkeypatch.setattr(migrations, "MIGRATIONS", {today: added, today + 1: doubled})
    assert load(TODAY / "idw.mlf").colour == 2
