import json
import os
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr

import ttgp
from support.posteriors import smooth_field, with_gaps
from ttgp.cli import fitting

SAMPLES = Path(iris_sample_data.path)
QUICK = "--terms 1 --kernel matern52"
KERNEL_FILE = """
noise_std = 0.07
fixed = ["noise_std", "term0.time.factor1.period"]

[[term]]
amplitude = 0.8
time = [{type = "matern32", lengthscale = 120}, {type = "periodic", lengthscale = 2, period = 360}]
LAT = {type = "se", lengthscale = 12}
lon = "constant"

[[term]]
time = "constant"
lat = "constant"
lon = {type = "Matern52", lengthscale = 10}

[bounds]
term0.lat.lengthscale = [11, 13]
"""


def rms(difference):
    return float(np.sqrt((difference**2).mean()))


def test_two_commands_fill_and_denoise_a_table(run):
    truth, field = smooth_field(0, "standard"), with_gaps(smooth_field(0.05, "standard"))
    rows = field.drop_vars("height").to_dataframe().dropna().sample(frac=1, random_state=0)
    rows.to_csv("data.csv", sep=";", decimal=",", encoding="utf-16")
    log = run("fit data.csv -o model --terms 2").err
    assert "evaluation" in log
    assert "\x1b" not in log
    os.remove("data.csv")
    run("predict model -o out.nc")
    mean = xr.load_dataset("out.nc")["mean"]
    assert mean.notnull().all()
    assert rms(mean - truth) < 0.03


def test_the_command_fits_as_python_does(run):
    field = smooth_field()
    xr.Dataset({"heat": field, "error": 0.01 + 0 * field}).to_netcdf("data.nc")
    flags = "--mean linear --fixed noise_std=0.04 --cell-std error --circular lon=360 --engine cholesky --seed 3"
    assert not run(f"fit data.nc -o model {QUICK} {flags} --quiet").err.count("evaluation")
    options = {"fixed": {"noise_std": 0.04}, "circular": {"lon": 360}, "engine": "cholesky", "seed": 3}
    expected = ttgp.fit(field, terms=1, kernel="matern52", mean="linear", cell_std=0.01, **options)
    shown = json.loads(run("show model --json").out)
    assert shown["parameters"] == pytest.approx(expected.gp.parameters)
    assert (shown["nll"], shown["stderr"], shown["shape"]) == (pytest.approx(expected.likelihood.nll), 0, [8, 6, 7])


def test_a_kernel_file_gives_the_terms_the_fixed_values_and_the_bounds(run):
    smooth_field().to_netcdf("data.nc")
    Path("kernel.toml").write_text(KERNEL_FILE, encoding="utf-8-sig", newline="\r\n")
    run("fit data.nc -o model --kernel kernel.toml --fixed term1.amplitude")
    found = ttgp.load("model").gp.parameters
    assert (found["noise_std"], found["term0.time.factor1.period"], found["term1.amplitude"]) == (0.07, 360, 1)
    assert 11 <= found["term0.lat.lengthscale"] <= 13
    assert found["term1.lon.lengthscale"] != 10


@pytest.mark.parametrize("flags", ["--backend torch", "--scheduler threads:2"])
def test_backends_and_schedulers_give_the_same_model(run, flags):
    if "torch" in flags:
        pytest.importorskip("torch")
    np.save("data.npy", smooth_field()[0])
    run(f"fit data.npy -o plain {QUICK}")
    run(f"fit data.npy -o other {QUICK} {flags}")
    assert ttgp.load("other").gp.parameters == pytest.approx(ttgp.load("plain").gp.parameters, rel=1e-4)


def test_ctrl_c_saves_the_best_model_so_far(run, monkeypatch):
    seen = []

    @contextmanager
    def interrupting(quiet):
        def progress(step):
            seen.extend([step] * (step.stage == "train"))
            if len(seen) == 2:
                signal.raise_signal(signal.SIGINT)

        yield progress

    monkeypatch.setattr(fitting, "fit_progress", interrupting)
    smooth_field().to_netcdf("data.nc")
    Path("kernel.toml").write_text(KERNEL_FILE)
    assert "Saved the best model so far to model" in run("fit data.nc -o model --kernel kernel.toml", code=130).err
    posterior = ttgp.load("model")
    assert posterior.report.interrupted
    assert posterior.likelihood.nll <= min(step.nll for step in seen) + 1e-6


def test_a_terminal_gets_a_live_display(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    np.save("data.npy", smooth_field()[0])
    assert "\x1b[" in run(f"fit data.npy -o model {QUICK}").err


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
    path = SAMPLES / "atlantic_profiles.nc"
    assert "salinity, theta" in run("fit -o model", path, code=1).err
    run(f"fit -o model --variable theta --variable salinity {QUICK}", path)
    run("predict model -o out.nc")
    out, data = xr.load_dataset("out.nc"), xr.load_dataset(path)
    for name in data:
        assert rms(out[f"{name}_mean"] - data[name]) < 0.05 * data[name].std()
    shown = run("show model --plot fit.png --at variable=salinity --at lon=340").out
    assert all(word in shown for word in ("term0.depth.lengthscale", "std. error", "variance", "calibration"))
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_removes_most_of_the_noise(run):
    lines = run("demo --years 4").out.splitlines()
    before, after = (float(line.split()[2]) for line in lines if line.startswith("Error"))
    assert after < 0.6 * before
    assert Path("ttgp-demo.png").read_bytes().startswith(b"\x89PNG")
