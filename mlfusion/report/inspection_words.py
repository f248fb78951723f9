"""Say in sentences what was understood from each file, and what an inspection found."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pyproj import CRS

from mlfusion.report.verdict import Finding, percent

if TYPE_CHECKING:
    from mlfusion.core.raster.grid import Grid
    from mlfusion.core.time.steps import TimeAxis
    from mlfusion.validation.inspection.network import Network
    from mlfusion.validation.inspection.summary import Inspection, Source

FLAG_NAMES = {
    "range": "out of range",
    "spike": "spike",
    "stuck": "stuck",
    "neighbours": "unlike its neighbours",
}
_DURATIONS = {"hour": 3600, "minute": 60, "second": 1}


def describe_readings(network: Network, readings: pd.DataFrame) -> list[str]:
    """Add the sites, the values and the time step to the reader's own notes."""
    frame, values = network.frame, readings["value"]
    sentences = [
        *readings.attrs.get("notes", ()),
        f"{count(network.rows.site.max() + 1, 'site')}, in {_crs_name(frame.projection.crs)}.",
        f"Values run {_span(values.to_numpy(), readings.attrs.get('units'))}.",
    ]
    if frame.timed:
        time = network.rows.time
        sentences.append(
            f"{count(len(network.steps), 'step')} of {duration(1, frame.axis)}, "
            f"{period(time.min(), time.max())}."
        )
    else:
        sentences.append("There are no times, so all readings are one step.")
    return sentences


def describe_grid(grid: Grid) -> str:
    """Say what a grid holds, and how much of its file was read."""
    size = (np.median(np.diff(axis)) if len(axis) > 1 else np.nan for axis in (grid.x, grid.y))
    unit = "" if grid.crs is None else f" {grid.crs.axis_info[0].unit_name}"
    unit = {" metre": " m", " degree": " degrees"}.get(unit.lower(), unit)
    cells = f"{len(grid.x):,} x {len(grid.y):,} cells of {' x '.join(f'{s:.4g}' for s in size)}"
    text = f"{grid.name}: {cells}{unit}, in {_crs_name(grid.crs)}"
    if grid.cut is not None:
        text += f", cut from {len(grid.cut.x):,} x {len(grid.cut.y):,}"
    if grid.times is None:
        text += ". Static. "
    else:
        bounded = "" if grid.bounds is None else " with bounds"
        text += f". {count(len(grid.times), 'step')}{bounded}, {period(*grid.times[[0, -1]])}. "
    if (missing := np.isnan(grid.values).mean()) == 1:
        return text + "Every value is missing."
    held = "Classes" if grid.categorical else "Values"
    return text + f"{held} run {_span(grid.values, grid.units)}; {percent(missing)} are missing."


def findings(inspection: Inspection, flags: pd.DataFrame, dropped: list[str]) -> list[Finding]:
    """Sum up the gaps, the flags and each grid."""
    found = [Finding("bad", "A grid misses readings.", problem) for problem in inspection.problems]
    if len(inspection.table) > 1:
        present = (~np.isnan(inspection.table)).mean(axis=0)
        found.append(
            Finding(
                "good" if present.mean() >= 0.8 else "open",
                f"The record is {percent(present.mean())} complete.",
                f"Sensors with under half of the steps: {(present < 0.5).sum()} of {len(present)}.",
            )
        )
    found.append(_flagged(flags, dropped))
    axis = inspection.network.rows.axis
    return found + [_agreement(source, axis) for source in inspection.sources if source.is_grid]


def _flagged(flags: pd.DataFrame, dropped: list[str]) -> Finding:
    totals = flags.sum()
    if not totals.any():
        checks = "range, spikes, stuck sensors and disagreement with neighbours"
        return Finding("good", "No reading is flagged.", f"Checked for {checks}.")
    parts = ", ".join(f"{FLAG_NAMES[str(kind)]} {n:,}" for kind, n in totals.items() if n)
    use = "All count in the figures here; --drop leaves them out."
    if dropped:
        use = f"The figures here leave out {totals[dropped].sum():,} of them, as --drop asks."
    return Finding("bad", f"Flagged: {count(totals.sum(), 'reading')}.", f"By kind: {parts}. {use}")


def _agreement(source: Source, axis: TimeAxis) -> Finding:
    ways = {"in_time": "in time at the typical sensor", "in_space": "between the sensors' means"}
    known = {ways[key]: r for key in ways if not np.isnan(r := source.agreement[key])}
    if not known:
        why = "It needs varying values at 5 sensors, or at 10 steps of one."
        return Finding("open", f"Grid {source.name} cannot be judged.", why)
    said = " and ".join(f"{r:.2f} {way}" for way, r in known.items())
    share = f"It has a value at {percent(source.agreement['share'])} of the readings."
    evidence = f"{share} {describe_lead(source, axis)}".strip()
    return Finding("open", f"Grid {source.name} correlates {said}.", evidence)


def describe_lead(source: Source, axis: TimeAxis) -> str:
    """Say which series leads and by how much, where the peak stands out from chance."""
    said = {}
    for key, lead in source.leads.items():
        if lead.is_clear:
            verb, by = "trails" if lead.lag > 0 else "leads", duration(abs(lead.lag), axis)
            said[key] = f"{verb} the sensors by {by}" if lead.lag else "is in step with the sensors"
    if len(set(said.values())) == 1:
        return f"It {next(iter(said.values()))}, judged by {' and by '.join(said)}."
    if said:
        return " ".join(f"In {key} it {text}." for key, text in said.items())
    return "No lead or lag stands out from chance." if source.leads else ""


def duration(steps: int, axis: TimeAxis) -> str:
    """Spell a number of steps in days, hours or the like."""
    if axis.daily:
        return count(steps * axis.length, "day" if axis.unit == "D" else "month")
    seconds = steps * axis.length / 1e9
    unit = next((name for name, size in _DURATIONS.items() if seconds % size == 0), None)
    return count(int(seconds // _DURATIONS[unit]), unit) if unit else f"{seconds:g} seconds"


def count(n: int, one: str) -> str:
    """Write a number with its noun."""
    return f"{n:,} {one if n == 1 else one + 's'}"


def period(first: np.datetime64, last: np.datetime64) -> str:
    """Write one time or two, without the hour if that is midnight."""
    ends = pd.DatetimeIndex([first, last])
    style = "%Y-%m-%d" if (ends == ends.normalize()).all() else "%Y-%m-%d %H:%M UTC"
    return " to ".join(dict.fromkeys(ends.strftime(style)))


def _span(values: np.ndarray, units: str | None) -> str:
    named = "" if units in (None, "1") else units
    return f"from {np.nanmin(values):.4g} to {np.nanmax(values):.4g} {named}".strip()


def _crs_name(crs: CRS | None) -> str:
    if crs is None:
        return "no stated CRS"
    return crs.name if crs.name != "unknown" else "a CRS without a name"
