"""Conjugate gradients on plain arrays, with failures turned into advice."""

from collections.abc import Callable

import numpy as np

from ttgp.backend import backend_of
from ttgp.errors import ConvergenceError
from ttgp.heartbeat import beat
from ttgp.krylov.cg import CGRun, conjugate_gradients
from ttgp.krylov.full import ArrayMap, FullBatch
from ttgp.protocols import Array, HostArray


def squared_norms(batch: Array) -> HostArray:
    """Return each member's squared norm."""
    return FullBatch(batch).inner(FullBatch(batch))


def reachable(batch: Array, targets: HostArray | float) -> HostArray:
    """Raise targets for squared residuals to what one run can reach in the batch's precision."""
    return np.asarray(np.maximum(targets, (30 * backend_of(batch).eps) ** 2 * squared_norms(batch)))


def attempt(
    function: Callable[[Array], Array], rhs: Array, targets: HostArray | float, max_steps: int
) -> CGRun[FullBatch]:
    """Solve with a positive definite map, as near to the targets as the precision allows."""

    def step(batch: Array) -> Array:
        beat()
        return function(batch)

    return conjugate_gradients(ArrayMap(step), FullBatch(rhs), targets=reachable(rhs, targets), max_steps=max_steps)


def iterate(
    function: Callable[[Array], Array], rhs: Array, targets: HostArray | float, max_steps: int, subject: str
) -> CGRun[FullBatch]:
    """Return an `attempt` that succeeded, or raise."""
    run = attempt(function, rhs, targets, max_steps)
    if run.indefinite:
        raise ConvergenceError(
            f"The system for {subject} is not positive definite to working precision.",
            "Raise noise_std, and check that any kernel of your own is positive semidefinite.",
            run,
        )
    if not run.converged:
        raise ConvergenceError(
            f"The solve for {subject} did not converge in {max_steps} steps.",
            'Raise noise_std or KroneckerEngine(max_steps=), or use engine="cholesky" if the grid is small.',
            run,
        )
    return run
