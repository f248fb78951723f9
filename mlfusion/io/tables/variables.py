"""Tell from the readings themselves that a column of any name sets several variables apart."""

import shlex
import warnings

import pandas as pd

from mlfusion.core.data.frame import RESERVED
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.io.tables.headers import listed
from mlfusion.io.tables.selection import holds_codes, where_option
from mlfusion.io.tables.sheet import as_labels
from mlfusion.io.tables.steps import rows_sharing

_SAMPLE = 2000


def check_variables(table: pd.DataFrame, repeats: str | None, source: str) -> None:
    """Refuse or warn where a category tells apart readings that would be merged or mixed."""
    keys = [name for name in RESERVED if name in table and name != "value"]
    names = [name for name in table if name not in RESERVED and holds_codes(table[name])]
    if not names:
        return
    rows = table.iloc[rows_sharing(table, keys)].dropna(subset="value")
    rows = rows.drop_duplicates([*keys, *names, "value"])
    rows = rows[rows.duplicated(keys, keep=False)]
    if name := _telling_apart(rows, keys, names, table["value"].count()):
        message = f"{source}: readings at one place and time differ with {_advice(rows[name])}"
        if repeats is None and {"sensor", "time"} <= set(keys):
            raise InputError(f"{message} and --repeats mean, first or last.")
        group = rows.groupby(keys, dropna=False).ngroup()
        if repeats == "mean" and group.nunique() > 2 and _explained(rows, name, group) > 0.5:
            raise InputError(f"{message}.")
    elif "time" in table and (name := _alternating(table, names)):
        message = f"{source}: a sensor's readings jump up and down with {_advice(table[name])}"
    else:
        return
    warnings.warn(f"{message}.", DataWarning, stacklevel=3)


def _telling_apart(rows: pd.DataFrame, keys: list[str], names: list[str], total: int) -> str | None:
    """Give the category that differs wherever `rows` share their keys."""
    values = rows.groupby(keys, dropna=False)["value"].nunique()
    if not (values > 1).any():
        return None
    for name in sorted(names, key=lambda name: (rows[name].dtype == float, rows[name].nunique())):
        kinds, is_text = rows[name].nunique(), rows[name].dtype != float
        recurs = kinds <= len(rows) / 2 or (len(values) == 1 and is_text)
        # Whole numbers may well be measured, and so need more evidence than text.
        is_likely = kinds > 1 and recurs and (is_text or len(rows) >= total / 2)
        if is_likely and not rows.duplicated([*keys, name]).any():
            return name
    return None


def _alternating(table: pd.DataFrame, names: list[str]) -> str | None:
    """Give the category that takes turns in the first place's series, and sets its level."""
    texts = [name for name in names if table[name].dtype != float]
    if not texts:
        return None
    rows = table[(table["x"] == table["x"].iloc[0]) & (table["y"] == table["y"].iloc[0])]
    rows = rows.dropna(subset="value").sort_values("time").iloc[:_SAMPLE]
    group = rows.groupby(list(rows.filter(["sensor", "x"])), dropna=False).ngroup()
    for name in texts:
        kinds = rows[name].dropna()
        before = kinds.groupby(group).shift().dropna()
        turns = len(before) > 2 and (kinds[before.index] != before).mean() > 0.8
        if turns and kinds.nunique() <= len(kinds) / 2 and _explained(rows, name, group) > 0.9:
            return name
    return None


def _explained(rows: pd.DataFrame, name: str, group: pd.Series) -> float:
    """Give the share of the variance within groups that a category accounts for."""
    excess = rows["value"] - rows["value"].groupby(group).transform("mean")
    between, total = (excess.groupby(rows[name]).transform("mean") ** 2).sum(), (excess**2).sum()
    return float(between / total) if total else 0.0


def _advice(column: pd.Series) -> str:
    name, kinds = str(column.name), list(as_labels(column).dropna().unique())
    return (
        f"the column {name!r} ({listed(kinds)}). If these are different variables, choose one, as "
        f"with {where_option(name, kinds[0])}. If not, give --ignore {shlex.quote(name)}"
    )
