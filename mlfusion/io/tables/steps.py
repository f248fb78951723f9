"""Leave one row for each sensor and time step: merge repeats, and gather readings into steps."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.time.resampling import Steps, parse_day_start, parse_step, resample
from mlfusion.core.time.steps import TimeAxis, snap_to_midnight
from mlfusion.core.time.timestamps import parse_zone, to_utc
from mlfusion.io.tables.sensor_files import Record
from mlfusion.io.tables.sheet import Notes, counted

# A sum with gaps is too low, whereas a mean bears a few.
_MIN_SHARES = {"mean": 0.75, "sum": 1.0}
_DAYS = ("dates", "midnights")
REPEATS = ("mean", "first", "last")


@dataclass(frozen=True)
class Stepping:
    """What the user asks of the time steps; see `read_sensors`."""

    step: str | None
    aggregate: str | None
    label: str | None
    timezone: str | None
    day_starts: str | None
    min_share: float | None

    def __post_init__(self) -> None:
        self._steps(ends=False)  # Refuses a bad option before any file is read.
        if self.min_share is not None and not 0 <= self.min_share <= 1:
            raise InputError(f"--min-share is {self.min_share:g}. Give a share from 0 to 1.")
        for flag, given in (("--aggregate", self.aggregate), ("--min-share", self.min_share)):
            if given is not None and self.step is None:
                raise InputError(f"{flag} needs --step. Add that, as in --step 1D.")

    def with_instants(self, record: Record) -> Record:
        """Turn a file's calendar days into instants that `apply` will put back on those days."""
        if record.stamps not in _DAYS or not self._acts(record.processing):
            return record
        steps, time = self._steps(ends=False), record.table["time"].to_numpy()
        # A plain date keeps its day under either label, whereas a midnight may end the day before.
        within = np.timedelta64(18 if record.stamps == "dates" else 0, "h")
        if self.label == "end" and TimeAxis.of(time, _series(record.table)).unit == "M":
            within = np.timedelta64(0, "h")  # So the 1st closes the month before.
        clock = time.astype("datetime64[D]") + steps.day_starts + within
        instants = to_utc(clock, steps.zone, skipped="shift_forward")[0]
        return replace(record, table=record.table.assign(time=instants))

    def apply(self, record: Record, notes: Notes) -> pd.DataFrame:
        """Return the readings in the steps asked for. A logger's processing sets defaults."""
        table, processing = record.table, record.processing
        if "time" not in table:
            if self.step or self.label or self.day_starts:
                raise InputError(
                    "The readings have no times. Leave out --step, --label and --day-starts."
                )
            return table
        if not self._acts(processing):
            return table
        steps = self._steps(self._ends(processing) or (record.stamps == "ends" and not self.label))
        how = (
            f"a time of day {'ends' if steps.ends else 'starts'} its reading's period, and days "
            f"begin at {self.day_starts or '00:00'} {self.timezone or 'UTC'}"
        )
        if self.step is None:
            return self._as_days(table, steps, how, notes)

        aggregate = self.aggregate or ("sum" if processing in ("Tot", "Sum") else "mean")
        share = _MIN_SHARES[aggregate] if self.min_share is None else self.min_share
        gathered, incomplete = resample(
            table, steps, aggregate, share, are_days=record.stamps in _DAYS
        )
        notes.add(f"Took the {aggregate} over steps of {self.step}; {how}.")
        short = f"under {share:.0%} of their readings"
        if gathered.empty:
            raise InputError(
                f"All steps of {self.step} have {short}. Lower --min-share, or give --site-radius "
                "if a sensor's coordinates vary from row to row."
            )
        if incomplete:
            total = counted(incomplete + len(gathered), "step")
            sentence = f"Left out {incomplete:,} of the sensors' {total}, which have {short}."
            notes.add(sentence)
            if incomplete > 0.1 * len(gathered):
                warnings.warn(
                    f"{sentence} Lower --min-share to keep them.", DataWarning, stacklevel=3
                )
        return gathered

    def clock(self, processing: str, offset: str | None) -> dict[str, object]:
        """Say when the steps run, as `TimeAxis` does. `offset` is that of the file's days."""
        starts = int(self._steps(ends=False).day_starts // np.timedelta64(1, "s"))
        label = "start" if self.step else "end" if self._ends(processing) else None
        clock = {"zone": self.timezone or offset, "day_starts": starts, "label": label}
        return {key: said for key, said in clock.items() if said}

    def _as_days(self, table: pd.DataFrame, steps: Steps, how: str, notes: Notes) -> pd.DataFrame:
        """Give readings that are already daily the date of their local day."""
        time = table["time"].to_numpy()
        if TimeAxis.of(time, pd.factorize(table["sensor"])[0]).daily:
            notes.add(f"Each reading stands for its day; {how}.")
            offset = steps.day_start_offsets(time)
            return table.assign(time=steps.label(snap_to_midnight(time + offset) - offset, 86_400))
        if self.day_starts or self.label:
            raise InputError(
                "--day-starts and --label need --step for readings that come more than once a "
                "day. Add that, as in --step 1D."
            )
        return table

    def _ends(self, processing: str) -> bool:
        # A logger stamps an average or a total when its period ends.
        return self.label == "end" if self.label else processing not in ("", "Smp", "Sum")

    def _acts(self, processing: str) -> bool:
        return any((self.step, self.timezone, self.day_starts, self.label, self._ends(processing)))

    def _steps(self, ends: bool) -> Steps:
        zone = None if self.timezone is None else parse_zone(self.timezone)
        start = parse_day_start(self.day_starts or "0")
        return Steps(parse_step("1D" if self.step is None else self.step), zone, start, ends)


def _series(table: pd.DataFrame) -> np.ndarray:
    return table.groupby(["sensor"] if "sensor" in table else ["x", "y"]).ngroup().to_numpy()


def at_steady_places(table: pd.DataFrame, crs: Any) -> pd.DataFrame:
    """Give one place to each sensor whose coordinates wander as GPS fixes do."""
    if "time" not in table:
        return table
    native = table[["x", "y"]].to_numpy()
    place, distinct = pd.factorize(native[:, 0] + 1j * native[:, 1])
    if "sensor" in table and len(distinct) <= table["sensor"].nunique():
        return table
    from mlfusion.core.data.crs import Projection
    from mlfusion.core.data.sites import without_jitter

    points = np.column_stack([distinct.real, distinct.imag])
    # Only the scale matters here, so what can be degrees is taken for them.
    if (abs(points) <= [360, 90]).all() and crs != "metres":
        points = Projection.around(points, "EPSG:4326").to_metres(points)
    fixed = native[without_jitter(points[place], table.get("sensor"), table["time"].to_numpy())]
    return table.assign(x=fixed[:, 0], y=fixed[:, 1])


def without_repeats(
    table: pd.DataFrame, repeats: str | None, source: str, notes: Notes
) -> pd.DataFrame:
    """Merge the rows that share a sensor, a time and a place.

    If their values differ, `repeats` must say which to take. Where the file gives no names or no
    times, such rows may be replicates, and without `repeats` only exact copies go.
    """
    keys = [name for name in ("sensor", "time", "x", "y") if name in table]
    certain = "time" in table and "sensor" in table and not table["sensor"].isna().any()
    suspects = rows_sharing(table, keys)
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


def rows_sharing(table: pd.DataFrame, keys: list[str]) -> np.ndarray:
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
