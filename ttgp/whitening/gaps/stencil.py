"""Which scattered gaps lie near each other, and where their entries of the gap system are found.

This is index work on the host. It depends on the kernel only through the choice of offsets.
"""

import math
from dataclasses import dataclass

import numpy as np

from ttgp.protocols import HostArray
from ttgp.whitening.gaps.layout import GapLayout, Indices

_MOST_OFFSETS = 24  # earlier cells in a gap's regression, whose set-up is cubic in them
_WEAKEST = 0.004  # a smaller correlation slows no solve
_ENTRIES_PER_CELL = 24  # in the triangle of a cell's own small system, on average


@dataclass(frozen=True)
class Neighbours:
    """Each single cell with the cells near it that come earlier in the gap system, as all those in blocks do.

    Attributes
    ----------
    groups : list of (cells, c + 1)
        For the cells with c neighbours: the neighbours' numbers, then the cell's own.
    anchors : {offset: flat indices}
        The entries to compute: between each of these cells and the one at that offset from it.
    places : list of (cells, c + 1, c + 1)
        Each group's matrices, as positions in all those entries laid end to end.
    """

    groups: list[Indices]
    anchors: dict[tuple[int, ...], Indices]
    places: list[Indices]


def strongest_offsets(correlations: HostArray, centre: tuple[int, ...]) -> Indices:
    """Return the offsets (k, D) to earlier cells that correlate most with the centre, strongest first."""
    strengths = np.abs(correlations).ravel()
    strong = np.flatnonzero(strengths >= _WEAKEST)
    strong = strong[np.argsort(-strengths[strong].round(6), kind="stable")[: 2 * _MOST_OFFSETS + 1]]
    offsets = (np.transpose(np.unravel_index(strong, correlations.shape)) - centre).tolist()
    earlier = dict.fromkeys(min(tuple(offset), tuple(-step for step in offset)) for offset in offsets if any(offset))
    return np.array(list(earlier)[:_MOST_OFFSETS], dtype=np.intp).reshape(-1, len(centre))


def find_neighbours(layout: GapLayout, offsets: Indices) -> Neighbours:
    """Link each single cell along as many of the offsets as is cheap."""
    links = _links(layout, offsets)
    stencil, table = np.array(list(links)), np.stack(list(links.values()), axis=1)
    # The entry between two cells is anchored at whichever comes first on the grid.
    ranks = inverse_permutation(np.lexsort(stencil.T[::-1]))
    differences = (stencil - stencil[:, None]) * np.sign(ranks - ranks[:, None])[..., None]
    steps, step_numbers = np.unique(differences.reshape(-1, len(layout.shape)), axis=0, return_inverse=True)
    step_numbers = step_numbers.reshape(len(stencil), -1).astype(np.int16)

    counts = np.count_nonzero(table >= 0, axis=1)
    groups, places, anchors, kinds, start = [], [], [], [], 0
    for size in np.unique(counts):
        rows = table[counts == size]
        slots = np.nonzero(rows >= 0)[1].reshape(-1, size)
        groups.append(np.take_along_axis(rows, slots, axis=1))
        first, second = np.triu_indices(size)
        cells = layout.order[groups[-1]]
        anchors.append(np.minimum(cells[:, first], cells[:, second]).ravel())
        kinds.append(step_numbers[slots[:, first], slots[:, second]].ravel())
        places.append(start + len(first) * np.arange(len(rows))[:, None, None] + pair_numbers(size))
        start += len(anchors[-1])

    kind = np.concatenate(kinds)
    by_kind = np.argsort(kind, kind="stable")
    pieces = np.split(np.concatenate(anchors)[by_kind], np.cumsum(np.bincount(kind, minlength=len(steps)))[:-1])
    moved = inverse_permutation(by_kind)
    needed = {tuple(step): piece for step, piece in zip(steps.tolist(), pieces, strict=True) if len(piece)}
    return Neighbours(groups, needed, [moved[place] for place in places])


def pair_numbers(size: int) -> Indices:
    """Return the symmetric matrix that numbers the pairs of the upper triangle, row by row."""
    first, second = np.triu_indices(size)
    numbers = np.zeros((size, size), dtype=np.intp)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return numbers


def inverse_permutation(order: Indices) -> Indices:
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
