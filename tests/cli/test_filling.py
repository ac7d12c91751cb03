"""``ttgp fill`` in each format."""

from pathlib import Path

import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from support.files import COLUMNS, MAP, ROWS, geotiff, grib, nifti, oblique, raster, weather_model
from ttgp.io import read

QUICK = "--terms 1 --kernel matern52 --max-evaluations 5"
TRUTH = np.stack([MAP, MAP + 0.3, MAP + 0.5])
CLOUD = (ROWS // 2 == 2) & (COLUMNS // 2 == 2) & (np.arange(3) == 1)[:, None, None]
LAND = (ROWS < 2) & (COLUMNS < 2)
SEA = np.where(CLOUD | LAND, np.nan, TRUTH)
DAYS = pd.date_range("2020-01-01", periods=3)


def check(filled, std, flag, measured=SEA, gaps=CLOUD, truth=TRUTH):
    np.testing.assert_array_equal(np.asarray(filled)[~gaps], measured[~gaps])
    np.testing.assert_allclose(np.asarray(filled)[gaps], truth[gaps], atol=0.1)
    np.testing.assert_array_equal(flag, gaps)
    assert (np.asarray(std)[gaps] > 0).all()


def ocean():
    coords = {
        "time": ("time", DAYS, {"bounds": "time_bnds"}),
        "lat": ("lat", 40.0 + np.arange(8), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(10.0), {"units": "degrees_east"}),
    }
    variables = {
        "sst": (("time", "lat", "lon"), SEA, {"units": "degC", "long_name": "sea", "grid_mapping": "crs: lat lon"}),
        "mask": (("lat", "lon"), 1 + LAND.astype("i1"), {"flag_meanings": "sea land"}),
        "time_bnds": (("time", "side"), np.stack([DAYS, DAYS.shift(1)], axis=1)),
        "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
    }
    dataset = xr.Dataset(variables, coords, {"title": "a sea"})
    dataset.time.encoding["units"] = "days since 2000-01-01"
    return dataset


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_file_comes_back_with_its_names_metadata_and_land(run, suffix):
    data = ocean()
    data.sst.encoding = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 20.0, "_FillValue": -32768}
    data.to_netcdf("in.nc") if suffix == ".nc" else data.to_zarr("in.zarr", zarr_format=2, consolidated=False)
    assert "12 cells that are never observed" in run(f"fill in{suffix} -o out{suffix} {QUICK}").err
    options = {"engine": "zarr", "consolidated": False} if suffix == ".zarr" else {}
    before, after = (xr.load_dataset(f"{name}{suffix}", **options) for name in ("in", "out"))
    check(after.sst, after.sst_std, after.sst_filled, before.sst.values)
    assert after.sst.attrs == before.sst.attrs | {"ancillary_variables": "sst_std sst_filled"}
    xr.testing.assert_identical(after.drop_vars(["sst", "sst_std", "sst_filled"]), before.drop_vars("sst"))
    xr.testing.assert_equal(read(f"out{suffix}").drop_vars("crs"), after.sst)


@pytest.mark.parametrize(
    ("where", "gaps"), [("all", CLOUD | LAND), ("mask=2", LAND & (TRUTH > 0)), ("in.nc:mask<2", CLOUD)]
)
def test_where_says_which_gaps_to_fill(run, where, gaps):
    ocean().to_netcdf("in.nc")
    run(f"fill in.nc -o out.nc --where {where} --interval 0.9 {QUICK}")
    out = xr.load_dataset("out.nc")
    np.testing.assert_array_equal(out.sst_filled, gaps)
    np.testing.assert_array_equal(out.sst.notnull(), gaps | np.isfinite(SEA))
    np.testing.assert_allclose((out.sst_upper - out.sst).values[gaps], 1.644854 * out.sst_std.values[gaps], rtol=1e-5)


def test_absent_steps_are_added_to_every_variable(run):
    days = pd.date_range("2020-01-01", periods=12)
    whole = xr.Dataset(
        {"v": ("time", np.sin(np.arange(12) / 4)), "count": ("time", np.arange(12, dtype="i2"))}, {"time": days}
    )
    whole = whole.assign(edges=(("time", "side"), np.stack([days, days.shift(1)], axis=1)))
    whole.time.attrs["bounds"], whole.time.encoding["units"] = "edges", "hours since 2000-01-01"
    whole.drop_isel(time=[4, 7]).to_netcdf("in.nc")
    assert "lacks 2 of its even steps" in run(f"fit in.nc -o model --variable v {QUICK}").err
    run(f"fill in.nc -o out.nc --variable v {QUICK}")
    out = xr.load_dataset("out.nc")
    xr.testing.assert_allclose(out.v, whole.v, atol=0.02)
    xr.testing.assert_equal(out["count"], whole["count"].where(out.v_filled == 0))
    assert list(np.flatnonzero(out.v_filled)) == [4, 7]
    np.testing.assert_array_equal(out[out.time.bounds], whole.edges)


def test_weather_model_output_keeps_its_layout(run):
    lat, _ = weather_model("wrfout", SEA)
    run(f"fill wrfout -o out.nc {QUICK}")
    with netCDF4.Dataset("out.nc") as out:
        check(*(out[name][:].filled(np.nan) for name in ("T2", "T2_std")), out["T2_filled"][:], SEA.astype("f4"))
        assert (out.TITLE, out.data_model, out.dimensions["Time"].isunlimited()) == (
            "a run",
            "NETCDF3_64BIT_OFFSET",
            True,
        )
        assert (out["Times"].dimensions, out["Times"][1].tobytes()) == (("Time", "DateStrLen"), b"2000-01-24_15:00:00")
        np.testing.assert_allclose(out["XLAT"][2], lat)


def test_a_geotiff_keeps_its_place_its_bands_and_its_mark(run):
    geotiff("in.tif", np.where(CLOUD[1], -9999, [MAP, 2 * MAP]).astype("f4"), nodata=-9999, titles=["red", "nir"])
    run(f"fill in.tif -o out.tif {QUICK}")
    bands, *place, titles = raster("out.tif")
    assert titles == ("red", "nir", "red_std", "nir_std", "red_filled", "nir_filled")
    assert place == list(raster("in.tif")[1:3])
    check(*bands[1::2], (2 * MAP).astype("f4"), CLOUD[1], 2 * MAP)
    with rasterio.open("out.tif") as out:
        assert out.nodata == -9999
    assert list(read("out.tif")) == ["red", "nir"]


def test_a_stack_becomes_one_file_with_a_band_for_each_date(run):
    run(
        f"fill -o out.tif {QUICK}", *(geotiff(f"sst_{day:%Y%m%d}.tif", map) for day, map in zip(DAYS, SEA, strict=True))
    )
    check(*np.split(raster("out.tif")[0], 3))
    np.testing.assert_array_equal(read("out.tif").time, DAYS)


def test_a_brain_is_filled_inside_its_mask(run):
    brain = (COLUMNS > 1)[..., None] & np.ones(2, bool)
    truth = np.where(brain[..., None], MAP[..., None, None] + np.arange(6).reshape(2, 3) / 10, 0).astype("f4")
    gaps = np.zeros(truth.shape, bool)
    gaps[3:5, 4:6, 0, 1] = True
    nifti("bold.nii.gz", np.where(gaps, np.nan, truth), oblique())
    mask = nibabel.as_closest_canonical(nibabel.Nifti1Image(brain.astype("u1"), oblique()))
    nibabel.save(mask, "mask.nii")
    run(f"fill bold.nii.gz -o out.nii.gz --where mask.nii {QUICK}")
    images = [nibabel.load(f"out{end}.nii.gz") for end in ("", "_std", "_filled")]
    check(*(image.get_fdata() for image in images), truth, gaps, truth)
    np.testing.assert_array_equal(images[0].affine, nibabel.load("bold.nii.gz").affine)
    assert (images[0].header.get_zooms()[3], images[0].header["descrip"]) == (2.5, b"a scan")
    assert "also uses that file" in run("fill out_std.nii.gz -o out.nii.gz", code=1).err


def test_grib_is_filled_into_another_format(run):
    grib("in.grib", SEA)
    assert "must end in .nc" in run("fill in.grib -o out.grib", code=1).err
    run(f"fill in.grib -o out.nc {QUICK}")
    check(*xr.load_dataset("out.nc").data_vars.values(), read("in.grib").values)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".asc"])
def test_plain_grids_come_back_as_they_came(run, suffix):
    gappy = np.where(CLOUD[1], np.nan, MAP.round(4))
    np.save("in.npy", gappy)
    np.savez("in.npz", v=gappy, x=np.arange(10), y=np.arange(8))
    header = "ncols 10\nnrows 8\nxllcorner 0\nyllcorner 0\ncellsize 1\nnodata_value -1"
    np.savetxt("in.asc", np.nan_to_num(gappy, nan=-1), "%.4f", header=header, comments="")
    run(f"fill in{suffix} -o out{suffix} {QUICK}")
    if suffix == ".npz":
        layers = [read("out.npz", name) for name in ("v", "v_std", "v_filled")]
    else:
        layers = [read(f"out{end}{suffix}") for end in ("", "_std", "_filled")]
    check(*layers, gappy, CLOUD[1], MAP)


def test_a_table_keeps_its_columns_and_its_dialect_and_gains_the_absent_days(run):
    rows = [
        f"2020;1;{day};{site};{height};{np.sin(day / 4) + height / 100:.3f};{'ok' if day % 2 else ''}".replace(".", ",")
        for day in range(1, 13)
        for site, height in (("Alt", 10), ("Neu", 30))
        if day not in (4, 8, 9)
    ]
    header = "Year;Month;Day;site;height (m);temp (°C);remark"
    Path("in.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
    run(f"fill in.csv -o out.csv --variable temp --axes date,site {QUICK}")
    out = pd.read_csv("out.csv", sep=";", decimal=",")
    assert list(out) == [*header.split(";"), "temp_std", "temp_filled"]
    assert (list(out.Day), list(out["height (m)"])) == (list(np.repeat(range(1, 13), 2)), [10, 30] * 12)
    np.testing.assert_allclose(out["temp (°C)"], np.sin(out.Day / 4) + out["height (m)"] / 100, atol=0.05)
    measured = out[out.temp_filled == 0].iloc[:, :7].reset_index(drop=True)
    pd.testing.assert_frame_equal(measured, pd.read_csv("in.csv", sep=";", decimal=","))


def test_a_workbook_comes_back_as_one_and_can_be_read_again(run):
    frame = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=12), "level": np.arange(12) / 4})
    frame.drop(5).to_excel("in.xlsx", index=False)
    run(f"fill in.xlsx -o out.xlsx {QUICK}")
    np.testing.assert_allclose(pd.read_excel("out.xlsx").level, frame.level, atol=0.01)
    np.testing.assert_array_equal(read("out.xlsx").date, frame.date)


def test_a_grid_that_the_output_cannot_hold_is_found_before_the_fit(run, monkeypatch):
    monkeypatch.setattr("ttgp.api.filling.fit", lambda *_, **__: pytest.fail("the fit began"))
    weather_model("wrfout", SEA)
    assert "curvilinear" in run("fill wrfout -o out.tif", code=1).err


def test_a_failed_write_leaves_none_of_several_files(run, monkeypatch):
    def save_once(image, path):
        if "_std" in path.name:
            raise OSError(28, "No space left on device")
        image.to_filename(path)

    nifti("in.nii", SEA, np.eye(4))
    monkeypatch.setattr(nibabel, "save", save_once)
    assert "No space left" in run(f"fill in.nii -o out.nii {QUICK}", code=1).err
    assert [path.name for path in Path().iterdir()] == ["in.nii"]
