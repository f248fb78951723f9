"""Read a layer of a shapefile, GeoPackage or KML file, which may be zipped, as GeoJSON features."""

import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlfusion.core.errors import InputError

# GDAL goes by content, and some of its formats point to other files or to the network.
_SIGNATURES = {
    ".shp": rb"\x00\x00\x27\x0a",
    ".gpkg": rb"SQLite format 3\x00",
    ".kml": rb"(?s)(\xef\xbb\xbf)?\s*(<[?!][^<]*)*<(\w+:)?(kml|Document|Folder)\b",
}
_ARCHIVES = (".zip", ".kmz")
VECTOR_SUFFIXES = (*_SIGNATURES, *_ARCHIVES)
_HEAD_BYTES = 4096


def read_layer(file: Path, choices: list[str]) -> tuple[dict[str, Any], list[str]]:
    """Return a file's features as a GeoJSON collection, and the `choices` that named no layer.

    Without a choice, the only layer of polygons is taken, or all the folders of a KML file.
    """
    # They bring their own GDAL and GEOS, which GeoJSON does without.
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError
    from shapely.errors import ShapelyError

    try:
        layers = [
            (path, name, str(kind))
            for path in _datasets(file)
            for name, kind in pyogrio.list_layers(path)
        ]
        is_chosen = bool(choices) and any(choices[0] == name for _, name, _ in layers)
        if is_chosen and len(layers) == len(choices) == 1:  # A column may share the layer's name.
            is_chosen = choices[0] not in pyogrio.read_info(layers[0][0])["fields"]
        if is_chosen:
            layers, choices = [one for one in layers if one[1] == choices[0]], choices[1:]
        layers = [one for one in layers if re.search("Polygon|Surface|Unknown|Collection", one[2])]
        if len(layers) > 1 and not all(path.lower().endswith(".kml") for path, *_ in layers):
            raise _several_layers(file, [name for _, name, _ in layers])
        collection: dict[str, Any] = {"type": "FeatureCollection", "features": []}
        for path, name, _ in layers:
            features, crs = _features(path, name)
            collection["features"] += features
            collection["crs"] = {"properties": {"name": crs}}
    except (DataLayerError, DataSourceError, ShapelyError, UnicodeError) as error:
        is_shapefile = ".shx" in str(error)
        remedy = "Keep its .shx, .dbf and .prj beside it" if is_shapefile else "Export it again"
        cause = "a part of the shapefile is missing or damaged" if is_shapefile else error
        raise InputError(f"Cannot read {file}: {str(cause).rstrip('.')}. {remedy}.") from error
    except (zipfile.BadZipFile, zlib.error, NotImplementedError) as error:
        raise InputError(f"Cannot unzip {file}. Fetch it again, or give its contents.") from error
    return collection, choices


def _several_layers(file: Path, names: list[str]) -> InputError:
    remedy = f"Name one, as in {file}:{names[0]}"
    if len(set(names)) < len(names):
        remedy = "Unzip it, and give one of its files"
    return InputError(f"{file} has several layers of polygons: {', '.join(names)}. {remedy}.")


def _datasets(file: Path) -> list[str]:
    """Return GDAL's paths for a local file, or for the files in an archive."""
    if file.suffix.lower() not in _ARCHIVES:
        with file.open("rb") as stream:
            _check_head(str(file), stream.read(_HEAD_BYTES), file.stat().st_size)
        return [str(file.absolute())]
    paths = []
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            name = Path(member.filename)
            if name.suffix.lower() in _SIGNATURES and not name.name.startswith("._"):
                if member.flag_bits & 1:
                    raise InputError(f"{file} has a password. Unzip it, and give its contents.")
                with archive.open(member) as packed:
                    _check_head(f"{file}/{name}", packed.read(_HEAD_BYTES), member.file_size)
                paths.append(f"/vsizip/{{{file.absolute()}}}/{member.filename}")
    if not paths:
        raise InputError(f"{file} holds no .shp, .gpkg or .kml file. Give one that does.")
    return paths


def _check_head(name: str, head: bytes, size: int) -> None:
    suffix = Path(name).suffix.lower()
    if not re.match(_SIGNATURES[suffix], head):
        raise InputError(f"{name} is not a {suffix} file. Export it again from a GIS.")
    # GDAL reads the lost shapes of a short file as empty ones.
    if suffix == ".shp" and size < 2 * int.from_bytes(head[24:28]):
        raise InputError(f"{name} is cut short. Copy or download it again.")


def _features(path: str, layer: str) -> tuple[list[dict[str, Any]], str | None]:
    import pyogrio.raw
    import shapely

    about, _, shapes, columns = pyogrio.raw.read(path, layer=layer, force_2d=True)
    features = [
        {
            "geometry": None if shape is None else shape.__geo_interface__,
            "properties": dict(zip(about["fields"], map(_plain, values), strict=True)),
        }
        for shape, *values in zip(shapely.from_wkb(shapes), *columns, strict=True)
    ]
    # A GeoPackage has placeholders for a CRS that was never given.
    is_stated = about["crs"] and not re.match(r'\w+\["Undefined', about["crs"])
    return features, about["crs"] if is_stated else None


def _plain(value: Any) -> Any:
    """Spell a cell as JSON would: whole numbers come as floats from a column with gaps."""
    if np.ndim(value) == 0 and pd.isna(value):
        return None
    value = value.item() if isinstance(value, np.number) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value
