"""Solves with a preconditioned covariance, by conjugate gradients and mixed-precision iterative refinement.

With ``A = V' K V = I + E``, and Π the projection that removes the missing cells (see `gaps.projection`), it solves

    (I + Π E Π) x = Π b.

Π is the identity on a complete grid, and under the Vecchia preconditioner, which works on the observed cells alone. The
iterations may run in float32. Their residual is then computed in float64, and solved for again.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ttgp.errors import ConvergenceError, Message, Option
from ttgp.krylov.cg import CGRun, conjugate_gradients
from ttgp.preconditioning.gaps.projection import Gaps
from ttgp.preconditioning.iteration import attainable, converged, reachable, squared_norms
from ttgp.preconditioning.operator import Whitened
from ttgp.protocols import Array, HostArray

_BATCH_ENTRIES = 1 << 21  # A batch that is iterated on together holds about this many entries.
_INNER_MARGIN = 0.2  # A projection may leave this share of the squared residual that the outer solve aims for.
_ROUND_GAIN = 1e-5  # With gaps, one round of refinement aims to multiply the squared residual by this.
# Refinement takes at most this many rounds. Each gains at least a factor of four, and most gain a thousand.
_ROUNDS = 10


class System:
    """Solves with ``I + Π E Π``, which is A where no cell is missing. All is in units of the noise variance.

    Attributes
    ----------
    precise, fast : Whitened
        The operator in float64, and in the precision of the iterations.
    gaps : Gaps or None
        The projection Π, in the precision of the iterations.
    bound : float
        The part of the log-determinant that is known exactly.
    diagonal : bool
        Whether A is the identity.
    """

    def __init__(
        self,
        precise: Whitened,
        fast: Whitened,
        bound: float,
        *,
        gaps: tuple[Gaps, Gaps] | None = None,
        diagonal: bool,
        max_steps: int,
    ) -> None:
        self.precise, self.fast, self.bound, self.meter = precise, fast, bound, precise.meter
        self.diagonal, self.max_steps = diagonal, max_steps
        self.shape, self.cells = precise.shape, math.prod(precise.shape)
        self._precise_gaps, self.gaps = (None if gaps is None else gaps[k] for k in range(2))

    @property
    def batch_size(self) -> int:
        """How many tensors to iterate on together."""
        return max(1, min(256, _BATCH_ENTRIES // self.cells))

    @cached_property
    def widening(self) -> float:
        """About the largest eigenvalue that the excess noise gives A, which magnifies errors by as much."""
        xp, excess = self.precise.backend.xp, self.precise.excess
        return 1.0 if excess is None else 1 + max(0.0, float(xp.max(excess * self.precise.precision_diagonal())))

    def project(self, batch: Array, target: float) -> Array:
        """Return Π times each vector of a float64 batch, which is overwritten."""
        if self.gaps is None or self._precise_gaps is None:
            return batch
        targets = reachable(batch, _INNER_MARGIN * target)
        for _ in range(_ROUNDS):
            rhs = self.fast.backend.asarray(self._precise_gaps.restrict(batch))
            run = self.gaps.solve(rhs, targets)
            if run.steps:
                batch -= self._precise_gaps.expand(self.precise.backend.asarray(run.solutions))
            if np.all(reachable(rhs, 0.0) <= self.gaps.residuals_for(targets)):
                break
        return batch

    def project_fast(self, batch: Array, target: float) -> Array:
        """Return Π times each vector, in the fast precision. The batch is kept."""
        if self.gaps is None:
            return batch
        return self.gaps.project(self.fast.backend.xp.asarray(batch, copy=True), _INNER_MARGIN * target)

    def iterate(self, rhs: Array, targets: HostArray | float, *, complete: bool = False) -> CGRun:
        """Run conjugate gradients on projected right-hand sides, or with ``complete`` as if no cell were missing."""
        rhs = self.fast.backend.asarray(rhs)
        function: Callable[[Array], Array] = self.fast.apply
        if self.diagonal:
            function = lambda batch: 1.0 * batch  # noqa: E731
        elif (gaps := self.gaps) is not None and not complete:
            inner_target = _INNER_MARGIN * float(np.min(reachable(rhs, targets))) / self.widening**2
            # Projecting E p alone, not A p, lets later steps remove what an inexact projection leaves.
            function = lambda batch: batch + gaps.project(self.fast.apply(batch) - batch, inner_target)  # noqa: E731
        run = conjugate_gradients(function, *attainable(rhs, targets), self.max_steps)
        return converged(run, "the covariance")

    def solve(
        self,
        rhs: Array,
        targets: HostArray | float,
        first: Array | None = None,
        *,
        start: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        """Return the solutions for projected float64 right-hand sides, and their true residuals.

        ``first`` holds the solutions of an earlier `iterate` on the same right-hand sides. ``start`` is the result of
        an earlier `solve` to looser targets.
        """
        backend = self.precise.backend
        if self.diagonal:
            return rhs, backend.zeros(rhs.shape)
        targets = reachable(rhs, targets)
        solution, residual = start or (None, rhs)
        squared = squared_norms(residual)
        for _ in range(_ROUNDS):
            # Every step projects, to the round's accuracy, so with gaps several short rounds are cheaper than one.
            aims = targets if self.gaps is None else np.maximum(targets, _ROUND_GAIN * squared)
            step = backend.asarray(self.iterate(residual, aims).solutions if first is None else first)
            floor, first = float(np.maximum(targets, _INNER_MARGIN * aims).min()), None
            if solution is None:
                solution = step = self.project(step, floor)
            else:
                step = self.project(solution + step, floor) - solution if self.gaps else step
                solution = solution + step
            residual = self.project(residual - self.precise.apply(step), floor)
            previous, squared = squared, squared_norms(residual)
            # The slack spares a whole round where the true residual is a little above the iteration's own.
            unmet = squared > 4 * targets
            if np.all(squared[unmet] > previous[unmet] / 4) and (unmet.any() or floor <= 4 * targets.min()):
                break
        if np.any(squared > np.maximum(4 * targets, 1e-12 * squared_norms(rhs))):
            raise ConvergenceError(
                "The covariance is too ill-conditioned to solve: rounding stops the residual from falling.",
                Message("Raise ", Option("noise_std"), ", or shorten the length scales.")
                + " Mark cells whose cell_std is huge as NaN." * (self.precise.excess is not None),
            )
        return solution, residual
