"""Keep the readings of one depth, since depths must not be mixed in a map unasked."""

import re
from collections.abc import Collection

import pandas as pd

from mlfusion.core.errors import InputError
from mlfusion.io.tables.cells import as_labels
from mlfusion.io.tables.headers import is_depth, listed, plain_name
from mlfusion.io.tables.sheet import Notes, counted

_NUMBER = r"(-?\d*\.?\d+(?:e-?\d+)?)"
_LAYER = re.compile(rf"{_NUMBER}(?: ?(?:-|\u2013|to) ?{_NUMBER})? ?(?:mm|cm|m|in)?")


def layer_name(top: float, bottom: float) -> str:
    """Write a depth as ``0.05``, and a layer as ``0-0.05``."""
    return f"{top:g}" if top == bottom else f"{top:g}-{bottom:g}"


def with_one_depth_column(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """Replace the columns of depth, such as a layer's top and bottom, by text in ``depth``."""
    names = [name for name in table if is_depth(name)]
    if not names:
        return table
    if len(names) > 2:
        raise InputError(f"{source}: the columns {listed(names)} all give a depth. Keep one.")
    names.sort(key=lambda name: not plain_name(name).startswith("depthfrom"))
    top, bottom = as_labels(table[names[0]]), as_labels(table[names[-1]])
    depth = top if len(names) == 1 else top.where(bottom.isna(), top + "-" + bottom)
    spelt = {text: _spelt(text) for text in depth.dropna().unique()}
    return table.drop(columns=names).assign(depth=depth.map(spelt))


def choose_depths(present: Collection[str], depth: str | None, source: str) -> list[str]:
    """Give those of the `present` depths that `depth` asks for: itself, or all within a range."""
    present = sorted(set(present), key=lambda text: (_layer(text) or (), text))
    shown = f"({', '.join(present[:12])}{', ...' * (len(present) > 12)})"
    if depth is None:
        if len(present) > 1:
            raise InputError(
                f"{source} has {len(present)} depths {shown}, which must not be mixed in one map. "
                f"Choose one, as with --depth {present[0]}, or rename the column if it is a "
                "covariate."
            )
        return present
    if not present:
        raise InputError(f"--depth is {depth}, but {source} gives no depths. Leave the option out.")
    asked = _layer(depth)
    chosen = [
        text
        for text in present
        if text == depth
        or (asked and (layer := _layer(text)) and asked[0] <= layer[0] and layer[1] <= asked[1])
    ]
    if not chosen:
        raise InputError(f"--depth is {depth}, but {source} has only {shown}. Choose from these.")
    return chosen


def at_depth(table: pd.DataFrame, depth: str | None, source: str, notes: Notes) -> pd.DataFrame:
    """Keep the rows that `depth` asks for, without their column ``depth``."""
    present = table["depth"][table["value"].notna()].dropna().unique() if "depth" in table else []
    chosen = choose_depths(present, depth, source)
    if chosen:
        kept = table["depth"].isin(chosen) | (table["depth"].isna() & (depth is None))
        others = "" if kept.all() else f", and left out {counted((~kept).sum(), 'other row')}"
        notes.add(f"Took the readings at depth {', '.join(chosen)}{others}.")
        table = table[kept].reset_index(drop=True)
    return table.drop(columns="depth", errors="ignore")


def _layer(text: str) -> tuple[float, float] | None:
    match = _LAYER.fullmatch(text.strip().lower())
    if match is None:
        return None
    top, bottom = sorted(float(f"{float(end):g}") for end in (match[1], match[2] or match[1]))
    return top, bottom


def _spelt(text: str) -> str:
    """Make ``5``, ``5.0`` and ``5-5`` one depth. Units keep ``5 cm`` apart from ``5 in``."""
    layer = _layer(text)
    return layer_name(*layer) if layer and text[-1].isdigit() else text
