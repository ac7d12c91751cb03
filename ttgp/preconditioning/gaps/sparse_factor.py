"""A sparse inverse factor of the gap system G on scattered gaps.

Each row of L⁻¹ is the best one on its cell's earlier neighbours (Kolotilina and Yeremin's factorised sparse approximate
inverse, 1993), which gives ``L⁻¹ G L⁻ᵀ`` a unit diagonal. Cells in dense blocks pass through unchanged, but serve as
neighbours, since a gap on a coast is closely coupled to the land.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ttgp.backend import Backend
from ttgp.operators.kronecker import mode_apply
from ttgp.preconditioning.gaps.stencil import SparsePattern
from ttgp.preconditioning.kronecker.operator import BasisOperator
from ttgp.protocols import Array

# The diagonal is raised by this share, in case the system is singular. Any factor is a valid preconditioner.
JITTER = 1e-12
_GATHER_FLOPS = 300  # One indexed read costs as much as this many operations of a matrix product.


@dataclass(frozen=True)
class SparseFactor:
    """The sparse part of L^-1, with the values for itself and for its transpose."""

    pattern: SparsePattern
    values: Sequence[Array]
    logdet: float
    growth: float

    @property
    def flops(self) -> float:
        """The cost of one product."""
        return float(_GATHER_FLOPS * self.values[0].shape[0])

    def on(self, backend: Backend) -> "SparseFactor":
        return replace(self, values=[backend.asarray(values) for values in self.values])

    def apply(self, batch: Array, *, transpose: bool) -> Array:
        return self.pattern.forms[transpose].multiply(self.values[transpose], batch)


def factorise_sparse(operator: BasisOperator, pattern: SparsePattern) -> SparseFactor:
    """Return the factor, in the operator's precision, which should be float64."""
    backend, xp = operator.backend, operator.backend.xp
    # Offsets that agree on the long axes share the expensive products.
    axes = sorted(range(len(operator.shape)), key=lambda axis: -operator.shape[axis])
    tables = _offset_tables(operator, operator.scale[None, ...] ** 2, axes, list(pattern.anchors))
    found = {offset: xp.take(xp.reshape(table, (-1,)), pattern.anchors[offset]) for offset, table in tables}
    entries = xp.concat([found.pop(offset) for offset in pattern.anchors])

    rows, pivots = [backend.ones(pattern.in_blocks)], []
    for locations in pattern.locations:
        identity = backend.eye(locations.shape[1])
        grams = xp.reshape(xp.take(entries, xp.reshape(locations, (-1,))), locations.shape)
        grams *= 1 + JITTER * identity
        solutions = backend.solve(grams, identity[:, -1:])[..., 0]
        pivots.append(xp.abs(solutions[:, -1]))
        rows.append(xp.reshape(solutions * pivots[-1][:, None] ** -0.5, (-1,)))
    values, pivot = xp.concat(rows), xp.concat(pivots)
    stored = [xp.take(values, form.stored) for form in pattern.forms]
    return SparseFactor(pattern, stored, -float(xp.sum(xp.log(pivot))), float(xp.max(pivot)))


def _offset_tables(
    operator: BasisOperator, partial: Array, axes: Sequence[int], offsets: Sequence[tuple[int, ...]]
) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield, for each offset, the entry of V V' between every cell and the one at that offset from it."""
    if not axes:
        yield offsets[0], partial
        return
    axis, basis = axes[0], operator.whitening.bases[axes[0]]
    for step in sorted({offset[axis] for offset in offsets}):
        product = mode_apply(operator.backend.asarray(basis * np.roll(basis, -step, axis=0)), partial, axis)
        yield from _offset_tables(operator, product, axes[1:], [offset for offset in offsets if offset[axis] == step])
