"""Factors of tall matrices from Gram matrices, which run at the speed of matrix products where QR does not.

One Gram matrix (Cholesky QR) loses half the digits, so it is trusted only if it proves to be well conditioned.
Otherwise the columns are rotated onto its eigenvectors. That sorts them by size, and leaves those below √eps
unresolved; a second Gram matrix, of the columns scaled to one, resolves these to √eps of their size, which is eps.
"""

from typing import NamedTuple

from ttgp.backend import Backend
from ttgp.errors import ConvergenceError
from ttgp.protocols import Array
from ttgp.tt.scaling import exponent_range

# QR is as quick on a matrix of fewer columns, or of fewer rows to a column, than these.
_LEAST_COLUMNS, _LEAST_ASPECT = 40, 8
# A scaled Gram matrix is trusted if its eigenvalues exceed this, as round-off grows by their inverse.
_LEAST_EIGENVALUE = 0.04


class _Gram(NamedTuple):
    """The column norms of a matrix, and its Gram matrix after scaling by them."""

    norms: Array
    scaled: Array


def _gram(matrix: Array, backend: Backend) -> _Gram | None:
    """Return None where QR is as quick, or where the squares of some column may have underflowed."""
    rows, columns = matrix.shape
    if columns < _LEAST_COLUMNS or rows < _LEAST_ASPECT * columns:
        return None
    gram = matrix.T @ matrix
    norms = backend.xp.linalg.diagonal(gram) ** 0.5
    if float(backend.xp.min(norms)) < 2.0 ** (-exponent_range(backend) // 3):
        return None
    return _Gram(norms, gram / norms / norms[:, None])


def exceeds(matrix: Array, level: float, backend: Backend) -> bool:
    """Return whether all eigenvalues of a symmetric matrix are above a level, for the price of a Cholesky factor."""
    try:
        backend.cholesky(matrix - level * backend.eye(matrix.shape[0]))
    except ConvergenceError:
        return False
    return True


def _triangle(gram: _Gram | None, backend: Backend) -> Array | None:
    """Return the matrix's triangular factor if its Gram matrix is well conditioned."""
    if gram is None or not exceeds(gram.scaled, _LEAST_EIGENVALUE, backend):
        return None
    return backend.cholesky(gram.scaled).T * gram.norms


def square_factor(matrix: Array, backend: Backend, *, economy: bool = False) -> Array:
    """Return F (n, n) with ``matrix = Q F`` for an orthonormal Q, given a matrix (m, n) of moderate scale, m ≥ n.

    With ``economy``, rows of F that hold only round-off may be left out.
    """
    xp, first = backend.xp, _gram(matrix, backend)
    if (triangle := _triangle(first, backend)) is not None:
        return triangle
    if first is None:
        return backend.triangular_factor(matrix)
    values, vectors = backend.eigh(first.scaled)
    rotated = matrix @ (vectors / first.norms[:, None])
    if economy:
        # The eigenvectors' own errors leave about this much of the largest column in a direction that is null.
        noise = (4 * backend.eps) ** 2 * float(values[-1])
        live = xp.nonzero(xp.vecdot(rotated.T, rotated.T) > noise)[0]
        rotated, vectors = xp.take(rotated, live, axis=1), xp.take(vectors, live, axis=1)
    second = _gram(rotated, backend)
    if second is None:
        factor = backend.triangular_factor(rotated)
    elif (factor := _triangle(second, backend)) is None:
        values, turn = backend.eigh(second.scaled)
        factor = abs(values[:, None]) ** 0.5 * turn.T * second.norms
    return factor @ (vectors.T * first.norms)


def orthonormal(matrix: Array, backend: Backend) -> Array:
    """Return orthonormal columns with the range of a matrix (m, n) of moderate scale, m ≥ n."""
    triangle = invertible_factor(matrix, backend)
    return backend.qr(matrix)[0] if triangle is None else matrix @ inverse(triangle, backend)


def invertible_factor(matrix: Array, backend: Backend) -> Array | None:
    """Return the triangular factor, if one Gram matrix yields it and its inverse gives Q; else None."""
    return _triangle(_gram(matrix, backend), backend)


def inverse(triangle: Array, backend: Backend) -> Array:
    """Return the inverse of an upper triangle."""
    return backend.solve_triangular(triangle, backend.eye(triangle.shape[0]), lower=False)
