"""When AMEn stops: sweeps are repeated until the true residual is small enough, or stops falling."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal

from ttgp.backend.threads import one_host_thread
from ttgp.errors import TooLargeError
from ttgp.protocols import Array
from ttgp.tt.amen.merging import merged
from ttgp.tt.amen.sweeps import Sweeper
from ttgp.tt.chains import Applied, ChainSum, Stored
from ttgp.tt.cores import composed
from ttgp.tt.rounding import orthogonal_cores, round_deterministic, stable_norm
from ttgp.tt.scaling import rescaled, to_float
from ttgp.tt.truncation import frobenius

Stop = Literal["converged", "stalled", "rank", "sweeps", "memory"]

_THREADED_CORE = 2**15  # entries, below which waking a second thread costs more than it gives
_SETTLED = 10  # times the tolerance, from which one sweep usually gets below it
_PATIENCE = 4
"""Sweeps without a larger rank or a smaller residual, after which the method has stalled."""


@dataclass(frozen=True)
class Attempt:
    """A solution, its true relative residual, and how the sweeps ended."""

    solution: Stored
    residual: float
    sweeps: int = 0
    stop: Stop = "sweeps"

    @property
    def cores(self) -> list[Array]:
        return rescaled(self.solution.cores, self.solution.exponent, self.solution.backend)


def _alone(chain: Stored | Applied, like: Stored) -> ChainSum:
    return ChainSum([chain], [1.0], like.backend)


def _orthogonalised(train: Stored) -> Stored:
    cores, exponent = orthogonal_cores(_alone(train, train))
    return Stored(cores, train.backend, exponent)


def _rounded(train: Stored, tol: float, max_rank: int | None) -> Stored:
    return Stored(round_deterministic(_alone(train, train), tol, max_rank).cores, train.backend)


def _threads_for(solution: Stored) -> AbstractContextManager[Any]:
    """Return a block in which small cores get one thread of the host's BLAS."""
    small = max(math.prod(core.shape) for core in solution.cores) <= _THREADED_CORE
    return one_host_thread() if small else nullcontext()


class LinearSystem:
    """The problem ``A x = b`` with its stopping rule."""

    def __init__(
        self, operator: Stored, rhs: Stored, tol: float, max_rank: int | None, seed: int, local_steps: int | None = None
    ) -> None:
        self._operator, self._rhs, self._backend = merged(operator), _orthogonalised(rhs), rhs.backend
        self._tol, self._max_rank, self._seed, self._local_steps = tol, max_rank, seed, local_steps
        self._norm = frobenius(self._rhs.cores[-1], self._backend)

    def solve(self, start: Stored | None, max_sweeps: int, *, symmetric: bool) -> Attempt:
        """Return the best solution found, whether or not it meets the tolerance."""
        backend = self._backend
        zero = Stored([backend.zeros((1, n, 1)) for n in self._rhs.shape], backend)
        if self._norm == 0:
            return Attempt(zero, 0.0, 0, "converged")
        if start is not None:
            start = start if max(start.ranks) <= (self._max_rank or math.inf) else _rounded(start, 0.0, self._max_rank)
            if (warm := self._judged(start)).residual <= self._tol:
                return replace(warm, stop="converged")
        if start is None or stable_norm(_alone(start, start))[0] == 0:
            start = _rounded(self._rhs, min(self._tol, 0.1), self._max_rank)
        first = self._iterate(self._sweeper(self._operator, self._rhs, start, symmetric=symmetric), max_sweeps)
        if first.stop != "stalled" or first.sweeps == max_sweeps or first.residual < math.sqrt(backend.eps):
            return first
        second = self._iterate(self._normal_equations(start), max_sweeps - first.sweeps)
        return replace(min(first, second, key=lambda attempt: attempt.residual), sweeps=first.sweeps + second.sweeps)

    def sweeps(self) -> Iterator[list[Array]]:
        """Yield the solution of a symmetric system after each sweep, for as long as the caller wants more."""
        sweeper = self._sweeper(self._operator, self._rhs, self._rhs, symmetric=True)
        while True:
            sweeper.sweep(self._tol, self._max_rank)
            yield Attempt(sweeper.solution(), math.inf).cores

    def _normal_equations(self, start: Stored) -> Sweeper:
        """Return a sweeper on ``A'A x = A'b``, which converges where projections of an indefinite A do not."""
        backend, operator = self._backend, self._operator
        transposed = [backend.xp.permute_dims(core, (0, 2, 1, 3)) for core in operator.cores]
        gram = Stored(composed(transposed, operator.cores, backend), backend, 2 * operator.exponent)
        rhs = Stored(composed(transposed, self._rhs.cores, backend), backend, operator.exponent + self._rhs.exponent)
        return self._sweeper(gram, _orthogonalised(rhs), start, symmetric=True)

    def _sweeper(self, operator: Stored, rhs: Stored, start: Stored, *, symmetric: bool) -> Sweeper:
        start = _orthogonalised(start)
        return Sweeper(operator, rhs, start, symmetric=symmetric, seed=self._seed, local_steps=self._local_steps)

    def _judged(self, solution: Stored) -> Attempt:
        difference = ChainSum([Applied(self._operator, solution), self._rhs], [1.0, -1.0], self._backend)
        with _threads_for(solution):
            norm, exponent = stable_norm(difference)
        return Attempt(solution, to_float(norm / self._norm, exponent - self._rhs.exponent))

    def _iterate(self, sweeper: Sweeper, max_sweeps: int) -> Attempt:
        local_tol = min(self._tol, 0.1) / (2 * math.sqrt(len(self._rhs.shape)))
        solution = sweeper.solution()
        best = Attempt(solution, math.inf)
        most_ranks, idle, tried = 0, 0, False
        for sweep in range(1, max_sweeps + 1):
            try:
                with _threads_for(solution):
                    sweeper.sweep(local_tol, self._max_rank)
                solution = sweeper.solution()
                growing, most_ranks = sum(solution.ranks) > 1.02 * most_ranks, max(most_ranks, sum(solution.ranks))
                # The true residual costs as much as a sweep, so it waits while the lower bound rules success out.
                if growing and sweeper.seen_residual > self._tol and sweep < max_sweeps:
                    best = best if best.residual < math.inf else Attempt(solution, math.inf)
                    continue
                # If the sweep found little to do, the last enrichment can most likely go before the first check.
                settled = sweeper.local_residual <= _SETTLED * self._tol and not tried
                if (
                    settled
                    and (trimmed := self._judged(sweeper.trimmed(local_tol, self._max_rank))).residual <= self._tol
                ):
                    return replace(trimmed, sweeps=sweep, stop="converged")
                attempt, tried = self._judged(solution), tried or settled
                if attempt.residual <= self._tol:
                    attempt = attempt if settled else self._trimmed(sweeper, attempt, local_tol)
                    return replace(attempt, sweeps=sweep, stop="converged")
            except TooLargeError:
                best = best if best.residual < math.inf else self._judged(best.solution)
                return replace(best, sweeps=sweep, stop="memory")
            idle = 0 if growing or attempt.residual < 0.9 * best.residual else idle + 1
            best = min(best, attempt, key=lambda attempt: attempt.residual)
            if idle >= _PATIENCE:
                capped = max(solution.ranks) == self._max_rank
                return replace(best, sweeps=sweep, stop="rank" if capped else "stalled")
            if idle or sweeper.local_residual < 4 * local_tol:
                local_tol = max(local_tol * min(0.5, max(0.1, self._tol / attempt.residual)), self._backend.eps)
        return replace(best, sweeps=max_sweeps, stop="rank" if max(best.solution.ranks) == self._max_rank else "sweeps")

    def _trimmed(self, sweeper: Sweeper, converged: Attempt, local_tol: float) -> Attempt:
        """Drop the last enrichment, if the residual allows."""
        solution = sweeper.trimmed(local_tol, self._max_rank)
        if sum(solution.ranks) >= sum(converged.solution.ranks):
            return converged
        trimmed = self._judged(solution)
        return trimmed if trimmed.residual <= self._tol else converged
