import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ttgp
from support.posteriors import smooth_field, with_gaps
from ttgp.cli import training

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


@pytest.mark.parametrize(("command", "shift"), [("fit -o model", -5), ("fill -o out.npy", -5), ("fit -o model", 0)])
def test_an_automatic_transform_says_if_it_chose_none(run, command, shift):
    np.save("data.npy", np.exp(3 * np.sin(np.arange(40) / 3) + np.random.default_rng(0).normal(0, 0.2, 40)) + shift)
    told = run(f"{command} data.npy --transform auto {QUICK} --max-evaluations 2")
    assert ("chose no transform" in told.err, "are those of" in told.out) == (bool(shift), not shift)


@pytest.fixture
def interruptible():
    # A process that a shell starts in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_saves_the_best_model_so_far(run, monkeypatch):
    seen = []

    def progress(step):
        seen.extend([step] * (step.stage == "train"))
        if len(seen) == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(training, "training_step", progress)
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
