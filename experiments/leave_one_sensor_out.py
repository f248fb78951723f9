"""Hold each sensor out in turn, and compare the models at it."""

import pandas as pd
from matplotlib.figure import Figure
from sets import load, parser

from mlfusion import FusionRegressor
from mlfusion.models import IDWRegressor, TreeRegressor
from mlfusion.report import save_figure
from mlfusion.validation import LeaveOneSensorOut, compare

MODELS = {"fusion": FusionRegressor, "xgboost": TreeRegressor, "idw": IDWRegressor}
SCORES = ["rmse", "ubrmse", "bias", "coverage", "width", "interval_score"]


def main() -> None:
    """Write the pooled scores as a table, and each sensor's RMSE as a figure."""
    arguments = parser(__doc__).parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(9, 3.5 * len(arguments.sets)), layout="constrained")
    panels = figure.subplots(len(arguments.sets), squeeze=False)[:, 0]
    tables = {}
    for name, axes in zip(arguments.sets, panels, strict=True):
        X, y, settings = load(arguments.data, name)
        models = {label: model(**settings) for label, model in MODELS.items()}
        result = compare(models, X, y, LeaveOneSensorOut(crs=settings["crs"]), test_grids=False)
        gaps = result.differences.loc["rmse"].xs("fusion", level="reference")
        tables[name] = result.scores[SCORES].join(gaps.add_prefix("rmse_over_fusion_"))

        rows = result.predictions.eval("squared = (prediction - value) ** 2")
        rmse = rows.pivot_table("squared", "sensor", "model").pow(0.5).sort_values("fusion")
        for label, marker in zip(MODELS, "os^", strict=True):
            axes.plot(rmse.index, rmse[label], marker, label=label, alpha=0.8)
        axes.set(title=name, ylabel="RMSE at the held-out sensor", ylim=(0, None))
        axes.tick_params(axis="x", labelrotation=90, labelsize=8)
        axes.legend()

    table = pd.concat(tables, names=["set"])
    table.to_csv(arguments.out / "leave_one_sensor_out.csv")
    save_figure(figure, arguments.out / "leave_one_sensor_out.png")
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
