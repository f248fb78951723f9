"""Read GRIB messages as CF variables, with valid times, periods, levels and members."""

import mmap
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pyproj import CRS
from xarray.core import indexing

from mlfusion.core.arrays import Floats
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.io.rasters.gdal import cell_centres, open_raster

GRIB_SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2")
_START = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
# WMO code table 4.4, and in edition 1 table 4.
_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1, 254: 1}
# Code table 4.10, and in edition 1 table 5.
_METHODS = {0: "mean", 1: "sum", 2: "maximum", 3: "minimum"}
_METHODS_1 = {3: "mean", 4: "sum"}
_STEP_TYPES = {"mean": "avg", "sum": "accum", "maximum": "max", "minimum": "min"}
# Where each product template has the end of its period, and which templates number a member.
_PERIOD_AT = {8: 15, 9: 22, 10: 16, 11: 18, 12: 17}
_WITH_MEMBER = (1, 11)


class _Message(NamedTuple):
    """One field. Times are seconds since 1970, and `start` is `end` for an instant."""

    band: int
    element: str
    surface: str
    level: float
    member: int | None
    method: str
    run: int
    start: int
    end: int
    attrs: dict[str, Any]


def is_grib(head: bytes) -> bool:
    """Whether a file begins with a GRIB message, perhaps after a bulletin's heading."""
    return bool(_START.search(head[:256]))


@contextmanager
def open_grib(file: Path) -> Iterator[list[tuple[str, xr.DataArray]]]:
    """Give the variables of a GRIB file, in the units that it stores, without reading them."""
    with ExitStack() as stack:
        fields: dict[tuple[str, str, str, int], tuple[Any, Any, list[_Message]]] = {}
        for number, (part, grid, products) in enumerate(_parts(file, stack), 1):
            parallels = _gaussian_latitudes(file, grid, edition=1 if products[0] else 2)
            raster = stack.enter_context(open_raster(part, "GRIB", USE_IDX="NO"))
            if raster.count < len(products):
                raise OSError(f"only {raster.count} of its {len(products)} messages can be read")
            axes = cell_centres(raster)
            if parallels is not None:  # GDAL spaces them evenly, and ends half a cell out.
                first = np.abs(parallels - axes["y"][0]).argmin()
                axes["y"] = parallels[first : first + raster.height]
            for band in raster.indexes:
                product = products[band - 1] if len(products) == raster.count else b""
                found = _message(band, raster.tags(band), product)
                key = found.element, found.surface, found.method or "instant", number
                fields.setdefault(key, (raster, axes, []))[2].append(found)
        layers = []
        for key, (raster, axes, messages) in fields.items():
            # A name says no more than what tells it from the other fields of its element.
            alike = [other for other in fields if other[0] == key[0]]
            telling = [str(word) for i, word in enumerate(key) if any(o[i] != word for o in alike)]
            name = "_".join([key[0], *telling])
            layers.append((name, _variable(name, raster, axes, messages)))
        yield layers


def _parts(file: Path, stack: ExitStack) -> list[tuple[Path, bytes, list[bytes]]]:
    """Return a file for each grid, since GDAL puts all messages on the grid of the first.

    Each comes with the definitions that GDAL hides: of the grid, and of products in edition 1.
    """
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        grids: dict[bytes, list[tuple[slice, bytes]]] = defaultdict(list)
        for span, grid, product in _scan(data):
            grids[grid].append((span, product))
        paths = [file]
        if len(grids) > 1:
            folder = Path(stack.enter_context(TemporaryDirectory(prefix="mlfusion-")))
            paths = [folder / f"{i}_{file.name}" for i in range(len(grids))]
            for path, messages in zip(paths, grids.values(), strict=True):
                with path.open("wb") as part:
                    part.writelines(data[span] for span, _ in messages)
    products = [[product for _, product in messages] for messages in grids.values()]
    return list(zip(paths, grids, products, strict=True))


def _gaussian_latitudes(file: Path, grid: bytes, edition: int) -> Floats | None:
    """Return all parallels of a Gaussian grid from north to south, and refuse a reduced one."""
    from scipy.special import roots_legendre

    kind, columns, half = (
        (grid[:1], grid[1:3], grid[20:22])
        if edition == 1
        else (grid[12:14], grid[30:34], grid[67:71])
    )
    if set(columns) == {255}:
        raise InputError(
            f"{file} is on a reduced grid, whose rows differ in length. Download it on a regular "
            f"grid, or convert it: cdo setgridtype,regular {file} regular.grib"
        )
    if int.from_bytes(kind) != (4 if edition == 1 else 40) or not 0 < int.from_bytes(half) <= 8000:
        return None
    return np.degrees(np.arcsin(roots_legendre(2 * int.from_bytes(half))[0]))[::-1]


def _scan(data: mmap.mmap) -> Iterator[tuple[slice, bytes, bytes]]:
    """Give each message's bytes, its grid definition, and its product definition in edition 1."""

    def section(at: int, digits: int) -> bytes:
        return data[at : at + max(digits, int.from_bytes(data[at : at + digits]))]

    end = 0
    while found := _START.search(data[end : end + 65536]):
        start = end + found.start()
        if data[start + 7] == 1:
            length = int.from_bytes(data[start + 4 : start + 7])
            product = section(start + 8, 3)
            has_grid = len(product) > 7 and product[7] & 128
            grid = section(start + 8 + len(product), 3)[5:32] if has_grid else product[6:7]
            if length >> 23 and data[start + length - 4 : start + length] != b"7777":
                # A very long message counts in units of 120 bytes.
                length = data.find(b"7777", start + (length & 0x7FFFFF) * 120 - 124) + 4 - start
        else:
            length, product = int.from_bytes(data[start + 8 : start + 16]), b""
            at = start + 16
            while data[at + 4 : at + 5] in (b"\x01", b"\x02"):
                at += len(section(at, 4))
            grid = section(at, 4)
        end = start + length
        if length < 16 or data[end - 4 : end] != b"7777":
            raise OSError(f"the GRIB message at byte {start:,} is cut short")
        yield slice(start, end), grid, product


def _message(band: int, tags: dict[str, str], product: bytes) -> _Message:
    run, end = (int(tags[f"GRIB_{key}_TIME"].split()[0]) for key in ("REF", "VALID"))
    element, title = tags["GRIB_ELEMENT"], tags.get("GRIB_COMMENT", "").rpartition(" [")[0]
    template = int(tags.get("GRIB_PDS_PDTN", -1))
    values = [int(value) for value in tags.get("GRIB_PDS_TEMPLATE_ASSEMBLED_VALUES", "").split()]
    if template in (*_WITH_MEMBER, *_PERIOD_AT) and len(values) < _PERIOD_AT.get(template, 5) + 12:
        raise OSError(f"the description of GRIB message {band} is damaged")
    discipline = tags.get("GRIB_DISCIPLINE", "").partition("(")[0]
    method, start, member = "", end, values[16] if template in _WITH_MEMBER else None
    attrs: dict[str, Any] = {}
    if template in _PERIOD_AT:
        process, _, unit, length = values[_PERIOD_AT[template] + 8 :][:4]
        method = _METHODS.get(process, "")
        begun = run + int(tags["GRIB_FORECAST_SECONDS"].split()[0])
        start = end - length * _SECONDS[unit] if unit in _SECONDS else begun
    elif len(product) > 20:
        if product[20] in (2, 3, 4) and product[17] in _SECONDS:
            method = _METHODS_1.get(product[20], "")
            start, end = (run + step * _SECONDS[product[17]] for step in product[18:20])
        if len(product) > 50 and product[4] == 98 and product[40] == 1:  # ECMWF's extension
            member = product[49]
    elif discipline == "209" and (period := re.search(r"QPE_?(\d+)([HM])", element)):
        # MRMS states the period only in the name.
        method, start = "sum", end - int(period[1]) * (3600 if period[2] == "H" else 60)
    # GDAL writes the length of the period into the names, which would split a series.
    if period := re.match(r"(\d+) (?:hr|min|day|mon|yr) ", title):
        element, title = re.sub(rf"{period[1]}[a-z]?$", "", element), title[period.end() :]
    if element == "unknown" and values:
        element = f"parameter_{discipline}_{values[0]}_{values[1]}"
    if units := _units(tags.get("GRIB_UNIT", ""), is_summed=method == "sum"):
        attrs["units"] = units
    if discipline == "209" and units.startswith("mm"):
        attrs["valid_min"] = 0.0  # MRMS marks cells that no radar sees with negative rain.
    if method:
        attrs |= {"cell_methods": f"time: {method}", "GRIB_stepType": _STEP_TYPES[method]}
    heights, _, surface = tags.get("GRIB_SHORT_NAME", "").rpartition("-")
    top = re.match(r"-?[\d.]+(?:e[-+]\d+)?", heights)
    level = float(top[0]) if top else 0.0
    attrs["long_name"] = title
    return _Message(band, element, surface, level, member, method, run, start, end, attrs)


def _units(text: str, is_summed: bool) -> str:
    """Write ``[kg/(m^2)]`` as ``kg m-2``. A rate for each second, once summed, is an amount."""
    text = text.strip("[]")
    if not re.fullmatch(r"[A-Za-z\d^*() ]+/[A-Za-z\d^*() ]+", text):
        return "" if text == "-" else text.replace("^", "")
    above, below = (re.findall(r"([A-Za-z]+|^1)\^?(\d*)", side) for side in text.split("/"))
    if is_summed and ("s", "") in below:
        below.remove(("s", ""))
    terms = [unit + power for unit, power in above if unit != "1"]
    return " ".join([*terms, *(f"{unit}-{power or 1}" for unit, power in below)])


def _variable(name: str, raster: Any, axes: Any, messages: list[_Message]) -> xr.DataArray:
    """Arrange the messages of one field by time, level and member."""
    # Of those for one time, the latest run and the shortest period are kept.
    best: dict[int, tuple[bool, int, int]] = {}
    ranks = [(m.start < m.end, m.run, m.start) for m in messages]
    for message, rank in zip(messages, ranks, strict=True):
        best[message.end] = max(rank, best.get(message.end, rank))
    if any(m.run != best[m.end][1] for m in messages):
        warnings.warn(
            f"The GRIB field {name} has several forecasts for one time. The latest is taken.",
            DataWarning,
            stacklevel=2,
        )
    slots: dict[tuple[int, float, int | None], list[int]] = defaultdict(list)
    for message, rank in zip(messages, ranks, strict=True):
        if rank == best[message.end]:
            slots[message.end, message.level, message.member].append(message.band)
    # Fields that nothing tells apart are counted, unless they merely repeat each other.
    repeats = (raster.read([bands[0], other]) for bands in slots.values() for other in bands[1:])
    differ = any(not np.array_equal(one, two, equal_nan=True) for one, two in repeats)
    placed = {
        (end, level, member or 0, i): band
        for (end, level, member), bands in slots.items()
        for i, band in enumerate(bands if differ else bands[:1])
    }
    labels = [sorted(set(axis)) for axis in zip(*placed, strict=True)]
    places = [{label: i for i, label in enumerate(axis)} for axis in labels]
    table = np.zeros([len(axis) for axis in labels], dtype=int)
    for key, band in placed.items():
        table[tuple(place[label] for place, label in zip(places, key, strict=True))] = band

    ends, starts = np.array([labels[0], [best[end][2] for end in labels[0]]], "datetime64[s]")
    dims = ("time", "level", "member", "message")
    coords: dict[str, Any] = dict(zip(dims, [ends, *labels[1:]], strict=True))
    if (starts < ends).any():
        coords |= {"time_start": ("time", starts), "time_end": ("time", ends)}
    attrs = dict(messages[0].attrs)
    if raster.crs:
        crs = CRS.from_user_input(raster.crs.to_wkt())
        # Weather models take the Earth for a sphere, but their places are those of WGS 84.
        attrs["crs"] = "EPSG:4326" if crs.is_geographic and not crs.is_derived else crs.to_wkt()
    values = indexing.LazilyIndexedArray(_Messages(raster, table))
    variable = xr.Variable((*dims, "y", "x"), values, attrs)
    data = xr.DataArray(variable, coords | axes, name=name)
    data = data.isel({dim: 0 for dim in dims[1:] if data.sizes[dim] == 1})
    data.encoding = {"chunks": raster.shape}
    return data


class _Messages(xr.backends.BackendArray):
    """Bands laid out as in a table of their numbers, where 0 stands for a missing message."""

    def __init__(self, raster: Any, table: np.ndarray) -> None:
        self.raster, self.table = raster, table
        self.shape, self.dtype = (*table.shape, *raster.shape), np.dtype(np.float32)

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        bands, cells = np.asarray(self.table[key[:-2]]), key[-2:]
        shape = np.broadcast_to(0, self.raster.shape)[cells].shape
        values = np.full((*bands.shape, *shape), np.nan, self.dtype)
        for place, band in np.ndenumerate(bands):
            if band:  # A message is unpacked whole in any case.
                values[place] = self.raster.read(int(band), masked=True).filled(np.nan)[cells]
        return values
