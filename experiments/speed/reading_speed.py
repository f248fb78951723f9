"""Time `read_sensors` against `pandas.read_csv` with date parsing, on simulated tables.

python experiments/speed/reading_speed.py [--rows 1000000] [--repeats 3]
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlfusion import read_sensors

SENSORS = 100


def simulated_tables(rows: int) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any], str]]:
    """Yield a name, a table, its CSV dialect, and the date format that pandas is told."""
    rng = np.random.default_rng(0)
    steps = rows // SENSORS
    sensor = np.repeat(np.arange(SENSORS), steps)
    table = pd.DataFrame(
        {
            "sensor": np.array([f"S{number:03}" for number in range(SENSORS)])[sensor],
            "time": "",
            "x": rng.uniform(146, 147, SENSORS).round(5)[sensor],
            "y": rng.uniform(-36, -35, SENSORS).round(5)[sensor],
            "value": rng.uniform(0, 0.5, len(sensor)).round(4),
        }
    )

    def timed(pace: str, form: str) -> pd.DataFrame:
        times = pd.date_range("1995-01-01", periods=steps, freq=pace).strftime(form)
        return table.assign(time=np.tile(times, SENSORS))

    yield "daily", timed("D", "%Y-%m-%d"), {}, "ISO8601"
    yield "hourly, with offsets", timed("h", "%Y-%m-%dT%H:%M+10:00"), {}, "ISO8601"
    gaps = timed("15min", "%Y-%m-%d %H:%M:%S").assign(
        value=table["value"].mask(rng.random(len(table)) < 0.05),
        rain=rng.exponential(2, len(table)).round(1),
        soil=np.array(["clay", "loam", "sand"])[sensor % 3],
    )
    yield "quarter hours, gaps, covariates", gaps, {}, "ISO8601"
    form = "%d.%m.%Y %H:%M"
    yield "day first, decimal commas", timed("h", form), {"sep": ";", "decimal": ","}, form
    seconds = pd.date_range("2020-01-01", periods=len(table), freq="61s")
    yield "every time distinct", table.assign(time=seconds), {}, "ISO8601"


def cpu_seconds(read: Callable[[], object]) -> float:
    """Measure the CPU time of one call, over all threads."""
    start = time.process_time()
    read()
    return time.process_time() - start


def main() -> None:
    """Print the least CPU time of each reader on each table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{'Table':<34}{'pandas':>8}{'mlfusion':>10}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "readings.csv"
        for name, table, dialect, form in simulated_tables(arguments.rows):
            table.to_csv(path, index=False, **dialect)
            readers = (
                partial(pd.read_csv, path, parse_dates=["time"], date_format=form, **dialect),
                partial(read_sensors, path),
            )
            runs = [[cpu_seconds(read) for read in readers] for _ in range(arguments.repeats)]
            theirs, ours = np.min(runs, axis=0)
            print(f"{name:<34}{theirs:>7.2f}s{ours:>9.2f}s{ours / theirs:>7.1f}")


if __name__ == "__main__":
    main()
