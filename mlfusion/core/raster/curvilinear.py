"""Put variables that are placed by 2-D longitudes and latitudes on x and y axes.

Most such grids are regular in some projection, and then only gain axes. The rest are resampled.
"""

import re
import warnings
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError, ProjError
from xarray.core import indexing

from mlfusion.core.arrays import Floats, Integers
from mlfusion.core.data.crs import transformer
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.core.raster.labelled import raster_crs, raster_variables

MOST_CELLS = 50_000_000
_SLACK = 0.05  # of a cell, by which a centre may miss its place on the axes
_WGS84 = "EPSG:4326"
_NAMES = {
    "lon": re.compile(r"(?:^|_)[xg]?(lon(?:gitude|g)?)s?(?:_|\d|$)", re.IGNORECASE),
    "lat": re.compile(r"(?:^|_)[xg]?(lat(?:itude)?)s?(?:_|\d|$)", re.IGNORECASE),
}
_UNITS = {"lon": r"degrees?_?e(ast)?", "lat": r"degrees?_?n(orth)?"}
# Projections that products use without stating them: EASE-Grid 2, HRAP and RADOLAN.
_USUAL = (
    *("EPSG:6933", "EPSG:6931", "EPSG:6932"),
    "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=-105 +R=6371200",
    "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040",
)
_WRF_DATE = "%Y-%m-%d_%H:%M:%S"
# By MAP_PROJ, and filled in from the file's attributes.
_WRF = {
    1: "+proj=lcc +lat_1={TRUELAT1} +lat_2={TRUELAT2} +lat_0={MOAD_CEN_LAT} +lon_0={STAND_LON}",
    2: "+proj=stere +lat_0={pole} +lat_ts={TRUELAT1} +lon_0={STAND_LON}",
    3: "+proj=merc +lat_ts={TRUELAT1} +lon_0={STAND_LON}",
}


class _Axes(NamedTuple):
    """Axes in a CRS; `transposed` if x runs down the rows of the 2-D positions."""

    x: Floats
    y: Floats
    crs: CRS
    transposed: bool = False


def is_position(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable holds longitudes or latitudes."""
    return _role(name, variable) is not None


def placed(data: xr.DataArray, source: object) -> xr.DataArray:
    """Put an array on x and y axes if it has 2-D positions; else return it as it is."""
    dataset = data.to_dataset(name="its values")
    if not _position_pairs(dataset):
        return data
    return placed_variables(dataset, source).get("its values", data).rename(data.name)


def placed_variables(
    dataset: xr.Dataset, source: object, crs: str | None = None
) -> dict[str, xr.DataArray]:
    """Return the gridded variables of a dataset, all on x and y axes, reading only positions.

    Parameters
    ----------
    dataset : xarray.Dataset
    source : object
        What to call it in messages.
    crs : str, optional
        The projection in which the user says that the cells are regular.
    """
    variables = raster_variables(dataset)
    pairs = _position_pairs(dataset)
    if not pairs:
        return variables
    # Axes with a CRS of their own need no help, unless they only count the cells.
    settled = {name for name, data in variables.items() if _has_crs(data) and not _counts(data)}
    dataset = _with_text_dates(dataset)
    positions = [name for name, v in dataset.variables.items() if v.ndim > 1 and _role(name, v)]
    for dims, (lon, lat) in pairs.items():
        on_cells = [name for name, data in dataset.data_vars.items() if set(dims) <= set(data.dims)]
        names = [name for name in on_cells if name not in settled and name not in positions]
        names = [name for name in names if dataset[name].dtype.kind in "biuf"]
        if not names:
            continue
        lons, lats = _degrees(dataset[lon], dataset[lat], dims, source)
        stated = _stated(dataset, names) if crs is None else [crs]
        axes = _recover(lons, lats, stated, guess=crs is None)
        if axes is None and crs is not None:
            if variables.keys() >= set(names):
                continue
            raise InputError(
                f"The cells of {source}, placed by {lon} and {lat}, are not in rows and columns in "
                f"crs={crs}. Give its own projection, or leave the option out to resample it."
            )
        old = [name for name, v in dataset.variables.items() if set(dims) & set(v.dims)]
        rest = dataset.drop_vars(old)
        moved = {name: dataset.variables[name] for name in names}
        if axes is None:
            axes, cells = _nearest(lons.tobytes(), lats.tobytes(), lons.shape)
            moved = {name: _resampled(v, dims, cells) for name, v in moved.items()}
            warnings.warn(
                f"The grid of {', '.join(map(str, names[:3]))} is curvilinear, in no known "
                "projection. It is resampled by nearest neighbour to longitude and latitude, at "
                "half its cell size. If it has a projection, add it to the file's name, as in "
                "FILE,crs=EPSG:3035, to keep its own cells.",
                DataWarning,
                stacklevel=2,
            )
        renamed = dict(zip(dims, "xy" if axes.transposed else "yx", strict=True))
        moved = {name: _renamed(variable, renamed) for name, variable in moved.items()}
        rest = rest.drop_dims(["x", "y"], errors="ignore").drop_vars(["x", "y"], errors="ignore")
        mapping = ((), 0, {"crs_wkt": axes.crs.to_wkt()})
        rest = rest.assign(moved).assign_coords(x=axes.x, y=axes.y, spatial_ref=mapping)
        found = raster_variables(rest)
        variables |= {str(name): _with_wrf_totals(found[str(name)], found, rest) for name in names}
    return {
        name: data for name, data in variables.items() if name in settled or name not in positions
    }


def _role(name: Hashable, variable: xr.Variable) -> str | None:
    standard, units = (
        str(variable.attrs.get(key, "")).lower() for key in ("standard_name", "units")
    )
    if variable.dtype.kind not in "iuf" or standard.startswith("grid_"):
        return None
    for role, whole in (("lon", "longitude"), ("lat", "latitude")):
        named = _NAMES[role].search(str(name)) and (not units or units.startswith("deg"))
        if standard == whole or re.fullmatch(_UNITS[role], units) or named:
            return role
    return None


def _position_pairs(dataset: xr.Dataset) -> dict[tuple[Hashable, ...], tuple[Hashable, Hashable]]:
    """Name the longitudes and latitudes for each two dimensions that have them."""
    bounds = {(v.attrs | v.encoding).get("bounds") for v in dataset.variables.values()}
    found: dict[tuple[Hashable, ...], dict[str, Hashable]] = {}
    # Coordinates come before other variables, and `latitude` before `latitude_centroid`.
    for name in sorted(dataset.variables, key=lambda n: (n not in dataset.coords, len(str(n)))):
        variable = dataset.variables[name]
        is_bounds = name in bounds or re.search("bnds|bounds|vert", str(name))
        if variable.ndim in (2, 3) and not is_bounds and (role := _role(name, variable)):
            found.setdefault(variable.dims[-2:], {}).setdefault(role, name)
    return {
        dims: (pair["lon"], pair["lat"])
        for dims, pair in found.items()
        if len(pair) == 2 and min(dataset.sizes[dim] for dim in dims) > 1
    }


def _has_crs(data: xr.DataArray) -> bool:
    with suppress(CRSError, KeyError, InputError):
        return raster_crs(data) is not None
    return False


def _counts(data: xr.DataArray) -> bool:
    axes = [data[dim].to_numpy() for dim in data.dims[-2:]]
    return all(a.dtype.kind in "iuf" and a[0] in (0, 1) and (np.diff(a) == 1).all() for a in axes)


def _with_text_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Make an axis of dates that are written as text, as WRF's ``Times`` are."""
    if "Times" not in dataset.variables or dataset["Times"].ndim != 1:
        return dataset
    texts, dim = dataset["Times"].to_numpy().astype(str), dataset["Times"].dims[0]
    times = pd.to_datetime(texts, format=_WRF_DATE, errors="coerce")
    if times.isna().any():  # Static fields are dated in the year 0.
        return dataset
    return dataset.drop_vars(["Times", "XTIME"], errors="ignore").assign_coords({dim: times})


def _with_wrf_totals(
    data: xr.DataArray, others: dict[str, xr.DataArray], dataset: xr.Dataset
) -> xr.DataArray:
    """Say in CF's terms that WRF's accumulations run from the start of the simulation."""
    described = str(data.attrs.get("description", ""))
    begun = pd.to_datetime(
        str(dataset.attrs.get("SIMULATION_START_DATE")), format=_WRF_DATE, errors="coerce"
    )
    if pd.isna(begun) or "Time" not in data.coords or not described.startswith("ACCUMULATED"):
        return data
    attrs = data.attrs | {"cell_methods": "time: sum"}
    size = dataset.attrs.get("BUCKET_MM" if attrs.get("units") == "mm" else "BUCKET_J", 0)
    if size > 0 and f"I_{data.name}" in others:  # Full buckets are counted apart.
        data = data.copy(data=data.to_numpy() + size * others[f"I_{data.name}"].to_numpy())
    ends = data["Time"].to_numpy()
    starts = np.full_like(ends, begun.to_datetime64())
    if "prec_acc_dt" in described:
        starts = ends - np.timedelta64(round(60 * dataset.attrs.get("PREC_ACC_DT", 0)), "s")
    return data.assign_attrs(attrs).assign_coords(
        time_start=("Time", starts), time_end=("Time", ends)
    )


def _degrees(
    lon: xr.DataArray, lat: xr.DataArray, dims: tuple[Hashable, ...], source: object
) -> tuple[Floats, Floats]:
    """Read the positions, with NaN in both where either is a fill value."""
    read = []
    for position in (lon.variable, lat.variable):
        if position.ndim == 3:
            if not np.allclose(position[0], position[-1], rtol=0, atol=1e-4, equal_nan=True):
                raise InputError(
                    f"The cells of {source} move along {position.dims[0]!r}, as those of a moving "
                    "nest do. Give a domain that stays in place."
                )
            position = position[0]
        read.append(position.transpose(*dims).to_numpy().astype(float))
    known = (np.abs(read[0]) <= 720) & (np.abs(read[1]) <= 90)
    lons, lats = (np.where(known, values, np.nan) for values in read)
    if min(known.any(axis=0).sum(), known.any(axis=1).sum()) < 2:
        raise InputError(
            f"{lon.name} and {lat.name} of {source} hold too few longitudes and latitudes in "
            "degrees to place its cells. Repair them, or leave the file out."
        )
    return lons, lats


def _stated(dataset: xr.Dataset, names: list[Hashable]) -> Iterator[Any]:
    """Give the projections that a file mentions. Each is still checked against the positions."""
    for attrs in (dataset[names[0]].attrs, *(v.attrs for v in dataset.variables.values())):
        if "grid_mapping_name" in attrs or "crs_wkt" in attrs:
            with suppress(CRSError, KeyError):
                yield CRS.from_cf(attrs)
    attrs = dataset.attrs
    yield from (
        v for k, v in attrs.items() if re.match("crs$|proj", k, re.I) and isinstance(v, str)
    )
    with suppress(KeyError, TypeError, ValueError):
        usual = {"pole": np.copysign(90, attrs["TRUELAT1"]), "MOAD_CEN_LAT": attrs["TRUELAT1"]}
        yield _WRF[int(attrs["MAP_PROJ"])].format_map(usual | attrs) + " +R=6370000"


def _recover(lons: Floats, lats: Floats, stated: Any, guess: bool) -> _Axes | None:
    """Find axes on which every known position lies."""
    for crs in stated:
        if axes := _regular(lons, lats, crs):
            return axes
    if not guess:
        return None
    # Files with gaps must all come to the same CRS, whichever rows each of them has.
    if not np.isnan(lons).any() and (axes := _separable(lons, lats)):
        return axes
    found = (_regular(lons, lats, crs) for crs in (*_USUAL, _WGS84))
    return next(filter(None, found), None) or _separable(lons, lats)


def _regular(lons: Floats, lats: Floats, given: Any) -> _Axes | None:
    """Fit evenly spaced axes in a CRS, to a sample of the positions."""
    known = np.flatnonzero(~np.isnan(lons))
    known = known[np.linspace(0, known.size - 1, min(known.size, 20_011)).astype(int)]
    try:
        crs = CRS.from_user_input(given)
        x, y = transformer(CRS(_WGS84), crs).transform(lons.flat[known], lats.flat[known])
    except ProjError:
        return None
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return None
    rows, columns = zip(np.unravel_index(known, lons.shape), lons.shape, strict=True)
    for transposed in (False, True):
        along_x, along_y = (rows, columns) if transposed else (columns, rows)
        xs, ys = _line(x, *along_x), _line(y, *along_y)
        if xs is not None and ys is not None:
            return _Axes(xs, ys, crs, transposed)
    return None


def _line(positions: Floats, indices: Integers, size: int) -> Floats | None:
    if not np.ptp(indices) or not np.ptp(positions):
        return None
    step, first = np.polyfit(indices, positions, 1)
    axis = first + step * np.arange(size)
    return axis if np.abs(axis[indices] - positions).max() < _SLACK * abs(step) else None


def _separable(lons: Floats, lats: Floats) -> _Axes | None:
    """Find axes of longitude and latitude, however spaced, that were merely repeated."""
    for transposed in (False, True):
        axes = []
        for values in (lons.T, lats) if transposed else (lons, lats.T):
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            if (high - low).max() < _SLACK * np.abs(np.diff(low)).min():
                axes.append((low + high) / 2)
        if len(axes) == 2:
            return _Axes(axes[0], axes[1], CRS(_WGS84), transposed)
    return None


def _on_sphere(lons: Floats, lats: Floats) -> Floats:
    lons, lats = np.broadcast_arrays(np.radians(lons), np.radians(lats))
    return np.stack([np.cos(lats) * np.cos(lons), np.cos(lats) * np.sin(lons), np.sin(lats)], -1)


@lru_cache(maxsize=1)  # The files of a series have the same cells.
def _nearest(lon_bytes: bytes, lat_bytes: bytes, shape: tuple[int, int]) -> tuple[_Axes, Integers]:
    """Lay out finer cells, and give the flat index of the old cell under each, or -1.

    At half the spacing, the centre of an old cell keeps its own value.
    """
    from scipy.spatial import KDTree  # Slow to load, and other grids do without it.

    lons, lats = (np.frombuffer(values).reshape(shape) for values in (lon_bytes, lat_bytes))
    centres = _on_sphere(lons, lats)
    gaps = [np.linalg.norm(np.gradient(centres, axis=axis), axis=-1) for axis in (0, 1)]
    usual = [np.median(gap[gap > 0]) if (gap > 0).any() else 0.0 for gap in gaps]
    step = np.degrees(min(usual)) / 2
    # A ring of cells without values, so that the edge is not smeared outwards.
    ringed = np.pad(centres, ((1, 1), (1, 1), (0, 0)), "reflect", reflect_type="odd").reshape(-1, 3)
    index = np.pad(np.arange(lons.size).reshape(shape), 1, constant_values=-1).ravel()
    known = ~np.isnan(ringed[:, 0])
    radius = (
        0.6 * np.nan_to_num(np.hypot(gaps[0], gaps[1]), nan=np.hypot(usual[0], usual[1])).ravel()
    )

    margin = np.degrees(max(usual))
    south, north = max(np.nanmin(lats) - margin, -90), min(np.nanmax(lats) + margin, 90)
    stretch = 1 / max(np.cos(np.radians(np.clip(0, south, north))), 0.01)
    circle = np.unique(lons[~np.isnan(lons)] % 360)
    empty = np.diff(circle, append=circle[0] + 360)
    side = margin / max(np.cos(np.radians(max(-south, north))), 0.01)
    west = circle[(empty.argmax() + 1) % circle.size] - side
    width = min(360 - empty.max() + 2 * side, 360)
    if not step or width * (north - south) > MOST_CELLS * stretch * step**2:
        raise InputError(
            f"A curvilinear grid of {shape[0]} by {shape[1]} cells cannot be resampled to at most "
            f"{MOST_CELLS:,} regular ones. Cut out the area that you need, or regrid it first."
        )
    nx, ny = int(np.ceil(width / (step * stretch))), int(np.ceil((north - south) / step))
    x = west + width * (np.arange(nx) + 0.5) / nx
    y = south + (north - south) * (np.arange(ny) + 0.5) / ny
    tree, index = KDTree(ringed[known]), np.append(index[known], -1)
    cells = np.empty((ny, nx), dtype=np.int32)
    for row, latitude in enumerate(y):
        distance, found = tree.query(_on_sphere(x, latitude), distance_upper_bound=radius.max())
        cells[row] = np.where(distance <= radius[index[found]], index[found], -1)
    return _Axes(x, y, CRS(_WGS84)), cells


def _renamed(variable: xr.Variable, dims: dict[Hashable, str]) -> xr.Variable:
    variable = variable.copy(deep=False)
    variable.dims = tuple(dims.get(dim, dim) for dim in variable.dims)
    for held in (variable.attrs, variable.encoding):
        for key in ("coordinates", "crs", "grid_mapping"):
            held.pop(key, None)
    return variable


def _resampled(variable: xr.Variable, dims: tuple[Hashable, ...], cells: Integers) -> xr.Variable:
    order = (*(dim for dim in variable.dims if dim not in dims), *dims)
    values = indexing.LazilyIndexedArray(_Resampled(variable, order, cells))
    return xr.Variable(order, values, variable.attrs, {"dtype": variable.dtype} | variable.encoding)


class _Resampled(xr.backends.BackendArray):
    """A variable on new cells, which reads only the old ones under those asked for."""

    def __init__(self, old: xr.Variable, dims: tuple[Hashable, ...], cells: Integers) -> None:
        self.old, self.dims, self.cells = old, dims, cells
        self.shape = (*(old.sizes[dim] for dim in dims[:-2]), *cells.shape)
        self.dtype = np.result_type(old.dtype, np.float32)

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        cells = np.asarray(self.cells[key[-2:]])
        inside = cells >= 0
        places = np.divmod(
            np.where(inside, cells, cells.max(initial=0)), self.old.sizes[self.dims[-1]]
        )
        box = [slice(int(p.min()), int(p.max()) + 1) if p.size else slice(1) for p in places]
        block = self.old.isel(dict(zip(self.dims, (*key[:-2], *box), strict=True))).load()
        rows, columns = (place - (part.start or 0) for place, part in zip(places, box, strict=True))
        values = block.transpose(..., *self.dims[-2:]).to_numpy()[..., rows, columns]
        return np.where(inside, values, np.nan).astype(self.dtype, copy=False)
