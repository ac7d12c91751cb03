"""Rows of a tall matrix that interpolate the others stably."""

import numpy as np
from numpy.typing import NDArray

from ttgp.protocols import HostArray

_LARGEST_COEFFICIENT = 1.05  # the usual choice (Goreinov et al., "How to find a good submatrix", 2010)


def maxvol(basis: HostArray) -> tuple[NDArray[np.int64], HostArray]:
    """Return r rows of a matrix (m, r) of full rank, and the small coefficients ``basis @ inv(basis[rows])``."""
    rows = _pivots(basis)
    coefficients = np.asarray(np.linalg.solve(basis[rows].T, basis.T).T, dtype=np.float64)
    for _ in range(10 * len(rows)):
        row, column = divmod(int(np.abs(coefficients).argmax()), len(rows))
        if abs(pivot := coefficients[row, column]) <= _LARGEST_COEFFICIENT:
            break
        change = coefficients[row] / pivot
        change[column] -= 1 / pivot
        coefficients -= np.outer(coefficients[:, column], change)
        rows[column] = row
    return rows, coefficients


def _pivots(basis: HostArray) -> NDArray[np.int64]:
    """Choose, one at a time, the row farthest from the span of those before."""
    rank = basis.shape[1]
    distances, directions = np.sum(basis**2, axis=1), np.zeros((rank, rank))
    rows = np.zeros(rank, dtype=np.int64)
    for k in range(rank):
        rows[k] = distances.argmax()
        direction = basis[rows[k]] - directions[:k].T @ (directions[:k] @ basis[rows[k]])
        directions[k] = direction / np.linalg.norm(direction)
        distances -= (basis @ directions[k]) ** 2
    return rows
