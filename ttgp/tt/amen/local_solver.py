"""Solves local systems: small ones directly, large ones by preconditioned CG or GMRES."""

import math

import numpy as np

from ttgp.backend import Backend
from ttgp.errors import ConvergenceError
from ttgp.krylov.cg import batched, conjugate_gradients
from ttgp.krylov.gmres import gmres
from ttgp.protocols import Array
from ttgp.tt.amen.local import LocalOperator
from ttgp.tt.amen.preconditioner import Preconditioner
from ttgp.tt.truncation import frobenius

_DIRECT_SIZE = 160  # up to which a dense solve is quicker than building the preconditioner
_LAST_RESORT_SIZE = 1500  # up to which a dense solve takes under a tenth of a second
_QUICK_STEPS = 6  # which cost about as much as refining the preconditioner
_CG_STEPS = 300  # a system that needs more is left to the next sweep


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
        x, converged = gmres(lambda x: operator(preconditioner(x)), rhs, target, steps, self._backend)
        return preconditioner(x), converged
