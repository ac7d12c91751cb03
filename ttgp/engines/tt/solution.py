"""The posterior in tensor-train format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttgp.backend import Backend
from ttgp.engines.base import Weights
from ttgp.engines.tt.ladder import Ladder, Solve
from ttgp.engines.tt.least_squares import Fit
from ttgp.engines.tt.system import System, working_on
from ttgp.errors import InputError
from ttgp.kernels.matrices import Targets
from ttgp.parallel import map_tasks
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain, round_sum

_COVARIANCE_TOLERANCE = 0.01


@dataclass(frozen=True)
class TTSolution:
    """The weights of the mean as a train. Spreads take one solve for each scattered point."""

    system: System
    fit: Fit
    ladder: Ladder
    output: Backend
    executor: Any

    @property
    def weights(self) -> Weights:
        return self._weights(self.fit.data)

    @property
    def trend_weights(self) -> Sequence[Weights]:
        return [self._weights(solve) for solve in self.fit.columns]

    @property
    def coefficients(self) -> HostArray:
        return self.fit.coefficients

    @property
    def coefficient_covariance(self) -> HostArray:
        return self.fit.coefficient_covariance

    def variance(self, targets: Targets, tolerance: float) -> tuple[Array, Array]:
        if not targets.scattered:
            raise _refusal("the standard deviation on a grid")
        with working_on(self.system.backend):
            spreads = map_tasks(
                _PointSolver(self.system, self.ladder, tolerance).spread, _points(targets), self.executor
            )
        variance, error = np.reshape(spreads, (-1, 2)).T
        return self.output.asarray(variance), self.output.asarray(error)

    def covariance(self, targets: Targets) -> Array:
        solver = _PointSolver(self.system, self.ladder, _COVARIANCE_TOLERANCE)
        with working_on(self.system.backend):
            solves = map_tasks(solver.solve, _points(targets), self.executor)
            explained = np.zeros((len(solves), len(solves)))
            for i, j in zip(*np.triu_indices(len(solves)), strict=True):
                explained[i, j] = explained[j, i] = solves[i].with_other(solves[j], self.system.operator)
        return self.output.asarray(np.prod(targets.prior(), axis=1).sum(axis=0) - explained)

    def deviations(self, targets: Targets, seeds: Sequence[int]) -> Array:
        raise _refusal("samples on a grid")

    def precision_diagonal(self) -> Array:
        raise _refusal("leave-one-out residuals")

    def information(self) -> HostArray:
        return self.system.information()

    def _weights(self, solve: Solve) -> Weights:
        return Weights(solve.x / math.sqrt(self.system.covariance.noise_variance), self.system.whitening.bases)


@dataclass(frozen=True)
class _Point:
    """A point's prior variance, and its covariance with the training grid as [term][axis] of (n_d,)."""

    prior: float
    cross: Sequence[Sequence[HostArray]]


def _points(targets: Targets) -> list[_Point]:
    priors = np.prod(targets.diagonals, axis=1).sum(axis=0)
    return [_Point(prior, [[row[k] for row in term] for term in targets.cross]) for k, prior in enumerate(priors)]


@dataclass(frozen=True)
class _PointSolver:
    """Any solve gives an upper bound on a variance, and the ranks rise until it is within ``tolerance`` of settling."""

    system: System
    ladder: Ladder
    tolerance: float

    def solve(self, point: _Point) -> Solve:
        backend = self.system.backend
        terms = [TensorTrain.rank_one([backend.asarray(vector) for vector in term]) for term in point.cross]
        rhs = self.system.rotated(round_sum(terms, tol=1e-15, method="deterministic"))

        def enough(solve: Solve) -> bool:
            return solve.error <= max(self.tolerance * (point.prior - solve.quadratic), self._rounding(point))

        return self.ladder.solve(self.system.operator, rhs, enough)

    def spread(self, point: _Point) -> tuple[float, float]:
        """Return the variance and its error."""
        solve = self.solve(point)
        return max(point.prior - solve.quadratic, 0.0), solve.error + self._rounding(point)

    def _rounding(self, point: _Point) -> float:
        return 20 * self.system.backend.eps * point.prior


def _refusal(what: str) -> InputError:
    return InputError(
        f"The tt engine cannot give {what}. It gives the mean on any grid, and spreads at scattered points "
        'with predict_at. If the data fits in memory, condition with engine="kronecker".'
    )
