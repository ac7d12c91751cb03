"""The posterior in tensor-train format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttgp.backend import Backend
from ttgp.engines.base import Weights
from ttgp.engines.tt.cell_probes import DIAGONAL_CELLS
from ttgp.engines.tt.diagonal import Cells
from ttgp.engines.tt.estimate import generator
from ttgp.engines.tt.regression import Regressions
from ttgp.engines.tt.solves import Fit
from ttgp.engines.tt.system import System
from ttgp.errors import ConvergenceError, InputError
from ttgp.kernels.matrices import Targets
from ttgp.parallel import map_tasks
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain

_POINTS_PER_TASK = 8
_RANKS = (1, 2, 3, 5, 7, 10, 14, 19, 25, 32)
_SWEEPS = 2


@dataclass(frozen=True)
class TTSolution:
    """The weights of the mean as a train, and variances at scattered points."""

    system: System
    fit: Fit
    output: Backend
    seed: int
    max_rank: int
    executor: Any

    @property
    def weights(self) -> Weights:
        return self._weights(self.fit.solution)

    @property
    def trend_weights(self) -> Sequence[Weights]:
        return [self._weights(solution) for solution in self.fit.trend_solutions]

    @property
    def coefficients(self) -> HostArray:
        return self.fit.coefficients

    @property
    def coefficient_covariance(self) -> HostArray:
        return self.fit.coefficient_covariance

    def variance(self, targets: Targets, tolerance: float) -> tuple[Array, Array]:
        if not targets.scattered:
            raise _refusal("the standard deviation on a grid")
        noise = self.system.covariance.noise_variance
        prior = np.prod(targets.diagonals, axis=1).sum(axis=0) / noise
        axes = zip(zip(*targets.cross, strict=True), self.system.whitening.bases, strict=True)
        rows = [np.stack(terms, axis=1) @ basis for terms, basis in axes]
        rows[0] /= noise
        blocks = [slice(start, start + _POINTS_PER_TASK) for start in range(0, len(prior), _POINTS_PER_TASK)]
        tasks = [(prior[block], [row[block] for row in rows]) for block in blocks]
        parts = map_tasks(_Variances(self.system, tolerance, self.seed, self.max_rank), tasks, self.executor)
        variance, error = noise * np.concatenate([np.zeros((2, 0)), *parts], axis=1)
        return self.output.asarray(variance), self.output.asarray(error)

    def covariance(self, targets: Targets) -> Array:
        raise _refusal("the covariance between points")

    def deviations(self, targets: Targets, seeds: Sequence[int]) -> Array:
        raise _refusal("samples")

    def precision_diagonal(self) -> Array:
        raise _refusal("leave-one-out residuals")

    def information(self) -> HostArray:
        cells = Cells.draw(self.system.whitening.rotated, DIAGONAL_CELLS, generator(self.seed, 0))
        return cells.information(self.system.changes)

    def _weights(self, solution: TensorTrain) -> Weights:
        return Weights(solution / math.sqrt(self.system.covariance.noise_variance), self.system.whitening.bases)


@dataclass(frozen=True)
class _Variances:
    """Posterior variances in units of the noise. Each rank gives an upper bound, and ranks rise until it settles."""

    system: System
    tolerance: float
    seed: int
    max_rank: int

    def __call__(self, task: tuple[HostArray, Sequence[HostArray]]) -> HostArray:
        """Return the variances and their errors, (2, b), from the prior variances and the (b, R, n_d) rows."""
        (prior, rows), backend, rng = task, self.system.backend, generator(self.seed, 0)
        stacks = [stack[:-1, ...] for stack in self.system.stacks]
        start = [backend.asarray(row[:, 0]) for row in rows]
        start[0] = 0 * start[0]
        solves = Regressions(stacks, [backend.asarray(row) for row in rows], np.ones(len(prior)), start)
        variance, change, active = prior.copy(), np.full(len(prior), np.inf), np.arange(len(prior))
        floor = (100 * backend.eps * prior).clip(1e-300)  # the rounding error of the difference below
        for rank in (rank for rank in _RANKS if rank <= self.max_rank):
            solves.grow(rank, rng)
            before = variance[active]
            for _ in range(_SWEEPS):
                explained = solves.sweep(np.maximum(self.tolerance / 100 * variance[active], floor[active]))
                variance[active] = np.maximum(prior[active] - explained, 0)
            earlier, change[active] = change[active], np.abs(before - variance[active])
            allowed = np.maximum(self.tolerance * variance[active], floor[active])
            # One small step can be a pause, so the step before it must have been modest too.
            unsettled = np.flatnonzero((change[active] > allowed) | (earlier > 10 * allowed))
            if not len(unsettled):
                return np.array([variance, np.maximum(change, floor)])
            active = active[unsettled]
            solves.keep(unsettled.tolist())
        worst = float(np.max(change[active] / np.maximum(variance[active], floor[active])))
        raise ConvergenceError(
            f"A posterior variance still fell by {worst:.1%} at the highest rank of its solve.",
            "Ask for a larger std_tolerance, or use a larger noise_std.",
        )


def _refusal(what: str) -> InputError:
    return InputError(
        f"The tt engine cannot give {what}. It gives the mean on any grid, and the mean and std at scattered points "
        'with predict_at. If the data fits in memory, condition with engine="kronecker".'
    )
