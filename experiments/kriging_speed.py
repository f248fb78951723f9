"""Krige German PM10 beside gstat's krigeST, and leave each of its stations out.

python experiments/kriging_speed.py DATA

The comparison needs R with gstat and spacetime (Debian: r-cran-gstat). Times are CPU times.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sets import load

from mlfusion.models import Covariance, KrigingRegressor, SpaceTimeCovariance

NEIGHBOURS = 50
# Gräler, Pebesma and Heuvelink (2016), here and in R.
PUBLISHED = SpaceTimeCovariance(
    "sum-metric",
    space=Covariance("spherical", 16.4, 67e3),
    time=Covariance("exponential", 9.3, 0.9),
    joint=Covariance("spherical", 91.5, 999e3, 7.3),
    anisotropy=185e3,
)
GSTAT = f"""
suppressMessages({{library(sp); library(spacetime); library(gstat)}})
readings <- read.csv("readings.csv"); targets <- read.csv("targets.csv")
layout <- function(table) {{
  places <- unique(table[c("x", "y")]); days <- sort(unique(as.Date(table$time)))
  site <- match(paste(table$x, table$y), paste(places$x, places$y))
  index <- cbind(site, match(as.Date(table$time), days))
  STSDF(SpatialPoints(places), days, table["value"], index)
}}
model <- vgmST("sumMetric", space = vgm(16.4, "Sph", 67e3, 0), time = vgm(9.3, "Exp", 0.9, 0),
               joint = vgm(91.5, "Sph", 999e3, 7.3), stAni = 185e3)
attr(model, "temporal unit") <- "days"
known <- layout(readings); wanted <- layout(targets)
spent <- system.time(result <- krigeST(value ~ 1, known, wanted, model, nmax = {NEIGHBOURS},
                     stAni = 185e3 / 86400, computeVar = TRUE, progress = FALSE))
error <- result@data$var1.pred - targets$value
cat(as.character(packageVersion("gstat")), spent[[1]] + spent[[2]], sqrt(mean(error^2)))
"""


def model(covariance: str | SpaceTimeCovariance) -> KrigingRegressor:
    """Return ordinary kriging on one thread."""
    return KrigingRegressor(
        covariance=covariance, n_neighbors=NEIGHBOURS, crs="EPSG:32632", n_jobs=1
    )


def race(readings: pd.DataFrame, n_stations: int) -> None:
    """Predict some stations' whole year from the others, with variances, in both programs."""
    stations = np.random.default_rng(0).choice(readings["sensor"].unique(), n_stations, False)
    readings = readings.sort_values(["time", "sensor"])
    held = readings["sensor"].isin(stations)
    known, targets = readings[~held], readings[held]
    X, y = known.drop(columns="value"), known["value"]
    model(PUBLISHED).fit(X, y).predict(targets[:1])  # loads the compiled kernels

    start = time.process_time()
    prediction, _ = model(PUBLISHED).fit(X, y).predict_interval(targets)
    ours = time.process_time() - start
    with tempfile.TemporaryDirectory() as folder:
        known.to_csv(Path(folder, "readings.csv"), index=False)
        targets.to_csv(Path(folder, "targets.csv"), index=False)
        Path(folder, "krige.R").write_text(GSTAT)
        said = subprocess.check_output(["Rscript", "krige.R"], cwd=folder, text=True)
    version, seconds, rmse = said.split()[-3:]
    error, each = np.sqrt(np.mean((prediction - targets["value"]) ** 2)), 1000 / len(targets)
    print(f"{len(targets):,} targets, {len(known):,} readings, {NEIGHBOURS} neighbours")
    print(f"gstat {version}: {each * float(seconds):.2f} ms a target, RMSE {float(rmse):.3f}")
    print(f"mlfusion: {each * ours:.3f} ms a target, RMSE {error:.3f}")
    print(f"{float(seconds) / ours:.0f} times as fast")


def leave_each_out(readings: pd.DataFrame, refit: bool) -> None:
    """Predict each station from the others, with a covariance fitted once or without it."""
    X, y = readings.drop(columns="value"), readings["value"]
    covariance = "product-sum" if refit else model("product-sum").fit(X, y).covariance_
    error = pd.concat(
        model(covariance).fit(X.drop(own), y.drop(own)).predict(X.loc[own]) - y[own]
        for own in X.groupby("sensor").groups.values()
    )
    print(
        f"Each station left out: RMSE {(error**2).mean() ** 0.5:.3f}, MAE {error.abs().mean():.3f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds germany_pm10")
    parser.add_argument("--stations", type=int, default=3, help="how many to predict in the race")
    parser.add_argument("--only", choices=["speed", "accuracy"])
    parser.add_argument("--refit", action="store_true", help="fit without each station in turn")
    arguments = parser.parse_args()
    X, y, _ = load(arguments.data, "germany_pm10")
    table = X.drop(columns="elevation").assign(value=y)
    if arguments.only != "accuracy":
        race(table, arguments.stations)
    if arguments.only != "speed":
        leave_each_out(table, arguments.refit)
