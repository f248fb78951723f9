import sys

import pytest

from mlfusion import InputError
from mlfusion.io.atomic import atomic_path, check_destination


def test_the_file_changes_only_when_the_block_ends(tmp_path):
    target = tmp_path / "out.csv"
    target.write_text("old")
    with atomic_path(target) as temporary:
        temporary.write_text("new")
        assert target.read_text() == "old"
    assert target.read_text() == "new"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), InputError)],
)
def test_a_failure_keeps_the_old_file_and_leaves_nothing_else(tmp_path, failure, raised):
    target = tmp_path / "out.csv"
    target.write_text("old")
    with pytest.raises(raised), atomic_path(target) as temporary:
        temporary.write_text("half")
        raise failure
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(
    ("name", "message"),
    [("", "is a folder"), ("out.doc", "End the name in .nc"), ("no/out.nc", "does not exist")],
)
def test_a_bad_destination_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_destination(tmp_path / name, [".nc"])


@pytest.mark.parametrize("platform", [sys.platform, "one that cannot swap"])
def test_a_folder_takes_the_place_of_another(tmp_path, monkeypatch, platform):
    monkeypatch.setattr(sys, "platform", platform)
    target = tmp_path / "out.zarr"
    for name in ("old", "new"):
        with atomic_path(target) as temporary:
            temporary.mkdir()
            (temporary / name).touch()
    assert sorted(tmp_path.rglob("*")) == [target, target / "new"]
