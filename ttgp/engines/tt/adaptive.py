"""Solves B x = b by AMEn, at ranks that rise until the caller's own quantity is accurate.

B ≥ I is the covariance in units of the noise. For any x, 2 b'x - x'Bx lies below b' B⁻¹ b by at most ‖b - Bx‖². At
the condition numbers of large grids that bound is loose, so the error is also extrapolated from the last gains.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ttgp.errors import ConvergenceError, Message, Option, Wording
from ttgp.krylov.iteration import geometric_tail
from ttgp.tt import TensorTrain, TrainResult, TTOperator, amen_solve
from ttgp.tt.amen.solve import Sweeps

_SMALL_GRID_TOL = 1e-11  # A small grid is solved to this residual, which costs only a few steps more than a loose one.
_MOST_SWEEPS = 32  # A solve is given up after this many sweeps, each of which can raise the ranks by half.
_LOCAL_STEPS = 10  # A local solve takes this many steps while the rank, and not the solve, limits the accuracy.
_MOST_LOCAL_STEPS = 160  # A local solve that needs more steps than this has a poor preconditioner.
_FULL_GROWTH = 1.3  # A small gain is a sign of convergence only if the rank grew by at least this factor.
_SLOWEST_RATE = 0.8  # The gains are taken to fall by at least this factor from one sweep to the next.
_LEAST_REMAINDER = 0.3  # At least this share of the last gain is still to come, since a sharp fall need not recur.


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
        The norm of b - Bx, or infinity if nothing needed it.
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
        """Return the best solve that is good enough, going on to ``polish_rank`` for as long as the ranks rise.

        With a ``polish_rank``, every solve that ``enough`` sees has its residual.
        """
        if (norm := rhs.norm()) == 0:
            return Solve(rhs, rhs, 0.0, 0.0, 0.0)
        if self.at_once or self.tol is not None:
            return self._to_tolerance(operator, rhs, enough)
        sweeps, steps, quadratics = Sweeps(operator, rhs, self.max_rank), _LOCAL_STEPS, []
        remaining, rank, capped = math.inf, 0, 0
        best: Solve | None = None
        for _ in range(_MOST_SWEEPS):
            x, expected = sweeps.advance(steps)
            before, rank = rank, max(x.ranks)
            quadratics.append(quadratic_bound(operator, rhs, x))
            if rank < self.max_rank or rank >= _FULL_GROWTH * before:
                remaining = _remaining(quadratics)
            is_needed = polish_rank or remaining == math.inf or (expected * norm) ** 2 <= remaining
            residual = norm * sweeps.residual() if is_needed else math.inf
            solve = Solve(rhs, x, quadratics[-1], min(residual**2, remaining), residual)
            if enough(solve):
                # Near the limit of precision, a further sweep can lose what the last one had.
                best = min(solve, best or solve, key=lambda each: each.residual)
                if rank <= before or rank >= min(polish_rank, self.max_rank):
                    return best
            if (capped := capped + (rank >= self.max_rank)) == 2:  # One sweep from each end has used the full rank.
                break
            if rank < _FULL_GROWTH * before:  # The rank is no longer the limit.
                steps = min(2 * steps, _MOST_LOCAL_STEPS)
        raise self._failure(replace(solve, residual=norm * sweeps.residual()))

    def _to_tolerance(self, operator: TTOperator, rhs: TensorTrain, enough: Callable[[Solve], bool]) -> Solve:
        """Solve to a fixed relative residual. If the caller did not set that, its own test may accept less."""
        tol, norm = self.tol or _SMALL_GRID_TOL, rhs.norm()
        for x, residual in self._attempts(operator, rhs, tol):
            solve = Solve(rhs, x, quadratic_bound(operator, rhs, x), (residual * norm) ** 2, residual * norm)
            if residual <= tol or (self.tol is None and enough(solve)):
                return solve
        raise self._failure(solve)

    def _attempts(self, operator: TTOperator, rhs: TensorTrain, tol: float) -> Iterator[tuple[TensorTrain, float]]:
        if self.at_once and max((whole := TensorTrain.combine([rhs], np.ones(1), 0.0)).ranks) <= self.max_rank:
            # A right side that is nearly full has come back at full ranks, where a solve needs no sweeps.
            x = operator.shifted_inverse(0.0)(whole, tol / 2)
            misfit = TensorTrain.combine([operator.apply(x, tol / 10), whole], np.array([1.0, -1.0]), 0.1)
            yield x, misfit.norm() / rhs.norm()
        try:
            result = amen_solve(operator, rhs, tol, max_rank=self.max_rank)
        except ConvergenceError as error:
            if not isinstance(error.result, TrainResult) or "memory" in error.remedy:
                raise
            result = error.result
        yield result.value, result.residual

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
