"""Count the readings that screening takes from real networks, and cost simulated faults.

For the cost, one sensor in five is held out, and a fault is planted in the others' readings over
a part of the record. It is given as the percentage by which the held-out RMSE rises.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sets import SETS, DataSet, load, parser

from mlfusion.models.registry import MODELS

# These are also screened as three sparse networks, of one sensor in so many.
SPARSE = {"emilia_radar": 10, "pnw_temp": 25, "southeast_us_pm25": 3}


def faults(X: pd.DataFrame, y: pd.Series) -> Iterator[tuple[str, pd.DataFrame, pd.Series]]:
    """Yield the table with each fault in turn. Spikes are in standard deviations of `y`."""
    random = np.random.default_rng(0)
    station = X["sensor"] == random.choice(X["sensor"])
    some, step = random.random(len(y)) < 0.01, X["time"] == random.choice(X["time"])
    yield "x100", X, y.mask(station, 100 * y)
    yield "x10", X, y.mask(station, 10 * y)
    yield "+273.15", X, y.mask(station, y + 273.15)
    yield "x1.8+32", X, y.mask(station, 1.8 * y + 32)
    yield "1% -999", X, y.mask(some, -999)
    yield "a step 9999", X, y.mask(step, 9999)
    for size in (5, 10, 20):
        yield f"1% +{size} sd", X, y.mask(some, y + size * y.std())
    yield "at (0, 0)", X.assign(x=X["x"].mask(station, 0), y=X["y"].mask(station, 0)), y


def costs(data: DataSet, model: Any, n_steps: int) -> dict[str, float]:
    """Return the clean RMSE, and the cost of each fault, over the middle steps of the record."""
    times = np.unique(data.X["time"])
    first = max(0, (len(times) - n_steps) // 2)
    part = data.X["time"].isin(times[first : first + n_steps])
    held = data.X["sensor"].isin(np.unique(data.X["sensor"])[::5])
    train, test = part & ~held, part & held

    def rmse(X: pd.DataFrame, y: pd.Series) -> float:
        errors = model.fit(X, y).predict(data.X[test]) - data.y[test]
        return float(np.sqrt(np.mean(errors**2)))

    clean = rmse(data.X[train], data.y[train])
    planted = faults(data.X[train], data.y[train])
    return {"clean RMSE": clean} | {name: 100 * (rmse(X, y) / clean - 1) for name, X, y in planted}


def count(name: str, model: Any, X: pd.DataFrame, y: pd.Series) -> None:
    """Print how many readings go, and the highest of them."""
    gone = y[model.screening(X, y).reason > 0]
    print(f"{name}: {len(gone)} of {len(y):,} go", sorted(gone)[-10:], flush=True)


def main() -> None:
    """Print the readings that go from each set, and then the costs."""
    arguments = parser(__doc__, list(SETS))
    arguments.add_argument("--cost", nargs="*", choices=SETS, default=[], help="sets to cost")
    arguments.add_argument("--steps", type=int, default=60, help="how much of the record")
    arguments.add_argument("--model", choices=["fusion", "xgboost", "idw"], default="fusion")
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    table = {}
    for name in dict.fromkeys([*given.sets, *given.cost]):
        data = load(given.data, name)
        model: Any = MODELS[given.model](known=data.covariates, **data.settings)
        count(name, model, data.X, data.y)
        for first in range(3) if name in SPARSE else ():
            kept = data.X["sensor"].isin(np.unique(data.X["sensor"])[first :: SPARSE[name]])
            count(f"{name}, sparse", model, data.X[kept], data.y[kept])
        if name in given.cost:
            table[name] = costs(data, model.set_params(n_folds=3), given.steps)
    if table:
        print(pd.DataFrame(table).round(3).to_string())


if __name__ == "__main__":
    main()
