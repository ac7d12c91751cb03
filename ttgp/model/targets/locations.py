"""Targets that are given by location, such as by latitude and longitude, where the data's axes are something else."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ttgp.errors import InputError
from ttgp.model.axes import Axis
from ttgp.model.geography import Geography
from ttgp.model.inputs import is_xarray
from ttgp.model.matching import attrs_of, coordinates_in, in_axis_terms, match_axes
from ttgp.model.names import listing, role_of
from ttgp.model.targets.grids import grid_coordinates, named_columns, point_coordinates
from ttgp.model.targets.layouts import Layout, Locations, OnAxes
from ttgp.model.targets.stations import asked_for, at_stations, heights_at, location_axes, station_numbers
from ttgp.protocols import HostArray


def scattered(geography: Geography, axes: Sequence[Axis], seen: Sequence[str], points: Any) -> Locations:
    """Return the targets in a table. ``seen`` names the other coordinates that the kernel uses."""
    table, present = named_columns(points)
    named = match_axes(axes, present)
    asked = _by_networks(geography, axes, seen, present, named) if present else _by_position(geography, axes, points)
    if asked is None:
        asked = (None if len(named) == len(axes) else _by_location(geography, axes, seen, present)) or axes
    labels = {name: table[own] for name, own in named.items()}
    return _located(geography, axes, asked, point_coordinates(asked, points), labels)


def _by_networks(
    geography: Geography, axes: Sequence[Axis], seen: Sequence[str], present: Mapping[str, Any], named: Collection[str]
) -> Sequence[Axis] | None:
    """Return the axes with their points' coordinates in place of each network that the table does not merely name."""
    asked, is_located = [], False
    for axis in axes:
        network = geography.roles.network(axis.name)
        names, needed = asked_for(geography, network, seen) if network else ([], [])
        found = match_axes(location_axes(geography, names), present)
        if names and (set(needed) <= set(found) or axis.name not in named):
            asked += location_axes(geography, [name for name in names if name in needed or name in found])
            is_located = True
        else:
            asked.append(axis)
    return asked if is_located else None


def _by_position(geography: Geography, axes: Sequence[Axis], points: Any) -> Sequence[Axis] | None:
    """Return what the columns of a plain array stand for, or None if they are the axes themselves."""
    asked = [own for axis in axes for own in (location_axes(geography, axis.coordinates) or [axis])]
    is_array = getattr(points, "ndim", 0) == 2 or (isinstance(points, list | tuple) and points and np.ndim(points[0]))
    width = (points.shape[1] if hasattr(points, "shape") else len(points[0])) if is_array else 1
    if width == sum(axis.width for axis in axes) and not any(len(axis.coordinates) == 1 for axis in axes):
        return None
    if any(geography.roles[own.name] == "latitude" for own in asked if own not in axes):
        raise InputError(
            f"points must name its columns, {listing(own.name for own in asked)}, as a dict or a DataFrame does."
        )
    return asked


def gridded(geography: Geography, axes: Sequence[Axis], seen: Sequence[str], new: Any) -> Layout:
    """Return the targets of a grid."""
    return _off_axes(geography, axes, seen, new) or OnAxes(geography.axes, grid_coordinates(geography.axes, new))


def _off_axes(geography: Geography, axes: Sequence[Axis], seen: Sequence[str], new: Any) -> Locations | None:
    """Return the targets of a grid that is not along the data's axes, or None for one that is."""
    is_labelled = is_xarray(new, "DataArray", "Dataset", "Coordinates")
    if not is_labelled and not isinstance(new, Mapping):
        return None
    if (stations := at_stations(geography, axes, seen, new)) is not None:
        return stations
    given = getattr(new, "coords", new)
    present = {str(name): attrs_of(given[name]) for name in given}
    asked = _by_location(geography, axes, seen, present) or axes
    variables: dict[str, tuple[tuple[str, ...], Any]]
    if not is_labelled:
        if asked is axes:
            return None
        pairs = zip(asked, grid_coordinates(asked, new), strict=True)
        variables = {axis.name: ((axis.name,), values) for axis, values in pairs}
    else:
        found = coordinates_in(asked, new)
        if all(found[name].ndim < 2 for name in found) if asked is axes else _is_own_grid(geography, found):
            return None
        variables = {axis.name: ((axis.name,), axis.values) for axis in asked}
        for axis in asked:
            if (own := found.get(axis.name)) is not None:
                values = in_axis_terms(axis, own.variable.stack(cell=own.dims) if own.ndim else own, "axes")
                variables[axis.name] = (tuple(map(str, own.dims)) or (axis.name,), values.reshape(own.shape or 1))
    dims = {dim: size for names, values in variables.values() for dim, size in zip(names, values.shape, strict=False)}
    index = dict(zip(dims, np.indices(tuple(dims.values())).reshape(len(dims), -1), strict=True))
    columns = [values[tuple(index[dim] for dim in names)] for names, values in variables.values()]
    coords = {a.name: (*variables[a.name], a.attrs) for a in asked if a.width == 1}
    coords |= {dim: given[dim].variable for dim in dims if is_labelled and dim in given and dim not in coords}
    return replace(_located(geography, axes, asked, columns), dims=dims, coords=coords)


def _is_own_grid(geography: Geography, found: Mapping[str, Any]) -> bool:
    locations = [(geography.locations[name], own) for name, own in found.items() if name in geography.locations]
    return all(known.dims == own.dims and np.array_equal(known.values, own.values) for known, own in locations)


def _by_location(
    geography: Geography, axes: Sequence[Axis], seen: Sequence[str], present: Mapping[str, Any]
) -> list[Axis] | None:
    """Return the axes with coordinates such as a 2-D latitude replacing those that they span, if the user gave them."""
    roles = {role_of(name, known.attrs): name for name, known in reversed(list(geography.locations.items()))}
    names = list(seen) or [roles[role] for role in ("latitude", "longitude") if role in roles]
    locations = location_axes(geography, names)
    if len(locations) < 2 - bool(seen) or len(match_axes(locations, present)) < len(locations):
        return None
    covered = sorted({d for name in names for d in geography.axes_of(name)})
    if not seen and len(covered) != 2:
        return None
    return [
        *axes[: covered[0]],
        *locations,
        *(axis for d, axis in enumerate(axes) if d > covered[0] and d not in covered),
    ]


def _located(
    geography: Geography,
    axes: Sequence[Axis],
    asked: Sequence[Axis],
    columns: Sequence[Any],
    labels: Mapping[str, Any] | None = None,
) -> Locations:
    given = dict(zip((axis.name for axis in asked), columns, strict=True))
    locations = {
        name: geography.coordinate(name).encode(given[name])[:, 0] for name in given if name in geography.locations
    }
    found: dict[int, HostArray] = {}
    for network in geography.roles.networks:
        if network.axis not in given and set(network.coordinates) & set(locations):
            locations |= heights_at(geography, network, locations)
            numbers = station_numbers(geography, network, (labels or {}).get(network.axis), locations)
            found[geography.axes_of(network.axis)[0]] = numbers
    if len(locations) == 2 and all(len(geography.axes_of(name)) == 2 for name in locations):
        found = geography.coordinates_at(locations)
    points = []
    for d, axis in enumerate(axes):
        if axis.name in given:
            points.append(axis.encode(given[axis.name]))
        else:  # If the locations do not determine this axis it is NaN, and no kernel may then depend on it.
            points.append(found[d][:, None] if d in found else np.full((len(columns[0]), axis.width), np.nan))
    return Locations(asked, columns, geography.axes[len(axes) :], points, locations)
