"""GeoTIFF, ESRI ASCII grids, NIfTI, GRIB, and stacks of files."""

import gzip
import importlib.util
from pathlib import Path

import iris_sample_data
import nibabel
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from support.files import MAP, UTM, geotiff, grib, nifti, oblique, raster, weather_model
from ttgp.errors import InputError
from ttgp.io import ReadingWarning, read, write

SAMPLES = Path(iris_sample_data.path)
HOLE = MAP > 21.9
GAPPY = np.where(HOLE, np.nan, MAP)
CUBE = np.stack([GAPPY, MAP + 1, MAP + 2])
ASCII = (
    "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 10\nNODATA_value -9999\n1.5 2 3\n4 -9999 6.123456789\n"
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("bands", "settings"),
    [
        (GAPPY, {}),
        (np.where(HOLE, -9999, MAP), {"nodata": -9999, "compress": "lzw", "BIGTIFF": "YES"}),
        (np.where(HOLE, np.finfo("f4").min, MAP).astype("f4"), {"nodata": -3.4028234e38, "ENDIANNESS": "BIG"}),
        (np.where(HOLE, 0, np.round((MAP - 10) * 1000)).astype("u2"), {"nodata": 0, "scale": (0.001, 10)}),
    ],
)
def test_a_geotiff_gives_its_values_at_the_centres_of_its_cells(bands, settings):
    field = read(geotiff("a.tif", bands, **settings))
    np.testing.assert_allclose(field, GAPPY, atol=1e-3)
    assert (field.x.values[0], field.y.values[0], field.x.units) == (500_015, 4_999_985, "m")


def test_a_mask_band_marks_gaps():
    with rasterio.open(geotiff("a.tif", MAP), "r+") as file:
        file.write_mask(~HOLE)
    np.testing.assert_array_equal(read("a.tif"), GAPPY)


def test_bands_are_an_axis_or_dates_or_variables_by_their_descriptions():
    assert read(geotiff("a.tif", CUBE)).sizes == {"band": 3, "y": 8, "x": 10}
    np.testing.assert_array_equal(read("a.tif", "2"), CUBE[1])
    dated = read(geotiff("a.tif", CUBE, titles=["ndvi_2020_01_01", "ndvi_2020_01_17", "ndvi_2020_02_02"]))
    np.testing.assert_array_equal(dated.time, pd.date_range("2020-01-01", periods=3, freq="16D"))
    assert list(read(geotiff("a.tif", CUBE, titles=["red", "nir", "red_std"]))) == ["red", "nir"]


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (UTM, "EPSG:32632"),
        ((0.25, 0, -10, 0, -0.25, 60), "EPSG:4326"),
        ((2, 0, 0, 0, 3, 5), None),
        ((28, 9, 500_000, 7, -29, 5_000_000), "EPSG:32632"),
    ],
)
def test_a_geotiff_is_written_back_to_its_own_place(transform, crs):
    field = read(geotiff("a.tif", GAPPY, transform, crs))
    write(field, "same.tif")
    write(field[2::2, 3:], "part.tif")
    bands, found, own_crs, _ = raster("same.tif")
    np.testing.assert_array_equal(bands[0], GAPPY)
    assert (found, own_crs) == (transform, crs)
    a, b, c, d, e, f = transform
    assert raster("part.tif")[1] == pytest.approx(
        (a, 2 * b, c + 3 * a + 1.5 * b, d, 2 * e, f + 3 * d + 1.5 * e), abs=1e-6
    )


def test_a_netcdf_field_becomes_a_north_up_geotiff_and_comes_back():
    field = read(SAMPLES / "A1B_north_america.nc")[:3]
    write(field, "a.tif")
    bands, transform, crs, titles = raster("a.tif")
    np.testing.assert_array_equal(bands, field[:, ::-1])
    assert (transform, crs, titles[0]) == (
        (1.875, 0, 224.0625, 0, -1.25, 60.625),
        "EPSG:4326",
        "air_temperature time=1860-06-01",
    )
    again = read("a.tif")
    assert (again.name, again.units, list(again.time.values)) == (field.name, "K", list(field.time.values))


def test_a_cf_projection_becomes_a_crs():
    field = read(SAMPLES / "toa_brightness_stereographic.nc")
    write(field, "a.tif")
    _, (a, _, c, _, e, f), crs, _ = raster("a.tif")
    (lon,), (lat,) = importlib.import_module("rasterio.warp").transform(
        crs, "+proj=longlat +R=6378169", [c + a / 2], [f + e / 2]
    )
    assert (lat, lon) == pytest.approx((field.lat.values[0, 0], field.lon.values[0, 0]), abs=1e-3)


@pytest.mark.parametrize(
    ("field", "name", "message"),
    [
        (xr.DataArray(MAP[0], dims="x"), "a.tif", "holds maps"),
        (xr.DataArray(MAP[:3], {"y": [0, 1, 5]}, ("y", "x")), "a.tif", "even steps"),
        (xr.DataArray(MAP, {"lat": (("y", "x"), MAP)}, ("y", "x")), "a.tif", "curvilinear"),
        (xr.DataArray(CUBE), "a.asc", "one map"),
        (xr.DataArray(MAP[:3], {"y": [0, 1, 5]}, ("y", "x")), "a.nii", "even steps"),
        (xr.DataArray(MAP), "a.grib", "must end in"),
    ],
)
def test_a_grid_that_a_format_cannot_hold_is_refused(field, name, message):
    with pytest.raises(InputError, match=f"Cannot write {name}.*{message}"):
        write(field, name)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "text",
    [
        ASCII,
        ASCII.upper().replace("\n", "\r\n").replace(" ", "\t"),
        "\ufeff" + ASCII.replace(".", ","),
        ASCII.replace("xllcorner 100", "xllcenter 105").replace("yllcorner 200", "yllcenter 205"),
        ASCII.replace("4 -9999 ", "4\n-9999.000\n"),
    ],
)
def test_an_ascii_grid_is_read_with_its_projection(text):
    Path("a.asc").write_text(text, encoding="utf-8", newline="")
    Path("a.prj").write_text(rasterio.CRS.from_epsg(32632).to_wkt(version="WKT1_ESRI"))
    field = read("a.asc")
    np.testing.assert_array_equal(field, [[1.5, 2, 3], [4, np.nan, 6.123456789]])
    assert (list(field.x.values), list(field.y.values)) == ([105, 115, 125], [215, 205])
    write(field, "b.asc")
    assert raster("b.asc")[1:3] == raster(geotiff("b.tif", MAP, (10, 0, 100, 0, -10, 220)))[1:3]
    xr.testing.assert_equal(read("b.asc"), field)


def test_a_projection_that_is_not_understood_is_told_of():
    Path("a.asc").write_text(ASCII)
    Path("a.prj").write_text("UTM 32 north")
    with pytest.warns(ReadingWarning, match=r"\.prj file of a\.asc"):
        read("a.asc")


@pytest.mark.parametrize(("change", "message"), [(("2 3", "2 x"), "Row 1 has 'x'"), (("2 3", "2"), "5 values")])
def test_an_ascii_grid_with_a_bad_value_is_refused(change, message):
    Path("a.asc").write_text(ASCII.replace(*change))
    with pytest.raises(InputError, match=message):
        read("a.asc")


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_keeps_its_affine_and_its_time_step(name):
    values = np.random.default_rng(0).normal(size=(4, 5, 3, 6)).astype("f4")
    field = read(nifti(name, values, oblique()))
    assert (field.dims, field.time.values[2], field.time.units) == (("y", "x", "z", "time"), 5, "s")
    np.testing.assert_allclose([abs(field[dim].diff(dim)[0]) for dim in "xyz"], [2, 3, 4], rtol=1e-6)
    write(xr.Dataset({"mean": field[1:], "std": 2 * field[1:]}), f"out{name[1:]}")
    mean, std = (nibabel.load(f"{stem}{name[1:]}") for stem in ("out", "out_std"))
    np.testing.assert_allclose(mean.affine, nibabel.load(name).slicer[1:].affine, atol=1e-4)
    np.testing.assert_array_equal([mean.get_fdata(), std.get_fdata()], [values[1:], 2 * values[1:]])
    assert (mean.header.get_zooms()[3], mean.header.get_xyzt_units()) == (2.5, ("mm", "sec"))


def test_scaled_nifti_integers_are_unpacked():
    nibabel.save(nibabel.Nifti1Image(CUBE[1:], np.eye(4), dtype="int16"), "a.nii")
    np.testing.assert_allclose(read("a.nii"), CUBE[1:], atol=1e-3)


@pytest.mark.parametrize("keys", [{"edition": 1}, {}, {"jPointsAreConsecutive": 1}])
def test_grib_gives_its_gaps_and_the_times_at_which_it_is_valid(keys):
    field = read(grib("forecast", CUBE, **keys))
    np.testing.assert_allclose(field, CUBE, atol=1e-4)
    np.testing.assert_array_equal(field.time, pd.date_range("2020-01-01", periods=3, freq="6h"))
    assert (field.latitude.values[0], field.longitude.values[-1], [*map(str, Path().iterdir())]) == (
        50,
        19,
        ["forecast"],
    )


def test_grib_variables_on_different_kinds_of_level_are_all_offered():
    grib(grib("a.grib", CUBE), CUBE + 5, typeOfLevel="isobaricInhPa", level=500, shortName="u")
    with pytest.raises(InputError, match=r"several variables: (t, u|u, t)"):
        read("a.grib")
    np.testing.assert_allclose(read("a.grib", "u"), CUBE + 5, atol=1e-4)


def test_weather_model_output_has_its_times_and_places():
    lat, _ = weather_model("wrfout_d01", CUBE)
    field = read("wrfout_d01")
    np.testing.assert_array_equal(field[field.dims[0]], pd.date_range("2000-01-24T12", periods=3, freq="3h"))
    np.testing.assert_allclose(field.XLAT, lat)


def flipped_byte(data):
    """Return gzip data with one value changed, which only its checksum tells."""
    stored = gzip.compress(gzip.decompress(data), compresslevel=0)
    return stored[:-50] + bytes([stored[-50] ^ 1]) + stored[-49:]


@pytest.mark.parametrize(
    ("name", "make", "damage"),
    [
        ("a.tif", lambda name: geotiff(name, CUBE), lambda data: data[:-300]),
        ("a.tif", lambda name: geotiff(name, CUBE), lambda data: data[:6]),
        ("a.nii", lambda name: nifti(name, CUBE, np.eye(4)), lambda data: data[:-4]),
        ("a.nii.gz", lambda name: nifti(name, CUBE, np.eye(4)), flipped_byte),
        ("a.grib", lambda name: grib(name, CUBE), lambda data: data[:-40]),
        ("a.grib", lambda name: grib(name, CUBE), lambda data: b"XXXX".join(data.rsplit(b"GRIB", 1))),
    ],
)
def test_a_damaged_file_is_named(name, make, damage):
    Path(name).write_bytes(damage(Path(make(name)).read_bytes()))
    with pytest.raises(InputError, match=rf"^{name}: It is (truncated or )?damaged"):
        read(name)


@pytest.mark.parametrize(("name", "extra"), [("a.tif", "geotiff"), ("a.nii.gz", "nifti"), ("a.grb2", "grib")])
def test_a_missing_extra_gives_its_install_command(monkeypatch, name, extra):
    Path(name).write_text("data")
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=rf"pip install 'ttgp\[{extra}\]'"):
        read(name)


@pytest.mark.parametrize(
    ("spelling", "frequency"),
    [
        ("sst_%Y-%m-%d", "5D"),
        ("LC08_190024_%Y%m%d_20210101", "16D"),
        ("MOD13.A%Y%j.h18v04.2021123456789", "16D"),
        ("T32UNU_%Y%m%dT%H%M%S", "7h"),
        ("rain.%Y.%m", "MS"),
        ("cover%Y", "YS"),
    ],
)
def test_dated_files_make_a_time_axis(spelling, frequency):
    dates = pd.date_range("2019-12-01", periods=3, freq=frequency)
    names = [geotiff(f"{date:{spelling}}.tif", values) for date, values in zip(dates, CUBE, strict=True)]
    Path(f"{names[0]}.aux.xml").write_text("<PAMDataset/>")
    for given in ("*", names[::-1]):
        field = read(given)
        np.testing.assert_array_equal(field.time, dates)
        np.testing.assert_array_equal(field, CUBE)


@pytest.mark.parametrize("pieces", [[slice(1, 3), slice(1)], [2, 0, 1]])
def test_netcdf_files_are_joined_by_their_own_times_and_units(pieces):
    whole = xr.DataArray(
        CUBE, {"time": pd.date_range("2020-01-01", periods=3)}, ("time", "y", "x"), "v", {"units": "K"}
    )
    for index, piece in enumerate(pieces):
        part = whole[piece]
        ((part - 273.15).assign_attrs(units="degC") if index else part).to_netcdf(f"part{index}.nc")
    xr.testing.assert_allclose(read("part*.nc"), whole)


def test_monthly_files_of_an_ocean_model_are_joined():
    field = read(SAMPLES / "NEMO" / "*.nc")
    assert (field.shape, list(field.time_centered.dt.month), field.nav_lat.ndim) == ((3, 330, 360), [1, 2, 3], 2)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("b_20200102.tif", {"bands": MAP[1:]}, "b_20200102.tif .*another grid"),
        ("b_20200102.tif", {"transform": (30, 0, 500_015, 0, -30, 5_000_000)}, "b_20200102.tif .*another grid"),
        ("b_20200102.tif", {"crs": "EPSG:32633"}, "b_20200102.tif is in another projection"),
        ("b_20200102.tif", {"crs": None}, "b_20200102.tif .*reference system"),
        ("b_20200101.tif", {}, "a_20200101.tif and b_20200101.tif both hold"),
        ("mask.tif", {}, "mask.tif holds no time"),
    ],
)
def test_a_file_that_does_not_belong_in_a_stack_is_named(name, settings, message):
    geotiff("a_20200101.tif", MAP)
    geotiff(name, **{"bands": MAP} | settings)
    with pytest.raises(InputError, match=message):
        read("*.tif")


def test_a_fine_rotated_grid_in_single_precision_can_be_written():
    field = read(SAMPLES / "hybrid_height.nc")
    write(field, "a.nc")
    xr.testing.assert_equal(read("a.nc").drop_vars(field.grid_mapping), field.drop_vars(field.grid_mapping))
    write(field[0], "a.tif")
    _, (step, _, west, *_), crs, _ = raster("a.tif")
    assert (west + step / 2, "ob_tran" in crs.to_proj4()) == (pytest.approx(field.grid_longitude.values[0]), True)
