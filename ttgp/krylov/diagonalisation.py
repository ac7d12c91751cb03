"""One step of joint diagonalisation, from which the Kronecker preconditioners are built."""

import numpy as np

from ttgp.protocols import HostArray

_SHORTEST_STEP = 2.0**-10  # a direction that gains nothing even at this length is rounding error
_LEAST_CURVATURE = 1e-9  # for a pair of columns that every matrix scales alike, whose step would be 0 / 0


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


def is_diagonal(stack: HostArray, eps: float) -> bool:
    """Return whether nothing but rounding error lies beside the diagonals of matrices (R, n, n)."""
    beside = np.abs(stack * (1 - np.eye(stack.shape[1]))).max(axis=(1, 2))
    return bool(np.all(beside <= stack.shape[1] * eps * np.abs(stack).max(axis=(1, 2))))


def fixed_signs(columns: HostArray) -> HostArray:
    """Return vectors with signs that rounding does not choose, so that a seed means the same probes anywhere."""
    irregular = np.sin(np.arange(1.0, len(columns) + 1) ** 2)
    return columns * np.where(irregular @ columns < 0, -1.0, 1.0)
