"""Open a table in any supported format as a frame of cells under a clean header."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from mlfusion.core.errors import InputError
from mlfusion.io.cells import as_text
from mlfusion.io.delimited import read_delimited

_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x89HDF": "a NetCDF or HDF file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"II*\0": "a TIFF image",
}


def read_cells(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a table without interpreting it. The format is told from the content.

    Returns
    -------
    DataFrame
        Text for a text file, indexed by ``line``; the stored types for Parquet, indexed by
        ``row``. ``attrs["units"]`` maps columns to the units that the file's metadata give.
    """
    source = os.fspath(path)
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{source} is {kind}. Give the table as CSV or Parquet.")

    if content.startswith(b"PAR1"):
        cells, units = _read_parquet(content, source)
    else:
        cells, units = read_delimited(content, source), {}
        cells = _without_filler_rows(cells)
    cells = _with_clean_header(cells, source)
    if cells.empty:
        raise InputError(f"{source} has a header but no rows. Check that it was saved whole.")
    cells.attrs = {"units": units} if units else {}
    return cells


def _read_parquet(content: bytes, source: str) -> tuple[pd.DataFrame, dict[str | None, str]]:
    """Give the cells and their units. Those of the whole table are under None."""
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(pa.BufferReader(content)).read()
        cells = table.to_pandas()
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Save it again.") from error

    metadata = {None: table.schema.metadata} | {f.name: f.metadata for f in table.schema}
    units = {
        name: entries[key].decode(errors="replace")
        for name, entries in metadata.items()
        for key in (b"unit", b"units")
        if entries and key in entries
    }
    if isinstance(cells.attrs.get("units"), str):
        units.setdefault(None, cells.attrs["units"])

    if isinstance(cells.index, pd.DatetimeIndex) and cells.index.name is None:
        cells = cells.rename_axis("time")
    named = [name for name in cells.index.names if name is not None and name not in cells]
    cells = cells.reset_index(named) if named else cells
    return cells.set_axis(pd.RangeIndex(1, len(cells) + 1, name="row")), units


def _without_filler_rows(cells: pd.DataFrame) -> pd.DataFrame:
    """Drop empty rows, and the repeats of the header that joining files leaves."""
    for filler in ([""] * cells.shape[1], cells.columns):
        rows = np.arange(len(cells))
        for column, text in enumerate(filler):
            rows = rows[(as_text(cells.iloc[rows, column]) == text.strip()).to_numpy(bool)]
            if not rows.size:
                break
        else:
            cells = cells.drop(index=cells.index[rows])
    return cells


def _with_clean_header(cells: pd.DataFrame, source: str) -> pd.DataFrame:
    names = pd.Index([str(name).strip() for name in cells.columns])
    keep = np.ones(len(names), dtype=bool)
    for column in np.flatnonzero(names == ""):
        keep[column] = (as_text(cells.iloc[:, column]) != "").any()
    # The first column may go without a name, as the row labels of pandas and R do.
    names = pd.Index([name or (f"Unnamed: {i}" if i else "") for i, name in enumerate(names)])
    if names.has_duplicates:
        raise InputError(
            f"{source} has two columns called {names[names.duplicated()][0]!r}. Rename one."
        )
    return cells.set_axis(names, axis="columns").loc[:, keep]
