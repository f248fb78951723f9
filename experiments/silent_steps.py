"""Compare the model with a straight line on the product, at steps when every sensor is silent.

A quarter of the steps is removed, from within the record or from its end. It is predicted at the
sensors' own places, and at one sensor in five that the fit never saw.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from sets import DataSet, load, parser

from mlfusion import FusionRegressor

# The column or grid that the straight line reads. Otherwise it is the first grid.
PRODUCTS = {"pnw_temp": "forecast", "southeast_us_pm25": "cmaq"}


def compare(data: DataSet, column: str | None, n_sensors: int) -> Iterator[dict[str, object]]:
    """Yield the scores of each removed block, at old and new places."""
    X, y = data.X, data.y
    sensors, times = np.unique(X["sensor"]), np.unique(X["time"])
    sensors = np.random.default_rng(0).permutation(sensors)[:n_sensors]
    used, new = X["sensor"].isin(sensors), X["sensor"].isin(sensors[::5])
    quarters = np.array_split(times, 4)
    for block, removed in {"within": quarters[1], "after": quarters[3]}.items():
        silent = X["time"].isin(removed)
        train = used & ~new & ~silent
        model = FusionRegressor(known=data.covariates, **data.settings).fit(X[train], y[train])
        product = X[column] if column else first_grid(model, X)
        product = product.fillna(product[train].mean())
        line = np.polyval(np.polyfit(product[train], y[train], 1), product).clip(*model.bounds_)
        for places, test in {"own": used & ~new & silent, "new": new & silent}.items():
            table, truth = model.predict_table(X[test]), y[test]
            yield {
                "block": block,
                "places": places,
                "model": np.sqrt(np.mean((table["prediction"] - truth) ** 2)),
                "line": np.sqrt(np.mean((line[test] - truth) ** 2)),
                "coverage": truth.between(table["lower"], table["upper"]).mean(),
            }


def first_grid(model: FusionRegressor, X: pd.DataFrame) -> pd.Series:
    """Return the values of a fitted model's first grid at the rows."""
    rows = model.covariates_.attach(model.frame_.rows(X, model.covariates_.columns))
    return pd.Series(rows.column(next(iter(model.covariates_.grids))), X.index)


def main() -> None:
    """Print the RMSE of both, and the coverage of the model's 90% interval."""
    arguments = parser(__doc__, [*PRODUCTS, "gothenburg_radar", "delaware-cci"])
    arguments.add_argument("--sensors", type=int, default=100, help="the most to use of a set")
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    for name in given.sets:
        table = pd.DataFrame(compare(load(given.data, name), PRODUCTS.get(name), given.sensors))
        print(name, table.round(4).to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    main()
