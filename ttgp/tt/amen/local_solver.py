"""Solves local systems: small ones directly, large ones by preconditioned CG or GMRES."""

import math
from collections.abc import Callable

import numpy as np

from ttgp.backend import Backend
from ttgp.errors import ConvergenceError
from ttgp.krylov.cg import batched, conjugate_gradients
from ttgp.protocols import Array
from ttgp.tt.amen.local import LocalOperator
from ttgp.tt.amen.preconditioner import Preconditioner
from ttgp.tt.truncation import frobenius

_DIRECT_SIZE = 160  # up to which a dense solve is quicker than building the preconditioner
_LAST_RESORT_SIZE = 1500  # up to which a dense solve takes under a tenth of a second
_QUICK_STEPS = 6  # which cost about as much as refining the preconditioner
_CG_STEPS = 300  # a system that needs more is left to the next sweep
_GMRES_STEPS = 60  # between restarts, which bounds the basis's memory


class LocalSolver:
    """Solves the local systems of one problem, and remembers what they have shown about it."""

    def __init__(self, symmetric: bool, steps: int | None, backend: Backend) -> None:
        self._use_cg, self._steps, self._backend = symmetric, steps, backend
        self._refine = False
        self._last: tuple[LocalOperator, bool, Preconditioner] | None = None

    def solve(self, operator: LocalOperator, rhs: Array, target: float) -> Array:
        """Return x with a residual norm near ``target``, or the best that was found."""
        several_sides = rhs.shape[1] != operator.middle.array.shape[2]
        size = math.inf if several_sides else math.prod(rhs.shape)
        if size <= _DIRECT_SIZE:
            return self._direct(operator, rhs)
        if not self._refine:
            # Eigenvectors alone suit operators whose terms commute, and are much cheaper to find.
            x, converged = self._iterate(operator, rhs, target, min(_QUICK_STEPS, self._steps or _QUICK_STEPS))
            if converged:
                return x
            self._refine = True
        x, converged = self._iterate(operator, rhs, target, self._steps or _CG_STEPS)
        return x if converged or self._steps or size > _LAST_RESORT_SIZE else self._direct(operator, rhs)

    def _direct(self, operator: LocalOperator, rhs: Array) -> Array:
        backend, reshape = self._backend, self._backend.xp.reshape
        try:
            return reshape(backend.solve(operator.to_dense(), reshape(rhs, (-1,))), rhs.shape)
        except ConvergenceError:
            # The projection of a regular operator can be singular. Enrichment will change the frames.
            return backend.zeros(rhs.shape)

    def _iterate(self, operator: LocalOperator, rhs: Array, target: float, steps: int) -> tuple[Array, bool]:
        if self._last is None or self._last[:2] != (operator, self._refine):
            self._last = operator, self._refine, Preconditioner(operator, refine=self._refine)
        preconditioner = self._last[2]
        if self._use_cg and (sign := preconditioner.sign):
            with np.errstate(over="ignore", invalid="ignore"):  # CG diverges on a singular system
                run = conjugate_gradients(
                    batched(lambda x: sign * operator(x)),
                    sign * rhs[None, ...],
                    target**2,
                    steps,
                    precondition=batched(lambda x: sign * preconditioner(x)),
                )
            if not run.indefinite and run.squared_residuals[0] < frobenius(rhs, self._backend) ** 2 / self._backend.eps:
                return run.solutions[0, ...], run.converged
        self._use_cg = False
        x, converged = _gmres(lambda x: operator(preconditioner(x)), rhs, target, steps, self._backend)
        return preconditioner(x), converged


def _gmres(
    apply: Callable[[Array], Array], rhs: Array, target: float, steps: int, backend: Backend
) -> tuple[Array, bool]:
    """Run GMRES from zero, restarting for as long as that pays."""
    x, residual, norm = backend.zeros(rhs.shape), rhs, frobenius(rhs, backend)
    for _ in range(math.ceil(steps / _GMRES_STEPS)):
        x = x + _gmres_cycle(apply, residual, target, min(steps, _GMRES_STEPS), backend)
        residual = rhs - apply(x)
        previous, norm = norm, frobenius(residual, backend)
        if norm <= target or norm > previous / 2:
            break
    return x, norm <= target


def _gmres_cycle(apply: Callable[[Array], Array], rhs: Array, target: float, steps: int, backend: Backend) -> Array:
    reshape, norm = backend.xp.reshape, frobenius(rhs, backend)
    basis = backend.zeros((steps + 1, math.prod(rhs.shape)))
    basis[0, :] = reshape(rhs, (-1,)) / norm
    hessenberg = np.zeros((steps + 1, steps))
    # The residual of the small problem is norm / ‖v‖, for the left null vector v of the Hessenberg matrix.
    null = np.ones(steps + 1)
    for step in range(1, steps + 1):
        known, vector = basis[:step, :], reshape(apply(reshape(basis[step - 1, :], rhs.shape)), (-1,))
        for _ in range(2):
            overlaps = known @ vector
            vector = vector - overlaps @ known
            hessenberg[:step, step - 1] += backend.to_numpy(overlaps)
        column = hessenberg[:, step - 1]
        column[step] = frobenius(vector, backend)
        if column[step] <= backend.eps * np.linalg.norm(column):
            break
        basis[step, :] = vector / float(column[step])
        null[step] = -(null[:step] @ column[:step]) / column[step]
        if norm <= target * np.linalg.norm(null[: step + 1]):
            break
    weights = np.linalg.lstsq(hessenberg[: step + 1, :step], norm * np.eye(step + 1)[0])[0]
    return reshape(backend.asarray(weights) @ basis[:step, :], rhs.shape)
