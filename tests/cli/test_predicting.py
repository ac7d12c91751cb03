from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.posteriors import POSTERIORS, as_numpy, smooth_field
from ttgp.kernels import Matern32, Separable


def test_the_output_holds_what_python_predicts_with_its_metadata(run, model):
    run("predict model -o out.nc --std --components --samples 2 --seed 5")
    out, prediction = xr.load_dataset("out.nc"), model.predict()
    xr.testing.assert_allclose(out["mean"], prediction.mean)
    xr.testing.assert_allclose(out["std"], prediction.std)
    xr.testing.assert_allclose(out["samples"], prediction.sample(2, seed=5))
    xr.testing.assert_allclose(out["components"].sum("term") + out["trend"], out["mean"])
    xr.testing.assert_identical(xr.Dataset(coords=out.coords), xr.Dataset(coords=smooth_field().coords))
    assert {variable.units for variable in out.data_vars.values()} == {"K"}


@pytest.mark.parametrize(
    ("flag", "axis", "expected"),
    [
        ("LAT=-5:45:3", "lat", [-5, 20, 45]),
        ("longitude=350:370:3", "lon", [350, 360, 370]),
        ("lat=40,30.5", "lat", [40, 30.5]),
        ("time=2000-02-28:2000-03-02:3", "time", [(2, 28), (2, 30), (3, 2)]),
        ("time=2000-02-30T06:00:2000-02-30T18:00:00:2", "time", [(2, 30, 6), (2, 30, 18)]),
        ("time=2000-02-30T06:00", "time", [(2, 30, 6)]),
        ("time=2000-1-5,2000-02", "time", [(1, 5), (2, 1)]),
        ("time=2000-01-30:2000-05-29:2mo", "time", [(1, 30), (3, 30)]),
        ("time=2000-02-30T12:00:2000-03-01:6h", "time", [(2, 30, 12), (2, 30, 18), (3, 1)]),
    ],
)
def test_grid_replaces_one_axis(run, model, flag, axis, expected):
    expected = [cftime.Datetime360Day(2000, *fields) for fields in expected] if axis == "time" else expected
    run("predict model -o out.nc --grid", flag)
    xr.testing.assert_allclose(xr.load_dataset("out.nc")["mean"], model.predict({axis: expected}).mean)


@pytest.mark.parametrize("name", ["like.nc", "like.csv", "like.npz"])
def test_like_takes_the_axes_that_the_file_has(run, model, name):
    grid = xr.Dataset({"other": (("Latitude", "lon"), np.ones((2, 3)))}, {"Latitude": [30.0, 33], "lon": [1.0, 2, 4]})
    grid.to_netcdf("like.nc")
    grid.to_dataframe().to_csv("like.csv")
    np.savez("like.npz", lat=grid.Latitude, lon=grid.lon)
    assert "has no time" in run("predict model -o out.nc --like", name).err
    expected = model.predict({"lat": [30.0, 33], "lon": [1.0, 2, 4]}).mean
    xr.testing.assert_allclose(xr.load_dataset("out.nc")["mean"], expected)


def test_points_keep_their_order_and_repeats(run, model):
    rows = "Lon;site;TIME;lat\n3,5;b;30.02.2000;41\n1;a;01.01.2000;30,5\n3,5;b;30.02.2000;41\n"
    Path("points.csv").write_text(rows, encoding="utf-16")
    run("predict model -o out.csv --points points.csv --std")
    points = {"time": ["2000-02-30", "2000-01-01", "2000-02-30"], "lat": [41, 30.5, 41], "lon": [3.5, 1, 3.5]}
    out, expected = pd.read_csv("out.csv"), model.predict_at(points)
    assert list(out) == ["time", "lat", "lon", "site", "mean", "std"]
    assert list(out.site) == ["b", "a", "b"]
    assert list(out.lat) == points["lat"]
    np.testing.assert_allclose(out["mean"], expected.mean)
    np.testing.assert_allclose(out["std"], expected.std)


@pytest.mark.parametrize("kind", ["bare", "line", "train"])
def test_a_model_of_unlabelled_data_is_written_too(run, kind):
    posterior = POSTERIORS[kind]()
    posterior.save("model")
    run("predict model -o out.nc --components")
    run("predict model -o out.csv")
    expected = as_numpy(posterior.predict().mean)
    np.testing.assert_allclose(xr.load_dataset("out.nc")["mean"], expected, atol=1e-9)
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], expected.ravel(), atol=1e-9)


def test_each_of_several_variables_keeps_its_name_and_units(run):
    posterior = POSTERIORS["several"]()
    posterior.save("model")
    run("predict model -o out.nc --std")
    out = xr.load_dataset("out.nc")
    assert {name: out[name].units for name in out} == {
        "heat_mean": "K",
        "heat_std": "K",
        "salt_mean": "1e-3",
        "salt_std": "1e-3",
    }
    xr.testing.assert_allclose(out["salt_std"], posterior.predict().std["salt"])


def test_places_far_from_the_data_are_remarked_on(run, model):
    assert "outside the data's range, 25 to 50" in run("predict model -o out.nc --grid lat=-50:-25:2").err


def conditioned(field):
    gp = ttgp.GaussianProcess(Separable([Matern32(90.0), Matern32(15.0), Matern32(20.0)]), 0.05, "constant")
    posterior = gp.condition(field)
    posterior.save("model")
    return posterior


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        ("2000-01:2000-04:1mo", pd.date_range("2000-01", "2000-04", freq="MS")),
        ("1999-12-31:2000-01-04:2d", pd.date_range("1999-12-31", "2000-01-04", freq="2D")),
        ("2000:2800:3", np.array(["2000", "2400", "2800"], "M8[s]")),
    ],
)
def test_grid_gives_ordinary_dates(run, flag, expected):
    conditioned(smooth_field(calendar="standard"))
    run(f"predict model -o out.csv --grid time={flag} lat=30 lon=5")
    np.testing.assert_array_equal(np.array(pd.read_csv("out.csv").time, "M8[s]"), expected)


def test_longitudes_may_count_from_either_meridian(run):
    field = smooth_field()
    expected = conditioned(field.assign_coords(lon=field.lon - 10)).predict().mean
    conditioned(field.assign_coords(lon=(field.lon - 10) % 360))  # 350, 355, 0, ..., 20
    run("predict model -o out.nc --grid lon=-10:20:7")
    xr.testing.assert_allclose(xr.load_dataset("out.nc")["mean"], expected)


def test_like_finds_axes_by_their_cf_attributes(run, model):
    grid = {"Y": ("Y", [30.0, 33], {"standard_name": "latitude"}), "X": ("X", [1.0], {"units": "degrees_east"})}
    xr.Dataset(coords=grid).to_zarr("like.zarr", consolidated=False)
    run("predict model -o out.nc --like like.zarr")
    xr.testing.assert_allclose(xr.load_dataset("out.nc")["mean"], model.predict({"lat": [30, 33], "lon": [1]}).mean)


def test_like_refuses_places_that_form_no_grid(run, model):
    xr.Dataset(coords={"lat": ("station", [1.0, 2]), "lon": ("station", [1.0, 2])}).to_netcdf("like.nc")
    assert "--points" in run("predict model -o out.nc --like like.nc", code=1).err


def test_like_in_another_calendar_can_still_lend_its_map(run):
    posterior = conditioned(smooth_field(calendar="standard"))
    smooth_field()[:, :2].to_netcdf("like.nc")
    assert "--grid time=keep" in run("predict model -o out.nc --like like.nc", code=1).err
    run("predict model -o out.nc --like like.nc --grid time=keep")
    xr.testing.assert_allclose(xr.load_dataset("out.nc")["mean"], posterior.predict().mean[:, :2])


def test_points_take_spreadsheet_days_and_keep_their_other_columns(run):
    conditioned(smooth_field(calendar="standard"))
    Path("points.csv").write_text("id,time,lat,lon,mean\n7,36560,30,4,1.5\n9,36561,31,5,NA\n")
    run("predict model -o out.nc --points points.csv")
    out = xr.load_dataset("out.nc")
    np.testing.assert_array_equal(out.time, np.array(["2000-02-04", "2000-02-05"], "M8[ns]"))
    np.testing.assert_array_equal([out["id"], out["mean_"]], [[7, 9], [1.5, np.nan]])


def test_a_file_fitted_by_the_tt_engine_has_spreads_on_a_grid(run):
    smooth_field().to_netcdf("data.nc")
    run("fit data.nc -o model --engine tt --terms 1 --kernel matern32 --max-evaluations 2")
    run("predict model -o out.nc --std")
    exact = ttgp.load("model").gp.condition(smooth_field(), engine="cholesky").predict()
    xr.testing.assert_allclose(xr.load_dataset("out.nc")["std"], exact.std)
    assert "tt engine\n" in run("show model").out
