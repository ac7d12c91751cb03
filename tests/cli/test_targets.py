"""Where ``ttgp predict`` puts its answer, and what it says of the place."""

import json
import warnings
from pathlib import Path

import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.files import COLUMNS, MAP, ROWS, geotiff, nifti, oblique, raster, weather_model
from ttgp.cli.ranges import axis_from_text
from ttgp.io import read
from ttgp.kernels import Matern12, Matern52, OnSphere, Separable
from ttgp.model.axes import make_axis

QUICK = "--terms 1 --kernel matern52 --max-evaluations 3"
LAND = (ROWS < 2) & (COLUMNS < 3)
CUBE = np.stack([MAP, MAP + 0.3, MAP + 0.5])


def saved(field, *lengthscales):
    gp = ttgp.GaussianProcess(Separable([Matern52(scale) for scale in lengthscales]), 0.01, "constant")
    posterior = gp.condition(field)
    posterior.save("model")
    return posterior


def on_lat_lon(values=MAP, first=5):
    lon = (first + np.arange(10.0) + 180) % 360 - 180
    coords = {
        "lat": ("lat", 40.0 + np.arange(8), {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, ("lat", "lon"), "sst", {"units": "K"})


def test_an_interval_is_written_as_python_gives_it(run, model):
    for flags, noise in (("0.9", False), ("90% --noise", True)):
        run(f"predict model -o out.nc --interval {flags}")
        out, (low, high) = xr.load_dataset("out.nc"), model.predict().interval(0.9, noise=noise)
        np.testing.assert_allclose([out.lower, out.upper], [low, high])
        assert (out.lower.units, "90% interval" in out.lower.long_name) == ("K", True)


def test_validate_prints_what_python_finds(run):
    posterior = saved(on_lat_lon(np.where(LAND, np.nan, MAP)), 5, 5)
    scores = posterior.validate(seed=3)
    assert json.loads(run("validate model --json --seed 3").out)["rmse"] == pytest.approx(scores.rmse)
    assert run("validate model --seed 3").out == f"{scores}\n"


@pytest.mark.parametrize(
    "where", ["sea", "observed", "land=0", "data.nc:sea", "sea.npy", "sea.tif", "sea.csv", "data.nc:land<0.5"]
)
def test_where_keeps_land_out(run, where):
    field = on_lat_lon(np.where(LAND, np.nan, MAP)).expand_dims(time=pd.date_range("2020", periods=2))
    sea = on_lat_lon(~LAND).drop_attrs(deep=False).astype("i1")
    xr.Dataset({"sst": field, "sea": sea, "land": 1.0 - sea}).to_netcdf("data.nc")
    saved(read("data.nc", "sst"), 5, 5, 5)
    np.save("sea.npy", ~LAND)
    geotiff("sea.tif", sea.values[::-1].astype("u1"), (1, 0, 4.5, 0, -1, 47.5), "EPSG:4326", nodata=0)
    sea.rename(lat="Latitude").to_dataframe("sea").to_csv("sea.csv")
    run(f"predict model -o out.nc --std --where {where}")
    out = xr.load_dataset("out.nc")
    np.testing.assert_array_equal([out["mean"][1].isnull(), out["std"][0].isnull()], [LAND, LAND])


def test_a_mask_of_the_data_serves_a_finer_grid_and_a_shifted_one_is_refused(run):
    saved(on_lat_lon(), 5, 5)
    on_lat_lon(~LAND).to_netcdf("sea.nc")
    on_lat_lon(~LAND, first=5.5).to_netcdf("shifted.nc")
    run("predict model -o out.nc --where sea.nc --grid lat=41.4,41.6 lon=7.4,7.6")
    np.testing.assert_array_equal(xr.load_dataset("out.nc")["mean"].isnull(), [[True, False], [False, False]])
    assert "shifted.nc has other coordinates along lon" in run("predict model -o out.nc --where shifted.nc", code=1).err


def test_fit_leaves_out_what_lies_outside_where_and_takes_noise_from_a_file(run):
    on_lat_lon(np.where(LAND, 0, MAP)).to_netcdf("data.nc")
    np.save("sea.npy", ~LAND)
    on_lat_lon(10 * MAP).rename(lat="latitude")[::-1].assign_attrs(units="mK").to_netcdf("error.nc")
    run(f"fit data.nc -o model --where sea.npy --cell-std error.nc --max-seconds 600 {QUICK}")
    posterior = ttgp.load("model")
    np.testing.assert_array_equal(posterior.data.isnull(), LAND)
    assert posterior.likelihood.nll == pytest.approx(posterior.gp.evaluate(posterior.data, cell_std=MAP / 100).nll)


@pytest.mark.parametrize(
    ("first", "text", "expected"),
    [
        (175, "176:-176:3", [176, 180, 184]),
        (175, "-176:176:3", [-176, -180, -184]),
        (-5, "356:4:3", [356, 360, 364]),
        (5, "14:6:3", [14, 10, 6]),
        (5, "-180:180:3", [-180, 0, 180]),
    ],
)
def test_a_range_of_longitudes_runs_through_the_region(run, first, text, expected):
    posterior = saved(on_lat_lon(first=first), 5, 5)
    run(f"predict model -o out.nc --grid lon={text}")
    xr.testing.assert_allclose(
        xr.load_dataset("out.nc")["mean"], posterior.predict({"lon": np.array(expected, float)}).mean
    )


def test_like_and_points_convert_units_or_name_both(run):
    posterior = saved(xr.DataArray(MAP[0], {"plev": ("plev", 1e4 * np.arange(1, 11), {"units": "Pa"})}, "plev"), 5e4)
    xr.Dataset(coords={"level": ("level", [250], {"units": "millibars"})}).to_netcdf("like.nc")
    Path("points.csv").write_text("plev (hPa),name\n250,a\n")
    for flag in ("--like like.nc", "--points points.csv"):
        run(f"predict model -o out.nc {flag}")
        np.testing.assert_allclose(xr.load_dataset("out.nc")["mean"], posterior.predict([[25000]]).mean)
    Path("points.csv").write_text("plev (m),name\n250,a\n")
    assert (
        "in m, which cannot be converted to the data's Pa"
        in run("predict model -o out.nc --points points.csv", code=1).err
    )


def test_a_new_grid_gets_a_transform_of_its_own(run):
    saved(read(geotiff("data.tif", MAP)), 200, 200)
    finer = (15, 0, 500_060, 0, -10, 4_999_950)
    geotiff("like.tif", np.zeros((4, 6)), finer)
    run("predict model -o out.tif --like like.tif --std --interval 0.95")
    bands, transform, crs, titles = raster("out.tif")
    assert (transform, crs, titles) == (finer, "EPSG:32632", ("mean", "std", "lower", "upper"))
    rows, columns = (50 + 10 * (np.arange(4)[:, None] + 0.5)) / 30 - 0.5, (60 + 15 * (np.arange(6) + 0.5)) / 30 - 0.5
    np.testing.assert_allclose(bands[0], 20 + np.sin(rows / 3) + np.cos(columns / 4), atol=0.01)
    run(f"fit out.tif -o again {QUICK}")
    run("predict model -o out.nc --like like.tif")
    assert xr.load_dataset("out.nc").spatial_ref.GeoTransform == "500060.0 15.0 0.0 4999950.0 0.0 -10.0"
    run("predict model -o out.nc --grid x=500015,500020,500100")
    assert "GeoTransform" not in xr.load_dataset("out.nc").spatial_ref.attrs
    geotiff("other.tif", MAP, crs="EPSG:32633")
    assert "another projection (WGS 84 / UTM zone 33N)" in run("predict model -o out.tif --like other.tif", code=1).err


def test_nifti_is_predicted_like_another_image(run):
    saved(read(nifti("data.nii", CUBE.T, oblique())), 30, 30, 30)
    finer = oblique() @ np.diag([0.5, 0.5, 1, 1])
    nifti("like.nii", np.zeros((6, 4, 3)), finer)
    run("predict model -o out.nii --like like.nii --std")
    out = nibabel.load("out.nii")
    np.testing.assert_allclose([out.affine, nibabel.load("out_std.nii").affine], [finer, finer], atol=1e-4)
    np.testing.assert_allclose(out.get_fdata()[::2, ::2], CUBE.T[:3, :2], atol=0.01)
    nifti("turned.nii", np.zeros((6, 4, 3)), np.eye(4))
    assert "turned" in run("predict model -o out.nii --like turned.nii", code=1).err


def test_links_are_kept_where_true_and_dropped_elsewhere(run):
    days = np.array([[0, 31], [31, 60], [60, 91.0]])
    time = ("time", days.mean(axis=1), {"units": "days since 2000-01-01", "climatology": "seasons"})
    x = ("x", np.arange(10.0), {"bounds": "x_bnds", "standard_name": "projection_x_coordinate"})
    data = {
        "v": (("time", "y", "x"), CUBE, {"grid_mapping": "osgb: x y wgs84: lat lon", "coordinates": "lat lon"}),
        "seasons": (("time", "side"), days),
        "x_bnds": (("x", "side"), np.arange(10.0)[:, None] + [-0.5, 0.5]),
        "osgb": ((), 0, {"grid_mapping_name": "transverse_mercator"}),
        "wgs84": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        "lat": (("y", "x"), ROWS),
        "lon": (("y", "x"), COLUMNS),
    }
    xr.Dataset(data, {"time": time, "x": x, "y": np.arange(8.0)}).to_netcdf("data.nc")
    saved(read("data.nc"), 90, 5, 5)
    run("predict model -o same.nc --std")
    run("predict model -o moved.nc --grid x=0.5,1.5")
    with netCDF4.Dataset("same.nc") as same, netCDF4.Dataset("moved.nc") as moved:
        assert (same["std"].grid_mapping, moved["mean"].grid_mapping) == ("osgb: x y wgs84: lat lon", "osgb: x y")
        np.testing.assert_array_equal(same[same["x"].bounds][:], data["x_bnds"][1])
        np.testing.assert_array_equal(moved[moved["time"].climatology][:], days)
        assert ("bounds" in moved["x"].ncattrs(), "x_bnds" in moved.variables) == (False, False)


def test_like_a_curvilinear_grid_predicts_at_its_places(run):
    posterior = saved(on_lat_lon(), 5, 5)
    lat, lon = weather_model("wrfout", CUBE)
    run("predict model -o out.nc --like wrfout --std")
    out, expected = xr.load_dataset("out.nc"), posterior.predict_at({"lat": lat.ravel(), "lon": lon.ravel()})
    np.testing.assert_allclose(
        [out["mean"].values.ravel(), out["std"].values.ravel()], [expected.mean, expected.std], atol=1e-4
    )
    assert (out["mean"].dims, out.lat.values) == (("south_north", "west_east"), pytest.approx(lat))


def test_a_curvilinear_model_is_predicted_by_place_and_not_by_index(run):
    weather_model("wrfout", CUBE)
    field = read("wrfout")
    kernel = Separable({"Times": Matern12(1.0), ("XLAT", "XLONG"): OnSphere(Matern52(500.0))})
    ttgp.GaussianProcess(kernel, 0.001, "constant").condition(field).save("model")
    field[:, 3:, ::-1].to_netcdf("like.nc")
    run("predict model -o out.nc --like like.nc")
    np.testing.assert_allclose(xr.load_dataset("out.nc")["mean"], field[:, 3:, ::-1], atol=0.02)
    Path("points.csv").write_text(
        f"date,lat,lon\n2000-01-24T15:00,{float(field.XLAT[4, 5])},{float(field.XLONG[4, 5])}\n"
    )
    run("predict model -o out.csv --points points.csv")
    assert pd.read_csv("out.csv")["mean"][0] == pytest.approx(CUBE[1, 4, 5], abs=0.02)
    run("predict model -o out.tif --grid lat=42:43:3 lon=6:8:3 time=2000-01-24T15:00")
    assert raster("out.tif")[0][0, 1, 1] == pytest.approx(CUBE[1, 4, 5], abs=0.05)
    run("show model --quick --plot fit.png")
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('"lat,lon" = {type = "matern52", lengthscale = 4}', "Matern52"),
        ('"(Latitude, longitude)" = {type = "on-sphere", kernel = {type = "matern52", lengthscale = 4}}', "OnSphere"),
        ('"lat lon" = {type = "matern52", lengthscale = 4, ratio = 0.5, angle = 30}', "Anisotropic"),
    ],
)
def test_a_kernel_file_gives_a_kernel_over_the_map_which_the_model_file_keeps(run, line, expected):
    on_lat_lon().to_netcdf("data.nc")
    Path("k.toml").write_text(f"[[term]]\n{line}\n")
    run("fit data.nc -o model --kernel k.toml --fixed term0.lat,lon.lengthscale --max-evaluations 2")
    loaded = ttgp.load("model")
    (term,) = loaded.gp.kernel.terms
    assert (term.names, type(term.kernels[0]).__name__) == ((("lat", "lon"),), expected)
    assert loaded.gp.parameters["term0.lat,lon.lengthscale"] == 4
    xr.testing.assert_allclose(loaded.predict().mean, loaded.gp.condition(on_lat_lon()).predict().mean)


@pytest.mark.parametrize(
    ("text", "is_told"), [("30:60:2", True), ("30:60:5", True), ("30:60:16", False), ("30:60:30", False)]
)
def test_a_count_that_may_be_meant_as_a_step_is_told_of(text, is_told):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        points = axis_from_text(make_axis("lat", [30.0, 60.0], 2), text)
    assert (len(points), ["not a step" in str(each.message) for each in told]) == (int(text[6:]), [True] * is_told)
