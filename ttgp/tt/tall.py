"""Factors of tall matrices from Gram matrices, which run at the speed of matrix products where QR does not.

One Gram matrix loses half the digits, so it is trusted only if it proves to be well conditioned. Otherwise the
columns are rotated onto its eigenvectors. That sorts them by size, and leaves those below √eps unresolved;
a second Gram matrix, of the columns scaled to one, resolves these to √eps of their size, which is eps.
"""

from typing import NamedTuple

from ttgp.backend import Backend
from ttgp.protocols import Array
from ttgp.tt.scaling import exponent_range

_LEAST_COLUMNS, _LEAST_ASPECT = 48, 16
_WELL_CONDITIONED = 50.0
"""The largest condition number of a Gram matrix that is used as it is. Round-off grows by that factor."""


class _Gram(NamedTuple):
    """The column norms of a matrix, and the eigenpairs of its Gram matrix after scaling by them."""

    norms: Array
    values: Array
    vectors: Array

    @property
    def well_conditioned(self) -> bool:
        return float(self.values[-1]) < _WELL_CONDITIONED * float(self.values[0])

    def factor(self) -> Array:
        return abs(self.values[:, None]) ** 0.5 * self.vectors.T * self.norms


def _gram(matrix: Array, backend: Backend) -> _Gram | None:
    """Return None where QR is as quick, or where the squares of some column may have underflowed."""
    rows, columns = matrix.shape
    if columns < _LEAST_COLUMNS or rows < _LEAST_ASPECT * columns:
        return None
    gram = matrix.T @ matrix
    norms = backend.xp.linalg.diagonal(gram) ** 0.5
    if float(backend.xp.min(norms)) < 2.0 ** (-exponent_range(backend) // 3):
        return None
    return _Gram(norms, *backend.eigh(gram / norms / norms[:, None]))


def square_factor(matrix: Array, backend: Backend) -> Array:
    """Return F (n, n) with ``matrix = Q F`` for an orthonormal Q, given a matrix (m, n) of moderate scale, m ≥ n."""
    if (first := _gram(matrix, backend)) is not None:
        if first.well_conditioned:
            return first.factor()
        if (second := _gram(matrix @ (first.vectors / first.norms[:, None]), backend)) is not None:
            return second.factor() @ (first.vectors.T * first.norms)
    return backend.triangular_factor(matrix)


def orthonormal(matrix: Array, backend: Backend) -> Array:
    """Return orthonormal columns with the range of a matrix (m, n) of moderate scale, m ≥ n."""
    pair = invertible_factor(matrix, backend)
    return backend.qr(matrix)[0] if pair is None else matrix @ pair[1]


def invertible_factor(matrix: Array, backend: Backend) -> tuple[Array, Array] | None:
    """Return the square factor and its inverse, which gives Q; or None unless one Gram matrix yields both."""
    gram = _gram(matrix, backend)
    if gram is None or not gram.well_conditioned:
        return None
    return gram.factor(), gram.vectors / gram.norms[:, None] / gram.values**0.5
