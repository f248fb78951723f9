"""What each instrument observed: sensors' readings, their other columns, and grids' pixels."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pyproj import CRS

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.crs import reproject
from mlfusion.core.data.rows import Rows
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.grid import Grid, cell_edges
from mlfusion.geostat.observation import Footprints
from mlfusion.models.covariates import Covariates
from mlfusion.models.latent.effects import FixedEffects

_PER_SIDE = 4


@dataclass(frozen=True)
class Source:
    """One instrument's observations of one variable.

    Attributes
    ----------
    name, variable : str
        The column or grid, and what it measures: ``"value"``, or a station-only covariate.
    footprints : Footprints
        Its distinct points or pixels.
    footprint, step, value : ndarray of shape (n,)
    design : ndarray of shape (n, p), or None
        The fixed effects, averaged over the footprints.
    timeless : bool
        Whether the variable never changes, so that each footprint is observed once.
    """

    name: str
    variable: str
    footprints: Footprints
    footprint: Integers
    step: Integers
    value: Floats
    design: Floats | None = None
    timeless: bool = False


def point_source(rows: Rows, name: str, variable: str, effects: FixedEffects) -> Source:
    """Take a column, or the readings for ``"value"``, at the rows that have it."""
    rows = rows[~np.isnan(rows.column(name))]
    by_site = pd.Series(rows.column(name)).groupby(rows.site)
    timeless = variable != "value" and len(rows) > by_site.ngroups and by_site.nunique().max() == 1
    if timeless:
        rows = rows[rows.places[0]]
    first, place = rows.places
    design = effects(effects.filled(rows)) if variable == "value" else None
    points = Footprints.points(rows.xy[first])
    return Source(name, variable, points, place, rows.step, rows.column(name), design, timeless)


def strongest_covariates(rows: Rows, names: list[str], count: int) -> list[str]:
    """Choose the station-only covariates that become fields, each of which costs a lot."""
    names = [name for name in names if rows.covariates[name].nunique() > 1]
    if len(names) <= count:
        return names
    table = rows.covariates[names].assign(value=rows.value)
    table -= table.groupby(rows.step).transform("mean")
    # A covariate from other sites has no correlation to judge by, and was brought on purpose.
    strength = table.corr()["value"][names].abs().fillna(0)
    strength[table[~np.isnan(rows.value)][names].isna().all()] = 1
    chosen = sorted(strength.nlargest(count).index)
    warnings.warn(
        f"Of the covariates known only at the sensors, {sorted(set(names) - set(chosen))} are "
        f"not used, as max_fields is {count}. Declare them known, ignore them, or raise it.",
        DataWarning,
        stacklevel=5,
    )
    return chosen


def pixel_source(
    grid: Grid, name: str, variable: str, rows: Rows, most: int | None, per_side: int = _PER_SIDE
) -> Source:
    """Take a grid's pixels near the sensors, at most `most`, over the period of the rows."""
    steps = np.arange(rows.step.min(), rows.step.max() + 1)
    if grid.categorical:
        raise InputError(f"Grid {name!r} holds classes, which measure no field. Do not observe it.")
    timeless = not grid.timed and len(steps) > 1
    if timeless and variable == "value":
        raise InputError(
            f"Grid {name!r} has no times, so it cannot observe a series. Give it a time axis, or "
            "leave it out of --observes (observes= in Python) to use it as a covariate."
        )
    layers = grid.locate(0.0 * steps, 0.0 * steps, time=rows.axis.start(steps)).step
    # A layer that spans several steps is one observation, of the middle one.
    used = pd.Series(steps)[layers >= 0].groupby(layers[layers >= 0]).median().astype(int)
    row, column, corners = _pixels_near(grid, rows)
    layer = used.index.to_numpy()[:, None]
    values = grid.values.reshape(-1, *grid.values.shape[-2:])[layer, row, column].astype(float)
    kept = np.flatnonzero(~np.isnan(values).all(axis=0))
    if not kept.size:
        raise InputError(
            f"Grid {name!r} has no value near the sensors in the readings' period, so it "
            "observes nothing. Check its area and times, or leave it out of --observes."
        )
    if most is not None and len(kept) > most:
        warnings.warn(
            f"Grid {name!r} has {len(kept)} pixels around the sensors, of which this model takes "
            f"the nearest {most}. The models 'spde' and 'vecchia' take more; or coarsen the grid.",
            DataWarning,
            stacklevel=5,
        )
        kept = kept[:most]
    line, pixel = np.nonzero(~np.isnan(values[:, kept]))
    footprints = Footprints.pixels(corners[kept], per_side)
    step, value = used.to_numpy()[line], values[line, kept[pixel]]
    return Source(name, variable, footprints, pixel, step, value, timeless=timeless)


def _pixels_near(grid: Grid, rows: Rows) -> tuple[Integers, Integers, Floats]:
    """Find the pixels within the network's own diameter of its box, nearest to its middle first.

    Returns their rows, their columns, and their corners in metres with shape (n, 4, 2).
    """
    first, plane = rows.places[0], rows.projection.plane
    crs = grid.crs or rows.projection.crs
    east, north = rows.native[first].T
    found = grid.locate(east, north, rows.projection.crs, rows.time[first])
    if not found.inside.any():
        return np.zeros(0, int), np.zeros(0, int), np.zeros((0, 4, 2))
    held = found.row[found.inside], found.column[found.inside]
    reach = int(np.hypot(*np.ptp(held, axis=1))) + 3
    spans = [
        np.arange(max(own.min() - reach, 0), min(own.max() + reach + 1, size))
        for own, size in zip(held, grid.values.shape[-2:], strict=True)
    ]
    row, column = (index.ravel() for index in np.meshgrid(*spans, indexing="ij"))
    corners = pixel_corners(grid, row, column, crs, plane)
    distance = np.hypot(*(corners.mean(axis=1) - rows.xy[first].mean(axis=0)).T)
    order = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
    return row[order], column[order], corners[order]


def pixel_corners(
    grid: Grid, row: Integers, column: Integers, crs: CRS | None, plane: CRS | None
) -> Floats:
    """Return the corners on the plane of a grid's cells, which are in `crs`: shape (n, 4, 2)."""
    x = cell_edges(grid.x, grid.y)[np.add.outer(column, [0, 1, 1, 0])]
    y = cell_edges(grid.y, grid.x)[np.add.outer(row, [0, 0, 1, 1])]
    return reproject(np.column_stack([x.ravel(), y.ravel()]), crs, plane).reshape(-1, 4, 2)


def node_rows(like: Rows, xy: Floats, step: Integers) -> Rows:
    """Return places on the plane, at these steps, as rows without covariates."""
    nowhere, projection = np.full(len(xy), -1), like.projection
    return replace(
        like,
        xy=xy,
        native=reproject(xy, projection.plane, projection.crs),
        time=like.axis.start(step),
        step=step,
        covariates=pd.DataFrame(index=pd.RangeIndex(len(xy))),
        value=nowhere * np.nan,
        site=nowhere,
        group=nowhere,
    )


def with_pixel_effects(
    source: Source, rows: Rows, covariates: Covariates, effects: FixedEffects
) -> Source:
    """Average the gridded covariates over each pixel. Known columns have no value there."""
    grids = {name: grid for name, grid in covariates.grids.items() if name in effects.names}
    if source.variable != "value" or not grids:
        return source
    covariates = replace(covariates, grids=grids)
    footprint, step, back = source.footprint, source.step, np.arange(len(source.step))
    if not any(grid.timed for grid in grids.values()):
        footprint, back = np.arange(len(source.footprints)), footprint
        step = np.full(len(footprint), step[0])
    total = np.zeros((len(step), len(effects.labels)))
    for nodes in source.footprints.nodes.reshape(-1, _PER_SIDE**2, 2).transpose(1, 0, 2):
        places = replace(node_rows(rows, nodes[footprint], step), site=footprint)
        total += effects(effects.filled(covariates.attach(places)))
    return replace(source, design=total[back] / _PER_SIDE**2)
