"""Kernels over a whole map: stretched and rotated in the plane, or on the globe.

    k(x, z) = κ(‖w(x) − w(z)‖),

where κ is a kernel of distance. In `Anisotropic`, w rotates and stretches the plane, which is the geometric anisotropy
of geostatistics. In `OnSphere`, w gives a point in three dimensions, so the distance is the chord's length.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ttgp.checks import as_number, positive
from ttgp.errors import InputError
from ttgp.kernels.base import AxisKernel, Kind
from ttgp.kernels.isotropic import Isotropic
from ttgp.kernels.warped import Warped
from ttgp.protocols import HostArray

EARTH_RADIUS = 6371.0
"""This is the Earth's mean radius, in km."""

_POLE = 90 + 1e-4  # This is the largest latitude in degrees, with room for rounding to float32.


@dataclass(frozen=True)
class MapKernel(Warped):
    """A kernel of distance, on points with two coordinates."""

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, AxisKernel) or not all(isinstance(f, Isotropic) for f in self.kernel.factors):
            raise InputError(
                f"{type(self).__name__} takes a kernel of distance, such as Matern32(1.0), but got {self.kernel!r}."
            )

    def _columns(self, x: HostArray) -> tuple[HostArray, HostArray]:
        if x.shape[1] != 2:
            raise InputError(
                f"The kernel {self!r} needs two coordinates, but has {x.shape[1]}. "
                'Give it a pair of axes, as in Separable({("y", "x"): ...}).'
            )
        return x[:, 0], x[:, 1]


@dataclass(frozen=True)
class Anisotropic(MapKernel):
    """A kernel of distance on a flat map, which reaches further in one direction than across it.

    Parameters
    ----------
    kernel : Isotropic
        The kernel along that direction, in the coordinates' units.
    ratio : float
        The length scale across the direction, over that along it.
    angle : float
        The direction, in degrees from the first coordinate towards the second. Parameters are positive, so among
        them zero is written 180, and -30 is written 150.

    Examples
    --------
    >>> from ttgp.kernels import Anisotropic, Matern32, Separable
    >>> Separable({("y", "x"): Anisotropic(Matern32(3.0), ratio=0.4, angle=35)}).parameters
    {'term0.amplitude': 1.0, 'term0.y,x.lengthscale': 3.0, 'term0.y,x.ratio': 0.4, 'term0.y,x.angle': 35.0}
    """

    ratio: float = 1.0
    angle: float = 0.0

    kinds: ClassVar[Mapping[str, Kind]] = {"ratio": "ratio", "angle": "angle"}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not math.isfinite(as_number(self.angle)):
            raise InputError(f"Anisotropic's angle must be a finite number of degrees, but is {self.angle!r}.")
        object.__setattr__(self, "ratio", positive(self.ratio, "Anisotropic's ratio"))
        object.__setattr__(self, "angle", float(self.angle))

    def warp(self, x: HostArray) -> HostArray:
        self._columns(x)
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        return np.asarray(x @ np.array([[cos, -sin / self.ratio], [sin, cos / self.ratio]]))

    def is_stationary(self, column: int) -> bool:
        return True

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        return AxisKernel.derivatives(self, x)

    @property
    def parameters(self) -> dict[str, float]:
        angle = self.angle if self.angle > 0 else self.angle % 180 or 180.0
        return super().parameters | {"angle": angle}


@dataclass(frozen=True)
class OnSphere(MapKernel):
    """A kernel of the chord between points on the Earth, given by latitude and longitude in degrees.

    On a curvilinear grid or an axis of stations, it takes the latitude and longitude that the data carries.

    Parameters
    ----------
    kernel : Isotropic
        With its length scale in km, on a sphere of radius 6,371.

    Examples
    --------
    >>> import numpy as np
    >>> from ttgp.kernels import Matern12, OnSphere
    >>> OnSphere(Matern12(900.0)).matrix(np.array([[0.0, 179.0]]), np.array([[0.0, -179.0]])).round(2)
    array([[0.78]])
    """

    def warp(self, x: HostArray) -> HostArray:
        latitude, longitude = self._columns(x)
        if (furthest := float(np.abs(latitude).max(initial=0.0))) > _POLE:
            raise InputError(
                f"The kernel {self!r} takes (latitude, longitude) in degrees, but its first coordinate reaches "
                f"{furthest:.6g}; expected -90 to 90."
            )
        latitude, longitude = np.radians(latitude), np.radians(longitude)
        across = np.cos(latitude)
        return EARTH_RADIUS * np.column_stack(
            [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
        )

    def is_stationary(self, column: int) -> bool:
        return column == 1
