"""Turn columns of numbers, times and text into the matrix that XGBoost reads."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype, is_timedelta64_dtype
from sklearn.utils import check_array

from mlfusion.core.arrays import Floats
from mlfusion.core.errors import InputError

_DAY = pd.Timedelta(days=1)


class TableEncoding:
    """How each column of a training table becomes numbers, kept to treat new rows alike.

    Times become days since the first training time, which single precision can resolve.
    Categories become codes, and a level that training did not see becomes missing. A column
    named ``sensor`` identifies rows and is left out.

    Parameters
    ----------
    table : DataFrame
        The training rows.
    categorical : collection of int
        Positions of columns that are categories even if they hold numbers.
    """

    def __init__(self, table: pd.DataFrame, categorical: Collection[int]) -> None:
        self.positions = [i for i, name in enumerate(table.columns) if name != "sensor"]
        self.names = list(table.columns[self.positions])
        if not self.names or not len(table):
            raise InputError(
                f"X has {len(table)} rows and the columns {list(table.columns)}. "
                "Give at least one row, and one column besides 'sensor'."
            )
        self._levels: dict[Hashable, pd.Index] = {}
        self._origins: dict[Hashable, pd.Timestamp] = {}
        if not categorical and table.columns.is_unique and all(t.kind == "f" for t in table.dtypes):
            return
        for position, name in zip(self.positions, self.names, strict=True):
            column = _column(table, name).infer_objects()
            is_number = is_numeric_dtype(column) or is_timedelta64_dtype(column)
            is_time = is_datetime64_any_dtype(column) or (name == "time" and not is_number)
            if position in categorical or not (is_number or is_time):
                self._levels[name] = pd.Index(pd.factorize(column.to_numpy(), sort=True)[1])
            elif is_time:
                self._origins[name] = _times(column).min()

    @property
    def feature_types(self) -> list[str]:
        """XGBoost's letter for each encoded column: ``c`` for a category, else ``q``."""
        return ["c" if len(self._levels.get(name, ())) else "q" for name in self.names]

    @property
    def is_plain(self) -> bool:
        """Whether the columns are unnamed numbers, so that an array needs no encoding."""
        return not (self._levels or self._origins) and self.names == list(range(len(self.names)))

    def encode_array(self, array: np.ndarray) -> Floats:
        """Return the features of an array that has the training table's columns, in order."""
        if self.is_plain and array.dtype.kind == "f" and array.shape[1] == len(self.names):
            matrix = np.ascontiguousarray(array, dtype=np.float32)
            if not np.isinf(matrix).any():
                return matrix
        return self.encode(pd.DataFrame(array[:, self.positions], columns=self.names))

    def encode(self, table: pd.DataFrame) -> Floats:
        """Return the features of a table, matched by name, with NaN where missing."""
        matrix = np.empty((len(table), len(self.names)), dtype=np.float32, order="F")
        for position, name in enumerate(self.names):
            numbers = self.numbers(table, name)
            # Places that differ by round-off are replicates, which no tree should tell apart.
            matrix[:, position] = numbers.round(6) if name in ("x", "y") else numbers
        if np.isinf(matrix).any():
            row, position = np.argwhere(np.isinf(matrix))[0]
            raise InputError(
                f"Column {self.names[position]!r} of X is infinite or too large in row {row}. "
                "Use NaN for a missing value."
            )
        return np.ascontiguousarray(matrix)

    def numbers(self, table: pd.DataFrame, name: Hashable) -> Floats:
        """Return one column as numbers, in the precision it came with."""
        column = _column(table, name)
        if name in self._levels:
            codes = self._levels[name].get_indexer(column.to_numpy())
            return np.where(codes < 0, np.nan, codes)
        if name in self._origins:
            column = _times(column) - self._origins[name]
        elif is_datetime64_any_dtype(column):
            raise InputError(f"Column {name!r} of X holds times. Give numbers, as in training.")
        if is_timedelta64_dtype(column):
            column = column / _DAY
        try:
            return column.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Column {name!r} of X must hold numbers, as in training: {error}."
            ) from error


def _column(table: pd.DataFrame, name: Hashable) -> pd.Series:
    if name not in table.columns:
        raise InputError(
            f"X has no column {name!r}, which the model was trained on. "
            "Add it, with NaN where it is unknown."
        )
    column = table[name]
    if column.ndim > 1:
        raise InputError(f"X has several columns named {name!r}. Rename or drop all but one.")
    return column


def _times(column: pd.Series) -> pd.Series:
    """Read a column as UTC times. Only ISO text is parsed, as 03/04 could be either month."""
    problem = f"Column {column.name!r} of X must hold times, such as 2022-04-01 or 2022-04-01T09:00"
    if is_numeric_dtype(column) and column.notna().any():
        raise InputError(f"{problem}, but it holds numbers. Convert it with pandas.to_datetime.")
    times = pd.to_datetime(column, utc=True, format="ISO8601", errors="coerce")
    unread = column[times.isna() & column.notna()]
    if len(unread):
        raise InputError(
            f"{problem}, but it holds {unread.iloc[0]!r}. Convert it with pandas.to_datetime."
        )
    return pd.Series(pd.DatetimeIndex(times))


def per_row(name: str, values: ArrayLike, n_rows: int, allow_nan: bool = False) -> Floats:
    """Return one finite number for each row."""
    array = check_array(values, ensure_2d=False, ensure_all_finite=False, dtype=float)
    if array.shape != (n_rows,):
        raise InputError(
            f"{name} has shape {array.shape}. Give one value for each of {n_rows} rows."
        )
    wrong = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if wrong.any():
        row, kinds = wrong.argmax(), "infinity" if allow_nan else "NaN or infinity"
        raise InputError(f"{name} is {array[row]} in row {row}. Drop rows with {kinds}.")
    return array
