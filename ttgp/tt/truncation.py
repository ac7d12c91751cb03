"""TT-SVD and TT-rounding: a truncated SVD of one unfolding after another (Oseledets, 2011).

If bond k discards singular values of norm δ_k, the whole error is at most √(Σ δ_k²), so the bonds share one budget.
"""

import math
from collections.abc import Sequence

import numpy as np

from ttgp.backend import Backend
from ttgp.protocols import Array
from ttgp.tt.tall import exceeds, inverse, invertible_factor, orthonormal, square_factor

_SMALL_MATRIX = 4096  # Up to this many entries, a plain SVD is quicker than factoring first.


def frobenius(array: Array, backend: Backend) -> float:
    """Return the Euclidean norm of an array of moderate scale."""
    flat = backend.xp.reshape(array, (-1,))
    return math.sqrt(float(flat @ flat))


class Truncation:
    """Cuts the bonds of one train in turn. What a bond leaves of its share passes to the later ones.

    The errors of successive bonds are orthogonal, so their squares add up to at most ``tol**2``.
    """

    def __init__(self, tol: float, max_rank: int | None, bonds: int, backend: Backend) -> None:
        self._tol, self._max_rank, self._bonds, self._backend = tol, max_rank, bonds, backend
        self._lost = 0.0

    @property
    def error(self) -> float:
        """The relative error so far."""
        return math.sqrt(self._lost)

    def basis(self, matrix: Array, noise: float = 0.0) -> Array:
        """Return orthonormal columns for the part of the range to keep. Values below ``noise`` are round-off."""
        backend = self._backend
        rows, columns = matrix.shape
        if rows * columns > _SMALL_MATRIX and rows >= 2 * columns:
            # Only the kept left vectors are wanted, and they are cheaper by way of the right ones.
            _, values, right = backend.svd(square_factor(matrix, backend))
            return orthonormal(matrix @ right[: self._rank(values, noise), :].T, backend)
        if rows * columns > _SMALL_MATRIX and columns >= 2 * rows:
            matrix = square_factor(matrix.T, backend).T
        left, values, _ = backend.svd(matrix)
        return left[:, : self._rank(values, noise)]

    def basis_of_product(self, left: Array, right: Array, noise: float) -> tuple[Array, Array]:
        """Return the `basis` of ``left @ right.T``, and ``basis.T @ left``."""
        backend = self._backend
        if 2 * right.shape[0] <= left.shape[1] or (triangle := invertible_factor(left, backend)) is None:
            basis = self.basis(left @ right.T, noise)
            return basis, basis.T @ left
        small = triangle @ right.T
        if self._keeps_all(small, noise):
            self._bonds -= 1
            return left @ inverse(triangle, backend), triangle
        turn = self.basis(small, noise)
        return left @ backend.solve_triangular(triangle, turn, lower=False), turn.T @ triangle

    def _keeps_all(self, matrix: Array, noise: float) -> bool:
        """Return whether every row is plainly needed, which spares the singular values."""
        if matrix.shape[0] > min(matrix.shape[1], self._max_rank or math.inf):
            return False
        # Squaring loses half the digits, so the Gram matrix cannot vouch for values near round-off.
        share = max((self._tol**2 - self._lost) / self._bonds / (1 - self._lost), self._backend.eps**0.75)
        return exceeds(matrix @ matrix.T, max(share * frobenius(matrix, self._backend) ** 2, noise**2), self._backend)

    def _rank(self, singular_values: Array, noise: float) -> int:
        values = np.asarray(self._backend.to_numpy(singular_values), dtype=float)
        share = max(self._tol**2 - self._lost, 0.0) / self._bonds
        self._bonds -= 1
        if values[0] == 0:
            return 1
        tails = np.append(np.cumsum((values[::-1] / values[0]) ** 2)[::-1], 0.0)
        tails *= (1 - self._lost) / tails[0]
        floor = max(noise, 4 * self._backend.eps * values[0])
        rank = max(1, min(int(np.sum(tails > share)), int(np.sum(values > floor)), self._max_rank or len(values)))
        self._lost += float(tails[rank])
        return rank


def split_dense(array: Array, shape: Sequence[int], truncation: Truncation, backend: Backend) -> list[Array]:
    """Return the cores of a full array, which may be flat (TT-SVD); the last holds the norm."""
    reshape = backend.xp.reshape
    cores, rest = [], reshape(array, (1, -1))
    for size in shape[:-1]:
        unfolded = reshape(rest, (rest.shape[0] * size, -1))
        basis = truncation.basis(unfolded)
        cores.append(reshape(basis, (-1, size, basis.shape[1])))
        rest = basis.T @ unfolded
    return [*cores, reshape(rest, (-1, shape[-1], 1))]


def truncate_left_orthogonal(cores: Sequence[Array], truncation: Truncation, backend: Backend) -> list[Array]:
    """Cut the ranks of a train whose last core holds the norm; afterwards the first does."""
    reshape = backend.xp.reshape
    cores = list(cores)
    for k in range(len(cores) - 1, 0, -1):
        rank, size, after = cores[k].shape
        unfolded = reshape(cores[k], (rank, size * after))
        basis = truncation.basis(unfolded.T)
        cores[k] = reshape(basis.T, (-1, size, after))
        previous = cores[k - 1]
        cores[k - 1] = reshape(reshape(previous, (-1, rank)) @ (unfolded @ basis), (*previous.shape[:2], -1))
    return cores
