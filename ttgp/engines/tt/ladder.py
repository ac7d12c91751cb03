"""Solves with the covariance by AMEn, at ranks that rise until the caller's own quantity is accurate.

At the condition numbers of large grids a small residual takes far higher ranks than a good quadratic form does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ttgp.errors import ConvergenceError
from ttgp.tt import TensorTrain, TTOperator, amen_solve

_RANKS = (8, 16, 32, 48, 64, 96, 128, 192, 256)
_SWEEPS = 4
_FINEST_TOL = 1e-11


@dataclass(frozen=True)
class Solve:
    """An approximate solution x of B x = b, where B ≥ I.

    Attributes
    ----------
    quadratic
        2 b'x - x'Bx, a lower bound on b' B⁻¹ b.
    error
        How far below that it lies: the squared residual, which is a bound, or if less an estimate from the last gains.
    residual
        The norm of b - Bx.
    """

    rhs: TensorTrain
    x: TensorTrain
    quadratic: float
    error: float
    residual: float

    def with_other(self, other: "Solve", operator: TTOperator) -> float:
        """Return b' B⁻¹ c for another right side c, in the form whose error is the product of the two solves' errors."""
        return self.rhs.dot(other.x) + self.x.dot(other.rhs) - float(operator.forms([self.x], other.x)[0])


@dataclass(frozen=True)
class Ladder:
    """How to solve. ``tol`` fixes AMEn's tolerance; ``at_once`` is for grids so small that full ranks are cheap."""

    max_rank: int
    tol: float | None
    at_once: bool

    def solve(
        self,
        operator: TTOperator,
        rhs: TensorTrain,
        enough: Callable[[Solve], bool],
        *,
        start: TensorTrain | None = None,
        polish_rank: int = 0,
    ) -> Solve:
        """Return the first solve that is good enough, going on at least to ``polish_rank`` unless it is exact."""
        if rhs.norm() == 0:
            return Solve(rhs, rhs, 0.0, 0.0, 0.0)
        quadratics: list[float] = []
        for rank in self._ranks(max((rhs if start is None else start).ranks)):
            start, residual, converged = self._attempt(operator, rhs, start, rank)
            quadratics.append(2 * rhs.dot(start) - float(operator.forms([start], start)[0]))
            solve = Solve(rhs, start, quadratics[-1], min(residual**2, _remaining(quadratics)), residual)
            last = rank == self.max_rank or max(start.ranks) < rank // 2
            if converged or (self.tol is None and enough(solve) and (rank >= polish_rank or last)):
                return solve
        capped = max(solve.x.ranks) >= self.max_rank
        raise ConvergenceError(
            f"The solve with the covariance is still inaccurate at rank {max(solve.x.ranks)} (max_rank={self.max_rank}): "
            f"its relative residual is {solve.residual / rhs.norm():.1e}.",
            ("Raise max_rank" if capped else "Set a looser amen_tol")
            + " in TTEngine, round the data to lower ranks, or use a larger noise_std.",
            solve.x,
        )

    def _ranks(self, least: int) -> list[int]:
        if self.at_once or self.tol is not None:
            return [self.max_rank]
        return [*(rank for rank in _RANKS if least <= rank < self.max_rank), self.max_rank]

    def _attempt(
        self, operator: TTOperator, rhs: TensorTrain, start: TensorTrain | None, rank: int
    ) -> tuple[TensorTrain, float, bool]:
        sweeps = 40 if self.at_once or self.tol is not None else _SWEEPS
        try:
            result = amen_solve(operator, rhs, self.tol or _FINEST_TOL, x0=start, max_rank=rank, max_sweeps=sweeps)
        except ConvergenceError as error:
            if error.result is None:
                raise
            result = error.result
        return result.value, result.residual * rhs.norm(), result.converged


def _remaining(quadratics: list[float]) -> float:
    """Estimate the gains still to come as a geometric series, doubled for safety."""
    if len(quadratics) < 2 or quadratics[-1] <= 0:
        return math.inf
    gain = abs(quadratics[-1] - quadratics[-2])
    earlier = abs(quadratics[-2] - quadratics[-3]) if len(quadratics) > 2 else 0.0
    rate = min(gain / earlier, 0.6) if earlier else 0.5
    return gain * max(2 * rate / (1 - rate), 0.3)
