"""What each axis and coordinate of the data is. It is decided here, once, and everything else reads the answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from ttgp.model.axes import Axis
from ttgp.model.conventions import dates
from ttgp.model.conventions.frames import map_axes, marked_map_axes
from ttgp.model.forms import Coordinate
from ttgp.model.names import direction_of, listing, names_bands, names_identifier, names_rows, names_stations, role_of

Role: TypeAlias = Literal[
    "time", "longitude", "latitude", "projected", "vertical", "station", "label", "feature", "plain"
]

_EVEN_STEPS = 1.2  # The longest step of a regular series is within this factor of the shortest, as months are.


@dataclass(frozen=True)
class Network:
    """An axis of stations, points or runs, whose own numbers only tell them apart.

    Attributes
    ----------
    places : tuple of str
        The names of their two horizontal coordinates, or none.
    height : str or None
        The name of their vertical coordinate, beside those.
    coordinates : tuple of str
        The names of all the coordinates that shape the kernel, with the horizontal ones first.
    """

    axis: str
    places: tuple[str, ...] = ()
    height: str | None = None
    coordinates: tuple[str, ...] = field(default=(), compare=False)


@dataclass(frozen=True)
class Roles:
    """The role of each axis and of each coordinate along one: ``roles["depth"]`` is ``"vertical"``.

    Attributes
    ----------
    wraps : frozenset of str
        The axes that close on themselves.
    networks : tuple of Network
        The axes of stations, points or runs. Those with horizontal coordinates come first.
    unordered : frozenset of str
        Those axes, and the axes of labels.
    map : (str, str) or None
        The y and the x axis, if two are marked as horizontal.
    plane : (str, str) or None
        The two axes that are most like a map: those, or else the last two that measure a distance and are not time.
    unused : tuple of str
        The numeric coordinates along an axis that vary, and that the kernel does not see.
    """

    pairs: tuple[tuple[str, Role], ...]
    wraps: frozenset[str]
    networks: tuple[Network, ...]
    unordered: frozenset[str]
    map: tuple[str, str] | None
    plane: tuple[str, str] | None
    unused: tuple[str, ...]

    def __getitem__(self, name: str) -> Role:
        return dict(self.pairs)[name]

    @property
    def stations(self) -> Network | None:
        """The first of the networks."""
        return next(iter(self.networks), None)

    def network(self, axis: str) -> Network | None:
        """Return the network along an axis."""
        return next((each for each in self.networks if each.axis == axis), None)

    def __str__(self) -> str:
        shown = [(name, role) for name, role in self.pairs if name not in self.unused]
        return listing(f"{name} ({role}{', wraps' * (name in self.wraps)})" for name, role in shown)


def roles_of(axes: Sequence[Axis], coordinates: Mapping[str, Coordinate]) -> Roles:
    """Return the roles. An axis's ``coordinates`` say which count; without those, its horizontal pair and height do."""
    along = {axis.name: coordinates_along(axis, coordinates) for axis in axes}
    networks = [network for axis in axes if (network := _network(axis, along[axis.name]))]
    networks.sort(key=lambda each: not each.places)
    if not networks:
        named = [axis for axis in axes if axis.holds_individuals and len(axes) > 1]
        labelled = [axis for axis in axes if axis.kind == "label" and axis.may_be_names and axis.name != "variable"]
        networks = [Network(axis.name) for axis in (*named, *labelled)][:1]
    network_axes, used = {each.axis for each in networks}, {name for each in networks for name in each.coordinates}
    roles: dict[str, Role] = {}
    for axis in axes:
        roles[axis.name] = "station" if axis.name in network_axes - used else _role(axis) or "plain"
        roles |= {
            name: _role(own) or ("feature" if name in used else "plain") for name, own in along[axis.name].items()
        }
    numbers = [axis for axis in axes if axis.kind == "number"]
    lines = [axis for axis in numbers if axis.name not in network_axes and axis.width == 1 and np.ptp(axis.points) > 0]
    return Roles(
        pairs=tuple(roles.items()),
        wraps=frozenset(axis.name for axis in axes if axis.period),
        networks=tuple(networks),
        unordered=frozenset(network_axes | {axis.name for axis in axes if axis.kind == "label"}),
        map=marked_map_axes({axis.name: axis.attrs for axis in numbers}),
        plane=map_axes({axis.name: axis.attrs for axis in lines if not axis.is_time}),
        unused=tuple(n for own in along.values() for n, each in own.items() if n not in used and _may_count(each)),
    )


def coordinates_along(axis: Axis, coordinates: Mapping[str, Coordinate]) -> dict[str, Axis]:
    """Return the numbers, dates and durations that the points of an axis have beside its own, each as an axis."""
    own = {name: other for name, other in coordinates.items() if other.dims == (axis.name,)}
    found = {
        name: as_axis(name, other) for name, other in own.items() if other.attrs.get("limit") not in ("below", "above")
    }
    return {name: each for name, each in found.items() if each is not None}


def as_axis(name: str, other: Coordinate) -> Axis | None:
    """Return a coordinate as an axis, which parses and encodes its values; or None if they measure nothing."""
    values = other.values.ravel()
    if dates.are_dates(values):
        return Axis(name, values, "date", attrs=other.attrs)
    if values.dtype.kind == "m":
        return Axis(name, values, "duration", attrs=other.attrs)
    # Kernels take longitudes on the globe, and need no seam.
    return Axis(name, values, "number", attrs=other.attrs, is_straight=True) if values.dtype.kind in "fiub" else None


def default_coordinates(axis: Axis, along: Mapping[str, Axis], *, is_alone: bool, is_bare: bool) -> tuple[str, ...]:
    """Return the coordinates that shape an axis's kernel unless the user names others.

    Those are a horizontal pair with any height and time. Other columns beside a pair are mostly other measurements,
    which a map would lack. Without a pair, every number counts. ``is_bare`` says that the axis has no coordinates of
    its own, and ``is_alone`` that it is the data's only one.
    """
    if not _is_counted(axis):
        return ()
    varying = {name: own for name, own in along.items() if _may_count(own)}
    if pair := horizontal_pair(along):
        # A height that some stations lack is left out. A depth that some samples lack is an error.
        heights = [
            name
            for name, own in varying.items()
            if _role(own) == "vertical" and (_is_known(own) or (is_alone and not is_terrain(own, along, pair)))
        ]
        times = [name for name, own in varying.items() if own.is_time and not _is_of_stations(axis, is_alone)]
        times.sort(key=lambda name: along[name].kind != "date")
        return (*pair, *heights[:1], *times[:1])
    features = [own for own in varying.values() if is_alone or _is_known(own)]
    if is_alone:
        is_series = len(features) == 1 and features[0].is_time and _is_regular(features[0])
        return () if is_series else tuple(own.name for own in features)
    is_rows = axis.kind == "label" or axis.holds_individuals or names_rows(axis.name)
    is_line = all(_is_monotonic(own) for own in features) or not (is_bare or len(features) > 1)
    # Stations without a position learn their covariance from their records, and bands lie in order.
    if _is_of_stations(axis, is_alone) or names_bands(axis.name) or (is_line and not is_rows):
        return ()
    return tuple(own.name for own in features)


def horizontal_pair(along: Mapping[str, Axis]) -> tuple[str, ...]:
    """Return the names of a latitude and a longitude, or else of an x and a y, or else nothing."""
    numbers = [own for own in reversed(list(along.values())) if own.kind == "number"]
    roles = {role_of(own.name, own.attrs): own.name for own in numbers}
    directions = {direction_of(own.name, own.attrs): own.name for own in numbers}
    pairs = [
        (roles.get("latitude", ""), roles.get("longitude", "")),
        (directions.get("X", ""), directions.get("Y", "")),
    ]
    return next(filter(all, pairs), ())


def is_terrain(height: Axis, along: Mapping[str, Axis], pair: Sequence[str]) -> bool:
    """Tell whether a vertical coordinate follows from the horizontal ones, as elevation does and depth does not."""
    words = f"{height.name} {role_of(height.name, height.attrs)} {height.attrs.get('positive')}".lower()
    if any(word in words for word in ("depth", "pressure", "down")):
        return False
    first, second = (along[name].values for name in pair)
    return 2 * len(np.unique(first + 1j * second)) > len(first)


def _network(axis: Axis, along: Mapping[str, Axis]) -> Network | None:
    if not axis.coordinates and not _is_counted(axis):
        return None
    own = {name: {**along, axis.name: axis}[name] for name in axis.coordinates} or along
    pair = horizontal_pair(own)
    heights = [name for name in own if pair and _role(own[name]) == "vertical" and _is_known(own[name])]
    names = axis.coordinates or (*pair, *heights[:1])
    return Network(axis.name, pair, next(iter(heights), None), names) if names else None


def _role(axis: Axis) -> Role | None:
    if axis.kind == "label":
        return "label"
    if axis.is_time:
        return "time"
    on_globe: dict[str | None, Role] = {"latitude": "latitude", "longitude": "longitude"}
    directions: dict[str | None, Role] = {"X": "projected", "Y": "projected", "Z": "vertical"}
    return on_globe.get(role_of(axis.name, axis.attrs)) or directions.get(direction_of(axis.name, axis.attrs))


def _is_counted(axis: Axis) -> bool:
    """Tell whether an axis's own values merely number its rows. Along a transect or a track, they are distances."""
    if not axis.may_be_names:
        return False
    if axis.kind == "label" or axis.holds_individuals or not _is_monotonic(axis):
        return True
    return names_rows(axis.name) or bool(np.all(np.abs(np.diff(axis.values * 1.0)) == 1))


def _is_of_stations(axis: Axis, is_alone: bool) -> bool:
    words = axis.name.replace("_", " ").split()
    return not is_alone and axis.holds_individuals and any(map(names_stations, words))


def _may_count(own: Axis) -> bool:
    """Tell whether a coordinate varies, and is no mere serial number."""
    known = own.values[own.values == own.values]
    is_serial = own.kind == "number" and names_identifier(own.name) and not np.mod(known * 1.0, 1).any()
    return bool((known != known[:1]).any()) and not is_serial


def _is_known(own: Axis) -> bool:
    return own.values.dtype == object or bool(np.isfinite(own.values).all())


def _is_monotonic(own: Axis) -> bool:
    return bool((own.values[1:] >= own.values[:-1]).all() or (own.values[1:] <= own.values[:-1]).all())


def _is_regular(own: Axis) -> bool:
    steps = np.abs(np.diff(own.encoded[:, 0]))
    return _is_monotonic(own) and bool(steps.max() <= _EVEN_STEPS * steps.min())
