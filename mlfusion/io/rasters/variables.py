"""Read the chosen variables of a file or a pattern, within a window and the limit on size."""

import math
import re
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from mlfusion.core.arrays import Integers
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Cut, Grid
from mlfusion.core.raster.labelled import normalise_raster, sorted_axes
from mlfusion.core.runtime.progress import track
from mlfusion.io.rasters.formats import Layers, open_layers
from mlfusion.io.rasters.series import dated_by_name, is_pattern, join_steps, matching_files
from mlfusion.io.rasters.windows import Window

MOST_VALUES = 250_000_000
SMALL_VALUES = 5_000_000  # So few are read whole, which saves going back to the file.

_QUALITY = re.compile(
    r"(^|_)(q?flags?|qa|qc|ssf|noise|uncertainty|stderr|standard_error|number_of_observations"
    r"|(?<!air_)(?<!soil_)(?<!water_)quality)(_|$)"
)


class Variable(NamedTuple):
    """A normalised raster, and where the rest of it is if it is only a window."""

    data: xr.DataArray
    cut: Cut | None


def read_variables(
    path: Path, variable: str | None, window: Window | None, *, quality: bool
) -> dict[str, Variable]:
    """Read one variable, or all of them with or without the `quality` layers."""
    files = matching_files(path)
    pieces: dict[str, list[tuple[Path, xr.DataArray]]] = {}
    cuts: dict[str, Cut | None] = {}
    offered: dict[str, None] = {}
    spent = 0
    steps = track(files, "Reading grids", len(files)) if len(files) > 1 else files
    for done, file in enumerate(steps):
        with open_layers(file) as layers:
            if is_pattern(path):
                layers = [dated_by_name(name, data, file) for name, data in layers]
            offered |= dict.fromkeys(name for name, _ in layers)
            if variable is not None:
                layers = [(name, data) for name, data in layers if name == variable]
            elif not quality:
                layers = without_quality(layers, or_all=len(files) == 1)
            is_small = _size(layers) * len(files) <= SMALL_VALUES
            for i, (name, data) in enumerate(layers):
                # The first step settles whether a series is cut.
                is_cut = cuts[name] is not None if name in cuts else not is_small
                cut = None
                if window is not None and (window.exact or is_cut):
                    data, cut = _cut(data, window, f"{path.absolute()}:{name}")
                layers[i], cuts[name] = (name, data), cut
            # The files to come are taken to be like this one, so that a refusal is prompt.
            _check_size(path, layers, spent + _size(layers) * (len(files) - done), window)
            spent += _size(layers)
            # A step with nothing but flag codes is usual in a series.
            quiet = warnings.catch_warnings(action="ignore", category=DataWarning)
            with quiet if len(files) > 1 else nullcontext():
                for name, data in layers:
                    piece = normalise_raster(data, f"{file}:{name}")
                    pieces.setdefault(name, []).append((file, piece))
    if not pieces:
        wanted = "but quality layers" if variable is None else repr(variable)
        raise InputError(
            f"{path} has no gridded variable {wanted}. Choose from {', '.join(offered)}."
        )
    joined = {name: join_steps(name, parts) for name, parts in pieces.items()}
    for name, data in joined.items():
        if "spatial_ref" not in data.coords:
            _warn(f"{path} does not state its CRS, so it is taken to be that of the sensors.")
        if len(files) > 1 and window is None and data.isnull().all():
            _warn(f"{path}:{name} holds only fill values, flag codes and invalid values.")
    return {name: Variable(data, cuts[name]) for name, data in joined.items()}


def without_quality(layers: Layers, or_all: bool = True) -> Layers:
    """Drop the layers that describe a product's quality, unless there is nothing else."""
    ancillary = " ".join(str(data.attrs.get("ancillary_variables", "")) for _, data in layers)

    def is_quality(name: str, data: xr.DataArray) -> bool:
        words = re.sub("[ -]", "_", f"{name} {data.attrs.get('standard_name', '')}".lower())
        listed = name in ancillary.split() or "flag_masks" in data.attrs
        return listed or bool(_QUALITY.search(words))

    kept = [layer for layer in layers if not is_quality(*layer)]
    return kept if kept or not or_all else layers


def _cut(data: xr.DataArray, window: Window, source: str) -> tuple[xr.DataArray, Cut | None]:
    y, x, crs = sorted_axes(data, source)
    if x.size == y.size == 1:
        return data, None
    cut = Cut(source, x["x"].to_numpy(), y["y"].to_numpy())
    rows, columns = window.cells(Grid.blank(source, cut.x, cut.y, crs))
    if not (rows.size and columns.size):
        if window.exact:
            raise InputError(
                f"The area asked for lies outside {source}, which spans x {cut.x[0]:.7g} to "
                f"{cut.x[-1]:.7g} and y {cut.y[0]:.7g} to {cut.y[-1]:.7g}. Check its CRS."
            )
        rows, columns = np.arange(min(y.size, 2)), np.arange(min(x.size, 2))
    chosen = {y.name: _indexer(y.values[rows]), x.name: _indexer(x.values[columns])}
    return data.isel(chosen), cut


def _indexer(positions: Integers) -> slice | Integers:
    """Return a slice where one will do, since a file reads it far faster than a list."""
    positions = np.sort(positions)
    is_run = positions[-1] - positions[0] + 1 == len(positions)
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_run else positions


def _size(layers: Layers) -> int:
    return sum(math.prod(data.shape) for _, data in layers)


def _check_size(path: Path, layers: Layers, values: int, window: Window | None) -> None:
    if values > MOST_VALUES:
        area = "an extent to read_grid" if window is None else "a smaller area"
        raise InputError(
            f"{path} would unpack to {values:,} values ({4e-9 * values:,.1f} GB), and the limit "
            f"is {MOST_VALUES:,}. Give one variable (FILE:VARIABLE), a shorter period or {area}. "
            "For a raster to copy (--like), give --mask."
        )
    for name, data in layers:
        chunk = math.prod(data.encoding.get("chunks") or data.encoding.get("chunksizes") or ())
        if chunk > MOST_VALUES:
            raise InputError(
                f"{path}:{name} is stored in chunks of {chunk:,} values, each unpacked whole, "
                f"and the limit is {MOST_VALUES:,}. Write it again in smaller chunks."
            )


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)
