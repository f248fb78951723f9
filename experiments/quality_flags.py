"""Count the flags on real networks, and how many simulated faults planted in them are found.

Each trial plants one fault at one sensor. Sizes are in standard deviations of all readings.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from sets import SETS, load, parser

from mlfusion.validation import flag_readings

TRIALS = 10
FAULTS = ("spike", "stuck", "offset", "shuffled")


def plant(readings: pd.DataFrame, fault: str, seed: int) -> tuple[pd.DataFrame, pd.Index]:
    """Return a copy with one fault, and the rows that have it."""
    random = np.random.default_rng(seed)
    counts = readings["sensor"].value_counts().sort_index()
    sensor = random.choice(counts.index[counts >= 60])
    rows = readings[readings["sensor"] == sensor].sort_values("time").index
    values, first = readings["value"].copy(), random.integers(1, len(rows) - 30)
    if fault == "stuck":
        rows = rows[first : first + 30]
        values[rows] = values[rows].max()
    elif fault == "shuffled":
        values[rows] = random.permutation(values[rows].to_numpy())
    else:
        rows = rows[first : first + 1] if fault == "spike" else rows
        values[rows] += 5 * values.std()
    return readings.assign(value=values), rows


def main() -> None:
    """Print a row for each set."""
    arguments = parser(__doc__, list(SETS)).parse_args()
    table = {}
    for name in arguments.sets:
        X, y, settings = load(arguments.data, name)
        readings = X[["sensor", "time", "x", "y"]].assign(value=y)
        flags = flag_readings(readings, crs=settings["crs"])
        table[name] = {"readings": len(readings), **flags.sum()}
        for fault in FAULTS:
            trials = (plant(readings, fault, seed) for seed in range(TRIALS))
            table[name][f"found {fault}"] = sum(
                flag_readings(faulty, crs=settings["crs"]).loc[rows].any(axis=1).mean() > 0.5
                for faulty, rows in trials
            )
    print(pd.DataFrame(table).T.to_string())


if __name__ == "__main__":
    main()
