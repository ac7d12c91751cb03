"""Orthogonal joint diagonalisation of the terms on each axis, without a pass over the grid.

The bases minimise Hadamard's bound Σ log(1 + κ) on the log-determinant, where κ is the signal's diagonal in them, by
Jacobi rotations. The kronecker engine lets its bases lose orthogonality. Beyond memory that would not pay: nearly every
cell holds noise alone, and any skew would make all of them contribute to what must be estimated.
"""

from collections.abc import Sequence

import numpy as np

from ttgp.engines.tt.diagonal import Cells
from ttgp.preconditioning.kronecker.axes import Whitening, orthogonal_bases, rotate
from ttgp.protocols import HostArray

_CELLS = 4096  # This many cells give the weights. Each stands for whole fibres, so few are enough.
_SWEEPS = 10  # At most this many sweeps are made, though the gains usually fall below the threshold sooner.
_STEPS = 4  # One axis takes this many steps, after which its weights are out of date.
_ENOUGH = 1e-3  # A sweep that lowers the bound by less than this share is the last.


def refined_orthogonal(stacks: Sequence[HostArray]) -> Whitening:
    """Return orthogonal bases that lower the bound Σ log(1 + κ); for one term the eigenvectors are exact."""
    start = rotate(stacks, orthogonal_bases(stacks))
    if len(stacks[0]) <= 2:
        return start
    bases, rotated = list(start.bases), list(start.rotated)
    for _ in range(_SWEEPS):
        cells, gain = Cells.draw(rotated, _CELLS, np.random.default_rng(0)), 0.0
        for axis, basis in enumerate(bases):
            rotation, own_gain = _best_rotation(rotated[axis][:-1], cells.axis_weights(axis))
            bases[axis], rotated[axis] = basis @ rotation, rotation.T @ rotated[axis] @ rotation
            gain += own_gain
        if gain <= _ENOUGH * cells.bound([])[0][0]:
            break
    return rotate(stacks, bases)


def _best_rotation(stack: HostArray, weights: HostArray) -> tuple[HostArray, float]:
    """Return a rotation that lowers the weighted sum of the diagonals, and by how much.

    That sum is the bound's tangent, and the bound is concave in the diagonals, so it falls at least as far.
    """
    identity = total = np.eye(stack.shape[1])
    first = value = _weighted(stack, weights)
    for _ in range(_STEPS):
        step = _newton_angles(stack, weights)
        for length in 0.5 ** np.arange(1, 9):
            rotation = np.linalg.solve(identity - length * step, identity + length * step)  # Cayley's transform
            rotated = rotation.T @ stack @ rotation
            if (trial := _weighted(rotated, weights)) < value:
                stack, total, value = rotated, total @ rotation, trial
                break
        else:
            break
    return total, first - value


def _newton_angles(stack: HostArray, weights: HostArray) -> HostArray:
    """Return Jacobi's angle, by which to rotate each pair of columns if it were alone, held below half a radian."""
    mixed = np.einsum("ri,rij->ij", weights, stack)
    swapped = weights.T @ np.diagonal(stack, axis1=1, axis2=2)
    own = np.diagonal(swapped)
    slope, curvature = mixed - mixed.T, swapped + swapped.T - own - own[:, None]
    return np.asarray(slope / np.maximum(np.abs(curvature), 2 * np.abs(slope) + 1e-300))


def _weighted(stack: HostArray, weights: HostArray) -> float:
    return float(np.sum(weights * np.diagonal(stack, axis1=1, axis2=2)))
