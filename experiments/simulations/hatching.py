"""Compare the supported and the unsupported cells of small simulated catchments."""

import argparse
import itertools

import numpy as np
import pandas as pd
import xarray as xr

from mlfusion import FusionRegressor
from mlfusion.datasets import simulate_catchment

SENSORS = 16


def one_network(layout: str, seed: int, days: int) -> pd.DataFrame:
    """Map a catchment from sensors in one part of it, and read a new sensor in many cells."""
    site = simulate_catchment(n_sensors=300, n_days=days, size=60, random_state=seed)
    places = site.readings.drop_duplicates("sensor")
    x, y = xr.DataArray(places["x"]), xr.DataArray(places["y"])
    height = site.terrain["elevation"].sel(x=x, y=y)
    allowed = {
        "everywhere": height > 0,
        "valleys": height < height.quantile(0.4),
        "middle": np.hypot(x - x.mean(), y - y.mean()) < 3800,
    }[layout]
    chosen = places["sensor"][allowed.to_numpy()].head(SENSORS)
    readings = site.readings[site.readings["sensor"].isin(chosen)]
    model = FusionRegressor(grids=[site.satellite, site.terrain], crs=site.crs)
    model.fit(readings.drop(columns=["value", "rain"]), readings["value"])

    probes = xr.concat([site.probe(day) for day in site.truth["time"].to_numpy()], "time")
    cells = probes.to_series().sample(3000, random_state=seed).rename("value").reset_index()
    table = model.predict_table(cells[["time", "x", "y"]])
    return table[["supported"]].assign(
        layout=layout,
        coverage=cells["value"].between(table["lower"], table["upper"]),
        square=(cells["value"] - table["prediction"]) ** 2,
    )


def main() -> None:
    """Print each layout's share of cells, coverage and RMSE, where supported and where not."""
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--networks", type=int, default=20, help="of each layout")
    arguments.add_argument("--days", type=int, default=20, help="of each record")
    options = arguments.parse_args()
    cases = itertools.product(("everywhere", "valleys", "middle"), range(options.networks))
    cells = pd.concat(one_network(layout, 500 + seed, options.days) for layout, seed in cases)
    groups = cells.groupby(["layout", "supported"])
    table = {
        "share": groups.size() / cells.groupby("layout").size(),
        "coverage": groups["coverage"].mean(),
        "rmse": groups["square"].mean() ** 0.5,
    }
    print(pd.DataFrame(table).round(4).to_string())


if __name__ == "__main__":
    main()
