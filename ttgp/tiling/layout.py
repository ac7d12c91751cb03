"""How a grid is cut into tiles, and the targets that fall in each."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import find_objects

from ttgp.model.axes import Indices
from ttgp.model.fields.blocks import read_part
from ttgp.protocols import HostArray
from ttgp.tiling.cube import Cube

# A tile takes at most this many targets for each cell, as a target needs far less memory than a cell's solve.
_TARGETS_PER_CELL = 4


@dataclass(frozen=True)
class Piece:
    """Some targets: encoded coordinates, one (m_d, k_d) array per axis, of a grid or of scattered points."""

    points: Sequence[HostArray]
    wanted: NDArray[np.bool_] | None = None
    scattered: bool = False

    def window(self, cube: Cube, halo: Sequence[int]) -> list[Indices]:
        """Return the ranks of the slices that the targets lie among, and of a halo around them."""
        window = [np.arange(length) for length in cube.shape]
        for d in cube.divisible:
            ranks, length = cube.ranks_of(d, self.points[d]), cube.shape[d]
            low, high = int(ranks.min()) - halo[d], int(ranks.max()) + halo[d] + 1
            if cube.axes[d].period is None:
                window[d] = np.arange(max(low, 0), min(high, length))
            elif high - low < length:
                window[d] = np.arange(low, high)
        return window


def plan(cube: Cube, spans: Sequence[int], halo: Sequence[int], cells: int) -> list[int] | None:
    """Return the number of slices that a tile predicts along each axis, or None if the halo leaves too few.

    Targets lie within ``spans`` slices, and a tile with its halo has at most ``cells``. The work is least when
    the tile's sides are in proportion to the halo's, so only which axes to cut is left to compare.
    """
    reached = [min(n, span + 2 * h) for n, span, h in zip(cube.shape, spans, halo, strict=True)]
    plans = []
    for cut in (cut for k in range(len(cube.divisible) + 1) for cut in itertools.combinations(cube.divisible, k)):
        room = cells / math.prod(halo[d] if d in cut else n for d, n in enumerate(reached))
        ratio = room ** (1 / len(cut)) - 2 if cut else room
        if ratio >= 1:
            counts = [math.ceil(span / int(ratio * halo[d])) if d in cut else 1 for d, span in enumerate(spans)]
            for d in cut:  # Rounding the counts up leaves room, which may save a row of tiles.
                fewer = [max(1, count - (k == d)) for k, count in enumerate(counts)]
                sides = (math.ceil(span / count) + 2 * h for span, count, h in zip(spans, fewer, halo, strict=True))
                counts = fewer if math.prod(map(min, reached, sides)) <= cells else counts
            work = math.prod(n + 2 * h * (count - 1) for n, h, count in zip(reached, halo, counts, strict=True))
            plans.append((work, [math.ceil(span / count) for span, count in zip(spans, counts, strict=True)]))
    return min(plans)[1] if plans else None


@dataclass(frozen=True, eq=False)
class GridTargets:
    """A grid whose coordinates rise or fall along each divisible axis, and a mask as `mask_on` gives it, or None."""

    cube: Cube
    points: Sequence[HostArray]
    mask: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.points))

    @property
    def spans(self) -> list[int]:
        """The number of the data's slices that the targets span along each axis."""
        cube = self.cube
        return [int(np.ptp(self._ranks(d))) + 1 if d in cube.divisible else n for d, n in enumerate(cube.shape)]

    def chunks(self, core: Sequence[int], cells: int) -> list[tuple[int, ...]]:
        """Return how many targets each tile takes along each axis."""
        chunks: list[tuple[int, ...]] = [(n,) for n in self.shape]
        for d in self.cube.divisible:
            ranks = self._ranks(d)
            chunks[d] = tuple(np.unique(abs(ranks - ranks[0]) // core[d], return_counts=True)[1].tolist())
        while math.prod(map(max, chunks)) > _TARGETS_PER_CELL * cells:
            d = max(range(len(chunks)), key=lambda d: max(chunks[d]))
            chunks[d] = tuple(half for n in chunks[d] for half in (n - n // 2, n // 2) if half)
        return chunks

    def piece(self, slices: Sequence[slice]) -> Piece:
        """Return the targets in a box."""
        index = [np.arange(n)[part] for n, part in zip(self.shape, slices, strict=True)]
        wanted = None if self.mask is None else read_part(self.mask, index)
        return Piece([x[own] for x, own in zip(self.points, index, strict=True)], wanted)

    def around(self, site: Sequence[int], sides: Sequence[int]) -> Piece:
        """Return at most so many targets along each axis, within as many slices of the data, around a wanted one.

        Each of its edges holds a wanted target.
        """
        slices = [slice(None)] * len(site)
        for d in self.cube.divisible:
            ranks, side = self._ranks(d), sides[d]
            low = max(min(ranks[site[d]] - side // 2, ranks.max() + 1 - side), ranks.min())
            near = np.flatnonzero((low <= ranks) & (ranks < low + side))
            step = math.ceil(len(near) / side)
            slices[d] = slice(near[0] + (site[d] - near[0]) % step, near[-1] + 1, step)
        if (piece := self.piece(slices)).wanted is None:
            return piece
        (box,) = find_objects(piece.wanted.astype(np.int8))
        box = tuple(part if d in self.cube.divisible else slice(None) for d, part in enumerate(box))
        return Piece([x[part] for x, part in zip(piece.points, box, strict=True)], piece.wanted[box])

    def sites(self, count: int, rng: np.random.Generator) -> list[list[int]]:
        """Return some wanted targets at random, stratified along each axis; none if none is wanted."""
        mask = np.ones((1,) * len(self.shape), dtype=bool) if self.mask is None else self.mask
        totals = np.asarray(mask.sum(axis=tuple(range(1, mask.ndim))))
        strata = (rng.permuted(np.tile(np.arange(count), (mask.ndim, 1)), axis=1).T + rng.random((count, 1))) / count
        sites = []
        for shares in strata if totals.any() else ():
            site, rest, weights = [], mask, totals
            for share, n in zip(shares, self.shape, strict=True):
                running = np.cumsum(np.broadcast_to(weights, n))
                site.append(int(np.searchsorted(running, share * running[-1], side="right")))
                rest = rest[min(site[-1], rest.shape[0] - 1)]
                weights = np.asarray(rest.sum(axis=tuple(range(1, rest.ndim)))) if rest.ndim else weights
            sites.append(site)
        return sites

    def _ranks(self, axis: int) -> Indices:
        return self.cube.ranks_of(axis, self.points[axis])
