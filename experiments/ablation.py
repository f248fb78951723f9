"""Measure what each member, each grid, the columns and the penalty add at held-out sensors."""

import itertools
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sets import SETS, DataSet, load, parser

from mlfusion import DataWarning, FusionRegressor
from mlfusion.report import save_figure

PENALTIES, TREES = (0, 0.1, 1), (15, 45, 135)


def held_out(data: DataSet, **changes: object) -> pd.DataFrame:
    """Predict five folds of sensors: each member, the blend, and the blend without each member."""
    X, y, settings = data
    fold = pd.factorize(X["sensor"], sort=True)[0] % 5
    model = FusionRegressor(**{"known": data.covariates, "n_folds": 3} | settings | changes)
    parts = []
    for k in range(5):
        members = model.fit(X[fold != k], y[fold != k]).predict_members(X[fold == k])
        table = members.add_suffix(" alone").assign(blend=members @ model.weights_)
        for name in members:
            rest = model.weights_.drop(name) + 1e-9
            table[f"without {name}"] = members[rest.index] @ rest / rest.sum()
        parts.append(table)
    return pd.concat(parts)


def ablate(data: DataSet) -> pd.Series:
    """Return each variant's RMSE as a ratio to the whole model's."""
    X, y, settings = data

    def rmse(data: DataSet, **changes: object) -> pd.Series:
        return np.sqrt((held_out(data, **changes).sub(y, axis=0) ** 2).mean())

    errors = rmse(data)
    for grid in settings["grids"]:
        others = [other for other in settings["grids"] if other != grid]
        errors[f"without {grid.name}"] = rmse(data, grids=others)["blend"]
    if data.covariates:
        bare = DataSet(X.drop(columns=data.covariates), y, settings)
        errors["without the columns"] = rmse(bare)["blend"]
    # A penalty also shortens each step, so every penalty gets its own best number of trees.
    for penalty, trees in itertools.product(PENALTIES, TREES):
        boosted = rmse(data, penalty=penalty, n_estimators=trees, n_folds=2)["boosted alone"]
        name = f"boosted, lambda {penalty:g}"
        errors[name] = min(boosted, errors.get(name, np.inf))
    return errors.drop("blend") / errors["blend"]


def main() -> None:
    """Write ablation.csv and ablation.png."""
    arguments = parser(__doc__, list(SETS))
    arguments.add_argument("--steps", type=int, default=60, help="how many, from mid-record")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    columns = {}
    for name in options.sets:
        X, y, settings = load(options.data, name)
        step = X["time"].rank(method="dense")
        used = (step - step.max() // 2).between(1, options.steps)
        columns[name] = ablate(DataSet(X[used], y[used], settings))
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
