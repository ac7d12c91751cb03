"""The covariance between stations, or between any individuals that lie in no order."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ttgp.checks import positive
from ttgp.errors import InputError
from ttgp.kernels.base import AxisKernel, Kind
from ttgp.kernels.elementary import Constant
from ttgp.kernels.lattice import Indices
from ttgp.kernels.warped import Wrapper, plain
from ttgp.protocols import HostArray


@dataclass(frozen=True)
class Stations(Wrapper):
    """What stations share through their places, and what each has to itself.

    Parameters
    ----------
    kernel : AxisKernel
        Between the places. Without places it is `Constant`, so that all pairs are equally alike.
    nugget : float, optional
        A station's own variance over the variance that it shares. Two stations at one place still differ by it.
    stretch : float, optional
        The horizontal distance that one unit of height counts as.
    places : tuple of str
        The data's coordinates along the axis: none; two horizontal ones; or with ``stretch``, those and a height.

    Examples
    --------
    >>> from ttgp.kernels import Matern32, OnSphere, Separable, Stations
    >>> near = Stations(OnSphere(Matern32(50.0)), nugget=0.1, stretch=0.2, places=("lat", "lon", "height"))
    >>> list(Separable({"station": near}).parameters)[1:]
    ['term0.station.lengthscale', 'term0.station.nugget', 'term0.station.stretch']
    """

    kernel: AxisKernel = field(default_factory=Constant)
    nugget: float | None = None
    stretch: float | None = None
    places: tuple[str, ...] = field(default=(), kw_only=True)

    kinds: ClassVar[Mapping[str, Kind]] = {"nugget": "odds", "stretch": "scale"}

    def __post_init__(self) -> None:
        object.__setattr__(self, "places", tuple(self.places))
        expected = 0 if self.kernel == Constant() else 2 if self.stretch is None else 3
        if not isinstance(self.kernel, AxisKernel) or len(self.places) != expected:
            raise InputError(
                f"Stations with {self.kernel!r} and stretch={self.stretch} needs the names of {expected} coordinates "
                f"as places, but has {self.places}."
            )
        for name, value in self._own.items():
            object.__setattr__(self, name, positive(value, f"Stations' {name}"))

    def warp(self, x: HostArray) -> HostArray:
        """Columns of ``x`` are the places, and then a number that tells the stations apart."""
        if not self.places:
            return x
        flat = self.kernel.warp(x[:, :2])
        return flat if self.stretch is None else np.column_stack([flat, self.stretch * x[:, 2]])

    def _with_nugget(self, shared: HostArray, ours: HostArray, theirs: HostArray) -> HostArray:
        return shared if self.nugget is None else (shared + self.nugget * (ours == theirs)) / (1 + self.nugget)

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        return self._with_nugget(plain(self).matrix(self.warp(x), self.warp(z)), x[:, -1:], z[:, -1])

    def entries(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> HostArray:
        shared = plain(self).entries(self.warp(x), self.warp(z), rows, columns)
        return self._with_nugget(shared, x[rows, -1], z[columns, -1])
