"""Solves with the covariance by AMEn, at ranks that rise until the caller's own quantity is accurate.

At the condition numbers of large grids a small residual takes far higher ranks than a good quadratic form does.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttgp.errors import ConvergenceError, Message, Option, Wording
from ttgp.krylov.iteration import geometric_tail
from ttgp.tt import TensorTrain, TrainResult, TTOperator, amen_solve

_SMALL_GRID_TOL = 1e-11  # near what double precision attains, and only a few steps dearer than less
_FINEST_TOL = 1e-15  # never met, so that the caller's own test ends the sweeps
_STAGE_SWEEPS = 2  # there and back, which raises the ranks by about 60%
_MOST_STAGES = 16  # enough for the ranks to grow a thousandfold
_LOCAL_STEPS = 10  # the rank limits a stage's accuracy, so exact local solves would be wasted
_MOST_LOCAL_STEPS = 160  # four doublings, beyond which the preconditioner is at fault
_FULL_GROWTH = 1.3  # the least growth in rank for which a small gain is a sign of convergence
_SLOWEST_RATE = 0.8  # of the gains from one stage to the next
_LEAST_REMAINDER = 0.3  # of the last gain, since one sharp fall in the gains need not be repeated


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
        """Return b' B⁻¹ c for another right side c, with an error that is the product of the two solves' errors."""
        return self.rhs.dot(other.x) + self.x.dot(other.rhs) - float(operator.forms([self.x], other.x)[0])


def quadratic_bound(operator: TTOperator, rhs: TensorTrain, x: TensorTrain) -> float:
    """Return 2 b'x - x'Bx."""
    return 2 * rhs.dot(x) - float(operator.forms([x], x)[0])


@dataclass(frozen=True)
class RankAdaptive:
    """How to solve. ``tol`` fixes AMEn's tolerance, and ``at_once`` is for grids so small that full ranks are cheap."""

    max_rank: int
    tol: float | None
    at_once: bool

    def solve(
        self, operator: TTOperator, rhs: TensorTrain, enough: Callable[[Solve], bool], *, polish_rank: int = 0
    ) -> Solve:
        """Return the best solve that is good enough, going on to ``polish_rank`` for as long as the ranks rise."""
        if rhs.norm() == 0:
            return Solve(rhs, rhs, 0.0, 0.0, 0.0)
        quadratics: list[float] = []
        remaining, rank = math.inf, 0
        best: Solve | None = None
        for result in self._stages(operator, rhs):
            x, residual = result.value, result.residual * rhs.norm()
            before, rank = rank, max(x.ranks)
            quadratics.append(quadratic_bound(operator, rhs, x))
            if rank < self.max_rank or rank >= _FULL_GROWTH * before:
                remaining = _remaining(quadratics)
            solve = Solve(rhs, x, quadratics[-1], min(residual**2, remaining), residual)
            polished = self.at_once or rank <= before or rank >= min(polish_rank, self.max_rank)
            if result.converged:
                return solve
            if self.tol is None and enough(solve):
                # Near the limit of precision, a further stage can lose what the last one had.
                best = min(solve, best or solve, key=lambda each: each.residual)
                if polished:
                    return best
        raise self._failure(solve)

    def _stages(self, operator: TTOperator, rhs: TensorTrain) -> Iterator[TrainResult]:
        def attempt(tol: float, **limits: Any) -> TrainResult:
            try:
                return amen_solve(operator, rhs, tol, max_rank=self.max_rank, **limits)
            except ConvergenceError as error:
                # Out of memory, the ranks stand still, and the lack of gain would pass for convergence.
                if not isinstance(error.result, TrainResult) or "memory" in error.remedy:
                    raise
                return error.result

        if self.at_once or self.tol is not None:
            tol = self.tol or _SMALL_GRID_TOL
            if self.at_once and max((whole := TensorTrain.combine([rhs], np.ones(1), 0.0)).ranks) <= self.max_rank:
                # A right side that is nearly full has come back at full ranks, where a solve needs no sweeps.
                y = operator.shifted_inverse(0.0)(whole, tol / 2)
                misfit = TensorTrain.combine([operator.apply(y, tol / 10), whole], np.array([1.0, -1.0]), 0.1)
                residual = misfit.norm() / rhs.norm()
                yield TrainResult(y, residual <= tol, 1, residual)
            yield attempt(tol)
            return
        x, rank, steps = None, 0, _LOCAL_STEPS
        for _ in range(_MOST_STAGES):
            yield (result := attempt(_FINEST_TOL, x0=x, max_sweeps=_STAGE_SWEEPS, local_steps=steps))
            x, before, rank = result.value, rank, max(result.value.ranks)
            if rank >= self.max_rank:
                return
            if rank < _FULL_GROWTH * before:  # the rank is no longer the limit
                steps = min(2 * steps, _MOST_LOCAL_STEPS)

    def _failure(self, solve: Solve) -> ConvergenceError:
        rank, share = max(solve.x.ranks), solve.error / max(abs(solve.quadratic), 1e-300)
        looser = "loosen quadratic_tol" if self.tol is None else "loosen amen_tol"
        return ConvergenceError(
            f"The solve with the covariance is still inaccurate at rank {rank} (max_rank={self.max_rank}): its "
            f"relative residual is {solve.residual / solve.rhs.norm():.1e}, and its quadratic form may be off by a "
            f"share of {share:.1e}.",
            Message(
                Wording(
                    f"In TTEngine, {'raise max_rank or ' * (rank >= self.max_rank)}{looser}; or round the data to "
                    "lower ranks, or use",
                    "Use",
                ),
                " a larger ",
                Option("noise_std"),
                ".",
            ),
            solve.x,
        )


def _remaining(quadratics: list[float]) -> float:
    """Estimate the gains still to come as a geometric series, doubled for safety."""
    if len(quadratics) < 3 or quadratics[-1] <= 0:
        return math.inf
    gain, earlier = abs(quadratics[-1] - quadratics[-2]), abs(quadratics[-2] - quadratics[-3])
    return max(2 * geometric_tail(gain, earlier, _SLOWEST_RATE), _LEAST_REMAINDER * gain)
