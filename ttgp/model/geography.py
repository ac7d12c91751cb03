"""Where the cells lie: on the axes' own coordinates, or at others that the data carries, such as a 2-D latitude."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ttgp.errors import InputError
from ttgp.kernels import Matern12, OnSphere
from ttgp.kernels.factors import Domain, Grid
from ttgp.kernels.lattice import STORAGE_ERROR, find_lattice
from ttgp.model.axes import Axis
from ttgp.model.forms import Coordinate
from ttgp.model.names import are_degrees, listing, role_of
from ttgp.model.roles import Network as Network
from ttgp.model.roles import Roles, as_axis, coordinates_along, horizontal_pair, is_terrain, roles_of
from ttgp.protocols import HostArray

# Beyond this many sites a map's matrix is too expensive, so nearly even coordinates are snapped to a lattice.
_LARGE_MAP = 4096
_NEWTON_STEPS = 4  # From the nearest cell, this many steps locate a point on a smooth grid to rounding error.
_GLOBE = ("latitude", "longitude")


class Geography:
    """The data's axes and its other coordinates, as kernels can use them.

    Attributes
    ----------
    locations : {name: Coordinate}
        The coordinates that vary along some axes, as numbers. Dates count days from the first.
    """

    def __init__(self, axes: Sequence[Axis], coordinates: Mapping[str, Coordinate]) -> None:
        self.axes, self._names, self._coordinates = axes, [axis.name for axis in axes], coordinates
        self._measures = {n: own for n, each in coordinates.items() if each.dims and (own := as_axis(n, each))}
        self._grids: dict[tuple[str, ...], Grid] = {}
        self._domains: dict[tuple[tuple[str, ...], bool], Domain | None] = {}

    @cached_property
    def locations(self) -> dict[str, Coordinate]:
        locations = {name: self._coordinates[name] for name in self._measures}
        for name, own in self._measures.items():
            if own.kind != "number":
                days = own.encoded.reshape(locations[name].values.shape)
                locations[name] = Coordinate(locations[name].dims, days, {"axis": "T", "units": own.units})
        return locations

    @cached_property
    def roles(self) -> Roles:
        return roles_of(self.axes, self._coordinates)

    @property
    def stations(self) -> Network | None:
        """The axis that has coordinates along it; or else one that is called a station's; or else one of labels."""
        return self.roles.stations

    def coordinate(self, name: str) -> Axis:
        """Return an axis, or another coordinate as one, by which a user's names, units and dates are understood."""
        return self._measures.get(name) or self.axes[self._names.index(name)]

    def locations_along(self, axis: Axis) -> bool:
        """Say whether each point of an axis has a location of its own, as stations and those of a transect have."""
        return bool(axis.coordinates or horizontal_pair(coordinates_along(axis, self._coordinates)))

    def has_terrain(self, network: Network) -> bool:
        """Say whether a network has a height that may be interpolated where it is not given."""
        return network.height is not None and is_terrain(
            self.coordinate(network.height), self._measures, network.places
        )

    @property
    def ordered_axes(self) -> list[int]:
        """The axes that `is_ordered` holds for."""
        return [d for d in range(len(self.axes)) if self.is_ordered(d)]

    def is_ordered(self, axis: int) -> bool:
        """Say whether an axis's coordinates are distances, and do not merely tell labels or stations apart."""
        return self._names[axis] not in self.roles.unordered

    def domain(self, key: tuple[str, ...], spherical: bool) -> Domain | None:
        """Return what a kernel under these names sees, or None if a name is unknown or repeated."""
        if (key, spherical) not in self._domains:
            known = len(set(key)) == len(key) and all(name in self._names or name in self.locations for name in key)
            self._domains[key, spherical] = self._domain(key, spherical) if known else None
        return self._domains[key, spherical]

    def on_globe(self, names: Sequence[str]) -> tuple[str, str] | None:
        """Return the latitude and the longitude that locate the cells of these axes, if the data has them."""
        spanned = {self._names.index(name) for name in names}
        roles = {
            role_of(name, self._attrs(name)): name
            for name in (*reversed(self.locations), *names)
            if spanned.issuperset(self.axes_of(name))
        }
        pair = roles.get("latitude", ""), roles.get("longitude", "")
        return pair if all(pair) and {*self.axes_of(pair[0]), *self.axes_of(pair[1])} == spanned else None

    def axes_of(self, name: str) -> list[int]:
        """Return the axes along which a coordinate varies."""
        return [self._names.index(dim) for dim in (self.locations[name].dims if name in self.locations else [name])]

    def units(self, domain: Domain) -> str:
        """Return the units that a domain's coordinates share, or else each one's."""
        return ", ".join(
            dict.fromkeys("degrees" if are_degrees(u) and len(domain.sources) > 1 else u for u in self._units(domain))
        )

    def foreign_units(self, domain: Domain) -> str | None:
        """Return the units of one of a domain's coordinates that is known not to be in degrees."""
        return next((units for units in self._units(domain) if not are_degrees(units)), None)

    def _units(self, domain: Domain) -> list[str]:
        sources = domain.sources[:2] if isinstance(domain.sources[0], str) else domain.sources  # without a height
        own = (self.axes[s].units if isinstance(s, int) else self.locations[s].attrs.get("units") for s in sources)
        return [str(units) for units in own if units]

    def training_grid(self, locations: tuple[str, ...]) -> Grid:
        """Return the sorted coordinates, with the other coordinates that ``locations`` names."""
        if locations not in self._grids:
            found = {}
            for name in locations:
                values, axes = self._in_axis_order(name)
                self._check_fixed(name, values, self.axes[axes[0]])
                orders = [self.axes[d].order for d in axes]
                found[name] = self._checked(name, values[np.ix_(*orders)], axes, self.axes[axes[0]].values[orders[0]])
            self._grids[locations] = Grid([axis.points for axis in self.axes], found)
        return self._grids[locations]

    def location_at(self, name: str, points: Sequence[HostArray], scattered: bool) -> HostArray:
        """Return the coordinate ``name`` at new points of the axes, by multilinear interpolation."""
        values, axes = self._in_axis_order(name)
        brackets = [self._bracket(d, points[d][:, 0], name) for d in axes]
        labels = self.axes[axes[0]].values[brackets[0][0, 0].astype(np.intp)]
        if not scattered:
            brackets = [
                b.reshape(2, 2, *(-1 if k == j else 1 for k in range(len(axes)))) for j, b in enumerate(brackets)
            ]
        first = values[tuple(bracket[0, 0].astype(np.intp) for bracket in brackets)]
        total = first.copy()
        for corner in np.ndindex((2,) * len(axes)):
            sides = [bracket[side] for bracket, side in zip(brackets, corner, strict=True)]
            change = values[tuple(side[0].astype(np.intp) for side in sides)] - first
            if role_of(name, self._attrs(name)) == "longitude":
                change = (change + 180) % 360 - 180
            total += change * math.prod(side[1] for side in sides)
        return self._checked(name, total, None if scattered else axes, labels)

    def coordinates_at(self, locations: Mapping[str, HostArray]) -> dict[int, HostArray]:
        """Return the coordinates, on a curvilinear grid's two axes, of m locations.

        Newton's method inverts the bilinear interpolation, from the nearest cell. Beyond the edge it extrapolates.
        """
        (first, axes), (second, _) = map(self._in_axis_order, locations)
        roles = [role_of(name, self._attrs(name)) for name in locations]
        warp = OnSphere(Matern12()).warp if roles == list(_GLOBE) else np.asarray
        orders = [np.argsort(self.axes[d].encoded[:, 0], kind="stable") for d in axes]
        known = np.stack([first, second], axis=-1)[np.ix_(*orders)]
        self._checked(" or ".join(locations), known, None)
        mesh, wanted = warp(known.reshape(-1, 2)), warp(np.column_stack(list(locations.values())))
        index = np.column_stack(np.unravel_index(KDTree(mesh).query(wanted)[1], first.shape)).astype(np.float64)
        mesh, last = mesh.reshape(*first.shape, -1), np.array(first.shape) - 1
        for _ in range(_NEWTON_STEPS):
            low = np.floor(index).clip(0, np.maximum(last - 1, 0)).astype(np.intp)
            (i, j), (k, n), (u, v) = low.T, np.minimum(low + 1, last).T, (index - low).clip(0, 1).T[:, :, None]
            along = (1 - v) * (mesh[k, j] - mesh[i, j]) + v * (mesh[k, n] - mesh[i, n])
            across = (1 - u) * (mesh[i, n] - mesh[i, j]) + u * (mesh[k, n] - mesh[k, j])
            miss = wanted - (mesh[i, j] + u * along + v * (mesh[i, n] - mesh[i, j]))
            index = (
                low + np.hstack([u, v]) + (np.linalg.pinv(np.stack([along, across], axis=2)) @ miss[..., None])[..., 0]
            )
        found = {}
        for d, order, position in zip(axes, orders, index.T, strict=True):
            x = self.axes[d].encoded[order, 0]
            beyond = position - position.clip(0, len(x) - 1)
            found[d] = np.interp(position, np.arange(len(x)), x) + beyond * np.ptp(x) / max(len(x) - 1, 1)
        return found

    def _domain(self, key: tuple[str, ...], spherical: bool) -> Domain:
        axes = tuple(sorted({d for name in key for d in self.axes_of(name)}))
        if spherical and (globe := self.on_globe([self._names[d] for d in axes])):
            is_named = {role_of(name, self._attrs(name)) for name in key} == set(_GLOBE)
            key = tuple(sorted(key, key=lambda name: role_of(name, self._attrs(name)) or "")) if is_named else globe
        sources = tuple(name if name in self.locations else self._names.index(name) for name in key)
        if len(axes) == 1 or math.prod(len(self.axes[d].values) for d in axes) <= _LARGE_MAP:
            return Domain(axes, sources)
        plain = [d for d in axes if d in sources and self.axes[d].width == 1]
        lattices = {d: find_lattice(self.axes[d].encoded, STORAGE_ERROR) for d in plain}
        return Domain(axes, sources, {d: lattice for d, lattice in lattices.items() if lattice})

    def _check_fixed(self, name: str, values: HostArray, axis: Axis) -> None:
        if values.ndim == 1 and axis.width == 1:
            _, first, which = np.unique(axis.encoded[:, 0], return_index=True, return_inverse=True)
            if (has_moved := np.abs(values - values[first][which]) > 0).any():
                raise InputError(
                    f"{axis.name} {listing(dict.fromkeys(axis.values[has_moved]))} has more than one {name}. "
                    "Give each location a name of its own."
                )

    def _attrs(self, name: str) -> Mapping[str, Any]:
        return (self.locations[name] if name in self.locations else self.axes[self._names.index(name)]).attrs

    def _in_axis_order(self, name: str) -> tuple[HostArray, list[int]]:
        axes = self.axes_of(name)
        return self.locations[name].values.astype(np.float64).transpose(np.argsort(axes)), sorted(axes)

    def _bracket(self, d: int, wanted: HostArray, name: str) -> HostArray:
        """Return, for the data's coordinate below and the one above, the position and the weight; shape (2, 2, m)."""
        axis = self.axes[d]
        known = axis.encoded[:, 0]
        order = np.argsort(known, kind="stable")
        is_apart = self.roles[axis.name] == "station"
        is_known = (
            np.isin(wanted, known).all() if is_apart else known.min() <= wanted.min() <= wanted.max() <= known.max()
        )
        if axis.width > 1 or not is_known:
            raise InputError(
                f"The kernel sees {name}, which is known only within the data's own {axis.name}. "
                f"To predict elsewhere, give {name} itself, with the coordinates that go with it."
            )
        position = np.interp(wanted, known[order], np.arange(len(order)))
        below, above = np.floor(position).astype(np.intp), np.ceil(position).astype(np.intp)
        return np.array([[order[below], 1 - (position - below)], [order[above], position - below]])

    def _checked(self, name: str, values: HostArray, axes: Sequence[int] | None, labels: Any = None) -> HostArray:
        """Refuse a coordinate with missing values, and return it with one dimension for each axis of a grid."""
        if (is_missing := ~np.isfinite(values)).any():
            dims = self.locations[name].dims if name in self.locations else ()
            where = f"{dims[0]} {listing(dict.fromkeys(labels[is_missing]))}" if len(dims) == 1 else ""
            raise InputError(
                f"The kernel sees the coordinate {name}, which is missing at "
                f"{where or f'{is_missing.sum():,} of its points'}. Fill it in, or leave those points out."
            )
        return values if axes is None else np.expand_dims(values, [d for d in range(len(self.axes)) if d not in axes])
