"""Check a user's table once, and turn it into rows in metres and time steps."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import infer_dtype, is_numeric_dtype

from mlfusion.core.arrays import Floats, Times
from mlfusion.core.data.crs import Projection
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.time.steps import TimeAxis, check_span, check_years, find_steps
from mlfusion.core.time.timestamps import parse_times, read_clocks

RESERVED = ("sensor", "time", "x", "y", "value")
_NUMBER_KINDS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")


@dataclass(frozen=True)
class Frame:
    """What a training table fixes: the plane, the time step and the covariates' types.

    Attributes
    ----------
    projection : Projection
        From the tables' CRS to metres.
    axis : TimeAxis
        From times to steps.
    timed : bool
        False if the table had no times, and so is one step.
    levels : dict
        Each covariate's categories, or None if it holds numbers.
    """

    projection: Projection
    axis: TimeAxis
    timed: bool
    levels: dict[str, list[str] | None]

    @classmethod
    def fit(cls, X: pd.DataFrame, y: ArrayLike | None, crs: Any) -> tuple[Frame, Rows]:
        """Resolve the frame of a training table, and return it with the table's rows."""
        # SciPy is slow to load, for a refusal.
        from mlfusion.core.data.sites import number_sites, without_jitter

        native = coordinates(X)
        if not len(X):
            raise InputError("X has no rows. Give at least one reading.")
        projection = Projection.around(np.unique(native @ [1, 1j]).view(float).reshape(-1, 2), crs)
        xy = projection.to_metres(native)
        timed = "time" in X.columns
        time = _times(X, timed)
        check_years(time, "Column 'time'", X.index)
        if timed:
            fixed = without_jitter(xy, X.get("sensor"), time)
            xy, native = xy[fixed], native[fixed]
        else:
            _check_timeless(X)
        xy, site, group = number_sites(xy, X.get("sensor"))
        axis, time = find_steps(time, site)
        axis = replace(axis, **step_clock(X)) if timed else axis
        levels = {str(name): _levels(X[name]) for name in _covariate_names(X)}
        frame = cls(projection, axis, timed, levels)
        covariates = frame._covariates(X, levels)
        value = _values(y, len(X))
        step = axis.index(time)
        check_span(time, step)
        return frame, Rows(xy, native, time, step, covariates, value, site, group, projection, axis)

    def rows(self, X: pd.DataFrame, covariates: Collection[str] = ()) -> Rows:
        """Read places to predict, with the named covariates of training."""
        native = coordinates(X)
        time = _times(X, self.timed, self.axis.daily)
        nowhere = np.full(len(X), -1)
        return Rows(
            xy=self.projection.to_metres(native),
            native=native,
            time=time,
            step=self.axis.index(time),
            covariates=self._covariates(X, covariates),
            value=np.full(len(X), np.nan),
            site=nowhere,
            group=nowhere,
            projection=self.projection,
            axis=self.axis,
        )

    def readings(self, X: pd.DataFrame, y: ArrayLike | None) -> Rows:
        """Read another table of readings, whose sites are numbered afresh."""
        from mlfusion.core.data.sites import number_sites, without_jitter

        rows = self.rows(X, self.levels)
        if self.timed and len(rows):
            fixed = without_jitter(rows.xy, X.get("sensor"), rows.time)
            rows = replace(rows, xy=rows.xy[fixed], native=rows.native[fixed])
        xy, site, group = number_sites(rows.xy, X.get("sensor"))
        return replace(rows, xy=xy, site=site, group=group, value=_values(y, len(X)))

    def _covariates(self, X: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
        X = X.rename(columns=str)
        columns: dict[str, Any] = {}
        for name in sorted(names):
            if name not in X.columns:
                raise InputError(
                    f"The places have no column {name!r}, which the model needs there. "
                    "Add it, or fit again without declaring it known."
                )
            if (levels := self.levels[name]) is None:
                columns[name] = _numbers(X[name], f"Column {name!r}")
            else:
                codes = pd.Index(levels, dtype=object).get_indexer(_text(X[name]))
                columns[name] = pd.Categorical.from_codes(codes, levels)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(X)))


class CheckedTable(pd.DataFrame):
    """An X that brings the result of `Frame.fit` with it. Any part or copy is a plain table."""

    _metadata = ["_checked"]  # noqa: RUF012

    @classmethod
    def of(cls, X: pd.DataFrame, y: ArrayLike, crs: Any, checked: tuple[Frame, Rows]) -> Any:
        """Return `X` with the frame and rows that it has with this `y` and `crs`."""
        table: Any = cls(X)
        table.attrs, table._checked = X.attrs, (y, crs, checked)
        return table

    @classmethod
    def recall(cls, X: Any, y: ArrayLike, crs: Any) -> tuple[Frame, Rows] | None:
        """Return the frame and rows of `X`, if it was checked with this very `y` and `crs`."""
        if isinstance(X, cls) and X._checked[0] is y and X._checked[1] is crs:
            return X._checked[2]
        return None


def checked_readings(
    readings: pd.DataFrame, crs: Any, checked: tuple[Frame, Rows] | None = None
) -> tuple[Frame, Rows]:
    """Check a table with a column ``value``, unless its frame and rows are `checked`."""
    if not isinstance(readings, pd.DataFrame) or "value" not in readings:
        raise InputError("The readings must be a DataFrame with columns x, y and value.")
    frame, rows = checked or Frame.fit(readings.drop(columns="value"), readings["value"], crs)
    if np.isnan(rows.value).all():
        raise InputError("There is no reading: every value is missing. Give some.")
    return frame, rows


def coordinates(X: pd.DataFrame) -> Floats:
    """Return the columns ``x`` and ``y`` of a table, checked, with shape (n, 2)."""
    if not isinstance(X, pd.DataFrame):
        raise InputError(
            f"X must be a pandas DataFrame with columns x, y and time, not {type(X).__name__}."
        )
    if X.columns.has_duplicates:
        name = X.columns[X.columns.duplicated()][0]
        raise InputError(f"X has several columns named {name!r}. Rename or drop all but one.")
    for name in ("x", "y"):
        if name not in X.columns:
            raise InputError(f"X has no column {name!r}, only {list(X.columns)}. Add or rename it.")
    points = np.column_stack([_numbers(X[name], f"Column {name!r}") for name in ("x", "y")])
    if np.isnan(points).any():
        row = X.index[np.isnan(points).any(axis=1).argmax()]
        raise InputError(f"Row {row} has no x or y. Fill in its place, or drop the row.")
    return points


def _times(X: pd.DataFrame, timed: bool, daily: bool | None = None) -> Times:
    if not timed:
        return np.zeros(len(X), dtype="datetime64[ns]")
    if "time" not in X.columns:
        raise InputError("The places have no column 'time'. Add the time to predict at each.")
    return parse_times(X["time"], daily=daily) if len(X) else np.zeros(0, dtype="datetime64[ns]")


def step_clock(X: pd.DataFrame) -> dict[str, Any]:
    """Say when a table's steps run, from `read_sensors` or from its times; see `TimeAxis`."""
    clock, time = dict(X.attrs.get("steps", {})), X["time"]
    is_plain = isinstance(time.dtype, np.dtype) and time.dtype.kind == "M"
    if "zone" not in clock and not is_plain and (offset := read_clocks(time, "time").day_offset()):
        zone = getattr(time.dtype, "tz", None)
        clock["zone"] = getattr(zone, "key", None) or getattr(zone, "zone", None) or offset
    return clock


def _check_timeless(X: pd.DataFrame) -> None:
    """Keep a series whose times went astray from passing silently for one step."""
    for name in X.select_dtypes(["datetime", "datetimetz"]):
        raise InputError(f"X has no column 'time', but {name!r} holds times. Rename it 'time'.")
    if "sensor" in X.columns and X["sensor"].duplicated().mean() >= 0.5:
        warnings.warn(
            "The readings have no column 'time', yet sensors repeat, so all are averaged as one "
            "step. Add the times if they are a series.",
            DataWarning,
            stacklevel=4,
        )


def _covariate_names(X: pd.DataFrame) -> list[Any]:
    """Name the other columns, but for dates: as categories, no later date would be known."""
    names = [name for name in X.columns if name not in RESERVED]
    dates = [name for name in names if infer_dtype(X[name]).startswith(("date", "period"))]
    if dates:
        warnings.warn(
            f"The columns {dates} hold dates, and are left out. Drop them, or turn them into "
            "numbers to use them as covariates.",
            DataWarning,
            stacklevel=4,
        )
    return [name for name in names if name not in dates]


def _values(y: ArrayLike | None, n_rows: int) -> Floats:
    if y is None:
        return np.full(n_rows, np.nan)
    if np.shape(y) not in ((n_rows,), (n_rows, 1)):
        raise InputError(f"y has shape {np.shape(y)}. Give one reading for each of {n_rows} rows.")
    return _numbers(y if isinstance(y, pd.Series) else pd.Series(np.ravel(y)), "The readings y")


def _numbers(column: pd.Series, label: str) -> Floats:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = np.isinf(numbers)
    if not is_numeric_dtype(column):
        wrong |= np.isnan(numbers) & column.notna().to_numpy()
    if wrong.any():
        row = wrong.argmax()
        raise InputError(
            f"{label} must hold finite numbers, but row {column.index[row]} has "
            f"'{column.iloc[row]}'. Correct it, or leave it empty (NaN)."
        )
    return numbers


def _levels(column: pd.Series) -> list[str] | None:
    if is_numeric_dtype(column) or infer_dtype(column) in _NUMBER_KINDS:
        return None
    return sorted(set(_text(column.dropna())))


def _text(column: pd.Series) -> np.ndarray:
    """Spell a column's levels, so that class 3 is the same whether it is 3, 3.0 or "3"."""
    codes, levels = pd.factorize(column)
    spelled = [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels]
    return np.array([*spelled, None], dtype=object)[codes]


def places(X: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that say where, when and by which sensor, without the covariates."""
    coordinates(X)
    return X.filter(["sensor", "time", "x", "y"])
