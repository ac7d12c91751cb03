"""The whitened engine, on full tensors."""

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
from ttgp.operators.terms import is_cloud
from ttgp.preconditioning.base import Preconditioner, Setup
from ttgp.preconditioning.choice import bounded_preconditioner, choose_preconditioner, or_else_vecchia
from ttgp.preconditioning.kronecker.operator import product_flops
from ttgp.preconditioning.kronecker.preconditioner import bases_flops
from ttgp.preconditioning.operator import Derivatives
from ttgp.protocols import Array, HostArray

_SMALL_GRID = 2000  # cells, up to which a solve to rounding costs next to nothing
_LARGE_GRID = 500_000  # Beyond so many cells, each step of a solve takes long enough to be worth saving.
_REPORT_FLOPS = 5e10  # a second or two, for a likelihood that nobody has asked for
_FIXED_FLOPS, _FIXED_BASES = 3e8, 7e7  # what iterating costs however small the grid: by neighbours, and by bases
_FIXED_POSTERIOR, _GRID_FLOPS = 5e10, 5e5  # the same with a standard deviation to 2%; and for each cell predicted
_MAP_FLOPS = 2.5e6  # for each cell: its regression on its neighbours, and as much again in solves
# Typical counts of products with the covariance: in one evaluation and the spread that follows it, and in a screening.
_PRODUCTS = {"complete": (100, 30), "cell noise": (2000, 300)}
_ALL_AT_ONCE = 20  # copies of the data, with room for which its pieces are solved side by side
_SLOW_BASES = 6e10  # a few seconds, which an axis of 800 points reaches
_POSTERIOR_SOLVES = 16  # the mean, its trend, and the first probes of a spread
_PATIENCE = 10  # how much more work a tolerance that the caller chose may take


def has_long_axis(shape: tuple[int, ...]) -> bool:
    """Say whether the bases of a sum of terms would cost more than regressing every cell on its neighbours."""
    return bases_flops(shape, 2) > max(_SLOW_BASES, _MAP_FLOPS * math.prod(shape))


@dataclass(frozen=True, kw_only=True)
class KroneckerEngine:
    """Whitens the covariance, by a basis for each axis or by each cell's neighbours, and iterates on what is left.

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
        """Return about the operations in an evaluation and the spread after it."""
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
        return _FIXED_BASES * (not is_exact) + bases_flops(shape, terms) + products * product_flops(shape)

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
        if is_cloud(covariance.terms) and not self.solve_tol:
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
    """Return the preconditioner of a solve: the cheapest for a close one, and otherwise one of bounded cost."""
    choose = choose_preconditioner if engine.solve_tol or is_small(data) else bounded_preconditioner
    return choose(data, covariance, engine.max_steps)


class CloseEngine(KroneckerEngine):
    """The same with closer solves, for measuring differences between means that the usual error would hide."""

    _mean_error = 0.003


class KroneckerSolver:
    """The engine at work on one data set."""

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
        """Return the cheapest preconditioner. The first covariance chooses for all of its form."""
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
        """Return the likelihood: of all the data, or with a ``share`` of the work, of one piece."""
        count, final = self._data.count, effort in ("report", "full")
        wanted = default_tolerance(count) if tolerance is None else tolerance
        budget = share.budget if share else self._engine.max_flops * (1 if tolerance is None else _PATIENCE)
        if share is None and len(parts := pieces(self._data, covariance)) > 1:
            self._last = None
            return _judged(self._by_pieces(parts, covariance, wanted, effort, budget), wanted, effort)
        if self._last is not None and self._last[0] is covariance:
            setup = self._last[1]
            setup.system.meter.flops = 0.0  # budgets count from the start of their own task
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
        count, final = self._data.count, effort in ("report", "full")
        system, derivatives = setup.system, setup.derivatives()
        probing = Probing(system, derivatives, self._seed, wanted, effort, lone=bool(share and share.may_probe_once))
        target = _data_target(system.cells, wanted, final and (effort == "full" or is_small(self._data)))
        regression = Regression(system, self._data.values, self._data.trend, math.sqrt(setup.noise_unit), target)
        fit = regression.solve(probing.take_own(system.iterate(*probing.beside(regression))))
        del regression  # as large as the solution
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
        data, count = self._data, len(parts)
        covariances = [piece_of_covariance(covariance, signs) for signs in parts]

        def estimate(index: int) -> Evaluation:
            signs, seed = parts[index], self._seed * count + index
            solver = self._pieces.get(signs) or KroneckerSolver(self._engine, piece_of_data(data, signs), seed, None)
            if effort in ("screen", "train"):  # the next step starts from its bases
                self._pieces[signs] = solver
            share = _Share(budget / count, may_probe_once=index < count - 1)
            return solver.evaluate(covariances[index], wanted / math.sqrt(count), effort, share)

        fits_at_once = data.backend.free_memory() > 8 * _ALL_AT_ONCE * data.count
        return joined(
            map_on_host(estimate, range(count), data.backend.name) if fits_at_once else [*map(estimate, range(count))]
        )


@dataclass(frozen=True)
class _Share:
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
    """Return ``(E_i α)' V V' (E_j α) / 2``, which follows the Hessian even where the model does not fit the data."""
    products = derivatives.products(solution)
    return gram(products, products) / 2
