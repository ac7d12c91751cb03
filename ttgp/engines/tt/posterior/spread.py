"""The posterior's spread over a grid that exists only as a train.

One solve gives the kriging weights X of all targets at once, as an operator. The error of the predictor X'y is linear
in the independent normal variables behind each term and the noise, through one operator each. Once formed, these roots
of the error's covariance round to low ranks. Their squares give the variance, and their products with random trains
give samples. Any X gives an upper bound on the variance, so its ranks rise until it agrees with separate solves at
some of the cells.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ttgp.backend import Backend
from ttgp.engines.tt.adaptive import quadratic_bound
from ttgp.engines.tt.posterior.points import PointSolver, point_at
from ttgp.engines.tt.system import working_on
from ttgp.errors import AccuracyWarning, ConvergenceError
from ttgp.kernels.matrices import Targets
from ttgp.parallel import map_tasks
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain, TTOperator, cross, round_product, round_sum
from ttgp.tt.amen.solve import sweep_columns
from ttgp.tt.cores import summed
from ttgp.tt.stack import Stack
from ttgp.tt.sums.rounded import column_squares

_EPS = np.finfo(np.float64).eps
_RANDOM_CHECKS = 8  # cells, besides the two at which the spread should be least and greatest
_FEW_CELLS = 32  # up to so many, a solve for each is as quick as the one for all
_LOCAL_STEPS = 6  # the rank limits a sweep's accuracy, so exact local solves would be wasted
_LARGEST_CORE = 2**22  # numbers; a sweep over cores this large takes about a minute
_PATIENCE = 4  # sweeps without a gain: two from each end
_SAMPLE_RANK = 100  # of each root's part in a sample, which a random train of higher rank would only make more normal
_RANDOM_RANKS = 4, 16  # below the first the tails are far too heavy, and above the second little changes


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


class GridSpread:
    """The standard deviation and samples on a grid of targets, as trains.

    ``modes`` are further errors: fields that each come with a standard normal weight.
    """

    def __init__(self, solver: PointSolver, targets: Targets, modes: Sequence[TensorTrain], executor: Any) -> None:
        self._solver, self._system, self._targets, self._modes = solver, solver.system, targets, modes
        self._backend, self._tolerance = solver.system.backend, solver.tolerance
        pairs = zip(self._system.covariance.factors, targets.cross, strict=True)
        self._factors = [list(map(_Factor.of, *pair)) for pair in pairs]
        self._cells, self._excess = self._checked_cells(), 0.0
        with working_on(self._backend):
            spreads = map_tasks(solver.spread, [point_at(targets, cell) for cell in self._cells.tolist()], executor)
        self._variances, self._errors = np.transpose(spreads)

    @cached_property
    def std(self) -> TensorTrain:
        """The standard deviation, shape (m_1, ..., m_D). It warns if that misses the tolerance."""
        if (error := self._error) > self._tolerance:
            warnings.warn(
                f"The relative error of std is about {error:.2g}, above the {self._tolerance:g} wanted. Predict on "
                "fewer points an axis, raise max_rank in TTEngine, or use predict_at.",
                AccuracyWarning,
                stacklevel=2,
            )
        return self._std

    @property
    def std_stderr(self) -> TensorTrain:
        """`std` times the root mean square of its relative error at the checked cells, and of their own."""
        return math.hypot(self._error, self._misfit(self._exact + self._errors, self._exact)) * self._std

    def quantile(self, mean: TensorTrain, deviations: float, noise_std: float) -> TensorTrain:
        """Return the mean plus so many standard deviations of the field with this much noise."""
        return mean.to_backend(self._backend) + deviations * (self._with_noise(noise_std) if noise_std else self.std)

    @cached_property
    def _std(self) -> TensorTrain:
        return self._with_noise(0.0)

    def _with_noise(self, noise_std: float) -> TensorTrain:
        if math.prod(shape := self._targets.shape) <= _FEW_CELLS:
            with working_on(self._backend):
                return TensorTrain.from_dense(np.sqrt(self._exact + noise_std**2).reshape(shape), tol=_EPS**0.75)
        variance = self._variance

        def root(indices: Array) -> Array:
            return (abs(variance.entries(indices)) + noise_std**2) ** 0.5

        with working_on(self._backend):
            try:
                return cross(root, variance.shape, self._rounding / 2, max_rank=self._solver.method.max_rank).value
            except ConvergenceError as error:
                if error.result is None:
                    raise
                train: TensorTrain = error.result.value  # its misfit shows in `std_stderr`
                return train

    @cached_property
    def _exact(self) -> HostArray:
        """The variances at the checked cells, from a solve for each."""
        return np.asarray(self._variances + sum(self._at_cells(mode) ** 2 for mode in self._modes))

    @cached_property
    def _error(self) -> float:
        return self._misfit(self._at_cells(self._std) ** 2, self._exact)

    def sample(self, mean: TensorTrain, seeds: Sequence[np.random.SeedSequence]) -> TensorTrain:
        """Return one joint draw for each seed, shape (len(seeds), m_1, ..., m_D).

        The draws have the posterior's mean and covariance. Normal ones would have full ranks; these have heavier tails.
        """
        with working_on(self._backend):
            roots = [root.T for root in (*self._roots, *self._unseen_roots)]
        if self._excess > self._tolerance:
            warnings.warn(
                f"The samples scatter about {self._excess:.0%} too widely. Predict on fewer points an axis, or raise "
                "max_rank in TTEngine.",
                AccuracyWarning,
                stacklevel=2,
            )
        return Stack(
            partial(_draw, mean.to_backend(self._backend), roots, self._modes, seeds),
            (len(seeds), *mean.shape),
            self._backend,
        )

    def _checked_cells(self) -> Array:
        """Return random cells (k, D), and those of which the training grid determines the most and the least."""
        if math.prod(shape := self._targets.shape) <= _FEW_CELLS:
            return np.array(list(np.ndindex(shape)))
        unseen = [
            sum(term[d] / term[d].max().clip(1e-300) for term in self._unseen) for d in range(len(self._unseen[0]))
        ]
        random = np.random.default_rng(0).integers(shape, size=(_RANDOM_CHECKS, len(shape)))
        return np.unique([*random, [np.argmin(u) for u in unseen], [np.argmax(u) for u in unseen]], axis=0)

    def _at_cells(self, train: TensorTrain) -> HostArray:
        return np.asarray(self._backend.to_numpy(train.entries(self._cells)))

    def _misfit(self, found: HostArray, exact: HostArray) -> float:
        """Return the root mean square of the relative error in the roots of variances."""
        ratios = np.abs(found - exact) / np.maximum(exact, self._errors).clip(1e-300)
        return math.sqrt(np.mean((np.sqrt(1 + ratios) - 1) ** 2))

    @cached_property
    def _unseen(self) -> list[list[HostArray]]:
        """For each term and axis, the targets' variance (m,) that the training values leave undetermined."""
        return [
            [(prior - np.sum(factor.lift**2, axis=1)).clip(0) for factor, prior in zip(*pair, strict=True)]
            for pair in zip(self._factors, self._targets.diagonals, strict=True)
        ]

    @cached_property
    def _rounding(self) -> float:
        """The relative error in norm that keeps the tolerance where the spread is least."""
        variances = np.maximum(self._variances, self._errors).clip(1e-300)
        return min(self._tolerance, 0.1) * math.sqrt(variances.min() / variances.mean()) / 2

    @cached_property
    def _spans(self) -> list[HostArray]:
        """For each axis, orthonormal columns (m, k) that span how the weights vary with the target."""
        spans = []
        for factors in zip(*self._factors, strict=True):
            lifts = np.hstack([factor.lift / np.linalg.norm(factor.lift).clip(1e-300) for factor in factors])
            vectors, values, _ = np.linalg.svd(lifts, full_matrices=False)
            # What is left out has this share of the prior's spread, at most.
            least = self._rounding * math.sqrt(self._variances.min() / self._prior) / len(self._factors[0])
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
        points = [point_at(self._targets, cell) for cell in self._cells.tolist()]
        sides = [self._solver.right_side(point) for point in points]
        picks = [
            TensorTrain.rank_one([backend.asarray(q[i]) for q, i in zip(self._spans, cell, strict=True)])
            for cell in self._cells
        ]
        widest = max(core.shape[1] * core.shape[2] for core in rhs.cores)
        cap = min(self._solver.method.max_rank, max(math.isqrt(_LARGEST_CORE // widest), 8))
        best, idle = math.inf, 0
        for weights in sweep_columns(system.operator, rhs, cap, _LOCAL_STEPS):
            explained = [quadratic_bound(system.operator, b, weights @ e) for b, e in zip(sides, picks, strict=True)]
            bounds = np.array([point.prior for point in points]) - explained
            self._excess = excess = self._misfit(np.maximum(bounds - self._errors, self._variances), self._variances)
            best, idle = min(best, excess), 0 if excess < 0.9 * best else idle + 1 + (max(weights.ranks) >= cap)
            if excess <= self._tolerance / 2 or idle >= _PATIENCE:
                break
        return weights

    @cached_property
    def _roots(self) -> list[TTOperator]:
        """The operators (variables, targets) that give the predictor's error from each term's and the noise's."""
        if not any(all(factor.lift.any() for factor in term) for term in self._factors):
            return []  # the targets are independent of the data
        weights, bases = self._weights, self._system.whitening.bases
        roots = [weights]
        for term in self._factors:
            lifted = self._operator([[factor.lift.T @ q for factor, q in zip(term, self._spans, strict=True)]])
            seen = self._operator([[factor.root.T @ w for factor, w in zip(term, bases, strict=True)]]) @ weights
            roots.append(lifted - seen / math.sqrt(self._system.covariance.noise_variance))
        norms = [root.norm() for root in roots]
        allowed = self._rounding * math.hypot(*norms)
        spread = self._operator([[q.T for q in self._spans]])
        return [root.round(allowed / norm) @ spread for root, norm in zip(roots, norms, strict=True) if norm > allowed]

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

    @cached_property
    def _variance(self) -> TensorTrain:
        with working_on(self._backend):
            tol = self._rounding**2 / min(self._tolerance, 0.1) / 4
            parts = [column_squares(root, tol) for root in self._roots]
            parts += [round_product(mode, mode, tol=tol) for mode in self._modes]
            for term, unseen in zip(self._factors, self._unseen, strict=True):
                parts.append(TensorTrain(self._difference_cores([np.sum(f.lift**2, axis=1) for f in term], unseen)))
            return round_sum(parts, tol=tol)


def _draw(
    mean: TensorTrain,
    roots: Sequence[TTOperator],
    modes: Sequence[TensorTrain],
    seeds: Sequence[np.random.SeedSequence],
    index: int,
) -> TensorTrain:
    rng, parts = np.random.default_rng(seeds[index]), [mean]
    for root in roots:
        rank = int(np.clip(_SAMPLE_RANK // max(root.ranks), *_RANDOM_RANKS))
        parts.append(root @ _white_noise(root.column_shape, rank, rng, mean.backend))
    parts += [float(rng.standard_normal()) * mode for mode in modes]
    return TensorTrain.unchecked(summed([part.cores for part in parts], mean.backend))


def _white_noise(shape: Sequence[int], rank: int, rng: np.random.Generator, backend: Backend) -> TensorTrain:
    """Return a random train whose covariance is the identity. Products of rotations have the lightest tails."""
    cores = []
    for size in shape:
        rotations, triangles = np.linalg.qr(rng.standard_normal((size, rank, rank)))
        cores.append((rotations * np.sign(np.linalg.diagonal(triangles))[:, None, :]).transpose(1, 0, 2))
    cores[0] = cores[0][:1] * math.sqrt(rank)
    cores[-1] = cores[-1][..., :1]
    return TensorTrain.unchecked([backend.asarray(core) for core in cores])
