"""Measure what each product, the other covariates and the penalty add at held-out sensors."""

import itertools
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sets import CASES, DataSet, held_out, load, parser

from mlfusion import DataWarning, FusionRegressor
from mlfusion.report import save_figure

PENALTIES = (0, 1)
# The columns that hold a satellite's or a model's estimate of the reading.
PRODUCTS = ("aod", "cmaq", "emep", "forecast", "modis_lst")


def errors(data: DataSet, name: str, **changes: object) -> pd.Series:
    """Return the RMSE of the model and of each member alone."""
    X, y, settings = data
    model = FusionRegressor(**{"known": data.covariates, "n_folds": 3} | settings | changes)
    parts = []
    for test in held_out(X, name):
        members = model.fit(X[~test], y[~test]).predict_members(X[test]).add_suffix(" alone")
        parts.append(members.assign(model=model.predict(X[test])).sub(y[test], axis=0))
    return np.sqrt((pd.concat(parts) ** 2).mean())


def ablate(data: DataSet, name: str) -> pd.Series:
    """Return each variant's RMSE as a ratio to the whole model's."""
    X, y, settings = data
    found = errors(data, name)
    for grid in settings["grids"]:
        others = [other for other in settings["grids"] if other != grid]
        found[f"without {grid.name}"] = errors(data, name, grids=others)["model"]
    columns = {column: [column] for column in PRODUCTS if column in X}
    columns["the other columns"] = sorted(set(data.covariates) - set(PRODUCTS))
    for label, dropped in columns.items():
        if dropped:
            bare = DataSet(X.drop(columns=dropped), y, settings)
            found[f"without {label}"] = errors(bare, name)["model"]
    for penalty in PENALTIES:
        found[f"lambda {penalty:g}"] = errors(data, name, penalty=penalty)["model"]
    return found.drop("model") / found["model"]


def main() -> None:
    """Write ablation.csv and ablation.png."""
    arguments = parser(__doc__, CASES)
    arguments.add_argument("--steps", type=int, default=60, help="how many, from mid-record")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    columns = {}
    for name in options.sets:
        X, y, settings = load(options.data, name)
        step = X["time"].rank(method="dense")
        used = (step - max(step.max() - options.steps, 0) // 2).between(1, options.steps)
        columns[name] = ablate(DataSet(X[used], y[used], settings), name)
        print(name, columns[name].round(3).to_dict(), flush=True)
    table = pd.DataFrame(columns).reindex(
        dict.fromkeys(itertools.chain(*map(dict, columns.values())))
    )
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "ablation.csv", index_label="variant")

    figure = Figure(figsize=(9, 7), layout="constrained")
    axes = figure.subplots()
    for name in table:
        axes.plot(table[name], table.index, "o", label=name, alpha=0.8)
    axes.axvline(1, color="0.5")
    axes.set(xlabel="RMSE as a ratio to the whole model's (cut at 1.15)", xlim=(0.95, 1.15))
    axes.invert_yaxis()
    axes.legend(frameon=False)
    save_figure(figure, options.out / "ablation.png")


if __name__ == "__main__":
    main()
