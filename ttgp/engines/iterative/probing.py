"""Chooses the trace estimators for one likelihood, and the number of Hutchinson probes that each takes.

The estimators, and the equations that they serve, are in `logdet`.
"""

import numpy as np

from ttgp.engines.base import Effort
from ttgp.engines.iterative.logdet import LinearPart, SpectralTrace, cellwise_trace, gap_trace
from ttgp.engines.iterative.regression import Regression
from ttgp.krylov.cg import CGRun
from ttgp.preconditioning.operator import Derivatives
from ttgp.preconditioning.probes import Allocation, ColouredTrace
from ttgp.preconditioning.system import System
from ttgp.protocols import Array, HostArray

_FREE_PROBE_CELLS = 1 << 15  # Probes cost next to nothing while they hold at most this many cells in all.
_CHEAP_MARGIN = 0.8  # On a grid that small, the standard error aims for this share of the tolerance.
_PATIENCE = 4.0  # Even if the first probes exhaust the budget, the work may grow to this many times theirs.
# A report's probes stop at this squared residual for each cell. The bias, about a nat, counts in the standard error.
_BRIEF_ERROR = 1e-5
_PLAIN_RESIDUAL = 0.15  # A probe's squared residual may be this share of the tolerance.
_NESTED_RESIDUAL = 0.02  # With gaps or uneven noise it is this share, as projections add errors of their own.
_TINY_GRID = 128  # Up to this many cells, one probe for each cell is as quick as sampling, and exact.
_FEWEST_COLOURED = 16  # This many coloured probes give a standard error with eight degrees of freedom.
_NOISY_TRAINING = 5.0  # Above this standard error, in nats, the gradient's error would lead training astray.
_STEADY_PROBES = 8  # Training then takes this many probes.
_STEADY_CELLS = 1 << 19  # It does so on grids of up to this many cells.
# Once the probes have taken this many steps in all, the exact second moment costs little beside them.
_SECOND_MOMENT_STEPS = 20


class Probing:
    """Estimates the parts of the log-determinant and of its gradient that the preconditioner does not give exactly.

    Parameters
    ----------
    tolerance : float
        The standard error wanted on the likelihood. Training does not aim for it, and takes a fixed few probes.
    lone : bool
        Whether one probe will do if it meets the tolerance, though it gives the gradient no standard error.
    """

    def __init__(
        self,
        system: System,
        derivatives: Derivatives,
        seed: int,
        tolerance: float,
        effort: Effort,
        *,
        lone: bool = False,
    ) -> None:
        final = effort in ("report", "full")
        self._system, self._derivatives, self._tolerance = system, derivatives, tolerance if final else None
        self._streams = [np.random.default_rng([seed, stream]) for stream in range(2)]
        self._linear = LinearPart(system)
        self._forms = derivatives.forms
        self._spectral: SpectralTrace | None = None
        self._estimators: list[SpectralTrace | ColouredTrace] = []
        self._first: list[int] = []
        self._batched: Array | None = None
        self.steps, self._patience = 0, _PATIENCE if effort == "full" else 1.0

        cells = system.cells
        plain = system.gaps is None and system.fast.excess is None
        if plain and (system.diagonal or effort == "screen"):
            return
        # A quadrature errs by less than its squared residual.
        share = _PLAIN_RESIDUAL if plain else _NESTED_RESIDUAL
        self._target = share * min(tolerance, 5e-5 * cells) if final else min(0.5, 1e-5 * cells)
        is_brief = effort == "report" and cells > _FREE_PROBE_CELLS
        self._target = _BRIEF_ERROR * cells if is_brief else self._target
        free = int(np.clip(_FREE_PROBE_CELLS // cells + 1, 1 if lone and final else 2, 32))
        coloured = max(_FEWEST_COLOURED, 8 * free) // (1 + is_brief) if final else 2
        if final and cells <= _TINY_GRID:
            self._target *= 1e-12
            self._use(self._cellwise(), cells)
        elif system.fast.excess is not None:
            self._use(self._cellwise(), coloured if final else 2 * free)
        else:
            self._spectral = SpectralTrace(system, self._forms, self._streams[0], self._target)
            self._use(self._spectral, 2 * free if final and not plain and not is_brief else free)
        if system.gaps is not None:
            self._use(gap_trace(system, system.gaps, self._linear, self._streams[1], self._target), coloured)

    @property
    def probes(self) -> int:
        return sum(estimator.count for estimator in self._estimators)

    def beside(self, regression: Regression) -> tuple[Array, HostArray]:
        """Return the data's right-hand sides and targets, in one batch with as many of the first probes as fit."""
        system, rhs, targets = self._system, self._system.fast.backend.asarray(regression.rhs), regression.targets
        if self._spectral is None or (count := min(self._first[0], system.batch_size - len(targets))) <= 0:
            return rhs, targets
        self._batched = self._spectral.draw(count)
        rhs = system.fast.backend.xp.concat([rhs, system.project_fast(self._batched, self._target)], axis=0)
        return rhs, np.r_[targets, [self._target] * count]

    def take_own(self, run: CGRun) -> Array:
        """Take the probes out of the run on that batch, and return the data's solutions."""
        self.steps, probes, self._batched = run.steps, self._batched, None
        if self._spectral is None or probes is None:
            return run.solutions
        self._spectral.record(probes, run)
        return run.solutions[: run.solutions.shape[0] - probes.shape[0], ...]

    def finish(self, budget: float) -> tuple[HostArray, HostArray]:
        """Return the log-determinant's remainder followed by the gradient's, and their variances."""
        allocation = Allocation(self._estimators, self._first, self._system.meter, self._patience)
        if self._tolerance is not None:
            cheap = self._system.cells <= _FREE_PROBE_CELLS
            wanted = (2 * self._tolerance * (_CHEAP_MARGIN if cheap else 1.0)) ** 2
            if self._spectral is not None and self._second_moment_pays(self._spectral, wanted):
                self._spectral.use_second_moment()
            if self._spectral is not None and self._sampling_is_hopeless(self._spectral, wanted, budget):
                self._estimators[0], self._first[0] = self._cellwise(), self._system.cells
                allocation = Allocation(self._estimators, self._first, self._system.meter, self._patience)
            allocation.reach(wanted, budget)
        elif self._spectral is not None and self._is_too_noisy_to_train_on(self._spectral):
            self._spectral.add(_STEADY_PROBES - self._spectral.count)
        self.steps = self.steps or (0 if self._spectral is None else self._spectral.steps)
        means, variances = np.zeros((2, 1 + len(self._derivatives)))
        means[0] = self._linear.trace
        for mean, variance in (estimator.estimates() for estimator in self._estimators):
            means[: len(mean)] += mean
            variances[: len(mean)] += variance
        return means, variances

    def _is_too_noisy_to_train_on(self, spectral: SpectralTrace) -> bool:
        cheap = self._system.gaps is None and self._system.cells <= _STEADY_CELLS
        return cheap and spectral.count < _STEADY_PROBES and spectral.variance > (2 * _NOISY_TRAINING) ** 2

    def _second_moment_pays(self, spectral: SpectralTrace, wanted: float) -> bool:
        worthwhile = spectral.variance > wanted or spectral.count * spectral.steps > _SECOND_MOMENT_STEPS
        return self._system.gaps is None and worthwhile

    def _sampling_is_hopeless(self, spectral: SpectralTrace, wanted: float, budget: float) -> bool:
        """Say whether a probe for each cell, which is exact, is both cheaper and affordable."""
        system = self._system
        needed = spectral.count * spectral.variance / wanted
        return needed > system.cells and system.cells * system.meter.flops / spectral.count < budget

    def _use(self, estimator: SpectralTrace | ColouredTrace, first: int) -> None:
        self._estimators.append(estimator)
        self._first.append(first)

    def _cellwise(self) -> ColouredTrace:
        return cellwise_trace(self._system, self._linear, self._forms, self._streams[0], self._target)
