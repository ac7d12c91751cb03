"""The whitened engine, on full tensors."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.engines.base import Effort, Evaluation, Observations, default_tolerance
from ttgp.engines.kronecker_setup import Setup, Whitener
from ttgp.engines.kronecker_solution import KroneckerSolution
from ttgp.errors import AccuracyWarning, InputError
from ttgp.kernels.matrices import Covariance
from ttgp.kronecker.derivatives import Derivatives
from ttgp.kronecker.logdet import LinearPart, SpectralTrace, cell_noise_trace, gap_trace
from ttgp.kronecker.probes import Allocation, ColouredTrace
from ttgp.kronecker.regression import Fit, Regression, gram
from ttgp.kronecker.system import System
from ttgp.protocols import Array, HostArray

_PATIENCE = 20  # how much more work a tolerance that the caller chose may take
_CHEAP_PROBE_CELLS = 1 << 15  # probes are free while they hold this few cells in all


@dataclass(frozen=True, kw_only=True)
class KroneckerEngine:
    """Whitens the covariance axis by axis, and iterates on what is left. One term on a complete grid is exact.

    Parameters
    ----------
    max_steps : int
        The most conjugate-gradient steps in one solve.
    max_flops : float
        The work after which no more probes are added. An estimate that is still short of its tolerance
        comes with an `AccuracyWarning`. A ``tolerance=`` of your own may take twenty times as much.
    """

    max_steps: int = 2000
    max_flops: float = 4e12

    def __post_init__(self) -> None:
        if not isinstance(self.max_steps, int) or self.max_steps < 1:
            raise InputError(f"max_steps must be a positive integer, not {self.max_steps!r}.")
        if not isinstance(self.max_flops, int | float) or not self.max_flops > 0:
            raise InputError(f"max_flops must be a positive number, not {self.max_flops!r}.")

    @property
    def name(self) -> str:
        return "kronecker"

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> "KroneckerSolver":
        return KroneckerSolver(self, data, seed, executor)


class KroneckerSolver:
    """The engine at work on one data set."""

    def __init__(self, engine: KroneckerEngine, data: Observations, seed: int, executor: Any) -> None:
        self._engine, self._data, self._seed, self._executor = engine, data, seed, executor

    @cached_property
    def _whitener(self) -> Whitener:
        return Whitener(self._data, self._engine.max_steps)

    def condition(self, covariance: Covariance) -> KroneckerSolution:
        setup = self._whitener.set_up(covariance, warm=False, tolerance=None)
        return KroneckerSolution(self._data, covariance, setup, self._seed, self._engine.max_flops, self._executor)

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        count, final = self._whitener.count, effort == "full"
        wanted = default_tolerance(count) if tolerance is None else tolerance
        setup = self._whitener.set_up(covariance, warm=not final, tolerance=tolerance)
        system, derivatives = setup.system, Derivatives(covariance, setup.whitening, setup.noise_unit)
        probing = _Probing(system, derivatives, self._seed, wanted, effort)
        fit = probing.solve_with_first_probes(self._regression(setup, wanted, final))
        budget = self._engine.max_flops * (1 if tolerance is None else _PATIENCE)
        remainders, variances = probing.finish(budget)

        solution = system.fast.backend.asarray(fit.solution)
        data_forms = derivatives.forms(system.fast, solution, solution)[0]
        stderr = math.hypot(math.sqrt(variances[0]) / 2, setup.rounding)
        if final and stderr > wanted:
            warnings.warn(
                f"The likelihood's standard error is {stderr:.3g} nats, above the tolerance of {wanted:.3g}. "
                "Pass a larger tolerance=, or allow more work with KroneckerEngine(max_flops=).",
                AccuracyWarning,
                stacklevel=2,
            )
        return Evaluation(
            count=count,
            logdet=system.bound + count * math.log(setup.noise_unit) + float(remainders[0]),
            quadratic=fit.quadratic,
            stderr=stderr,
            gradient=(derivatives.traces(system.precise) + remainders[1:] - data_forms) / 2,
            gradient_stderr=np.sqrt(variances[1:]) / 2,
            information=None if final else _average_information(system, derivatives, solution),
            converged=not final or stderr <= wanted,
            probes=sum(estimator.count for estimator in probing.estimators),
            iterations=probing.steps,
        )

    def _regression(self, setup: Setup, wanted: float, final: bool) -> Regression:
        # The quadratic form errs by about the squared residual.
        target = min(1e-3 * wanted, 1e-9 * setup.system.cells) if final else min(1e-2, 1e-7 * setup.system.cells)
        return Regression(setup.system, self._data.values, self._data.trend, math.sqrt(setup.noise_unit), target)


class _Probing:
    """Chooses and runs the estimators of one evaluation."""

    def __init__(self, system: System, derivatives: Derivatives, seed: int, wanted: float, effort: Effort) -> None:
        self._system, self._final, self._directions = system, effort == "full", len(derivatives)
        self._variance = (2 * wanted) ** 2
        self.estimators: list[SpectralTrace | ColouredTrace] = []
        self._first: list[int] = []
        self._spectral: SpectralTrace | None = None
        self._known, self.steps = 0.0, 0

        def forms(left: Array, right: Array) -> HostArray:
            return derivatives.forms(system.fast, left, right)

        plain = system.gaps is None and system.fast.excess is None
        if plain and (system.diagonal or effort == "screen"):
            return
        target = min(0.02 * wanted, 1e-6 * system.cells) if self._final else min(0.5, 1e-5 * system.cells)
        cheap = int(np.clip(_CHEAP_PROBE_CELLS // system.cells + 1, 2, 32))
        linear, streams = LinearPart(system), [np.random.default_rng([seed, stream]) for stream in range(2)]
        self._known = linear.trace
        if system.fast.excess is not None or (self._final and system.cells <= _CHEAP_PROBE_CELLS // 64):
            self.estimators.append(cell_noise_trace(system, linear, forms, streams[0], target))
            self._first.append(max(16, _CHEAP_PROBE_CELLS * 8 // system.cells) if self._final else 2 * cheap)
        else:
            self._spectral = SpectralTrace(system, forms, streams[0], target)
            self.estimators.append(self._spectral)
            self._first.append(cheap if plain or not self._final else 4 * cheap)
        if system.gaps is not None:
            self.estimators.append(gap_trace(system, system.gaps, linear, streams[1], target))
            self._first.append(16 if self._final else 2)

    def solve_with_first_probes(self, regression: Regression) -> Fit:
        """Solve for the data, in one batch with as many of the first probes as fit."""
        system, spectral = self._system, self._spectral
        rhs, targets = system.fast.backend.asarray(regression.rhs), regression.targets
        count = 0 if spectral is None else min(self._first[0], system.batch_size - len(targets))
        if spectral is None or count <= 0:
            run = system.iterate(rhs, targets)
        else:
            probes = spectral.draw(count)
            rhs = system.fast.backend.xp.concat([rhs, system.project_fast(probes, spectral.target)], axis=0)
            run = system.iterate(rhs, np.r_[targets, [spectral.target] * count])
            spectral.record(probes, run)
        self.steps, first = run.steps, run.solution.array[: len(targets), ...]
        del rhs, run
        return regression.solve(first)

    def finish(self, budget: float) -> tuple[HostArray, HostArray]:
        """Return what the bound leaves of the log-determinant and the gradient's traces, and their variances."""
        system, spectral = self._system, self._spectral
        allocation = Allocation(self.estimators, self._first, system.meter)
        if self._final:
            if spectral is not None and system.gaps is None and self._second_moment_pays(spectral):
                spectral.use_second_moment()
            allocation.reach(self._variance, budget)
        means, variances = np.zeros(1 + self._directions), np.zeros(1 + self._directions)
        means[0] = self._known
        for mean, variance in (estimator.estimates() for estimator in self.estimators):
            means[: len(mean)] += mean
            variances[: len(mean)] += variance
        return means, variances

    def _second_moment_pays(self, spectral: SpectralTrace) -> bool:
        # It costs about as much as one step of two probes.
        return spectral.variance > self._variance or spectral.count * spectral.steps > 20


def _average_information(system: System, derivatives: Derivatives, solution: Array) -> HostArray:
    """Return ``(E_i α)' V V' (E_j α) / 2``, which follows the Hessian even where the model does not fit the data."""
    products = derivatives.products(system.fast, solution)
    return gram(products, products) / 2
