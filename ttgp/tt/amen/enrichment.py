"""The directions by which AMEn widens an orthonormal basis U.

The first are the leading left singular vectors of (I - UU') R, for the projected residual R. That is the usual choice,
but it is zero for a Kronecker sum. So the rest come from the Krylov space of the local preconditioner and R, which for
such a sum is a rational Krylov space of the operator on U's side.
"""

from collections.abc import Callable

import numpy as np

from ttgp.backend import backend_of
from ttgp.protocols import Array
from ttgp.tt.scaling import normalised
from ttgp.tt.truncation import frobenius

_LEAST_NEW = 0.5  # A unit vector that a second projection shortens to this length was only round-off.


def enrichment(
    basis: Array, residual: Array, count: int, precondition: Callable[[Array], Array], rng: np.random.Generator
) -> Array:
    """Return ``count`` orthonormal columns that are orthogonal to a basis (m, r), given the residual (m, w)."""
    backend, (rows, rank) = backend_of(basis), basis.shape

    def widened(candidates: Array, least: float = 0.0) -> Array:
        room = rank + count - basis.shape[1]
        new = leading_outside(basis, leading_outside(basis, candidates, room, least), room, _LEAST_NEW)
        return backend.xp.concat([basis, new], axis=1)

    last = normalised(residual, backend)[0]
    basis = widened(last, backend.eps**0.5 * frobenius(last, backend))
    while (known := basis.shape[1]) < rank + count:
        basis = widened(normalised(precondition(last), backend)[0])
        if basis.shape[1] == known:
            basis = widened(backend.asarray(rng.uniform(-1, 1, (rows, rank + count - known))))
        last = basis[:, known:]
    return basis[:, rank:]


def leading_outside(basis: Array, matrix: Array, count: int, least: float = 0.0) -> Array:
    """Return at most ``count`` leading left singular vectors of (I - UU') matrix, with values above ``least``.

    They come from the Gram matrix, so it takes a second call to make them orthonormal to rounding error.
    """
    backend = backend_of(matrix)
    if not matrix.shape[1]:
        return matrix
    matrix = matrix - basis @ (basis.T @ matrix)
    values, vectors = np.linalg.eigh(backend.to_numpy(matrix.T @ matrix).astype(float, copy=False))
    kept = np.flatnonzero(values > max(least**2, 100 * backend.eps * values[-1], backend.eps**4))[-count:]
    return matrix @ backend.asarray(vectors[:, kept] / np.sqrt(values[kept]))
