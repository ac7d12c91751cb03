"""The observations from which each target is kriged: the search neighbourhoods. This is index work on the host.

Close targets form a group, which shares its observations and so one factorisation.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from ttgp.backend.threads import map_on_host
from ttgp.heartbeat import seconds_left
from ttgp.kernels.factors import Grid
from ttgp.kernels.lattice import Indices
from ttgp.preconditioning.vecchia.metric import Metric
from ttgp.preconditioning.vecchia.ordering import ABSENT, Pool, filled, first_distinct, spaced
from ttgp.protocols import HostArray

_GROUP = 64  # A group has at most this many targets.
_OBSERVATIONS = 120  # They share this many observations.
# Groups shrink while that costs less than the preconditioner, since gaps at stations each need data from their own
# times.
_SMALLEST_GROUP = 4  # Groups are not made smaller than this.
_FEWEST_GROUPS = 1500  # At least about this many groups are aimed for.
_CELLS_PER_GROUP = 60  # Large data get about one group for this many observed cells.
_WITHIN_SLICE = 30.0  # This stretches one factor's distances until the nearest cells all share its site.
_FAR_RANK = 4  # A far observation is worth so much less than the near one of the same rank.
# Each tree has this many times fewer observations than the last: in the metric itself, and within slices.
_THINNINGS = 4, 8
_HURRIED = 48  # A group has only this many observations if a deadline is near, which takes a third of the time.
SECONDS_PER_TARGET = 8e-6  # Two ordinary cores take about this long for each target of local kriging.
_SEARCHED_GROUPS = 512  # One thread finds the observations of so many groups at a time.


class Neighbourhoods:
    """Search trees of the observed cells of a grid: of all of them, and of ever fewer.

    The very nearest alone would all lie on one side of a hole, and say little of a broad term. Some are also sought
    within the targets' own slices, since a product of kernels reaches much further along those.
    """

    def __init__(self, metric: Metric, grid: Grid, observed: Indices) -> None:
        self._count = len(observed)
        stretches = [1.0] if len(metric.scales) == 1 else [1.0, *(_WITHIN_SLICE ** np.eye(len(metric.scales)))]
        self._metrics = [replace(metric, scales=metric.scales * stretch) for stretch in stretches]
        self._all = Pool(metric.embed(grid, observed), np.arange(len(observed)))
        order = self._all.order

        def thinned(k: int) -> list[Pool]:
            points, pools = self._metrics[k].embed(grid, observed), []
            count = len(order) // (_THINNINGS[0] if k == 0 else 1)
            while count >= _FAR_RANK:
                pools.append(Pool(points, order[spaced(len(order), count)]))
                count //= _THINNINGS[k > 0]
            return pools

        self._thinned = map_on_host(thinned, range(len(stretches)))

    def around(self, grid: Grid, cells: Indices) -> tuple[Indices, Indices]:
        """Return (B, g) groups of some cells, and their (B, m) observations; both as positions in their lists."""
        count = max(_FEWEST_GROUPS, self._count // _CELLS_PER_GROUP)
        size, observations = int(np.clip(1.5 * len(cells) / count, _SMALLEST_GROUP, _GROUP)), _OBSERVATIONS
        if seconds_left() < SECONDS_PER_TARGET * len(cells):
            size, observations = max(size, _GROUP // 2), _HURRIED
        return self._observations(grid, cells, _groups(self._metrics[0].embed(grid, cells), size), observations)

    def sampled(self, grid: Grid, cells: Indices, size: int, count: int) -> tuple[Indices, Indices]:
        """Return the same for at most ``count`` small groups, which half the observations serve about as well."""
        grouped = _groups(self._metrics[0].embed(grid, cells), size) if size > 1 else np.arange(len(cells))[:, None]
        return self._observations(grid, cells, grouped[spaced(len(grouped), count)], _OBSERVATIONS // 2)

    def _observations(self, grid: Grid, cells: Indices, grouped: Indices, count: int) -> tuple[Indices, Indices]:
        members = cells[filled(grouped)]
        parts = [members[i : i + _SEARCHED_GROUPS] for i in range(0, len(members), _SEARCHED_GROUPS)]
        search = partial(self._search, grid, min(count, self._count))
        return grouped, np.concatenate(map_on_host(search, parts))

    def _search(self, grid: Grid, count: int, members: Indices) -> Indices:
        asking = min(members.shape[1], _GROUP // 5)
        far_rank = _FAR_RANK * (_GROUP // 5) // asking * count // _OBSERVATIONS or 1
        groups = self._metrics[0].embed(grid, members.ravel()).reshape(*members.shape, -1)
        lists = [
            (self._all.nearest(groups, _GROUP, 2), 0, 1),
            (self._all.nearest(groups, asking, 2 * count // asking + 1), 2, 1),
        ]
        few = members[:, spaced(members.shape[1], 2)]
        for metric, pools in zip(self._metrics, self._thinned, strict=True):
            groups = metric.embed(grid, few.ravel()).reshape(*few.shape, -1)
            lists += [(pool.nearest(groups, 2, _FAR_RANK + 1), far_rank, far_rank) for pool in pools]
        return first_distinct(lists, count)


def _groups(points: HostArray, size: int) -> Indices:
    """Group the targets by the leaves of a k-d tree, which never cut through a slice to make up their numbers."""
    tree, leaves = cKDTree(points, leafsize=size), []
    nodes = [tree.tree]
    while nodes:
        if (node := nodes.pop()).split_dim >= 0:
            nodes += [node.greater, node.lesser]
        elif node.children <= size:
            leaves.append(node.indices)
        else:  # Equal points make a leaf of any size.
            leaves += np.array_split(node.indices, -(-node.children // size))
    sizes = np.array([len(leaf) for leaf in leaves])
    grouped = np.full((len(leaves), sizes.max()), ABSENT)
    grouped[np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(leaves)
    return grouped
