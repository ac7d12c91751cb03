"""Subgrids whose values determine a smooth posterior's draws, or its variance, on a much finer grid.

On each axis, a pivoted Cholesky factorisation of the prior covariance K chooses some rows I, called the skeleton. A
function in the range of K is then interpolated as ``f ≈ K[:, I] K[I, I]⁻¹ f[I]``.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.kernels.matrices import Targets, as_factors
from ttgp.operators.compression.ranges import WHOLE_SHARE, correlations, pivoted_root
from ttgp.operators.kronecker import kron_apply
from ttgp.protocols import HostArray

_PRECISION = 1e-14  # A pivot below this share of the total variance is rounding error.
_CHECKS = 8  # This many further points on each axis test the interpolation.
_LONGEST_AXIS = 10_000  # No skeleton is sought on a longer axis, since the prior on each is a dense matrix.


@dataclass(frozen=True)
class Skeleton:
    """Some rows of each axis of a target grid.

    Attributes
    ----------
    targets : Targets
        The subgrid.
    rows : [axis] of (k_d,)
    interpolators, nearest : [axis] of (m_d, k_d), or None for a whole axis
        From the subgrid to the grid, by the kernel or from the most correlated row.
    """

    targets: Targets
    rows: Sequence[np.ndarray]
    interpolators: Sequence[HostArray | None]
    nearest: Sequence[HostArray | None]

    def relative_error(self, values: HostArray) -> float:
        """Return the largest relative error at the subgrid's spare rows, which the interpolation does not use."""
        pairs = zip(self.interpolators, self.rows, strict=True)
        again = kron_apply([None if matrix is None else matrix[rows] for matrix, rows in pairs], values[None])[0]
        return float(np.max(np.abs(again - values) / np.maximum(values, np.finfo(values.dtype).tiny)))


def draw_skeleton(targets: Targets) -> Skeleton | None:
    """Return a subgrid that fixes any draw of the prior to seven digits, or None if none is much smaller."""
    return _skeleton(targets, 1, 0)


def variance_skeletons(targets: Targets) -> Iterator[Skeleton]:
    """Yield ever finer subgrids for the variance, while they are much smaller than the grid.

    A variance is a sum of products of two smooth functions, so it holds waves of twice their frequency,
    as the fourth power of a squared-exponential kernel does.
    """
    power = 4
    while power <= 256 and (skeleton := _skeleton(targets, power, _CHECKS)) is not None:
        yield skeleton
        power *= 3


def _skeleton(targets: Targets, power: int, checks: int) -> Skeleton | None:
    if max(targets.shape) > _LONGEST_AXIS:
        return None
    priors = targets.prior()
    rows, interpolators, nearest = zip(
        *(_axis_skeleton([term[axis] for term in priors], power, checks) for axis in range(len(targets.shape))),
        strict=True,
    )
    if math.prod(map(len, rows)) > math.prod(targets.shape) / 2:
        return None

    def cut(matrices: Sequence[Sequence[HostArray]]) -> list[list[HostArray]]:
        return [[matrix[kept] for matrix, kept in zip(term, rows, strict=True)] for term in matrices]

    prior = [[matrix[np.ix_(kept, kept)] for matrix, kept in zip(term, rows, strict=True)] for term in priors]
    subgrid = Targets(as_factors(cut(targets.cross)), cut(targets.diagonals), prior.copy, scattered=False)
    return Skeleton(subgrid, rows, interpolators, nearest)


def _axis_skeleton(
    priors: Sequence[HostArray], power: int, checks: int
) -> tuple[np.ndarray, HostArray | None, HostArray | None]:
    length = len(priors[0])
    units = [correlations(prior) for prior in priors]
    # Products also vary as the prior variances do, where a kernel is not stationary.
    scales = [
        (np.diagonal(prior) / max(prior.max(), np.finfo(float).tiny)) ** (0.5 if power == 1 else 1) for prior in priors
    ]
    kernel = sum(np.outer(scale, scale) * matrix**power for scale, matrix in zip(scales, units, strict=True))
    root, pivots = pivoted_root(np.asarray(kernel), _PRECISION * power * len(priors))
    if not 0 < len(pivots) < WHOLE_SHARE * length - checks:
        return np.arange(length), None, None
    weights = np.linalg.solve(root[pivots].T, root.T).T
    others = np.setdiff1d(np.arange(length), pivots)
    spare = others[np.linspace(0, len(others) - 1, checks).astype(int)]
    rows = np.concatenate([pivots, spare])
    closest = np.argmax(np.sum(units, axis=0)[:, rows], axis=1)
    return rows, np.hstack([weights, np.zeros((length, checks))]), np.eye(len(rows))[closest]
