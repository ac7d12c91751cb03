"""Restarted GMRES (Saad and Schultz, 1986), for one array of any shape and of moderate scale.

With a preconditioner P on the right, each cycle minimises ‖r - A x‖ over P times the Krylov space of A P and the
present residual r.
"""

import math

import numpy as np

from ttgp.backend import Backend
from ttgp.krylov.cg import LinearMap
from ttgp.protocols import Array

_RESTART = 40  # A cycle takes at most this many steps, which bounds the memory of its basis.


def gmres(
    multiply: LinearMap, precondition: LinearMap, rhs: Array, target: float, steps: int, backend: Backend
) -> tuple[Array, float]:
    """Solve from zero towards a residual norm of ``target``, restarting while that pays. Return x and that norm."""
    x, residual, first = backend.zeros(rhs.shape), rhs, _norm(rhs, backend)
    norm = first
    for _ in range(math.ceil(steps / _RESTART)):
        change, estimate = _cycle(multiply, precondition, residual, norm, target, min(steps, _RESTART), backend)
        x = x + change
        if first * backend.eps**0.25 < estimate <= target:  # So far above round-off, the estimate needs no check.
            return x, estimate
        residual = rhs - multiply(x)
        previous, norm = norm, _norm(residual, backend)
        if norm <= target or norm > previous / 2:
            break
    return x, norm


def _cycle(
    multiply: LinearMap, precondition: LinearMap, rhs: Array, norm: float, target: float, steps: int, backend: Backend
) -> tuple[Array, float]:
    """Return the best x from one Krylov space, and the residual norm that Arnoldi's recurrence gives for it."""
    reshape = backend.xp.reshape
    basis = backend.xp.empty((steps + 1, math.prod(rhs.shape)), dtype=backend.dtype, device=backend.device)
    directions = []
    basis[0, :] = reshape(rhs, (-1,)) / norm
    hessenberg = np.zeros((steps + 1, steps))
    # The residual of the small problem is norm / ‖v‖, for the left null vector v of the Hessenberg matrix.
    null = np.zeros(steps + 1)
    null[0] = 1
    for step in range(1, steps + 1):
        directions.append(precondition(reshape(basis[step - 1, :], rhs.shape)))
        known, vector = basis[:step, :], reshape(multiply(directions[-1]), (-1,))
        column = hessenberg[:, step - 1]
        # One pass of Gram-Schmidt loses orthogonality only as the residual falls towards round-off.
        for _ in range(1 if target > norm * backend.eps**0.25 else 2):
            overlaps = known @ vector
            vector = vector - overlaps @ known
            column[:step] += backend.to_numpy(overlaps)
        column[step] = _norm(vector, backend)
        if column[step] <= backend.eps * math.sqrt(column @ column):
            break
        null[step] = -(null[:step] @ column[:step]) / column[step]
        if norm <= target * math.sqrt(null @ null):
            break
        basis[step, :] = vector / float(column[step])
    weights = np.linalg.lstsq(hessenberg[: step + 1, :step], norm * np.eye(step + 1)[0])[0]
    x = sum(weight * direction for weight, direction in zip(weights.tolist(), directions, strict=True))
    return x, norm / math.sqrt(null @ null)


def _norm(x: Array, backend: Backend) -> float:
    flat = backend.xp.reshape(x, (-1,))
    return math.sqrt(float(flat @ flat))
