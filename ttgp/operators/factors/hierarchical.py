"""Products with a kernel between two large sets of sites, as an H² matrix, in about linear time and memory.

The sites are split into a tree of boxes. Between boxes I and J that lie far apart, the kernel has a low rank:

    K[I, J] ≈ P_I' K[S_I, S_J] P_J.

The skeleton S of a box is a few of its sites, and P interpolates from them. An interpolative decomposition chooses it
from the skeletons of the box's halves (Martinsson and Rokhlin 2007, "An accelerated kernel-independent fast multipole
method"). Blocks between near boxes are dense.
"""

import copy
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from ttgp.backend import Backend
from ttgp.backend.threads import map_on_host, one_host_thread
from ttgp.errors import ConvergenceError
from ttgp.kernels.factors import Factor, KernelFactor
from ttgp.kernels.lattice import Indices
from ttgp.operators.factors.base import FactorProduct
from ttgp.protocols import Array, HostArray

CLOUD_SITES = 20_000
"""Making the H² matrix of so many scattered points takes 4 s a term in a plane, and far longer in more coordinates."""

DENSE_SITES = 8_000
"""In over three coordinates few boxes are far apart, so nothing beats a matrix. One of so many points takes 0.5 GB."""

_MAKING = threading.Lock()  # Several threads may ask for the same first product.
_LEAF = 96  # A leaf has at most this many sites, about twice a typical rank, which balances near and far work.
# Boxes are far apart if their gap is this share of the larger diameter, as for squares with one square between them.
_SEPARATION = 0.45
# The near and far blocks hold about this many entries for each site, as measured on curvilinear maps.
_ENTRIES_PER_SITE = 2500
# A far box is represented by this many sites. Each count is tried if the one before fails the check.
_SAMPLES = (12, 48, 192)
_CHECKED_ROWS = 24  # The product is checked on this many exact rows, taken from all over the matrix.
# The decompositions are this many times more accurate than asked, as their errors add up over the levels.
_MARGIN = 100.0


@dataclass(eq=False)
class _Box:
    """Some sites, and the boxes of the other side that it meets at its own level."""

    sites: Indices
    lower: list[float]
    upper: list[float]
    halves: list["_Box"]
    far: list["_Box"] = field(default_factory=list)
    near: list["_Box"] = field(default_factory=list)
    skeleton: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    interpolation: HostArray = field(default_factory=lambda: np.zeros((0, 0)))

    def upwards(self) -> Iterator["_Box"]:
        for half in self.halves:
            yield from half.upwards()
        yield self


class HierarchicalProduct(FactorProduct):
    """An H² matrix, checked against some exact rows."""

    def __init__(self, factor: Factor, backend: Backend, accuracy: float) -> None:
        super().__init__(factor, backend, accuracy)
        assert isinstance(factor, KernelFactor)
        what = f"a kernel between {factor.shape[0]:,} and {factor.shape[1]:,} unevenly spaced sites"
        backend.require_memory(backend.itemsize * self.stored(factor), what, "Use fewer sites, or an even grid.")
        x, z = factor.sites
        exact = factor.block(x[(checked := _subsample(np.arange(len(x)), _CHECKED_ROWS))], z)
        probe, size = np.random.default_rng(0).standard_normal(len(z)), float(np.abs(exact).max())
        size = max(size, float(np.abs(factor.block(z[:1], z)).max()))
        accuracy = max(accuracy, 1e-9 if factor.parameter else 1e-12)  # Rounding limits the entries to this.
        for samples in _SAMPLES:
            with one_host_thread():
                self._build(factor, accuracy * size / _MARGIN, samples)
            product = backend.to_numpy(self.multiply(backend.asarray(probe[None, :])))[0, checked]
            if np.abs(product - exact @ probe).max() <= (accuracy + 10 * backend.eps) * size * math.sqrt(len(z)):
                return
        raise ConvergenceError(
            f"The kernel {factor.kernel!r} is too irregular to compress on {len(z):,} unevenly spaced sites.",
            "Use an even grid, or a kernel that is smooth away from zero distance.",
        )

    @staticmethod
    def stored(factor: Factor) -> float:
        return (
            _ENTRIES_PER_SITE * sum(factor.shape) / 2
            if isinstance(factor, KernelFactor) and min(factor.shape) > _ENTRIES_PER_SITE
            else math.inf
        )

    def on(self, backend: Backend, accuracy: float) -> "HierarchicalProduct":
        other = copy.copy(self)
        other.backend = backend
        other._interpolations, other._far, other._near = (
            {box: backend.asarray(matrix) for box, matrix in matrices.items()}
            for matrices in (self._interpolations, self._far, self._near)
        )
        return other

    def multiply(self, encoded: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        x = xp.reshape(encoded, (-1, encoded.shape[-1])).mT
        own: dict[_Box, Array] = {}
        summed: dict[_Box, Array] = {}
        for box in self._columns.upwards():
            if box.halves:
                below = xp.concat([summed[half] for half in box.halves], axis=0)
            else:
                below = own[box] = backend.take(x, box.sites)
            summed[box] = self._interpolations[box] @ below

        def downwards(box: _Box, incoming: Array) -> Iterator[Array]:
            if box.far:
                incoming = incoming + self._far[box] @ xp.concat([summed[other] for other in box.far], axis=0)
            values, start = self._interpolations[box].mT @ incoming, 0
            for half in box.halves:
                yield from downwards(half, values[start : (start := start + len(half.skeleton)), :])
            if box.near:
                values = values + self._near[box] @ xp.concat([own[other] for other in box.near], axis=0)
            if not box.halves:
                yield values

        leaves = xp.concat(list(downwards(self._rows, backend.zeros((len(self._rows.skeleton), x.shape[1])))), axis=0)
        return xp.reshape(
            backend.take(leaves, self._leaf_positions).mT, (*encoded.shape[:-1], len(self._leaf_positions))
        )

    def _build(self, factor: KernelFactor, tolerance: float, samples: int) -> None:
        (x, z), backend = factor.sites, self.backend
        warped = factor.kernel.warp(x), factor.kernel.warp(z)
        self._rows = _split(warped[0], np.arange(len(x)))
        self._columns = self._rows if x is z else _split(warped[1], np.arange(len(z)))
        _pair(self._rows, self._columns, both=x is not z)
        self._interpolations: dict[_Box, Array] = {}
        self._far: dict[_Box, Array] = {}
        self._near: dict[_Box, Array] = {}
        sides = [(self._rows, x, z, *warped), (self._columns, z, x, *warped[::-1])]
        for root, ours, theirs, here, there in sides[: 1 if x is z else 2]:

            def block(rows: Indices, columns: Indices, ours: HostArray = ours, theirs: HostArray = theirs) -> HostArray:
                return factor.block(ours[rows], theirs[columns])

            _compress(root, np.zeros(0, dtype=np.intp), block, (here, there), tolerance, samples)
            self._interpolations |= {box: backend.asarray(box.interpolation) for box in root.upwards()}

        def fill(box: _Box) -> int:
            far, near = (
                np.concatenate([box.sites[:0], *parts])
                for parts in ([b.skeleton for b in box.far], [b.sites for b in box.near])
            )
            self._far[box] = backend.asarray(factor.block(x[box.skeleton], z[far]))
            if box.near:
                self._near[box] = backend.asarray(factor.block(x[box.sites], z[near]))
            return len(box.skeleton) * len(far) + len(box.sites) * len(near)

        boxes = list(self._rows.upwards())
        self.flops = 4.0 * sum(map_on_host(fill, boxes, backend.name))
        self._leaf_positions = np.argsort(np.concatenate([box.sites for box in boxes if not box.halves]))


def is_point_cloud(factor: Factor) -> bool:
    """Say whether a factor lies among so many scattered points that its H² matrix is worth making only on demand."""
    if not isinstance(factor, KernelFactor) or len(factor.axes) > 1 or (x := factor.sites[1]).shape[1] == 1:
        return False
    return len(x) > CLOUD_SITES or (len(x) > DENSE_SITES and factor.kernel.warp(x[:1]).shape[1] > 3)


class DeferredProduct(FactorProduct):
    """An H² matrix that is made when it is first applied."""

    def __init__(self, factor: Factor, backend: Backend, accuracy: float) -> None:
        super().__init__(factor, backend, accuracy)
        self._accuracy, self.flops = accuracy, 4.0 * self.stored(factor)
        self._made: HierarchicalProduct | None = None

    stored = staticmethod(HierarchicalProduct.stored)

    def multiply(self, encoded: Array) -> Array:
        with _MAKING:
            self._made = self._made or HierarchicalProduct(self.factor, self.backend, self._accuracy)
        return self._made.multiply(encoded)


def _split(points: HostArray, sites: Indices) -> _Box:
    own = points[sites]
    lower, upper, halves = own.min(axis=0), own.max(axis=0), []
    if len(sites) > _LEAF:
        order = sites[np.argpartition(own[:, np.argmax(upper - lower)], len(sites) // 2)]
        halves = [_split(points, part) for part in np.split(order, [len(sites) // 2])]
        sites = np.concatenate([half.sites for half in halves])
    return _Box(sites, lower.tolist(), upper.tolist(), halves)


def _pair(row: _Box, column: _Box, *, both: bool) -> None:
    """Sort the pairs of sites in two boxes into far and near blocks. With ``both``, the columns learn theirs too."""
    corners = zip(row.lower, row.upper, column.lower, column.upper, strict=True)
    gap = math.hypot(*(max(a - d, c - b, 0.0) for a, b, c, d in corners))
    ours, theirs = math.dist(row.lower, row.upper), math.dist(column.lower, column.upper)
    if gap >= _SEPARATION * max(ours, theirs):
        row.far.append(column)
        if both:
            column.far.append(row)
    elif not row.halves and not column.halves:
        row.near.append(column)
    else:
        # A box that is much the smaller waits for the other to shrink.
        for first in row.halves if row.halves and (1.5 * ours >= theirs or not column.halves) else [row]:
            for second in column.halves if column.halves and (1.5 * theirs >= ours or not row.halves) else [column]:
                _pair(first, second, both=both)


def _compress(
    box: _Box,
    inherited: Indices,
    block: Callable[[Indices, Indices], HostArray],
    points: tuple[HostArray, HostArray],
    tolerance: float,
    samples: int,
) -> None:
    """Find the skeleton of a box and of all the boxes inside it, from a sample of the sites that are far from them."""
    seen, centre = [inherited], np.add(box.lower, box.upper) / 2
    for other in box.far:
        some = _subsample(other.sites, 16 * samples)
        nearest = np.argsort(np.sum((points[1][some] - centre) ** 2, axis=1))[: samples // 2]
        seen += [_subsample(some, samples), some[nearest]]
    far = np.concatenate(seen)
    for half in box.halves:
        _compress(half, _subsample(far, 12 * samples), block, points, tolerance, samples)
    candidates = np.concatenate([half.skeleton for half in box.halves]) if box.halves else box.sites
    box.interpolation = np.zeros((0, len(candidates)))
    if len(far) and len(candidates):
        triangle, order = scipy.linalg.qr(block(candidates, far).T, mode="r", pivoting=True, check_finite=False)
        rank = int(np.count_nonzero(np.abs(np.diagonal(triangle)) > tolerance * math.sqrt(len(far))))
        box.skeleton = candidates[order[:rank]]
        box.interpolation = np.linalg.solve(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)]


def _subsample(sites: Indices, count: int) -> Indices:
    """Return at most ``count`` sites from all along their list, jittered so as not to alias with a period in it."""
    if len(sites) <= count:
        return sites
    shifts = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1
    return sites[((np.arange(count) + shifts) * len(sites) / count).astype(np.intp)]
