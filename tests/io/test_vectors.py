import zipfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely
from pyproj import CRS

from mlfusion import DataWarning, InputError
from mlfusion.io.polygons import read_polygons

pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")
LAKE = shapely.box(10, 45, 14, 49).difference(shapely.box(11, 46, 13, 48))
ISLES = shapely.box(15, 45, 16, 46).union(shapely.box(17, 45, 18, 46))
FIELD = shapely.box(500_000, 5_000_000, 501_000, 5_001_000)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, shapes=(LAKE, ISLES), crs="EPSG:4326", kind="Unknown", **more):
    columns = [np.array(["Léman", "isles"], object), np.array([7, np.nan])]
    columns = [column[: len(shapes)] for column in columns]
    more["driver"] = "KML" if path.endswith(".kml") else None
    wkb = shapely.to_wkb(shapes)
    pyogrio.raw.write(path, wkb, columns, ["Name", "code"], crs=crs, geometry_type=kind, **more)


def pack(path, pattern):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in Path().glob(pattern):
            archive.write(file, f"some folder/{file}")
            archive.writestr(f"__MACOSX/._{file}", "a Finder's notes")


@pytest.mark.parametrize("file", ["a.shp", "a.gpkg", "a.kml", "a.shp b.zip", "a.kml b.kmz"])
def test_each_format_gives_the_same_areas(file):
    write(file.split()[0])
    if " " in file:
        pack(file := file.split()[1], "a.*")
    lake, isles = read_polygons(file)
    assert (lake.name, lake.area, isles.name, isles.area) == ("Léman", 12, "isles", 2)
    points = [[10.5, 47], [12, 47], [47, 10.5]]
    assert lake.contains(points, CRS("EPSG:4326")).tolist() == [True, False, False]


@pytest.mark.parametrize("file", ["a.shp", "a.gpkg"])
def test_the_stated_crs_wins_and_else_that_of_the_sensors(file):
    write(file, [FIELD], "EPSG:32632")
    assert read_polygons(file, crs="EPSG:32633")[0].crs.to_epsg() == 32632
    write(f"bare_{file}", [FIELD], None)
    assert read_polygons(f"bare_{file}", crs="EPSG:32633")[0].crs.to_epsg() == 32633
    assert read_polygons(f"bare_{file}", crs="metres")[0].crs is None


def test_a_layer_and_a_property_are_named_after_the_file():
    write("a.gpkg", layer="basins")
    write("a.gpkg", [shapely.Point(1, 2)], kind="Point", layer="gauges")
    assert [polygon.name for polygon in read_polygons("a.gpkg:code")] == ["7", "2"]
    write("a.gpkg", [ISLES], layer="fields")
    with pytest.raises(InputError, match=r"basins, fields\. Name one, as in a\.gpkg:basins"):
        read_polygons("a.gpkg")
    assert [(p.name, p.area) for p in read_polygons("a.gpkg:fields:code")] == [("7", 2)]
    with pytest.raises(InputError, match="no polygon"):
        read_polygons("a.gpkg:gauges")


def test_all_the_folders_of_a_kml_file_are_read():
    ring = "<LinearRing><coordinates>1,1,90 2,1,90 2,3,90 1,1,90</coordinates></LinearRing>"
    area = f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"
    pin = "<Placemark><Point><coordinates>1,1</coordinates></Point></Placemark>"
    folders = "".join(
        f"<Folder><name>{name}s</name><Placemark><name>{name}</name>{area}</Placemark>{pin}</Folder>"
        for name in ("east", "west")
    )
    Path("a.kml").write_text(f"<?xml version='1.0'?>\n<kml><Document>{folders}</Document></kml>")
    with pytest.warns(DataWarning, match="not polygons"):
        assert [(p.name, p.area) for p in read_polygons("a.kml")] == [("east", 1), ("west", 1)]
    with pytest.warns(DataWarning, match="not polygons"):
        assert [polygon.name for polygon in read_polygons("a.kml:wests")] == ["west"]


def test_damaged_files_are_refused():
    write("a.shp")
    write("a.gpkg")
    Path("alone.shp").write_bytes(whole := Path("a.shp").read_bytes())
    Path("a.shp").write_bytes(whole[:-20])
    Path("a.gpkg").write_bytes(Path("a.gpkg").read_bytes()[:2000])
    Path("other.kml").write_text("<html></html>")
    Path("text.zip").write_text("no archive")
    pack("tables.zip", "a.dbf")
    for file, cause in {
        "a.shp": "cut short",
        "alone.shp": r"Keep its \.shx",
        "a.gpkg": "Export it again",
        "other.kml": r"not a \.kml file",
        "text.zip": "Cannot unzip",
        "tables.zip": r"holds no \.shp",
        "absent.shp": "Check the path",
    }.items():
        with pytest.raises(InputError, match=cause):
            read_polygons(file)
