"""The likelihood and the conditioning of one data set in tensor-train format."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ttgp.engines.base import Effort, Evaluation, Solution
from ttgp.engines.tt.adaptive import RankAdaptive
from ttgp.engines.tt.bases import refined_orthogonal
from ttgp.engines.tt.conditioning import check_condition, with_barrier
from ttgp.engines.tt.least_squares import Goal, LeastSquares
from ttgp.engines.tt.logdet.cell_probes import CELLS_PER_DRAW, FEWEST_STEPS, CellProbes, DiagonalSum
from ttgp.engines.tt.logdet.estimate import Estimate, Estimator
from ttgp.engines.tt.logdet.sign_probes import SignProbes
from ttgp.engines.tt.options import TTOptions
from ttgp.engines.tt.posterior.solution import TTSolution
from ttgp.engines.tt.system import System, working_on
from ttgp.errors import AccuracyWarning
from ttgp.kernels.matrices import Covariance
from ttgp.krylov.options import Options
from ttgp.model.observations import Observations, default_tolerance
from ttgp.parallel import map_tasks
from ttgp.tt import TensorTrain
from ttgp.whitening.bases.axes import full_grid_weights, orthogonal_bases, refine, rotate, stack_terms

_SMALL_CELLS, _SMALL_RANK = 40_000, 64  # a product at full ranks then takes about a millisecond
_INFORMATIVE_SHARE = 0.02  # of the log-determinant, as a standard error, beyond which there is a warning
_AIMED_SHARE, _AIMING_DRAWS = 4.5e-4, 24  # the share that draws of cells go on to, while that takes only seconds
# Screening only ranks models, training needs a steady gradient, and a standard error takes several draws to know.
_FIRST_DRAWS = {"cells": {"screen": 1, "train": 2, "full": 4}, "signs": {"screen": 2, "train": 4, "full": 8}}
_MOST_DRAWS = 256  # minutes of work, after which the user should decide
_MEAN_ERROR = 0.25  # of the posterior's spread, which adds 3% to the mean's total error
_CONDITIONING_SHARE = 0.05  # the residual governs the mean; this only keeps the trend's coefficients sound
_DATA_TOL = 1e-13  # of a full array's compression: little more than round-off
_MAX_RANK = 256  # a sweep costs its cube, so the user should decide on more
_KRYLOV_TOL, _SCALED_KRYLOV_TOL = 1e-5, 1e-4  # far below the probes' scatter; scaling leaves a much smaller form
_BASIS_SWEEPS, _BASIS_GAIN = 30, 0.01  # a safeguard, and the gain in nats that no longer quietens the probes


class TTSolver:
    """Holds the data as a train, and chooses the bases, the estimator and the accuracy of each evaluation."""

    def __init__(self, engine: TTOptions, data: Observations, seed: int, executor: Any) -> None:
        self._engine, self._seed, self._executor = engine, seed, executor
        # Beyond memory the condition number is at least the number of cells, which single precision cannot carry.
        self._backend, self._output = data.backend.with_dtype("float64"), data.backend
        self._shape: tuple[int, ...] = data.shape
        self._cells = math.prod(self._shape)
        full_rank = max(min(left := math.prod(self._shape[:d]), self._cells // left) for d in range(len(self._shape)))
        self._small = self._cells <= _SMALL_CELLS and full_rank <= _SMALL_RANK
        self._kind = self._choose_kind()
        with working_on(self._backend):
            values = data.values
            if not isinstance(values, TensorTrain):
                values = TensorTrain.from_dense(self._backend.asarray(values), tol=engine.rounding_tol or _DATA_TOL)
            self._method = RankAdaptive(
                engine.max_rank or max(_MAX_RANK, 2 * max(values.ranks)), engine.amen_tol, self._small
            )
            self._data = LeastSquares(values.to_backend(self._backend), data.separable_trend, self._method)

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        with working_on(self._backend):
            return self._evaluate(covariance, tolerance, effort)

    def condition(self, covariance: Covariance) -> Solution:
        with working_on(self._backend):
            system = self._system(covariance)
            # Over the grid, the mean's error is to the posterior's spread as the residual is to √freedom.
            residual = _MEAN_ERROR * math.sqrt(system.diagonal.freedom())
            fit = self._data.fit(system, Goal(share=_CONDITIONING_SHARE, residual=residual))
        return TTSolution(system, fit, self._method, self._output, self._seed, self._executor)

    def _evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        system, full = self._system(covariance), effort == "full"
        is_diagonal = system.terms == 1 and self._engine.whitening and self._engine.probe_kind == "auto"
        probed = self._whitened(system) if self._scales and not is_diagonal else system
        estimator = DiagonalSum(system, self._seed, full) if is_diagonal else self._estimator(probed, full)
        estimate, met = self._estimate(estimator, tolerance, effort)
        # In training, the solve need only be accurate beside the noise of the probes.
        nats = max(estimate.stderr / 5, 0.1)
        goal = Goal(nats, self._engine.quadratic_tol) if full else Goal(nats)
        solve = self._data.fit(system, goal).data
        traces = estimate.values[1:] + 2.0 * self._cells * system.is_noise
        value = Evaluation(
            count=self._cells,
            logdet=float(estimate.values[0] + self._cells * math.log(covariance.noise_variance)),
            quadratic=solve.quadratic,
            stderr=math.hypot(estimate.stderr, solve.error) / 2,
            gradient=(traces - system.along_directions(solve.x)) / 2,
            gradient_stderr=np.sqrt(estimate.variances[1:]) / 2,
            information=None if full else probed.information(),
            converged=met,
            probes=estimate.probes,
            iterations=estimate.steps,
        )
        if full:
            return value
        if self._engine.minimises_its_estimate:
            value = replace(value, stderr=solve.error / 2, gradient_stderr=np.zeros_like(value.gradient))
        return with_barrier(value, system)

    def _estimate(self, estimator: Estimator, tolerance: float | None, effort: Effort) -> tuple[Estimate, bool]:
        """Add draws until the standard error meets its goal, and say whether it does."""
        if isinstance(estimator, DiagonalSum) and estimator.is_exact:
            return estimator(0), True
        fixed, of_signs = self._engine.probes, isinstance(estimator, SignProbes)
        count = _FIRST_DRAWS["signs" if of_signs else "cells"][effort]
        if fixed is not None:
            count = fixed if of_signs else math.ceil(fixed / CELLS_PER_DRAW)
        draws: list[Estimate] = []
        while True:
            draws += map_tasks(estimator, range(len(draws), count), self._executor)
            estimate = estimator.combine(draws)
            if effort != "full" or (fixed is not None and tolerance is None):
                return estimate, True
            goal, stderr = tolerance or self._default_goal(estimate), estimate.stderr / 2
            aim, most, met = goal, _MOST_DRAWS, stderr <= goal
            if met and not (tolerance or of_signs):
                aim = max(default_tolerance(self._cells), _AIMED_SHARE * float(estimate.values[0]) / 2)
                most = _AIMING_DRAWS if estimate.steps <= FEWEST_STEPS else _AIMING_DRAWS // 3
            if stderr <= aim or fixed or count >= most or estimate.bias / 2 >= aim:
                break
            # The error is itself uncertain, so take a tenth more than it asks for, but at most about fourfold.
            count = min(math.ceil(1.1 * count * min(stderr / aim, 2.0) ** 2), most)
        if not met:
            warnings.warn(
                f"The standard error of the NLL is {stderr:.3g} with {estimate.probes} probes, above the "
                f'{goal:.3g} wanted. Set more probes in TTEngine, or use engine="kronecker" if the grid fits.',
                AccuracyWarning,
                stacklevel=2,
            )
        return estimate, met

    def _default_goal(self, estimate: Estimate) -> float:
        goal = default_tolerance(self._cells)
        if self._scales and self._kind == "full":
            return goal
        return max(goal, _INFORMATIVE_SHARE * float(estimate.values[0]) / 2)

    def _estimator(self, system: System, full: bool) -> Estimator:
        engine = self._engine
        if self._kind == "cells":
            return CellProbes(system, self._seed, engine.probes, self._method.max_rank, full)
        rank = {"rank-one": 1, "train": engine.probe_rank or max(len(self._shape) - 1, 2), "full": None}[self._kind]
        tol = engine.krylov_tol or (_SCALED_KRYLOV_TOL if self._scales else _KRYLOV_TOL)
        options = Options(tol, engine.krylov, engine.max_steps, engine.rounding_tol, self._method.max_rank)
        return SignProbes(system, self._seed, rank, self._scales, engine.gradient, options, engine.whitening, full)

    def _choose_kind(self) -> str:
        engine = self._engine
        if engine.probe_kind != "auto":
            return engine.probe_kind
        if self._small:
            return "full"
        return "cells" if (engine.krylov, engine.gradient) == ("polynomial", "one-run") else "train"

    @property
    def _scales(self) -> bool:
        """Whether the probes also see the diagonal scaled to one, which takes a train of full rank."""
        return self._engine.whitening and self._small and self._kind != "cells"

    def _system(self, covariance: Covariance) -> System:
        """Return the covariance in orthogonal bases, where the noise stays the identity."""
        stacks = stack_terms(covariance.factors, covariance.noise_variance)
        if not self._engine.whitening:
            # The plain diagonal does not show the largest eigenvalue.
            check_condition(System(covariance, rotate(stacks, orthogonal_bases(stacks)), self._backend))
            return System(covariance, rotate(stacks, [np.eye(size) for size in self._shape]), self._backend)
        whitening = rotate(stacks, orthogonal_bases(stacks)) if self._scales else refined_orthogonal(stacks)
        system = System(covariance, whitening, self._backend)
        check_condition(system)
        return system

    def _whitened(self, system: System) -> System:
        """Return the covariance in the bases, not orthogonal, that bring it nearest to diagonal."""
        stacks = stack_terms(system.covariance.factors, system.covariance.noise_variance)
        weigh = full_grid_weights(self._backend)
        whitening = refine(stacks, system.whitening, weigh, sweeps=_BASIS_SWEEPS, enough=_BASIS_GAIN)
        return replace(system, whitening=whitening)
