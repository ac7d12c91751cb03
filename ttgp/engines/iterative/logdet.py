"""Stochastic Lanczos quadrature for the log-determinant, and Hutchinson estimates of the traces in its gradient.

The preconditioner gives ``log det K`` up to the remainder ``log det A``, where ``A = V' K V``. For probes z of random
signs,

    log det A = E[z' log(A) z],    z' log(A) z ≈ Σ w_j log θ_j,

where the nodes θ and weights w of the Gauss quadrature come from the coefficients of conjugate gradients on z (Ubaru,
Chen and Saad, 2017). The same solves estimate ``tr (A⁻¹ - I) Ẽ`` for each whitened derivative Ẽ of K. With gaps, the
projection Π and the gaps' system G̃ are those of `ttgp.preconditioning.gaps.projection`.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ttgp.krylov.cg import CGRun, Quadrature, inner_products
from ttgp.preconditioning.gaps.projection import Gaps
from ttgp.preconditioning.probes import ColouredTrace, batch_sizes, signs
from ttgp.preconditioning.system import System
from ttgp.protocols import Array, HostArray

Forms = Callable[[Array, Array], HostArray]
"""Maps two batches to ``left' Ẽ right`` for each vector and direction."""

_TAYLOR = np.array([0.0, 1.0, -0.5])  # These are the Taylor coefficients of log(1 + x), up to the square.
_FEWEST_NODES = 5  # A parabola is fitted only to at least this many nodes, as fewer leave no residual to judge it by.


class SpectralTrace:
    """Estimates ``tr (log - linear)`` of the system, and ``tr (A^-1 - I) Ẽ``, from independent probes.

    On a complete grid the traces of A - I and of its square are known, so a parabola fitted to the
    logarithm is a control variate. The variance is twice the squared norm of what is left, which each
    probe's own quadrature measures far better than the scatter of a few probes would.
    """

    def __init__(self, system: System, forms: Forms, rng: np.random.Generator, target: float) -> None:
        self._system, self._forms, self._rng, self.target = system, forms, rng, target
        self._rules: list[Quadrature] = []
        self._gradients: list[HostArray] = []
        self._squared_distance: float | None = None
        self._truncation = 0.0
        self.steps = 0

    @property
    def count(self) -> int:
        return len(self._rules)

    @property
    def variance(self) -> float:
        return self._logdet()[1]

    def estimates(self) -> tuple[HostArray, HostArray]:
        """Return the log-determinant's remainder followed by the gradient's traces, and their variances."""
        gradients, (mean, variance) = np.concatenate(self._gradients), self._logdet()
        gradient_variances = gradients.var(axis=0) / max(self.count - 1, 1)
        return np.r_[mean, gradients.mean(axis=0)], np.r_[variance, gradient_variances]

    def use_second_moment(self) -> None:
        """Compute ``tr (A - I)²`` exactly for the control variate, if possible. It needs a complete grid."""
        self._squared_distance = self._system.precise.squared_distance()

    def draw(self, count: int) -> Array:
        """Return the next probes."""
        return self._system.fast.backend.asarray(signs(self._rng, (count, *self._system.shape)))

    def add(self, count: int) -> None:
        for size in batch_sizes(count, self._system.batch_size):
            probes = self.draw(size)
            self.record(probes, self._system.iterate(self._system.project_fast(probes, self.target), self.target))

    def record(self, probes: Array, run: CGRun) -> None:
        """Record a run whose last right-hand sides are these probes."""
        first = run.solutions.shape[0] - probes.shape[0]
        self._rules += run.quadrature()[first:]
        self._gradients.append(self._forms(run.solutions[first:, ...] - probes, probes))
        self._truncation += float(run.squared_residuals[first:].sum())
        self.steps = max(self.steps, run.steps)

    def _logdet(self) -> tuple[float, float]:
        powers = [np.vander(rule.nodes - 1, 3, increasing=True) for rule in self._rules]
        coefficients = np.tile([0.0, 1.0, 0.0], (self.count, 1))
        if self._squared_distance is not None:
            coefficients = self._parabolas(powers)
        known = np.array([self._system.cells, 0.0, self._squared_distance or 0.0])
        total = squares = 0.0
        for rule, power, coefficient in zip(self._rules, powers, coefficients, strict=True):
            rest = np.log(rule.nodes) - power @ coefficient
            total += rule.weights @ rest + known @ coefficient
            squares += 2 * rule.weights @ rest**2
        # Stopping early biases a quadrature by a fraction of its squared residual.
        return total / self.count, (squares + (self._truncation / 2) ** 2) / self.count**2

    def _parabolas(self, powers: Sequence[HostArray]) -> HostArray:
        """Fit each probe's parabola to the other probes, so that it cannot bias the mean."""
        if self.count < 2 or min(len(rule.nodes) for rule in self._rules) < _FEWEST_NODES:
            return np.tile(_TAYLOR, (self.count, 1))
        weighted = [power.T * rule.weights for power, rule in zip(powers, self._rules, strict=True)]
        normal = np.array([left @ power for left, power in zip(weighted, powers, strict=True)])
        moments = np.array([left @ np.log(rule.nodes) for left, rule in zip(weighted, self._rules, strict=True)])
        fitted = np.linalg.solve(normal.sum(axis=0) - normal, (moments.sum(axis=0) - moments)[..., None])
        return np.asarray(fitted[..., 0])


class LinearPart:
    """The control variate ``L = A₀ - I + slope V' Δ V`` for log A. Δ is the excess noise, and A₀ is A without it."""

    def __init__(self, system: System) -> None:
        self._operator, self._slope, self.trace = system.fast, 1.0, 0.0
        if (excess := system.precise.excess) is not None:
            xp, seen = system.precise.backend.xp, excess * system.precise.precision_diagonal()
            # The least-squares slope of log(1 + x), over the excess that each cell would see alone.
            fit = float(xp.sum(seen * xp.log1p(xp.clip(seen, min=-0.999))))
            self._slope = fit / max(float(xp.sum(seen**2)), np.finfo(float).tiny)
            self.trace = self._slope * float(xp.sum(seen))

    def forms(self, left: Array, right: Array) -> HostArray:
        return inner_products(left, self._operator.apply(right, self._slope) - right)


def cellwise_trace(
    system: System, linear: LinearPart, forms: Forms, rng: np.random.Generator, target: float
) -> ColouredTrace:
    """Estimate what `SpectralTrace` does, from probes drawn on the cells and turned by the rotation nearest to V'.

    Per-cell noise is diagonal there, so adds little variance. With one probe for each cell, the result is exact.
    """
    backend = system.fast.backend

    def sample(entries: NDArray[np.int8]) -> HostArray:
        probes = system.fast.from_cells(backend.asarray(entries.reshape(-1, *system.shape)))
        share = target * _share(entries)
        projected = system.project_fast(probes, share)
        run = system.iterate(projected, share)
        remainder = _logarithms(run) - linear.forms(projected, projected)
        return np.column_stack([remainder, forms(run.solutions - probes, probes)])

    return ColouredTrace(sample, np.arange(system.cells), system.shape, rng, system.batch_size, target / 2)


def gap_trace(system: System, gaps: Gaps, linear: LinearPart, rng: np.random.Generator, target: float) -> ColouredTrace:
    """Estimate ``log det G̃ - tr (I - Π) L``. Its probes vary most, and need no solve with the covariance."""

    def sample(entries: NDArray[np.int8]) -> HostArray:
        probes = system.fast.backend.asarray(entries)
        run = gaps.solve(probes, target * _share(entries))
        remainder = _logarithms(run)
        if gaps.factor.has_unit_diagonal:  # The first-order term then has no trace, and only adds variance.
            remainder -= np.array([rule.weights @ (rule.nodes - 1) for rule in run.quadrature()])
        if not system.diagonal:
            remainder -= linear.forms(gaps.expand(run.solutions), gaps.expand(probes))
        return np.asarray(remainder[:, None])

    return ColouredTrace(sample, gaps.index.flat, system.shape, rng, system.batch_size, target / 2)


def _logarithms(run: CGRun) -> HostArray:
    return np.array([rule.weights @ np.log(rule.nodes) for rule in run.quadrature()])


def _share(entries: NDArray[np.int8]) -> float:
    """Return the share of the cells that one of these probes covers."""
    return max(1, int(np.count_nonzero(entries))) / math.prod(entries.shape)
