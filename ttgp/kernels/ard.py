"""A length scale for each coordinate: automatic relevance determination (Rasmussen and Williams 2006, section 5.1).

    k(x, z) = κ(r),    r² = Σ_j d_j²,    d_j = (u_j(x) − u_j(z)) / ℓ_j.

κ is a kernel of distance with a length scale of one, and u_j is coordinate j or its logarithm. With
G = −κ'(r) / r, the derivative in log ℓ_j is G d_j², so all the derivatives share one evaluation of κ'.
"""

import math
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self

import numpy as np

from ttgp.checks import as_number, positive
from ttgp.errors import InputError
from ttgp.kernels.base import AxisKernel, Factored, Kind, check_names, updated
from ttgp.kernels.isotropic import Isotropic, Matern12, of_distances
from ttgp.kernels.lattice import Indices
from ttgp.kernels.maps import OnSphere
from ttgp.kernels.warped import Warped, gathered
from ttgp.protocols import HostArray

_COINCIDENT = 1e-8  # Points within this many length scales of each other add only rounding errors to a derivative.


@dataclass(frozen=True, repr=False)
class ARD(Warped):
    """A kernel of distance with a length scale for each coordinate of the points.

    Parameters
    ----------
    kernel : Isotropic
        The family. Its own length scale multiplies all the others.
    lengthscales : tuple of float or None
        One for each coordinate, in its units. None leaves a coordinate out.
    ratio, angle : float, optional
        Stretch and turn the horizontal pair, as in `Anisotropic`.
    names : tuple of str, optional
        What each length scale is called in the parameters' names. By default 0, 1, 2, ....
    horizontal : bool
        Whether the first length scale belongs to the first two coordinates together. It is then just ``lengthscale``.
    centre : (latitude, longitude), optional
        Says that those two are degrees on the Earth, with a length scale in km. The angle counts from north here.
    logarithmic : tuple of float or None, optional
        For each length scale, the value above which its coordinate counts by its logarithm. Below, the tangent goes on.

    Examples
    --------
    >>> from ttgp.kernels import ARD, Matern52, Separable
    >>> Separable({"run": ARD(Matern52(), (2.0, None, 0.5), names=("a", "b", "c"))}).parameters
    {'term0.amplitude': 1.0, 'term0.run.a.lengthscale': 2.0, 'term0.run.c.lengthscale': 0.5}
    """

    lengthscales: tuple[float | None, ...]
    ratio: float | None = None
    angle: float | None = None
    names: tuple[str, ...] = field(default=(), kw_only=True)
    horizontal: bool = field(default=False, kw_only=True)
    centre: tuple[float, ...] | None = field(default=None, kw_only=True)
    logarithmic: tuple[float | None, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Isotropic) or "lengthscale" not in self.kernel.parameters:
            raise InputError(f"ARD takes a kernel of distance, such as Matern32(), but got {self.kernel!r}.")
        if not isinstance(self.lengthscales, Sized) or all(length is None for length in self.lengthscales):
            raise InputError(f"ARD's lengthscales must list one for each coordinate, but is {self.lengthscales!r}.")
        count, unit = len(self.lengthscales), self.kernel.parameters["lengthscale"]
        names, floors = tuple(map(str, self.names or range(count))), self.logarithmic or (None,) * count
        if not len(names) == len(set(names)) == len(floors) == count:
            raise InputError(
                f"ARD has {count} length scales, and needs as many distinct names and logarithmic entries."
            )
        is_turned = self.ratio is not None or self.angle is not None
        if (is_turned or self.centre is not None) and not self.horizontal:
            raise InputError("ARD's ratio, angle and centre belong to a pair of coordinates; expected horizontal=True.")
        if not math.isfinite(angle := as_number(self.angle or 0.0)):
            raise InputError(f"ARD's angle must be a finite number of degrees, but is {self.angle!r}.")
        checked = {
            "kernel": self.kernel.with_parameters({"lengthscale": 1.0}),
            "lengthscales": tuple(
                None if each is None else unit * positive(each, "Each of ARD's lengthscales")
                for each in self.lengthscales
            ),
            "ratio": positive(1.0 if self.ratio is None else self.ratio, "ARD's ratio") if is_turned else None,
            "angle": (angle if angle > 0 else angle % 180 or 180.0) if is_turned else None,
            "names": names,
            "centre": self.centre and tuple(map(float, self.centre)),
            "logarithmic": tuple(None if each is None else positive(each, "ARD's logarithmic") for each in floors),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return len(self.lengthscales) + self.horizontal

    @property
    def positions(self) -> dict[str, int]:
        """The index in `lengthscales` of each one that is a parameter, by the parameter's name."""
        return {
            "lengthscale" if self.horizontal and not j else f"{name}.lengthscale": j
            for j, name in enumerate(self.names)
            if self.lengthscales[j] is not None
        }

    def columns(self, position: int) -> slice:
        """Return the coordinates that a length scale measures."""
        return slice(position and position + self.horizontal, position + self.horizontal + 1)

    def measured(self, x: HostArray, position: int) -> HostArray:
        """Return those coordinates of (n, k) points in the units of their length scale."""
        own, floor = x[:, self.columns(position)], self.logarithmic[position]
        if self.centre is not None and not position:
            return np.asarray(OnSphere(Matern12()).warp(own) @ _north_east_up(*self.centre))
        return own if floor is None else np.log(np.maximum(own, floor)) + np.minimum(own / floor - 1, 0.0)

    def _parts(self, x: HostArray) -> list[HostArray]:
        """Return u_j / ℓ_j for each length scale in use, with the horizontal pair rotated and stretched."""
        if x.shape[1] != self.width:
            raise InputError(f"The kernel {self!r} needs {self.width} coordinates, but has {x.shape[1]}.")
        parts = [self.measured(x, j) / length for j, length in enumerate(self.lengthscales) if length is not None]
        if self.ratio is not None and self.angle is not None and self.lengthscales[0] is not None:
            cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
            parts[0][:, :2] = parts[0][:, :2] @ np.array([[cos, -sin / self.ratio], [sin, cos / self.ratio]])
        return parts

    def warp(self, x: HostArray) -> HostArray:
        return np.hstack(self._parts(x))

    def slopes(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> Callable[[str], HostArray] | None:
        if len(self.kernel.parameters) > 1:
            return None
        (x, rows), (z, columns) = gathered(x, rows), gathered(z, columns)
        ours, theirs = (dict(zip(self.positions, self._parts(each), strict=True)) for each in (x, z))

        def difference(name: str, column: int) -> HostArray:
            return np.asarray(ours[name][:, column].take(rows) - theirs[name][:, column].take(columns))

        def square(name: str) -> HostArray:
            first, *others = (np.square(difference(name, column)) for column in range(ours[name].shape[1]))
            return sum(others, first)

        gain = cache(lambda: self._gain(np.sqrt(sum(map(square, ours)))))

        def slope(name: str) -> HostArray:
            if name in ours:
                return gain() * square(name)
            along, across = difference("lengthscale", 0), difference("lengthscale", 1)
            return gain() * across * (across if name == "ratio" else self._turn * along)

        return slope

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        slope = self.slopes(x, x, np.arange(len(x))[:, None], np.arange(len(x)))
        return AxisKernel.derivatives(self, x) if slope is None else {name: slope(name) for name in self.parameters}

    def factored_derivatives(self, x: HostArray) -> dict[str, Factored]:
        if len(self.kernel.parameters) > 1:
            return {}
        parts = {name: part - part.mean(axis=0) for name, part in zip(self.positions, self._parts(x), strict=True)}
        gain = of_distances(self._gain, *[np.hstack(list(parts.values()))] * 2)
        pairs = {name: (part, part) for name, part in parts.items()}
        if self.ratio is not None and self.angle is not None and "lengthscale" in parts:
            along, across = parts["lengthscale"][:, :1], parts["lengthscale"][:, 1:2]
            pairs |= {"ratio": (across, across), "angle": (across, self._turn * along)}
        # (u - u')(v - v') = uv + u'v' - uv' - vu'
        return {
            name: (gain, np.hstack([u * v, np.ones_like(u), -u, -v]), np.hstack([np.ones_like(u), u * v, v, u]))
            for name, (u, v) in pairs.items()
        }

    def _gain(self, distance: HostArray) -> HostArray:
        """Return G = −κ'(r) / r at some distances."""
        assert isinstance(self.kernel, Isotropic)
        return np.asarray(self.kernel.slope(distance) / np.where(distance > _COINCIDENT, distance * distance, np.inf))

    @property
    def _turn(self) -> float:
        """The derivative of -r² / 2 in the angle's logarithm, over the product of the differences along and across."""
        return math.radians(self.angle or 0.0) * (1 / (self.ratio or 1.0) - (self.ratio or 1.0))

    @property
    def parameters(self) -> dict[str, float]:
        lengths = {name: self.lengthscales[j] for name, j in self.positions.items()}
        turn = {"ratio": self.ratio, "angle": self.angle} if self.lengthscales[0] is not None else {}
        shapes = {name: value for name, value in self.kernel.parameters.items() if name != "lengthscale"}
        return {name: value for name, value in (lengths | turn | shapes).items() if value is not None}

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        check_names(values, self.parameters, "values")
        given = {j: values[name] for name, j in self.positions.items() if name in values}
        return replace(
            self,
            kernel=updated(self.kernel, {name: values[name] for name in values if name != "lengthscale"}, ""),
            lengthscales=tuple(given.get(j, length) for j, length in enumerate(self.lengthscales)),
            ratio=values.get("ratio", self.ratio),
            angle=values.get("angle", self.angle),
        )

    def kind(self, name: str) -> Kind:
        kinds: dict[str, Kind] = {"ratio": "ratio", "angle": "angle"}
        return "length" if name.endswith("lengthscale") else kinds.get(name) or self.kernel.kind(name)

    def __repr__(self) -> str:
        unusual = {
            "ratio": self.ratio,
            "angle": self.angle,
            "names": self.names if self.names != tuple(map(str, range(len(self.names)))) else None,
            "horizontal": self.horizontal,
            "centre": self.centre,
            "logarithmic": any(self.logarithmic) and self.logarithmic,
        }
        options = "".join(f", {name}={value!r}" for name, value in unusual.items() if value)
        return f"ARD({self.kernel!r}, {self.lengthscales!r}{options})"


def _north_east_up(latitude: float, longitude: float) -> HostArray:
    """Return those three directions at a point of the globe, as the columns of a rotation."""
    (cos, cos_lon), (sin, sin_lon) = np.cos(radians := np.radians([latitude, longitude])), np.sin(radians)
    return np.array(
        [[-sin * cos_lon, -sin_lon, cos * cos_lon], [-sin * sin_lon, cos_lon, cos * sin_lon], [cos, 0, sin]]
    )
