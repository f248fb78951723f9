"""Formats as agencies deliver them. Values are made up, except in the test that takes `data`."""

import gzip
import struct
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from pyproj import Transformer

from mlfusion import DataWarning, InputError, read_grid
from mlfusion.features import GridCells
from mlfusion.io.rasters import archives
from mlfusion.io.rasters.reader import open_grids

NORTH_UP = np.float32([[1, 2, 3], [4, 5, -9999]])
ASCENDING = [[4, 5, np.nan], [1, 2, 3]]
VRT = """<VRTDataset rasterXSize="3" rasterYSize="2"><GeoTransform>9.5,1,0,51.5,0,-1</GeoTransform>
<VRTRasterBand dataType="Float32" band="1"><SimpleSource>
<SourceFilename relativeToVRT="1">other.tif</SourceFilename><SourceBand>1</SourceBand>
</SimpleSource></VRTRasterBand></VRTDataset>"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, driver="GTiff", values=NORTH_UP):
    """Cells of one degree, whose first centre is at 10 E, 51 N."""
    transform = rasterio.Affine(1, 0, 9.5, 0, -1, 51.5)
    with rasterio.open(name, "w", driver, 3, 2, 1, "EPSG:4326", transform, "float32", -9999) as out:
        out.write(values, 1)
    return name


def pack(name, *members):
    with zipfile.ZipFile(name, "w") as archive:
        for member in members:
            archive.write(member, f"download/{member}")
            Path(member).unlink()
    return name


def check(data):
    np.testing.assert_array_equal(data.squeeze(), ASCENDING)
    np.testing.assert_allclose([*data.x, *data.y], [10, 11, 12, 50, 51])
    assert "spatial_ref" in data.coords


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        *(("rain.asc", "AAIGrid"), ("rain.txt", "AAIGrid"), ("rain.bil", "EHdr")),
        *(("rain.dat", "ENVI"), ("rain.img", "HFA"), ("rain.sdat", "SAGA"), ("rain", "GTiff")),
    ],
)
def test_gdal_formats_give_the_same_cells(name, driver):
    check(read_grid(f"{write(name, driver)}:rain"))


@pytest.mark.parametrize(
    ("suffix", "driver"), [("bil", "EHdr"), ("dat", "ENVI"), ("txt", "AAIGrid")]
)
def test_a_pattern_skips_headers(suffix, driver):
    for day in (1, 2):
        write(f"rain_2020060{day}.{suffix}", driver)
    assert read_grid("rain_*:rain").time.dt.day.values.tolist() == [1, 2]


@pytest.mark.parametrize(("name", "driver"), [("a.bil", "EHdr"), ("a.dat", "ENVI")])
def test_binary_values_cut_short_are_refused(name, driver):
    file = Path(write(name, driver))
    file.write_bytes(file.read_bytes()[:-4])
    with pytest.raises(InputError, match="is complete"):
        read_grid(name)


def test_a_missing_header_is_named():
    write("a.bil", "EHdr")
    Path("a.hdr").unlink()
    with pytest.raises(InputError, match=r"needs its header, a\.hdr"):
        read_grid("a.bil")


def test_a_table_is_no_grid():
    Path("a.csv").write_text("x,y,z\n0,0,1\n1,0,2\n0,1,3\n1,1,4\n")
    with pytest.raises(InputError, match="format is unknown"):
        read_grid("a.csv")


@pytest.mark.parametrize("name", ["a.vrt", "a.tif", "a.asc", "a"])
def test_a_virtual_raster_is_not_followed_under_any_name(name):
    write("other.tif")
    Path(name).write_text(VRT)
    with pytest.raises(InputError, match="virtual raster"):
        read_grid(name)


@pytest.mark.parametrize("sidecar", ["a.tif.msk", "a.tif.ovr", "a.tif.aux.xml"])
def test_a_sidecar_cannot_name_another_source(sidecar):
    write("other.tif")
    write("a.tif")
    overviews = '<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">other.tif</MDI></Metadata>'
    Path(sidecar).write_text(f"<PAMDataset>{overviews}</PAMDataset>" if "xml" in sidecar else VRT)
    with pytest.raises(InputError, match="other source"):
        read_grid("a.tif")


def test_only_local_files_are_read(tmp_path):
    pack("a.zip", write("a.tif"))
    for source in (f"/vsizip/{tmp_path}/a.zip/download/a.tif", f"file://{tmp_path}/a.zip"):
        with pytest.raises(InputError, match="only local files"):
            read_grid(source)


def netcdf(name, variable, day):
    coords = {"valid_time": [pd.Timestamp(2020, 6, day)], "lat": [50, 51], "lon": [10, 11, 12]}
    xr.Dataset({variable: (tuple(coords), [ASCENDING])}, coords).to_netcdf(name)
    return name


def test_a_zip_gives_the_variables_and_steps_of_all_its_files():
    members = [netcdf(f"{v}_{day}.nc", v, day) for v in ("tp", "t2m") for day in (1, 2)]
    found = read_grid(pack("download.nc", *members))
    assert set(found) == {"tp", "t2m"}
    check(found["tp"].sel(time="2020-06-02"))


def test_the_files_of_a_zip_are_dated_by_their_names():
    pack(
        "a.zip",
        *(write(f"rain_2020-06-0{day}.asc", "AAIGrid") for day in (1, 2)),
        *Path().glob("*.prj"),
    )
    check(read_grid("a.zip:rain").sel(time="2020-06-02"))


def test_zips_with_headers_form_a_series():
    for day in (1, 2):
        write(f"ppt_2020060{day}.bil", "EHdr")
        pack(f"ppt_2020060{day}.zip", *Path().glob(f"ppt_2020060{day}.*"))
    check(read_grid("ppt_*.zip:ppt").sel(time="2020-06-02"))


def test_a_gzip_is_read_and_a_damaged_one_refused():
    packed = gzip.compress(Path(write("rain.tif")).read_bytes())
    Path("rain.tif.gz").write_bytes(packed)
    check(read_grid("rain.tif.gz:rain"))
    check(read_grid("rain.*:rain"))  # The archive beside its contents is not a second step.
    Path("rain.tif.gz").write_bytes(packed[:-20])
    with pytest.raises(InputError, match="damaged"):
        read_grid("rain.tif.gz")


def test_an_archive_is_limited_and_stays_in_its_folder(monkeypatch, tmp_path):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr(f"../../{tmp_path}/out.tif", Path(write("a.tif")).read_bytes())
    check(read_grid("a.zip:out"))
    assert not Path("out.tif").exists()
    monkeypatch.setattr(archives, "MOST_BYTES", 10)
    with pytest.raises(InputError, match="Unpack it yourself"):
        read_grid("a.zip")


def test_groups_inherit_axes_and_tell_equal_names_apart():
    with netCDF4.Dataset("a.HDF5", "w") as root:
        for name, values in (("lat", [50, 51]), ("lon", [10, 11, 12])):
            root.createDimension(name, len(values))
            root.createVariable(name, "f4", name)[:] = values
        for path, shift in (("AM/sm", 0), ("PM/sm", 1), ("PM/Inputs/tb", 2)):
            root.createVariable(path, "f4", ("lat", "lon"))[:] = np.add(ASCENDING, shift)
    assert list(open_grids("a.HDF5")) == ["AM_sm", "PM_sm"]
    check(read_grid("a.HDF5:AM_sm"))
    check(read_grid("a.HDF5:/PM/sm") - 1)
    check(read_grid("a.HDF5:tb") - 2)


def test_smap_is_placed_on_its_own_grid_despite_gaps_in_its_positions():
    x, y = 36032.22 * (np.arange(30) + 0.5), 36032.22 * (np.arange(160, 140, -1) + 0.5)
    lon, lat = Transformer.from_crs(6933, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    for day, seen in ((1, np.s_[2:, :12]), (2, np.s_[:15, 9:])):
        with netCDF4.Dataset(f"SMAP_2020060{day}.h5", "w") as root:
            group = root.createGroup("Retrieval_AM")
            dims = [group.createDimension(f"phony_dim_{i}", n) for i, n in enumerate(lon.shape)]
            for name, values in (("latitude", lat), ("longitude", lon), ("sm", lat / 100)):
                group.createVariable(name, "f4", dims, fill_value=-9999)[seen] = values[seen]
            group["sm"].coordinates = "/Retrieval_AM/latitude /Retrieval_AM/longitude"
    (grid,) = open_grids("SMAP_*.h5").values()
    assert grid.crs.to_epsg() == 6933
    np.testing.assert_allclose([*grid.x, *grid.y], [*x, *y[::-1]], atol=5)
    np.testing.assert_allclose(grid.values[1, ::-1][:15, 9:], lat[:15, 9:] / 100, rtol=1e-6)


def test_a_real_imerg_granule(data):
    (file,) = (data / "raw-formats" / "agencies").glob("3B-HHR*.HDF5")
    rain = read_grid(f"{file}:precipitation")
    assert (rain.shape, (rain == 0).sum(), rain.isnull().sum()) == ((1, 10, 10), 70, 30)
    assert rain.time_start[0] == np.datetime64("2000-06-01T00:00")


def grib2(value, hours=(0, 0), *, run=0, level=2, member=None, west=10):
    """A message of temperature, or of rain if the hours differ, with its last cell missing."""

    def section(number, layout, *fields):
        body = struct.pack(f">B{layout}", number, *fields)
        return struct.pack(">I", len(body) + 4) + body

    start, end = hours
    product = [
        *((1, 8) if start < end else (0, 0)),
        2,
        0,
        96,
        0,
        0,
        1,
        start,
        103,
        0,
        level,
        255,
        0,
        0,
    ]
    layout, template = "5BHBBIBBIBBI", 0
    if member is not None:
        product, layout, template = [*product, 3, member, 10], layout + "3B", 1
    if start < end:
        product += [2020, 6, 1, run + end, 0, 0, 1, 0, 1, 2, 1, end - start, 255, 0]
        layout, template = layout + "H6BI3BIBI", 11 if template else 8
    corners = [51_000_000, west * 10**6, 48, 50_000_000, (west + 2) * 10**6, 10**6, 10**6, 0]
    body = (
        section(1, "HH3BH7B", 7, 0, 2, 1, 1, 2020, 6, 1, run, 0, 0, 0, 1)
        + section(3, "BIBBHBBIBIBI6IB4IB", 0, 6, 0, 0, 0, 6, *[0] * 6, 3, 2, 0, 0, *corners)
        + section(4, f"HH{layout}", 0, template, *product)
        + section(5, "IHfHHBB", 5, 0, value, 0, 0, 8, 0)
        + section(6, "BB", 0, 0b11111000)
        + section(7, "5B", 1, 2, 3, 4, 5)
    )
    return b"GRIB\0\0\0\2" + struct.pack(">Q", len(body) + 20) + body + b"7777"


def grib(name, *messages):
    Path(name).write_bytes(b"".join(messages))
    return name


def test_grib_keeps_its_kelvins_and_is_dated_by_valid_time():
    data = read_grid(grib("gfs.f006", grib2(280, (6, 6))) + ":TMP")
    check(data - 280)
    assert data.units == "K"
    assert data.time[0] == np.datetime64("2020-06-01T06")


def test_grib_accumulations_have_bounds_and_a_cell_method():
    # The total since the start of the run gives way to that of the step, as does a repeat.
    messages = grib2(0, (0, 6)), grib2(0, (0, 6)), grib2(50, (0, 12)), grib2(10, (6, 12))
    rain = read_grid(grib("a.grib2", *messages) + ":APCP")
    assert (rain.units, rain.cell_methods) == ("kg m-2", "time: sum")
    assert [*rain.time_start.dt.hour.values, *rain.time_end.dt.hour.values] == [0, 6, 6, 12]
    assert rain.sel(x=10, y=51).values.tolist() == [1, 11]


def test_grib_running_totals_reach_the_sensors_as_amounts():
    for end, total in ((6, 0), (12, 4), (18, 5)):
        grib(f"gfs.t00z.f{end:03}", grib2(total, (0, end)))
    times = pd.date_range("2020-06-01", periods=3, freq="6h")
    X = pd.DataFrame({"sensor": "a", "time": times, "x": 10.0, "y": 51.0})
    cells = GridCells(grids="gfs.t00z.f*", crs="EPSG:4326", method="cell")
    assert np.ravel(cells.fit(X, np.zeros(3)).transform(X)).tolist() == [1, 4, 1]


def test_grib_levels_and_members_are_chosen_by_option():
    fields = [grib2(h + m, level=h, member=m) for h in (2, 80) for m in (1, 5)]
    check(read_grid(grib("a.grb2", *fields) + ":TMP,level=80,member=5") - 85)
    with pytest.raises(InputError, match="level"):
        read_grid("a.grb2")


def test_of_overlapping_grib_forecasts_the_latest_is_taken():
    with pytest.warns(DataWarning, match="several forecasts"):
        check(read_grid(grib("a.grib", grib2(9, (6, 6)), grib2(0, run=6)))["TMP"])


def test_grib_messages_on_different_grids_keep_their_places():
    grids = open_grids(grib("a.grib", grib2(0), grib2(0, (0, 6), west=20)))
    assert {name: grid.x[0] for name, grid in grids.items()} == {"TMP": 10, "APCP": 20}


def test_gaussian_rows_are_at_their_own_latitudes_and_a_reduced_grid_is_refused():
    message, grid = bytearray(grib2(0)), 37
    message[grid + 13] = 40
    struct.pack_into(">I", message, grid + 46, 59_444_408)
    struct.pack_into(">I", message, grid + 55, 19_875_719)
    struct.pack_into(">I", message, grid + 67, 2)
    np.testing.assert_allclose(read_grid(grib("a.grib", message)).y, [19.875719, 59.444408])
    struct.pack_into(">i", message, grid + 30, -1)
    with pytest.raises(InputError, match="reduced grid"):
        read_grid(grib("a.grib", message))


def test_a_grib_file_cut_short_is_refused():
    with pytest.raises(InputError, match="cut short"):
        read_grid(grib("a.grib", grib2(0), grib2(0, (1, 1))[:-9]))


def test_the_period_of_an_accumulation_in_grib_1():
    def section(*octets):
        return (len(octets) + 3).to_bytes(3) + bytes(octets)

    first, last = (
        [*lat.to_bytes(3), *lon.to_bytes(3)] for lat, lon in ((51000, 10000), (50000, 12000))
    )
    body = (
        section(
            128, 98, 1, 255, 128, 228, 1, 0, 0, 20, 6, 1, 6, 0, 1, 2, 3, 4, 0, 0, 0, 21, 0, 0, 0
        )
        + section(0, 255, 0, 0, 3, 0, 2, *first, 128, *last, 3, 232, 3, 232, 0, 0, 0, 0, 0)
        + section(8, 0, 0, 0, 0, 0, 0, 8, 1, 2, 3, 4, 5, 6, 0)
    )
    rain = read_grid(grib("a.grib", b"GRIB", (len(body) + 12).to_bytes(3), b"\1", body, b"7777"))[
        "TP"
    ]
    assert (rain.time_start.dt.hour, rain.time_end.dt.hour) == (8, 9)
    assert (rain.units, rain.cell_methods) == ("m", "time: sum")
    assert rain.values.ravel().tolist() == [4, 5, 6, 1, 2, 3]
