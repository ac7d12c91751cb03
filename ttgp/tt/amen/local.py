"""The operator that one core sees when all others are fixed."""

from collections.abc import Callable

from ttgp.backend import Backend
from ttgp.protocols import Array


class HalfOperator:
    """An operator core with the frame (test, operator rank, trial) on its left."""

    def __init__(self, left: Array, core: Array, backend: Backend) -> None:
        self.left, self.core, self.backend = left, core, backend
        a, rows, columns, b = core.shape
        self._middle = backend.xp.reshape(backend.xp.permute_dims(core, (1, 3, 0, 2)), (rows * b, a * columns))

    def half(self, x: Array) -> Array:
        """Apply the left frame and the core to x (r, n, r'), giving (test × n, b × r')."""
        reshape = self.backend.xp.reshape
        rank, _, after = x.shape
        partial = reshape(self.left, (-1, rank)) @ reshape(x, (rank, -1))
        product = self._middle @ reshape(partial, (self.left.shape[0], -1, after))
        return reshape(product, (-1, self.core.shape[3] * after))


class LocalOperator(HalfOperator):
    """The sum over a and b of ``left[:, a, :] ⊗ core[a, :, :, b] ⊗ right[:, b, :]``."""

    def __init__(self, left: Array, core: Array, right: Array, backend: Backend) -> None:
        super().__init__(left, core, backend)
        self.right = right

    def __call__(self, x: Array) -> Array:
        reshape, tests = self.backend.xp.reshape, self.right.shape[0]
        return reshape(self.half(x) @ reshape(self.right, (tests, -1)).T, (self.left.shape[0], -1, tests))

    def of_leading_terms(self, columns: Array, rows: Array) -> Callable[[int], Array]:
        """Return the map from k to the unfolded product with ``columns[:, :k] @ rows[:k]``; the work is shared."""
        reshape, permute = self.backend.xp.reshape, self.backend.xp.permute_dims
        terms, (tests, width, _) = columns.shape[1], self.right.shape
        first = reshape(self.half(reshape(columns, (self.left.shape[2], -1, terms))), (-1, width, terms))
        first = reshape(permute(first, (0, 2, 1)), (-1, terms * width))
        second = reshape(rows @ reshape(permute(self.right, (2, 1, 0)), (rows.shape[1], -1)), (-1, tests))
        return lambda k: first[:, : k * width] @ second[: k * width, :]

    def to_dense(self) -> Array:
        """Return the matrix."""
        xp = self.backend.xp
        full = xp.tensordot(xp.tensordot(self.left, self.core, axes=((1,), (0,))), self.right, axes=((4,), (1,)))
        size = self.left.shape[0] * self.core.shape[1] * self.right.shape[0]
        return xp.reshape(xp.permute_dims(full, (0, 2, 4, 1, 3, 5)), (size, -1))
