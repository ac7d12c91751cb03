"""Missing cells as a projection in whitened coordinates.

The solution α vanishes at the missing cells exactly when its whitened form is orthogonal to the columns of
B = V' S, where S picks those cells. With Π the projector away from them, G = B'B and A = I + E,

    K_oo^-1 = V Π (I + Π E Π)^-1 Π V'      log det K_oo = -log det V V' + log det G + log det (I + Π E Π).

The columns are preconditioned, B̃ = B L^-T, which leaves Π as it is.
"""

import math

import numpy as np

from ttgp.backend import Backend
from ttgp.kronecker.gap_layout import GapLayout
from ttgp.kronecker.gap_preconditioner import GapPreconditioner, factorise_gaps
from ttgp.kronecker.gap_sparse_factor import SparsePattern, choose_pattern
from ttgp.kronecker.iteration import iterate
from ttgp.kronecker.operator import WhitenedOperator
from ttgp.krylov.cg import CGRun
from ttgp.krylov.full import FullBatch
from ttgp.protocols import Array, HostArray


class GapIndex:
    """Moves values between the grid and the list of missing cells, on the device."""

    def __init__(self, layout: GapLayout, backend: Backend) -> None:
        self.layout, self.count = layout, len(layout.order)
        # The array API has no scatter, so the grid gathers from the list with a zero at its end.
        sources = np.full(math.prod(layout.shape), self.count)
        sources[layout.order] = np.arange(self.count)
        self._order, self._sources = backend.asarray(layout.order, "int64"), backend.asarray(sources, "int64")
        self._pattern: SparsePattern | None = None

    def factorise(self, operator: WhitenedOperator) -> GapPreconditioner:
        """Return the preconditioner for an operator in float64."""
        if len(singles := self.layout.singles):
            self._pattern = choose_pattern(operator, singles, self._pattern)
        return factorise_gaps(operator, self.layout, self._pattern)

    def gather(self, cells: Array, backend: Backend) -> Array:
        return backend.xp.take(backend.xp.reshape(cells, (cells.shape[0], -1)), self._order, axis=1)

    def scatter(self, values: Array, backend: Backend) -> Array:
        xp, members = backend.xp, values.shape[0]
        padded = xp.concat([values, backend.zeros((members, 1))], axis=1)
        return xp.reshape(xp.take(padded, self._sources, axis=1), (members, *self.layout.shape))


class Gaps:
    """The gap system of one whitened operator, in that operator's precision."""

    def __init__(self, operator: WhitenedOperator, index: GapIndex, factor: GapPreconditioner, max_steps: int) -> None:
        self.operator, self.index, self.factor, self._max_steps = operator, index, factor, max_steps

    def fill(self, coefficients: Array) -> Array:
        """Return S L^-T times each (m,) member: a grid that is zero at the observed cells."""
        return self.index.scatter(self.factor.apply(coefficients, transpose=True), self.operator.backend)

    def expand(self, coefficients: Array) -> Array:
        """Return B̃ times each member."""
        self._charge(coefficients)
        return self.operator.whiten(self.fill(coefficients))

    def restrict(self, batch: Array) -> Array:
        """Return B̃' times each member."""
        self._charge(batch)
        values = self.index.gather(self.operator.unwhiten(batch), self.operator.backend)
        return self.factor.apply(values, transpose=False)

    def solve(self, rhs: Array, targets: HostArray | float) -> CGRun[FullBatch]:
        """Solve with B̃'B̃, to the given squared residual norms."""
        return iterate(lambda u: self.restrict(self.expand(u)), rhs, targets, self._max_steps, "the missing cells")

    def project(self, batch: Array, target: float) -> Array:
        """Return Π times each member, overwriting the batch."""
        run = self.solve(self.restrict(batch), target)
        if run.steps:
            batch -= self.expand(run.solution.array)
        return batch

    def _charge(self, batch: Array) -> None:
        self.operator.meter.flops += self.factor.flops(batch.shape[0])
