"""The ordering and the conditioning sets of the Vecchia approximation. This is index work on the host.

Cells are ordered in levels, each twice as dense as the one before, so that early cells are conditioned on distant ones,
as in a maximin ordering (Schäfer, Katzfuss and Owhadi, arXiv 2004.14455). Within a level, close cells form a block that
shares its neighbours and one factorisation (the grouping of Guinness, 2018). The cells of a block are its members, and
the earlier cells on which they are conditioned are its neighbours.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ttgp.backend.threads import map_on_host, thread_count
from ttgp.heartbeat import beat
from ttgp.kernels.lattice import Indices
from ttgp.protocols import HostArray

ABSENT = -1
"""Fills the slots of a block that has fewer cells than the others."""

# A level has this many stages. Blocks of one stage are not conditioned on each other, and in up to three axes do not
# touch.
_COLOURS = 8
_ASKED = 4  # Each member looks up this many times its share of the neighbours, as many are later or duplicates.
_FEW_POINTS = 20_000  # Up to this many points, the search for neighbours is thorough.
_THOROUGH = 20  # In a thorough search, each member looks up this many cells.
_ASKING = 24  # With given points, this many members of a block search. Their nearest cells include most of the others'.
# With given points, each member also looks up this many cells of earlier levels, so that it has some neighbours.
_SUREST = 12
_SEARCHED_BLOCKS = 256  # One thread finds the neighbours of this many blocks at a time.
_QUERIES = 1 << 21  # One query of a k-d tree returns at most about this many neighbours.
# Multiples of the golden ratio, modulo one, are evenly distributed and have no period.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Blocks:
    """The conditioning sets of B blocks, as positions in a list of cells.

    Attributes
    ----------
    neighbours : (B, m)
        The earlier cells on which a whole block is conditioned.
    members : (B, g)
        Each is conditioned on the neighbours and on the members before it.
    stages : (B,)
        Ascending. A block's neighbours are members of earlier stages.
    """

    neighbours: Indices
    members: Indices
    stages: Indices

    @property
    def slots(self) -> Indices:
        """The neighbours and then the members, shape (B, m + g)."""
        return np.hstack([self.neighbours, self.members])


def tiles(points: HostArray, size: int) -> Indices:
    """Split (n, k) points into compact groups of about this size, shape (G, g).

    They are cut into up to seven slabs, and then halved, so any power of two of consecutive groups is compact too.
    """
    count = len(points)
    depth = max(0, math.floor(math.log2(count / size)) - 2)
    slabs = max(1, round(count / (size << depth)))
    total = -(-count // (slabs << depth)) * (slabs << depth)
    # Copies of some points make the parts equal, and are marked as absent at the end.
    sources = np.r_[np.arange(count), spaced(count, total - count)]
    order = np.arange(total)
    # A slight slant keeps a cut from falling among equal coordinates, where it would be ragged.
    columns = (points + 1e-6 * points.sum(axis=1, keepdims=True))[sources].T.copy()
    for parts in (1, *(slabs << level for level in range(depth + 1))):
        grouped = columns.reshape(len(columns), parts, -1)
        keys = grouped[np.argmax(np.ptp(grouped, axis=2), axis=0), np.arange(parts)]
        is_halving = 1 < parts < slabs << depth
        ranks = np.argpartition(keys, keys.shape[1] // 2, axis=1) if is_halving else np.argsort(keys, axis=1)
        moved = (ranks + keys.shape[1] * np.arange(parts)[:, None]).ravel()
        order, columns = order[moved], columns.take(moved, axis=1)
        beat()
    return np.where(order < count, order, ABSENT).reshape(slabs << depth, -1)


def spaced(length: int, count: int) -> Indices:
    """Return at most ``count`` positions from all along a list, jittered so as not to alias with a period in it."""
    if length <= count:
        return np.arange(length)
    edges = np.arange(count + 1) * length // max(count, 1)
    return np.asarray(edges[:-1] + (np.arange(1, count + 1) * _GOLDEN % 1 * np.diff(edges)).astype(np.intp))


def conditioning_sets(
    points: HostArray,
    size: int,
    neighbours: int,
    *,
    staged: bool = False,
    given: HostArray | None = None,
    per_level: int | None = None,
) -> Blocks:
    """Order the (n, k) points into blocks of about ``size``, and find each block's ``neighbours``.

    If they are ``staged``, blocks share a few stages, so that a triangular solve takes few steps. Otherwise each has
    its own, since two close cells with neither conditioned on the other would give A an eigenvalue near zero. ``given``
    are further points, numbered from n, that any block may have as neighbours. With ``per_level``, only a sample of
    that many blocks of each level is returned.
    """
    grouped = tiles(points, size)
    flat, depth = grouped.ravel(), (len(grouped) & -len(grouped)).bit_length() - 1
    # Scattered cells could not share the given ones that lie around each, so with those the blocks stay whole.
    units, everything = (flat, points) if given is None else (grouped, np.vstack([points, given]))
    levels = [units[:: 1 << depth], *(units[1 << j :: 2 << j] for j in reversed(range(depth)))]
    stages, width = np.where(np.arange(len(everything)) < len(points), np.iinfo(np.intp).max, -1), grouped.shape[1]
    kept_blocks = []
    for level, cells in enumerate(levels):
        members = cells.reshape(-1, width)
        own = (level * _COLOURS + np.arange(len(members)) % _COLOURS) * len(grouped)
        own += np.arange(len(members)) * (not staged)
        stages[members[members != ABSENT]] = np.broadcast_to(own[:, None], members.shape)[members != ABSENT]
        kept = spaced(len(members), per_level or len(members))
        kept = kept[np.argsort(own[kept], kind="stable")]
        kept_blocks.append((members[kept], own[kept]))

    # The finest levels have most of the cells, so their trees are started first.
    ends = [level * _COLOURS * len(grouped) for level in range(len(levels), -1 if given is not None else 0, -1)]
    pools = map_on_host(lambda end: Pool(everything, np.flatnonzero(stages < end)), ends)[::-1]

    # For a small field or a sample, a thorough search costs next to nothing.
    asked = _ASKED * neighbours // size + 2 if len(points) > _FEW_POINTS and per_level is None else _THOROUGH

    def search(task: tuple[int, slice]) -> Indices:
        level, (members, own) = task[0], (each[task[1]] for each in kept_blocks[task[0]])
        groups = points[filled(members)]
        if given is None:
            # Every member searches, since missing a cell's closest neighbours also gives A an eigenvalue near zero.
            found, surest = pools[level].nearest(groups, width, asked), []
        else:  # A compact block's nearest cells may all be its own, so the earlier levels are searched too.
            found = pools[level + 1].nearest(groups, _ASKING, neighbours // 3 + 8)
            surest = [(pools[level].nearest(groups, width, _SUREST), 0, 1)]
        earlier = np.where(stages[found] < own[:, None, None], found, ABSENT)
        return first_distinct([(earlier, 0, 1), *surest], neighbours)

    tasks = [
        (level, slice(start, start + _SEARCHED_BLOCKS))
        for level, (members, _) in enumerate(kept_blocks)
        for start in range(0, len(members), _SEARCHED_BLOCKS)
    ]
    return Blocks(np.concatenate(map_on_host(search, tasks)), *map(np.concatenate, zip(*kept_blocks, strict=True)))


def filled(slots: Indices) -> Indices:
    """Return the slots with some cell of the same block in place of each absent one."""
    return np.where(slots == ABSENT, slots.max(axis=-1, keepdims=True).clip(0), slots)


def owning_slots(members: Indices) -> Indices:
    """Return, for each cell in ascending order, its flat index in the (B, g) ``members``."""
    return np.argsort(members, axis=None)[np.count_nonzero(members == ABSENT) :]


class Pool:
    """A k-d tree of some of the (n, k) points, among which neighbours are sought."""

    def __init__(self, points: HostArray, members: Indices) -> None:
        self._members, self._tree = members, KDTree(points[members], balanced_tree=False, compact_nodes=False)

    @property
    def order(self) -> Indices:
        """The points' indices, in an order in which consecutive ones lie close together."""
        return np.asarray(self._members[self._tree.indices])

    def nearest(self, groups: HostArray, asking: int, count: int) -> Indices:
        """Return up to ``count`` nearest points to ``asking`` points of each (g, k) group; shape (B, asking, count)."""
        queries, ranks = groups[:, spaced(groups.shape[1], asking)], np.arange(1, min(count, len(self._members)) + 1)
        found = []
        for part in np.array_split(queries, min(len(queries), queries[..., 0].size * count // _QUERIES + 1)):
            found.append(self._members[self._tree.query(part, ranks, workers=thread_count())[1]])
            beat()
        return np.concatenate(found)


def first_distinct(lists: Sequence[tuple[Indices, int, int]], count: int) -> Indices:
    """Return the ``count`` distinct cells that rank best for each block.

    Each list has its (B, q, c) candidates, the rank of the nearest, and the step in rank to the next.
    """
    found = np.hstack([cells.reshape(len(cells), -1) for cells, _, _ in lists])
    ranks = np.concatenate([np.tile(first + step * np.arange(c.shape[2]), c.shape[1]) for c, first, step in lists])
    rank_bits, cell_bits = int(ranks.max() + 1).bit_length(), int(found.max() + 1).bit_length()
    narrowest: Any = np.int32 if rank_bits + cell_bits < 32 else np.int64  # Keys of 32 bits sort twice as fast.
    keys = np.sort((found.astype(narrowest) + 1) << rank_bits | ranks.astype(narrowest), axis=1)
    cells, beyond = keys >> rank_bits, (1 << rank_bits) - 1
    keys = np.where(
        np.diff(cells, axis=1, prepend=narrowest(0)) > 0, (keys & beyond) << cell_bits | cells, beyond << cell_bits
    )
    best = (np.sort(keys, axis=1)[:, :count] & (1 << cell_bits) - 1).astype(np.intp) - 1
    return np.pad(best, ((0, 0), (0, count - best.shape[1])), constant_values=ABSENT)
