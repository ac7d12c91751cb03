"""Polynomial steps on the block operators ``[[A, E], [0, A]]`` by a short recurrence, for runs too long for a basis.

Lanczos's own three terms will not do: once they lose orthogonality, the upper halves grow without bound. Chebyshev's
recurrence spans the same Krylov space and is stable. Inner products of its vectors give two moments a step, so it
too converges at the rate of a quadratic form (Weiße et al., "The kernel polynomial method", 2006).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from ttgp.krylov.basis import combination, scaled
from ttgp.krylov.cg import conjugate_gradients
from ttgp.krylov.frechet.block import Corner
from ttgp.krylov.functions import Function
from ttgp.krylov.funm import CANCELLATION
from ttgp.krylov.options import Options
from ttgp.protocols import HostArray, Matrix, V

_MOST_STEPS = 50_000  # enough for a condition number of 1e8
_RESIDUAL = 1e-3  # by which CG has seen both ends of the spectrum
_MARGINS = 0.9, 1.01  # Ritz values lie inside the spectrum, and the largest converges first
_PAIRS_PER_STEP = 10  # a step costs about as much as orthogonalising so many pairs of basis vectors
_PATIENCE = 3  # times the predicted steps, after which the spectrum must be wider than it seemed
_WINDOW = 0.15  # the last share of the terms, over which they shrink about tenfold
_CHECK_EVERY = 16  # steps, which makes the partial sums a negligible cost


def chebyshev_forms(
    function: Function, matrix: Matrix[V], corners: Sequence[Corner[V]], unit: V, options: Options
) -> tuple[HostArray, int] | None:
    """Return z' f(A) z followed by its derivative along each corner, and the steps taken.

    Return None where a basis is the better way: A is not positive definite, or a basis would stay short.
    """
    tol, limit = options.attainable_tol(matrix.eps), options.max_steps or _MOST_STEPS
    if function.domain == "real":  # the exponential needs few steps whatever the condition number
        return None
    with np.errstate(all="ignore"):
        run = conjugate_gradients(
            _Capped(matrix, options), unit, targets=_RESIDUAL**2, max_steps=limit, tol=options.rounding or tol / 1e3
        )
    if run.indefinite or not run.converged:
        return None
    low, high = run.extreme_ritz_values() * _MARGINS
    predicted = math.ceil(math.sqrt(high / low) * math.log(1 / tol) / 4) if low > 0 else math.inf
    if predicted > min(limit, run.steps**2 / _PAIRS_PER_STEP):
        return None
    most = int(min(_PATIENCE * predicted, limit))
    coefficients, moments = _coefficients(function, low, high, 2 * most), []
    rounding = options.rounding or max(tol * low / high, 4 * matrix.eps)
    for step, (pair, newest) in zip(
        range(1, most + 1), _moments(matrix, corners, unit, low, high, rounding), strict=False
    ):
        moments += pair
        # Outside the interval the polynomials grow exponentially; inside, their slopes reach the degree squared.
        if not np.abs(pair).max() < (4 * step) ** 2 / tol or options.excess_rank(newest, rounding):
            return None
        if step % _CHECK_EVERY == 0:
            sums = np.cumsum(coefficients[: 2 * step, None] * moments, axis=0)
            sizes = np.maximum(np.abs(sums[-1]), CANCELLATION * np.abs(sums).max(axis=0))
            if step > predicted / 4 and np.all(np.ptp(sums[-math.ceil(2 * _WINDOW * step) :], axis=0) <= tol * sizes):
                return sums[-1], step
    return None


@dataclass(frozen=True)
class _Capped(Generic[V]):
    """A matrix that maps a vector of too high a rank to zero, which ends CG."""

    matrix: Matrix[V]
    options: Options

    def apply(self, x: V, tol: float) -> V:
        return scaled(x, 0.0) if self.options.excess_rank(x, tol) else self.matrix.apply(x, tol)


def _coefficients(function: Function, low: float, high: float, count: int) -> HostArray:
    """Return the first Chebyshev coefficients of a function on an interval."""
    angles = np.pi * np.arange(4 * count) / (2 * count)
    coefficients = np.fft.rfft(function(low + (high - low) * np.cos(angles / 2) ** 2)).real[:count] / (2 * count)
    coefficients[0] /= 2
    return coefficients


def _moments(
    matrix: Matrix[V], corners: Sequence[Corner[V]], unit: V, low: float, high: float, tol: float
) -> Iterator[tuple[list[HostArray], V]]:
    """Yield z' T_k(A) z with its derivatives for two more degrees k at a time, and the newest vector."""
    zero = scaled(unit, 0.0)
    earlier, last = [zero] * (1 + len(corners)), [unit, *[zero] * len(corners)]
    slope, offset, first = 2 / (high - low), -(high + low) / (high - low), None

    def products(left: Sequence[V], right: Sequence[V]) -> HostArray:
        uppers = (a.inner(right[0])[0] + left[0].inner(b)[0] for a, b in zip(left[1:], right[1:], strict=True))
        return np.array([left[0].inner(right[0])[0], *uppers])

    while True:
        gain, following = 1 if first is None else 2, []
        for corner, before, half in zip([None, *corners], earlier, last, strict=True):
            images, weights = ([], []) if corner is None else (corner.products(last[0], tol), corner.weights)
            weights = [gain * slope, gain * offset, -1.0, *(gain * slope * weight for weight in weights)]
            following.append(combination([matrix.apply(half, tol), half, before, *images], np.array(weights), tol))
        pair = [products(last, last), products(following, last)]
        first = first or pair
        yield [2 * product - start for product, start in zip(pair, first, strict=True)], following[0]
        earlier, last = last, following
