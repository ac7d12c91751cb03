"""One Kronecker factor of a term: a kernel between the sites of two grids, evaluated only as far as is asked.

A site is a cell of just those axes that the factor spans: a time, say, or a pixel of a map.
Factors stay on the host in float64, whatever the backend.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.kernels.base import AxisKernel, Factored
from ttgp.kernels.lattice import Indices, Lattice
from ttgp.protocols import HostArray

_LOG_STEP = 1e-5  # This step balances truncation and rounding in a central difference.
_TEMPORARIES = 4  # Evaluating a kernel holds about this many matrices at once.
_AVERAGED_SITES = 1000  # The mean variance only sets scales, so it is taken over about this many sites.
# Up to this many entries, forming the matrix beats evaluating the kernel at each of many pairs.
_SMALL_MATRIX = 1 << 18


@dataclass(frozen=True)
class Domain:
    """The axes and the coordinates that one kernel of a term takes.

    Attributes
    ----------
    axes : tuple of int
        The axes that it spans, in ascending order. Its sites are their cells, in row-major order.
    sources : tuple of int or str
        Where the columns of its coordinates come from: an axis, or one of the grid's named `locations`.
    lattices : {axis: Lattice}
        The axes whose coordinates are taken to be exactly even.
    """

    axes: tuple[int, ...]
    sources: tuple[int | str, ...]
    lattices: Mapping[int, Lattice] = field(default_factory=dict, hash=False)


@dataclass(frozen=True, eq=False)
class Grid:
    """The coordinates of a grid, or of m scattered points.

    Attributes
    ----------
    points : [axis] of (n_d, k_d)
        For scattered points, each has m rows.
    locations : {name: array}
        Further coordinates, such as the 2-D latitude of a curvilinear grid. They broadcast against the grid.
    """

    points: Sequence[HostArray]
    locations: Mapping[str, HostArray] = field(default_factory=dict)
    scattered: bool = False
    _sites: dict[Domain, HostArray] = field(default_factory=dict, init=False, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = tuple(map(len, self.points))
        return sizes[:1] if self.scattered else sizes

    def extent(self, axes: Sequence[int]) -> tuple[int, ...]:
        """Return the shape that the sites of these axes have."""
        return self.shape if self.scattered else tuple(self.shape[d] for d in axes)

    def sites(self, domain: Domain) -> HostArray:
        """Return the coordinates that a kernel sees, shape (sites, k)."""
        if domain.sources == domain.axes[:1] and not domain.lattices:
            return self.points[domain.axes[0]]
        if domain not in self._sites:
            self._sites[domain] = np.hstack([self._columns(domain, source) for source in domain.sources])
        return self._sites[domain]

    def cell_sites(self, axes: Sequence[int], cells: Indices) -> Indices:
        """Return the site of these axes at which each cell lies, for cells given by their flat indices."""
        if self.scattered:
            return cells
        sites = np.zeros_like(cells)
        for d in axes:
            sites = sites * self.shape[d] + cells // math.prod(self.shape[d + 1 :]) % self.shape[d]
        return sites

    def at(self, cells: Indices) -> "Grid":
        """Return some of the cells, by their flat indices, as scattered points."""
        locations = {name: np.broadcast_to(values, self.shape).flat[cells] for name, values in self.locations.items()}
        return Grid([x[self.cell_sites([d], cells)] for d, x in enumerate(self.points)], locations, scattered=True)

    def find(self, other: "Grid", cells: Indices) -> Indices | None:
        """Return the flat indices here of some cells of another grid, or None unless all of them are cells here."""
        if self.scattered:
            return None
        found = np.zeros_like(cells)
        for d, (ours, theirs) in enumerate(zip(self.points, other.points, strict=True)):
            _, which = np.unique(np.vstack([ours, theirs]), axis=0, return_inverse=True)
            positions = np.full(len(which), -1)
            positions[which.ravel()[: len(ours)]] = np.arange(len(ours))
            if (own := positions[which.ravel()[len(ours) :]][other.cell_sites([d], cells)]).min() < 0:
                return None
            found = found * len(ours) + own
        here, there = self.at(found).locations, other.at(cells).locations
        return found if all(np.array_equal(here[name], there[name]) for name in here) else None

    def _columns(self, domain: Domain, source: int | str) -> HostArray:
        extent = self.extent(domain.axes)
        if isinstance(source, str):
            spanned = [n if self.scattered or d in domain.axes else 1 for d, n in enumerate(self.shape)]
            return np.broadcast_to(self.locations[source], spanned).reshape(-1, 1)
        x = domain.lattices[source].snapped(self.points[source]) if source in domain.lattices else self.points[source]
        return x if self.scattered else x[np.indices(extent)[domain.axes.index(source)].ravel()]


class Factor(ABC):
    """An (m, n) matrix between the sites of some axes."""

    @property
    @abstractmethod
    def axes(self) -> tuple[int, ...]:
        """The axes that it spans, in ascending order."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def matrix(self) -> HostArray:
        """All its entries. Raises TooLargeError where they do not fit."""

    def entries(self, rows: Indices, columns: Indices) -> HostArray:
        """Return ``matrix[rows, columns]``, for indices that broadcast."""
        return self.matrix.take(rows * self.shape[1] + columns)

    def diagonal(self) -> HostArray:
        """Return the variances at the rows' sites."""
        return np.diagonal(self.matrix)

    def mean_variance(self) -> float:
        """Return about the average of the diagonal."""
        return float(self.diagonal().mean())

    def is_stationary(self, axis: int) -> bool:
        """Say whether it is known to depend only on differences along one of its axes."""
        return False

    def factored(self) -> Factored | None:
        """Return it as an entrywise product with a matrix of low rank, if it is known to be one."""
        return None

    def is_even(self, axis: int) -> bool:
        """Say whether it takes the coordinates of one of its axes to be exactly even."""
        return False


class MatrixFactor(Factor):
    """A factor that is given as a matrix."""

    def __init__(self, matrix: HostArray, axis: int) -> None:
        self._matrix, self._axis = matrix, axis

    @property
    def axes(self) -> tuple[int, ...]:
        return (self._axis,)

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape[0], self._matrix.shape[1]

    @property
    def matrix(self) -> HostArray:
        return self._matrix


@dataclass(frozen=True, eq=False)
class KernelFactor(Factor):
    """``scale`` times a kernel between two grids; with ``parameter``, its derivative in the logarithm of that."""

    kernel: AxisKernel
    domain: Domain
    rows: Grid
    columns: Grid
    scale: float = 1.0
    parameter: str | None = None
    _derivatives: dict[str, HostArray] = field(default_factory=dict, init=False, repr=False)
    _factored: list[dict[str, Factored]] = field(default_factory=list, init=False, repr=False)
    # The last entries whose derivatives were asked for, and what gives those. Copies of the factor share it.
    _last: list[tuple[tuple[object, ...], Callable[[str], HostArray] | None]] = field(default_factory=list, repr=False)

    @property
    def axes(self) -> tuple[int, ...]:
        return self.domain.axes

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.rows.extent(self.axes)), math.prod(self.columns.extent(self.axes))

    @property
    def sites(self) -> tuple[HostArray, HostArray]:
        """The coordinates of the rows and of the columns."""
        return self.rows.sites(self.domain), self.columns.sites(self.domain)

    def slope(self, parameter: str) -> "KernelFactor":
        """Return the derivative in the logarithm of a parameter."""
        slope = replace(self, parameter=parameter)
        # A kernel gives all its derivatives at once, so these factors share them.
        object.__setattr__(slope, "_derivatives", self._derivatives)
        object.__setattr__(slope, "_factored", self._factored)
        return slope

    @cached_property
    def matrix(self) -> HostArray:
        host_backend().require_memory(
            8 * _TEMPORARIES * math.prod(self.shape),
            f"the kernel's matrix between {self.shape[0]:,} and {self.shape[1]:,} points",
            "Shorten the longest axis, or work on a part of it at a time.",
        )
        x, z = self.sites
        if self.parameter is None or x is not z or len(self.axes) > 1:
            return self.block(x, z)
        if self.parameter not in self._derivatives:
            self._derivatives.update(self.kernel.derivatives(x))
        return self._checked(self._derivatives.pop(self.parameter), self.shape)

    def block(self, x: HostArray, z: HostArray) -> HostArray:
        """Return the same function between any points."""
        return self._evaluated(lambda kernel: kernel.matrix(x, z), (len(x), len(z)))

    def entries(self, rows: Indices, columns: Indices) -> HostArray:
        shape = np.broadcast_shapes(rows.shape, columns.shape)
        if "matrix" in vars(self) or math.prod(self.shape) <= min(_SMALL_MATRIX, 4 * math.prod(shape)):
            return super().entries(rows, columns)
        if self.parameter is not None and (slope := self._slopes(rows, columns)) is not None:
            return self._checked(slope(self.parameter), shape)
        return self._evaluated(lambda kernel: kernel.entries(*self.sites, rows, columns), shape)

    def _slopes(self, rows: Indices, columns: Indices) -> Callable[[str], HostArray] | None:
        asked = self.kernel, *self.sites, rows, columns
        for known, slope in self._last[:]:
            if all(map(operator.is_, known, asked)):
                return slope
        self._last[:] = [(asked, slope := self.kernel.slopes(*self.sites, rows, columns))]
        return slope

    def factored(self) -> Factored | None:
        x, z = self.sites
        if self.parameter is None or x is not z:
            return None
        if not self._factored:
            self._factored.append(self.kernel.factored_derivatives(x))
        found = self._factored[0].get(self.parameter)
        return found and (found[0], self.scale * found[1], found[2])

    def diagonal(self) -> HostArray:
        return self._evaluated(lambda kernel: kernel.diagonal(self.sites[0]), self.shape[:1])

    def mean_variance(self) -> float:
        x = self.sites[0][:: 1 + self.shape[0] // _AVERAGED_SITES]
        return float(self._evaluated(lambda kernel: kernel.diagonal(x), (len(x),)).mean())

    def is_stationary(self, axis: int) -> bool:
        sources, points = self.domain.sources, self.columns.points
        plain = all(isinstance(source, int) and points[source].shape[1] == 1 for source in sources)
        return plain and self.kernel.is_stationary(sources.index(axis))

    def is_even(self, axis: int) -> bool:
        return axis in self.domain.lattices

    @cached_property
    def _stepped(self) -> list[AxisKernel]:
        name = str(self.parameter)
        value = self.kernel.parameters[name]
        return [self.kernel.with_parameters({name: value * math.exp(step)}) for step in (_LOG_STEP, -_LOG_STEP)]

    def _evaluated(self, evaluate: Callable[[AxisKernel], HostArray], shape: tuple[int, ...]) -> HostArray:
        if self.parameter is None:
            return self._checked(evaluate(self.kernel), shape)
        up, down = map(evaluate, self._stepped)
        return self._checked((up - down) / (2 * _LOG_STEP), shape)

    def _checked(self, values: HostArray, shape: tuple[int, ...]) -> HostArray:
        values = np.asarray(values, dtype=np.float64)
        if values.shape != shape:
            raise InputError(f"The kernel {self.kernel!r} returned shape {values.shape}; expected {shape}.")
        if not np.isfinite(values).all():
            raise InputError(
                f"The kernel {self.kernel!r} returned NaN or infinity on axis {self.axes[0]}; expected finite values."
            )
        return values if self.scale == 1 else values * self.scale
