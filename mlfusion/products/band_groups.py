"""Read two rasters as series at the fine cells, in the groups of bands that are fitted together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.crs import Projection
from mlfusion.core.errors import InputError
from mlfusion.core.raster.grid import Grid, Located
from mlfusion.geostat.downscaling.series import Series
from mlfusion.geostat.downscaling.settings import is_positive
from mlfusion.io.rasters.reader import GridSources
from mlfusion.products.rasters import (
    locate_cells,
    missing_everywhere,
    open_bands,
    paired_bands,
    warn_if_swapped,
)

MOST_CELLS = 1_000_000


class BandGroup(NamedTuple):
    """Bands that are fitted together: by name, the wavelength and where the fine cells lie."""

    fine: dict[str, tuple[float, Located]]
    coarse: dict[str, tuple[float, Located]]

    def series(self, cells: Integers) -> list[Series]:
        """Return the fine and the coarse series at some cells."""
        return [
            Series.join([Series.of_cells(found, cells, wave) for wave, found in bands.values()])
            for bands in self
        ]


def group_bands(fine: GridSources, coarse: GridSources, wavelengths: Any) -> dict[str, BandGroup]:
    """Read the rasters as one group with `wavelengths`, and otherwise as one for each name."""
    if wavelengths is None:
        pairs = paired_bands(fine, coarse)
        return {n: _located({n: (0, a)}, {n: (0, b)}) for n, (a, b) in pairs.items()}
    spectra = [
        _spectrum(open_bands(source, role), wavelengths, role)
        for source, role in ((fine, "fine"), (coarse, "coarse"))
    ]
    warn_if_swapped(*(next(iter(bands.values()))[1] for bands in spectra))
    return {"all": _located(*spectra)}


def _spectrum(bands: dict[str, Grid], wavelengths: Any, role: str) -> dict[str, tuple[float, Grid]]:
    """Return the bands that have a wavelength, with it."""
    if not isinstance(wavelengths, Mapping) or not (
        names := [n for n in bands if n in wavelengths]
    ):
        raise InputError(
            f"wavelengths names no variable of the {role} raster, which has {list(bands)}. Give "
            "a wavelength for each band of both rasters, by name."
        )
    result = {}
    for name in names:
        given = wavelengths[name]
        pair = given if isinstance(given, list | tuple) else [given, given]
        if len(pair) != 2 or not all(map(is_positive, pair)):
            raise InputError(
                f"The wavelength of {name!r} is {given!r}. Give a positive number, or two: the "
                "fine raster's and the coarse one's."
            )
        result[name] = float(pair[role == "coarse"]), bands[name]
    return result


def _located(*sensors: dict[str, tuple[float, Grid]]) -> BandGroup:
    cells = next(iter(sensors[0].values()))[1]
    if (count := len(cells.x) * len(cells.y)) > MOST_CELLS:
        raise InputError(
            f"The fine raster has {count:,} cells, and the downscaler takes {MOST_CELLS:,}. Crop "
            "it, or downscale it in parts."
        )
    located = []
    for role, bands in zip(BandGroup._fields, sensors, strict=True):
        for _, grid in bands.values():
            if not grid.timed:
                raise InputError(
                    f"{grid.name!r} has no time axis, and the downscaler works on series. Give "
                    "rasters with dates, or choose the method car."
                )
        if not any(np.isfinite(grid.values).any() for _, grid in bands.values()):
            raise missing_everywhere(next(iter(bands.values()))[1], role)
        found = locate_cells(cells, next(iter(bands.values()))[1])
        located.append({n: (wave, replace(found, grid=g)) for n, (wave, g) in bands.items()})
    return BandGroup(*located)


def seen_cells(bands: dict[str, tuple[float, Located]]) -> np.ndarray:
    """Say which fine cells have a value in any band at any time."""
    seen = [
        found.inside & np.isfinite(np.fmax.reduce(found.grid.values)[found.row, found.column])
        for _, found in bands.values()
    ]
    return np.any(seen, axis=0)


def cell_metres(cells: Grid) -> Floats:
    """Return the centres of the cells, row by row, on a plane in metres."""
    centres = np.column_stack([axis.ravel() for axis in np.meshgrid(cells.x, cells.y)])
    if cells.crs is None:
        return centres
    return Projection.around(centres, cells.crs).to_metres(centres)
