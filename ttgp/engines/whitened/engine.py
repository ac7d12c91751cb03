"""The whitened engine, on full tensors."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.checks import check_count, positive
from ttgp.engines.base import Effort, Evaluation
from ttgp.engines.whitened.probing import Probing
from ttgp.engines.whitened.regression import Regression, gram
from ttgp.engines.whitened.solution import KroneckerSolution
from ttgp.errors import AccuracyWarning
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations, default_tolerance
from ttgp.protocols import Array, HostArray
from ttgp.whitening.bases.derivatives import Derivatives
from ttgp.whitening.bases.whitener import Setup, Whitener
from ttgp.whitening.system import System

_SMALL_GRID = 2000
_PATIENCE = 10  # how much more work a tolerance that the caller chose may take


@dataclass(frozen=True, kw_only=True)
class KroneckerEngine:
    """Whitens the covariance axis by axis, and iterates on what is left. One term on a complete grid is exact.

    Parameters
    ----------
    max_steps : int
        The most conjugate-gradient steps in one solve.
    max_flops : float
        The work after which a likelihood gets no more probes; a spread gets a third of it. An estimate that is
        still short of its tolerance comes with an `AccuracyWarning`. A ``tolerance=`` of your own may take ten
        times as much.
    solve_tol : float, optional
        The typical error that solves may leave in the posterior mean, in noise standard deviations.
        By default 1e-10, and 1e-6 above 100,000 cells.
    """

    max_steps: int = 2000
    max_flops: float = 1.2e13
    solve_tol: float | None = None

    def __post_init__(self) -> None:
        check_count(self.max_steps, "max_steps")
        positive(self.max_flops, "max_flops")
        if self.solve_tol is not None:
            positive(self.solve_tol, "solve_tol")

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
        return KroneckerSolution(
            self._data, covariance, setup, self._seed, self._engine.max_flops, self._engine.solve_tol, self._executor
        )

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        count, final = self._whitener.count, effort == "full"
        wanted = default_tolerance(count) if tolerance is None else tolerance
        setup = self._whitener.set_up(covariance, warm=not final, tolerance=tolerance)
        system = setup.system
        derivatives = Derivatives(covariance, system.precise.whitening, setup.noise_unit)
        probing = Probing(system, derivatives, self._seed, wanted if final else None, bound_only=effort == "screen")
        fit = probing.solve(self._regression(setup, wanted, final))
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
            probes=probing.probes,
            iterations=probing.steps,
        )

    def _regression(self, setup: Setup, wanted: float, final: bool) -> Regression:
        # The quadratic form errs by about the squared residual. More digits cost little on a small grid.
        cells = setup.system.cells
        target = (
            min(5e-3 * wanted, (3e-9 if cells > _SMALL_GRID else 1e-18) * cells) if final else min(0.01, 1e-7 * cells)
        )
        return Regression(setup.system, self._data.values, self._data.trend, math.sqrt(setup.noise_unit), target)


def _average_information(system: System, derivatives: Derivatives, solution: Array) -> HostArray:
    """Return ``(E_i α)' V V' (E_j α) / 2``, which follows the Hessian even where the model does not fit the data."""
    products = derivatives.products(system.fast, solution)
    return gram(products, products) / 2
