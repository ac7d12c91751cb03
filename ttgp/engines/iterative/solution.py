"""The posterior of the iterative engine, from solves with the preconditioned covariance.

With K the covariance of the data, y the data less their trend, k* their covariance with a target and k** its prior
variance,

    mean = k*' α,    variance = k** - k*' K⁻¹ k*,    α = K⁻¹ y.

The mean takes one solve. The variance takes one for each target if they are few, and is otherwise estimated for all at
once by Hutchinson probes (`separable_predictor`, `coloured`) or by posterior draws. Under the Vecchia preconditioner,
the subclass in `kriged` stops its solves early.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from ttgp.engines.base import DEFAULT_STD_TOLERANCE, Weights
from ttgp.engines.iterative.coloured import coloured_estimate
from ttgp.engines.iterative.regression import Fit, Regression, gram, mix
from ttgp.engines.iterative.separable_predictor import separable_estimate
from ttgp.engines.iterative.variance import SOLVE_ERROR, SPARED, FieldEstimate, Sampler
from ttgp.engines.sampling import Paths, pathwise_deviations
from ttgp.engines.workplace import workplace
from ttgp.errors import AccuracyWarning, Message, Wording
from ttgp.heartbeat import is_late
from ttgp.kernels.factors import KernelFactor
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance, Targets
from ttgp.model.observations import Observations
from ttgp.operators.subset import CellSubset
from ttgp.operators.terms import TermProduct
from ttgp.preconditioning.base import Setup
from ttgp.preconditioning.kronecker.operator import BasisOperator
from ttgp.preconditioning.probes import batch_slices, signs
from ttgp.preconditioning.system import System
from ttgp.protocols import Array, HostArray

# These errors are in noise standard deviations: as good as exact where that is cheap, and else too small to show.
_MEAN_ERROR = 1e-10  # A solve leaves this error in the mean on a small grid.
_LARGE_MEAN_ERROR = 1e-6  # It leaves this on a large complete grid under the Kronecker preconditioner.
_IRREGULAR_MEAN_ERROR = 1e-3  # It leaves this on any other large grid.
_DRAW_ERROR = 1e-4  # A posterior draw may have this error.
_LARGE_CELLS = 100_000  # A complete grid under the Kronecker preconditioner is large above this many cells.
_IRREGULAR_CELLS = 25_000  # Any other grid is large above this many.
# A residual only suggests the error, so a loose solve is checked to be within this many times its aim.
_CHECKED_SHARE = 10.0
# The posterior variance is taken as at least this share of the noise's, or it would ask for an exact solve.
_LEAST_SHARE = 1e-3
# The noise that scales a solve's error is at least this share of the error in predicting a cell from the others.
_LEAST_NOISE = 0.1
_SMALL_CELLS = 3000  # A small problem has at most this many observed cells.
_SMALL_GRID = 12_000  # It has at most this many cells in all.
_BOUNDED_CELLS = 50_000  # On a larger complete grid too, a standard deviation with no tolerance takes bounded work.
_DEFAULT_FLOPS = 1e11, 5e10  # That work is a second or two with gaps or uneven noise, and less without.
# Bounded work warns above this relative standard error in a std. Below it, a real field's misfit matters more.
_NOTICEABLE = 0.15
MAX_FLOPS = 1.2e13  # This is the default of KroneckerEngine's max_flops.
_DIRECT_TARGETS = 32  # Up to this many targets get one solve each.
_DIRECT_ENTRIES = 1 << 20  # So do more, while their count times the grid's cells is at most this.
_ONE_PREDICTOR = 20  # Up to this ratio between noise variances, one separable predictor suits every cell.
# This relative error in the inverse's diagonal will do, as leave-one-out residuals are mostly read as a whole.
_PRECISION_TOLERANCE = 0.04

Method = TypeVar("Method", bound=Callable[..., Any])


def is_small(data: Observations) -> bool:
    """Say whether exact solves, and Hutchinson probes to the default tolerance, take only about a second."""
    return data.count <= _SMALL_CELLS and math.prod(data.shape) <= _SMALL_GRID


def at_work(method: Method) -> Method:
    """Run a method in the `workplace`, whichever thread asks and however long after the solve."""

    @wraps(method)
    def wrapped(self: "KroneckerSolution", *arguments: Any, **options: Any) -> Any:
        with workplace(self._data):
            return method(self, *arguments, **options)

    return cast(Method, wrapped)


class KroneckerSolution:
    """The posterior: the weights of the mean, and the system that later solves for variances and draws."""

    def __init__(
        self,
        data: Observations,
        covariance: Covariance,
        setup: Setup,
        seed: int,
        max_flops: float,
        solve_tol: float | None,
        executor: Any,
        mean_error: float,
    ) -> None:
        self._mean_error = mean_error
        self._executor, self._work_scale = executor, max_flops / MAX_FLOPS
        self._data, self._covariance, self._seed, self._budget = data, covariance, seed, max_flops / 3
        self._system, self._unit, self._derivatives = setup.system, setup.noise_unit, setup.derivatives
        self._prior = 1 + sum(covariance.mean_variances) / self._unit
        self._is_plain, cells = (
            data.is_regular and isinstance(self._system.precise, BasisOperator),
            math.prod(covariance.shape),
        )
        largest, loose = (
            (_LARGE_CELLS, _LARGE_MEAN_ERROR) if self._is_plain else (_IRREGULAR_CELLS, _IRREGULAR_MEAN_ERROR)
        )
        if not self._is_plain:  # A short-range term may act as the noise, which then sets no scale for the error.
            loose *= max(1.0, _LEAST_NOISE * math.exp(self._system.bound / (2 * data.count)))
        error = solve_tol or (_MEAN_ERROR if cells <= largest else loose)
        self._draw_target = self._target(max(error, _DRAW_ERROR))
        began = self._system.meter.flops
        regression = Regression(self._system, data.values, data.trend, math.sqrt(self._unit), self._target(error))
        self._checked_error = None if self._is_plain or solve_tol or cells <= largest else _CHECKED_SHARE * error
        fit = self._solve(regression, solve_tol is not None)
        self._solve_flops = max(1.0, self._system.meter.flops - began) / (1 + len(data.trend))
        self.fit = replace(fit, column_solutions=None)
        self.coefficients, self.coefficient_covariance = fit.coefficients, fit.coefficient_covariance
        self.weights, *self.trend_weights = self._kept_weights(fit)

    def _solve(self, regression: Regression, has_tolerance: bool) -> Fit:
        """Solve for the data and the trend. A loose solve is checked by what its last steps do to the mean."""
        if self._checked_error is None:
            return regression.solve()
        # The less a cell adds to the log-determinant, the further its standard deviation lies below the noise.
        share = np.clip(2 * self._system.bound / self._data.count, _LEAST_SHARE, 1.0)
        allowed, operator = self._checked_error * math.sqrt(share), self._system.precise
        signal = TermProduct(self._covariance.terms, self._covariance.grid, operator.backend, 1e-7)

        def effect(change: Array) -> float:
            moved = signal.apply(operator.unwhiten(change))[0, ...] / self._unit
            return math.sqrt(float(operator.backend.xp.mean(moved**2))) / allowed

        return regression.solve_checked(effect)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_executor": None}

    @property
    def whitened(self) -> tuple[System, float]:
        """The preconditioned system, and the noise variance that is its unit."""
        return self._system, self._unit

    @at_work
    def variance(self, targets: Targets, tolerance: float | None) -> tuple[Array, Array]:
        system, backend, cells = self._system, self._system.precise.backend, targets.cells
        is_bounded = tolerance is None and not is_small(self._data)
        is_bounded &= not self._data.is_regular or self._data.count > _BOUNDED_CELLS
        tolerance = tolerance or DEFAULT_STD_TOLERANCE
        xp, count = backend.xp, math.prod(targets.shape)
        backend.require_memory(
            8 * 14 * count, f"the standard deviation at {count:,} targets", "Predict on fewer at a time."
        )
        few, wanted = (
            max(_DIRECT_TARGETS, _DIRECT_ENTRIES // math.prod(self._covariance.shape)),
            CellSubset(cells, targets.shape, backend),
        )
        if len(cells) <= few and not (self._is_plain and system.diagonal):
            variance, stderr = self._direct_variance(targets, cells), backend.zeros(len(cells))
        else:
            estimate = self._estimate(targets, wanted, tolerance, is_bounded)
            variance, stderr = self._refined(estimate, targets, tolerance, is_bounded)
        both = self._data.backend.asarray(wanted.scatter(xp.stack([variance, stderr])))
        return both[0, ...], both[1, ...]

    def _estimate(self, targets: Targets, wanted: CellSubset, tolerance: float, is_bounded: bool) -> FieldEstimate:
        """Choose the estimator of the variance that suits the noise and the gaps."""
        system, rng = self._system, np.random.default_rng([self._seed, 2])
        assert isinstance(system.precise, BasisOperator)
        contrast = math.prod(level.max() / level.min() for level in system.precise.noise.levels)
        is_uneven = system.precise.excess is not None or (contrast > _ONE_PREDICTOR and not system.diagonal)
        if is_uneven and system.gaps is None and (cells := self._training_cells(targets)) is not None:
            estimate = coloured_estimate(system, self._noise() / self._unit, cells, tolerance, rng)
            if estimate is not None:
                return estimate
        if system.precise.excess is None:
            return separable_estimate(system, self._covariance, targets, self._unit, rng, is_bounded=is_bounded)
        # Elsewhere nothing has a Kronecker structure or a short reach, so the variance is that of pathwise draws.
        paths = Paths(self._covariance, targets, self._noise(), joint=False)

        def sample(count: int) -> Array:
            draws = paths.draw(rng.integers(2**63, size=count).tolist(), self._solve_draws)
            return wanted.gather(draws) ** 2 / self._unit

        return FieldEstimate(
            system, paths.unseen_variance(wanted.flat) / self._unit, [Sampler(sample, paths.batch_size)]
        )

    def _training_cells(self, targets: Targets) -> Indices | None:
        """Return the wanted targets as cells of the training grid, if they all are."""
        grid = self._covariance.grid
        if targets.grid is grid:
            return targets.cells
        return grid.find(targets.grid, targets.cells) if isinstance(targets.terms[0][0], KernelFactor) else None

    def _refined(
        self, estimate: FieldEstimate, targets: Targets, tolerance: float, is_bounded: bool
    ) -> tuple[Array, Array]:
        """Refine an estimate, and return it with its standard error. The few hardest cells are solved for exactly.

        If its work ``is_bounded``, it takes few Hutchinson probes, and warns only of an error that a user could notice.
        """
        backend, meter, cells = self._system.precise.backend, self._system.meter, targets.cells
        began, xp = meter.flops, backend.xp
        bound = _DEFAULT_FLOPS[self._data.is_regular] * self._work_scale
        short = estimate.refine(tolerance, bound if is_bounded else self._budget, self._solve_flops)
        variance, stderr = (self._unit * xp.reshape(field, (-1,)) for field in (estimate.value(), estimate.stderr()))
        if len(short) and len(short) * self._solve_flops <= meter.flops - began and not is_late():
            solved = CellSubset(short, (len(cells),), backend)
            is_solved = solved.scatter(backend.ones((1, len(short))))[0, :] > 0
            exact = solved.scatter(self._direct_variance(targets, cells[short])[None, :])[0, :]
            return xp.where(is_solved, exact, variance), xp.where(is_solved, 0.0, stderr)
        if is_bounded:
            short, tolerance = estimate.short_of(_NOTICEABLE), _NOTICEABLE
        if len(short) > (0.5 if is_bounded else 2 * SPARED) * len(cells) and not is_late():
            worst = float(xp.max(stderr / (variance + 1e-300))) / 2
            warnings.warn(
                Message(
                    f"The standard deviation has a standard error of up to {worst:.1%}, above the {tolerance:.1%} "
                    f"wanted in {len(short) / len(cells):.0%} of the cells",
                    Wording("; std_stderr gives it for each. KroneckerEngine(max_flops=) allows more work"),
                    ".",
                ),
                AccuracyWarning,
                stacklevel=2,
            )
        return variance, stderr

    @at_work
    def covariance(self, targets: Targets) -> Array:
        backend, count = self._system.precise.backend, targets.shape[0]
        what = f"the covariance of {count:,} points"
        backend.require_memory(8 * count * (4 * count + 2 * self._system.cells), what, "Ask for fewer points.")
        columns = backend.xp.concat(list(self._cross_columns(targets, targets.cells)), axis=0)
        solutions = (self._system.solve(columns[rows, ...], self._form_target)[0] for rows in self._batches(count))
        explained = np.concatenate([gram(solution, columns) for solution in solutions])
        prior = sum(math.prod(term) for term in targets.prior())
        return self._data.backend.asarray(prior - self._unit * (explained + explained.T) / 2)

    @at_work
    def deviations(self, targets: Targets, seeds: Sequence[int]) -> Array:
        draws = pathwise_deviations(self._covariance, targets, seeds, self._noise(), self._solve_draws, self._executor)
        return self._data.backend.asarray(draws)

    @at_work
    def precision_diagonal(self) -> Array:
        system, rng, missing = self._system, np.random.default_rng([self._seed, 3]), self._data.missing
        precise, backend, target = system.precise.backend, system.fast.backend, SOLVE_ERROR * system.cells
        observed = precise.ones(()) if missing is None else 1.0 - precise.asarray(missing)
        diagonal, excess, mask = system.precise.precision_diagonal(), system.precise.excess, backend.asarray(observed)
        # What a cell's own excess noise would do to its entry if no other cell had any.
        share = backend.ones(()) if excess is None else backend.asarray(1 / (1 + excess * diagonal))

        def sample(count: int) -> Array:
            probes = backend.asarray(signs(rng, (count, *system.shape)))
            solutions = system.iterate(system.project_fast(probes, target), target).solutions
            cells = system.fast.unwhiten(probes)
            return mask * cells * (system.fast.unwhiten(solutions) - share * cells)

        samplers = [] if system.diagonal and system.gaps is None else [Sampler(sample, system.batch_size)]
        estimate = FieldEstimate(system, observed * precise.asarray(share) * diagonal + (1 - observed), samplers)
        estimate.refine(_PRECISION_TOLERANCE, self._budget / 8)
        return self._data.backend.asarray(estimate.value() / self._unit)

    @at_work
    def information(self) -> HostArray:
        system, target = self._system, SOLVE_ERROR * self._system.cells
        products = self._derivatives().products(self.fit.solution)
        norms = np.sqrt(np.diagonal(gram(products, products)) / system.cells).clip(1e-30)
        products = system.project_fast(mix(np.diag(1 / norms), products), target)
        solutions = (system.iterate(products[rows, ...], target).solutions for rows in self._batches(len(norms)))
        information = np.concatenate([gram(solution, products) for solution in solutions]) * np.outer(norms, norms)
        return np.asarray((information + information.T) / 4)

    @property
    def _form_target(self) -> float:
        """The squared residual that leaves a variance right to 1e-7 of the noise's, even to first order."""
        return 1e-14 / self._prior

    def _target(self, error: float) -> float:
        """Return the squared residual that moves the mean by about ``error`` noise standard deviations."""
        return error**2 * self._system.cells / self._prior

    def _weights(self, batch: Array) -> Weights:
        """Return K⁻¹ y for each y, given a batch of their whitened solutions."""
        core, bases = self._system.precise.weights(batch)
        scale = 1 / math.sqrt(self._unit)
        return Weights(scale * core) if bases is None else Weights(core, [scale * bases[0], *bases[1:]])

    def _kept_weights(self, fit: Fit) -> list[Weights]:
        """Return the weights of the data less its trend, and then those of each of the trend's columns."""
        batches = [fit.solution]
        if fit.column_solutions is not None:
            columns = mix(fit.to_columns, fit.column_solutions)
            batches += [columns[index : index + 1, ...] for index in range(columns.shape[0])]
        # Weights on the cells cancel heavily, so they keep their digits whatever the working precision.
        return [
            replace(
                each, core=each.core[0, ...] if each.bases is None else self._data.backend.asarray(each.core[0, ...])
            )
            for each in map(self._weights, batches)
        ]

    def _noise(self) -> Array:
        return self._data.noise_field(self._covariance.noise_variance, self._system.precise.backend)

    def _solve_draws(self, batch: Array) -> Weights:
        system, target = self._system, self._draw_target
        rhs = system.project(system.precise.whiten(batch / math.sqrt(self._unit)), target)
        return self._weights(system.solve(rhs, target)[0])

    def _batches(self, count: int) -> list[slice]:
        return batch_slices(count, self._system.batch_size)

    def _cross_columns(self, targets: Targets, cells: Indices) -> Iterator[Array]:
        """Yield batches of whitened, projected k*."""
        system = self._system
        for part in batch_slices(
            len(cells), max(1, system.batch_size * system.cells // math.prod(self._covariance.shape))
        ):
            columns = 0.0
            for term in targets.terms:
                sites = [targets.grid.cell_sites(factor.axes, cells[part])[:, None] for factor in term]
                rows = [
                    factor.entries(own, np.arange(factor.shape[1])) for factor, own in zip(term, sites, strict=True)
                ]
                columns += system.precise.whiten_products(rows, [factor.axes for factor in term])
            yield system.project(columns / self._unit, self._form_target)

    def _direct_variance(self, targets: Targets, cells: Indices) -> Array:
        """Return ``k** - k*' K⁻¹ k*`` by one solve for each target."""
        backend, xp = self._system.precise.backend, self._system.precise.backend.xp
        explained = []
        for columns in self._cross_columns(targets, cells):
            solutions, residuals = self._system.solve(columns, 1e-10)
            # Adding the residual's term makes the error of the quadratic form second order.
            explained.append(xp.sum(xp.reshape(solutions * (columns + residuals), (columns.shape[0], -1)), axis=1))
        return xp.clip(backend.asarray(targets.variances(cells)) - self._unit * xp.concat(explained), min=0.0)
