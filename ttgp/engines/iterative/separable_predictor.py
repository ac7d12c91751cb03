"""The posterior variance under the Kronecker preconditioner, from a separable predictor and Hutchinson probes.

The variance ``k** - k*' K⁻¹ k*`` cancels too badly to take an approximate inverse. So write the field as ``H y + g``,
where the predictor H is a Kronecker product and g is its error. The variance is then

    var g - C K⁻¹ C',    C = cov(g, y) = K* - H K,

and if H is a fair predictor, both terms are of the size of the result. K is the covariance of the data y, K* is that of
the targets with them, V is the preconditioner's factor, and ``A = V' K V``.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ttgp.engines.iterative.variance import (
    FIRST_PROBES,
    LOOSE_ERROR,
    SOLVE_ERROR,
    FieldEstimate,
    Sampler,
    solved_probes,
)
from ttgp.engines.sampling import at_targets
from ttgp.kernels.matrices import Covariance, Targets
from ttgp.operators.factors.base import upload
from ttgp.operators.kronecker import outer, outer_sum
from ttgp.operators.subset import CellSubset
from ttgp.preconditioning.gaps.projection import Gaps
from ttgp.preconditioning.gaps.stencil import colouring
from ttgp.preconditioning.kronecker.axes import stack_terms
from ttgp.preconditioning.kronecker.operator import BasisOperator
from ttgp.preconditioning.probes import batch_slices, signs
from ttgp.preconditioning.system import System
from ttgp.protocols import Array, HostArray

_RIDGE = 1e-12  # This share of its trace is added to a matrix's diagonal, just enough to solve with a smooth kernel.
_SWEEPS = 6  # Alternating least squares takes this many sweeps. Any predictor is valid, so it need not converge.
_BOUNDED_ERROR = 2e-4  # This squared residual for each cell moves a standard deviation by well under a percent.
_COLOURS = 12  # This many colours separate each cell from those around it, in its own plane and in the next.
_FACTOR_BATCH = 16  # This many probes share one pass over the gaps' factor, whose weights are slow to read.


def separable_estimate(
    system: System,
    covariance: Covariance,
    targets: Targets,
    unit: float,
    rng: np.random.Generator,
    *,
    is_bounded: bool = False,
) -> FieldEstimate:
    """Return the variance for even noise: its value if A were the identity, plus a Hutchinson estimate of the rest.

    Gaps add the variance of the mean's response to the unknown values in them. That is large, so it is estimated in
    three levels, each a smaller and more expensive correction: with the gaps' factor taken as exact, with solves of
    their system, and with solves of A.
    """
    gaps, backend = system.gaps, system.fast.backend
    target = (_BOUNDED_ERROR if is_bounded else SOLVE_ERROR) * system.cells
    smoother = _Smoother(system, covariance, targets, unit)
    wanted = CellSubset(targets.cells, targets.shape, system.precise.backend)

    def probe(count: int, shape: tuple[int, ...]) -> Array:
        return backend.asarray(signs(rng, (count, *shape)))

    def solve_complete(batch: Array) -> Array:
        return system.iterate(batch, target, complete=True).solutions

    def complete_remainder(count: int) -> Array:
        probes = probe(count, system.shape)
        return wanted.gather(smoother.correction(probes) * smoother.correction(probes - solve_complete(probes)))

    def rough_response(gaps: Gaps, coefficients: Array) -> Array:
        count, fields = coefficients.shape[0], gaps.factor.apply(coefficients, transpose=True)
        system.meter.flops += gaps.factor.flops(count)
        grids = (gaps.index.scatter(fields[rows, :]) for rows in batch_slices(count, batch_size))
        kept = (values - smoother.noise * system.fast.unwhiten(system.fast.whiten(values)) for values in grids)
        return backend.xp.concat([wanted.gather(smoother.interpolate(values)) for values in kept])

    def solve_gaps(gaps: Gaps, coefficients: Array) -> Array:
        return gaps.solve(coefficients, LOOSE_ERROR * gaps.index.count).solutions

    def by_factor(gaps: Gaps, masks: Array, count: int) -> Array:
        """Probe each colour apart and add up, so that gaps of different colours add no variance to each other."""
        colours, size = masks.shape
        probes = backend.xp.reshape(probe(count, (1, size)) * masks, (-1, size))
        return backend.xp.sum(backend.xp.reshape(rough_response(gaps, probes) ** 2, (count, colours, -1)), axis=1)

    def by_system(gaps: Gaps, count: int) -> Array:
        probes = probe(count, (gaps.index.count,))
        return rough_response(gaps, probes) * rough_response(gaps, solve_gaps(gaps, probes) - probes)

    def by_covariance(gaps: Gaps, count: int) -> Array:
        probes, loose = probe(count, (gaps.index.count,)), LOOSE_ERROR * gaps.index.count
        solved = solve_gaps(gaps, probes)
        # The probes as they are on one side, and through the inverse of the exact (K⁻¹)_mm on the other.
        first = smoother.predict(gaps.fill(probes)) + smoother.correction(solve_complete(gaps.expand(probes)))
        exact = gaps.expand(solved)
        exact -= system.iterate(system.project_fast(system.fast.apply(exact) - exact, loose), loose).solutions
        values = gaps.fill(solved + solve_gaps(gaps, gaps.restrict(system.fast.apply(exact)) - probes))
        second = smoother.predict(values) + smoother.correction(exact)
        return wanted.gather(first * second) - rough_response(gaps, probes) * rough_response(gaps, solved)

    batch_size = max(1, system.batch_size * system.cells // max(system.cells, math.prod(wanted.shape)))
    first = FIRST_PROBES if gaps is None and not is_bounded else solved_probes(system)
    samplers = [] if system.diagonal else [Sampler(complete_remainder, batch_size, first)]
    if gaps is not None:
        # In a contiguous gap every cell is coupled to every other, so colouring does not help.
        count = _COLOURS if gaps.factor.has_unit_diagonal else 1
        masks = backend.asarray(colouring(gaps.operator, gaps.index.flat, count) == np.arange(count)[:, None])
        rounds = max(1, max(batch_size, _FACTOR_BATCH) // count)
        samplers += [
            Sampler(partial(by_factor, gaps, masks), rounds, max(first, FIRST_PROBES // count)),
            Sampler(partial(by_system, gaps), batch_size),
            Sampler(partial(by_covariance, gaps), batch_size, first),
        ]
    return FieldEstimate(system, wanted.gather(smoother.variance_if_diagonal()[None, ...])[0, :], samplers)


class _Smoother:
    """H and ``C V`` for some targets, in units of the noise."""

    def __init__(self, system: System, covariance: Covariance, targets: Targets, noise_unit: float) -> None:
        assert isinstance(system.precise, BasisOperator)
        assert isinstance(system.fast, BasisOperator)
        self._precise, self._fast, self._scattered = system.precise, system.fast, targets.scattered
        whitening, stacks = (
            system.precise.whitening,
            stack_terms(covariance.factors, noise_unit, system.precise.noise.levels),
        )
        crosses = [np.stack(axis) for axis in zip(*targets.cross, strict=True)]
        priors = [np.stack(axis) for axis in zip(*targets.diagonals, strict=True)]
        crosses[0], priors[0] = crosses[0] / noise_unit, priors[0] / noise_unit
        self._mixes, self._stacks, self._crosses = _mixes(whitening.diagonals), stacks, crosses
        predictors: list[Array] = [
            np.linalg.solve(np.tensordot(powers, stack, 1), np.tensordot(gains, cross, 1).T).T
            for (gains, powers), stack, cross in zip(self._mixes, stacks, crosses, strict=True)
        ]
        smoothed = [predictor @ stack for predictor, stack in zip(predictors, stacks, strict=True)]

        def summed(per_axis: Sequence[HostArray]) -> Array:
            factors = [system.precise.backend.asarray(vectors) for vectors in per_axis]
            return system.precise.backend.xp.sum(math.prod(factors), axis=0) if self._scattered else outer_sum(factors)

        self._error_variance = (
            summed(priors)
            - 2 * summed([np.vecdot(h, cross) for h, cross in zip(predictors, crosses, strict=True)])
            + summed([np.vecdot(h, product) for h, product in zip(predictors, smoothed, strict=True)])
        )
        # C = K* - H K is a sum of Kronecker products, whose signs go into the first axis.
        per_axis = [
            np.concatenate([cross, -product if axis == 0 else product]) @ basis
            for axis, (cross, product, basis) in enumerate(zip(crosses, smoothed, whitening.bases, strict=True))
        ]
        self._terms = list(zip(*per_axis, strict=True))
        self._fast_terms = [[upload(system.fast.backend, factor) for factor in term] for term in self._terms]
        self._predictors = [upload(system.fast.backend, predictor) for predictor in predictors]

    def variance_if_diagonal(self) -> Array:
        """Return the posterior variance on a complete grid if A were the identity."""
        backend, inverse = self._precise.backend, self._precise.scale[None, ...] ** 2
        variance = self._error_variance
        for r, first in enumerate(self._terms):
            for s, second in enumerate(self._terms[: r + 1]):
                factors = [backend.asarray(a * b) for a, b in zip(first, second, strict=True)]
                variance = variance - (1 if r == s else 2) * at_targets(factors, inverse, self._scattered)[0, ...]
        return variance

    def predict(self, cells: Array) -> Array:
        """Return H times each vector."""
        return self._carried(self._predictors, cells)

    @cached_property
    def noise(self) -> Array:
        """The noise on the training grid, in units of its typical level."""
        return outer([self._fast.backend.asarray(level) for level in self._precise.noise.levels])

    def interpolate(self, cells: Array) -> Array:
        """Carry each vector, a noise-free field on the training grid, roughly to the targets."""
        return self._carried(self._interpolators, cells)

    @cached_property
    def _interpolators(self) -> list[Array | None]:
        matrices = []
        for (gains, _), stack, cross in zip(self._mixes, self._stacks, self._crosses, strict=True):
            signal = np.tensordot(gains, stack[:-1], 1)
            ridge = _RIDGE * np.trace(signal) * np.eye(len(signal))
            is_same = not self._scattered and np.array_equal(cross, stack[:-1])
            matrix = None if is_same else np.linalg.solve(signal + ridge, np.tensordot(gains, cross, 1).T).T
            matrices.append(None if matrix is None else upload(self._fast.backend, matrix))
        return matrices

    def _carried(self, factors: Sequence[Array | None], cells: Array) -> Array:
        rows = sum(factor.shape[0] for factor in factors[: 1 if self._scattered else None] if factor is not None)
        self._fast.meter.flops += 2.0 * rows * math.prod(cells.shape)
        return at_targets(factors, cells, self._scattered)

    def correction(self, batch: Array) -> Array:
        """Return C V times each whitened vector."""
        scaled = batch * self._fast.scale
        total = sum(at_targets(term, scaled, self._scattered) for term in self._fast_terms)
        rows = self._terms[0][0].shape[0]
        meter, fast = self._fast.meter, self._fast
        if self._scattered:
            meter.flops += 2.0 * len(self._terms) * batch.shape[0] * rows * math.prod(fast.shape)
        else:
            fast.charge(batch, len(self._terms) / 2)
            fast.charge(total, len(self._terms) / 2)
        return total


def _mixes(diagonals: Sequence[HostArray]) -> list[tuple[HostArray, HostArray]]:
    """Return, per axis, the a and b for which ``(Σ a_r K*_r)(Σ b_r K_r)^-1`` has the least mean squared error.

    That is the best factor given the others. The alternation runs on the whitened diagonals, where it is cheap.
    """
    gains = np.array([diagonal[:-1].mean(axis=1) for diagonal in diagonals])
    powers = np.array([diagonal.mean(axis=1) for diagonal in diagonals])
    mixes = [(gains[0], powers[0])] * len(diagonals)
    for _ in range(_SWEEPS):
        for axis, diagonal in enumerate(diagonals):
            gain, power = (np.delete(means, axis, axis=0).prod(axis=0) for means in (gains, powers))
            power = power.clip(1e-100)
            shrinkage = (gain @ diagonal[:-1]) / (power @ diagonal)
            gains[axis], powers[axis] = diagonal[:-1] @ shrinkage, diagonal @ shrinkage**2
            gains[axis], powers[axis] = gains[axis] / len(shrinkage), powers[axis] / len(shrinkage)
            mixes[axis] = gain, power
    return mixes
