"""The joint numerical range of a covariance's factors on each axis.

With an orthonormal basis per axis and P the projector on their product, the signal K is replaced by PKP.
The *leak*, ``tr((I - P) K) / noise_variance``, is the signal that this drops. It bounds the error in the
log-determinant, and half of it bounds the information, in nats, that the dropped data holds on the field.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.linalg.lapack import dpstrf

from ttgp.kernels.factors import MatrixFactor
from ttgp.kernels.matrices import Covariance, as_factors
from ttgp.krylov.diagonalisation import fixed_signs
from ttgp.protocols import HostArray

Basis: TypeAlias = HostArray | None
"""Orthonormal columns, shape (n, m). None keeps the whole axis."""

SLOPE_STEP = 0.03
"""The range also holds the covariance this far away in each log-parameter, so that gradients are right."""

ROUNDING = 5e-14
"""The share of a kernel matrix's trace that rounding in its entries hides."""

WHOLE_SHARE = 0.85
"""An axis that needs more than this share of its directions is kept whole."""

# This scales a trend vector so that the allowed leak is a relative error of 1e-11, as its coefficient may be huge.
_TREND_WEIGHT = 1e11


@dataclass(frozen=True)
class AxisRange:
    """What a basis must span on one axis.

    Attributes
    ----------
    length : int
        The number of points, n.
    root : (n, k), or None if the kernels are too rough to compress
        A basis leaks the squared norm of the part of this that lies outside it.
    unresolved : float
        The leak that no basis removes, because it is below the root's precision.
    allowed : float
        The largest acceptable leak.
    """

    length: int
    root: HostArray | None = None
    unresolved: float = 0.0
    allowed: float = 0.0

    def leak(self, basis: Basis) -> float:
        """Return this axis's share of the leak of a basis."""
        if basis is None:
            return 0.0
        if self.root is None:
            return math.inf
        return self.unresolved + float(np.sum(_outside(self.root, basis) ** 2))

    def is_within(self, basis: Basis) -> bool:
        return self.leak(basis) <= self.allowed

    def basis(self, within: Basis = None, rougher: "AxisRange | None" = None, growth: float = 1.0) -> Basis:
        """Return a small basis inside ``within``, which must be good enough itself.

        The leading directions of ``rougher`` then enlarge it, by a factor of at most ``growth``.
        """
        if self.root is None:
            return None
        spare = self.allowed - max(self.leak(within), self.unresolved)
        basis = _leading(_inside(self.root, within), spare / 4)
        if rougher is not None and rougher.root is not None:
            extra = _leading(_outside(_inside(rougher.root, within), basis), rougher.allowed / 4)
            count = math.ceil((growth - 1) * basis.shape[1])
            basis = np.linalg.qr(np.hstack([basis, extra[:, :count]]))[0]
        if basis.shape[1] > WHOLE_SHARE * len(basis):
            return within
        return fixed_signs(basis if within is None else within @ basis)


def axis_ranges(
    covariance: Covariance, trend: Sequence[Sequence[HostArray]], allowed: float, *, roughen: bool = False
) -> list[AxisRange]:
    """Return what each axis's basis must span, for a leak of ``allowed`` in all or else of rounding error.

    Constants and the trend's vectors are always spanned. ``roughen`` squares each kernel, which shortens a
    squared-exponential length scale by √2: a guess at where training may go that needs no coordinates.
    """
    traces = np.array([[np.trace(factor) for factor in term] for term in covariance.factors])
    ranges = []
    for axis, length in enumerate(covariance.shape):
        weights = np.prod(np.delete(traces, axis, axis=1), axis=1) / covariance.noise_variance
        mixture = np.zeros((length, length))
        for weight, term in zip(weights, covariance.factors, strict=True):
            mixture += weight * (correlations(term[axis]) * term[axis] if roughen else term[axis])
        slopes = [
            (weights[direction.term], direction.matrix)
            for direction in covariance.directions
            if direction.matrix is not None and direction.axis == axis and not roughen
        ]
        vectors = [np.ones(length), *(column[axis] for column in trend)]
        ranges.append(_axis_range(mixture, slopes, vectors, allowed / len(covariance.shape)))
    return ranges


def numerical_ranks(covariance: Covariance) -> tuple[int, ...]:
    """Return about the sizes of the bases that leak only rounding error, far quicker than they are found."""
    mixtures = (sum(factors[1:], start=factors[0]) for factors in zip(*covariance.factors, strict=True))
    return tuple(max(1, len(pivoted_root(each, ROUNDING * np.trace(each) / len(each))[1])) for each in mixtures)


def restricted(covariance: Covariance, bases: Sequence[Basis]) -> Covariance:
    """Return the covariance of the data's coordinates in the bases."""
    factors = [list(map(_congruent, term, bases)) for term in covariance.factors]
    directions = [
        slope
        if slope.matrix is None
        else replace(slope, factor=MatrixFactor(_congruent(slope.matrix, bases[slope.axis]), slope.axis))
        for slope in covariance.directions
    ]
    return Covariance(as_factors(factors), covariance.noise_variance, directions)


def correlations(matrix: HostArray) -> HostArray:
    """Return a covariance matrix scaled to a unit diagonal."""
    std = np.sqrt(np.maximum(np.diagonal(matrix), np.finfo(float).tiny))
    return np.asarray(matrix / std[:, None] / std)


def pivoted_root(matrix: HostArray, smallest: float) -> tuple[HostArray, np.ndarray]:
    """Return an (n, k) root of a positive semidefinite matrix and its k pivots, none below ``smallest``."""
    factor, pivots, rank, _ = dpstrf(matrix, tol=smallest, lower=1)
    root = np.empty((len(matrix), rank))
    root[pivots - 1] = np.tril(factor[:, :rank])
    return root, pivots[:rank] - 1


def basis_sizes(bases: Sequence[Basis], shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape of a tensor once it is projected."""
    return tuple(length if basis is None else basis.shape[1] for basis, length in zip(bases, shape, strict=True))


def _axis_range(
    mixture: HostArray, slopes: Sequence[tuple[float, HostArray]], vectors: Sequence[HostArray], allowed: float
) -> AxisRange:
    length, trace = len(mixture), float(np.trace(mixture))
    allowed = max(allowed, ROUNDING * trace)
    if not math.isfinite(trace):
        return AxisRange(length)
    root, _ = pivoted_root(mixture, allowed / (8 * length))
    if root.shape[1] > (1 + WHOLE_SHARE) / 2 * length:
        return AxisRange(length)
    unresolved = float(np.sum(np.diagonal(mixture) - np.sum(root**2, axis=1)))
    columns = [root]
    if slopes and root.shape[1]:
        # To first order, a step in a parameter adds the slope times this pseudo-inverse to the root.
        left, values, _ = np.linalg.svd(root, full_matrices=False)
        inverse = left * (SLOPE_STEP * values / (values**2 + allowed))
        columns += [weight * (slope @ inverse) for weight, slope in slopes]
    scale = _TREND_WEIGHT * math.sqrt(allowed)
    columns += [scale / np.linalg.norm(vector) * vector[:, None] for vector in vectors if vector.any()]
    return AxisRange(length, np.hstack(columns), min(abs(unresolved), allowed / 2), allowed)


def _congruent(matrix: HostArray, basis: Basis) -> HostArray:
    if basis is None:
        return matrix
    inner = basis.T @ matrix @ basis
    return (inner + inner.T) / 2


def _inside(columns: HostArray, basis: Basis) -> HostArray:
    return columns if basis is None else basis.T @ columns


def _outside(columns: HostArray, basis: HostArray) -> HostArray:
    return columns - basis @ (basis.T @ columns)


def _leading(columns: HostArray, leak: float) -> HostArray:
    """Return the fewest left singular vectors that leave a squared norm of at most ``leak`` outside."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    tails = np.cumsum(values[::-1] ** 2)
    return np.asarray(left[:, : np.count_nonzero(tails > leak)])
