"""A factor whose entries come from the data: another kernel, rescaled at each site, plus a part of low rank.

    k(i, j) = s_i s_j k₀(i, j) + w_i · w_j,

where k₀ is the other kernel, s_i is the scale of site i, and w_i holds its loadings, as in factor analysis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.errors import InputError
from ttgp.kernels.lattice import Indices
from ttgp.kernels.stations import Stations
from ttgp.kernels.warped import Wrapper
from ttgp.protocols import HostArray

_DIMENSIONS = 4  # Neighbours are sought among this many leading loadings, since a k-d tree is slow in more dimensions.


@dataclass(frozen=True, repr=False)
class Learned(Wrapper):
    """``scales[i] scales[j] kernel(i, j) + loadings[i] · loadings[j]``, which `ttgp.fit` learns.

    Around `Stations` without coordinates, this is low rank plus a diagonal. A station that is not among the sites
    gets their average scale and loadings. On an ordered axis both are interpolated. Its parameters are the kernel's.

    Parameters
    ----------
    kernel : AxisKernel
    sites : (n,) labels or numbers
    scales : (n,)
    loadings : (n, rank)
    """

    sites: tuple[Any, ...] = field(kw_only=True)
    scales: Any = field(kw_only=True)
    loadings: Any = field(kw_only=True)

    def __post_init__(self) -> None:
        try:
            table = np.column_stack([np.asarray(self.scales, float), np.asarray(self.loadings, float)])
        except (TypeError, ValueError):
            table = np.zeros(0)
        if not 0 < len(table) == len(set(self.sites)) == len(self.sites) or not np.isfinite(table).all():
            raise InputError("Learned needs distinct sites, and a finite scale and a row of loadings for each.")
        object.__setattr__(self, "sites", tuple(self.sites))
        object.__setattr__(self, "scales", tuple(table[:, 0].tolist()))
        object.__setattr__(self, "loadings", tuple(map(tuple, table[:, 1:].tolist())))

    @property
    def rank(self) -> int:
        return len(self.loadings[0])

    def numbered(self, labels: Sequence[Any]) -> "Learned":
        """Return the kernel for an axis whose labels count from zero in this order."""
        positions = {label: float(position) for position, label in enumerate(labels)}
        return replace(self, sites=tuple(positions.get(site, -0.5 - k) for k, site in enumerate(self.sites)))

    @cached_property
    def _table(self) -> tuple[HostArray, HostArray]:
        order = np.argsort(self.sites)
        return np.array(self.sites, float)[order], np.column_stack([self.scales, self.loadings])[order]

    def _at(self, x: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """Return the scales, the loadings, and the variance that an unknown station has in place of its loadings."""
        (sites, table), wanted = self._table, x[:, -1]
        if not isinstance(self.kernel, Stations):
            rows = np.column_stack([np.interp(wanted, sites, column) for column in table.T])
            return rows[:, 0], rows[:, 1:], np.zeros(len(x))
        index = np.searchsorted(sites, wanted).clip(max=len(sites) - 1)
        is_new = sites[index] != wanted
        rows = np.where(is_new[:, None], table.mean(axis=0), table[index])
        return rows[:, 0], rows[:, 1:], is_new * table.var(axis=0).sum()

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        (ours, left, own), (theirs, right, _) = self._at(x), self._at(z)
        rescaled = ours[:, None] * self.kernel.matrix(x, z) * theirs
        return np.asarray(rescaled + left @ right.T + own[:, None] * (x[:, -1:] == z[:, -1]))

    def entries(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> HostArray:
        (ours, left, own), (theirs, right, _) = self._at(x), self._at(z)
        rescaled = ours[rows] * theirs[columns] * self.kernel.entries(x, z, rows, columns)
        products = (a[rows] * b[columns] for a, b in zip(left.T, right.T, strict=True))
        return np.asarray(sum(products, rescaled + own[rows] * (x[rows, -1] == z[columns, -1])))

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        scales = self._at(x)[0]
        return {name: scales[:, None] * slope * scales for name, slope in self.kernel.derivatives(x).items()}

    def warp(self, x: HostArray) -> HostArray:
        """Locate stations that have no coordinates by their leading loadings, so that correlated ones are near."""
        if not isinstance(self.kernel, Stations) or self.kernel.places or not self.rank:
            return self.kernel.warp(x)
        scales, loadings, _ = self._at(x)
        sizes = np.sqrt(scales**2 + np.sum(loadings**2, axis=1))
        return np.asarray(
            loadings[:, :_DIMENSIONS] / sizes[:, None]
            + 1e-3 * np.searchsorted(self._table[0], x[:, -1:]) / len(self.sites)
        )

    def __repr__(self) -> str:
        return f"Learned({self.kernel!r}, <rank {self.rank} on {len(self.sites)} sites>)"
