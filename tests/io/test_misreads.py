"""Files that are easily read as something that they are not."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp

import ttgp
from support.files import MAP, geotiff, grib, raster
from ttgp.errors import InputError
from ttgp.io import ReadingWarning, read, write
from ttgp.model.conventions.frames import check_same_frame
from ttgp.model.conventions.units import converted
from ttgp.tiling.cube import Cube
from ttgp.tiling.scanning import scan

HOLE = MAP > 21.9
CUBE = np.stack([MAP, MAP + 1, MAP + 2])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(text, *variable):
    Path("a.csv").write_text(text)
    return read("a.csv", variable)


@pytest.mark.parametrize(
    ("dtype", "count", "nodata"), [("f4", 1, None), ("i2", 3, None), ("u1", 5, None), ("u1", 3, 7), ("u2", 1, None)]
)
def test_transparent_pixels_are_gaps(dtype, count, nodata):
    bands = np.where(HOLE, 0, [*[MAP] * count, np.full(MAP.shape, 255)]).astype(dtype)
    with rasterio.open(geotiff("a.tif", bands, nodata=nodata), "r+") as file:
        file.colorinterp = [*file.colorinterp[:-1], ColorInterp.alpha]
    expected = np.where(HOLE, np.nan, bands[:-1])
    np.testing.assert_array_equal(read("a.tif").values.reshape(expected.shape), expected)


def test_a_fourth_byte_that_is_measured_is_a_band_and_no_mask():
    bands = np.array([MAP, MAP, MAP, np.where(HOLE, 0, 10 * MAP)], "u1")
    named = read(geotiff("a.tif", bands, titles=["red", "green", "blue", "nir"]))
    np.testing.assert_array_equal(named.to_dataarray(), bands)
    with pytest.warns(ReadingWarning, match="Band 4 is labelled alpha"):
        np.testing.assert_array_equal(read(geotiff("a.tif", bands)), bands)


def test_a_tiff_of_several_pages_is_refused():
    geotiff("a.tif", MAP)
    for page in CUBE[1:]:
        geotiff("a.tif", page, APPEND_SUBDATASET="YES")
    with pytest.raises(InputError, match="It has 3 pages"):
        read("a.tif")


@pytest.mark.parametrize("count", [2, 20])
def test_a_stack_pairs_its_bands_by_name(count):
    titles, bands = [f"u{10 ** (k + 1)}" for k in range(count)], MAP + np.arange(count)[:, None, None]
    geotiff("a_2020.tif", bands, titles=titles)
    geotiff("a_2021.tif", bands[::-1], titles=titles[::-1])
    field = read("a_*.tif")
    np.testing.assert_array_equal(field.to_dataarray().transpose("time", ...) if count == 2 else field, [bands] * 2)


def test_only_a_files_own_date_may_differ_in_the_names_of_a_stack():
    for day, titles in (("20200101", ["u10", "v10"]), ("20200102", ["v10", "u10"])):
        geotiff(f"{day}.tif", [MAP + (title == "u10") for title in titles], titles=[f"{t} {day}" for t in titles])
    np.testing.assert_array_equal(read("2020*.tif")["u10 20200101"], [MAP + 1] * 2)
    for first, second in (("u10", "u100"), ("u1800", "u2000")):
        with pytest.raises(InputError, match=f"holds {second}, and not {first}"):
            read([geotiff("a_2020.tif", MAP, titles=[first]), geotiff("a_2021.tif", MAP, titles=[second])])


def test_a_scalar_that_differs_through_a_stack_is_given_for_each_step():
    days = pd.date_range("2020-01-01", periods=4)
    for k in (1, 0):
        coordinates = {"time": days[2 * k : 2 * k + 2], "reftime": days[2 * k], "member": 3}
        xr.Dataset({"v": ("time", [1.0, 2])}, coordinates, {"run": k, "model": "m"}).to_netcdf(f"{1 - k}.nc")
    field = read("*.nc")
    np.testing.assert_array_equal(field.reftime, days[[0, 0, 2, 2]])
    assert (field.reftime.dims, field.member.dims) == (("time",), ())


def accumulated(*windows):
    for window in windows:
        grib("a.grib", [MAP], productDefinitionTemplateNumber=8, stepType="accum", shortName="tp", stepRange=window)
    return "a.grib"


def test_grib_messages_on_different_grids_are_refused_by_name():
    grib("a.grib", [MAP], shortName="u", typeOfLevel="isobaricInhPa", level=500)
    grib("a.grib", [MAP])
    grib("a.grib", [MAP], step=6, latitudeOfFirstGridPointInDegrees=60, latitudeOfLastGridPointInDegrees=53)
    with pytest.raises(InputError, match="'t' lie on different grids"):
        read("a.grib", "t")
    assert read("a.grib", "u").shape == MAP.shape


@pytest.mark.parametrize("windows", [("0-6", "3-6"), ("0-3", "0-6", "6-9"), ("0-6", "6-18")])
def test_grib_messages_with_different_windows_are_refused_by_name(windows):
    with pytest.raises(InputError, match="'tp' have different accumulation windows"):
        read(accumulated(*windows))


def test_grib_windows_that_are_alike_or_that_grow_are_read():
    assert read(accumulated("0-6", "6-12")).sizes["time"] == 2
    Path("a.grib").unlink()
    with pytest.warns(ReadingWarning, match="grow from 6 to 12 h"):
        assert read(accumulated("0-6", "0-12")).sizes["time"] == 2


def test_grib_messages_for_one_time_are_refused_unless_they_are_equal():
    assert read(grib(grib("a.grib", CUBE), CUBE)).shape == CUBE.shape
    with pytest.raises(InputError, match="at one time and level"):
        read(grib("a.grib", CUBE + 1))


@pytest.mark.parametrize(
    ("source", "target", "value"),
    [
        ("Mg", "mg", 1e9),
        ("Mg ha-1", "mg ha-1", 1e9),
        ("mW m-2", "MW m-2", 1e-9),
        ("dBW", "dBm", 31),
        ("MG/L", "mg/L", 1),
        ("M/S", "m/s", 1),
        ("Knots", "knots", 1),
        ("dBm", "mW", None),
        ("MgC/m2", "mgC/m2", None),
        ("Mg/yr", "mg/yr", None),
    ],
)
def test_units_are_converted_or_refused(source, target, value):
    if value is None:
        with pytest.raises(InputError, match="cannot be converted"):
            converted(np.ones(1), source, target, "It")
    else:
        assert converted(np.ones(1), source, target, "It")[0] == pytest.approx(value, rel=1e-12)


def test_an_ascii_grid_is_written_with_its_longitudes_rising():
    write(xr.DataArray(MAP, {"lat": 40.0 + np.arange(8), "lon": 19.0 - np.arange(10)}), "a.asc")
    bands, transform, *_ = raster("a.asc")
    np.testing.assert_allclose(bands[0], MAP[::-1, ::-1], rtol=1e-6)
    assert transform == (1, 0, 9.5, 0, -1, 47.5)


@pytest.mark.parametrize("step", ["D", "MS", "h", "6h"])
@pytest.mark.parametrize("as_xarray", [False, True])
def test_an_index_with_a_time_zone_steps_as_its_clock_does(step, as_xarray):
    start = {"D": "2021-03-24", "MS": "2021-01-01", "h": "2021-03-27 21:00", "6h": "2021-03-27"}[step]
    index = pd.date_range(start, periods=9, freq=step, tz="Europe/Berlin", name="time")
    y = pd.Series(np.sin(np.arange(9) / 3), index).drop(index[[2, 6]])
    filled = ttgp.fill(y.to_xarray() if as_xarray else y, terms=1, kernel="matern52", max_evaluations=1)
    assert list(filled.indexes["time"] if as_xarray else filled.index) == list(index)


def test_the_digest_of_tiles_notices_the_start_date_in_any_calendar():
    def scanned(start):
        return scan(
            Cube.of(xr.DataArray(MAP, {"time": xr.date_range(start, periods=8, calendar="noleap")}, ("time", "x")))
        )

    assert not scanned("2000-01-01").matches(scanned("2000-01-02").digest)
    assert scanned("2000-01-01").matches(scanned("2000-01-01").digest.split()[0])


@pytest.mark.parametrize(
    "other", ["+proj=lcc +lat_1=30 +lat_2=45 +lat_0=23 +lon_0=40", "+proj=aea +lat_1=30 +lat_2=45 +lat_0=40 +lon_0=23"]
)
def test_projections_are_told_apart_by_more_than_their_numbers(other):
    albers, other = (
        pyproj.CRS(f"{x} +datum=WGS84") for x in ("+proj=aea +lat_1=30 +lat_2=45 +lat_0=23 +lon_0=40", other)
    )
    check_same_frame({"crs_wkt": albers.to_wkt()}, {"crs_wkt": albers.to_wkt("WKT1_ESRI")}, "It")
    with pytest.raises(InputError, match="another projection"):
        check_same_frame({"crs_wkt": albers.to_wkt()}, {"crs_wkt": other.to_wkt("WKT1_GDAL")}, "It")


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("TIMESTAMP_START,TIMESTAMP_END", lambda t: f"{t:%Y%m%d%H%M},{t + pd.Timedelta('10min'):%Y%m%d%H%M}"),
        ("LocalDateTime", lambda t: f"{t:%Y%m%d%H%M%S}"),
        ("Year,DoY,Hour", lambda t: f"{t:%Y,%j},{t.hour + t.minute / 60:.2f}"),
        ("Year,DoY,Hour", lambda t: f"2018,{t.day_of_year + 365 * (t.year - 2018)},{t.hour + t.minute / 60}"),
        ("Year,Month,Day,Hour", lambda t: f"{t:%Y,%m,%d},{t.hour + t.minute / 60}"),
        ("Year,DoY", lambda t: f"{t:%Y},{t.day_of_year + (t.hour + t.minute / 60) / 24:.4f}"),
        ("Year,Day,HrMin", lambda t: f"{t:%Y,%j},{100 * t.hour + t.minute}"),
    ],
)
def test_a_loggers_stamps_are_one_time_axis(header, spell):
    times = pd.date_range(end="2019-01-01", periods=300, freq="10min")
    series = table("\n".join([f"{header},v", *(f"{spell(time)},{np.sin(i)}" for i, time in enumerate(times))]))
    np.testing.assert_array_equal(series[series.dims[0]], times)
    np.testing.assert_array_equal(series, np.sin(np.arange(300)))


@pytest.mark.parametrize(
    ("zone", "order"),
    [("Europe/London", "by time"), ("America/Denver", "by station"), ("Australia/Sydney", "backwards")],
)
def test_a_year_of_local_times_has_even_steps(zone, order):
    times = pd.date_range("2021-03-01T00:00Z", "2021-11-10T00:00Z", freq="h").tz_convert(zone).tz_localize(None)
    rows = pd.DataFrame({"time": times.repeat(2), "station": ["a", "b"] * len(times), "v": np.arange(2 * len(times))})
    rows = {"by time": rows, "by station": rows.sort_values("station", kind="stable"), "backwards": rows[::-1]}[order]
    with pytest.warns(ReadingWarning, match="clocks went back"):
        field = table(rows.to_csv(index=False))
    assert set(np.diff(field.time)) == {np.timedelta64(1, "h")}
    np.testing.assert_array_equal(field.values.ravel(), np.arange(field.size))


def test_an_hour_that_is_repeated_on_another_day_is_refused():
    with pytest.raises(InputError, match="repeated"):
        table("time,v\n" + "".join(f"2021-10-24 0{hour}:00,{k / 3}\n" for k, hour in enumerate([0, 1, 2, 2, 3, 4])))


@pytest.mark.parametrize(
    ("spelling", "axis"), [("%Y%m%d", "date"), ("X%Y.%m.%d", "date"), ("%Y", "year"), ("pm_%Y", "year")]
)
@pytest.mark.parametrize("places", [False, True])
def test_a_row_for_each_station_may_have_years_or_digits_as_headings(spelling, axis, places):
    dates = pd.date_range("2001", periods=10, freq="YS")
    rows = pd.DataFrame(MAP, pd.Index(list("ABCDEFGH"), name="station"), dates.strftime(spelling))
    field = table((rows.assign(lat=MAP[:, 0], lon=MAP[::-1, 3]) if places else rows).to_csv())
    np.testing.assert_array_equal(field.transpose("station", axis), MAP)
    np.testing.assert_array_equal(field[axis], dates.year if axis == "year" else dates)


def test_a_column_of_one_year_can_still_be_named():
    text = "x,y,z_2001,z_2002,z_2003\n" + "".join(f"{k // 2},{k % 2},{k}.5,{k}.25,{k}.75\n" for k in range(4))
    np.testing.assert_array_equal(table(text, "z_2002"), [[0.25, 1.25], [2.25, 3.25]])


def test_stations_with_long_numbers_stay_apart():
    rows = [f"2020-01-0{day},1234567890123456789{k},{day + k / 3}" for day in (1, 2, 3) for k in (0, 1)]
    assert list(table("\n".join(["date,meter,v", *rows])).meter) == ["12345678901234567890", "12345678901234567891"]


@pytest.mark.parametrize(
    ("level", "marks"), [(0, [99.9]), (0, [99.99]), (0, [-9999, -999]), (1e5, [-9999]), (90, []), (990, [])]
)
def test_a_mark_of_gaps_is_told_of_if_it_is_far_from_the_rest(level, marks):
    np.save("a.npy", np.append(MAP / 2 + level - 5 * (level > 0), marks or [99.9 if level < 99 else 999.9]))
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        read("a.npy")
    assert [float(str(each.message).rpartition("=")[2][:-1]) for each in told] == marks
