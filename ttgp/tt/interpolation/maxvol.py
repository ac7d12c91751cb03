"""Rows of a tall matrix that interpolate the others stably."""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ttgp.backend.threads import one_host_thread
from ttgp.protocols import HostArray

_LARGEST_COEFFICIENT = 1.05  # the usual choice (Goreinov et al., "How to find a good submatrix", 2010)


def maxvol(basis: HostArray) -> tuple[NDArray[np.int64], HostArray]:
    """Return r rows of a matrix (m, r) of full rank, and the small coefficients ``basis @ inv(basis[rows])``."""
    with one_host_thread():  # SciPy's threads would compete with NumPy's
        rows = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]].astype(np.int64)
    coefficients = np.asarray(np.linalg.solve(basis[rows].T, basis.T).T, dtype=np.float64)
    for _ in range(10 * len(rows)):  # a safeguard: each swap raises the volume, and a few are usual
        row, column = divmod(int(np.abs(coefficients).argmax()), len(rows))
        if abs(pivot := coefficients[row, column]) <= _LARGEST_COEFFICIENT:
            break
        change = coefficients[row] / pivot
        change[column] -= 1 / pivot
        coefficients -= np.outer(coefficients[:, column], change)
        rows[column] = row
    return rows, coefficients
