import pytest

from mlfusion import InputError
from mlfusion.io.tables.reader import read_places


def test_a_category_stays_text_when_its_levels_here_look_like_numbers(tmp_path):
    (tmp_path / "at.csv").write_text("x,y,soil\n1,2,01\n")
    assert read_places(tmp_path / "at.csv", text=["soil"])[1]["soil"].tolist() == ["01"]


def test_dates_under_another_name_are_not_ignored(tmp_path):
    (tmp_path / "at.csv").write_text("x,y,visit\n1,2,2022-01-03\n")
    with pytest.raises(InputError, match="'visit' seems to hold times"):
        read_places(tmp_path / "at.csv", daily=True)
