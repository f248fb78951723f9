import json

import numpy as np
import pytest
from matplotlib.path import Path
from pyproj import CRS

from mlfusion import DataWarning, InputError
from mlfusion.core.data.crs import reproject
from mlfusion.io.polygons import read_polygons


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def feature(*rings, kind="Polygon", **properties):
    geometry = {"type": kind, "coordinates": list(rings)}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def collection(*features, **more):
    return {"type": "FeatureCollection", "features": list(features), **more}


def test_holes_and_parts(tmp_path):
    lake = feature([box(0, 0, 4, 4), box(1, 1, 3, 3)], [box(5, 0, 6, 1)[:-1]], kind="MultiPolygon")
    (tmp_path / "a.geojson").write_text(json.dumps(lake), encoding="utf-8-sig")
    (polygon,) = read_polygons(tmp_path / "a.geojson")
    assert polygon.area == 13
    assert polygon.bounds.tolist() == [0, 0, 6, 4]
    points = [[0.5, 2], [2, 2], [5.5, 0.5], [4.5, 0.5], [np.nan, np.nan]]
    assert polygon.contains(points).tolist() == [True, False, True, False, False]


def test_a_ragged_outline_agrees_with_matplotlib():
    random = np.random.default_rng(0)
    star = random.uniform(1, 5, 50) * np.exp(2j * np.pi * np.arange(50) / 50)
    ring, points = np.column_stack([star.real, star.imag]), random.uniform(-5, 5, (2000, 2))
    (polygon,) = read_polygons(feature(ring.tolist()))
    np.testing.assert_array_equal(polygon.contains(points), Path(ring).contains_points(points))


def test_a_point_on_a_shared_edge_counts_once():
    halves = feature([[0, 0], [3, 0], [3, 7]]), feature([[0, 0], [3, 7], [0, 7]])
    points = np.linspace(0.01, 0.99, 99)[:, None] * [3, 7]
    assert (sum(half.contains(points) for half in read_polygons(collection(*halves))) == 1).all()


def test_names():
    ring = box(0, 0, 1, 1)
    areas = collection(feature(ring, NAME="a", code=7), feature(ring, NAME="a"), feature(ring))
    assert [polygon.name for polygon in read_polygons(areas)] == ["a", "a_2", "3"]
    assert read_polygons(areas, name="code")[0].name == "7"
    with pytest.raises(InputError, match="no property 'basin'"):
        read_polygons(areas, name="basin")


def test_coordinate_systems():
    utm, degrees = CRS("EPSG:32632"), CRS("EPSG:4326")
    square = feature(box(500_000, 5_000_000, 501_000, 5_001_000))
    stated = collection(square, crs={"properties": {"name": "urn:ogc:def:crs:EPSG::32632"}})
    points = reproject(np.array([[500_990.0, 5_000_500], [501_010, 5_000_500]]), utm, degrees)
    for (polygon,) in read_polygons(stated), read_polygons(square, crs=utm):
        assert polygon.contains(points, degrees).tolist() == [True, False]
        assert polygon.to_crs(degrees).to_crs(utm).area == pytest.approx(1e6)
    assert read_polygons(feature(box(0, 0, 9, 9)), crs="metres")[0].crs is None
    assert read_polygons(feature(box(-10, 0, 10, 1)))[0].contains([[355, 0.5]])
    with pytest.raises(InputError, match="not longitude and latitude"):
        read_polygons(square, crs=degrees)


def test_refusals_and_other_geometries(tmp_path):
    point = feature(1, 2, kind="Point")
    with pytest.warns(DataWarning, match="not polygons"):
        assert len(read_polygons(collection(point, feature(box(0, 0, 1, 1))))) == 1
    (tmp_path / "a.dxf").write_bytes(b"\x00\x00'\n\xff")
    for source, cause in [
        (point, "no polygon"),
        (feature([[0, 0], [1, None], [1, 1]]), "not valid"),
        ([1, 2], "not valid"),
        (feature(box(-35, 146, -34, 147)), "swapped"),
        (tmp_path / "a.dxf", "not GeoJSON"),
        (tmp_path / "none.geojson", "Cannot read"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_polygons(source)
