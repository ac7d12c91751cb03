"""Helpers for conjugate gradients: the residual that a precision can reach, and errors that name a remedy.

Here and in the solvers, a batch is an array whose first axis counts vectors, and a target is a squared residual norm.
"""

import math

import numpy as np

from ttgp.backend import backend_of
from ttgp.errors import ConvergenceError, Message, Option, Wording
from ttgp.krylov.cg import CGRun, inner_products
from ttgp.protocols import Array, HostArray

_REACH = 30  # One run can reach a relative residual of about this many times the machine epsilon.
_FLOOR = 0.1  # In float32, this share of a typical entry's rounding error is added to every entry of a right-hand side.


def squared_norms(batch: Array) -> HostArray:
    """Return each vector's squared norm."""
    return inner_products(batch, batch)


def reachable(batch: Array, targets: HostArray | float) -> HostArray:
    """Raise targets for squared residuals to what one run can reach in the batch's precision."""
    return np.asarray(np.maximum(targets, (_REACH * backend_of(batch).eps) ** 2 * squared_norms(batch)))


def attainable(rhs: Array, targets: HostArray | float) -> tuple[Array, HostArray]:
    """Return right-hand sides and targets for conjugate gradients, as near to these as the precision allows."""
    backend, squares = backend_of(rhs), squared_norms(rhs)
    if backend.itemsize < 8:
        # A smooth vector is nearly zero in most modes. Its products would be subnormal, and ten times slower.
        floors = _FLOOR * backend.eps * np.sqrt(squares / math.prod(rhs.shape[1:]))
        rhs = rhs + backend.asarray(floors.reshape(-1, *[1] * (rhs.ndim - 1)))
    return rhs, np.maximum(targets, (_REACH * backend.eps) ** 2 * squares)


def converged(run: CGRun, subject: str) -> CGRun:
    """Return a run that succeeded, or raise."""
    if run.indefinite:
        raise ConvergenceError(
            f"The system for {subject} is not positive definite to working precision.",
            Message("Raise ", Option("noise_std"), ", and check that any kernel of your own is positive semidefinite."),
            run,
        )
    if not run.converged:
        raise ConvergenceError(
            f"The solve for {subject} did not converge in {run.steps} steps.",
            Message(
                "Raise ",
                Option("noise_std"),
                Wording(" or KroneckerEngine(max_steps=)"),
                ", or use ",
                Option("engine", "cholesky"),
                " if the grid is small.",
            ),
            run,
        )
    return run
