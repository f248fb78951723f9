"""Score a model at held-out sensors of the real networks, with their covariates known."""

import numpy as np
import pandas as pd
from sets import SETS, load, parser

from mlfusion.core.scores import measure
from mlfusion.models.registry import MODELS


def main() -> None:
    """Write and print one row a set."""
    arguments = parser(__doc__, list(SETS))
    arguments.add_argument("--model", choices=MODELS, default="fusion")
    options = arguments.parse_args()
    rows = {}
    for name in options.sets:
        data = X, y, settings = load(options.data, name)
        published = pd.read_csv(options.data / name / "sensors.csv").get("fold")
        fold = pd.factorize(X["sensor"], sort=True)[0] % 5 if published is None else published
        model = MODELS[options.model](known=data.covariates, **settings)
        table = pd.concat(
            model.fit(X[fold != k], y[fold != k]).predict_table(X[fold == k])
            for k in np.unique(fold)
        ).assign(value=y)
        high = table[table["prediction"] >= table["prediction"].quantile(0.9)]
        rows[name] = measure(*table[["value", "prediction", "lower", "upper"]].to_numpy().T, 0.9)
        rows[name]["coverage_high"] = high["value"].between(high["lower"], high["upper"]).mean()
        print(name, {key: round(float(score), 5) for key, score in rows[name].items()}, flush=True)
    options.out.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).T.to_csv(options.out / f"accuracy_{options.model}.csv", index_label="set")


if __name__ == "__main__":
    main()
