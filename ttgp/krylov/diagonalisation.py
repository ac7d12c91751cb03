"""Joint diagonalisation, from which the Kronecker preconditioners are built.

Given matrices C_r, it seeks one basis W in which every W' C_r W, or every W⁻¹ C_r W, is nearly diagonal.
"""

from contextlib import suppress

import numpy as np

from ttgp.protocols import Array, HostArray

_SHORTEST_STEP = 2.0**-10  # A direction that gains nothing even at this step length is only rounding error.
_LEAST_CURVATURE = 1e-9  # This floor keeps the step finite for a pair of columns that every matrix scales alike.
_SKEW_SHARES = (
    1.0,
    0.5,
    0.25,
    0.0,
)  # These shares of the skew part are tried until the eigenvectors are well conditioned.


def improve_basis(rotated: HostArray, weights: HostArray) -> tuple[HostArray, float]:
    """Return a change of basis that brings symmetric matrices nearer to diagonal, and what it gains.

    Column i of the basis has its own positive definite mix ``C_i = Σ_r weights[r, i] rotated[r]``, and the step
    lowers ``Σ_i log(w_i' C_i w_i) - 2 log|det W|``. With weights that are the derivatives of a Kronecker sum's
    ``Σ log λ``, Jensen's inequality makes this a bound on the gain for each fibre along the axis, so the line
    search never needs the grid. The direction is the quasi-Newton one that treats each pair of columns apart.

    Parameters
    ----------
    rotated : (R, n, n)
        The matrices in the present basis.
    weights : (R, n)
    """
    diagonals = np.diagonal(rotated, axis1=1, axis2=2)
    weights = weights / np.sum(weights * diagonals, axis=0)
    slope = np.einsum("ri,rij->ij", weights, rotated)
    curvature = weights.T @ diagonals
    step = (slope - slope.T * curvature) / np.maximum(curvature * curvature.T - 1, _LEAST_CURVATURE)
    np.fill_diagonal(step, 0)
    linear = 2 * np.sum(slope * step.T, axis=1)
    quadratic = np.sum(weights * np.einsum("rij,ij->rj", rotated @ step, step), axis=0)
    identity, length = np.eye(len(step)), 1.0
    while length >= _SHORTEST_STEP:
        change = identity + length * step
        growth = length * linear + length**2 * quadratic
        if growth.min() > -1:
            gain = float(2 * np.linalg.slogdet(change)[1] - np.log1p(growth).sum())
            if gain > 0:
                return change, gain
        length /= 2
    return identity, 0.0


def common_eigenvectors(stack: HostArray, eps: float) -> tuple[Array, Array, Array] | None:
    """Return W, W⁻¹ and the diagonals (R, n) of W⁻¹ C_r W for matrices (R, n, n), or None if they do not commute.

    The results may be complex. Far from normal matrices get the eigenvectors of a more nearly symmetric one.
    """
    sizes = np.abs(stack).max(axis=(1, 2))
    live = np.flatnonzero(sizes > np.finfo(float).tiny)
    scaled = stack[live] / sizes[live, None, None]
    mix = np.tensordot(np.sqrt(live + 2.0), scaled, 1)  # Unequal weights keep its eigenvalues apart.
    if np.abs(mix @ scaled - scaled @ mix).max(initial=0.0) > eps**0.5:
        return None
    for share in _SKEW_SHARES:
        with suppress(np.linalg.LinAlgError):
            basis = np.linalg.eig((1 + share) * mix + (1 - share) * mix.T)[1]
            if np.abs(inverse := np.linalg.inv(basis)).max() < eps**-0.5:
                return basis, inverse, np.sum((inverse @ stack) * basis.T, axis=2)
    return None


def is_diagonal(stack: HostArray, eps: float) -> bool:
    """Return whether nothing but rounding error lies beside the diagonals of matrices (R, n, n)."""
    beside = np.abs(stack * (1 - np.eye(stack.shape[1]))).max(axis=(1, 2))
    return bool(np.all(beside <= stack.shape[1] * eps * np.abs(stack).max(axis=(1, 2))))


def fixed_signs(columns: HostArray) -> HostArray:
    """Return vectors with signs that rounding does not choose, so that a seed means the same probes anywhere."""
    irregular = np.sin(np.arange(1.0, len(columns) + 1) ** 2)
    return columns * np.where(irregular @ columns < 0, -1.0, 1.0)
