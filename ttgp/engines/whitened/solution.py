"""The posterior of the whitened engine."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ttgp.engines.base import Weights
from ttgp.engines.sampling import Paths, pathwise_deviations, sum_at_targets
from ttgp.engines.whitened.regression import Regression, gram, mix
from ttgp.engines.whitened.smoother import Smoother
from ttgp.engines.whitened.variance import FieldEstimate, precision_estimate, variance_samplers
from ttgp.errors import AccuracyWarning
from ttgp.kernels.matrices import Covariance, Targets
from ttgp.model.observations import Observations
from ttgp.operators.kronecker import row_products
from ttgp.protocols import Array, HostArray
from ttgp.whitening.bases.derivatives import Derivatives
from ttgp.whitening.bases.whitener import Setup
from ttgp.whitening.probes import batch_slices

_MEAN_ERROR, _LARGE_MEAN_ERROR, _DRAW_ERROR = 1e-10, 1e-6, 1e-4  # in noise standard deviations
_LARGE_CELLS = 100_000
_DIRECT_TARGETS = 32  # so few are solved for one by one...
_DIRECT_ENTRIES = 1 << 20  # ...and so are more on a small grid
_PRECISION_TOLERANCE = 0.04


class KroneckerSolution:
    """The solves that the mean needs, and the system for whatever is asked later."""

    def __init__(
        self,
        data: Observations,
        covariance: Covariance,
        setup: Setup,
        seed: int,
        max_flops: float,
        solve_tol: float | None,
        executor: Any,
    ) -> None:
        self._executor = executor
        self._data, self._covariance, self._seed, self._budget = data, covariance, seed, max_flops / 3
        self._system, self._unit = setup.system, setup.noise_unit
        whitening = self._system.precise.whitening
        self._bases = [whitening.bases[0] / math.sqrt(self._unit), *whitening.bases[1:]]
        self._prior = float(np.prod([d.mean(axis=1) for d in whitening.diagonals], axis=0).sum())
        error = solve_tol or (_LARGE_MEAN_ERROR if self._system.cells > _LARGE_CELLS else _MEAN_ERROR)
        self._draw_target = self._target(max(error, _DRAW_ERROR))
        fit = Regression(self._system, data.values, data.trend, math.sqrt(self._unit), self._target(error)).solve()

        self._solution = fit.solution
        self.coefficients, self.coefficient_covariance = fit.coefficients, fit.coefficient_covariance
        self.weights = self._weights(fit.solution[0, ...])
        self.trend_weights: list[Weights] = []
        if fit.column_solutions is not None:
            columns = mix(fit.to_columns, fit.column_solutions)
            self.trend_weights = [self._weights(columns[index, ...]) for index in range(len(data.trend))]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_executor": None}

    def variance(self, targets: Targets, tolerance: float) -> tuple[Array, Array]:
        system, backend, count = self._system, self._data.backend, math.prod(targets.shape)
        exact = system.diagonal and system.gaps is None
        if not exact and count <= max(_DIRECT_TARGETS, _DIRECT_ENTRIES // system.cells):
            variance = backend.asarray(self._direct_variance(targets))
            return variance, backend.zeros(targets.shape)
        backend.require_memory(8 * 14 * count, f"the spread at {count:,} targets", "Predict on fewer at a time.")
        estimate = self._smoothed_estimate(targets) if system.precise.excess is None else self._drawn_estimate(targets)
        reached = estimate.refine(tolerance, self._budget)
        variance, stderr = estimate.value(), estimate.stderr()
        if not reached:
            worst = float(backend.xp.max(stderr / (variance + 1e-300))) / 2
            warnings.warn(
                f"The standard deviation has a standard error of up to {worst:.1%}, above the {tolerance:.1%} wanted; "
                "std_stderr gives it for each cell. KroneckerEngine(max_flops=) allows more work.",
                AccuracyWarning,
                stacklevel=2,
            )
        return backend.asarray(self._unit * variance), backend.asarray(self._unit * stderr)

    def covariance(self, targets: Targets) -> Array:
        backend, count = self._system.precise.backend, targets.shape[0]
        what = f"the covariance of {count:,} points"
        backend.require_memory(8 * count * (4 * count + 2 * self._system.cells), what, "Ask for fewer points.")
        columns = backend.xp.concat(list(self._cross_columns(targets, np.arange(count)[None, :])), axis=0)
        solutions = (self._system.solve(columns[rows, ...], self._form_target)[0] for rows in self._batches(count))
        explained = np.concatenate([gram(solution, columns) for solution in solutions])
        prior = sum(math.prod(term) for term in targets.prior())
        return self._data.backend.asarray(prior - self._unit * (explained + explained.T) / 2)

    def deviations(self, targets: Targets, seeds: Sequence[int]) -> Array:
        backend = self._system.precise.backend
        draws = pathwise_deviations(
            self._covariance, targets, seeds, backend, self._noise_std(), self._solve_draws, self._executor
        )
        return self._data.backend.asarray(draws)

    def precision_diagonal(self) -> Array:
        backend, missing = self._system.precise.backend, self._data.missing
        observed = 1.0 if missing is None else 1.0 - backend.asarray(missing)
        estimate = precision_estimate(self._system, np.random.default_rng([self._seed, 3]), observed)
        estimate.refine(_PRECISION_TOLERANCE, self._budget / 8)
        return self._data.backend.asarray(estimate.value() / self._unit)

    def information(self) -> HostArray:
        system, target = self._system, 1e-5 * self._system.cells
        derivatives = Derivatives(self._covariance, system.precise.whitening, self._unit)
        products = derivatives.products(system.fast, self._solution)
        norms = np.sqrt(np.diagonal(gram(products, products)) / system.cells).clip(1e-30)
        products = system.project_fast(mix(np.diag(1 / norms), products), target)
        solutions = (system.iterate(products[rows, ...], target).solution.array for rows in self._batches(len(norms)))
        information = np.concatenate([gram(solution, products) for solution in solutions]) * np.outer(norms, norms)
        return np.asarray((information + information.T) / 4)

    @property
    def _form_target(self) -> float:
        """The squared residual that leaves a variance right to 1e-7 of the noise's, even to first order."""
        return 1e-14 / self._prior

    def _target(self, error: float) -> float:
        """Return the squared residual that, spread over the grid, moves the mean by this share of the noise."""
        return error**2 * self._system.cells / self._prior

    def _weights(self, whitened: Array) -> Weights:
        return Weights(self._data.backend.asarray(whitened * self._system.precise.scale), self._bases)

    def _noise_std(self) -> Array | float:
        excess = self._system.precise.excess
        return math.sqrt(self._unit) if excess is None else (self._unit * (1 + excess)) ** 0.5

    def _solve_draws(self, batch: Array) -> Weights:
        system, target = self._system, self._draw_target
        rhs = system.project(system.precise.whiten(batch / math.sqrt(self._unit)), target)
        return Weights(system.solve(rhs, target)[0] * system.precise.scale, self._bases)

    def _batches(self, count: int) -> list[slice]:
        return batch_slices(count, self._system.batch_size)

    def _cross_columns(self, targets: Targets, indices: Array) -> Iterator[Array]:
        """Yield batches of whitened, projected k*. ``indices`` is (D, m) into a grid, or (1, m) into points."""
        system, backend = self._system, self._system.precise.backend
        indices = np.broadcast_to(indices, (len(system.shape), indices.shape[1]))
        for rows in self._batches(indices.shape[1]):
            columns = sum(
                row_products(
                    [backend.asarray(c[i[rows]] @ w) for c, i, w in zip(term, indices, self._bases, strict=True)]
                )
                for term in targets.cross
            )
            columns = backend.xp.reshape(columns, (-1, *system.shape)) * (system.precise.scale / math.sqrt(self._unit))
            yield system.project(columns, self._form_target)

    def _direct_variance(self, targets: Targets) -> Array:
        backend, xp = self._system.precise.backend, self._system.precise.backend.xp
        explained = []
        for columns in self._cross_columns(targets, np.indices(targets.shape).reshape(len(targets.shape), -1)):
            solutions, residuals = self._system.solve(columns, 1e-10)
            # With the residual's share the form is right to second order.
            explained.append(xp.sum(xp.reshape(solutions * (columns + residuals), (columns.shape[0], -1)), axis=1))
        prior = sum_at_targets(targets.diagonals, backend, targets.scattered)
        return xp.clip(prior - self._unit * xp.reshape(xp.concat(explained), targets.shape), min=0.0)

    def _smoothed_estimate(self, targets: Targets) -> FieldEstimate:
        system, smoother = self._system, Smoother(self._system, self._covariance, targets, self._unit)
        samplers = variance_samplers(system, smoother, np.random.default_rng([self._seed, 2]))
        batch_size = max(1, system.batch_size * system.cells // max(system.cells, math.prod(targets.shape)))
        return FieldEstimate(system, smoother.variance_if_diagonal(), samplers, batch_size)

    def _drawn_estimate(self, targets: Targets) -> FieldEstimate:
        """Per-cell noise is far from any Kronecker structure, so the variance is that of pathwise draws."""
        paths = Paths(self._covariance, targets, self._system.precise.backend, joint=False)
        rng, noise_std = np.random.default_rng([self._seed, 2]), self._noise_std()

        def sample(count: int) -> Array:
            return paths.draw(rng.integers(2**63, size=count).tolist(), noise_std, self._solve_draws) ** 2 / self._unit

        return FieldEstimate(self._system, paths.unseen_variance() / self._unit, [sample], paths.batch_size)
