from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from support.posteriors import POSTERIORS, as_numpy, smooth_field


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
    assert list(out) == ["time", "lat", "lon", "mean", "std"]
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
