"""Grows a Krylov basis until a quantity that is read from its projection has converged.

The error is estimated from the quantity's last changes, whose remainder is summed as a geometric series.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

import numpy as np

from ttgp.errors import ConvergenceError
from ttgp.krylov.basis import Basis, scaled
from ttgp.krylov.dense import DenseMatrix
from ttgp.krylov.functions import Function
from ttgp.krylov.options import Options, precision_remedy
from ttgp.krylov.projection import Projection
from ttgp.krylov.result import Result
from ttgp.protocols import Matrix, V

_LOOK_BACK = 2  # Estimates are compared this many checks apart, since neighbours can agree by chance or by symmetry.
_LONGEST_LOOK_BACK = 6  # This many poles, about a factor of 20 apart at first, span eight decades.
_WIDE_SPECTRUM = 30  # From this condition number on, a single polynomial step can change little by chance.
_SLOWEST_RATE = 0.95  # The changes are taken to fall by at least this factor from one check to the next but one.
# Rounding starts at this share of the accuracy, which suits each method's usual condition numbers.
_FIRST_ROUNDING = {"polynomial": 1e-3, "rational": 1e-5}
_RESTART_MARGIN = 1000  # A restart rounds this much more finely than needed, since the Ritz values go on moving apart.


@dataclass(frozen=True)
class Quantity:
    """What a run must get right.

    Attributes
    ----------
    change
        The relative difference between its values on a projection and on an earlier, smaller one.
    order
        2 if errors in the basis enter it squared, as in a symmetric quadratic form; else 1.
    space
        Starts the Krylov space, given the matrix, a unit vector and ``rounding``; None is a plain basis.
    """

    change: Callable[[Projection, Projection], float]
    order: int = 1
    space: Callable[..., Basis[Any]] | None = None


@dataclass(frozen=True)
class Run(Generic[V]):
    """A finished basis, its projection, the norm of the operand, and why the run failed, if it did."""

    basis: Basis[V]
    projection: Projection
    norm: float
    failure: tuple[str, str] | None = None

    @property
    def form(self) -> float:
        """The value of v' f(A) v."""
        return self.norm * float(self.projection.column[0].real) * self.norm

    def result(self, value: Any) -> Result[Any]:
        """Return the value as a result, or raise ConvergenceError with it."""
        result = Result(value, self.failure is None, len(self.basis))
        if self.failure is not None:
            raise ConvergenceError(*self.failure, result)
        return result


def relative_change(new: Any, old: Any, floor: float = 0.0) -> float:
    """Return ‖new - old‖ / max(‖new‖, floor), where the old array is padded with zeros."""
    new, old = np.atleast_1d(new), np.atleast_1d(old)
    old = np.pad(old, [(0, a - b) for a, b in zip(new.shape, old.shape, strict=True)])
    if not (np.isfinite(new).all() and np.isfinite(old).all()):
        return np.inf
    unit = max(np.abs(new).max(), floor)
    if unit == 0:  # This may be an underflow that a larger basis will lift.
        return np.inf if old.any() or len(new) < 20 else 0.0
    with np.errstate(over="ignore"):
        return float(np.linalg.norm((new - old) / unit) / max(np.linalg.norm(new / unit), floor / unit))


def geometric_tail(latest: float, earlier: float, slowest: float) -> float:
    """Return the sum of the terms that follow the latest, if they go on falling as it did from an earlier one.

    Terms that do not yet fall are given the slowest rate, so that their series still has a sum.
    """
    rate = min(latest / earlier, slowest) if 0 < earlier < np.inf else slowest
    return latest * rate / (1 - rate)


def iterate(
    function: Function, matrix: Matrix[V], start: V, quantity: Quantity, options: Options, *, symmetric: bool
) -> Run[V]:
    """Run Lanczos, Arnoldi or rational Krylov from a vector that is not zero.

    Unless the options fix the rounding, it starts loose, and the run starts again if it meets a spectrum
    that magnifies rounding errors beyond the tolerance.
    """
    norm = start.norm()
    start = scaled(start, 1 / norm)
    finest = 4 * matrix.eps
    tol = options.attainable_tol(matrix.eps)
    accuracy = tol ** (1 / quantity.order)
    rational = options.krylov == "rational"
    rounding = min(tol / 10, accuracy * _FIRST_ROUNDING[options.krylov])
    rounding = finest if isinstance(matrix, DenseMatrix) else max(options.rounding or rounding, finest)
    space = quantity.space or partial(Basis, symmetric=symmetric)
    while True:
        basis = space(matrix, start, rounding=rounding)
        iteration = _Iteration(function, basis, quantity, options, tol)
        while not iteration.finished:
            # Shifted solves damp the large eigenvalues, so only their energy norm magnifies the rounding.
            allowed = accuracy / iteration.projection.sensitivity ** (0.5 if rational else 1.0)
            if options.rounding is None and rounding > max(allowed, finest):
                break
            iteration.advance()
        else:
            if iteration.failure is None or not np.isfinite(iteration.projection.column).all():
                iteration.projection.check_real(tol)
            return Run(basis, iteration.projection, norm, iteration.failure)
        rounding = max(allowed / _RESTART_MARGIN, finest)


class _Iteration(Generic[V]):
    """One attempt: a basis, and the history that its stopping rule reads."""

    def __init__(self, function: Function, basis: Basis[V], quantity: Quantity, options: Options, tol: float) -> None:
        self.function, self.basis, self.quantity, self.options, self.tol = function, basis, quantity, options, tol
        self.finished, self.quiet_checks = False, 0
        self.failure: tuple[str, str] | None = None
        self.shifts: list[float] = []
        self.changes: list[float] = []
        self.recent = [self.basis.project(self.function)]

    @property
    def projection(self) -> Projection:
        return self.recent[-1]

    def advance(self) -> None:
        """Take the steps up to the next check, which come further apart as they get more expensive."""
        size, limit = len(self.basis), self.options.step_limit
        rational = self.options.krylov == "rational"
        for _ in range(1 if rational else max(1, min(size // 12, limit - size))):
            if self.finished or not (self._solve() if rational else self.basis.multiply()):
                self.finished = True
                break
            self._check_rank()
        if len(self.basis) > max(limit, size):  # The step beyond the limit only served to find a breakdown.
            self._fail_to_converge()
        self.recent = [*self.recent[-_LONGEST_LOOK_BACK:], self.basis.project(self.function)]
        if not self.finished and len(self.recent) > self._look_back:
            self.changes.append(self.quantity.change(self.projection, self.recent[-1 - self._look_back]))
            # On a wide spectrum polynomial steps gain by fits and starts, so one quiet check proves little.
            needed = 3 if not rational and self.projection.sensitivity > _WIDE_SPECTRUM else 1
            self.quiet_checks = self.quiet_checks + 1 if self._error() <= self.tol else 0
            self.finished = self.quiet_checks >= needed

    @property
    def _look_back(self) -> int:
        """A pole only helps at its own scale, so a comparison must span poles on every scale of the spectrum."""
        if self.options.krylov != "rational" or self.function.domain in ("nonzero", "real"):
            return _LOOK_BACK
        return int(np.clip(0.8 * np.log10(self.projection.sensitivity), _LOOK_BACK, _LONGEST_LOOK_BACK))

    def _error(self) -> float:
        """Sum the changes still to come as a geometric series: a small change may only mean slow progress."""
        if not self.changes:
            return np.inf
        latest = self.changes[-1]
        earlier = self.changes[-1 - _LOOK_BACK] if len(self.changes) > _LOOK_BACK else 0.0
        if np.isfinite(latest) and latest <= self.basis.matrix.eps * min(self.projection.sensitivity, 1e3):
            return latest  # This is round-off, which has no rate.
        # The sum is tripled, as the rate itself is uncertain.
        return max(latest, 3 * geometric_tail(latest, earlier, _SLOWEST_RATE))

    def _solve(self) -> bool:
        eps = self.basis.matrix.eps
        self.shifts.append(self.projection.next_shift(self.shifts))
        tol = self.tol ** (1 / self.quantity.order) / 10
        if self.function.domain == "real":
            # The pole may dwarf the matrix, and then only this share of the solution is a new direction.
            tol *= min(float(np.abs(self.projection.ritz_values).max() / abs(self.shifts[-1])), 1.0)
        tol = max(tol, 10 * eps)
        grew, residual = self.basis.solve(self.shifts[-1], tol)
        attainable = 100 * eps * self.basis.project(self.function).sensitivity
        if residual > max(10 * tol, attainable):
            self._fail(
                f"The solve with shift {self.shifts[-1]:.3g} stalled at a residual of {residual:.1e}, above {tol:.1e}.",
                'Loosen tol, or use krylov="polynomial".',
            )
        return grew

    def _check_rank(self) -> None:
        if rank := self.options.excess_rank(self.basis.vectors[-1], self.basis.rounding):
            self._fail(
                f"Krylov vector {len(self.basis)} needs rank {rank}, above max_rank={self.options.max_rank}.",
                "Raise max_rank, or loosen the tolerances.",
            )

    def _fail_to_converge(self) -> None:
        polynomial = self.options.krylov == "polynomial"
        reached = f"an error of about {self._error():.1e}" if np.isfinite(self._error()) else "no error estimate"
        self._fail(
            f"{self.function.name}(A) did not converge to {self.tol:.1e} in {self.options.step_limit} "
            f"{self.options.krylov} Krylov steps; it ended with {reached}.",
            ('Use krylov="rational", raise' if polynomial else "Raise") + " max_steps, or loosen the tolerance.",
        )

    def _fail(self, problem: str, remedy: str) -> None:
        remedy += precision_remedy(self.basis.matrix.eps)
        self.finished, self.failure = True, self.failure or (problem, remedy)
