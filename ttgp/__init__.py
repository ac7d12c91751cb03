"""Gaussian processes on grids, with a covariance that is a sum of Kronecker products plus noise."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ttgp.errors import AccuracyWarning, BackendError, ConvergenceError, InputError, TooLargeError

if TYPE_CHECKING:
    from ttgp.api.filling import fill
    from ttgp.api.fitting import fit
    from ttgp.api.loading import load
    from ttgp.api.posterior import Posterior
    from ttgp.api.prediction import Prediction
    from ttgp.api.process import GaussianProcess
    from ttgp.backend import config
    from ttgp.inference.likelihood import Likelihood
    from ttgp.training.optimise.priors import LogNormal
    from ttgp.training.report import FitInterrupted, FitReport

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
    "fill",
    "fit",
    "load",
]

# Names load on first use, so that the command line can answer before NumPy and SciPy have been imported.
_HOMES = {
    "FitInterrupted": "ttgp.training.report",
    "FitReport": "ttgp.training.report",
    "LogNormal": "ttgp.training.optimise.priors",
    "GaussianProcess": "ttgp.api.process",
    "Likelihood": "ttgp.inference.likelihood",
    "Posterior": "ttgp.api.posterior",
    "Prediction": "ttgp.api.prediction",
    "config": "ttgp.backend",
    "fill": "ttgp.api.filling",
    "fit": "ttgp.api.fitting",
    "load": "ttgp.api.loading",
}
_SUBPACKAGES = ("engines", "io", "kernels", "krylov", "plot", "tt")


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
