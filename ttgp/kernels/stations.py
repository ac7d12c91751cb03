"""The covariance between stations, or between any individuals that lie in no order.

    k(i, j) = (k₀(x_i, x_j) + η δ_ij) / (1 + η),

where k₀ is a kernel of the stations' coordinates x, η is the nugget, and δ_ij is one for a station with itself.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ttgp.checks import positive
from ttgp.errors import InputError
from ttgp.kernels.ard import ARD
from ttgp.kernels.base import AxisKernel, Factored, Kind
from ttgp.kernels.elementary import Constant
from ttgp.kernels.lattice import Indices
from ttgp.kernels.warped import Wrapper, gathered, plain
from ttgp.protocols import HostArray


@dataclass(frozen=True)
class Stations(Wrapper):
    """A kernel of the stations' coordinates, plus a variance that each station has to itself.

    Parameters
    ----------
    kernel : AxisKernel
        The kernel of the coordinates. Without any it is `Constant`, so that all pairs are equally alike.
    nugget : float, optional
        A station's own variance over the variance that it shares. Two stations at one location still differ by it.
    stretch : float, optional
        The horizontal distance that one unit of height counts as.
    places : tuple of str
        The data's coordinates along the axis: none; two horizontal ones; with ``stretch``, those and a height; or
        as many as an `ARD` kernel has.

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
        if isinstance(self.kernel, ARD):
            if self.stretch is not None:
                raise InputError("Stations with an ARD kernel takes no stretch. Give the height a length scale there.")
            expected = self.kernel.width
        if not isinstance(self.kernel, AxisKernel) or len(self.places) != expected:
            raise InputError(
                f"Stations with {self.kernel!r} and stretch={self.stretch} needs the names of {expected} coordinates "
                f"as places, but has {self.places}."
            )
        for name, value in self._own.items():
            object.__setattr__(self, name, positive(value, f"Stations' {name}"))

    def warp(self, x: HostArray) -> HostArray:
        """The columns of ``x`` are the coordinates named in ``places``, and then a number for each station."""
        if not self.places:
            return x
        if self.stretch is None:
            return self.kernel.warp(x[:, : len(self.places)])
        return np.column_stack([self.kernel.warp(x[:, :2]), self.stretch * x[:, 2]])

    def _with_nugget(self, shared: HostArray, ours: HostArray, theirs: HostArray) -> HostArray:
        return shared if self.nugget is None else (shared + self.nugget * (ours == theirs)) / (1 + self.nugget)

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        shared = plain(self).matrix(warped := self.warp(x), warped if z is x else self.warp(z))
        return self._with_nugget(shared, x[:, -1:], z[:, -1])

    def entries(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> HostArray:
        (x, rows), (z, columns) = gathered(x, rows), gathered(z, columns)
        shared = plain(self).entries(self.warp(x), self.warp(z), rows, columns)
        return shared if self.nugget is None else self._with_nugget(shared, x[rows, -1], z[columns, -1])

    def slopes(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> Callable[[str], HostArray] | None:
        if (inner := self.kernel.slopes(x[:, :-1], z[:, :-1], rows, columns)) is None or self.nugget is None:
            return inner
        nugget = self.nugget

        def slope(name: str) -> HostArray:
            if name != "nugget":
                return inner(name) / (1 + nugget)
            is_same = x[rows, -1] == z[columns, -1]
            return np.asarray((is_same - self.entries(x, z, rows, columns)) * (nugget / (1 + nugget)))

        return slope

    def factored_derivatives(self, x: HostArray) -> dict[str, Factored]:
        return self.kernel.factored_derivatives(x[:, :-1]) if self.nugget is None else {}

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        slope = self.slopes(x, x, np.arange(len(x))[:, None], np.arange(len(x)))
        return super().derivatives(x) if slope is None else {name: slope(name) for name in self.parameters}
