"""The sparsity pattern of the factor for scattered gaps, and a colouring that separates strongly coupled gaps.

Both come from a stencil: the entries of V V' between the grid's middle cell and the cells around it.
"""

import itertools
import math

import numpy as np

from ttgp.backend import Backend, backend_of
from ttgp.operators.kronecker import mode_apply
from ttgp.preconditioning.gaps.layout import GapLayout, Indices
from ttgp.preconditioning.kronecker.operator import BasisOperator
from ttgp.preconditioning.probes import lattice_colours
from ttgp.protocols import Array, HostArray

_REACH = 6  # Neighbours are sought within this many cells along each axis.
_MOST_OFFSETS = 24  # The stencil has at most this many offsets, since a row's set-up is cubic in their number.
_WEAKEST = 0.004  # A correlation below this slows no solve, and is left out.
_ENTRIES_PER_CELL = 24  # The upper triangle of a cell's own small system has at most this many entries, on average.
# The last offsets are kept while they miss at most this many times the squared correlation that the best ones miss.
_STALE = 1.2


class _Rows:
    """A sparse pattern with no empty row, stored as jagged diagonals so that products need no scatter."""

    def __init__(self, rows: Indices, columns: Indices, backend: Backend) -> None:
        counts, by_row = np.bincount(rows), np.argsort(rows, kind="stable")
        rank = _inverse_permutation(np.argsort(-counts, kind="stable"))
        slots = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
        ends = np.cumsum(np.r_[0, np.bincount(slots)])
        stored = by_row[_inverse_permutation(ends[slots] + rank[rows[by_row]])]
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
    """Links each single cell to earlier ones in the gap system, along as many of the offsets as is cheap.

    Attributes
    ----------
    anchors : {offset: flat indices}
        The entries to compute: between each of these cells and the one at that offset from it.
    locations : list of (cells, c + 1, c + 1)
        For the cells with c neighbours, their matrices as positions in all those entries laid end to end.
    forms
        The factor's pattern, and its transpose's.
    """

    def __init__(self, layout: GapLayout, offsets: Indices, backend: Backend) -> None:
        self.offsets, self.in_blocks = offsets, len(layout.order) - len(layout.singles)
        links = _links(layout, offsets)
        stencil, table = np.array(list(links)), np.stack(list(links.values()), axis=1)
        # The entry between two cells is anchored at whichever comes first on the grid.
        ranks = _inverse_permutation(np.lexsort(stencil.T[::-1]))
        differences = (stencil - stencil[:, None]) * np.sign(ranks - ranks[:, None])[..., None]
        steps, step_numbers = np.unique(differences.reshape(-1, len(layout.shape)), axis=0, return_inverse=True)
        step_numbers = step_numbers.reshape(len(stencil), -1).astype(np.int16)

        counts = np.count_nonzero(table >= 0, axis=1)
        groups, locations, anchors, kinds, start = [], [], [], [], 0
        for size in np.unique(counts):
            rows = table[counts == size]
            slots = np.nonzero(rows >= 0)[1].reshape(-1, size)
            groups.append(np.take_along_axis(rows, slots, axis=1))
            first, second = np.triu_indices(size)
            cells = layout.order[groups[-1]]
            anchors.append(np.minimum(cells[:, first], cells[:, second]).ravel())
            kinds.append(step_numbers[slots[:, first], slots[:, second]].ravel())
            locations.append(start + len(first) * np.arange(len(rows))[:, None, None] + pair_numbers(size))
            start += len(anchors[-1])

        kind = np.concatenate(kinds)
        by_kind = np.argsort(kind, kind="stable")
        pieces = np.split(np.concatenate(anchors)[by_kind], np.cumsum(np.bincount(kind, minlength=len(steps)))[:-1])
        moved = _inverse_permutation(by_kind)
        needed = ((tuple(step), piece) for step, piece in zip(steps.tolist(), pieces, strict=True) if len(piece))
        self.anchors = {step: backend.asarray(piece, "int64") for step, piece in needed}
        self.locations = [backend.asarray(moved[each], "int64") for each in locations]

        groups.insert(0, np.arange(self.in_blocks)[:, None])
        cells = np.concatenate([np.repeat(group[:, -1], group.shape[1]) for group in groups])
        neighbours = np.concatenate([group.ravel() for group in groups])
        self.forms = _Rows(cells, neighbours, backend), _Rows(neighbours, cells, backend)


def choose_pattern(operator: BasisOperator, layout: GapLayout, last: SparsePattern | None) -> SparsePattern:
    """Return the pattern that suits this operator: the last one, while that is nearly as good."""
    correlations, centre = _central_correlations(operator)
    offsets = _strongest_offsets(correlations, centre)

    def missed(offsets: Indices) -> float:
        squares = correlations**2
        for index in np.vstack([offsets, -offsets, np.zeros((1, len(centre)), dtype=np.intp)]) + centre:
            if np.all((index >= 0) & (index < squares.shape)):
                squares[tuple(index)] = 0.0
        return float(squares.sum())

    if last is not None and missed(last.offsets) <= _STALE * missed(offsets) + 1e-4:
        return last
    return SparsePattern(layout, offsets, operator.backend)


def colouring(operator: BasisOperator, cells: Indices, count: int) -> Indices:
    """Give each cell one of ``count`` colours, on the lattice that best separates those that V V' couples."""
    correlations, centre = _central_correlations(operator)
    offsets = np.indices(correlations.shape).reshape(len(centre), -1).T - centre
    return lattice_colours(cells, operator.shape, count, offsets, correlations.ravel() ** 2, np.random.default_rng(0))


def _central_correlations(operator: BasisOperator) -> tuple[HostArray, tuple[int, ...]]:
    """Return the entries of V V' around the middle cell, relative to its own, and its index among them."""
    backend, box, centre = operator.backend, operator.scale[None, ...] ** 2, []
    for axis, basis in enumerate(operator.whitening.bases):
        middle = len(basis) // 2
        centre.append(min(middle, _REACH))
        box = mode_apply(backend.asarray(basis[middle - centre[-1] : middle + _REACH + 1] * basis[middle]), box, axis)
    entries = np.asarray(backend.to_numpy(box[0, ...]))
    return entries / entries[tuple(centre)], tuple(centre)


def _strongest_offsets(correlations: HostArray, centre: tuple[int, ...]) -> Indices:
    """Return the offsets (k, D) to earlier cells that correlate most with the centre, strongest first."""
    strengths = np.abs(correlations).ravel()
    strong = np.flatnonzero(strengths >= _WEAKEST)
    strong = strong[np.argsort(-strengths[strong].round(6), kind="stable")[: 2 * _MOST_OFFSETS + 1]]
    offsets = (np.transpose(np.unravel_index(strong, correlations.shape)) - centre).tolist()
    earlier = dict.fromkeys(min(tuple(offset), tuple(-step for step in offset)) for offset in offsets if any(offset))
    return np.array(list(earlier)[:_MOST_OFFSETS], dtype=np.intp).reshape(-1, len(centre))


def pair_numbers(size: int) -> Indices:
    """Return the symmetric matrix that numbers the pairs of the upper triangle, row by row."""
    first, second = np.triu_indices(size)
    numbers = np.zeros((size, size), dtype=np.intp)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return numbers


def _inverse_permutation(order: Indices) -> Indices:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse


def _links(layout: GapLayout, offsets: Indices) -> dict[tuple[int, ...], Indices]:
    """Return the number of the earlier cell found at each offset from each single one, or -1. Zero comes last."""
    shape, cells = layout.shape, layout.singles
    numbers = np.full(math.prod(shape), -1)
    numbers[layout.order] = np.arange(len(layout.order))
    own, indices = numbers[cells], np.unravel_index(cells, shape)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    links, counts = {}, np.ones(len(cells))
    for offset in (sign * offset for offset in offsets for sign in ((1, -1) if layout.blocks else (1,))):
        found = numbers.take(cells + offset @ strides, mode="clip")
        usable = (found >= 0) & (found < own)
        for axis in np.flatnonzero(offset):
            usable &= (indices[axis] >= -offset[axis]) & (indices[axis] < shape[axis] - offset[axis])
        counts += usable
        if counts @ (counts + 1) > 2 * _ENTRIES_PER_CELL * len(cells):
            break
        links[tuple(offset.tolist())] = np.where(usable, found, -1)
    return links | {(0,) * len(shape): own}
