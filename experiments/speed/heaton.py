"""Fill the cloud gaps of Heaton et al.'s (2019) land-surface temperature, beside GPBoost.

python experiments/speed/heaton.py DATA          the test pixels; needs the extra peers
python experiments/speed/heaton.py DATA --gaps   settings, on gaps cut from the training pixels
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from processes import MLFUSION, run

from mlfusion.core.scores import measure
from mlfusion.models import VecchiaRegressor

CRS = "+proj=sinu +R=6371007.181 +units=m"
LEVEL = 0.95
VARIANTS: dict[str, dict] = {
    "defaults": {},
    "one isotropic exponential": {"n_components": 1, "smoothness": 0.5, "anisotropy": False},
}
GPBOOST = """
import sys, gpboost, numpy as np, pandas as pd
known, wanted = pd.read_csv(sys.argv[1]), pd.read_csv("places.csv")
centre = known[["x", "y"]].mean()
xy, at = (((table[["x", "y"]] - centre) / 1e5).to_numpy() for table in (known, wanted))
model = gpboost.GPModel(
    gp_coords=xy, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
)
model.fit(known["value"].to_numpy(), X=np.column_stack([np.ones(len(xy)), xy]))
design = np.column_stack([np.ones(len(at)), at])
found = model.predict(gp_coords_pred=at, X_pred=design, predict_var=True)
mean, half = found["mu"], 1.959964 * np.sqrt(found["var"])
pd.DataFrame({"prediction": mean, "lower": mean - half, "upper": mean + half}).to_csv("out.csv")
"""


def scores(value: pd.Series, table: pd.DataFrame) -> str:
    """Describe how well a table of predictions did."""
    found = measure(value, table["prediction"], table["lower"], table["upper"], LEVEL)
    return ", ".join(f"{k} {found[k]:.3f}" for k in ("rmse", "mae", "interval_score", "coverage"))


def race(folder: Path, programs: list[str]) -> None:
    """Run the programs with their defaults, on all cores."""
    test, sensors = pd.read_csv(folder / "test.csv"), (folder / "sensors.csv").resolve()
    options = ["--model", "vecchia", "--crs", CRS, "--level", LEVEL, "--at", "places.csv"]
    commands = {
        "mlfusion": [*MLFUSION, "fuse", sensors, *options, "--out", "out.csv"],
        "gpboost": [sys.executable, "-c", GPBOOST, sensors],
    }
    with tempfile.TemporaryDirectory() as scratch:
        test.drop(columns=["sensor", "value"]).to_csv(Path(scratch, "places.csv"), index=False)
        for name in programs:
            cost = run(commands[name], Path(scratch))
            print(f"{name}: {scores(test['value'], pd.read_csv(Path(scratch, 'out.csv')))}; {cost}")


def cut_gaps(pixels: pd.DataFrame) -> dict[str, pd.Series]:
    """Hide the training pixels that lie under a mirror image of the clouds."""
    column, row = (pixels[axis].rank(method="dense").astype(int) for axis in "xy")
    clear = pd.MultiIndex.from_arrays([column, row])
    east, north = column.max() + 1 - column, row.max() + 1 - row
    mirrors = {"upside down": [column, north], "turned round": [east, north]}
    return {name: ~pd.MultiIndex.from_arrays(axes).isin(clear) for name, axes in mirrors.items()}


def compare_settings(folder: Path, variants: list[str]) -> None:
    """Score each variant on each set of gaps."""
    pixels = pd.read_csv(folder / "sensors.csv")
    X, y = pixels[["x", "y"]], pixels["value"]
    for gaps, hidden in cut_gaps(pixels).items():
        for name in variants:
            start = time.perf_counter()
            model = VecchiaRegressor(crs=CRS, **VARIANTS[name]).fit(X[~hidden], y[~hidden])
            table = model.predict_table(X[hidden], LEVEL)
            print(
                f"{gaps}, {name}: {scores(y[hidden], table)}; {time.perf_counter() - start:.0f} s"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds heaton_lst")
    parser.add_argument("--gaps", nargs="*", choices=VARIANTS, help="by default, all variants")
    parser.add_argument("--programs", nargs="+", default=["mlfusion", "gpboost"])
    arguments = parser.parse_args()
    if arguments.gaps is None:
        race(arguments.data / "heaton_lst", arguments.programs)
    else:
        compare_settings(arguments.data / "heaton_lst", arguments.gaps or list(VARIANTS))
