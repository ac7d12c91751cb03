"""Trains that are never formed: operator products, Hadamard products, and weighted sums of them.

All that rounding, norms and inner products need of a train is to multiply one of its cores by a
matrix from the left or from the right. An implicit train does that from the cores of its parts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend
from ttgp.protocols import Array
from ttgp.tt.cores import mirrored, require_entries
from ttgp.tt.scaling import ZERO_EXPONENT, exponent_range, is_moderate, largest_entry, ldexp, normalised, rescaled

_UNDERFLOW = -2000  # This binary exponent gives zero, and fits the C integer that ldexp takes.


class Implicit(Protocol):
    """A train of cores (r, n, r'), times ``2**exponent``."""

    backend: Backend
    shape: tuple[int, ...]
    ranks: tuple[int, ...]
    exponent: int

    def from_left(self, k: int, matrix: Array) -> Array:
        """Contract core k with a matrix (m, r), giving (m n, r')."""

    def from_right(self, k: int, matrix: Array) -> Array:
        """Contract core k with a matrix (r', m), giving (r, n m)."""


class Explicit:
    """A train whose cores exist. Cores of extreme size hand their scale to the exponent."""

    def __init__(self, cores: Sequence[Array], backend: Backend, exponent: int = 0) -> None:
        self.backend = backend
        self.cores = list(cores)
        self.exponent = exponent
        self.shape = tuple(math.prod(core.shape[1:-1]) for core in cores)
        self.ranks = (1, *(core.shape[-1] for core in cores))
        for k, core in enumerate(cores):
            own = math.frexp(largest_entry(core, backend))[1]
            if not is_moderate(own, backend):
                self.cores[k] = ldexp(core, -own)
                self.exponent += own

    def from_left(self, k: int, matrix: Array) -> Array:
        reshape = self.backend.xp.reshape
        return reshape(matrix @ reshape(self.cores[k], (self.ranks[k], -1)), (-1, self.ranks[k + 1]))

    def from_right(self, k: int, matrix: Array) -> Array:
        reshape = self.backend.xp.reshape
        return reshape(reshape(self.cores[k], (-1, self.ranks[k + 1])) @ matrix, (self.ranks[k], -1))

    def rescaled(self) -> list[Array]:
        """Return the cores with the exponent multiplied in."""
        return rescaled(self.cores, self.exponent, self.backend)


class ImplicitProduct:
    """The train of the cores ``Σ_j first[a, i, j, k, b] second[r, j, k, s]``, with ranks (a r, b s) and index (k i).

    ``expand`` gives a core of each factor those axes. The axis j is summed over, and k is shared.
    """

    def __init__(
        self, first: Explicit, second: Explicit, expand: Callable[[Array, Array], tuple[Array, Array]]
    ) -> None:
        self.backend, self.exponent = first.backend, first.exponent + second.exponent
        self._cores = list(map(expand, first.cores, second.cores))
        self.shape = tuple(core.shape[1] * core.shape[3] for core, _ in self._cores)
        self.ranks = tuple(a * r for a, r in zip(first.ranks, second.ranks, strict=True))

    @classmethod
    def applied(cls, operator: Explicit, train: Explicit) -> Self:
        """Return an operator times a train."""
        return cls(operator, train, lambda a, x: (a[..., None, :], x[..., None, :]))

    @classmethod
    def hadamard(cls, first: Explicit, second: Explicit) -> Self:
        """Return the entrywise product of two trains."""
        return cls(first, second, lambda x, y: (x[:, None, None, ...], y[:, None, ...]))

    @classmethod
    def column_squares(cls, operator: Explicit) -> Self:
        """Return the sums of the squares of an operator's columns."""
        return cls(operator, operator, lambda a, _: (a[:, None, ...], a))

    def from_left(self, k: int, matrix: Array) -> Array:
        return self.backend.xp.reshape(self._contracted(matrix, *self._cores[k]), (-1, self.ranks[k + 1]))

    def from_right(self, k: int, matrix: Array) -> Array:
        xp, (first, second) = self.backend.xp, (mirrored([core], self.backend)[0] for core in self._cores[k])
        product = xp.reshape(self._contracted(matrix.T, first, second), (-1, self.shape[k], self.ranks[k]))
        return xp.reshape(xp.permute_dims(product, (1, 0, 2)), (-1, self.ranks[k])).T

    def _contracted(self, matrix: Array, first: Array, second: Array) -> Array:
        """Carry a matrix (m, a r) across a pair of cores, giving (m, k, i b, s)."""
        reshape, permute = self.backend.xp.reshape, self.backend.xp.permute_dims
        (a, _, summed, shared, _), (r, _, _, s), m = first.shape, second.shape, matrix.shape[0]
        first = reshape(permute(first, (3, 1, 4, 0, 2)), (shared, -1, a * summed))
        matrix, second, parts = reshape(matrix, (-1, r)), permute(second, (0, 2, 1, 3)), []
        step = max(1, shared // summed)  # No temporary is then larger than the result.
        for start in range(0, shared, step):
            block = slice(start, min(start + step, shared))
            partial = reshape(matrix @ reshape(second[:, block, ...], (r, -1)), (m, a, -1, summed * s))
            parts.append(first[block, ...] @ reshape(permute(partial, (0, 2, 1, 3)), (m, -1, a * summed, s)))
        return parts[0] if len(parts) == 1 else self.backend.xp.concat(parts, axis=1)


@dataclass(frozen=True)
class Frame:
    """One side of a sum, reduced to a matrix (m, r) at a bond. Each term's columns have their own exponent."""

    matrix: Array
    exponents: NDArray[np.int64]


class ImplicitSum:
    """A weighted sum of trains. Its cores would be block diagonal, so each block is contracted alone."""

    def __init__(self, terms: Sequence[Implicit], weights: Sequence[float] = (1.0,)) -> None:
        backend = self.backend = terms[0].backend
        self.terms, self.weights = terms, weights
        self.shape = terms[0].shape
        self.order = len(self.shape)
        self._widths = np.array([term.ranks for term in terms]).T
        self._starts = np.cumsum(self._widths, axis=1) - self._widths
        self.ranks: list[int] = self._widths.sum(axis=1).tolist()
        mantissas, exponents = np.frexp(np.asarray(weights, dtype=float))
        exponents = np.where(mantissas == 0, ZERO_EXPONENT, exponents.astype(np.int64))
        self.left_end = Frame(backend.asarray(mantissas[None]), exponents + [term.exponent for term in terms])
        self.right_end = Frame(backend.ones((1, len(terms))), np.zeros(len(terms), dtype=np.int64))

    def grow_left(self, k: int, left: Frame) -> Frame:
        """Take core k into the frame on its left; the rows become (m, n)."""
        self._require_memory(left.matrix.shape[0] * self.shape[k] * self.ranks[k + 1])
        parts = [term.from_left(k, block) for term, block in self._blocks(k, left)]
        return Frame(parts[0] if len(parts) == 1 else self.backend.xp.concat(parts, axis=1), left.exponents)

    def grow_right(self, k: int, right: Frame) -> Frame:
        """Take core k into the frame on its right; the rows become (n, m)."""
        self._require_memory(right.matrix.shape[0] * self.shape[k] * self.ranks[k])
        parts = [term.from_right(k, block.T) for term, block in self._blocks(k + 1, right)]
        return Frame((parts[0] if len(parts) == 1 else self.backend.xp.concat(parts, axis=0)).T, right.exponents)

    def reduced(self, bond: int, grown: Frame, matrix: Array) -> Frame:
        """Return the frame with its rows compressed to ``matrix``, and every term scaled to order one."""
        backend = self.backend
        if len(self.terms) == 1:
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
        if len(self.terms) == 1:
            return right.matrix, top
        return right.matrix * self._per_column(bond, exponents - top), top

    def _blocks(self, bond: int, frame: Frame) -> list[tuple[Implicit, Array]]:
        spans = zip(self.terms, self._starts[bond].tolist(), strict=True)
        return [(term, frame.matrix[:, start : start + term.ranks[bond]]) for term, start in spans]

    def _per_column(self, bond: int, exponents: NDArray[np.int64]) -> Array:
        return self.backend.asarray(np.repeat(np.ldexp(1.0, np.maximum(exponents, _UNDERFLOW)), self._widths[bond]))

    def _require_memory(self, entries: int) -> None:
        what = f"Contracting a tensor train of rank {max(self.ranks)}"
        remedy = "Round its parts with a looser tolerance or a rank cap."
        # The parts, their concatenation and a factorisation each take a copy.
        require_entries(3 * entries, what, remedy, self.backend)


def inner_product(train: Explicit, other: Implicit) -> tuple[float, int]:
    """Return the inner product as a mantissa and a binary exponent."""
    backend = train.backend
    carry, exponent = backend.ones((1, 1)), train.exponent + other.exponent
    for k, core in enumerate(train.cores):
        unfolded = backend.xp.reshape(core, (-1, core.shape[-1]))
        carry, own = normalised(unfolded.T @ other.from_left(k, carry), backend)
        exponent += own
    return float(carry[0, 0]), exponent
