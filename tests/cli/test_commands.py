import json
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from support.posteriors import smooth_field
from ttgp.cli import main, terminal
from ttgp.cli.commands import fit as fitting
from ttgp.cli.remedies import explain
from ttgp.errors import ConvergenceError, InputError, Message, Option, Wording
from ttgp.inference.problem import Problem
from ttgp.io.formats.netcdf import NetCDF

TERM = 'time = "constant"\nlat = "constant"\n'


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("frobnicate", "No such command"),
        ("fit data.nc", "Missing option"),
        ("fit absent.nc -o new", "absent.nc: No such file"),
        ("fit data.nc -o new --terms 0", "--terms"),
        ("fit data.nc -o new --variable cold", "Choose from: heat"),
        ("fit data.nc -o new --kernel banana", "matern32"),
        ("fit data.nc -o new --kernel absent.toml", "absent.toml: No such file"),
        ("fit data.nc -o new --engine steam", "kronecker"),
        ("fit data.nc -o new --backend abacus", "numpy"),
        ("fit data.nc -o new --dtype int8", "float32"),
        ("fit data.nc -o new --scheduler soon", "threads"),
        ("fit data.nc -o new --mean wavy", "linear"),
        ("fit data.nc -o new --fixed noise", "noise_std"),
        ("fit data.nc -o new --fixed noise_std=low", "needs a number"),
        ("fit data.nc -o new --fixed noise_std=-1", "positive"),
        ("fit data.nc -o new --circular lon", "AXIS=PERIOD"),
        ("fit data.nc -o new --decimal dot", "point or comma"),
        ("fit data.nc -o new --import absent", "--import absent"),
        ("fit data.nc -o new --variable heat --cell-std heat", "another variable"),
        ("fit gaps.npy -o new", "no observed cell"),
        ("predict data.nc -o new.nc", "not a ttgp model"),
        ("predict model -o new.docx", "must end in"),
        ("predict model -o new.nc --grid depth=0:1:2", "time, lat, lon"),
        ("predict model -o new.nc --grid lat=0:1", "START:STOP:COUNT"),
        ("predict model -o new.nc --grid lat=0:1:0", "COUNT"),
        ("predict model -o new.nc --grid lat=a:1:2", "needs a number"),
        ("predict model -o new.nc --grid lat=0:nan:2", "finite"),
        ("predict model -o new.nc --grid time=0:100:3", "needs dates"),
        ("predict model -o new.nc --grid time=20000105", "needs dates"),
        ("predict model -o new.nc --grid time=2001:2000:1d", "forwards"),
        ("predict model -o new.zarr --like new.zarr/inner", "also uses that file"),
        ("predict model -o new.nc --grid lat=1 --grid lat=2", "twice"),
        ("predict model -o new.nc --grid time=2000-01-31", "360_day"),
        ("predict model -o new.nc --grid lat=0:1:60000 --grid lon=0:1:60000", "memory"),
        ("predict model -o new.nc --grid lat=1 --points a.csv", "cannot be combined"),
        ("predict model -o new.nc --like gaps.npy", "none of the model's axes"),
        ("predict model -o new.nc --points points.csv", "no column time"),
        ("predict model -o data.nc --like data.nc", "also uses that file"),
        ("show absent", "No such file"),
        ("show model --plot new.doc", ".png"),
        ("show model --at lat=1", "--plot"),
    ],
)
def test_a_user_error_is_one_line_that_names_the_cause(run, model, line, cause):
    smooth_field().to_netcdf("data.nc")
    np.save("gaps.npy", np.full((3, 3), np.nan))
    Path("points.csv").write_text("lat,lon\n1,2\n")
    is_usage = cause in ("No such command", "Missing option", "--terms")
    lines = run(line, code=2 if is_usage else 1).err.splitlines()
    lines = [line for line in lines if not line.startswith("[")]  # Progress, if the machine is slow.
    assert len(lines) <= 2
    assert lines[-1].startswith("Error: ")
    assert cause in lines[-1]
    assert not list(Path().glob("new*"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[term]\n", "not valid TOML"),
        ("noise_std = 1", "[[term]]"),
        ("noise = 1", "no setting named 'noise'"),
        (f"[[term]]\n{TERM}", "term0: lon needs a kernel"),
        (f"[[term]]\n{TERM}lon = 3", "lon must be like"),
        (f'[[term]]\n{TERM}lon = "wiggly"', "'wiggly' is unknown"),
        (f'[[term]]\n{TERM}lon = {{type = "se", length = 1}}', "length"),
        (f'[[term]]\n{TERM}lon = {{type = "se", lengthscale = "far"}}', "lengthscale"),
        (f'[[term]]\n{TERM}lon = "white"\nnoise_std = 1', "belongs at the top"),
        (f'noise_std = "low"\n[[term]]\n{TERM}lon = "white"', "noise_std"),
        (f'bounds = {{noise_std = 1}}\n[[term]]\n{TERM}lon = "white"', "bounds"),
    ],
)
def test_a_faulty_kernel_file_is_explained(run, text, cause):
    smooth_field().to_netcdf("data.nc")
    Path("k.toml").write_text(text)
    assert cause in run("fit data.nc -o new --kernel k.toml", code=1).err


@pytest.mark.parametrize("flags", ["-o absent/model", "-o .", "-o data.nc", "-o model --plot absent/fit.png"])
def test_an_unwritable_output_is_found_before_the_fit(run, monkeypatch, flags):
    monkeypatch.setattr(fitting, "fit", lambda *_, **__: pytest.fail("the fit began"))
    smooth_field().to_netcdf("data.nc")
    assert run(f"fit data.nc {flags}", code=1).err.startswith("Error: Cannot write")


def test_a_terminated_command_leaves_no_draft(run, model, monkeypatch):
    monkeypatch.setattr(NetCDF, "write", lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        main(["predict", "model", "-o", "out.nc"])
    assert [path.name for path in Path().iterdir()] == ["model"]


def test_a_log_shows_signs_of_life_during_a_long_solve(monkeypatch):
    lines, spoke = [], threading.Event()
    monkeypatch.setattr(terminal, "_LOG_SECONDS", 0.01)
    monkeypatch.setattr(terminal, "_SILENT_SECONDS", 0.02)
    monkeypatch.setattr(terminal, "say", lambda line: (lines.append(line), "Solving (still" in line and spoke.set()))
    with terminal.showing_progress(quiet=False):
        terminal.doing("Solving")
        assert spoke.wait(60)
    assert any(line.endswith("s] Solving") for line in lines)


def test_a_quick_show_solves_nothing(run, model, monkeypatch):
    monkeypatch.setattr(Problem, "solver", lambda *_: pytest.fail("it solved"))
    assert json.loads(run("show model --json --quick").out)["parameters"] == model.gp.parameters


def test_names_from_files_cannot_drive_the_terminal(run):
    Path("data.csv").write_text("x,y,a\x1b[2J,b\n0,0,1.1,5\n0,1,2.3,6\n1,0,3.2,8\n1,1,4.7,2\n")
    assert "a\\x1b[2J" in run("fit data.csv -o model", code=1).err


def test_backends_says_which_setting_chose_the_active_one(run, monkeypatch):
    monkeypatch.setenv("TTGP_DTYPE", "float32")
    for line in ("backends --backend numpy", "--backend numpy backends"):
        out = run(line).out
        assert f"* numpy    {np.__version__}" in out
        assert "numpy  (set by the command line)" in out
        assert "TTGP_DTYPE" in out


def test_help_loads_no_numerical_library():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "ttgp", "--help"], capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "predict" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "xarray", "pandas", "matplotlib"}


@pytest.mark.parametrize(
    ("parts", "python", "prompt"),
    [
        (["Use ", Option("engine", "kronecker"), "."], 'Use engine="kronecker".', "Use --engine kronecker."),
        ([Option("tolerance", ""), Wording(", or more probes")], "tolerance=, or more probes", "--tolerance"),
        (["Raise ", Option("noise_std")], "Raise noise_std", "Raise noise_std (--fixed noise_std=VALUE)"),
        ([Option("tiles", True), " ", Option("outliers", True)], "tiles=True outliers=True", "--tiles yes --outliers"),
        ([Option("max_gap", {"time": "6h"})], 'max_gap={"time": "6h"}', "--max-gap time=6h"),
        ([Option("transform", (0, None))], "transform=(0, None)", "--transform 0:"),
        ([Option("noise_by", ["station"])], 'noise_by=["station"]', "--noise-by station"),
        ([Option("y"), " is not ", Option("y", key="t")], "y is not y['t']", "The data is not the variable t"),
        ([Option("covariates", key="dem")], "covariates['dem']", "--covariate dem"),
        ([Option("like.nc", key="lat"), " is in m"], "like.nc['lat'] is in m", "like.nc lat is in m"),
        (["y has no column max_seconds="], "y has no column max_seconds=", "y has no column max_seconds="),
    ],
)
def test_a_remedy_is_an_argument_in_python_and_a_flag_at_the_prompt(parts, python, prompt):
    for error in (InputError(*parts), pickle.loads(pickle.dumps(InputError(*parts)))):
        assert (str(error), explain(error)) == (python, prompt)
    assert explain(ConvergenceError("It failed.", Message(*parts))) == f"It failed. {prompt}"


@pytest.mark.parametrize(("name", "remedy"), [("KilledWorker", "--scheduler"), ("OutOfMemoryError", "--device cpu")])
def test_a_lost_worker_or_a_full_device_is_one_line(run, model, monkeypatch, name, remedy):
    def fail(*_):
        raise type(name, (RuntimeError,), {})

    monkeypatch.setattr(NetCDF, "write", fail)
    assert remedy in run("predict model -o out.nc --quiet", code=1).err
    assert [path.name for path in Path().iterdir()] == ["model"]
