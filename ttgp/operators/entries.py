"""Stacks of small blocks of a sum of terms, between any cells.

Along an evenly spaced axis on which every kernel is stationary, an entry depends on the lag alone. Where that makes the
distinct entries few, they are evaluated once, into a table, and a block is then one indexed read on the device.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import cast

import numpy as np

from ttgp.backend import Backend
from ttgp.heartbeat import beat
from ttgp.kernels.factors import Factor, Grid, KernelFactor
from ttgp.kernels.lattice import STORAGE_ERROR, Indices
from ttgp.kernels.matrices import Terms, entries
from ttgp.operators.runs import Runs, find_runs
from ttgp.protocols import Array, HostArray

_LARGEST_TABLE = 1 << 23  # A table has at most this many entries, which take 67 MB.
_CACHED_TABLE = 1 << 18  # A table of up to this many stays in cache.
# Taking an axis as evenly spaced may change a value by at most this many noise standard deviations.
_HARMLESS_SHIFT = 0.03


def even_slack(signal: float, noise: float) -> float:
    """Return the share of a step by which a coordinate may be moved onto a lattice, beside these variances."""
    return min(STORAGE_ERROR, _HARMLESS_SHIFT * math.sqrt(noise / signal))


@dataclass(frozen=True)
class AxisPairs:
    """Numbers the pairs of one axis's coordinates as ``row_codes[i] + column_codes[j]``.

    Pairs with equal kernel entries may share a number. The numbers index a flattened matrix between the coordinates
    ``rows`` and ``columns``.
    """

    rows: HostArray
    columns: HostArray
    row_codes: Indices
    column_codes: Indices

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.columns)


def axis_pairs(terms: Terms, rows: Grid, columns: Grid, slack: float) -> list[AxisPairs]:
    """Return each axis's pairs: by their lag where that is all that counts, or else one by one."""
    pairs = []
    for d, (x, z) in enumerate(zip(rows.points, columns.points, strict=True)):
        spanning = [factor for term in terms for factor in term if d in factor.axes]
        is_stationary = all(factor.is_stationary(d) for factor in spanning)
        is_snapped = all(factor.is_even(d) for factor in spanning)
        runs = find_runs(z[:, 0], STORAGE_ERROR if is_snapped else slack) if is_stationary and len(z) > 1 else None
        lagged = runs and _by_lag(runs, x[:, 0], z[:, 0])
        pairs.append(lagged or AxisPairs(x, z, np.arange(len(x)) * len(z), np.arange(len(z))))
    return pairs


def _by_lag(runs: Runs, x: HostArray, z: HostArray) -> AxisPairs | None:
    """Number the pairs by their two runs and their lag; None if a point is off the lattice or that saves nothing."""
    (our_runs, ours), (their_runs, theirs), count = runs.locate(x), runs.locate(z), len(runs.starts)
    if ours is None or theirs is None or count**2 * (np.ptp(ours) + np.ptp(theirs)) >= len(x) * len(z):
        return None
    lags, origins = (
        np.arange(ours.min() - theirs.max(), ours.max() - theirs.min() + 1),
        runs.starts[:, None] + runs.lattice.origin,
    )
    rows = (origins + runs.lattice.step * lags).reshape(-1, 1)
    return AxisPairs(rows, origins, (our_runs * len(lags) + ours - lags[0]) * count, their_runs - theirs * count)


def cell_codes(
    pairs: Sequence[AxisPairs], grid: Grid, cells: Indices, axes: Sequence[int] | None = None, *, as_rows: bool
) -> Indices:
    """Return one side's share of the number of a pair of cells, on all the axes or on some."""
    codes = np.zeros_like(cells)
    for d in range(len(pairs)) if axes is None else axes:
        axis = pairs[d]
        codes = codes * axis.size + (axis.row_codes if as_rows else axis.column_codes)[grid.cell_sites([d], cells)]
    return codes


_Tabled = list[tuple[list[Factor], Array | None]]


def _axes(factors: Sequence[Factor]) -> tuple[int, ...]:
    return tuple(sorted(d for factor in factors for d in factor.axes))


class Entries:
    """A sum of terms between the cells of two grids, of which about ``count`` entries will be read.

    It has one table for the sum where that is small, or else one for each factor that is.
    """

    def __init__(self, terms: Terms, rows: Grid, columns: Grid, backend: Backend, slack: float, count: float) -> None:
        self._grids, self._backend, self._largest = (rows, columns), backend, min(_LARGEST_TABLE, count)
        has_pairs = not rows.scattered and isinstance(terms[0][0], KernelFactor)
        self._pairs = axis_pairs(terms, rows, columns, slack) if has_pairs else []
        self._table = self._tabulated(terms) if self._fits(range(len(self._pairs))) else None
        self._terms = [self._with_tables(term) for term in terms] if self._table is None else []

    def blocks(self, rows: Indices, columns: Indices) -> Array:
        """Return the (B, m, n) entries between (B, m) and (B, n) cells, given by their flat indices."""
        if self._table is None:
            total, *others = self._products(self._terms, rows, columns)
            for other in others:
                total += other
            return total
        return self._backend.take(self._table, self._codes(rows, columns))

    def contractions(self, products: Terms, stacks: Iterable[tuple[Indices, Array]]) -> HostArray:
        """Return, for each of some other products on the same axes, the sum of ``R B R'`` over stacks of its blocks.

        A stack has its cells (B, n), and rows R of shape (B, g, n).
        """
        backend, xp = self._backend, self._backend.xp
        totals, summed = np.zeros(len(products)), 0.0
        terms = [self._with_tables(product) for product in products] if self._table is None else []
        for cells, rows in stacks:
            beat()
            weights = rows.mT @ rows
            if self._table is None:
                totals += [float(xp.sum(weights * product)) for product in self._products(terms, cells, cells)]
            else:
                codes = xp.reshape(self._codes(cells, cells), (-1,))
                summed += backend.scatter_add(xp.reshape(weights, (-1, 1)), codes, self._table.shape[0])[:, 0]
        return totals if self._table is None else np.array([float(self._tabulated([p]) @ summed) for p in products])

    def _fits(self, axes: Sequence[int]) -> bool:
        return self._size(axes) <= self._largest

    def _size(self, axes: Sequence[int]) -> float:
        return math.prod(self._pairs[d].size for d in axes) if self._pairs else math.inf

    def _with_tables(self, term: Sequence[Factor]) -> _Tabled:
        """Return a term's factors in groups, each with its table. Small ones share one, which saves a read."""
        groups: list[list[Factor]] = []
        for factor in sorted(term, key=lambda each: self._size(each.axes)):
            if groups and self._size(_axes([*groups[-1], factor])) <= min(self._largest, _CACHED_TABLE):
                groups[-1].append(factor)
            else:
                groups.append([factor])
        return [(group, self._tabulated([group]) if self._fits(_axes(group)) else None) for group in groups]

    def _products(self, terms: Sequence[_Tabled], rows: Indices, columns: Indices) -> Iterator[Array]:
        codes = cache(partial(self._codes, rows, columns))
        for term in terms:
            product, *others = (
                self._backend.asarray(entries([group], self._grids, rows[:, :, None], columns[:, None, :]))
                if table is None
                else self._backend.take(table, codes(_axes(group)))
                for group, table in term
            )
            for other in others:
                product *= other
            yield product

    def _codes(self, rows: Indices, columns: Indices, axes: Sequence[int] | None = None) -> Array:
        ours = self._backend.asarray(cell_codes(self._pairs, self._grids[0], rows, axes, as_rows=True), "int64")
        theirs = self._backend.asarray(cell_codes(self._pairs, self._grids[1], columns, axes, as_rows=False), "int64")
        return ours[:, :, None] + theirs[:, None, :]

    def _tabulated(self, terms: Terms) -> Array:
        rows = Grid([axis.rows for axis in self._pairs], self._grids[0].locations)
        columns = Grid([axis.columns for axis in self._pairs], self._grids[1].locations)

        def broadcastable(factor: Factor) -> Array:
            count = len(factor.axes)
            matrix = replace(cast(KernelFactor, factor), rows=rows, columns=columns).matrix
            paired = matrix.reshape(rows.extent(factor.axes) + columns.extent(factor.axes))
            paired = paired.transpose([k + side * count for k in range(count) for side in (0, 1)])
            shape = [axis.size if d in factor.axes else 1 for d, axis in enumerate(self._pairs)]
            return self._backend.asarray(paired.reshape(shape))

        return self._backend.xp.reshape(sum(math.prod(map(broadcastable, term)) for term in terms), (-1,))
