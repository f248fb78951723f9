"""Forecast the next day from rolling origins: at the sensors, and at held-out sensors."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sets import DataSet, load, parser

from mlfusion import DataWarning, FusionForecaster, InputError
from mlfusion.conformal import SpaceTimeCalibrator
from mlfusion.core.scores import measure

LEVEL = 0.8
FIRST_ORIGIN = 120  # days of record before the first forecast
CALIBRATORS = {
    "stlscp": "stlscp",
    "global": "global",
    # The scale of stLSCP without its kernel, to show what each of the two adds.
    "scale alone": SpaceTimeCalibrator(space_bandwidth=np.inf, time_bandwidth=None, bias=False),
}


def choose_origins(data: DataSet, count: int) -> pd.DatetimeIndex:
    """Spread origins evenly over the days that have readings, as does the next day."""
    days = pd.DatetimeIndex(np.unique(data.X["time"]))
    usable = days[FIRST_ORIGIN:].intersection(days - pd.Timedelta("1D"))
    return usable[np.unique(np.linspace(0, len(usable) - 1, count).astype(int))]


def at_sensors(data: DataSet, origins: pd.DatetimeIndex, calibrator: object) -> pd.DataFrame:
    """Backtest at the sensors that have a reading at the origin."""
    forecaster = FusionForecaster(calibrator=calibrator, **data.settings).fit(data.X, data.y)
    return forecaster.backtest(origins, LEVEL).merge(
        data.X[["sensor", "time"]].rename(columns={"time": "origin"})
    )


def at_held_out(data: DataSet, origins: pd.DatetimeIndex) -> pd.DataFrame:
    """Hold out a fifth of the sensors, a different fifth at each origin in turn."""
    X, y, settings = data
    fold = pd.factorize(X["sensor"], sort=True)[0] % 5
    parts = []
    for k in range(5):
        forecaster = FusionForecaster(known=data.covariates, **settings).fit(
            X[fold != k], y[fold != k]
        )
        for origin in origins[k::5].intersection(X["time"][fold != k]):
            places = X[(fold == k) & (X["time"] == origin + pd.Timedelta("1D"))]
            if len(places):
                with suppress(InputError):  # just after a long gap, nothing can calibrate a map
                    table = forecaster.forecast(places, origin, LEVEL)
                    parts.append(table.assign(value=y, origin=origin))
    return pd.concat(parts)


def score(table: pd.DataFrame) -> dict[str, float]:
    """Pool the scores of a table of forecasts."""
    scores = measure(*table[["value", "prediction", "lower", "upper"]].to_numpy().T, LEVEL)
    kept = {name: scores[name] for name in ("rmse", "coverage", "width", "interval_score")}
    if "persistence" in table:
        naive = np.sqrt(((table["persistence"] - table["value"]) ** 2).mean())
        kept["to_persistence"] = scores["rmse"] / naive
    return {"origins": table["origin"].nunique(), **kept}


def main() -> None:
    """Write forecasts.csv and forecasts.png."""
    arguments = parser(__doc__)
    arguments.add_argument("--origins", type=int, default=200, help="at the sensors")
    arguments.add_argument("--map-origins", type=int, default=105, help="at held-out sensors")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    figure = Figure(figsize=(10, 2.6 * len(options.sets)), layout="constrained")
    rows = {}
    for name, (axes,) in zip(
        options.sets, figure.subplots(len(options.sets), squeeze=False), strict=True
    ):
        data = load(options.data, name)
        origins = choose_origins(data, options.origins)
        tables = {f"sensors, {k}": at_sensors(data, origins, c) for k, c in CALIBRATORS.items()}
        tables["held out"] = at_held_out(data, choose_origins(data, options.map_origins))
        rows |= {(name, where): score(table) for where, table in tables.items()}
        print(pd.DataFrame(rows).T.loc[[name]].to_string(float_format="{:.4g}".format), flush=True)

        table = tables["sensors, stlscp"]
        one = table[table["sensor"] == table["sensor"].mode()[0]]
        ends = one[["lower", "upper"]].sub(one["persistence"], axis=0)
        axes.vlines(one["time"], ends["lower"], ends["upper"], label="80% interval")
        axes.plot(one["time"], one["value"] - one["persistence"], "k.", ms=3, label="reading")
        axes.set(title=f"{name}, sensor {one['sensor'].iloc[0]}", ylabel="Change in a day (m³/m³)")
        axes.legend(loc="upper left")
    options.out.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).T.to_csv(options.out / "forecasts.csv", index_label=["set", "where"])
    figure.savefig(options.out / "forecasts.png", dpi=120)


if __name__ == "__main__":
    main()
