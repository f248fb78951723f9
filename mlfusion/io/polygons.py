"""Read named areas from GeoJSON or a GIS file, and say which points lie in them."""

import json
import os
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from pyproj import CRS

from mlfusion.core.arrays import Floats, Mask
from mlfusion.core.data.crs import parse_crs, reproject
from mlfusion.core.errors import DataWarning, InputError
from mlfusion.io.vectors import VECTOR_SUFFIXES, read_layer

_NAME_KEYS = ("name", "id")
_EDGES_PER_RING = 64  # at least, when reprojected, since a straight edge becomes a curve


@dataclass(frozen=True, eq=False)
class Polygon:
    """A named area of one or more parts.

    Attributes
    ----------
    name : str
    parts : list of list of ndarray of shape (n_vertices, 2)
        Each part's closed rings: its outline, and then its holes.
    crs : pyproj.CRS or None
        None for a local plane.
    properties : dict
        Those of the feature.
    """

    name: str
    parts: list[list[Floats]] = field(repr=False)
    crs: CRS | None = field(default=None, repr=False)
    properties: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def bounds(self) -> Floats:
        """West, south, east and north, in `crs`."""
        vertices = np.vstack([rings[0] for rings in self.parts])
        return np.concatenate([vertices.min(axis=0), vertices.max(axis=0)])

    @property
    def area(self) -> float:
        """The area without the holes, in the units of `crs` squared."""
        return sum(_area(outline) - sum(map(_area, holes)) for outline, *holes in self.parts)

    def to_crs(self, crs: CRS | None) -> Self:
        """Return the same area in another CRS. An unknown CRS is taken to be the other."""
        if crs is None or self.crs is None or crs == self.crs:
            return self
        parts = [[reproject(_densify(r), self.crs, crs) for r in rings] for rings in self.parts]
        if not all(np.isfinite(ring).all() for rings in parts for ring in rings):
            raise InputError(
                f"Polygon {self.name!r} lies outside the area of the CRS {crs.name!r}. Check "
                "its CRS, and that x is east and y is north."
            )
        return replace(self, parts=parts, crs=crs)

    def contains(self, points: Floats, crs: CRS | None = None) -> Mask:
        """Say which points of shape (n, 2), in `crs` or else the polygon's own, lie inside.

        A point on an edge that two polygons share belongs to exactly one of them.
        """
        x, y = reproject(np.asarray(points, dtype=float), crs, self.crs).T
        order = np.argsort(y)
        x, y = x[order], y[order]
        inside = np.zeros(len(x), dtype=bool)
        for rings in self.parts:
            if self.crs is not None and self.crs.is_geographic:
                with np.errstate(invalid="ignore"):
                    x = x - 360 * np.floor((x - rings[0][:, 0].min()) / 360)
            inside[order] |= _crossed_oddly(rings, x, y)
        return inside


def read_polygons(
    source: str | os.PathLike[str] | Mapping[str, Any], *, name: str | None = None, crs: Any = None
) -> list[Polygon]:
    """Read the polygons and multipolygons of a GeoJSON, shapefile, GeoPackage or KML file.

    Parameters
    ----------
    source : path, mapping or object with ``__geo_interface__``
        A feature collection, a feature or a geometry; or a local file, which unless it is
        GeoJSON may be zipped. ``FILE:LAYER`` takes one layer, and a last ``:PROPERTY`` is `name`.
    name : str, optional
        The property that names the features. By default ``name`` or ``id`` in any case, else
        the feature's id, else its number from 1. A repeated name gets ``_2``, ``_3`` and so on.
    crs : str or pyproj.CRS, optional
        That of a file which states none and cannot be in degrees. With ``"metres"``, such a
        file is on the local plane whatever its numbers. Otherwise it is in longitude and
        latitude, as RFC 7946 has it for GeoJSON.

    Returns
    -------
    list of Polygon
        In the file's order. Features without an area are left out, with a warning.
    """
    label, document, key = _load(source)
    try:
        features = _features(document)
        shapes = [_parts(feature.get("geometry")) for feature in features]
        properties = [dict(feature.get("properties") or {}) for feature in features]
        stated = (document.get("crs") or {}).get("properties", {}).get("name")
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{label} is not valid GeoJSON or has a broken shape. Each polygon needs rings of "
            "three or more finite [x, y] pairs. Export it again from a GIS."
        ) from error
    if not any(shapes):
        raise InputError(f"{label} holds no polygon. Give areas, not points or lines.")
    if skipped := sum(not parts for parts in shapes):
        message = f"{label} has {skipped} features that are not polygons, which are left out."
        warnings.warn(message, DataWarning, stacklevel=2)
    vertices = np.vstack([ring for parts in shapes for rings in parts for ring in rings])
    system = _resolve_crs(label, stated or getattr(source, "crs", None), crs, vertices)
    names = _names(label, features, properties, name or key)
    return [
        Polygon(title, parts, system, extra)
        for title, parts, extra in zip(names, shapes, properties, strict=True)
        if parts
    ]


def _load(source: Any) -> tuple[str, Any, str | None]:
    """Return a source's name for messages, its GeoJSON, and the property that its path names."""
    source = getattr(source, "__geo_interface__", source)
    if not isinstance(source, str | os.PathLike):
        return "The mapping of polygons", source, None
    try:
        file, choices = _split(os.fspath(source))
        if file.suffix.lower() in VECTOR_SUFFIXES:
            document, choices = read_layer(file, choices)
        else:
            document = _read_json(file)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
    return str(file), document, ":".join(choices) or None


def _split(source: str) -> tuple[Path, list[str]]:
    """Take ``FILE:LAYER:PROPERTY`` apart. A file's own name may have colons."""
    words = source.split(":")
    for count in range(len(words), 0, -1):
        if (file := Path(":".join(words[:count])).expanduser()).is_file():
            return file, words[count:]
    return Path(source).expanduser(), []


def _read_json(file: Path) -> Any:
    # Not through GDAL, which does not tell whether the file stated its CRS.
    try:
        return json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file} is not GeoJSON in UTF-8. Give that, or a file that ends in "
            f"{', '.join(VECTOR_SUFFIXES)}."
        ) from error


def _features(document: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    if document["type"] == "FeatureCollection":
        return list(document["features"])
    return [document if document["type"] == "Feature" else {"geometry": document}]


def _parts(geometry: Mapping[str, Any] | None) -> list[list[Floats]]:
    if geometry is None:
        return []
    if geometry["type"] == "GeometryCollection":
        return [part for member in geometry["geometries"] for part in _parts(member)]
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        return []
    parts = [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]
    return [[_ring(ring) for ring in rings] for rings in parts if len(rings)]


def _ring(positions: Any) -> Floats:
    ring = np.array([position[:2] for position in positions], dtype=float)
    if ring.shape[1:] != (2,) or len(ring) < 3 or not np.isfinite(ring).all():
        raise ValueError("not a ring")
    return ring if (ring[0] == ring[-1]).all() else np.vstack([ring, ring[:1]])


def _resolve_crs(label: str, stated: Any, given: Any, vertices: Floats) -> CRS | None:
    fallback = parse_crs(given)
    if stated is None and given is not None and fallback is None:
        return None
    system = parse_crs(stated or "EPSG:4326")
    if system is None or system.is_projected or (abs(vertices) <= (360, 90)).all():
        return system
    if (abs(vertices) <= (90, 360)).all():
        raise InputError(f"The coordinates of {label} look swapped. Put longitude first.")
    if fallback is not None and fallback.is_geographic:
        raise InputError(
            f"The coordinates of {label} are not longitude and latitude, and it states no "
            "projected CRS. Export it in EPSG:4326, or with its CRS."
        )
    return fallback


def _names(
    label: str, features: list[Mapping[str, Any]], properties: list[dict[str, Any]], key: str | None
) -> list[str]:
    keys = sorted({str(name) for given in properties for name in given})
    if key is not None and key not in keys:
        raise InputError(f"{label} has no property {key!r}. Choose from {keys}.")
    key = key or next((k for wanted in _NAME_KEYS for k in keys if k.lower() == wanted), "")
    names: dict[str, None] = {}
    seen: Counter[str] = Counter()
    for number, (feature, given) in enumerate(zip(features, properties, strict=True), 1):
        choices = given.get(key), feature.get("id"), number
        name = wanted = str(next(choice for choice in choices if choice not in (None, "")))
        while name in names:
            seen[wanted] += 1
            name = f"{wanted}_{seen[wanted] + 1}"
        names[name] = None
    return list(names)


def _area(ring: Floats) -> float:
    x, y = (ring - ring[0]).T
    return float(abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2)


def _densify(ring: Floats) -> Floats:
    along = np.append(0, np.hypot(*np.diff(ring, axis=0).T).cumsum())
    marks = np.union1d(along, np.linspace(0, along[-1], _EDGES_PER_RING))
    return np.column_stack([np.interp(marks, along, axis) for axis in ring.T])


def _crossed_oddly(rings: list[Floats], x: Floats, y: Floats) -> Mask:
    """Cast a ray east from each point. As `y` ascends, an edge meets only a slice of the rays."""
    odd = np.zeros(len(x), dtype=bool)
    for ring in rings:
        edges = np.stack([ring[:-1], ring[1:]], axis=1)
        # Every edge points north, so that both of its polygons compute the same crossing.
        edges = np.where((ring[:-1, 1] > ring[1:, 1])[:, None, None], edges[:, ::-1], edges)
        first, last = np.searchsorted(y, edges[:, :, 1]).T
        for edge in np.flatnonzero(last > first):
            (x0, y0), (x1, y1) = edges[edge]
            rays = slice(first[edge], last[edge])
            odd[rays] ^= x[rays] < x0 + (y[rays] - y0) * (x1 - x0) / (y1 - y0)
    return odd
