"""The iterative engine: the likelihood and the posterior by preconditioned conjugate gradients.

With y the n observations less their trend, K their covariance with its noise, and ``α = K⁻¹ y``,

    -log p(y) = (y' α + log det K + n log 2π) / 2,

whose derivative along a change E in K is ``(tr K⁻¹ E - α' E α) / 2``. The Kronecker or the Vecchia preconditioner gives
a factor V with ``A = V' K V`` near the identity. Conjugate gradients on A give α. Then
``log det K = log det A - log det V V'``, where the second part is exact and stochastic Lanczos quadrature estimates the
first (see `logdet`). Gardner, Pleiss, Bindel, Weinberger and Wilson (2018) describe this scheme.
"""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ttgp.backend.threads import map_on_host
from ttgp.checks import check_count, positive
from ttgp.engines.base import Effort, Evaluation, Route, Traits
from ttgp.engines.iterative.kriged import KrigedSolution
from ttgp.engines.iterative.mirror import Signs, joined, piece_of_covariance, piece_of_data, pieces
from ttgp.engines.iterative.probing import Probing
from ttgp.engines.iterative.regression import Regression, gram
from ttgp.engines.iterative.solution import MAX_FLOPS, KroneckerSolution, is_small
from ttgp.errors import AccuracyWarning, Message, Option, Wording
from ttgp.kernels.matrices import Covariance, spans_maps
from ttgp.model.observations import Observations, default_tolerance
from ttgp.operators.terms import is_many_points
from ttgp.preconditioning.base import Preconditioner, Setup
from ttgp.preconditioning.choice import bounded_preconditioner, choose_preconditioner, or_else_vecchia
from ttgp.preconditioning.kronecker.operator import product_flops
from ttgp.preconditioning.kronecker.preconditioner import bases_flops
from ttgp.preconditioning.operator import Derivatives
from ttgp.protocols import Array, HostArray

_SMALL_GRID = 2000  # Up to this many cells, a solve to rounding error costs next to nothing.
_LARGE_GRID = 500_000  # Beyond so many cells, each step of a solve takes long enough to be worth saving.
_REPORT_FLOPS = 5e10  # A likelihood that is only for the report gets this much work, which takes a second or two.
_FIXED_FLOPS = 3e8  # However small the grid, an evaluation costs this much with the Vecchia preconditioner.
_FIXED_KRONECKER = 7e7  # It costs this much with the Kronecker preconditioner.
_FIXED_POSTERIOR = 5e10  # This replaces _FIXED_FLOPS if a standard deviation to 2% follows the evaluation.
_GRID_FLOPS = 5e5  # That standard deviation also costs this much for each cell of the grid.
# Each observed cell costs this much under the Vecchia preconditioner: half in the set-up, and half in solves.
_MAP_FLOPS = 2.5e6
# These are typical counts of products with K: in an evaluation with its standard deviation, and in a screening.
_PRODUCTS = {"complete": (100, 30), "cell noise": (2000, 300)}
_ALL_AT_ONCE = 20  # The mirror pieces are solved in parallel if memory has room for this many copies of the data.
# A joint diagonalisation is slow above this work, a few seconds, which an axis of 800 points reaches.
_SLOW_BASES = 6e10
# A posterior takes about this many solves: for the mean, the trend, and the start of the variance.
_POSTERIOR_SOLVES = 16
_PATIENCE = 10  # A tolerance that the caller chose may take this many times the usual work.


def has_long_axis(shape: tuple[int, ...]) -> bool:
    """Say whether the Kronecker preconditioner of a sum of terms would be slow to set up, and slower than Vecchia's."""
    return bases_flops(shape, 2) > max(_SLOW_BASES, _MAP_FLOPS * math.prod(shape))


@dataclass(frozen=True, kw_only=True)
class KroneckerEngine:
    """Solves by conjugate gradients, with a Kronecker or a Vecchia preconditioner.

    It takes any kernel and any gaps. One separable term on a complete grid is exact.

    Parameters
    ----------
    max_steps : int
        The most conjugate-gradient steps in one solve.
    max_flops : float
        The work after which a likelihood gets no more probes; a standard deviation with a tolerance gets a third of
        it. An estimate that is still short of its tolerance comes with an `AccuracyWarning`. A ``tolerance=`` of your
        own may take ten times as much. The bounded work on a large field with gaps grows in proportion.
    solve_tol : float, optional
        The error that solves aim to leave in the posterior mean, in noise standard deviations, by their residual.
        By default 1e-10, and 1e-6 above 100,000 cells. With gaps, known noise or a map it is 1e-3 above 25,000 cells;
        and under the Vecchia preconditioner, a solve of over 3,000 cells stops at about 0.05 posterior standard
        deviations.
    """

    max_steps: int = 2000
    max_flops: float = MAX_FLOPS
    solve_tol: float | None = None
    traits = Traits(projects=True, is_preconditioned=True)
    _mean_error = 0.05  # A solve that stops early leaves about so many posterior standard deviations in the mean.

    def __post_init__(self) -> None:
        check_count(self.max_steps, "max_steps")
        positive(self.max_flops, "max_flops")
        if self.solve_tol is not None:
            positive(self.solve_tol, "solve_tol")

    @property
    def name(self) -> str:
        return "kronecker"

    def cost(self, data: Observations, covariance: Covariance, effort: Effort) -> float:
        """Estimate the operations in one evaluation and the standard deviation that follows it."""
        shape, terms = data.shape, len(covariance.terms)
        if not (data.field.fits_in_memory or data.field.is_lazy):
            return math.inf
        if (
            spans_maps(covariance.terms)
            or (has_long_axis(shape) and data.field.fits_in_memory)
            or data.missing is not None
        ):
            fixed = _FIXED_POSTERIOR if effort == "train" else _FIXED_FLOPS
            return fixed + _MAP_FLOPS * data.count + _GRID_FLOPS * math.prod(shape) * (effort == "train")
        kind = "cell noise" if data.cell_variance is not None else "complete"
        products = _PRODUCTS[kind][effort == "screen"] * 2 * (terms + 1)
        is_exact = terms == 1 and kind == "complete"
        return _FIXED_KRONECKER * (not is_exact) + bases_flops(shape, terms) + products * product_flops(shape)

    def route(self, data: Observations, covariance: Covariance) -> Route:
        """Choose the preconditioner of a solve, and name the methods that follow from it."""
        if (
            data.is_regular
            and not spans_maps(covariance.terms)
            and not (data.field.is_in_memory and has_long_axis(data.shape))
        ):
            if len(covariance.terms) == 1:
                return Route(self, "an eigendecomposition on each axis", "the same decomposition, exactly")
            return Route(self, "conjugate gradients with the Kronecker preconditioner", "Hutchinson probes")
        engine = _Routed(self, _solving_preconditioner(self, data.in_memory(), covariance))
        if not engine.preconditioner.is_local:
            solve = "conjugate gradients with the Kronecker preconditioner, or with Vecchia's if that fails"
            return Route(engine, solve, "Hutchinson probes")
        if is_many_points(covariance.terms) and not self.solve_tol:
            return Route(engine, "local kriging, about the trend of a sample", "the same local kriging")
        solve = "conjugate gradients with the Vecchia preconditioner"
        solve += "" if self.solve_tol or is_small(data) else ", and local kriging of their residual"
        return Route(engine, solve, "local kriging, corrected by draws from the prior")

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> "KroneckerSolver":
        return KroneckerSolver(self, data, seed, executor)


@dataclass(frozen=True)
class _Routed:
    """The engine, with the preconditioner that a plan has chosen for one solve."""

    engine: KroneckerEngine
    preconditioner: Preconditioner
    name, traits = "kronecker", KroneckerEngine.traits

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> "KroneckerSolver":
        return KroneckerSolver(self.engine, data, seed, executor, self.preconditioner)


def _solving_preconditioner(engine: KroneckerEngine, data: Observations, covariance: Covariance) -> Preconditioner:
    """Return the cheapest preconditioner for an accurate solve, or else one of bounded cost."""
    choose = choose_preconditioner if engine.solve_tol or is_small(data) else bounded_preconditioner
    return choose(data, covariance, engine.max_steps)


class CloseEngine(KroneckerEngine):
    """The engine with more accurate solves, to measure differences between means that the usual error would hide."""

    _mean_error = 0.003


class KroneckerSolver:
    """The iterative engine, bound to one data set."""

    def __init__(
        self,
        engine: KroneckerEngine,
        data: Observations,
        seed: int,
        executor: Any,
        planned: Preconditioner | None = None,
    ) -> None:
        self._engine, self._data, self._seed, self._executor = engine, data, seed, executor
        self._planned = planned
        self._preconditioners: dict[bool, Preconditioner] = {}
        self._pieces: dict[Signs, KroneckerSolver] = {}
        self._last: tuple[Covariance, Setup] | None = None

    def preconditioner(self, covariance: Covariance) -> Preconditioner:
        """Return the cheapest preconditioner. It is chosen once for kernels that span a map, and once for others."""
        if (form := spans_maps(covariance.terms)) not in self._preconditioners:
            self._preconditioners[form] = choose_preconditioner(self._data, covariance, self._engine.max_steps)
        return self._preconditioners[form]

    def condition(self, covariance: Covariance) -> KroneckerSolution:
        """Solve for the data and the trend."""
        engine, data, self._last = self._engine, self._data, None
        solve, first = (
            partial(self._conditioned, covariance),
            self._planned or _solving_preconditioner(engine, data, covariance),
        )
        return solve(first) if engine.solve_tol else or_else_vecchia(solve, first, data, covariance, engine.max_steps)

    def _conditioned(self, covariance: Covariance, preconditioner: Preconditioner) -> KroneckerSolution:
        engine, for_solves = self._engine, preconditioner.set_up_solves(covariance, _POSTERIOR_SOLVES)
        setup = for_solves or preconditioner.set_up(covariance, warm=False, tolerance=None)
        solution = (KrigedSolution if preconditioner.is_local else KroneckerSolution)(
            self._data,
            covariance,
            setup,
            self._seed,
            engine.max_flops,
            engine.solve_tol,
            self._executor,
            engine._mean_error,
        )
        if not preconditioner.is_local:
            self._last = covariance, setup  # The likelihood may be asked for next.
        return solution

    def evaluate(
        self, covariance: Covariance, tolerance: float | None, effort: Effort, share: "_Share | None" = None
    ) -> Evaluation:
        """Return the likelihood of the data. ``share`` is given if they are one piece of a grid (see `mirror`)."""
        count, final = self._data.count, effort in ("report", "full")
        wanted = default_tolerance(count) if tolerance is None else tolerance
        budget = share.budget if share else self._engine.max_flops * (1 if tolerance is None else _PATIENCE)
        if share is None and len(parts := pieces(self._data, covariance)) > 1:
            self._last = None
            return _judged(self._by_pieces(parts, covariance, wanted, effort, budget), wanted, effort)
        if self._last is not None and self._last[0] is covariance:
            setup = self._last[1]
            setup.system.meter.flops = 0.0  # Each task's budget counts from its own start.
            return self._estimated(covariance, setup, wanted, effort, budget, share)
        self._last, data, max_steps = None, self._data, self._engine.max_steps
        is_brief = effort == "report" and data.missing is not None and not is_small(data)
        preconditioner = (
            bounded_preconditioner(data, covariance, max_steps) if is_brief else self.preconditioner(covariance)
        )

        def estimate(preconditioner: Preconditioner) -> Evaluation:
            setup = preconditioner.set_up(covariance, warm=not final, tolerance=wanted)
            return self._estimated(covariance, setup, wanted, effort, budget, share)

        # Training takes a failure as a step too far, and compares values that must come from one method.
        return (
            or_else_vecchia(estimate, preconditioner, data, covariance, max_steps)
            if final
            else estimate(preconditioner)
        )

    def _estimated(
        self, covariance: Covariance, setup: Setup, wanted: float, effort: Effort, budget: float, share: "_Share | None"
    ) -> Evaluation:
        """Solve for the data and the first Hutchinson probes together, and assemble the likelihood and its gradient."""
        count, final = self._data.count, effort in ("report", "full")
        system, derivatives = setup.system, setup.derivatives()
        probing = Probing(system, derivatives, self._seed, wanted, effort, lone=bool(share and share.may_probe_once))
        target = _data_target(system.cells, wanted, final and (effort == "full" or is_small(self._data)))
        regression = Regression(system, self._data.values, self._data.trend, math.sqrt(setup.noise_unit), target)
        fit = regression.solve(probing.take_own(system.iterate(*probing.beside(regression))))
        del regression  # It holds as much memory as the solution.
        remainders, variances = probing.finish(min(budget, _REPORT_FLOPS) if effort == "report" else budget)

        solution = system.fast.backend.asarray(fit.solution)
        data_forms = derivatives.forms(solution, solution)[0]
        value = Evaluation(
            count=count,
            logdet=system.bound + count * math.log(setup.noise_unit) + float(remainders[0]),
            quadratic=fit.quadratic,
            stderr=math.hypot(math.sqrt(variances[0]) / 2, setup.rounding),
            gradient=(derivatives.traces() + remainders[1:] - data_forms) / 2,
            gradient_stderr=np.sqrt(variances[1:]) / 2,
            information=None if final else average_information(derivatives, solution),
            probes=probing.probes,
            iterations=probing.steps,
        )
        return value if share else _judged(value, wanted, effort)

    def _by_pieces(
        self, parts: list[Signs], covariance: Covariance, wanted: float, effort: Effort, budget: float
    ) -> Evaluation:
        """Return the likelihood as a sum over the independent even and odd pieces of the grid."""
        data, count = self._data, len(parts)
        covariances = [piece_of_covariance(covariance, signs) for signs in parts]

        def estimate(index: int) -> Evaluation:
            signs, seed = parts[index], self._seed * count + index
            solver = self._pieces.get(signs) or KroneckerSolver(self._engine, piece_of_data(data, signs), seed, None)
            if effort in ("screen", "train"):  # The next training step starts from this solver's preconditioner.
                self._pieces[signs] = solver
            share = _Share(budget / count, may_probe_once=index < count - 1)
            return solver.evaluate(covariances[index], wanted / math.sqrt(count), effort, share)

        fits_at_once = data.backend.free_memory() > 8 * _ALL_AT_ONCE * data.count
        return joined(
            map_on_host(estimate, range(count), data.backend.name) if fits_at_once else [*map(estimate, range(count))]
        )


@dataclass(frozen=True)
class _Share:
    """One piece's budget in flops, and whether a single Hutchinson probe may do for it."""

    budget: float
    may_probe_once: bool


def _data_target(cells: int, wanted: float, final: bool) -> float:
    """Return the squared residual to reach, which is about the error in the quadratic form, in nats."""
    if cells <= _SMALL_GRID:  # More digits cost little here.
        return min(5e-3 * wanted, 1e-18 * cells) if final else 1e-7 * cells
    if final:
        return min(5e-3 * wanted, 3e-9 * cells) if cells <= _LARGE_GRID else 0.03 * wanted
    return max(wanted / 100, min(0.01, 1e-7 * cells))


def _judged(value: Evaluation, wanted: float, effort: Effort) -> Evaluation:
    """Mark whether the standard error met the tolerance, and warn if a likelihood that was asked for did not."""
    if effort == "full" and value.stderr > wanted:
        warnings.warn(
            Message(
                f"The likelihood's standard error is {value.stderr:.3g} nats, above the tolerance of {wanted:.3g}. "
                "Pass a larger ",
                Option("tolerance", ""),
                Wording(", or allow more work with KroneckerEngine(max_flops=)"),
                ".",
            ),
            AccuracyWarning,
            stacklevel=3,
        )
    return replace(value, converged=effort in ("screen", "train") or value.stderr <= wanted)


def average_information(derivatives: Derivatives, solution: Array) -> HostArray:
    """Return the average information matrix (Gilmour, Thompson and Cullis, 1995), with V V' in place of K⁻¹.

    Its entries are ``(E_i α)' V V' (E_j α) / 2``. It follows the Hessian even where the model does not fit the data.
    """
    products = derivatives.products(solution)
    return gram(products, products) / 2
