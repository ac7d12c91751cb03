"""A process conditioned on data: the arrays that predictions are computed from.

    α = K⁻¹ (y − H β),    posterior mean = H* β + Σᵣ K*ᵣ α.

K is the covariance of the data y, noise included, and K*ᵣ that of term r between the targets and the data. H and H*
hold the trend's regressors. The ``coefficients`` β are their generalised least-squares estimate, and α is called the
``weights``. See Rasmussen and Williams (2006), section 2.7.

A field is returned as a list of parts that add up to it. Each is a core with one matrix for each axis, so that the same
list can be evaluated on a grid, at points, lazily or as a tensor train.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.backend import backend_of
from ttgp.engines.base import Solution, Weights
from ttgp.engines.iterative.kriged import KrigedSolution
from ttgp.engines.iterative.local_kriging import Kriging
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.problem import Problem
from ttgp.kernels.matrices import Targets
from ttgp.model.fields.kinds import field_of
from ttgp.model.fields.parts import Part, lazy_grid, require_grids, shape_of
from ttgp.model.measurement.covariates import Covariates
from ttgp.model.observations import Column
from ttgp.model.process import Process, output_scale
from ttgp.operators.terms import TermProduct, are_matrices, entry_accuracy
from ttgp.protocols import Array, HostArray


class Conditioned:
    """The solve behind a posterior. Given stored weights and coefficients, it solves only for a variance."""

    def __init__(
        self,
        gp: Process,
        problem: Problem,
        stored: tuple[Weights, HostArray] | None = None,
        likelihood: Likelihood | None = None,
        solution: Solution | None = None,
        is_fitted: bool = False,
    ) -> None:
        self.gp, self.problem, self.backend = gp, problem, problem.backend
        self.kernel, self.trend = problem.bind(gp), problem.trend(gp)
        self.known_likelihood, self._is_fitted = likelihood, is_fitted
        self._solution = solution
        self.weights, self.coefficients = stored or (self.solution.weights, self.solution.coefficients)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kriging"} | {"_solution": None}

    @property
    def solution(self) -> Solution:
        """The engine's solution."""
        if self._solution is None:
            self._solution = self.problem.solver(self.gp).condition(self.kernel.covariance())
        return self._solution

    @cached_property
    def _kriging(self) -> Kriging:
        """Local kriging of the residual that a solve left when it stopped early. Stored weights need no new solve."""
        if isinstance(self._solution, KrigedSolution):
            return self._solution.kriging
        return Kriging(self.problem.observations(self.gp), self.kernel.covariance(gradient=False))

    @cached_property
    def second_component(self) -> "Conditioned":
        """For directions, the same process conditioned on the other component of their unit vectors."""
        return Conditioned(self.gp, self.problem.with_data(self.problem.data.component(second=True)))

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood of the data, evaluated on first use. A fit only reports it, so allows it less work."""
        if self.known_likelihood is None:
            self.known_likelihood = self.problem.likelihood(self.gp, brief=self._is_fitted)
        return self.known_likelihood

    @cached_property
    def information(self) -> HostArray:
        """The Fisher or the average information about the logarithms of the hyperparameters."""
        return self.solution.information()

    @cached_property
    def coefficient_root(self) -> HostArray:
        """A (q, q) square root of the covariance of the trend's coefficients."""
        if not self.trend.regressors:
            return np.zeros((0, 0))
        values, vectors = np.linalg.eigh(self.solution.coefficient_covariance)
        return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)

    def targets(self, points: Sequence[HostArray], *, scattered: bool) -> Targets:
        """Return the covariances of encoded coordinates with the training grid."""
        return self.kernel.targets(self.kernel.locate(points, scattered=scattered))

    def term_parts(self, targets: Targets, weights: Weights | None = None, terms: slice = slice(None)) -> list[Part]:
        """Return the parts of some terms: their covariance with the targets, times the mean's weights or others."""
        weights = weights or self.weights
        if weights.residual is not None:
            return [(self._kriging.field(targets, weights, terms), [])]
        if weights.bases is not None:
            pairs = (zip(term, weights.bases, strict=True) for term in targets.cross[terms])
            return [(weights.core, [k @ basis for k, basis in term]) for term in pairs]
        if not field_of(weights.core).is_in_memory or are_matrices(targets.terms):
            return [(weights.core, term) for term in targets.cross[terms]]
        backend = backend_of(weights.core)
        accuracy = entry_accuracy(sum(self.kernel.variances), self.kernel.noise_variance)
        product = TermProduct(targets.terms[terms], targets.grid, backend, accuracy)
        return [(product.apply(weights.core[None, ...])[0, ...], [])]

    def trend_parts(
        self,
        points: Sequence[HostArray],
        coefficients: HostArray,
        covariates: Covariates | None = None,
        locations: Covariates | None = None,
    ) -> list[Part]:
        """Return the parts of the regressors, weighted."""
        columns = self.trend.columns(points, covariates, locations)
        return [self._part(*pair) for pair in zip(coefficients, columns, strict=True)]

    def trend_errors(self, points: Sequence[HostArray], targets: Targets) -> list[list[Part]]:
        """Return the change in the posterior mean per unit of each of the trend's coefficients."""
        if not self.trend.regressors:
            return []
        errors = []
        for weights, column in zip(
            self.solution.trend_weights,
            self.trend.columns(points, targets.covariates, targets.grid.locations),
            strict=True,
        ):
            explained = self.term_parts(targets, -weights)
            errors.append([*explained, self._part(1.0, column)])
        return errors

    def _part(self, size: float, vectors: Column) -> Part:
        if isinstance(vectors, np.ndarray):
            return self.backend.asarray(size * vectors), []
        first, *rest = (vector[:, None] for vector in vectors)
        return self.backend.ones((1,) * len(vectors)), [size * first, *rest]

    def units(self, points: Sequence[HostArray]) -> HostArray:
        """Return the output scale at each coordinate of the last axis. Parts are in multiples of it."""
        scales, last = self.gp.output_scales, points[-1][:, 0]
        return np.ones(len(last)) if scales is None else output_scale(scales, last.astype(np.intp))

    def prior_mean_parts(self, targets: Targets) -> list[Part]:
        """Return the parts of the mean function: the estimated regressors, and the known mean."""
        points = targets.grid.points
        known = self._part(self.gp.known_mean, [*(np.ones(len(x)) for x in points[:-1]), 1 / self.units(points)])
        estimated = self.trend_parts(points, self.coefficients, targets.covariates, targets.grid.locations)
        return estimated if estimated and not self.gp.known_mean else [*estimated, known]

    def mean_parts(self, targets: Targets) -> list[Part]:
        """Return the parts of the posterior mean."""
        has_mean = self.gp.known_mean or self.trend.regressors
        return self.term_parts(targets) + (self.prior_mean_parts(targets) if has_mean else [])

    def at_points(self, parts: Sequence[Part]) -> Array:
        """Return a field at scattered points, shape (m,)."""
        total = self.backend.zeros(shape_of(parts[0])[0])
        for core, factors in parts:
            total += self.backend.asarray(field_of(core).at_rows(factors) if factors else core)
        return total

    def on_grid(self, parts: Sequence[Part], *, compact: bool = False, lazy: bool = True) -> Any:
        """Return a field on a grid: lazily for chunked data; with ``compact``, as factors if the weights are."""
        weights = field_of(self.weights.core)
        if lazy and self.problem.data.form.chunked and weights.is_in_memory and all(factors for _, factors in parts):
            return lazy_grid(parts)
        total = field_of(weights.summed(parts, self.backend))
        if compact or total.is_in_memory:
            return total.values
        require_grids(total.shape, 2, self.backend)
        return self.backend.asarray(total.whole())

    def expanded(self, weights: Weights) -> Array:
        """Return weights as a full array on the training grid."""
        core = field_of(weights.core).whole()
        if weights.bases is not None:
            core = field_of(self.backend.with_dtype("float64").asarray(core)).mapped(weights.bases)
        return self.backend.asarray(core)

    def residual_solve(self) -> Array:
        """Return α = K⁻¹ (y − H β) in full, on the training grid."""
        if self.weights.residual is not None and isinstance(self.solution, KrigedSolution):
            return self.expanded(self.solution.solved_weights())
        if self.weights.residual is not None:  # It was stored, and this engine has since solved in full.
            return self.expanded(self.solution.weights)
        if all(basis.shape[0] == basis.shape[1] for basis in self.weights.bases or ()):
            return self.expanded(self.weights)
        # Compressed weights lack the part of α outside their bases. So use α = (y − posterior mean) / noise variance.
        points = self.problem.points
        parts = self.term_parts(self.targets(points, scattered=False)) + self.trend_parts(points, self.coefficients)
        values = self.expanded(Weights(self.problem.observations(self.gp).values))
        return (values - self.backend.asarray(self.on_grid(parts))) / self.gp.noise_std**2
