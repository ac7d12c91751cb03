"""Every check of the project. Plain ``nox`` runs those that CI runs; ``nox --list`` shows them all."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import nox

nox.needs_version = ">=2026.10.20"
nox.options.default_venv_backend = "virtualenv"
nox.options.reuse_venv = "yes"
nox.options.sessions = ["tests", "lint", "types", "docs", "plugin"]
# Installing and the short checks each use one core, so they run beside the tests. Benchmarks must run alone.
nox.options.parallel = 2

ROOT = Path(__file__).parent.resolve()
PROJECT = nox.project.load_toml(ROOT / "pyproject.toml")
TORCH = "torch==2.13.0"
TEST_EXTRAS = ("conformance", "dask", "demo", "excel", "geotiff", "grib", "nifti")
# The test workers already fill the cores.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def group(name):
    return nox.project.dependency_groups(PROJECT, name)


def install(session, *requirements):
    # Compiling every module of every dependency takes longer than the rest of the install.
    session.install("--no-compile", *requirements)


def editable(*extras):
    return "-e", f"{ROOT}[{','.join(extras)}]" if extras else str(ROOT)


def run_pytest(session, *arguments):
    session.run("pytest", "--numprocesses=auto", "--maxprocesses=8", "--dist=worksteal", *arguments, env=ONE_THREAD)


def cuda_major_version():
    """Return the newest CUDA that the NVIDIA driver supports, or None where there is no GPU."""
    if shutil.which("nvidia-smi") is None:
        return None
    status = subprocess.run(["nvidia-smi"], capture_output=True, text=True, check=False)
    found = re.search(r"CUDA[A-Za-z ]*Version: (\d+)", status.stdout)
    return int(found[1]) if found and status.returncode == 0 else None


@nox.session(allow_parallel=True)
def lint(session):
    """Check the style, the formatting and the direction of imports."""
    install(session, *group("lint"))
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("lint-imports", "--no-cache", env={"PYTHONPATH": os.pathsep.join([".", "backends", "conformance"])})


@nox.session(allow_parallel=True)
def types(session):
    """Run strict mypy."""
    install(session, *editable("plot", "conformance"), *group("types"))
    session.run("mypy", *session.posargs)


@nox.session(allow_parallel=True)
def tests(session):
    """Run the tests on NumPy, PyTorch and the stand-in device. Arguments go to pytest."""
    # Even with no GPU, CuPy's names and signatures are checked against the real package.
    cupy = "cupy-cuda13x; sys_platform != 'darwin'"
    install(session, *editable(*TEST_EXTRAS), *group("tests"), TORCH, cupy)
    run_pytest(session, *session.posargs)


@nox.session(tags=["conformance"])
@nox.parametrize(
    ("backend", "device"),
    [
        nox.param("numpy", "cpu", id="numpy"),
        nox.param("torch", "cpu", id="torch"),
        nox.param("strict", "device1", id="strict"),
        nox.param("cupy", "cuda", id="cupy", tags=["gpu"]),
        nox.param("torch", "cuda", id="torch-cuda", tags=["gpu"]),
    ],
)
def conformance(session, backend, device):
    """Run the whole conformance suite on one backend; on a GPU wherever there is one."""
    cuda = cuda_major_version()
    if device == "cuda" and cuda is None:
        session.skip("there is no NVIDIA GPU with a driver")
    # The extra ctk brings the CUDA libraries, so that the driver is all that the machine needs.
    libraries = {"torch": [TORCH], "cupy": [f"cupy-cuda{min(cuda or 13, 13)}x[ctk]"]}
    install(session, *editable("conformance"), *libraries.get(backend, []))
    session.run("ttgp-conformance", "--backend", backend, "--device", device, *session.posargs)


@nox.session(allow_parallel=True)
def plugin(session):
    """Install the manual's example backend as a package of its own, and pass it through the suite."""
    install(session, f"{ROOT}[conformance]", str(ROOT / "docs/example-backend"))
    session.chdir(session.create_tmp())
    session.run("ttgp", "backends")
    session.run("ttgp-conformance", "--backend", "metered", "--examples", "3", *session.posargs, env=ONE_THREAD)


@nox.session(allow_parallel=True)
def docs(session):
    """Build the manual into docs/_build, with warnings as errors."""
    install(session, *editable("conformance", "sklearn"), *group("docs"))
    session.run("sphinx-build", "--fail-on-warning", "--fresh-env", "--quiet", "docs", "docs/_build", *session.posargs)


@nox.session
def benchmarks(session):
    """Remake the manual's figures: ``nox -s benchmarks -- DATA_FOLDER [SECTION ...]``."""
    peers = "gpytorch==1.15.2", "botorch==0.18.1", "gpboost==1.8.0", "scikit-learn", "opt_einsum", "numba", "wheel"
    install(session, *editable(*TEST_EXTRAS), *group("tests"), TORCH, *peers)
    # Their requirements would replace our PyTorch, against which torchTT's C++ solver is built. That needs g++.
    install(session, "--no-deps", "--no-build-isolation", "torchTT==0.5.0", "teneva==0.14.11")
    session.run("python", "tests/benchmarks/run.py", *session.posargs)


@nox.session(reuse_venv=False)
@nox.parametrize("source", ["wheel", "sdist", "git"], ids=["wheel", "sdist", "git"])
def packaging(session, source):
    """Install as a user would, and work outside the checkout. The git URL holds only what is committed."""
    with tempfile.TemporaryDirectory() as folder:
        if source == "git":
            url = ROOT.as_uri().replace("file://", "git+file://localhost")  # older pips insist on a host
        else:
            install(session, "build")
            session.run("python", "-m", "build", "--outdir", folder, str(ROOT), silent=True)
            url = next(Path(folder).glob("*.whl" if source == "wheel" else "*.tar.gz")).as_uri()
        with session.chdir(folder):
            install(session, f"ttgp @ {url}")
            session.run("python", str(ROOT / "tests/install/plain_install.py"))
            install(session, f"ttgp[demo,conformance] @ {url}")
            session.run("ttgp", "demo")
            session.run("ttgp-conformance", "--backend", "numpy", "--examples", "3")


@nox.session(python="3.11")
def oldest(session):
    """Run the tests on the lowest declared version of every dependency."""
    extras = PROJECT["project"]["optional-dependencies"]
    declared = [*PROJECT["project"]["dependencies"], *(line for extra in TEST_EXTRAS for line in extras[extra])]
    install(session, *editable(), *(line.replace(">=", "==") for line in declared), *group("tests"), TORCH)
    # Old releases warn of their own future and of newer dependencies, which says nothing about ttgp.
    run_pytest(session, "-W", "ignore::DeprecationWarning", "-W", "ignore::FutureWarning", *session.posargs)
