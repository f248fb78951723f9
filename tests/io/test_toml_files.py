import pytest

from mlfusion import InputError
from mlfusion.validation import read_settings


@pytest.mark.parametrize("text", ["a=" + "[" * 5000 + "]" * 5000, "a=" + "{b=" * 5000], ids=len)
def test_deep_nesting_is_refused(text, tmp_path):
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(InputError, match="too deeply"):
        read_settings(tmp_path / "deep.toml")
