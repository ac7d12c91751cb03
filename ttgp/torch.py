"""The negative log-likelihood as a differentiable PyTorch function."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ttgp.api.process import GaussianProcess
from ttgp.backend import backend_of
from ttgp.backend.backend import open_backend
from ttgp.engines.base import Engine
from ttgp.engines.iterative.engine import KroneckerEngine
from ttgp.errors import InputError
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.problem import Problem
from ttgp.model.checking import check_data
from ttgp.protocols import Array

__all__ = ["log_parameters", "nll", "with_log_parameters"]

_SOLVE_TOL = 1e-3  # noise standard deviations, in the solve that is the gradient in the data


def log_parameters(gp: GaussianProcess) -> Array:
    """Return the logarithms of ``gp.parameters``, in order.

    Parameters
    ----------
    gp : GaussianProcess

    Returns
    -------
    (p,) tensor
        In float64. It requires a gradient.
    """
    return open_backend("torch", "cpu", "float64").asarray(np.log(list(gp.parameters.values()))).requires_grad_()


def with_log_parameters(gp: GaussianProcess, values: Array) -> GaussianProcess:
    """Return a copy of the process whose parameters have these logarithms.

    Parameters
    ----------
    gp : GaussianProcess
    values : (p,) tensor
        In the order of ``gp.parameters``.
    """
    names = list(gp.parameters)
    if backend_of(values).name != "torch" or tuple(values.shape) != (len(names),):
        raise InputError(
            f"The log-parameters must be a torch tensor of shape ({len(names)},), in the order of gp.parameters, "
            f"but are a {type(values).__name__} of shape {tuple(getattr(values, 'shape', ()))}."
        )
    return gp.with_parameters(dict(zip(names, values.detach().cpu().double().exp().tolist(), strict=True)))


def nll(
    gp: GaussianProcess,
    log_parameters: Array,
    y: Any,
    axes: Any = None,
    *,
    engine: str | Engine = "auto",
    seed: int = 0,
    tolerance: float | None = None,
    cell_std: Any = None,
    circular: Any = None,
) -> Array:
    """Return the negative log-likelihood as a scalar tensor, differentiable once in the log-parameters and the data.

    The backward pass uses the engine's analytic gradients, so no graph of the solver is kept.

    Parameters
    ----------
    gp : GaussianProcess
        Gives the form of the kernel and the mean. Its parameter values are not used.
    log_parameters : (p,)
        A tensor in the order of ``gp.parameters``; see `log_parameters`.
    y : (n_1, ..., n_D)
        The data. If it is a tensor that requires a gradient, that costs one more solve, and is zero at missing cells.
    axes, engine, seed, tolerance, cell_std, circular
        As for `ttgp.GaussianProcess.evaluate`. None may require a gradient.
    """
    open_backend("torch", "cpu", "float64")  # a BackendError that says what to install, not an ImportError
    from ttgp_backends.autograd import attach

    gp = with_log_parameters(gp, log_parameters)
    for name, constant in (("axes", axes), ("cell_std", cell_std), ("y", y if isinstance(y, list | tuple) else None)):
        if _requires_gradient(constant):
            raise InputError(f"{name} holds a tensor that requires a gradient, which nll cannot give. Detach it.")
    problem = Problem(check_data(y, axes, cell_std, circular), engine, seed, tolerance)
    solver, covariance = problem.solver(gp), problem.covariance(gp)
    evaluation = solver.evaluate(covariance, problem.tolerance, "full")
    value = Likelihood.from_evaluation(evaluation, list(gp.parameters), solver.name).nll

    def gradient(position: int) -> Array:
        if position == 0:
            return open_backend("torch", "cpu", "float64").asarray(evaluation.gradient)
        # An estimated mean is at its optimum, so it adds no term.
        solution = solver.condition(covariance)
        if solution.weights.residual is not None:  # That suits predictions, but the gradient is the weights alone.
            solution = problem.with_engine(KroneckerEngine(solve_tol=_SOLVE_TOL)).solver(gp).condition(covariance)
        with problem.backend.working():
            solve = Conditioned(gp, problem, (solution.weights, solution.coefficients)).residual_solve()
        return problem.data.restored(solve).nan_to_num(0.0, math.inf, -math.inf)

    return attach(value, gradient, [log_parameters, y] if backend_of(y).name == "torch" else [log_parameters])


def _requires_gradient(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return any(map(_requires_gradient, value.values() if isinstance(value, Mapping) else value))
    return bool(getattr(value, "requires_grad", False))
