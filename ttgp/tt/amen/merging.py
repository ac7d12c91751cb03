"""Lowers an operator's ranks exactly, by merging rank indices whose slices are multiples of each other.

A Laplacian written as D Kronecker terms comes out with ranks of 2. Rounding would do that too, but it judges
by the Frobenius norm, in which a term of low matrix rank can vanish beside the identity and still matter.
"""

import numpy as np

from ttgp.backend import Backend
from ttgp.protocols import Array, HostArray
from ttgp.tt.cores import mirrored
from ttgp.tt.implicit import Explicit


def merged(operator: Explicit) -> Explicit:
    """Return the same operator, with ranks no higher."""
    backend, xp, cores = operator.backend, operator.backend.xp, list(operator.cores)
    for _ in range(2):  # One pass starts from each end.
        for k in range(len(cores) - 1):
            kept, transfer = _distinct_columns(xp.reshape(cores[k], (-1, cores[k].shape[-1])), backend)
            if len(kept) < cores[k].shape[-1]:
                cores[k] = xp.take(cores[k], backend.asarray(kept, "int64"), axis=3)
                cores[k + 1] = xp.tensordot(backend.asarray(transfer), cores[k + 1], axes=1)
        cores = mirrored(cores, backend)
    return Explicit(cores, backend, operator.exponent)


def _distinct_columns(matrix: Array, backend: Backend) -> tuple[list[int], HostArray]:
    """Return columns, and the coefficients by which they give all the columns."""
    xp = backend.xp
    gram = backend.to_numpy(matrix.T @ matrix).astype(float)
    kept: list[int] = []
    transfer = np.zeros_like(gram)

    def multiple(i: int, j: int) -> float | None:
        if gram[i, j] ** 2 <= 0.99 * gram[i, i] * gram[j, j]:  # This cheap screen spares most exact tests.
            return None
        largest = int(xp.argmax(abs(matrix[:, i])))
        ratio = float(matrix[largest, j]) / float(matrix[largest, i])
        exact = xp.all(abs(matrix[:, j] - ratio * matrix[:, i]) <= 4 * backend.eps * abs(matrix[:, j]))
        return ratio if bool(exact) else None

    for j in range(len(gram)):
        for row, i in enumerate(kept):
            if (ratio := multiple(i, j)) is not None:
                transfer[row, j] = ratio
                break
        else:
            transfer[len(kept), j] = 1
            kept.append(j)
    return kept, transfer[: len(kept)]
