"""Missing cells as a projection in whitened coordinates.

The solution α vanishes at the missing cells exactly when its whitened form is orthogonal to the columns of
B = V' S, where S picks those cells. With Π the projector away from them, G = B'B and A = I + E,

    K_oo^-1 = V Π (I + Π E Π)^-1 Π V'      log det K_oo = -log det V V' + log det G + log det (I + Π E Π).

The columns are preconditioned, B̃ = B L^-T, which leaves Π as it is.
"""

import numpy as np

from ttgp.krylov.cg import CGRun, conjugate_gradients
from ttgp.operators.subset import CellSubset
from ttgp.preconditioning.gaps.preconditioner import GapPreconditioner
from ttgp.preconditioning.iteration import attainable, converged
from ttgp.preconditioning.kronecker.operator import BasisOperator
from ttgp.preconditioning.probes import signs
from ttgp.protocols import Array, HostArray

_PILOT_TARGET = 0.05  # A probe has unit energy in every mode, so a solve to this squared residual misses none.


class Gaps:
    """The gap system of one whitened operator, in that operator's precision."""

    def __init__(self, operator: BasisOperator, index: CellSubset, factor: GapPreconditioner, max_steps: int) -> None:
        self.operator, self.index, self.factor, self._max_steps = operator, index, factor, max_steps
        self._least_eigenvalue = 1.0

    def calibrate(self, max_steps: int) -> bool:
        """Find the least eigenvalue of B̃'B̃ from one probe's solve, and say whether that converged in so many steps."""
        probe = self.operator.backend.asarray(signs(np.random.default_rng(0), (1, self.index.count)))
        run = conjugate_gradients(self._apply, *attainable(probe, _PILOT_TARGET), max_steps)
        self._least_eigenvalue = float(run.quadrature()[0].nodes.min(initial=1.0).clip(1e-12))
        return run.converged

    def fill(self, coefficients: Array) -> Array:
        """Return S L^-T times each (m,) vector: a grid that is zero at the observed cells."""
        return self.index.scatter(self.factor.apply(coefficients, transpose=True))

    def expand(self, coefficients: Array) -> Array:
        """Return B̃ times each vector."""
        self._charge(coefficients)
        return self.operator.whiten(self.fill(coefficients))

    def restrict(self, batch: Array) -> Array:
        """Return B̃' times each vector."""
        self._charge(batch)
        values = self.index.gather(self.operator.unwhiten(batch))
        return self.factor.apply(values, transpose=False)

    def residuals_for(self, errors: HostArray | float) -> HostArray | float:
        """Return the squared residuals that leave about these squared errors in a projection.

        The broad modes of a large hole have small eigenvalues, so hide behind a small residual.
        """
        return errors * min(1.0, 3 * self._least_eigenvalue)

    def solve(self, rhs: Array, errors: HostArray | float) -> CGRun:
        """Solve with B̃'B̃, to the given squared errors in B̃ times the solution."""
        run = conjugate_gradients(self._apply, *attainable(rhs, self.residuals_for(errors)), self._max_steps)
        return converged(run, "the missing cells")

    def project(self, batch: Array, target: float) -> Array:
        """Return Π times each vector, overwriting the batch."""
        run = self.solve(self.restrict(batch), target)
        if run.steps:
            batch -= self.expand(run.solutions)
        return batch

    def _apply(self, coefficients: Array) -> Array:
        return self.restrict(self.expand(coefficients))

    def _charge(self, batch: Array) -> None:
        self.operator.meter.flops += self.factor.flops(batch.shape[0])
