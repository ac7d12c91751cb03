"""Every public name is a promise, so adding or removing one must be a decision."""

import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

PUBLIC = {
    "ttgp": (
        "AccuracyWarning BackendError ConvergenceError FitInterrupted FitReport GaussianProcess "
        "InputError Likelihood LogNormal Posterior Prediction TooLargeError config fill fit load"
    ),
    "ttgp.backend": "Backend backend_of config hookimpl resolve_backend",
    "ttgp.engines": "CholeskyEngine KroneckerEngine TTEngine",
    "ttgp.io": "ReadOptions ReadingWarning read write",
    "ttgp.kernels": (
        "ARD Anisotropic AxisKernel Constant Coregion Cosine Isotropic Kernel Learned Linear Matern12 Matern32 "
        "Matern52 OnSphere Periodic Product RationalQuadratic Separable SquaredExponential Stations Sum White"
    ),
    "ttgp.krylov": "Result TraceResult estimate_trace frechet_quadratic funm_multiply funm_quadratic",
    "ttgp.plot": "plot_posterior",
    "ttgp.sklearn": "KrigingRegressor",
    "ttgp.torch": "log_parameters nll with_log_parameters",
    "ttgp.tt": ("CrossResult TTOperator TensorTrain TrainResult amen_solve amen_sum cross round_product round_sum"),
    "ttgp_conformance": "CHECKS Outcome run_checks",
}

HEAVY = ["xarray", "pandas", "matplotlib", "torch", "cupy", "dask", "array_api_strict", "hypothesis"]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these_and_are_documented(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == PUBLIC[name].split()
    members = [getattr(module, public) for public in module.__all__]
    assert [each for each in members if (inspect.isclass(each) or inspect.isfunction(each)) and not each.__doc__] == []


def test_every_promised_member_and_argument_still_exists():
    """Each line of the list is a public name and the arguments that it takes. Lines are only ever added."""
    for line in Path(__file__).with_name("public_interface.txt").read_text().splitlines():
        name, *arguments = line.split()
        member = pkgutil.resolve_name(name)
        if arguments:
            assert set(arguments) <= set(inspect.signature(member).parameters), name


def test_the_api_reference_covers_each_public_module():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    assert set(PUBLIC) <= set(re.findall(r"automodule:: (\S+)", page))


def test_importing_and_fitting_numpy_data_load_no_heavy_library():
    script = f"""
import sys
import numpy as np
import ttgp, ttgp.engines, ttgp.kernels, ttgp.krylov, ttgp.torch, ttgp.tt
y = np.random.default_rng(0).standard_normal((6, 5))
ttgp.fit(y, [np.arange(6), list(range(5))], terms=1, kernel="matern32").predict().std
print([name for name in {HEAVY} if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
