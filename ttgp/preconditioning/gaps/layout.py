"""Sorts missing cells into blocks that get a dense factor, and single cells that get a sparse one.

Scattered gaps make a well-conditioned system. Contiguous ones, called clouds here, do not, and gain from a dense block
where one holds them. This runs once per data set, on a host copy of the mask.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TypeAlias

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

_WHOLE_FLOPS = 2e9  # All the gaps are factorised as one block if that costs at most this much.
_WHOLE_ENTRIES = 1 << 26  # That block's rows of V may hold at most this many entries.
_BLOCK_ENTRIES = 1 << 26  # All the blocks together hold at most this many entries, of 12 bytes each.
# They hold at most this many for each cell of the grid, so applying them costs about one Kronecker product.
_ENTRIES_PER_CELL = 256
_LARGEST_BLOCK = 2048  # A block has at most this many cells, whose factorisation takes a fraction of a second.
# The products of an axis's basis rows, from which a block is made, hold at most this many entries.
_PAIR_ENTRIES = 1 << 24
_MOST_BLOCKS = 256  # There are at most this many blocks, since each costs a pass over the grid.
# A connected gap needs this many cells to get a block. The sparse factor does well on smaller ones.
_SMALLEST_ISLAND = 100
# Gaps are clouds if over this share of their cells have only missing neighbours in a plane. Up to 70% missing at random
# stays below it.
_SOLID = 0.1
# Among clouds, lines that are missing along a whole axis get blocks only if they hold this share of the gaps.
_LEAST_EXTRUDED = 0.1
_ISLAND_FILL = 0.25  # A connected gap is compact if it fills this share of the box around it.


@dataclass(frozen=True)
class Block:
    """Missing cells that are factorised together.

    Attributes
    ----------
    cells : (m, D)
    along : int or None
        An axis on which the cells, given at index zero, are missing all the way. In that axis's
        basis the block falls apart into one (m, m) matrix per index.
    """

    cells: Indices
    along: int | None = None

    def counts(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the number of copies, and m."""
        return 1 if self.along is None else shape[self.along], len(self.cells)

    def flat(self, shape: tuple[int, ...]) -> Indices:
        """Return the flat indices, shape (copies, m)."""
        first: Indices = np.ravel_multi_index(tuple(self.cells.T), shape)[None, :]
        if self.along is None:
            return first
        return np.asarray(first + math.prod(shape[self.along + 1 :]) * np.arange(shape[self.along])[:, None])


@dataclass(frozen=True)
class GapLayout:
    """The missing cells as flat indices, in the order of the gap system: each block, then the single cells.

    ``whole`` says that one block holds them all, wherever they lie.
    """

    shape: tuple[int, ...]
    blocks: list[Block]
    order: Indices
    whole: bool

    @property
    def singles(self) -> Indices:
        """The cells in no block."""
        return self.order[sum(math.prod(block.counts(self.shape)) for block in self.blocks) :]

    @cached_property
    def is_cloudy(self) -> bool:
        """Whether the single cells lie in clouds."""
        single = np.zeros(self.shape, dtype=bool)
        single.flat[self.singles] = True
        return are_clouds(single)

    @property
    def flops(self) -> float:
        """The cost of factorising the blocks."""
        beside = math.prod(self.shape) if self.whole else 0
        sizes = (block.counts(self.shape) for block in self.blocks)
        return math.fsum(2.0 * copies * size**2 * (size + beside) for copies, size in sizes)

    @property
    def memory(self) -> int:
        """The bytes that the blocks' factors hold in both precisions, and that making the largest takes."""
        sizes = [block.counts(self.shape) for block in self.blocks]
        return sum(12 * copies * n * n for copies, n in sizes) + 32 * max((n * n for _, n in sizes), default=0)


def lay_out(missing: Mask) -> GapLayout:
    """Return the layout of a mask that is true at the missing cells."""
    if int(missing.sum()) * missing.size <= _WHOLE_ENTRIES:
        whole = GapLayout(missing.shape, [Block(np.argwhere(missing))], np.flatnonzero(missing), whole=True)
        if whole.flops <= _WHOLE_FLOPS:
            return whole

    along = max(range(missing.ndim), key=lambda axis: _extruded_count(missing, axis))
    extruded = np.asarray(missing.all(axis=along, keepdims=True))
    # A few lines that happen to run through clouds are coupled to the rest of them, which their block would miss.
    if 0 < _extruded_count(missing, along) < _LEAST_EXTRUDED * missing.sum() and are_clouds(missing & ~extruded):
        extruded = np.zeros_like(extruded)
    islands = _islands(missing & ~extruded, _LARGEST_BLOCK)
    in_blocks = int(extruded.sum()) * missing.shape[along] + sum(map(len, islands))
    budget = min(_BLOCK_ENTRIES, _ENTRIES_PER_CELL * missing.size)
    largest = max(1, min(_LARGEST_BLOCK, budget // max(in_blocks, 1)))
    blocks = [Block(cells, along) for cells in _bisect(np.argwhere(extruded), missing.shape, largest)]
    # An island that has to be cut does better with the sparse factor.
    blocks += [Block(cells) for cells in islands if _fits(cells, missing.shape, largest)]
    blocks = sorted(blocks, key=lambda block: -math.prod(block.counts(missing.shape)))[:_MOST_BLOCKS]

    grouped = [block.flat(missing.shape).ravel() for block in blocks]
    single = missing.flatten()
    for cells in grouped:
        single[cells] = False
    return GapLayout(missing.shape, blocks, np.concatenate([*grouped, np.flatnonzero(single)]), whole=False)


def are_clouds(missing: Mask) -> bool:
    """Say whether many of the cells lie deep in a gap, in some plane of the grid."""
    long = [axis for axis, size in enumerate(missing.shape) if size > 2]
    planes = combinations(long, min(2, len(long)))
    boxes = ([3 if axis in plane else 1 for axis in range(missing.ndim)] for plane in planes)
    return bool(max(scipy.ndimage.minimum_filter(missing, box).sum() for box in boxes) > _SOLID * missing.sum())


def _extruded_count(missing: Mask, axis: int) -> int:
    size = missing.shape[axis]
    return int(missing.all(axis=axis).sum()) * size if size > 1 else -1


def _islands(missing: Mask, largest: int) -> list[Indices]:
    """Return the cells of each connected gap that is compact, and of a size for a block."""
    labels = scipy.ndimage.label(missing)[0]
    sizes = np.bincount(labels.ravel())
    chosen = (sizes >= _SMALLEST_ISLAND) & (sizes <= largest) & (np.arange(len(sizes)) > 0)
    labels = (np.cumsum(chosen) * chosen)[labels]
    return [
        np.argwhere(inside) + np.array([part.start for part in box])
        for number, box in enumerate(scipy.ndimage.find_objects(labels), 1)
        if (inside := labels[box] == number).mean() >= _ISLAND_FILL
    ]


def _fits(cells: Indices, shape: tuple[int, ...], largest: int) -> bool:
    """Say whether some cells, and the box around them, are few enough for one block."""
    extents = [len(np.unique(index)) for index in cells.T]
    pair_entries = max(extent**2 * size for extent, size in zip(extents, shape, strict=True))
    return len(cells) <= largest and math.prod(extents) <= 3 * largest and pair_entries <= _PAIR_ENTRIES


def _bisect(cells: Indices, shape: tuple[int, ...], largest: int) -> Iterator[Indices]:
    """Cut cells at their narrowest points, until each group fits in a block and is not several that lie apart."""
    cuts = []
    for axis, count in enumerate(map(np.bincount, cells.T) if len(cells) else ()):
        below = np.cumsum(count)[:-1]
        # Cells severed for each cell set free, so that a cut is both narrow and worth making.
        costs = (np.minimum(count[:-1], count[1:]) + 1) / np.minimum(below, len(cells) - below).clip(1e-9)
        cuts += [(float(costs.min()), axis, int(costs.argmin()))] if np.count_nonzero(count) > 1 else []
    if not cuts or (min(cuts)[0] > 1 / _SMALLEST_ISLAND and _fits(cells, shape, largest)):
        yield from [cells] if len(cells) else []
        return
    _, axis, index = min(cuts)
    yield from _bisect(cells[cells[:, axis] <= index], shape, largest)
    yield from _bisect(cells[cells[:, axis] > index], shape, largest)
