"""Gaussian processes on grids, with a covariance that is a sum of Kronecker products plus noise."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ttgp import services
from ttgp.errors import AccuracyWarning, BackendError, ConvergenceError, InputError, TooLargeError

if TYPE_CHECKING:
    from ttgp.backend import config
    from ttgp.io.model_file import load
    from ttgp.model.likelihood import Likelihood
    from ttgp.model.posterior import Posterior
    from ttgp.model.prediction import Prediction
    from ttgp.model.process import GaussianProcess
    from ttgp.model.training import FitInterrupted, FitReport, LogNormal, fit

__all__ = [
    "AccuracyWarning",
    "BackendError",
    "ConvergenceError",
    "FitInterrupted",
    "FitReport",
    "GaussianProcess",
    "InputError",
    "Likelihood",
    "LogNormal",
    "Posterior",
    "Prediction",
    "TooLargeError",
    "config",
    "fit",
    "load",
]

# Names load on first use, so that the command line can answer before NumPy and SciPy have been imported.
_HOMES = {
    "FitInterrupted": "ttgp.model.training",
    "FitReport": "ttgp.model.training",
    "LogNormal": "ttgp.model.training",
    "GaussianProcess": "ttgp.model.process",
    "Likelihood": "ttgp.model.likelihood",
    "Posterior": "ttgp.model.posterior",
    "Prediction": "ttgp.model.prediction",
    "config": "ttgp.backend",
    "fit": "ttgp.model.training",
    "load": "ttgp.io.model_file",
}
_SUBPACKAGES = ("engines", "io", "kernels", "krylov", "plot", "tt")

services.register(save="ttgp.io.model_file:save", plot="ttgp.plot:plot_posterior")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in _SUBPACKAGES:
        return import_module(f"ttgp.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("ttgp")
    raise AttributeError(f"module 'ttgp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
