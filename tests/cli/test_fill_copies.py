"""What `ttgp fill` keeps of particular files: added steps, masks, spellings, and values that do not fit."""

import csv
import datetime
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import xarray as xr
import zarr

from support.files import COLUMNS, MAP, ROWS, geotiff, grib, raster
from support.random_files import KINDS
from support.station_files import record, time_series
from ttgp.io import read

QUICK = "--terms 1 --kernel matern52 --max-evaluations 1"
CLOUD = (ROWS // 2 == 2) & (COLUMNS // 2 == 2)
STEPS = np.array([0, 1, 2, 3, 5, 6, 7])
WAVE = np.round(20 + 3 * np.sin(np.arange(8) / 2), 2)


def cells(path, **style):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, **style))


def fill_text(run, text, flags="", suffix=".csv"):
    Path("in.csv").write_text(text, encoding="utf-8", newline="")
    told = run(f"fill in.csv -o out{suffix} {QUICK} {flags}")
    return Path(f"out{suffix}").read_text(encoding="utf-8-sig").splitlines() if suffix != ".xlsx" else [], told.err


@pytest.mark.parametrize("units", ["hr", "s", "d"])
def test_a_step_is_added_to_every_group_and_no_byte_becomes_a_gap(run, units):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("time", 7), file.createDimension("n", 256)
        file.createVariable("time", "i4", "time")[:] = 6 * STEPS
        file["time"].units = f"{units} since 2020-01-01"
        file.createVariable("v", "f4", "time")[:] = WAVE[STEPS]
        group = file.createGroup("more")
        group.createVariable("top", "u1", "time", fill_value=False)[:] = [255, 254, 0, 1, 2, 3, 4]
        group.createVariable("signed", "i1", "time")[:] = [127, -1, 0, 1, 2, 3, 4]
        group["signed"]._Unsigned = "true"
        group.createVariable("every", "u1", ("time", "n"), fill_value=False)[:] = np.tile(np.arange(256), (7, 1))
        group.createVariable("words", str, "time")[:] = np.array(list("abcdefg"), dtype=object)
        sky = file.createEnumType("u1", "sky_t", {"clear": 0, "cloudy": 1})
        group.createVariable("sky", sky, "time", fill_value=9)[:] = np.ones(7, "u1")
        own = file.createGroup("own")
        own.createDimension("time", 7)
        own.createVariable("apart", "f4", "time")[:] = STEPS
    assert "more/every uses every value" in run(f"fill in.nc -o out.nc --variable v {QUICK}").err
    with netCDF4.Dataset("out.nc") as out:
        assert (out["time"][:].tolist(), out["time"].dtype) == (list(range(0, 48, 6)), "i4")
        assert out["time"].units == f"{units} since 2020-01-01"
        assert out["more/top"][:].tolist() == [255, 254, 0, 1, None, 2, 3, 4]
        assert out["more/signed"][:].tolist() == [127, 255, 0, 1, None, 2, 3, 4]
        assert out["more/every"][:, 255].tolist() == [255] * 4 + [None] + [255] * 3
        assert out["more/sky"][:].tolist() == [1] * 4 + [None] + [1] * 3
        assert (list(out["more/words"][3:6]), out["own/apart"][:].tolist()) == (["d", "", "e"], list(STEPS))
    run(f"fill in.nc -o out.zarr --variable v {QUICK}")
    np.testing.assert_array_equal(read("out.zarr").time, read("out.nc", "v").time)


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_sibling_keeps_its_gaps_when_a_step_is_added(run, version):
    data = xr.Dataset({"v": ("time", WAVE), "n": ("time", [np.nan, *range(1, 8)])})
    data = data.assign_coords(time=pd.date_range("2020-01-01", periods=8), name=("time", list("abcdefgh")))
    data.n.encoding = {"dtype": "u2", "_FillValue": 0}
    data.isel(time=STEPS).drop_vars(["name"] * (version == 3)).to_zarr(
        "in.zarr", zarr_format=version, consolidated=False
    )
    run(f"fill in.zarr -o out.zarr --variable v {QUICK}")
    out = xr.open_zarr("out.zarr", consolidated=False)
    np.testing.assert_array_equal(out.n, [np.nan, 1, 2, 3, np.nan, 5, 6, 7])
    np.testing.assert_array_equal(out.time, data.time)
    assert zarr.open("out.zarr")["n"].dtype == "u2"


@pytest.mark.parametrize("spelling", ["%Y-%m-%d_%H:%M:%S", "%Y%m%d"])
def test_added_dates_are_spelled_as_the_others(run, spelling):
    dates = pd.date_range("2020-01-28", periods=8).strftime(spelling).to_numpy()
    dates = dates.astype("S" if "_" in spelling else "i4")
    lat = np.broadcast_to([[50.0, 51], [52, 53]], (8, 2, 2))
    data = xr.Dataset({"v": (("Time", "y", "x"), WAVE[:, None, None] + lat), "Times": ("Time", dates)})
    data = data.assign_coords(XLAT=(("Time", "y", "x"), lat))
    data.isel(Time=STEPS).to_netcdf("in.nc", format="NETCDF3_CLASSIC", unlimited_dims=["Time"])
    run(f"fill in.nc -o out.nc {QUICK}")
    xr.testing.assert_equal(xr.load_dataset("out.nc")[["Times", "XLAT"]], data[["Times", "XLAT"]])


@pytest.mark.parametrize("layout", ["orthogonal", "incomplete", "contiguous", "indexed"])
def test_values_only_keeps_the_layout_of_station_series(run, layout):
    field, data = record(), time_series(record().fillna(5), layout)
    is_gap = data.pm10.values == 500
    data.pm10.values[is_gap] = -1
    data.to_netcdf("in.nc")
    run(f"fill in.nc -o out.nc --values-only {QUICK}")
    out = xr.load_dataset("out.nc", decode_cf=False)
    xr.testing.assert_identical(out.drop_vars("pm10"), xr.load_dataset("in.nc", decode_cf=False).drop_vars("pm10"))
    np.testing.assert_array_equal(out.pm10.values[~is_gap], data.pm10.values[~is_gap])
    assert field.min() - 3 < read("out.nc").values.min() < read("out.nc").values.max() < field.max() + 3


@pytest.mark.parametrize(("attrs", "top"), [({}, 254), ({"valid_max": np.uint8(250)}, 250)])
def test_values_that_do_not_fit_are_clipped_and_counted(run, attrs, top):
    peak = 290 - 2.0 * (np.arange(21) - 10) ** 2
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("x", 21)
        file.createVariable("v", "u1", "x", fill_value=255)[:] = np.where(peak > 250, 255, peak)
        file["v"].setncatts(attrs)
    told = run("fill in.nc -o out.nc --values-only --terms 1 --kernel se --max-evaluations 10").err
    assert "9 filled values of v did not fit" in told
    np.testing.assert_array_equal(read("out.nc"), np.where(peak > 250, top, peak))


def test_a_classic_file_that_outgrows_its_version_takes_the_next(run, monkeypatch):
    monkeypatch.setattr(
        "ttgp.io.formats.netcdf_copy._CAPACITIES", {"NETCDF3_CLASSIC": (9, 9), "NETCDF3_64BIT_DATA": (1e9, 1e9)}
    )
    xr.Dataset({"v": (("y", "x"), np.where(CLOUD, np.nan, MAP))}).to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    assert "NETCDF3_64BIT_DATA" in run(f"fill in.nc -o out.nc {QUICK}").err
    assert Path("out.nc").read_bytes()[:4] == b"CDF\5"


@pytest.mark.parametrize("cover", ["nodata", "alpha", "mask", "jpeg"])
def test_a_picture_stays_one_and_its_filled_pixels_show(run, cover):
    colours = np.where(CLOUD, 0, [40 * (MAP - 18), 30 * (MAP - 17), 9 * MAP]).astype("u1")
    settings = {"nodata": {"nodata": 0}, "jpeg": {"compress": "jpeg"}}.get(cover, {})
    bands = np.concatenate([colours, 255 * ~CLOUD[None]]).astype("u1") if cover == "alpha" else colours
    with rasterio.open(geotiff("in.tif", bands, **settings), "r+") as file:
        if cover in ("mask", "jpeg"):
            file.write_mask(~CLOUD)
        file.build_overviews([2])
    run(f"fill in.tif -o out.tif {QUICK}")
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert (after.dtypes, after.colorinterp, after.overviews(1)) == (before.dtypes, before.colorinterp, [2])
        np.testing.assert_array_equal(after.read()[:, ~CLOUD], before.read()[:, ~CLOUD])
        assert after.dataset_mask().all()
        assert after.read(3, out_shape=(4, 5)).min() > 100
    np.testing.assert_array_equal(read("out_filled.tif"), [CLOUD] * 3)


def test_a_band_under_a_shared_mask_keeps_its_gaps_or_the_copy_is_refused(run):
    with rasterio.open(geotiff("in.tif", np.array([10 * MAP, MAP], "i2"), titles=["a", "b"]), "r+") as file:
        file.write_mask(~CLOUD)
    assert "share one mask" in run("fill in.tif -o out.tif --variable a --values-only", code=1).err
    assert not Path("out.tif").exists()
    run(f"fill in.tif -o out.tif --variable a {QUICK}")
    np.testing.assert_array_equal(np.isnan(raster("out.tif")[0][:2]), [0 * CLOUD, CLOUD])


def test_a_band_is_added_for_an_absent_date(run):
    days = pd.date_range("2020-01-01", periods=8, freq="16D")
    geotiff("in.tif", (MAP + WAVE[STEPS, None, None]).astype("f4"), titles=list(days[STEPS].strftime("NDVI A%Y%j")))
    run(f"fill in.tif -o out.tif {QUICK}")
    assert raster("out.tif")[3][:9] == (*days.strftime("NDVI A%Y%j"), "values_std time=2020-01-01")
    np.testing.assert_allclose(read("out.tif"), MAP + WAVE[:, None, None], atol=0.3)
    np.testing.assert_array_equal(read("out.tif", "values_filled").time, days)


def test_classes_are_refused_but_serve_as_a_mask_and_a_named_band_keeps_its_colours(run):
    table = {code: (code, 120, 60, 255) for code in range(1, 256)}
    with rasterio.open(geotiff("in.tif", np.where(CLOUD, 0, 5 * MAP).astype("u1"), nodata=0), "r+") as file:
        file.write_colormap(1, table)
    assert "palette" in run("fill in.tif -o out.tif", code=1).err
    run(f"fill in.tif -o out.tif --variable 1 {QUICK}")
    with rasterio.open("out.tif") as out:
        assert (out.colormap(1)[77], out.read().min() > 80) == (table[77], True)
    run(f"fill {geotiff('map.tif', np.where(CLOUD, np.nan, MAP))} -o part.tif --where out.tif>90 {QUICK}")


def test_the_projection_of_an_older_grid_goes_with_it(run):
    KINDS[".asc"][0](np.random.default_rng(0), "in.asc")
    run(f"fill in.asc -o out.asc {QUICK}")
    assert Path("out.prj").read_text() == Path("in.prj").read_text()
    Path("in.prj").unlink()
    run(f"fill in.asc -o out.asc {QUICK}")
    assert not list(Path().glob("*.prj"))


def test_an_array_keeps_its_type_and_its_order(run):
    np.save("in.npy", np.asfortranarray(np.where(CLOUD, -9999, 100 * MAP).astype(">i2")))
    run(f"fill in.npy -o out.npy --values-only --missing=-9999 {QUICK}")
    out = np.load("out.npy")
    assert (out.dtype, out.flags.f_contiguous, sorted(map(str, Path().iterdir()))) == (
        ">i2",
        True,
        ["in.npy", "out.npy"],
    )
    np.testing.assert_allclose(out, 100 * MAP, atol=10)


def test_an_archive_gains_a_step_in_each_array_that_can_hold_a_gap(run):
    np.savez("in.npz", v=WAVE[STEPS, None] + MAP[0], w=MAP[:7], time=20200101 + STEPS)
    run(f"fill in.npz -o out.npz --variable v {QUICK}")
    with np.load("out.npz") as out:
        np.testing.assert_array_equal(out["time"], 20200101 + np.arange(8))
        np.testing.assert_array_equal(out["w"], np.insert(MAP[:7], 4, np.nan, axis=0))


def test_values_only_changes_no_byte_of_a_table_but_those_of_its_gaps(run):
    rows = [f'{9 - day:02}.01.20; "Köln" ;{str(WAVE[day]).replace(".", ",")} mm;007' for day in STEPS]
    rows[2] = rows[2].replace("22,52 mm", " n/a")
    text = "\r".join(["Gauges;;", "", "day;site;rain;code", *rows[:4], "# moved", *rows[4:], "Total;;99"])
    Path("in.csv").write_bytes(text.encode("cp1252"))
    run(f"fill in.csv -o out.csv --values-only --variable rain {QUICK}")
    before, after = text.encode("cp1252").split(b"n/a")
    filled = Path("out.csv").read_bytes().removeprefix(before).removesuffix(after)
    assert (len(filled), filled[-3:]) == (8, b" mm")
    assert float(filled[:-3].replace(b",", b".")) == pytest.approx(22.52, abs=0.2)


def test_values_only_adds_no_row_and_says_so(run):
    rows = [f"{x},{y},{round(MAP[y, x] * 10)}" for x in range(4) for y in range(4)]
    rows[5], rows[6:7] = "1,1,", []
    lines, told = fill_text(run, "\n".join(["x,y,v", *rows]), "--values-only")
    assert "1 gaps have no row" in told
    assert (lines[1:6], lines[7:]) == (rows[:5], rows[6:])
    assert int(lines[6].removeprefix("1,1,")) == pytest.approx(10 * MAP[1, 1], abs=2)


def test_each_row_keeps_its_spelling_of_a_station_and_an_added_one_gets_the_usual(run):
    rows = [f"2020-01-0{day + 1},{site},{WAVE[day] + len(site):.3f}" for day in STEPS for site in ("Berlin", "Ulm")]
    rows[0] = rows[0].replace("Berlin", "BERLIN")
    lines, told = fill_text(run, "\n".join(["date,station,v", *rows[::-1]]))
    assert "'BERLIN', 'Berlin' were taken for one station" in told
    assert [line.rsplit(",", 2)[0] for line in lines[1:] if line.endswith(",0")] == rows
    assert lines[9].startswith("2020-01-05,Berlin,")


@pytest.mark.parametrize(
    ("header", "spelling", "first", "added"),
    [
        ("time", "%m/%d/%Y %I:%M %p -05:00", "2020-01-20T18:00:00Z,", "2020-01-20T22:00:00Z,"),
        ("time", "%d %b %Y %H:%M:%S GMT+0100", "2020-01-20T12:00:00Z,", "2020-01-20T16:00:00Z,"),
        ("date,time", "%Y-%m-%d,%H:%M-08:00", "2020-01-20,21:00:00Z,", "2020-01-21,01:00:00Z,"),
        ("date,time", "%d.%m.%Y,%I:%M %p", "2020-01-20,01:00 PM,", "2020-01-20,17:00,"),
        ("Year,DoY,Hour", "%Y,%j,%H.5", "2020,020,13.5,", "2020,020,17.5,"),
        ("year,doy,hhmm", "%Y,%j,%H30", "2020,020,1330,", "2020,020,1730,"),
    ],
)
def test_times_keep_their_meaning(run, header, spelling, first, added):
    times = pd.date_range("2020-01-20 13:00", periods=8, freq="h")
    lines, _ = fill_text(run, "\n".join([f"{header},v", *(f"{times[i]:{spelling}},{WAVE[i]}" for i in STEPS)]))
    assert (len(lines), lines[0], lines[1][: len(first)]) == (9, f"{header},v,v_std,v_filled", first)
    assert lines[5].startswith(added)


def test_the_repeated_hour_comes_back_as_the_clock_showed_it(run):
    times = pd.date_range("2020-11-01T04:00Z", periods=8, freq="30min").tz_convert("America/Chicago")
    times = times + pd.Timedelta("1h")
    lines, _ = fill_text(
        run, "\n".join(["time,v", *(f"{times[i]:%Y-%m-%d %H:%M},{WAVE[i]}" for i in (0, 1, 2, 3, 4, 5, 7))])
    )
    assert [line[11:16] for line in lines[1:]] == list(times.strftime("%H:%M"))
    np.testing.assert_allclose([float(line.split(",")[1]) for line in lines[1:]], WAVE, atol=0.2)


def test_columns_of_years_become_rows_or_stay_with_values_only(run):
    rows = [f"0{k},{code},{','.join(map(str, WAVE[:4] + k))}" for k, code in enumerate(["1.10", "None", "A"])]
    text = "\n".join(["station,code,Y2001,Y2002,Y2003,Y2004", *rows]).replace("22.44", "")
    lines, _ = fill_text(run, text)
    assert (lines[0], lines[2][:17], len(lines)) == (
        "year,station,code,value,value_std,value_filled",
        "2001,01,None,21.0",
        13,
    )
    lines, _ = fill_text(run, text, "--values-only")
    assert [line.replace(lines[2].split(",")[3], "") for line in lines] == text.splitlines()


def test_a_formula_is_disarmed_in_text_and_codes_stay_text_in_a_workbook(run):
    text = "\n".join(["x;v;code;remark", *(f"{i};{str(WAVE[i]).replace('.', ',')};0{i};=A1" for i in STEPS)])
    lines, told = fill_text(run, text, "--variable v --axes x")
    assert (lines[2].split(";")[:4], "apostrophe" in told) == (["1", "21,44", "01", "'=A1"], True)
    fill_text(run, text, "--variable v --axes x", ".xlsx")
    assert [cell.value for cell in openpyxl.load_workbook("out.xlsx").active[3][:4]] == [1, 21.44, "01", "'=A1"]
    run(f"fill out.xlsx -o again.tsv --variable v --axes x {QUICK}")
    assert cells("again.tsv", delimiter="\t")[2][:3] == ["1", "21.44", "01"]


def test_rows_of_a_workbook_move_with_their_formulas_and_dates_stay_dates(run):
    book = openpyxl.Workbook()
    book.active.append(["date", "v", "twice", "rise"])
    for line, day in enumerate(STEPS, start=2):
        book.active.append([datetime.date(2020, 1, day + 1), WAVE[day], f"=2*B{line}", f"=B{line}-B{max(2, line - 1)}"])
    book.save("written.xlsx")
    with zipfile.ZipFile("written.xlsx") as source, zipfile.ZipFile("in.xlsx", "w") as target:
        for name in source.namelist():  # A spreadsheet program stores a value with each formula.
            target.writestr(name, source.read(name).replace(b"<v />", b"<v>3</v>").replace(b"<v></v>", b"<v>3</v>"))
    assert "6 formulas gave way" in run(f"fill in.xlsx -o out.xlsx --variable v {QUICK}").err
    rows = list(openpyxl.load_workbook("out.xlsx").active.values)
    assert (rows[5][0], rows[5][2], rows[5][5]) == (datetime.datetime(2020, 1, 5), None, 1)
    assert rows[6][:4] == (datetime.datetime(2020, 1, 6), WAVE[5], "=2*B7", 3)


def test_another_format_names_what_it_lacks(run):
    KINDS[".npz"][0](np.random.default_rng(0), "in.npz")
    assert "lacks s0, s1, s2, names" in run(f"fill in.npz -o out.nc --variable v --missing=nan {QUICK}").err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a_2020.tif -o out.nc", "input's own format"),
        ("a_2020.tif a_2021.tif -o out.tif", "stack of 2"),
        ("a_2020.tif -o out.tif --interval 0.9", "--interval"),
        ("a.grib -o out.nc", "GRIB cannot be written"),
    ],
)
def test_values_only_is_refused_where_no_file_can_stand_in(run, line, cause):
    geotiff("a_2020.tif", MAP), geotiff("a_2021.tif", MAP), grib("a.grib", [MAP])
    assert cause in run(f"fill {line} --values-only", code=1).err
    assert not list(Path().glob("*out*"))


@pytest.mark.parametrize(("mark", "has_gaps"), [(-9999, False), (-9999, True), (99.9, False)])
def test_an_undeclared_mark_stops_the_fill(run, mark, has_gaps):
    np.save("in.npy", np.where(CLOUD, mark, np.where((ROWS == 1) & has_gaps, np.nan, MAP)))
    assert f"Error: 'values' holds {mark}" in (told := run("fill in.npy -o out.npy", code=1).err)
    assert (f"--missing={mark}" in told.splitlines()[-1], Path("out.npy").exists()) == (True, False)
    run(f"fill in.npy -o out.npy --missing=nan {QUICK}")
    assert (np.load("out.npy")[CLOUD] == mark).all()


def test_the_result_comes_first_and_needs_no_likelihood(run, monkeypatch):
    monkeypatch.setattr("ttgp.Posterior.likelihood", property(lambda _: pytest.fail("the likelihood was asked for")))
    xr.DataArray(np.where(CLOUD, np.nan, MAP), name="sst", attrs={"units": "K"}).to_netcdf("in.nc")
    filled, expected, wrote = run(f"fill in.nc -o out.nc {QUICK}").out.splitlines()
    assert (filled, wrote) == ("Filled 4 cells of sst, 5% of its 80.", "Wrote out.nc, with sst_std, sst_filled")
    error = np.sqrt(np.mean(read("out.nc", "sst_std").values[CLOUD] ** 2))
    assert f": {error:.2g} K" in expected
    assert "lengthscale" in run(f"fill in.nc -o out.nc --verbose {QUICK}").out
    assert "--max-seconds left no time" in run(f"fill in.nc -o out.nc --values-only --max-seconds 1e-3 {QUICK}").out


def test_negligible_terms_are_not_printed(run):
    Path("kernel.toml").write_text("".join(f'[[term]]\namplitude = {a}\naxis0 = "matern32"\n' for a in (1, 1e-5)))
    np.save("in.npy", WAVE)
    shown = run("fit in.npy -o model --kernel kernel.toml --fixed *.amplitude --max-evaluations 1").out
    shown += run("show model").out
    assert ("term0.amplitude" in shown, "term1" in shown) == (True, False)
    assert "term1.amplitude" in run("show model --json --quick").out


def test_the_output_of_an_untidy_table_can_be_read_again(run):
    months = pd.date_range("2020", periods=8, freq="MS").strftime("%b")
    rows = [f"{k},2020,{months[i]},{WAVE[i]}" for k, i in enumerate(STEPS)]
    header = ",year,month,v"
    lines, _ = fill_text(run, "\n".join(["Survey", "", header, *rows[:2], header, *rows[2:], "Source: us"]))
    assert (lines[:3], lines[7][:10], lines[11:]) == (
        ["Survey", "", f"{header},v_std,v_filled"],
        ",2020,May,",
        ["Source: us"],
    )
    with pytest.warns(UserWarning, match="footnote|joined"):
        np.testing.assert_allclose(read("out.csv"), WAVE, atol=0.3)
