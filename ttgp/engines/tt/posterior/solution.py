"""The posterior in tensor-train format."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.backend import Backend
from ttgp.engines.base import DEFAULT_STD_TOLERANCE, Solution, Weights
from ttgp.engines.iterative.engine import KroneckerEngine
from ttgp.engines.tt.adaptive import RankAdaptive, Solve
from ttgp.engines.tt.conditioning import barrier_notice
from ttgp.engines.tt.least_squares import Fit
from ttgp.engines.tt.posterior.misfit import misfit_notice
from ttgp.engines.tt.posterior.points import PointSolver, points_of
from ttgp.engines.tt.posterior.variance import GridVariance
from ttgp.engines.tt.system import System, working_on
from ttgp.errors import AccuracyWarning, InputError, Option
from ttgp.kernels.matrices import Targets
from ttgp.model.fields.base import EXPANDABLE_CELLS
from ttgp.model.observations import Observations
from ttgp.parallel import map_tasks
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain

_COVARIANCE_TOLERANCE = 0.01  # A covariance is solved to half the default tolerance of std, since samples inherit it.
_MOST_SOLVED_CELLS = 1024  # A grid of up to this many cells gets a solve for each, which takes up to a second.


@dataclass(frozen=True)
class TTSolution:
    """The weights of the mean as a train. Variances take one solve for each point.

    Variances over a whole grid have full ranks and do not depend on the data, so where the training grid
    fits in memory they come from the kronecker engine.
    """

    system: System
    fit: Fit
    method: RankAdaptive
    output: Backend
    seed: int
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

    @property
    def barrier_notice(self) -> str:
        """Why a fit that ends here has not converged, if the limit of precision held it back; else ''."""
        return barrier_notice(self.system)

    def variance(self, targets: Targets, tolerance: float | None) -> tuple[Array, Array]:
        tolerance = tolerance or DEFAULT_STD_TOLERANCE
        if not targets.scattered and (
            self.system.cells <= EXPANDABLE_CELLS or math.prod(targets.shape) > _MOST_SOLVED_CELLS
        ):
            what = f"the standard deviation on a grid of more than {_MOST_SOLVED_CELLS} cells"
            return self._expanded(what).variance(targets, tolerance)
        self._warn_of_misfit()
        with working_on(self.system.backend):
            variances = map_tasks(
                PointSolver(self.system, self.method, tolerance).variance, points_of(targets), self.executor
            )
        variance, error = np.reshape(np.transpose(variances), (2, *targets.shape))
        return self.output.asarray(variance), self.output.asarray(error)

    def grid_variance(self, targets: Targets, modes: Sequence[TensorTrain], tolerance: float) -> GridVariance:
        """Return `std` and samples on a grid as trains, with further errors that each have a standard normal weight."""
        self._warn_of_misfit()
        return GridVariance(PointSolver(self.system, self.method, tolerance), targets, modes, self.executor)

    def covariance(self, targets: Targets) -> Array:
        self._warn_of_misfit()
        solver = PointSolver(self.system, self.method, _COVARIANCE_TOLERANCE)
        with working_on(self.system.backend):
            solves = map_tasks(solver.solve, points_of(targets), self.executor)
            explained = np.zeros((len(solves), len(solves)))
            for i, j in zip(*np.triu_indices(len(solves)), strict=True):
                explained[i, j] = explained[j, i] = solves[i].with_other(solves[j], self.system.operator)
        return self.output.asarray(np.prod(targets.prior(), axis=1).sum(axis=0) - explained)

    def deviations(self, targets: Targets, seeds: Sequence[int]) -> Array:
        return self._expanded("samples on a grid").deviations(targets, seeds)

    def precision_diagonal(self) -> Array:
        return self._expanded("leave-one-out residuals").precision_diagonal()

    def information(self) -> HostArray:
        return self.system.information()

    def _warn_of_misfit(self) -> None:
        if self.system.cells > EXPANDABLE_CELLS and (notice := misfit_notice(self.system, self.fit.data.rhs)):
            warnings.warn(notice, AccuracyWarning, stacklevel=2)

    def _expanded(self, what: str) -> Solution:
        if self.system.cells > EXPANDABLE_CELLS:
            raise InputError(
                f"With {self.system.cells:,} training cells, the tt engine cannot give {what}. It gives the mean, "
                "std and samples on a whole grid as trains, and at scattered points with ",
                Option("predict_at"),
                ".",
            )
        return self._full_solution

    @cached_property
    def _full_solution(self) -> Solution:
        backend = self.output
        data = Observations(backend.zeros(self.system.whitening.shape), backend)
        return KroneckerEngine().prepare(data, self.seed, self.executor).condition(self.system.covariance)

    def _weights(self, solve: Solve) -> Weights:
        return Weights(solve.x / math.sqrt(self.system.covariance.noise_variance), self.system.whitening.bases)
