"""Trains that are never formed: operator products, Hadamard products, and weighted sums of them.

All that rounding, norms and inner products need of a train is to multiply one of its cores by a
matrix from the left or from the right. A chain does that from the cores of its parts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend
from ttgp.protocols import Array
from ttgp.tt.scaling import ZERO_EXPONENT, comfortable, exponent_range, largest_entry, normalised, shifted

_UNCHECKED_BYTES = 2**27  # asking how much memory is free would slow the many smaller contractions


class Chain(Protocol):
    """A train of cores (r, n, r'), times ``2**exponent``."""

    shape: tuple[int, ...]
    ranks: tuple[int, ...]
    exponent: int

    def from_left(self, k: int, matrix: Array) -> Array:
        """Contract core k with a matrix (m, r), giving (m n, r')."""

    def from_right(self, k: int, matrix: Array) -> Array:
        """Contract core k with a matrix (r', m), giving (r, n m)."""


class Stored:
    """A chain whose cores exist. Cores of extreme size hand their scale to the exponent."""

    def __init__(self, cores: Sequence[Array], backend: Backend, exponent: int = 0) -> None:
        self.backend = backend
        self.cores = list(cores)
        self.exponent = exponent
        self.shape = tuple(math.prod(core.shape[1:-1]) for core in cores)
        self.ranks = (1, *(core.shape[-1] for core in cores))
        for k, core in enumerate(cores):
            own = math.frexp(largest_entry(core, backend))[1]
            if not comfortable(own, backend):
                self.cores[k] = shifted(core, -own)
                self.exponent += own

    def from_left(self, k: int, matrix: Array) -> Array:
        reshape = self.backend.xp.reshape
        return reshape(matrix @ reshape(self.cores[k], (self.ranks[k], -1)), (-1, self.ranks[k + 1]))

    def from_right(self, k: int, matrix: Array) -> Array:
        reshape = self.backend.xp.reshape
        return reshape(reshape(self.cores[k], (-1, self.ranks[k + 1])) @ matrix, (self.ranks[k], -1))


class _Product:
    """Two trains multiplied core by core. The first one's rank index is the slower."""

    def __init__(self, first: Stored, second: Stored) -> None:
        self.xp = first.backend.xp
        self.first, self.second = first.cores, second.cores
        self.exponent = first.exponent + second.exponent
        self.shape = tuple(core.shape[1] for core in first.cores)
        self.ranks = tuple(a * b for a, b in zip(first.ranks, second.ranks, strict=True))


class Applied(_Product):
    """An operator times a train."""

    def from_left(self, k: int, matrix: Array) -> Array:
        reshape, permute = self.xp.reshape, self.xp.permute_dims
        (a, rows, n, b), (r, _, s) = self.first[k].shape, self.second[k].shape
        partial = reshape(matrix, (-1, r)) @ reshape(self.second[k], (r, n * s))
        operator = reshape(permute(self.first[k], (1, 3, 0, 2)), (rows * b, a * n))
        return reshape(operator @ reshape(partial, (-1, a * n, s)), (-1, b * s))

    def from_right(self, k: int, matrix: Array) -> Array:
        reshape, permute = self.xp.reshape, self.xp.permute_dims
        (a, rows, n, b), (r, _, s) = self.first[k].shape, self.second[k].shape
        by_train = reshape(permute(reshape(matrix, (b, s, -1)), (1, 0, 2)), (s, -1))
        partial = reshape(reshape(self.second[k], (r * n, s)) @ by_train, (r, n * b, -1))
        product = reshape(self.first[k], (a * rows, n * b)) @ partial
        return reshape(permute(reshape(product, (r, a, -1)), (1, 0, 2)), (a * r, -1))


class Hadamard(_Product):
    """The entrywise product of two trains."""

    def from_left(self, k: int, matrix: Array) -> Array:
        reshape, permute = self.xp.reshape, self.xp.permute_dims
        (a, n, b), (r, _, s) = self.first[k].shape, self.second[k].shape
        partial = reshape(reshape(matrix, (-1, r)) @ reshape(self.second[k], (r, n * s)), (-1, a, n, s))
        return reshape(permute(self.first[k], (1, 2, 0)) @ permute(partial, (0, 2, 1, 3)), (-1, b * s))

    def from_right(self, k: int, matrix: Array) -> Array:
        reshape, permute = self.xp.reshape, self.xp.permute_dims
        (a, n, b), (r, _, s) = self.first[k].shape, self.second[k].shape
        partial = reshape(reshape(self.second[k], (r * n, s)) @ reshape(matrix, (b, s, -1)), (b, r, n, -1))
        product = permute(self.first[k], (1, 0, 2)) @ reshape(permute(partial, (2, 0, 1, 3)), (n, b, -1))
        return reshape(permute(reshape(product, (n, a * r, -1)), (1, 0, 2)), (a * r, -1))


class ColumnSquares(_Product):
    """The sums of the squares of an operator's columns."""

    def __init__(self, operator: Stored) -> None:
        super().__init__(operator, operator)
        self.shape = tuple(core.shape[2] for core in operator.cores)

    def from_left(self, k: int, matrix: Array) -> Array:
        return self.xp.reshape(self._through(self.first[k], matrix), (-1, self.ranks[k + 1]))

    def from_right(self, k: int, matrix: Array) -> Array:
        through = self._through(self.xp.permute_dims(self.first[k], (3, 1, 2, 0)), matrix.T)
        return self.xp.reshape(self.xp.permute_dims(through, (2, 1, 0)), (self.ranks[k], -1))

    def _through(self, core: Array, matrix: Array) -> Array:
        """Carry each row of the matrix across each column of the core, giving (m, columns, r' r')."""
        reshape, (r, rows, columns, s), parts = self.xp.reshape, core.shape, []
        for column in range(columns):
            own = reshape(core[:, :, column, :], (r * rows, s))
            opened = reshape(reshape(matrix, (-1, r)) @ reshape(own, (r, rows * s)), (-1, r * rows, s))
            parts.append(reshape(own.T @ opened, (-1, s * s)))
        return self.xp.stack(parts, axis=1)


@dataclass(frozen=True)
class Frame:
    """One side of a sum, reduced to a matrix (m, r) at a bond. Each term's columns have their own exponent."""

    matrix: Array
    exponents: NDArray[np.int64]


class ChainSum:
    """A weighted sum of chains. Its cores would be block diagonal, so each block is contracted alone."""

    def __init__(self, chains: Sequence[Chain], weights: Sequence[float], backend: Backend) -> None:
        self.chains, self.weights, self.backend = chains, weights, backend
        self.shape = chains[0].shape
        self.order = len(self.shape)
        self._widths = np.array([chain.ranks for chain in chains]).T
        self._starts = np.cumsum(self._widths, axis=1) - self._widths
        self.ranks: list[int] = self._widths.sum(axis=1).tolist()
        mantissas, exponents = np.frexp(np.asarray(weights, dtype=float))
        exponents = np.where(mantissas == 0, ZERO_EXPONENT, exponents.astype(np.int64))
        self.left_end = Frame(backend.asarray(mantissas[None]), exponents + [chain.exponent for chain in chains])
        self.right_end = Frame(backend.ones((1, len(chains))), np.zeros(len(chains), dtype=np.int64))

    def grow_left(self, k: int, left: Frame) -> Frame:
        """Take core k into the frame on its left; the rows become (m, n)."""
        self._require_memory(left.matrix.shape[0] * self.shape[k] * self.ranks[k + 1])
        parts = [chain.from_left(k, block) for chain, block in self._blocks(k, left)]
        return Frame(parts[0] if len(parts) == 1 else self.backend.xp.concat(parts, axis=1), left.exponents)

    def grow_right(self, k: int, right: Frame) -> Frame:
        """Take core k into the frame on its right; the rows become (n, m)."""
        self._require_memory(right.matrix.shape[0] * self.shape[k] * self.ranks[k])
        parts = [chain.from_right(k, block.T) for chain, block in self._blocks(k + 1, right)]
        return Frame((parts[0] if len(parts) == 1 else self.backend.xp.concat(parts, axis=0)).T, right.exponents)

    def reduced(self, bond: int, grown: Frame, matrix: Array) -> Frame:
        """Return the frame with its rows compressed to ``matrix``, and every term scaled to order one."""
        backend = self.backend
        if len(self.chains) == 1:
            matrix, exponent = normalised(matrix, backend)
            return Frame(matrix, grown.exponents + exponent)
        largest = np.maximum.reduceat(backend.to_numpy(backend.xp.max(abs(matrix), axis=0)), self._starts[bond])
        exponents = np.maximum(np.frexp(largest)[1].astype(np.int64), 8 - exponent_range(backend))
        scaled = matrix * self._per_column(bond, -exponents)
        return Frame(scaled, np.where(largest == 0, ZERO_EXPONENT, grown.exponents + exponents))

    def aligned(self, bond: int, left: Frame, right: Frame) -> tuple[Array, int]:
        """Return M and e such that the sum, seen through both frames, is ``left.matrix @ M.T * 2**e``."""
        exponents = left.exponents + right.exponents
        top = int(exponents.max())
        if len(self.chains) == 1:
            return right.matrix, top
        return right.matrix * self._per_column(bond, exponents - top), top

    def _blocks(self, bond: int, frame: Frame) -> list[tuple[Chain, Array]]:
        spans = zip(self.chains, self._starts[bond].tolist(), strict=True)
        return [(chain, frame.matrix[:, start : start + chain.ranks[bond]]) for chain, start in spans]

    def _per_column(self, bond: int, exponents: NDArray[np.int64]) -> Array:
        return self.backend.asarray(np.repeat(np.ldexp(1.0, np.maximum(exponents, -2000)), self._widths[bond]))

    def _require_memory(self, entries: int) -> None:
        nbytes = 3 * entries * self.backend.itemsize
        if nbytes > _UNCHECKED_BYTES:
            what = f"Contracting a tensor train of rank {max(self.ranks)}"
            self.backend.require_memory(nbytes, what, "Round its parts with a looser tolerance or a rank cap.")


def inner_product(train: Stored, chain: Chain) -> tuple[float, int]:
    """Return the inner product as a mantissa and a binary exponent."""
    backend = train.backend
    carry, exponent = backend.ones((1, 1)), train.exponent + chain.exponent
    for k, core in enumerate(train.cores):
        unfolded = backend.xp.reshape(core, (-1, core.shape[-1]))
        carry, own = normalised(unfolded.T @ chain.from_left(k, carry), backend)
        exponent += own
    return float(carry[0, 0]), exponent
