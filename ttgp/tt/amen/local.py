"""The operator that one core sees when all others are fixed."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ttgp.backend import Backend
from ttgp.krylov.diagonalisation import is_diagonal
from ttgp.protocols import Array, HostArray


class OperatorCore:
    """A core (a, rows, columns, b) of an operator, with what every local system on it needs."""

    def __init__(self, array: Array, backend: Backend, shared: list[HostArray] | None = None) -> None:
        self.array, self.backend, self._shared = array, backend, [] if shared is None else shared
        a, rows, columns, b = array.shape
        self._matrix = backend.xp.reshape(backend.xp.permute_dims(array, (1, 3, 0, 2)), (rows * b, a * columns))

    def mirrored(self) -> "OperatorCore":
        """Return the core as seen from the other end of the train."""
        return OperatorCore(self.backend.xp.permute_dims(self.array, (3, 1, 2, 0)), self.backend, self._shared)

    @cached_property
    def slices(self) -> HostArray:
        """The symmetric parts of its matrices, (a × b, n, n)."""
        core = self.backend.to_numpy(self.array).astype(float, copy=False)
        return symmetric_parts(core.transpose(0, 3, 1, 2).reshape(-1, *core.shape[1:3]))

    @cached_property
    def eigenbasis(self) -> tuple[HostArray, HostArray] | None:
        """The eigenvectors that all slices share and the slices in them, or None if they do not commute."""
        if not self._shared:
            sizes = np.abs(self.slices).max(axis=(1, 2)).clip(np.finfo(float).tiny)[:, None, None]
            # Unequal weights keep the eigenvalues of the mix apart.
            mix = np.tensordot(np.sqrt(np.arange(2, len(sizes) + 2)), self.slices / sizes, 1)
            self._shared.append(np.linalg.eigh(mix)[1])
        basis = self._shared[0]
        rotated = basis.T @ self.slices @ basis
        return (basis, rotated) if is_diagonal(rotated, self.backend.eps) else None

    def apply(self, left: Array, x: Array) -> Array:
        """Apply a frame (test, a, r) and this core to x (r, n, r'), giving (test × n, b × r').

        The middle axis of x may hold several right sides for each of the core's columns, as the faster index.
        """
        xp, (rank, size, after), (_, _, columns, width) = self.backend.xp, x.shape, self.array.shape
        partial = xp.reshape(left, (-1, rank)) @ xp.reshape(x, (rank, -1))
        product = self._matrix @ xp.reshape(partial, (left.shape[0], self._matrix.shape[1], -1))
        if size > columns:
            product = xp.permute_dims(xp.reshape(product, (-1, width, size // columns, after)), (0, 2, 1, 3))
        return xp.reshape(product, (-1, width * after))


def symmetric_parts(stack: HostArray) -> HostArray:
    """Return those of a stack of matrices."""
    return np.ascontiguousarray((stack + stack.mT) / 2)


class LocalOperator:
    """The sum over a and b of ``left[:, a, :] ⊗ core[a, :, :, b] ⊗ right[:, b, :]``."""

    def __init__(self, left: Array, middle: OperatorCore, right: Array) -> None:
        self.left, self.middle, self.right, self.backend = left, middle, right, middle.backend

    def __call__(self, x: Array) -> Array:
        reshape, tests = self.backend.xp.reshape, self.right.shape[0]
        return reshape(
            self.middle.apply(self.left, x) @ reshape(self.right, (tests, -1)).T, (self.left.shape[0], -1, tests)
        )

    def of_leading_terms(self, columns: Array, rows: Array) -> Callable[[int], Array]:
        """Return the map from k to the unfolded product with ``columns[:, :k] @ rows[:k]``; the work is shared."""
        reshape, permute = self.backend.xp.reshape, self.backend.xp.permute_dims
        terms, (tests, width, _) = columns.shape[1], self.right.shape
        first = reshape(
            self.middle.apply(self.left, reshape(columns, (self.left.shape[2], -1, terms))), (-1, width, terms)
        )
        first = reshape(permute(first, (0, 2, 1)), (-1, terms * width))
        second = reshape(rows @ reshape(permute(self.right, (2, 1, 0)), (rows.shape[1], -1)), (-1, tests))
        return lambda k: first[:, : k * width] @ second[: k * width, :]

    def to_dense(self) -> Array:
        """Return the matrix."""
        xp = self.backend.xp
        full = xp.tensordot(
            xp.tensordot(self.left, self.middle.array, axes=((1,), (0,))), self.right, axes=((4,), (1,))
        )
        size = self.left.shape[0] * self.middle.array.shape[1] * self.right.shape[0]
        return xp.reshape(xp.permute_dims(full, (0, 2, 4, 1, 3, 5)), (size, -1))
