"""A sparse inverse factor of the gap system on scattered gaps.

Each row is the best one on its cell's earlier neighbours (Kolotilina and Yeremin's factorised approximate
inverse), which gives the preconditioned system a unit diagonal. Cells in blocks pass through unchanged, but
serve as neighbours: a gap on a coast is tied closely to the land.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ttgp.backend import Backend, backend_of
from ttgp.operators.kronecker import mode_apply
from ttgp.protocols import Array, HostArray
from ttgp.whitening.bases.operator import BasisOperator
from ttgp.whitening.gaps.layout import GapLayout, Indices
from ttgp.whitening.gaps.stencil import find_neighbours, inverse_permutation, strongest_offsets
from ttgp.whitening.probes import lattice_colours

JITTER = 1e-12  # any factor is valid, so a singular system may be nudged
_REACH = 6  # cells from the centre, within which neighbours are sought
_STALE = 1.2  # offsets are kept while they miss less than this times what the best ones miss
_GATHER_FLOPS = 300  # what one indexed read costs beside matrix products


class _Rows:
    """A sparse pattern with no empty row, stored as jagged diagonals so that products need no scatter."""

    def __init__(self, rows: Indices, columns: Indices, backend: Backend) -> None:
        counts, by_row = np.bincount(rows), np.argsort(rows, kind="stable")
        rank = inverse_permutation(np.argsort(-counts, kind="stable"))
        slots = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
        ends = np.cumsum(np.r_[0, np.bincount(slots)])
        stored = by_row[inverse_permutation(ends[slots] + rank[rows[by_row]])]
        self._spans = list(itertools.pairwise(ends.tolist()))
        self.stored, self._columns, self._rank = (backend.asarray(a, "int64") for a in (stored, columns[stored], rank))

    def multiply(self, values: Array, batch: Array) -> Array:
        xp = backend_of(batch).xp
        products = xp.take(batch, self._columns, axis=1)
        products *= values
        for start, stop in self._spans[1:]:
            products[:, : stop - start] += products[:, start:stop]
        return xp.take(products, self._rank, axis=1)


class SparsePattern:
    """The neighbours of the single cells along some offsets, on the device."""

    def __init__(self, layout: GapLayout, offsets: Indices, backend: Backend) -> None:
        found = find_neighbours(layout, offsets)
        self.offsets, self.in_blocks = offsets, len(layout.order) - len(layout.singles)
        groups = [np.arange(self.in_blocks)[:, None], *found.groups]
        self.anchors = {offset: backend.asarray(anchors, "int64") for offset, anchors in found.anchors.items()}
        self.places = [backend.asarray(places, "int64") for places in found.places]
        rows = np.concatenate([np.repeat(group[:, -1], group.shape[1]) for group in groups])
        columns = np.concatenate([group.ravel() for group in groups])
        self.forms = _Rows(rows, columns, backend), _Rows(columns, rows, backend)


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


def choose_pattern(operator: BasisOperator, layout: GapLayout, last: SparsePattern | None) -> SparsePattern:
    """Return the pattern that suits this operator: the last one, while that is nearly as good."""
    correlations, centre = _central_correlations(operator)
    offsets = strongest_offsets(correlations, centre)

    def missed(offsets: Indices) -> float:
        squares = correlations**2
        for index in np.vstack([offsets, -offsets, np.zeros((1, len(centre)), dtype=np.intp)]) + centre:
            if np.all((index >= 0) & (index < squares.shape)):
                squares[tuple(index)] = 0.0
        return float(squares.sum())

    if last is not None and missed(last.offsets) <= _STALE * missed(offsets) + 1e-4:
        return last
    return SparsePattern(layout, offsets, operator.backend)


def factorise_sparse(operator: BasisOperator, pattern: SparsePattern) -> SparseFactor:
    """Return the factor, in the operator's precision, which should be float64."""
    backend, xp = operator.backend, operator.backend.xp
    # Offsets that agree on the long axes share the dear products.
    axes = sorted(range(len(operator.shape)), key=lambda axis: -operator.shape[axis])
    tables = _offset_tables(operator, operator.scale[None, ...] ** 2, axes, list(pattern.anchors))
    found = {offset: xp.take(xp.reshape(table, (-1,)), pattern.anchors[offset]) for offset, table in tables}
    entries = xp.concat([found.pop(offset) for offset in pattern.anchors])

    rows, pivots = [backend.ones(pattern.in_blocks)], []
    for places in pattern.places:
        identity = backend.eye(places.shape[1])
        grams = xp.reshape(xp.take(entries, xp.reshape(places, (-1,))), places.shape)
        grams *= 1 + JITTER * identity
        solutions = backend.solve(grams, identity[:, -1:])[..., 0]
        pivots.append(xp.abs(solutions[:, -1]))
        rows.append(xp.reshape(solutions * pivots[-1][:, None] ** -0.5, (-1,)))
    values, pivot = xp.concat(rows), xp.concat(pivots)
    stored = [xp.take(values, form.stored) for form in pattern.forms]
    return SparseFactor(pattern, stored, -float(xp.sum(xp.log(pivot))), float(xp.max(pivot)))


def colouring(operator: BasisOperator, cells: Indices, count: int) -> Indices:
    """Give each of some cells one of so many colours, on the lattice that best parts those that V V' ties together."""
    correlations, centre = _central_correlations(operator)
    offsets = np.indices(correlations.shape).reshape(len(centre), -1).T - centre
    return lattice_colours(cells, operator.shape, count, offsets, correlations.ravel() ** 2, np.random.default_rng(0))


def _central_correlations(operator: BasisOperator) -> tuple[HostArray, tuple[int, ...]]:
    """Return the entries of V V' between the middle cell and those around it, over its own, and where it lies."""
    backend, box, centre = operator.backend, operator.scale[None, ...] ** 2, []
    for axis, basis in enumerate(operator.whitening.bases):
        middle = len(basis) // 2
        centre.append(min(middle, _REACH))
        box = mode_apply(backend.asarray(basis[middle - centre[-1] : middle + _REACH + 1] * basis[middle]), box, axis)
    entries = np.asarray(backend.to_numpy(box[0, ...]))
    return entries / entries[tuple(centre)], tuple(centre)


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
