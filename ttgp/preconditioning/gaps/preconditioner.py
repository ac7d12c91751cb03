"""A preconditioner ``L L' ≈ G`` for the gap system G, which is V V' on the missing cells (see `projection`).

L is a dense Cholesky factor on each block of `layout`, and is sparse on the other missing cells.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.backend import Backend
from ttgp.heartbeat import beat
from ttgp.operators.kronecker import kron_apply, row_products
from ttgp.operators.triangular import inverse_root
from ttgp.preconditioning.gaps.layout import Block, GapLayout
from ttgp.preconditioning.gaps.slices import SliceFactor
from ttgp.preconditioning.gaps.sparse_factor import JITTER, SparseFactor
from ttgp.preconditioning.gaps.stencil import pair_numbers
from ttgp.preconditioning.kronecker.operator import BasisOperator
from ttgp.protocols import Array

_PAIR_TENSOR = 1 << 22  # About this many entries of G are formed at once.


@dataclass(frozen=True)
class _Factor:
    """The inverse factor of a block: (copies, m, m), after a (copies, copies) change of basis if there is one."""

    inverse: Array
    unmix: Array | None


@dataclass(frozen=True)
class GapPreconditioner:
    """Applies L^-1 or its transpose to (b, m) batches.

    Attributes
    ----------
    logdet : float
        The log-determinant of L L'.
    growth : float
        The approximate squared norm of L^-1.
    """

    backend: Backend
    factors: Sequence[_Factor]
    singles: SparseFactor | SliceFactor | None
    logdet: float
    growth: float

    @property
    def has_unit_diagonal(self) -> bool:
        """Whether ``L⁻¹ G L⁻ᵀ`` has a unit diagonal, which makes `logdet` an upper bound on ``log det G``."""
        return not isinstance(self.singles, SliceFactor)

    def on(self, backend: Backend) -> "GapPreconditioner":
        """Return the same factor in another precision."""
        factors = [
            _Factor(backend.asarray(factor.inverse), None if factor.unmix is None else backend.asarray(factor.unmix))
            for factor in self.factors
        ]
        singles = None if self.singles is None else self.singles.on(backend)
        return GapPreconditioner(backend, factors, singles, self.logdet, self.growth)

    def flops(self, count: int) -> float:
        """Return the cost of `apply`. Reading the blocks, once for the batch, costs more than multiplying by them."""
        entries = sum(math.prod(factor.inverse.shape) for factor in self.factors)
        sparse = 0.0 if self.singles is None else count * self.singles.flops
        return float(entries * (count / 2 + 5) * self.backend.itemsize + sparse)

    def apply(self, batch: Array, *, transpose: bool) -> Array:
        if self.singles is None:
            return self._apply_blocks(batch, transpose)
        if transpose:
            return self.singles.apply(self._apply_blocks(batch, transpose), transpose=True)
        return self._apply_blocks(self.singles.apply(batch, transpose=False), transpose)

    def _apply_blocks(self, batch: Array, transpose: bool) -> Array:
        xp, count, start, parts = self.backend.xp, batch.shape[0], 0, []
        for factor in self.factors:
            copies, size = factor.inverse.shape[:2]
            part = xp.reshape(batch[:, start : start + copies * size], (count, copies, size))
            if factor.unmix is not None and not transpose:
                part = factor.unmix @ part
            part = xp.permute_dims(part, (1, 0, 2))
            # The blocks are never the transposed side, which CuPy would copy.
            part = part @ factor.inverse if transpose else (factor.inverse @ part.mT).mT
            part = xp.permute_dims(part, (1, 0, 2))
            if factor.unmix is not None and transpose:
                part = factor.unmix.mT @ part
            parts.append(xp.reshape(part, (count, copies * size)))
            start += copies * size
        if start < batch.shape[1]:
            parts.append(batch[:, start:])
        return parts[0] if len(parts) == 1 else xp.concat(parts, axis=1)


def factorise_gaps(
    operator: BasisOperator, layout: GapLayout, singles: SparseFactor | SliceFactor | None
) -> GapPreconditioner:
    """Return the preconditioner, in the operator's precision, which should be float64."""
    backend, xp = operator.backend, operator.backend.xp
    logdet, growth = (0.0, 0.0) if singles is None else (singles.logdet, singles.growth)
    factors = []
    for block in layout.blocks:
        copies, size = block.counts(layout.shape)
        inverse, index = backend.zeros((copies, size, size)), 0
        for grams in [_whole_gram(operator, block)] if layout.whole else _grams(operator, block):
            inverse[index : index + grams.shape[0], ...] = inverse_root(grams * (1 + JITTER * backend.eye(size)))
            index += grams.shape[0]
            beat()
        logdet -= 2 * float(xp.sum(xp.log(xp.linalg.diagonal(inverse))))
        growth = max(growth, float(xp.max(xp.vecdot(inverse, inverse))))
        unmix = None
        if block.along is not None:
            basis = operator.whitening.bases[block.along]
            logdet += 2 * size * float(np.linalg.slogdet(basis)[1])
            unmix = backend.asarray(np.linalg.inv(basis))
        factors.append(_Factor(inverse, unmix))
        operator.meter.flops += 4.0 * copies * size**3
    return GapPreconditioner(backend, factors, singles, logdet, growth)


def _whole_gram(operator: BasisOperator, block: Block) -> Array:
    """Return G from its rows of V, shape (1, m, m)."""
    backend, bases = operator.backend, operator.whitening.bases
    rows = row_products([backend.asarray(basis[index]) for basis, index in zip(bases, block.cells.T, strict=True)])
    rows = rows * backend.xp.reshape(operator.scale, (1, -1))
    return (rows @ rows.mT)[None, ...]


def _grams(operator: BasisOperator, block: Block) -> Iterator[Array]:
    """Yield the block's matrices in stacks, from one Kronecker product over all pairs of cells in its box."""
    backend, xp = operator.backend, operator.backend.xp
    axes = [axis for axis in range(len(operator.shape)) if axis != block.along]
    inverse = operator.scale**2
    inverse = inverse[None, ...] if block.along is None else xp.permute_dims(inverse, (block.along, *axes))
    size = len(block.cells)
    pairs, positions = [], np.zeros((size, size), dtype=np.int64)
    for axis in axes:
        used, local = np.unique(block.cells[:, axis], return_inverse=True)
        rows = operator.whitening.bases[axis][used]
        first, second = np.triu_indices(len(used))
        pairs.append(backend.asarray(rows[first] * rows[second]))
        positions = positions * len(first) + pair_numbers(len(used))[local[:, None], local]
    chosen = backend.asarray(positions.ravel(), "int64")
    step = max(1, _PAIR_TENSOR // max(size**2, math.prod(pair.shape[0] for pair in pairs)))
    for start in range(0, inverse.shape[0], step):
        table = kron_apply(pairs, inverse[start : min(start + step, inverse.shape[0]), ...])
        yield xp.reshape(xp.take(xp.reshape(table, (table.shape[0], -1)), chosen, axis=1), (-1, size, size))
