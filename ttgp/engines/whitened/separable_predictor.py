"""A separable predictor H, and what the exact posterior mean adds to it.

The variance ``k** - k*' K^-1 k*`` cancels too badly to take an approximate inverse. Write the field as H y plus
an error g instead. Then the variance is ``var g - C K^-1 C'`` with ``C = cov(g, y)``, and if H is a fair predictor
both terms are of the size of the result.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ttgp.engines.sampling import at_targets, sum_at_targets
from ttgp.kernels.matrices import Covariance, Targets
from ttgp.operators.factors.base import upload
from ttgp.operators.kronecker import outer
from ttgp.protocols import Array, HostArray
from ttgp.whitening.bases.axes import stack_terms
from ttgp.whitening.bases.operator import BasisOperator
from ttgp.whitening.system import System

_RIDGE = 1e-12  # of the trace: just enough to solve with a smooth kernel
_SWEEPS = 6  # of the alternation; any predictor is valid, so it need not converge


class Smoother:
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
        predictors: list[Array] = [
            np.linalg.solve(np.tensordot(spreads, stack, 1), np.tensordot(gains, cross, 1).T).T
            for (gains, spreads), stack, cross in zip(_mixes(whitening.diagonals), stacks, crosses, strict=True)
        ]
        smoothed = [predictor @ stack for predictor, stack in zip(predictors, stacks, strict=True)]

        def summed(per_axis: Sequence[HostArray]) -> Array:
            return sum_at_targets(list(zip(*per_axis, strict=True)), system.precise.backend, self._scattered)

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
        self._mixes, self._stacks, self._crosses = _mixes(whitening.diagonals), stacks, crosses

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
        """Return H times each member."""
        return self._carried(self._predictors, cells)

    @cached_property
    def noise(self) -> Array:
        """The noise on the training grid, in units of its typical level."""
        return outer([self._fast.backend.asarray(level) for level in self._precise.noise.levels])

    def interpolate(self, cells: Array) -> Array:
        """Carry each member, a noise-free field on the training grid, roughly to the targets."""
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
        """Return C V times each whitened member."""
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
    spreads = np.array([diagonal.mean(axis=1) for diagonal in diagonals])
    mixes = [(gains[0], spreads[0])] * len(diagonals)
    for _ in range(_SWEEPS):
        for axis, diagonal in enumerate(diagonals):
            gain, spread = (np.delete(means, axis, axis=0).prod(axis=0) for means in (gains, spreads))
            spread = spread.clip(1e-100)
            shrinkage = (gain @ diagonal[:-1]) / (spread @ diagonal)
            gains[axis], spreads[axis] = diagonal[:-1] @ shrinkage, diagonal @ shrinkage**2
            gains[axis], spreads[axis] = gains[axis] / len(shrinkage), spreads[axis] / len(shrinkage)
            mixes[axis] = gain, spread
    return mixes
