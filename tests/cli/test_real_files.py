"""The commands from end to end, on crops of three files from the iris-sample-data package."""

from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr

SAMPLES = Path(iris_sample_data.path)
QUICK = "--terms 1 --kernel matern52"


def rms(difference):
    return float(np.sqrt((difference**2).mean()))


def test_a1b_is_regridded_in_its_own_calendar(run):
    whole = xr.load_dataset(SAMPLES / "A1B_north_america.nc").isel(
        time=slice(4), latitude=slice(17), longitude=slice(17)
    )
    whole.isel(latitude=slice(0, None, 2), longitude=slice(0, None, 2)).to_netcdf("coarse.nc")
    whole.to_netcdf("fine.nc")
    run("fit coarse.nc -o model --terms 2 --kernel matern52")
    run("predict model -o out.zarr --like fine.nc")
    out, truth = xr.open_zarr("out.zarr", chunks=None, decode_coords="all"), whole.air_temperature
    linear = xr.load_dataset("coarse.nc").air_temperature.interp(latitude=truth.latitude, longitude=truth.longitude)
    assert rms(out["mean"] - truth) < rms(linear - truth)
    assert out.time.encoding["calendar"] == "360_day"
    assert out.time.encoding["units"].startswith("hours since 1970-01-01")
    assert (out["mean"].units, out["mean"].encoding["grid_mapping"]) == ("K", "latitude_longitude")

    Path("stations.csv").write_text("station,date,lat,lon\nbuoy,1861-06-01,20,-127.5\n")
    run("predict model -o stations.tsv --points stations.csv")
    on_grid = out["mean"].sel(latitude=20, longitude=232.5)[1]
    np.testing.assert_allclose(pd.read_table("stations.tsv")["mean"], on_grid)


def test_ostia_is_filled_over_land_with_a_wider_spread(run):
    crop = xr.load_dataset(SAMPLES / "ostia_monthly.nc").isel(time=slice(5), latitude=slice(8), longitude=slice(4, 20))
    crop.to_netcdf("crop.nc")
    land = crop.surface_temperature.isnull()
    assert 0.05 < land.mean() < 0.5
    run(f"fit crop.nc -o model {QUICK}")
    run("predict model -o out.nc --std")
    out = xr.load_dataset("out.nc")
    assert out["mean"].notnull().all()
    assert rms(out["mean"] - crop.surface_temperature) < 0.1
    assert out["std"].where(land).mean() > 2 * out["std"].where(~land).mean()


def test_the_atlantic_profiles_are_listed_and_then_fitted(run):
    path = "crop.nc"
    xr.load_dataset(SAMPLES / "atlantic_profiles.nc").isel(
        depth=slice(3, None, 4), lat=slice(4), lon=slice(2, 7)
    ).to_netcdf(path)
    assert "salinity, theta" in run("fit -o model", path, code=1).err
    run(f"fit -o model --variable theta --variable salinity {QUICK}", path)
    run("predict model -o out.nc")
    out, data = xr.load_dataset("out.nc"), xr.load_dataset(path)
    assert data.theta.isnull().any()
    for name in data:
        assert out[f"{name}_mean"].notnull().all()
        assert rms(out[f"{name}_mean"] - data[name]) < 0.05 * data[name].std()
    shown = run("show model --plot fit.png --at variable=salinity --at lon=340").out
    assert all(word in shown for word in ("term0.depth.lengthscale", "std. error", "variance", "calibration"))
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_removes_most_of_the_noise(run):
    lines = run("demo --years 4").out.splitlines()
    before, after = (float(line.split()[2]) for line in lines if line.startswith("Error"))
    assert after < 0.6 * before
    assert Path("ttgp-demo.png").read_bytes().startswith(b"\x89PNG")
