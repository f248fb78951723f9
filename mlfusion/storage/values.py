"""How each kind of value that is not the package's own is written as JSON, and read again."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xgboost
from pandas.api.types import is_numeric_dtype
from pyproj import CRS
from rasterio.crs import CRS as RasterCRS
from scipy import sparse
from scipy.spatial import KDTree

from mlfusion.storage.archive import Packer, Unpacker

# XGBoost 3.1 began to write this as a list, which earlier releases silently read as 0.5.
_BASE_SCORE = re.compile(rb"(base_scoreSL).{8}\[([-+.\dEe]+)\]", re.DOTALL)


class Writer(Protocol):
    """Turns the parts of a value into JSON."""

    packer: Packer

    def value(self, part: Any, /) -> Any:
        """Convert one part."""


class Reader(Protocol):
    """Turns the JSON of those parts back."""

    unpacker: Unpacker

    def value(self, part: Any, /) -> Any:
        """Convert one part."""


class Kind(NamedTuple):
    """The types of one kind of value, and the functions to its JSON and back."""

    types: Any
    write: Callable[[Any, Writer], Any]
    read: Callable[[Any, Reader], Any]


def _by_parts(types: Any, split: Callable[[Any], Any], join: Callable[[list], Any]) -> Kind:
    """Store a value as a list of simpler ones."""
    return Kind(
        types,
        lambda value, writer: writer.value(list(split(value))),
        lambda stored, reader: join(reader.value(stored)),
    )


def _write_array(array: np.ndarray, writer: Writer) -> Any:
    if array.dtype.kind not in "OUT":
        return writer.packer.add_array(array)
    # Text repeats, as a sensor's name does on each of its rows.
    codes, distinct = pd.factorize(array.astype(object).ravel())
    return writer.value([codes.reshape(array.shape), list(distinct)])


def _read_array(stored: Any, reader: Reader) -> np.ndarray:
    if isinstance(stored, str):
        return reader.unpacker.array(stored)
    codes, distinct = reader.value(stored)
    return np.fromiter([*distinct, None], dtype=object)[codes]


def _write_scalar(value: np.generic, writer: Writer) -> list:
    number = value.astype(np.int64) if value.dtype.kind in "mM" else value
    return [value.dtype.name, writer.value(number.item())]


def _read_scalar(stored: list, reader: Reader) -> Any:
    if (dtype := np.dtype(stored[0])).kind not in "biufmM":
        raise ValueError(f"{stored[0]!r} is no type of number")
    return np.array(reader.value(stored[1]), dtype=dtype)[()]


def _column(values: pd.Series | pd.Index) -> Any:
    """Return a column as an array or categories, which mean the same in every pandas."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    if is_numeric_dtype(values.dtype):
        return values.to_numpy(float, na_value=np.nan)
    return values.to_numpy(object)


def _table(parts: list) -> pd.DataFrame:
    index, names, *columns = parts
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index=index)


def _csr(parts: list) -> sparse.csr_array:
    matrix = sparse.csr_array(tuple(part.copy() for part in parts[:3]), shape=parts[3])
    matrix.check_format()
    return matrix


def _random_state(state: list) -> np.random.RandomState:
    random = np.random.RandomState()
    random.set_state(tuple(state))
    return random


def _portable(trees: bytes | bytearray) -> bytes:
    """Rewrite XGBoost's UBJSON so that all of its releases read it alike."""
    return _BASE_SCORE.sub(lambda m: m[1] + len(m[2]).to_bytes(8) + m[2], bytes(trees))


# The names are part of the format. The first kind that fits a value is taken.
KINDS: dict[str, Kind] = {
    "scalar": Kind((np.number, np.bool_, np.datetime64), _write_scalar, _read_scalar),
    "float": Kind(float, lambda value, _: repr(value), lambda stored, _: float(stored)),
    "array": Kind(np.ndarray, _write_array, _read_array),
    "tuple": _by_parts(tuple, list, tuple),
    "set": _by_parts((set, frozenset), lambda items: sorted(items, key=repr), set),
    "dict": _by_parts(dict, lambda pairs: map(list, pairs.items()), dict),
    "time": _by_parts(pd.Timestamp, lambda t: [t.isoformat()], lambda p: pd.Timestamp(p[0])),
    "duration": _by_parts(pd.Timedelta, lambda t: [t.isoformat()], lambda p: pd.Timedelta(p[0])),
    "range": _by_parts(
        pd.RangeIndex, lambda r: (r.start, r.stop, r.step), lambda p: pd.RangeIndex(*p)
    ),
    "index": _by_parts(
        pd.Index,
        lambda index: (_column(index), index.name),
        lambda p: pd.Index(p[0], name=p[1], tupleize_cols=False),
    ),
    "categories": _by_parts(
        pd.Categorical,
        lambda column: (column.codes, column.categories.tolist()),
        lambda p: pd.Categorical.from_codes(p[0].copy(), p[1]),
    ),
    "series": _by_parts(
        pd.Series,
        lambda series: (_column(series), series.index, series.name),
        lambda p: pd.Series(p[0], index=p[1], name=p[2]),
    ),
    "table": _by_parts(
        pd.DataFrame,
        lambda table: (table.index, list(table), *(_column(table[name]) for name in table)),
        _table,
    ),
    "sparse": _by_parts(sparse.csr_array, lambda m: (m.data, m.indices, m.indptr, m.shape), _csr),
    "search tree": _by_parts(KDTree, lambda tree: [tree.data], lambda p: KDTree(p[0])),
    "random state": _by_parts(np.random.RandomState, lambda r: r.get_state(), _random_state),
    "crs": Kind((CRS, RasterCRS), lambda crs, _: crs.to_wkt(), lambda wkt, _: CRS.from_wkt(wkt)),
    "trees": Kind(
        xgboost.Booster,
        lambda booster, writer: writer.packer.add_trees(_portable(booster.save_raw("ubj"))),
        lambda name, reader: xgboost.Booster(
            model_file=bytearray(_portable(reader.unpacker.read(name)))
        ),
    ),
}
