"""Polynomial steps on the block operators ``[[A, E], [0, A]]`` by a short recurrence, for runs too long for a basis.

Lanczos's own three terms will not do: once they lose orthogonality, the upper halves grow without bound. Chebyshev's
recurrence spans the same Krylov space and is stable. Inner products of its vectors give two moments a step, so it
too converges at the rate of a quadratic form (Weiße et al., "The kernel polynomial method", 2006).
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from ttgp.heartbeat import beat
from ttgp.krylov.basis import combination, scaled
from ttgp.krylov.functions import Function
from ttgp.krylov.funm import CANCELLATION
from ttgp.krylov.options import Options
from ttgp.protocols import HostArray, Matrix, V

_MOST_STEPS = 50_000  # This many steps are enough for a condition number of 1e8.
_RESIDUAL = 1e-3  # Lanczos has seen both ends of the spectrum once a solve in its space has this residual.
_MARGINS = 0.9, 1.01  # These factors widen the Ritz values to the spectrum's ends, of which the upper converges first.
_PAIRS_PER_STEP = 10  # A step costs about as much as orthogonalising this many pairs of basis vectors.
_PATIENCE = 3  # After this many times the predicted steps, the spectrum must be wider than it seemed.
_WINDOW = 0.15  # Convergence is judged on this last share of the terms, over which they shrink about tenfold.
_CHECK_EVERY = 16  # Convergence is checked once in this many steps, which makes the partial sums a negligible cost.


def chebyshev_forms(
    function: Function, matrix: Matrix[V], corners: Sequence[Matrix[V]], unit: V, options: Options
) -> tuple[HostArray, int] | None:
    """Return z' f(A) z followed by its derivative along each corner, and the steps taken.

    Return None where a basis is the better way: A is not positive definite, or a basis would stay short.
    """
    tol, limit = options.attainable_tol(matrix.eps), options.max_steps or _MOST_STEPS
    if function.domain == "real":  # The exponential needs few steps whatever the condition number.
        return None
    if (trial := _spectrum_ends(matrix, unit, options, limit, options.rounding or tol / 1e3)) is None:
        return None
    (low, high), steps = trial[0] * _MARGINS, trial[1]
    predicted = math.ceil(math.sqrt(high / low) * math.log(1 / tol) / 4) if low > 0 else math.inf
    if predicted > min(limit, steps**2 / _PAIRS_PER_STEP):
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


def _spectrum_ends(
    matrix: Matrix[V], unit: V, options: Options, limit: int, tol: float
) -> tuple[HostArray, int] | None:
    """Return the least and largest Ritz values from Lanczos's three terms, which need no orthogonality, and the steps.

    Return None if the matrix is not positive definite, or the steps or ranks pass their limits.
    """
    diagonal, beside = [], [0.0]
    previous, vector, pivot, residual = unit, unit, 1.0, 1.0
    for step in range(1, limit + 1):
        beat()
        product = matrix.apply(vector, tol)
        diagonal.append(vector.dot(product))
        # The tridiagonal matrix is positive definite while the pivots of its Cholesky factorisation are positive.
        pivot = diagonal[-1] - beside[-1] * (beside[-1] / pivot)
        if not 0 < pivot < math.inf or options.excess_rank(vector, tol):
            return None
        following = combination([product, vector, previous], np.array([1.0, -diagonal[-1], -beside[-1]]), tol)
        beside.append(following.norm())
        if (residual := residual * (beside[-1] / pivot)) <= _RESIDUAL:
            size = max(diagonal)  # LAPACK squares the entries
            bands = np.divide(diagonal, size), np.divide(beside[1:-1], size)
            ends = [scipy.linalg.eigvalsh_tridiagonal(*bands, "i", (k, k))[0] for k in (0, step - 1)]
            return size * np.array(ends), step
        previous, vector = vector, scaled(following, 1 / beside[-1])
    return None


def _coefficients(function: Function, low: float, high: float, count: int) -> HostArray:
    """Return the first Chebyshev coefficients of a function on an interval."""
    angles = np.pi * np.arange(4 * count) / (2 * count)
    coefficients = np.fft.rfft(function(low + (high - low) * np.cos(angles / 2) ** 2)).real[:count] / (2 * count)
    coefficients[0] /= 2
    return coefficients


def _moments(
    matrix: Matrix[V], corners: Sequence[Matrix[V]], unit: V, low: float, high: float, tol: float
) -> Iterator[tuple[list[HostArray], V]]:
    """Yield z' T_k(A) z with its derivatives for two more degrees k at a time, and the newest vector."""
    zero = scaled(unit, 0.0)
    earlier, last = [zero] * (1 + len(corners)), [unit, *[zero] * len(corners)]
    slope, offset, first = 2 / (high - low), -(high + low) / (high - low), None

    def products(left: Sequence[V], right: Sequence[V]) -> HostArray:
        uppers = (a.dot(right[0]) + left[0].dot(b) for a, b in zip(left[1:], right[1:], strict=True))
        return np.array([left[0].dot(right[0]), *uppers])

    while True:
        gain, following = 1 if first is None else 2, []
        for corner, before, half in zip([None, *corners], earlier, last, strict=True):
            terms = [matrix.apply(half, tol), half, before, *([] if corner is None else [corner.apply(last[0], tol)])]
            weights = np.array([gain * slope, gain * offset, -1.0, gain * slope])
            following.append(combination(terms, weights[: len(terms)], tol))
        pair = [products(last, last), products(following, last)]
        first = first or pair
        yield [2 * product - start for product, start in zip(pair, first, strict=True)], following[0]
        earlier, last = last, following
