"""Recover two satellites' biases in simulation, and time the fusion of a continent.

python experiments/speed/platforms.py biases      repeated on a small area
python experiments/speed/platforms.py continent   10,000 to 100,000 observations, as whole processes
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from platform_design import SATELLITES, STATION_NOISE, simulate
from processes import MLFUSION, run

from mlfusion import load, write_grid, write_table
from mlfusion.core.scores import measure
from mlfusion.models import VecchiaRegressor

TRUTH = pd.Series(
    {
        f"{name}: {what}": value
        for name, (_, *values) in SATELLITES.items()
        for what, value in zip(("offset", "gain", "noise sd"), values, strict=True)
    }
    | {"value: noise sd": STATION_NOISE},
    name="truth",
)


def biases(replicates: int) -> None:
    """Print the estimates' mean and spread, and how often their 95% intervals held the truth."""
    tables = []
    for seed in range(replicates):
        readings, _, grids, _ = simulate(0.02, 40, seed)
        model = VecchiaRegressor(grids=grids, crs="metres", bounds=(0, 1), logit=True)
        model.set_params(
            observes=list(SATELLITES), n_components=2, anisotropy=False, smoothness=0.5
        )
        model.fit(readings.drop(columns="value"), readings["value"])
        table = model.summary().loc[TRUTH.index]
        tables.append(table.assign(held=TRUTH.between(table["lower"], table["upper"])))
    groups = pd.concat(tables).groupby(level=0, sort=False)
    found = [TRUTH, groups["estimate"].agg(["mean", "std"]), groups["held"].sum()]
    print(pd.concat(found, axis=1).round(3))


def continent(share: float, folder: Path) -> None:
    """Fit with the default search for a mixture, and predict 1,000 other places on every day."""
    readings, held_out, grids, count = simulate(share, 116)
    write_table(readings, folder / "sensors.csv")
    write_table(held_out[["time", "x", "y"]], folder / "places.csv")
    (folder / "settings.toml").write_text('[model]\nname = "vecchia"\nlogit = true\n')
    options = ["--crs", "metres", "--min", 0, "--max", 1, "--config", "settings.toml"]
    for grid in grids:
        write_grid(grid, folder / f"{grid.name}.nc")
        options += ["--grid", f"{grid.name}.nc", *["--observes", grid.name] * (grid.ndim == 3)]
    fit = run([*MLFUSION, "fit", "sensors.csv", *options, "--out", "model.mlf"], folder)
    target = ["--at", "places.csv", "--level", 0.95, "--out", "out.csv"]
    predict = run([*MLFUSION, "predict", "model.mlf", *target], folder)
    found = pd.read_csv(folder / "out.csv")[["prediction", "lower", "upper"]].to_numpy().T
    scores, model = measure(held_out["value"], *found, 0.95), load(folder / "model.mlf")
    print(f"{count:,} observations. Fit: {fit}. Predict: {predict}.")
    print(f"RMSE {scores['rmse']:.4f}, coverage {scores['coverage']:.3f}")
    print(model.candidates_.round(), model.summary().join(TRUTH).round(3).to_string(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["biases", "continent"])
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--shares", type=float, nargs="+", default=[0.085, 0.3, 1.0])
    arguments = parser.parse_args()
    if arguments.study == "biases":
        biases(arguments.replicates)
    for area in arguments.shares if arguments.study == "continent" else ():
        with tempfile.TemporaryDirectory() as scratch:
            continent(area, Path(scratch))
