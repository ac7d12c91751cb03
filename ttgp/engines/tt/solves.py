"""Solves with the data and its trend, by AMEn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.engines.tt.system import System
from ttgp.errors import ConvergenceError
from ttgp.protocols import HostArray
from ttgp.tt import TensorTrain, TTOperator, amen_solve, round_sum

_FIRST_TOL, _FINEST_TOL = 1e-3, 1e-11
_ACCEPTABLE = 1e-3  # of the quadratic form: the most that a stalled solve may leave in doubt
_TREND_SHARE = 1e-7


@dataclass(frozen=True)
class Accuracy:
    """What a solve must reach: the error in the gradient, in nats, and the share of its quadratic form in doubt."""

    nats: float
    share: float

    def residual(self, quadratic: float) -> float:
        """Return a residual norm that is small enough. As B ≥ I, it bounds the error in the energy norm."""
        return min(self.nats / math.sqrt(quadratic), math.sqrt(min(self.share, _ACCEPTABLE) * quadratic))


@dataclass(frozen=True)
class Fit:
    """Generalised least squares in the units and bases of a system.

    ``solution`` solves for the data less its trend. ``quadratic`` is too low by at most ``quadratic_error``.
    """

    solution: TensorTrain
    quadratic: float
    quadratic_error: float
    trend_solutions: Sequence[TensorTrain]
    coefficients: HostArray
    coefficient_covariance: HostArray


class DataSolves:
    """The data and the trend's columns as trains, with the last solution of each as a warm start."""

    def __init__(
        self, values: TensorTrain, trend: Sequence[Sequence[HostArray]], tol: float | None, max_rank: int
    ) -> None:
        self._tol, self._max_rank = tol, max_rank
        self._columns = [TensorTrain.rank_one([values.backend.asarray(v) for v in column]) for column in trend]
        self._values, self._rough = values, np.zeros(0)
        self._last: dict[int, tuple[System, TensorTrain, float]] = {}
        if self._columns:
            # An offset far larger than the variation would set the scale of every relative tolerance.
            gram = np.array([[a.dot(b) for a in self._columns] for b in self._columns])
            self._rough = _inverse(gram) @ [column.dot(values) for column in self._columns]
            self._values = self._less_trend(self._rough)

    def fit(self, system: System, accuracy: Accuracy, *, warm: bool) -> Fit:
        """Solve with the data less its best trend."""
        if not warm:
            self._last.clear()
        columns = [system.rotated(column) for column in self._columns]
        trend_accuracy = Accuracy(math.inf, min(accuracy.share, _TREND_SHARE))
        solved = [self._solve(system, k, column, trend_accuracy)[0] for k, column in enumerate(columns)]
        rhs, coefficients, covariance = system.rotated(self._values), self._rough, np.zeros((0, 0))
        if columns:
            pairs = list(zip(columns, solved, strict=True))
            covariance = _inverse(np.array([[_bilinear(system.operator, *a, *b) for a in pairs] for b in pairs]))
            first = self._solve(system, -2, rhs, accuracy)[0]
            step = covariance @ [_bilinear(system.operator, *pair, rhs, first) for pair in pairs]
            rhs, coefficients = system.rotated(self._less_trend(step)), self._rough + step
            guess = round_sum([first, *solved], [1.0, *-step], tol=1e-14)
            self._last[-1] = system, guess, _bilinear(system.operator, rhs, guess, rhs, guess)
        solution, quadratic, residual = self._solve(system, -1, rhs, accuracy)
        return Fit(solution, quadratic, residual**2, solved, coefficients, covariance)

    def _less_trend(self, coefficients: HostArray) -> TensorTrain:
        return round_sum([self._values, *self._columns], [1.0, *-coefficients], tol=1e-14, method="deterministic")

    def _solve(
        self, system: System, key: int, rhs: TensorTrain, accuracy: Accuracy
    ) -> tuple[TensorTrain, float, float]:
        """Return the solution, the quadratic form and the residual's norm.

        The residual needed depends on the form, which is only known once a rough solve has been made.
        """
        norm = rhs.norm()
        if norm == 0:
            return rhs, 0.0, 0.0
        x, quadratic = self._warm_start(system, key)
        tol = _FIRST_TOL if quadratic <= 0 else max(accuracy.residual(quadratic) / norm / 2, _FINEST_TOL)
        while True:
            failure = None
            try:
                result = amen_solve(system.operator, rhs, self._tol or min(tol, 0.1), x0=x, max_rank=self._max_rank)
            except ConvergenceError as error:
                if error.result is None:
                    raise
                result, failure = error.result, error
            x, residual = result.value, result.residual * norm
            quadratic = _bilinear(system.operator, rhs, x, rhs, x)
            if failure and (self._tol or not residual**2 <= _ACCEPTABLE * quadratic):
                raise _explained(failure, max(x.ranks) >= self._max_rank) from failure
            wanted = accuracy.residual(quadratic) if quadratic > 0 else 0.0
            if self._tol or failure or residual <= wanted or tol <= _FINEST_TOL:
                self._last[key] = system, x, quadratic
                return x, quadratic, residual
            tol = max(min(wanted / norm, tol) / 2, _FINEST_TOL)

    def _warm_start(self, system: System, key: int) -> tuple[TensorTrain | None, float]:
        if key not in self._last:
            return None, 0.0
        old, x, quadratic = self._last[key]
        pairs = zip(system.whitening.bases, old.whitening.bases, x.cores, strict=True)
        return TensorTrain([system.backend.asarray(new.T @ own) @ core for new, own, core in pairs]), quadratic


def _bilinear(operator: TTOperator, a: TensorTrain, x: TensorTrain, b: TensorTrain, y: TensorTrain) -> float:
    """Return a' B⁻¹ b from solves x and y with a and b, in the form whose error is the product of theirs."""
    return a.dot(y) + x.dot(b) - float(operator.forms([x], y)[0])


def _inverse(gram: HostArray) -> HostArray:
    scales = np.sqrt(np.outer(np.diagonal(gram), np.diagonal(gram)))
    return np.asarray(np.linalg.pinv(gram / scales, 1e-13, hermitian=True) / scales)


def _explained(failure: ConvergenceError, capped: bool) -> ConvergenceError:
    remedy = "Raise max_rank in TTEngine" if capped else "Set a looser amen_tol in TTEngine"
    return ConvergenceError(
        f"The solve with the covariance failed: {failure.args[0]}",
        f"{remedy}, round the data to lower ranks, or use a larger noise_std.",
        failure.result,
    )
