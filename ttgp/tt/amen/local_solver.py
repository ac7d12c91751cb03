"""Solves AMEn's local systems: small ones directly, and large ones by preconditioned CG or GMRES."""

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

_DIRECT_SIZE = 160  # Up to this many unknowns, a dense solve is quicker than building the preconditioner.
_LAST_RESORT_SIZE = 1500  # Up to this many unknowns, a dense solve takes under a tenth of a second.
_QUICK_CG_STEPS = 6  # This many steps cost about as much as refining the preconditioner.
_QUICK_GMRES_STEPS = 20  # GMRES gets more, since refining does nothing for an operator's skew part.
_QUICK_FALL = 0.5  # The preconditioner is refined if those steps leave more than this share of the residual.
_CG_STEPS = 300  # A system that needs more steps than this is left to the next sweep.


class LocalSolver:
    """Solves the local systems of one problem, and remembers what they have shown about it."""

    def __init__(self, symmetric: bool, steps: int | None, backend: Backend) -> None:
        self._use_cg, self.steps, self._backend = symmetric, steps, backend
        self._symmetric, self._refine = symmetric, False
        self._last: tuple[LocalOperator, bool, Preconditioner] | None = None

    def solve(self, operator: LocalOperator, rhs: Array, target: float) -> Array:
        """Return x with a residual norm near ``target``, or the best that was found."""
        several_sides = rhs.shape[1] != operator.middle.array.shape[2]
        size = math.inf if several_sides else math.prod(rhs.shape)
        if size <= _DIRECT_SIZE:
            return self._direct(operator, rhs)
        steps = self.steps or _CG_STEPS
        if not self._refine:
            # Eigenvectors alone suit operators whose terms nearly commute, and are much cheaper to find.
            quick = min(_QUICK_CG_STEPS if self._use_cg else _QUICK_GMRES_STEPS, steps)
            x, residual = self._iterate(operator, rhs, target, quick)
            if residual <= max(target, _QUICK_FALL * frobenius(rhs, self._backend)):
                if residual > target and steps > quick:
                    x = x + self._iterate(operator, rhs - operator(x), target, steps - quick)[0]
                return x
            self._refine = True
        x, residual = self._iterate(operator, rhs, target, steps)
        return x if residual <= target or self.steps or size > _LAST_RESORT_SIZE else self._direct(operator, rhs)

    def _direct(self, operator: LocalOperator, rhs: Array) -> Array:
        backend, reshape = self._backend, self._backend.xp.reshape
        try:
            return reshape(backend.solve(operator.to_dense(), reshape(rhs, (-1,))), rhs.shape)
        except ConvergenceError:
            # The projection of a regular operator can be singular. Enrichment will change the frames.
            return backend.zeros(rhs.shape)

    def preconditioner(self, operator: LocalOperator) -> Preconditioner:
        """Return the operator's preconditioner, which is kept until another operator is seen."""
        if self._last is None or self._last[:2] != (operator, self._refine):
            self._last = (
                operator,
                self._refine,
                Preconditioner(operator, symmetric=self._symmetric, refine=self._refine),
            )
        return self._last[2]

    def _iterate(self, operator: LocalOperator, rhs: Array, target: float, steps: int) -> tuple[Array, float]:
        preconditioner = self.preconditioner(operator)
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
                return run.solutions[0, ...], math.sqrt(run.squared_residuals[0])
        self._use_cg = False
        return gmres(operator, preconditioner, rhs, target, steps, self._backend)
