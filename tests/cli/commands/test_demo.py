import re
from pathlib import Path

import xarray as xr


def test_the_demo_is_good_and_its_command_makes_the_same_map(run):
    code, out, err = run("demo --out 'my demo'")
    assert code == 0, err
    assert "simulated" in out
    assert "Warning" not in err
    assert Path("my demo/map.png").read_bytes().startswith(b"\x89PNG")
    error, error_of_mean = map(float, re.search(r"RMSE\) +([\d.]+).*gives ([\d.]+)", out).groups())
    assert error < error_of_mean / 2
    assert 80 < float(re.search(r"([\d.]+)% of new", out)[1]) < 98

    assert run(out[out.index("fuse ") :].replace("\\\n", ""))[0] == 0
    xr.testing.assert_equal(xr.load_dataset("my demo/map.nc"), xr.load_dataset("my demo/my_map.nc"))


def test_the_demo_spares_files_that_are_not_its_own(run):
    Path("sensors.csv").write_text("mine")
    for folder, message in ((".", "would replace"), ("sensors.csv", "Cannot write in")):
        code, _, err = run(f"demo --out {folder}")
        assert code == 2
        assert message in err
    assert [file.read_text() for file in Path().iterdir()] == ["mine"]
