"""Measure how the 90% intervals of a map cover, over many simulated networks."""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay

from mlfusion import FusionRegressor

SIDE, CELL, DAYS, LEVEL = 80, 125.0, 12, 0.9
AXIS = CELL * (np.arange(SIDE) + 0.5)


def field(random: np.random.Generator, *widths: float) -> np.ndarray:
    """Draw a field of unit variance, as a sum of noise blurred over the given numbers of cells."""
    noise = [gaussian_filter(random.normal(size=(3 * SIDE,) * 2), w, truncate=3) for w in widths]
    return sum(part[SIDE:-SIDE, SIDE:-SIDE] / part.std() for part in noise) / len(widths) ** 0.5


def places(random: np.random.Generator, count: int, clustered: bool) -> np.ndarray:
    """Draw distinct cells, at random or around five centres, as (row, column)."""
    cells = np.indices((SIDE, SIDE)).reshape(2, -1).T
    chance = np.ones(len(cells))
    if clustered:
        centres = random.uniform(8, SIDE - 8, (5, 1, 2))
        chance = np.exp(-((cells - centres) ** 2).sum(axis=2) / (2 * 3.5**2)).sum(axis=0)
    return cells[random.choice(len(cells), count, replace=False, p=chance / chance.sum())]


def one_network(seed: int, count: int, clustered: bool) -> dict[str, float]:
    """Simulate what a sensor would read in every cell, and map it from a few of them."""
    random = np.random.default_rng([seed, count, clustered])
    terrain, useless = field(random, 2, 6), field(random, 4)
    lasting = 0.7 * np.tanh(terrain) + field(random, 3, 10)
    lasting += random.uniform(0.2, 0.8) * random.normal(size=lasting.shape)  # a sensor's offset
    readings = np.stack(
        [lasting + random.lognormal(-0.5, 0.4) * field(random, 0.5, 4, 12) for _ in range(DAYS)]
    )
    readings += random.normal(size=(DAYS, 1, 1))
    times = pd.date_range("2024-05-01", periods=DAYS)
    layers = {"terrain": (("y", "x"), terrain), "useless": (("y", "x"), useless)}
    grids = xr.Dataset(layers, {"y": AXIS, "x": AXIS})

    row, column = places(random, count, clustered).T
    sensors = pd.DataFrame({"sensor": range(count), "x": AXIS[column], "y": AXIS[row]})
    X = pd.DataFrame({"time": times}).merge(sensors, how="cross")
    model = FusionRegressor(grids=grids, crs="metres", n_jobs=1)
    model.fit(X, readings[:, row, column].ravel())

    day, row, column = (random.integers(size, size=4000) for size in readings.shape)
    cells = pd.DataFrame({"time": times[day], "x": AXIS[column], "y": AXIS[row]})
    table = model.predict_table(cells, LEVEL)
    covered = pd.Series(readings[day, row, column]).between(table["lower"], table["upper"])
    in_hull = Delaunay(sensors[["x", "y"]]).find_simplex(cells[["x", "y"]]) >= 0
    return {
        "sensors": count,
        "layout": "clustered" if clustered else "random",
        "coverage": covered[table["supported"]].mean(),
        "supported in hull": table["supported"][in_hull].mean(),
        "coverage unsupported": covered[~table["supported"]].mean(),
    }


def main() -> None:
    """Write map_coverage.csv and map_coverage.png."""
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--out", type=Path, default=Path("results"), help="folder of results")
    arguments.add_argument("--networks", type=int, default=35, help="of each of the six kinds")
    arguments.add_argument("--seed", type=int, default=1000, help="of the first network")
    arguments.add_argument("--jobs", type=int, default=-1, help="processes; -1 for all cores")
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.seed, options.seed + options.networks)
    cases = itertools.product(seeds, (15, 30, 100), (False, True))
    table = pd.DataFrame(Parallel(options.jobs)(delayed(one_network)(*case) for case in cases))
    groups = table.groupby(["layout", "sensors"])
    summary = groups.mean().assign(
        error=groups["coverage"].sem(), **{"worst tenth": groups["coverage"].quantile(0.1)}
    )
    print(summary.round(3).to_string())

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    labels = [f"{count}, {layout}" for layout, count in summary.index]
    axes.boxplot([group.dropna() for _, group in groups["coverage"]], tick_labels=labels)
    axes.axhline(LEVEL, color="0.5", linestyle="--")
    axes.set(xlabel="Sensors (simulated)", ylabel="Coverage over supported cells")
    options.out.mkdir(parents=True, exist_ok=True)
    summary.to_csv(options.out / "map_coverage.csv")
    figure.savefig(options.out / "map_coverage.png", dpi=120)


if __name__ == "__main__":
    main()
