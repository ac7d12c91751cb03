"""AMEn's outer loop: sweeps are repeated until the true residual ‖Ax - b‖ / ‖b‖ is small enough, or stops falling."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal

from ttgp.backend.threads import one_host_thread
from ttgp.errors import TooLargeError
from ttgp.tt.amen.merging import merged
from ttgp.tt.amen.sweeps import Sweeper
from ttgp.tt.cores import composed
from ttgp.tt.implicit import Explicit, ImplicitProduct, ImplicitSum
from ttgp.tt.rounding import orthogonal_cores, relative_norm, round_deterministic, stable_norm
from ttgp.tt.truncation import frobenius

Stop = Literal["converged", "stalled", "rank", "sweeps", "memory"]

_THREADED_CORE = 2**15  # On cores of fewer entries than this, waking a second thread costs more than it gives.
_PATIENCE = 4  # The method has stalled after this many sweeps without a larger rank or a smaller residual.
_RANK_GROWTH, _RESIDUAL_FALL = 1.02, 0.9  # Smaller changes than these factors are only the jitter of enrichment.
_LOOSEST_TOL = 0.1  # The cores never get a looser tolerance, which would throw away what a sweep has gained.


@dataclass(frozen=True)
class Attempt:
    """A solution, its true relative residual, and how the sweeps ended."""

    solution: Explicit
    residual: float
    sweeps: int = 0
    stop: Stop = "sweeps"


def _orthogonalised(train: Explicit) -> Explicit:
    cores, exponent = orthogonal_cores(ImplicitSum([train]))
    return Explicit(cores, train.backend, exponent)


def _rounded(train: Explicit, tol: float, max_rank: int | None) -> Explicit:
    return Explicit(round_deterministic(ImplicitSum([train]), tol, max_rank)[0], train.backend)


def _threads_for(solution: Explicit) -> AbstractContextManager[Any]:
    """Return a block in which small cores get one thread of the host's BLAS."""
    small = max(math.prod(core.shape) for core in solution.cores) <= _THREADED_CORE
    return one_host_thread() if small else nullcontext()


class LinearSystem:
    """The problem ``A x = b`` with its stopping rule."""

    def __init__(
        self,
        operator: Explicit,
        rhs: Explicit,
        tol: float,
        symmetric: bool,
        max_rank: int | None = None,
        local_steps: int | None = None,
        seed: int = 0,
    ) -> None:
        self._operator, self._rhs, self._backend = merged(operator), _orthogonalised(rhs), rhs.backend
        self._tol, self._max_rank, self._seed, self._local_steps = tol, max_rank, seed, local_steps
        self._symmetric, self._norm = symmetric, frobenius(self._rhs.cores[-1], self._backend)

    def solve(self, start: Explicit | None, max_sweeps: int) -> Attempt:
        """Return the best solution found, whether or not it meets the tolerance."""
        backend = self._backend
        zero = Explicit([backend.zeros((1, n, 1)) for n in self._rhs.shape], backend)
        if self._norm == 0:
            return Attempt(zero, 0.0, 0, "converged")
        if start is not None:
            start = start if max(start.ranks) <= (self._max_rank or math.inf) else _rounded(start, 0.0, self._max_rank)
            if (warm := Attempt(start, self.residual(start))).residual <= self._tol:
                return replace(warm, stop="converged")
        if start is None or stable_norm(ImplicitSum([start]))[0] == 0:
            start = _rounded(self._rhs, min(self._tol, _LOOSEST_TOL), self._max_rank)
        first = self._iterate(self._sweeper(self._operator, self._rhs, start, self._symmetric), max_sweeps)
        # The normal equations square the condition number, so they cannot get below the root of eps.
        if first.stop != "stalled" or first.sweeps == max_sweeps or first.residual < math.sqrt(backend.eps):
            return first
        second = self._iterate(self._normal_equations(start), max_sweeps - first.sweeps)
        return replace(min(first, second, key=lambda attempt: attempt.residual), sweeps=first.sweeps + second.sweeps)

    def start(self) -> Sweeper:
        """Return a sweeper that starts from b, for a caller that sweeps by itself."""
        start = (
            self._rhs
            if max(self._rhs.ranks) <= (self._max_rank or math.inf)
            else _rounded(self._rhs, 0.0, self._max_rank)
        )
        return self._sweeper(self._operator, self._rhs, start, self._symmetric)

    def sweep(self, sweeper: Sweeper) -> Explicit:
        """Sweep once, and return the solution."""
        with _threads_for(sweeper.solution()):
            sweeper.sweep(self._tol, self._max_rank)
        return sweeper.solution()

    def residual(self, solution: Explicit) -> float:
        """Return the true ``‖Ax - b‖ / ‖b‖``, which costs about as much as a sweep."""
        difference = ImplicitSum([ImplicitProduct.applied(self._operator, solution), self._rhs], [1.0, -1.0])
        with _threads_for(solution):
            return relative_norm(difference, (self._norm, self._rhs.exponent))

    def _normal_equations(self, start: Explicit) -> Sweeper:
        """Return a sweeper on ``A'A x = A'b``, which converges where projections of an indefinite A do not."""
        backend, operator = self._backend, self._operator
        transposed = [backend.xp.permute_dims(core, (0, 2, 1, 3)) for core in operator.cores]
        gram = Explicit(composed(transposed, operator.cores, backend), backend, 2 * operator.exponent)
        rhs = Explicit(composed(transposed, self._rhs.cores, backend), backend, operator.exponent + self._rhs.exponent)
        return self._sweeper(gram, _orthogonalised(rhs), start, symmetric=True)

    def _sweeper(self, operator: Explicit, rhs: Explicit, start: Explicit, symmetric: bool) -> Sweeper:
        start = _orthogonalised(start)
        return Sweeper(operator, rhs, start, symmetric=symmetric, seed=self._seed, local_steps=self._local_steps)

    def _iterate(self, sweeper: Sweeper, max_sweeps: int) -> Attempt:
        # The squares of the cores' residuals add up, and two thirds of the tolerance are kept in hand.
        local_tol = min(self._tol, _LOOSEST_TOL) / (3 * math.sqrt(len(self._rhs.shape)))
        solution = sweeper.solution()
        best = Attempt(solution, math.inf)
        most_ranks, idle, misses = 0, 0, 0
        for sweep in range(1, max_sweeps + 1):
            try:
                with _threads_for(solution):
                    sweeper.sweep(local_tol, self._max_rank, always_enrich=misses > 0)
                solution = sweeper.solution()
                growing = sum(solution.ranks) > _RANK_GROWTH * most_ranks
                most_ranks = max(most_ranks, sum(solution.ranks))
                # The true residual costs as much as a sweep, so it waits until the forecast is near the goal.
                if growing and sweeper.expected_residual > self._tol and sweep < max_sweeps:
                    best = best if best.residual < math.inf else Attempt(solution, math.inf)
                    continue
                if (attempt := Attempt(solution, self.residual(solution))).residual <= self._tol:
                    return replace(attempt, sweeps=sweep, stop="converged")
            except TooLargeError:
                best = best if best.residual < math.inf else Attempt(best.solution, self.residual(best.solution))
                return replace(best, sweeps=sweep, stop="memory")
            misses += not growing or attempt.residual < 10 * self._tol
            idle = 0 if growing or attempt.residual < _RESIDUAL_FALL * best.residual else idle + 1
            best = min(best, attempt, key=lambda attempt: attempt.residual)
            if idle >= _PATIENCE:
                capped = max(solution.ranks) == self._max_rank
                return replace(best, sweeps=sweep, stop="rank" if capped else "stalled")
            # If every core nearly meets its tolerance and the whole does not, that is too loose.
            if idle or sweeper.local_residual < 4 * local_tol:
                local_tol = max(local_tol * min(0.5, max(0.1, self._tol / attempt.residual)), self._backend.eps)
        return replace(best, sweeps=max_sweeps, stop="rank" if max(best.solution.ranks) == self._max_rank else "sweeps")
