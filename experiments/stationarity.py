"""Compare stationary and covariate-driven covariances at held-out sensors of a real network."""

import numpy as np
import pandas as pd
from sets import load, parser

from mlfusion.core.scores import measure
from mlfusion.models import VecchiaRegressor
from mlfusion.report import plot_covariate_effects, save_figure

VARIANTS: dict[str, dict] = {
    "one component": {"n_components": 1},
    "two, stationary": {"n_components": 2, "drivers": ()},
    "two, driven by covariates": {"n_components": 2},
}


def main() -> None:
    """Print the scores in five folds by sensor, and draw the covariates' effects."""
    arguments = parser(__doc__, ["cookfarm"])
    arguments.add_argument("--steps", type=int, default=90, help="from the middle of the record")
    options = arguments.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.sets:
        data = X, y, settings = load(options.data, name)
        step = pd.factorize(X["time"], sort=True)[0]
        X, y = (part[abs(step + 0.5 - step.max() // 2) < options.steps / 2] for part in (X, y))
        fold, rows = pd.factorize(X["sensor"], sort=True)[0] % 5, {}
        for variant, own in VARIANTS.items():
            model = VecchiaRegressor(known=data.covariates, anisotropy=False, **settings, **own)
            table = pd.concat(
                model.fit(X[fold != k], y[fold != k]).predict_table(X[fold == k])
                for k in np.unique(fold)
            ).assign(value=y)
            scores = measure(*table[["value", "prediction", "lower", "upper"]].to_numpy().T, 0.9)
            rows[variant] = scores | {"bic": model.fit(X, y).candidates_["bic"].iloc[-1]}
        print(name, pd.DataFrame(rows).T[["bic", "rmse", "coverage", "interval_score"]], sep="\n")
        figure = plot_covariate_effects(model.covariate_effects())
        save_figure(figure, options.out / f"effects_{name}.png")


if __name__ == "__main__":
    main()
