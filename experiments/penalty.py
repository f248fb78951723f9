"""The error along lambda, and three ways of choosing it, against trees without a penalty."""

import pandas as pd
from matplotlib.figure import Figure
from sets import load, parser

from mlfusion import FusionRegressor
from mlfusion.models import TreeRegressor
from mlfusion.report import save_figure
from mlfusion.validation import RollingOrigin, choose_penalty

MODELS = {"xgboost": TreeRegressor, "fusion": FusionRegressor}
PENALTIES = (0, 0.1, 1, 10)
TREES = (30, 100, 300)
SCHEMES = {"once": None, "window": RollingOrigin(30, 3, 1), "sensor": None}


def draw(axes, name: str, curve: pd.DataFrame, table: pd.DataFrame) -> None:
    """Draw one set's curve, and each scheme's change in error with its limits."""
    left, right = axes
    errors = curve.pivot(index="penalty", columns="n_estimators", values="rmse")
    ticks = [f"{penalty:g}" for penalty in errors.index]
    for trees in errors:
        left.plot(ticks, errors[trees], "o-", label=f"{trees} trees")
    left.plot(ticks, errors.min(axis=1), "k--", label="best number")
    left.set(title=f"{name}: in the tuning folds", xlabel="lambda", ylabel="RMSE")
    left.legend(frameon=False)
    right.axvline(0, color="grey", linewidth=1)
    right.hlines(table["scheme"], table["lower"], table["upper"], color="black")
    right.plot(table["change"], table["scheme"], "ko")
    right.set(title="At unseen sensors", xlabel="Change in RMSE from lambda = 0 (95% limits)")
    right.margins(y=0.3)


def main() -> None:
    """Write penalty.csv, penalty_curve.csv and penalty.png."""
    arguments = parser(__doc__)
    arguments.add_argument("--model", choices=MODELS, default="xgboost")
    arguments.add_argument("--steps", type=int, default=60, help="time steps to use")
    arguments.add_argument("--last", action="store_true", help="the last steps, not the first")
    arguments.add_argument("--cases", type=int, default=6, help="windows or sensors to test")
    args = arguments.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(10, 3.2 * len(args.sets)), layout="constrained")
    panels = figure.subplots(len(args.sets), 2, squeeze=False)
    tables, curves = [], []
    for name, axes in zip(args.sets, panels, strict=True):
        X, y, settings = load(args.data, name)
        used = X["time"].rank(method="dense", ascending=not args.last) <= args.steps
        rows = []
        for scheme, windows in SCHEMES.items():
            found = choose_penalty(
                MODELS[args.model](**settings, n_folds=3),  # only the predictions are scored
                X[used],
                y[used],
                scheme=scheme,
                penalties=PENALTIES,
                n_estimators=TREES,
                windows=windows,
                cases=args.cases,
            )
            change = found.changes.loc["rmse"].rename({"estimate": "change"})
            chosen = " ".join(f"{penalty:g}" for penalty in found.choices["penalty"])
            rows.append({"set": name, "scheme": scheme, **found.scores["rmse"], **change})
            rows[-1]["lambdas"] = chosen
            if scheme == "once":
                curves.append(found.curve.drop(columns="case").assign(set=name))
        tables.append(pd.DataFrame(rows))
        draw(axes, name, curves[-1], tables[-1])
    pd.concat(tables).to_csv(args.out / "penalty.csv", index=False)
    pd.concat(curves).to_csv(args.out / "penalty_curve.csv", index=False)
    save_figure(figure, args.out / "penalty.png")
    print(pd.concat(tables).to_string(index=False, float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
