"""The operator that one core sees when all others are fixed: Σ_ab L_a ⊗ M_ab ⊗ R_b.

M_ab are the matrices in one core of A. The interfaces L_a and R_b are A's projections on the cores to each side.
"""

import math
from functools import cached_property, reduce
from operator import add

import numpy as np

from ttgp.backend import Backend
from ttgp.krylov.diagonalisation import common_eigenvectors, is_diagonal
from ttgp.protocols import Array, HostArray

_CALL_FLOPS = 3e5  # One call to the array library takes about as long as this many operations of a product.


class _Matrices:
    """The matrices (a, b, n, n) of an operator's core, analysed once for the sweeps in both directions."""

    def __init__(self, core: Array, backend: Backend) -> None:
        self._core, self._backend, self.shape = core, backend, (core.shape[0], core.shape[3], core.shape[1])

    @cached_property
    def _on_host(self) -> HostArray:
        return np.ascontiguousarray(self._backend.to_numpy(self._core).transpose(0, 3, 1, 2), dtype=float)

    @cached_property
    def blocks(self) -> dict[tuple[int, int], Array]:
        """Those that are not zero, with the diagonal ones as columns (n, 1)."""
        blocks = {}
        for a, b in np.argwhere(self._on_host.any(axis=(2, 3))).tolist():
            matrix = self._on_host[a, b]
            is_dense = np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal())
            blocks[a, b] = self._backend.asarray(matrix if is_dense else matrix.diagonal()[:, None].copy())
        return blocks

    @cached_property
    def symmetric(self) -> HostArray:
        return symmetric_parts(self._on_host)

    @cached_property
    def eigenbasis(self) -> tuple[HostArray, HostArray, bool]:
        stack = self.symmetric.reshape(-1, *self.symmetric.shape[2:])
        sizes = np.abs(stack).max(axis=(1, 2))
        live = np.flatnonzero(sizes > np.finfo(float).tiny)
        # Unequal weights keep the eigenvalues of the mix apart.
        basis = np.linalg.eigh(np.tensordot(np.sqrt(live + 2.0) / sizes[live], stack[live], 1))[1]
        rotated = np.zeros_like(stack)
        rotated[live] = basis.T @ stack[live] @ basis
        return basis, rotated.reshape(self.symmetric.shape), is_diagonal(rotated[live], self._backend.eps)

    @cached_property
    def eigenvectors(self) -> tuple[Array, Array, Array] | None:
        return common_eigenvectors(self._on_host.reshape(-1, *self._on_host.shape[2:]), self._backend.eps)


class OperatorCore:
    """A core (a, rows, columns, b) of an operator, with what every local system on it needs."""

    def __init__(self, array: Array, backend: Backend, mirror_of: "OperatorCore | None" = None) -> None:
        self.array, self.backend = array, backend
        self._matrices: _Matrices = _Matrices(array, backend) if mirror_of is None else mirror_of._matrices
        self._is_mirrored: bool = mirror_of is not None and not mirror_of._is_mirrored

    def mirrored(self) -> "OperatorCore":
        """Return the core as seen from the other end of the train."""
        return OperatorCore(self.backend.xp.permute_dims(self.array, (3, 1, 2, 0)), self.backend, self)

    @cached_property
    def slices(self) -> HostArray:
        """The symmetric parts of its matrices, (a × b, n, n)."""
        return self._stacked(self._matrices.symmetric)

    @cached_property
    def eigenbasis(self) -> tuple[HostArray, HostArray, bool]:
        """The eigenvectors of a mix of the slices, the slices in that basis, and whether they are all diagonal."""
        basis, rotated, commute = self._matrices.eigenbasis
        return basis, self._stacked(rotated), commute

    @cached_property
    def eigenvectors(self) -> tuple[Array, Array, Array] | None:
        """The `common_eigenvectors` of its matrices themselves, which need not be symmetric."""
        if (found := self._matrices.eigenvectors) is None:
            return None
        return *found[:2], self._stacked(found[2].reshape(*self._matrices.shape))

    def apply(self, left: Array, x: Array) -> Array:
        """Apply an interface (test, a, r) and this core to x (r, n, r'), giving (test × n, b × r').

        The middle axis of x may hold several right sides for each of the core's columns, as the faster index.
        """
        xp, (rank, size, after), (terms, _, columns, width) = self.backend.xp, x.shape, self.array.shape
        reshape, tests, x = xp.reshape, left.shape[0], xp.reshape(x, (rank, -1))
        if tests * (size // columns) * after > self._least_vectors:
            partial = reshape(reshape(xp.permute_dims(left, (1, 0, 2)), (-1, rank)) @ x, (terms, tests, columns, -1))
            sums = [
                reduce(add, [m * partial[a, ...] if m.shape[1] == 1 else m @ partial[a, ...] for a, m in column])
                for column in self._columns
            ]
            product = xp.concat(sums, axis=2)
        else:
            product = self._matrix @ reshape(reshape(left, (-1, rank)) @ x, (tests, terms * columns, -1))
        if size > columns:
            product = xp.permute_dims(reshape(product, (-1, width, size // columns, after)), (0, 2, 1, 3))
        return reshape(product, (-1, width * after))

    def _stacked(self, matrices: HostArray) -> HostArray:
        return (matrices.swapaxes(0, 1) if self._is_mirrored else matrices).reshape(-1, *matrices.shape[2:])

    @cached_property
    def _matrix(self) -> Array:
        xp, (a, rows, columns, b) = self.backend.xp, self.array.shape
        return xp.reshape(xp.permute_dims(self.array, (1, 3, 0, 2)), (rows * b, a * columns))

    @cached_property
    def _columns(self) -> list[list[tuple[int, Array]]]:
        """For each b, at least one pair of an a and its block."""
        columns: list[list[tuple[int, Array]]] = [[] for _ in range(self.array.shape[3])]
        for (a, b), block in self._matrices.blocks.items():
            columns[a if self._is_mirrored else b].append((b if self._is_mirrored else a, block))
        return [column or [(0, self.backend.zeros((self.array.shape[1], 1)))] for column in columns]

    @cached_property
    def _least_vectors(self) -> float:
        """The number of vectors from which it pays to skip the zero matrices and to scale by the diagonal ones."""
        (a, size, _, b), blocks = self.array.shape, self._matrices.blocks.values()
        saved = 2 * size**2 * (a * b - sum(block.shape[1] > 1 for block in blocks))
        return _CALL_FLOPS * len(blocks) / saved if saved else math.inf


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

    def to_dense(self) -> Array:
        """Return the matrix."""
        xp = self.backend.xp
        full = xp.tensordot(
            xp.tensordot(self.left, self.middle.array, axes=((1,), (0,))), self.right, axes=((4,), (1,))
        )
        size = self.left.shape[0] * self.middle.array.shape[1] * self.right.shape[0]
        return xp.reshape(xp.permute_dims(full, (0, 2, 4, 1, 3, 5)), (size, -1))
