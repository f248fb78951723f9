"""Check quantiles and probabilities at held-out sensors of real networks.

python experiments/quantiles.py DATA
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from sets import SETS, DataSet, load, parser

from mlfusion.core.scores import CRPS_SHARES, crps
from mlfusion.models.registry import model_class
from mlfusion.validation import SensorFolds

SHARES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
CLASSES = [0, 0.02, 0.1, 0.3, 0.7, 0.9, 1]


def held_out(data: DataSet, name: str, n_steps: int) -> pd.DataFrame:
    """Ask about each sensor's readings with a model that never saw it."""
    times = np.unique(data.X["time"])
    kept = data.X["time"].isin(times[:: -(-len(times) // n_steps)])
    X, y, parts = data.X[kept], data.y[kept].to_numpy(), []
    floor = data.settings["bounds"][0]
    threshold = np.quantile(y, 0.75) if floor is None else floor
    for train, test in SensorFolds(5, crs=data.settings["crs"]).split(X):
        model = model_class(name)(**data.settings, n_jobs=1).fit(X.iloc[train], y[train])
        places, value = X.iloc[test], y[test, None]
        quantiles = model.predict_quantiles(places, [*SHARES, *CRPS_SHARES])
        few, many = np.hsplit(quantiles, [len(SHARES)])
        # A reading on an atom is spread evenly over the probabilities that the atom holds.
        above = model.predict_exceedance(places, threshold)
        under = np.where(value == floor, (SHARES / (1 - above[:, None])).clip(max=1), value <= few)
        part = pd.DataFrame(under, columns=SHARES).assign(
            crps=crps(y[test], many), mae=abs(model.predict(places) - y[test])
        )
        parts.append(part.assign(promised=above, happened=y[test] > threshold))
    return pd.concat(parts, ignore_index=True)


def main() -> None:
    """Print the share of readings under each quantile, and the probabilities' reliability."""
    arguments = parser(__doc__, list(SETS))
    arguments.add_argument("--model", default="fusion")
    arguments.add_argument(
        "--steps", type=int, default=60, help="most steps to keep, evenly spaced"
    )
    options = arguments.parse_args()
    for name in options.sets:
        table = held_out(load(options.data, name), options.model, options.steps)
        print(name, table[[*SHARES, "crps", "mae"]].mean().round(4).to_dict())
        classes = table.groupby(pd.cut(table["promised"], CLASSES, include_lowest=True))
        print(classes[["promised", "happened"]].mean().assign(n=classes.size()).round(3))


if __name__ == "__main__":
    main()
