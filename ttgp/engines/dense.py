"""The exact engine: a dense Cholesky factorisation on the observed cells, always in float64.

With ``K = L L'`` the covariance of the n data, noise included, y the data less their trend, and ``α = K⁻¹ y``,

    -log p(y) = y' α / 2 + Σ log L_ii + (n / 2) log 2π,
    mean = k*' α,    variance = k** - |L⁻¹ k*|²,

where k* is a target's covariance with the data and k** its prior variance (Rasmussen and Williams, 2006, algorithm
2.1). The derivative of the first along a change E in K is ``tr((K⁻¹ - α α') E) / 2``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.backend import Backend
from ttgp.engines.base import Effort, Evaluation, Route, Traits, Weights
from ttgp.engines.least_squares import least_squares
from ttgp.engines.sampling import pathwise_deviations
from ttgp.errors import Message, Option
from ttgp.kernels.factors import Factor, Grid
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance, Targets, Terms, spans_maps
from ttgp.model.observations import VISIBLE_ROUNDING, Observations
from ttgp.operators.subset import CellSubset
from ttgp.operators.terms import TermProduct, entry_accuracy
from ttgp.operators.triangular import invert_lower
from ttgp.protocols import Array, HostArray

_MATRICES_HELD = 4  # An evaluation with its gradient holds this many (n, n) matrices at its peak.
_BLOCK_ENTRIES = 1 << 23  # About this many covariances between targets and data are held at once.
_SAFE_SIGNAL = 1e5  # Up to this ratio of signal to noise variance, products with L⁻¹ are as accurate as solves.
_CLEAR_OF_ROUNDING = 1e3  # A variance this many times its rounding error counts as exact.
_MOST_DIMENSIONS = 16  # Every array library can permute this many dimensions.


@dataclass(frozen=True)
class CholeskyEngine:
    """Exact likelihoods and variances, in time cubic and memory quadratic in the number of observed cells."""

    traits = Traits(lazy_fields=(), largest_product=lambda data: data.count**3 / 8)

    @property
    def name(self) -> str:
        return "cholesky"

    def cost(self, data: Observations, covariance: Covariance, effort: Effort) -> float:
        """Return about the operations in an evaluation, which needs the inverse and every entry of each term."""
        work = float(data.count) ** 3 + 200.0 * len(covariance.terms) * data.count**2
        if effort == "train" and data.missing is not None:  # Each gap's variance is a solve with the factor.
            work += float(data.count) ** 2 * (math.prod(data.shape) - data.count)
        return work if data.field.fits_in_memory else math.inf

    def route(self, data: Observations, covariance: Covariance) -> Route:
        """Return the one way that it has."""
        return Route(self, "a dense Cholesky factorisation", "the same factor, exactly")

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> "CholeskySolver":
        """Return a solver for the data. Nothing here is random or distributed over workers."""
        return CholeskySolver(data)


class CholeskySolver:
    """The observed cells of one data set, as vectors."""

    def __init__(self, data: Observations) -> None:
        self.result_backend = data.backend
        self.backend = backend = data.backend.with_dtype("float64")
        count = data.count
        backend.require_memory(
            8 * _MATRICES_HELD * count**2,
            f"the cholesky engine, on {count:,} observed cells,",
            Message("Use ", Option("engine", "auto"), ", which never forms the covariance of so many cells."),
        )
        self.cells = ObservedCells(data.cells, data.shape, backend)
        self.values = self.cells.gather(backend.asarray(data.values)[None, ...])[0, :]
        self.noise, self.trend = data.noise_at(data.cells), backend.asarray(data.regressors_at(data.cells))

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        """Return the exact likelihood and gradient, whatever the tolerance."""
        solution = self.condition(covariance)
        gradient = solution.gradient()
        information = None if effort in ("report", "full") else solution.information()
        errors = np.zeros_like(gradient)
        stderr = solution.rounding()
        return Evaluation(self.cells.count, solution.logdet, solution.quadratic, stderr, gradient, errors, information)

    def condition(self, covariance: Covariance) -> "CholeskySolution":
        """Factorise the covariance and solve."""
        return CholeskySolution(self, covariance)


class CholeskySolution:
    """The process conditioned on the data, through the Cholesky factor L of their covariance."""

    def __init__(self, solver: CholeskySolver, covariance: Covariance) -> None:
        self._solver, self._covariance, self._cells = solver, covariance, solver.cells
        self._backend = backend = solver.backend
        self._shared: dict[int, Array] = {}
        xp = backend.xp
        noise = solver.noise.variance(covariance.noise_variance)
        self._noise, self._least_noise = backend.asarray(noise), float(noise.min())
        self._noise_slope = backend.asarray(solver.noise.slope(covariance.noise_variance))
        self._accuracy = entry_accuracy(sum(covariance.mean_variances), self._least_noise)
        matrix = self._cells.covariance(covariance.terms)
        matrix += backend.eye(self._cells.count) * self._noise
        self._entry_error = backend.eps * xp.linalg.diagonal(matrix)
        self._root = backend.cholesky(matrix)
        self.logdet = 2 * float(xp.sum(xp.log(xp.linalg.diagonal(self._root))))

        whitened = backend.solve_triangular(self._root, xp.concat([solver.values[:, None], solver.trend], axis=1))
        design = whitened[:, 1:]
        _, self.coefficients, self.coefficient_covariance = least_squares(backend.to_numpy(whitened.mT @ whitened))
        residual = whitened[:, 0] - design @ backend.asarray(self.coefficients)
        self.quadratic = float(xp.sum(residual * residual))
        solves = backend.solve_triangular(self._root, xp.concat([residual[:, None], design], axis=1), transpose=True)
        self._alpha = solves[:, 0]
        self._solves = self._cells.scatter(solves.mT)

    @property
    def weights(self) -> Weights:
        return Weights(self._solves[0, ...])

    @property
    def trend_weights(self) -> Sequence[Weights]:
        return [Weights(self._solves[j, ...]) for j in range(1, self._solves.shape[0])]

    @cached_property
    def _inverse_root(self) -> Array:
        return invert_lower(self._root)

    def gradient(self) -> HostArray:
        """Return the derivatives of the negative log-likelihood along the covariance's directions."""
        if not self._covariance.directions:
            return np.zeros(0)
        sensitivity = self._inverse_root.mT @ self._inverse_root
        sensitivity -= self._alpha[:, None] * self._alpha[None, :]
        xp = self._backend.xp
        noise = float(xp.sum(self._noise_slope * xp.linalg.diagonal(sensitivity))) / 2
        contract = self._cells.contraction(sensitivity, per_axis=not spans_maps(self._covariance.terms))

        weighted: dict[int, Array] = {}

        def slope(weight: float, factors: Sequence[Factor]) -> float:
            if (factored := self._factored(factors)) is not None:
                shared, left, right = factored
                if id(shared) not in weighted:
                    weighted[id(shared)] = sensitivity * shared
                return weight * float(xp.sum(left * (weighted[id(shared)] @ right))) / 2
            return weight * contract(factors) / 2

        directions = self._covariance.directions
        return np.array([noise if each.term is None else slope(*self._covariance.along(each)) for each in directions])

    def _factored(self, factors: Sequence[Factor]) -> tuple[Array, Array, Array] | None:
        """Return G, A and B on the device, for a derivative G * (A B') between the points of the only axis."""
        if self._cells.shape != (self._cells.count,) or (found := factors[0].factored()) is None:
            return None
        if id(found[0]) not in self._shared:
            self._shared[id(found[0])] = self._backend.asarray(found[0])
        return self._shared[id(found[0])], self._backend.asarray(found[1]), self._backend.asarray(found[2])

    def rounding(self) -> float:
        """Return the first-order effect on the likelihood of rounding the covariance's entries, where it is visible."""
        xp = self._backend.xp
        precision = xp.sum(self._inverse_root**2, axis=0)
        change = xp.linalg.vector_norm(self._entry_error * precision) + xp.sum(self._entry_error * self._alpha**2)
        return error if (error := float(change) / 2) > VISIBLE_ROUNDING else 0.0

    def information(self) -> HostArray:
        """Return the average of the observed and the expected information."""
        if not self._covariance.directions:
            return np.zeros((0, 0))
        backend, alpha = self._backend, self._solves[:1, ...]
        covariance = self._covariance

        def product(weight: float, factors: Sequence[Factor]) -> Array:
            if (factored := self._factored(factors)) is not None:
                shared, left, right = factored
                return weight * backend.xp.sum(left * (shared @ (right * alpha.mT)), axis=1)[None, :]
            return weight * TermProduct([factors], covariance.grid, backend, self._accuracy).apply(alpha)

        by_noise = self._cells.scatter((self._noise_slope * self._alpha)[None, :])
        moved = [
            by_noise if direction.term is None else product(*covariance.along(direction))
            for direction in covariance.directions
        ]
        whitened = self._cells.gather(backend.xp.concat(moved, axis=0)) @ self._inverse_root.mT
        return backend.to_numpy(whitened @ whitened.mT) / 2

    def variance(self, targets: Targets, tolerance: float | None) -> tuple[Array, Array]:
        """Return the variance. Its standard error is zero, unless the subtraction leaves little but rounding."""
        backend, wanted = self._backend, CellSubset(targets.cells, targets.shape, self._backend)
        prior = backend.asarray(targets.variances(targets.cells))
        is_whole_grid = not targets.scattered and 2 * wanted.count > math.prod(targets.shape)
        if is_whole_grid and float(backend.xp.max(prior)) < _SAFE_SIGNAL * self._least_noise:
            explained = wanted.gather(self._explained_on_grid(targets)[None, ...])[0, :]
        else:
            parts = np.array_split(targets.cells, wanted.count * self._cells.count // _BLOCK_ENTRIES + 1)
            blocks = (self._whitened_columns(targets, cells) for cells in parts)
            explained = backend.xp.concat([backend.xp.sum(block * block, axis=0) for block in blocks])
        rounding = backend.eps * math.sqrt(self._cells.count) * prior
        variance = backend.xp.maximum(prior - explained, rounding)
        error = backend.xp.where(variance < _CLEAR_OF_ROUNDING * rounding, rounding, 0.0)
        both = self._solver.result_backend.asarray(wanted.scatter(backend.xp.stack([variance, error])))
        return both[0, ...], both[1, ...]

    def _whitened_columns(self, targets: Targets, cells: Indices) -> Array:
        """Return L⁻¹ k* for some of the targets."""
        cross = sum(self._cells.rows(term, targets.grid, cells) for term in targets.terms)
        return self._backend.solve_triangular(self._root, cross.mT)

    def _explained_on_grid(self, targets: Targets) -> Array:
        """Carry the rows of L⁻¹ to the targets a block at a time, so that nothing of size test × train is built."""
        backend, count = self._backend, self._cells.count
        cross = TermProduct(targets.terms, targets.grid, backend, self._accuracy)
        step = max(1, _BLOCK_ENTRIES // max(math.prod(targets.shape), math.prod(self._cells.shape)))
        explained = backend.zeros(targets.shape)
        for start in range(0, count, step):
            carried = cross.apply(self._cells.scatter(self._inverse_root[start : min(start + step, count), :]))
            explained += backend.xp.sum(carried * carried, axis=0)
        return explained

    def covariance(self, targets: Targets) -> Array:
        """Return the (m, m) covariance of scattered targets."""
        whitened = self._whitened_columns(targets, targets.cells)
        prior = self._backend.asarray(sum(math.prod(term) for term in targets.prior()))
        return self._solver.result_backend.asarray(prior - whitened.mT @ whitened)

    def solve(self, batch: Array) -> Array:
        """Return K⁻¹ times each vector of a float64 batch on the grid, whose missing cells are ignored."""
        whitened = self._backend.solve_triangular(self._root, self._cells.gather(batch).mT)
        return self._cells.scatter(self._backend.solve_triangular(self._root, whitened, transpose=True).mT)

    def deviations(self, targets: Targets, seeds: Sequence[int]) -> Array:
        """Return one joint draw about the mean per seed, shape (len(seeds), *targets.shape)."""

        def solve(batch: Array) -> Weights:
            return Weights(self._cells.scatter(self._cells.gather(batch) @ self._inverse_root.mT @ self._inverse_root))

        noise = self._cells.scatter((self._noise - self._least_noise)[None, :])[0, ...] + self._least_noise
        draws = pathwise_deviations(self._covariance, targets, seeds, noise, solve)
        return self._solver.result_backend.asarray(draws)

    def precision_diagonal(self) -> Array:
        """Return the diagonal of the inverse covariance on the training grid, with zero at missing cells."""
        diagonal = self._backend.xp.sum(self._inverse_root**2, axis=0)
        return self._solver.result_backend.asarray(self._cells.scatter(diagonal[None, :])[0, ...])


class ObservedCells(CellSubset):
    """The n observed cells of a grid, in row-major order, and Kronecker products on them as dense matrices."""

    def __init__(self, cells: Indices, shape: tuple[int, ...], backend: Backend) -> None:
        super().__init__(cells, shape, backend)
        self._backend, self._grid = backend, Grid([np.empty((size, 1)) for size in shape])

    def rows(self, factors: Sequence[Factor], grid: Grid, cells: Indices) -> Array:
        """Return the (m, n) product of some factors, for cells of the grid that their rows lie on."""
        backend, product = self._backend, None
        for factor in factors:
            rows, columns = grid.cell_sites(factor.axes, cells), self._grid.cell_sites(factor.axes, self.flat)
            if math.prod(factor.shape) > len(rows) * len(columns):
                block = backend.asarray(factor.entries(rows[:, None], columns))
            else:  # gathered on the device, from a smaller matrix
                block = backend.take(
                    backend.xp.take(backend.asarray(factor.matrix), backend.asarray(columns, "int64"), axis=1), rows
                )
            if product is None:
                product = block
            else:
                product *= block
        return product

    def covariance(self, terms: Terms) -> Array:
        """Return the (n, n) sum of the terms."""
        total = self.rows(terms[0], self._grid, self.flat)
        for factors in terms[1:]:
            total += self.rows(factors, self._grid, self.flat)
        return total

    def contraction(self, matrix: Array, *, per_axis: bool) -> Callable[[Sequence[Factor]], float]:
        """Return the function that takes factors to the inner product of their Kronecker product with ``matrix``."""
        xp, axes = self._backend.xp, len(self.shape)
        if not per_axis or self._size > 1.5 * self.count or 2 * axes > _MOST_DIMENSIONS:
            return lambda factors: float(xp.sum(matrix * self.covariance([factors])))
        # With each axis's row and column index side by side, a product costs one pass over the matrix.
        whole = self.scatter(xp.reshape(self.scatter(matrix), (self.count, self._size)).mT)
        order = tuple(index for d in range(axes) for index in (d, axes + d))
        paired = xp.reshape(xp.permute_dims(xp.reshape(whole, self.shape * 2), order), (-1,))

        def contract(factors: Sequence[Factor]) -> float:
            rest = paired
            for factor in factors:
                rest = self._backend.asarray(factor.matrix.ravel()) @ xp.reshape(rest, (factor.matrix.size, -1))
            return float(rest[0])

        return contract
