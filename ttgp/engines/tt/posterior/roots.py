"""The posterior's error over a grid of targets, as operators on independent normal variables.

One solve gives the kriging weights X of all targets at once, as an operator. The error of the predictor X'y is linear
in the independent normal variables behind each term and the noise, through one operator each. Once formed, these roots
of the error's covariance round to low ranks. Any X gives an upper bound on the variance, so its ranks rise until it
agrees with separate solves at some of the cells.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.engines.tt.adaptive import quadratic_bound
from ttgp.engines.tt.posterior.points import PointSolver, point_at
from ttgp.engines.tt.system import working_on
from ttgp.kernels.matrices import Targets
from ttgp.parallel import map_tasks
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain, TTOperator
from ttgp.tt.amen.solve import sweep_columns
from ttgp.tt.sums.rounded import column_squares

_EPS = np.finfo(np.float64).eps
# This many random cells are checked, besides the two where the variance should be least and greatest.
_RANDOM_CHECKS = 8
_FEW_CELLS = 32  # Up to this many targets, a solve for each is as quick as the one for all.
_LOCAL_STEPS = 6  # A local solve takes this many steps, since the rank limits a sweep's accuracy anyway.
_LARGEST_CORE = 2**22  # A core holds at most this many numbers, at which a sweep takes about a minute.
_PATIENCE = 4  # The solve stops after this many sweeps without a gain, two from each end.


@dataclass(frozen=True)
class _Factor:
    """One term on one axis, as a function of n independent normal variables.

    ``root`` (n, n) gives the training values from them, and ``lift`` (m, n) as much of the targets' as they determine.
    """

    root: HostArray
    lift: HostArray

    @classmethod
    def of(cls, matrix: HostArray, cross: HostArray) -> "_Factor":
        values, vectors = np.linalg.eigh(matrix)
        roots = np.sqrt(values.clip(_EPS * values[-1] + 1e-300))
        return cls(vectors * roots, cross @ vectors / roots)


class ErrorRoots:
    """The roots, and the separate solves that check them.

    Attributes
    ----------
    cells : (k, D)
        The targets that have a solve of their own: all, if ``is_complete``.
    variances, errors : (k,)
        What those solves give.
    excess : float
        The share by which the roots overstate the standard deviation there, once they are formed.
    """

    def __init__(self, solver: PointSolver, targets: Targets, executor: Any) -> None:
        self._solver, self._system, self._targets = solver, solver.system, targets
        self._backend, self._tolerance = solver.system.backend, solver.tolerance
        pairs = zip(self._system.covariance.factors, targets.cross, strict=True)
        self._factors = [list(map(_Factor.of, *pair)) for pair in pairs]
        self.is_complete = math.prod(targets.shape) <= _FEW_CELLS
        self.cells, self.excess = self._checked_cells(), 0.0
        with working_on(self._backend):
            variances = map_tasks(solver.variance, [point_at(targets, cell) for cell in self.cells.tolist()], executor)
        self.variances, self.errors = np.transpose(variances)

    def operators(self) -> list[TTOperator]:
        """Return all the roots, each of shape (variables, targets)."""
        return [*self._roots, *self._unseen_roots]

    def variance_parts(self, tol: float) -> list[TensorTrain]:
        """Return trains that add up to the variance, rounded to ``tol``."""
        parts = [column_squares(root, tol) for root in self._roots]
        for term, unseen in zip(self._factors, self._unseen, strict=True):
            parts.append(TensorTrain(self._difference_cores([np.sum(f.lift**2, axis=1) for f in term], unseen)))
        return parts

    def misfit(self, found: HostArray, exact: HostArray) -> float:
        """Return the root mean square of the relative error in the roots of variances."""
        ratios = np.abs(found - exact) / np.maximum(exact, self.errors).clip(1e-300)
        return math.sqrt(np.mean((np.sqrt(1 + ratios) - 1) ** 2))

    def _checked_cells(self) -> Array:
        """Return random cells (k, D), and those of which the training grid determines the most and the least."""
        shape = self._targets.shape
        if self.is_complete:
            return np.array(list(np.ndindex(shape)))
        unseen = [
            sum(term[d] / term[d].max().clip(1e-300) for term in self._unseen) for d in range(len(self._unseen[0]))
        ]
        random = np.random.default_rng(0).integers(shape, size=(_RANDOM_CHECKS, len(shape)))
        return np.unique([*random, [np.argmin(u) for u in unseen], [np.argmax(u) for u in unseen]], axis=0)

    @cached_property
    def _unseen(self) -> list[list[HostArray]]:
        """For each term and axis, the targets' variance (m,) that the training values leave undetermined."""
        return [
            [(prior - np.sum(factor.lift**2, axis=1)).clip(0) for factor, prior in zip(*pair, strict=True)]
            for pair in zip(self._factors, self._targets.diagonals, strict=True)
        ]

    @cached_property
    def rounding(self) -> float:
        """The relative error in norm that keeps the tolerance where the variance is least."""
        variances = np.maximum(self.variances, self.errors).clip(1e-300)
        return min(self._tolerance, 0.1) * math.sqrt(variances.min() / variances.mean()) / 2

    @cached_property
    def _spans(self) -> list[HostArray]:
        """For each axis, orthonormal columns (m, k) that span how the weights vary with the target."""
        spans = []
        for factors in zip(*self._factors, strict=True):
            lifts = np.hstack([factor.lift / np.linalg.norm(factor.lift).clip(1e-300) for factor in factors])
            vectors, values, _ = np.linalg.svd(lifts, full_matrices=False)
            # What is left out has this share of the prior standard deviation, at most.
            least = self.rounding * math.sqrt(self.variances.min() / self._prior) / len(self._factors[0])
            spans.append(vectors[:, : max(1, int(np.sum(values > max(least, _EPS**0.5))))])
        return spans

    @cached_property
    def _prior(self) -> float:
        return sum(math.prod(float(v.max()) for v in term) for term in self._targets.diagonals) or 1.0

    def _operator(self, terms: Sequence[Sequence[HostArray]]) -> TTOperator:
        return TTOperator.from_kronecker([[self._backend.asarray(matrix) for matrix in term] for term in terms])

    @cached_property
    def _weights(self) -> TTOperator:
        """X = B⁻¹ b in the system's bases and units, with a column for each product of the spans."""
        system, backend, bases = self._system, self._backend, self._system.whitening.bases
        terms = [
            [w.T @ k.T @ q for w, k, q in zip(bases, term, self._spans, strict=True)] for term in self._targets.cross
        ]
        rhs = self._operator(terms) / math.sqrt(system.covariance.noise_variance)
        points = [point_at(self._targets, cell) for cell in self.cells.tolist()]
        sides = [self._solver.right_side(point) for point in points]
        picks = [
            TensorTrain.rank_one([backend.asarray(q[i]) for q, i in zip(self._spans, cell, strict=True)])
            for cell in self.cells
        ]
        widest = max(core.shape[1] * core.shape[2] for core in rhs.cores)
        cap = min(self._solver.method.max_rank, max(math.isqrt(_LARGEST_CORE // widest), 8))
        best, idle = math.inf, 0
        for weights in sweep_columns(system.operator, rhs, cap, _LOCAL_STEPS):
            explained = [quadratic_bound(system.operator, b, weights @ e) for b, e in zip(sides, picks, strict=True)]
            bounds = np.array([point.prior for point in points]) - explained
            self.excess = excess = self.misfit(np.maximum(bounds - self.errors, self.variances), self.variances)
            best, idle = min(best, excess), 0 if excess < 0.9 * best else idle + 1 + (max(weights.ranks) >= cap)
            if excess <= self._tolerance / 2 or idle >= _PATIENCE:
                break
        return weights

    @cached_property
    def _roots(self) -> list[TTOperator]:
        """The operators (variables, targets) that give the predictor's error from each term's and the noise's."""
        if not any(all(factor.lift.any() for factor in term) for term in self._factors):
            return []  # The targets are independent of the data.
        weights, bases = self._weights, self._system.whitening.bases
        roots = [weights]
        for term in self._factors:
            lifted = self._operator([[factor.lift.T @ q for factor, q in zip(term, self._spans, strict=True)]])
            seen = self._operator([[factor.root.T @ w for factor, w in zip(term, bases, strict=True)]]) @ weights
            roots.append(lifted - seen / math.sqrt(self._system.covariance.noise_variance))
        norms = [root.norm() for root in roots]
        allowed = self.rounding * math.hypot(*norms)
        expand = self._operator([[q.T for q in self._spans]])
        return [root.round(allowed / norm) @ expand for root, norm in zip(roots, norms, strict=True) if norm > allowed]

    @cached_property
    def _unseen_roots(self) -> list[TTOperator]:
        """The same for the part of each term that the training grid leaves undetermined."""
        roots = []
        for term, priors in zip(self._factors, self._targets.prior(), strict=True):
            seen, unseen = [], []
            for factor, prior in zip(term, priors, strict=True):
                values, vectors = np.linalg.eigh(prior - factor.lift @ factor.lift.T)
                kept = values > _EPS * np.trace(prior)
                extra = (vectors[:, kept] * np.sqrt(values[kept])).T
                seen.append(np.vstack([factor.lift.T, 0 * extra]))
                unseen.append(np.vstack([0 * factor.lift.T, extra]))
            roots.append(TTOperator(self._difference_cores(seen, unseen)))
        return [root for root in roots if root.norm()]

    def _difference_cores(self, parts: Sequence[HostArray], rests: Sequence[HostArray]) -> list[Array]:
        """Return cores of ``⊗ (part + rest) - ⊗ part`` in which nothing cancels."""
        cores = [np.moveaxis(np.array([[p, r], [0 * p, p + r]]), 1, -1) for p, r in zip(parts, rests, strict=True)]
        cores[0] = cores[0][:1]
        cores[-1] = cores[-1][..., 1:]
        return [self._backend.asarray(core) for core in cores]
