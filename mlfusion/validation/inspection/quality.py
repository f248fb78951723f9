"""Flag readings that look like faults of their sensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlfusion.core.arrays import Floats, Integers, Mask
from mlfusion.core.data.screening import is_like_rain
from mlfusion.core.errors import InputError
from mlfusion.core.settings import as_names, checked_bounds
from mlfusion.validation.inspection.network import Network, correlation, median

KINDS = ("range", "spike", "stuck", "neighbours")

_FAR = 20  # spans of the usual values
_SPIKE = 5  # large changes
_SHORTEST_RUN, _CHANCE = 6, 1e-6
_OFFSET = 5  # usual differences between neighbours


def flag_readings(
    readings: pd.DataFrame,
    *,
    crs: Any = None,
    bounds: tuple[float | None, float | None] | None = None,
) -> pd.DataFrame:
    """Flag values out of range, spikes, stuck sensors, and sensors unlike their neighbours.

    A flag asks for a look, and proves no fault. Every threshold is a multiple of the network's
    own variation, so the units do not matter.

    Parameters
    ----------
    readings : DataFrame
        As from `read_sensors`: ``x``, ``y``, ``value``, and optionally ``sensor`` and ``time``.
    crs : str or pyproj.CRS, optional
        That of ``x`` and ``y``.
    bounds : (low, high), optional
        The least and greatest possible reading, with None for no limit.

    Returns
    -------
    DataFrame of bool
        On the index of `readings`, with the columns ``range``, ``spike``, ``stuck`` and
        ``neighbours``. A reading has at most one flag, the first that applies.

    Examples
    --------
    >>> readings = pd.DataFrame({"x": [0, 1000, 2000], "y": 0, "value": [0.2, 0.3, 1.4]})
    >>> flag_readings(readings, bounds=(0, 1))["range"].tolist()
    [False, False, True]
    """
    return flag_network(Network.of(readings, crs), bounds).set_axis(readings.index)


def flag_network(
    network: Network, bounds: tuple[float | None, float | None] | None
) -> pd.DataFrame:
    """Do as `flag_readings` does, for readings that are already checked."""
    values, place = network.rows.value, (network.line, network.sensor)
    like_rain = is_like_rain(values, network.sensor)
    flags = {"range": _out_of_range(values, checked_bounds(bounds), like_rain)}
    clean = ~np.isnan(values) & ~flags["range"]
    table = network.lay_out(np.where(clean, values, np.nan))
    for kind, check in (("spike", _spikes), ("stuck", _stuck), ("neighbours", _disagreeing)):
        found = np.broadcast_to(check(table, network.neighbours, like_rain), table.shape)
        flags[kind] = found[place] & clean
        clean &= ~flags[kind]
        table[found] = np.nan
    return pd.DataFrame(flags)


def drop_flagged(
    readings: pd.DataFrame,
    kinds: str | Sequence[str] = "all",
    *,
    crs: Any = None,
    bounds: tuple[float | None, float | None] | None = None,
) -> pd.DataFrame:
    """Return the readings without the rows that `flag_readings` flags.

    Parameters
    ----------
    readings, crs, bounds
        As for `flag_readings`.
    kinds : str or sequence of str, default "all"
        Any of "range", "spike", "stuck" and "neighbours".

    Returns
    -------
    DataFrame
    """
    kinds = checked_kinds(kinds)
    return readings[~flag_readings(readings, crs=crs, bounds=bounds)[kinds].to_numpy().any(axis=1)]


def checked_kinds(kinds: str | Sequence[str] | None) -> list[str]:
    """Return the kinds of flag that are named, singly or with commas between."""
    asked = {part.strip() for name in as_names(kinds) for part in str(name).split(",")}
    if strangers := sorted(asked - {*KINDS, "all"}):
        raise InputError(
            f"There is no flag {strangers[0]!r}. Choose from {', '.join(KINDS)} or all."
        )
    return [kind for kind in KINDS if asked & {kind, "all"}]


def _out_of_range(values: Floats, bounds: tuple[float, float], like_rain: bool) -> Mask:
    outside = (values < bounds[0]) | (values > bounds[1])
    # A code such as 9999 counts once here, however often it was logged.
    distinct = np.unique(values[~np.isnan(values) & ~outside])
    if like_rain and np.isinf(bounds[0]):
        outside |= values < 0
    if len(distinct) >= 20:
        low, high = np.quantile(distinct, [0.1, 0.9])
        # A cloudburst is far above the usual shower.
        margin = _FAR * (high - low) * (10 if like_rain else 1)
        outside |= (values < low - margin) & np.isinf(bounds[0])
        outside |= (values > high + margin) & np.isinf(bounds[1])
    return outside


def _spikes(table: Floats, neighbours: Integers, like_rain: bool) -> Mask:
    """Find readings that leap away and straight back, while no neighbour does the like."""
    frame = pd.DataFrame(table)
    rise = table - frame.ffill(limit=2).shift(1).to_numpy()
    fall = table - frame.bfill(limit=2).shift(-1).to_numpy()
    leap = np.where(rise * fall > 0, np.minimum(abs(rise), abs(fall)), 0)
    sizes = pd.DataFrame(table if like_rain else abs(rise)).where(lambda size: size > 0)
    pooled = sizes.to_numpy()[sizes.notna().to_numpy()]
    if pooled.size < 10:
        return np.zeros(table.shape, dtype=bool)
    large = np.fmax(np.quantile(pooled, 0.99 if like_rain else 0.9), 2 * sizes.median().to_numpy())
    # Soil that rain has wetted dries more slowly, so it does not come straight back.
    spikes = (leap > _SPIKE * large) & (abs(rise - fall) < 0.5 * leap)
    line, sensor = np.nonzero(spikes)
    shared = rise[line[:, None], neighbours[sensor]] / rise[line, sensor][:, None]
    spikes[line, sensor] = ~(shared > 0.25).any(axis=1)
    return spikes


def _stuck(table: Floats, neighbours: Integers, like_rain: bool) -> Mask:
    """Find runs of one value too long for chance, during which the neighbours moved."""
    stuck = np.zeros(table.shape, dtype=bool)
    sensor, line = np.nonzero(~np.isnan(table.T))
    values = table[line, sensor]
    counted = (np.diff(sensor) == 0) & ((values[1:] != 0) | (not like_rain))
    repeats = counted & (np.diff(values) == 0)
    if not repeats.any():
        return stuck
    share = pd.Series(repeats[counted]).groupby(sensor[1:][counted]).mean().median()
    shortest = max(_SHORTEST_RUN, 1 + np.log(_CHANCE) / np.log(np.clip(share, 0.01, 0.99)))
    changes = abs(np.diff(values))[counted & ~repeats]
    resolution = np.quantile(changes, 0.05) if changes.size else 0
    starts = np.flatnonzero(np.r_[True, ~repeats])
    lengths = np.diff(starts, append=len(values))
    for start, length in zip(
        starts[lengths >= shortest], lengths[lengths >= shortest], strict=True
    ):
        own, lines = sensor[start], line[start : start + length]
        around = table[lines[:, None], neighbours[own]]
        around = around[:, (~np.isnan(around)).mean(axis=0) >= 0.5]
        moved = np.nanmax(around, axis=0) - np.nanmin(around, axis=0)
        stuck[lines, own] = not moved.size or np.median(moved) > 10 * resolution
    return stuck


def _disagreeing(table: Floats, neighbours: Integers, like_rain: bool) -> Mask:
    """Find sensors that lie far from all their neighbours, or move with none of them."""
    if neighbours.shape[1] < 3:
        return np.zeros(table.shape[1], dtype=bool)
    ranks = pd.DataFrame(table).rank().to_numpy()
    offsets, correlations = np.empty((2, *neighbours.shape))
    for j, other in enumerate(neighbours.T):
        differences = pd.DataFrame(table - table[:, other])
        # A few steps of a long record, or of showers, say little about a site effect.
        fewest = 30 if like_rain else min(10, len(table))
        offsets[:, j] = differences.mean().where(differences.count() >= fewest)
        correlations[:, j] = correlation(ranks, ranks[:, other], fewest=20)

    compared = (~np.isnan(offsets)).sum(axis=1) >= 3
    apart = np.zeros(len(neighbours), dtype=bool)
    if compared.any():
        # Each sensor has one vote, so that the odd one cannot set its own limit.
        typical = np.median(median(abs(offsets[compared]), axis=1))
        limit = max(_OFFSET * typical, median(pd.DataFrame(table).std().to_numpy())[0])
        for sign in (1, -1):
            apart |= compared & (limit > 0) & ~(sign * offsets <= limit).any(axis=1)

    best, usual = (
        np.fmax.reduce(correlations, axis=1),
        median(median(correlations, 1)[neighbours], 1),
    )
    return apart | (
        ((~np.isnan(correlations)).sum(axis=1) >= 3) & (usual >= 0.6) & (best < 0.4 * usual)
    )
