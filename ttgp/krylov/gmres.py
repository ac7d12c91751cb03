"""Restarted GMRES, for one array of any shape and of moderate scale."""

import math

import numpy as np

from ttgp.backend import Backend
from ttgp.krylov.cg import LinearMap
from ttgp.protocols import Array

_RESTART = 60  # steps, which bounds the basis's memory


def gmres(multiply: LinearMap, rhs: Array, target: float, steps: int, backend: Backend) -> tuple[Array, bool]:
    """Solve from zero, restarting for as long as that pays. Return x, and whether its residual met the target."""
    x, residual, norm = backend.zeros(rhs.shape), rhs, _norm(rhs, backend)
    for _ in range(math.ceil(steps / _RESTART)):
        x = x + _cycle(multiply, residual, target, min(steps, _RESTART), backend)
        residual = rhs - multiply(x)
        previous, norm = norm, _norm(residual, backend)
        if norm <= target or norm > previous / 2:
            break
    return x, norm <= target


def _cycle(multiply: LinearMap, rhs: Array, target: float, steps: int, backend: Backend) -> Array:
    reshape, norm = backend.xp.reshape, _norm(rhs, backend)
    basis = backend.zeros((steps + 1, math.prod(rhs.shape)))
    basis[0, :] = reshape(rhs, (-1,)) / norm
    hessenberg = np.zeros((steps + 1, steps))
    # The residual of the small problem is norm / ‖v‖, for the left null vector v of the Hessenberg matrix.
    null = np.ones(steps + 1)
    for step in range(1, steps + 1):
        known, vector = basis[:step, :], reshape(multiply(reshape(basis[step - 1, :], rhs.shape)), (-1,))
        for _ in range(2):
            overlaps = known @ vector
            vector = vector - overlaps @ known
            hessenberg[:step, step - 1] += backend.to_numpy(overlaps)
        column = hessenberg[:, step - 1]
        column[step] = _norm(vector, backend)
        if column[step] <= backend.eps * np.linalg.norm(column):
            break
        basis[step, :] = vector / float(column[step])
        null[step] = -(null[:step] @ column[:step]) / column[step]
        if norm <= target * np.linalg.norm(null[: step + 1]):
            break
    weights = np.linalg.lstsq(hessenberg[: step + 1, :step], norm * np.eye(step + 1)[0])[0]
    return reshape(backend.asarray(weights) @ basis[:step, :], rhs.shape)


def _norm(x: Array, backend: Backend) -> float:
    return float(backend.xp.linalg.vector_norm(x))
