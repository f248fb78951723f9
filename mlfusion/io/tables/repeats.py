"""Leave one row for each sensor and time."""

import numpy as np
import pandas as pd

from mlfusion.core.errors import InputError
from mlfusion.io.tables.sheet import Notes, counted

REPEATS = ("mean", "first", "last")


def without_repeats(
    table: pd.DataFrame, repeats: str | None, source: str, notes: Notes
) -> pd.DataFrame:
    """Merge the rows that share a sensor, a time and a place.

    If their values differ, `repeats` must say which to take. Where the file gives no names or no
    times, such rows may be replicates, and without `repeats` only exact copies go.
    """
    keys = [name for name in ("sensor", "time", "x", "y") if name in table]
    certain = "time" in table and "sensor" in table and not table["sensor"].isna().any()
    suspects = _sharing(table, keys)
    if not suspects.size:
        return table
    rows = table.iloc[suspects]
    if not certain and repeats is None:
        again = rows.duplicated()
    else:
        groups = rows.groupby(keys, dropna=False, sort=False)
        differs = groups["value"].transform("nunique") > 1
        if repeats is None and differs.any():
            raise _conflict(rows[differs], keys, source)
        if differs.any():
            times = counted(len(rows[differs].drop_duplicates(keys)), "time")
            notes.add(f"At {times} a sensor had differing readings; took the {repeats}.")
        table = table.copy()
        if repeats == "mean":  # A copy of a row is no second opinion.
            rows = rows.assign(value=rows["value"].mask(rows.duplicated([*keys, "value"])))
            groups = rows.groupby(keys, dropna=False, sort=False)
        for name in table.columns.drop(keys):
            is_mean = repeats == "mean" and table[name].dtype.kind == "f"
            how = "mean" if is_mean else "last" if repeats == "last" else "first"
            table.loc[rows.index, name] = groups[name].transform(how)
        again = rows.duplicated(keys)
    if again.any():
        notes.add(f"Merged {counted(again.sum(), 'repeated row')}.")
    return table.drop(index=rows.index[again]).reset_index(drop=True)


def _sharing(table: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """Give the rows that share their keys with another."""
    # Sorting one number made of the time and the place shows quickly that none do.
    mixed = (
        table["time"].to_numpy().astype(np.int64) if "time" in table else np.zeros(len(table), int)
    )
    for axis in "xy":
        mixed *= 1_000_003
        mixed += (table[axis].to_numpy() + 0.0).view(np.int64)
    ordered = np.sort(mixed)
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    if not shared.size:
        return shared
    suspects = np.flatnonzero(pd.Series(mixed).isin(shared))
    return suspects[table.iloc[suspects].duplicated(keys, keep=False)]


def _conflict(rows: pd.DataFrame, keys: list[str], source: str) -> InputError:
    first = rows.iloc[0]
    one, other = (
        rows["value"][(rows[keys] == first[keys]).all(axis="columns")].dropna().unique()[:2]
    )
    time = first["time"].isoformat().removesuffix("T00:00:00")
    clocks = " If the clocks went back then, give --timezone." if "T" in time else ""
    return InputError(
        f"{source}: sensor {first['sensor']!r} reads both {one:.10g} and {other:.10g} at {time}. "
        f"Say which to take with --repeats mean, first or last.{clocks}"
    )
