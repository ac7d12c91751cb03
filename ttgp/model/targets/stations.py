"""New stations, and maps of them, as targets."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ttgp.errors import InputError
from ttgp.kernels import Matern12, OnSphere
from ttgp.model.axes import Axis
from ttgp.model.geography import Geography, Network
from ttgp.model.inputs import is_xarray
from ttgp.model.matching import attrs_of, coordinates_in, in_axis_terms, match_axes
from ttgp.model.names import direction_of, listing
from ttgp.model.targets.grids import grid_coordinates
from ttgp.model.targets.layouts import Locations
from ttgp.protocols import HostArray

_HEIGHT_NEIGHBOURS = 4  # A height is interpolated from this many stations, which is about one on each side.


def location_axes(geography: Geography, names: Sequence[str]) -> list[Axis]:
    """Return some of the data's coordinates as axes, by which a user's names, units and dates can be matched."""
    return [geography.coordinate(name) for name in names]


def asked_for(geography: Geography, network: Network, seen: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the coordinates that a new point of a network can be given, and those that it must be."""
    names = [name for name in seen if geography.axes_of(name) == geography.axes_of(network.axis)]
    if network.axis in network.coordinates:
        names = list(network.coordinates)
    return names, [name for name in names if name != network.height or not geography.has_terrain(network)]


def at_stations(geography: Geography, axes: Sequence[Axis], seen: Sequence[str], new: Any) -> Locations | None:
    """Return the grid with other stations or runs: those of a table, or a grid of their coordinates; else None."""
    found = (_at_network(geography, network, axes, seen, new) for network in geography.roles.networks)
    return next(filter(None, found), None)


def _at_network(
    geography: Geography, network: Network, axes: Sequence[Axis], seen: Sequence[str], new: Any
) -> Locations | None:
    import xarray as xr

    d, is_labelled = geography.axes_of(network.axis)[0], is_xarray(new, "DataArray", "Dataset", "Coordinates")
    given = dict(getattr(new, "coords", new)) | dict(getattr(new, "data_vars", {}))
    key = match_axes(axes[d : d + 1], {str(name): {} for name in given}).get(network.axis)
    table = None if is_labelled or key is None else _as_dataset(given[key], network.axis)
    names, needed = asked_for(geography, network, seen)
    if table is not None and not names:
        raise InputError(f"The kernel sees no coordinates along {network.axis}, so it cannot predict at new ones.")
    source = given if table is None else {name: table[name] for name in table.variables}
    found = match_axes(location_axes(geography, names), {str(name): attrs_of(each) for name, each in source.items()})
    is_partial = not set(needed) <= set(found)
    if table is None and (not set(found) & set(needed) - {network.axis} or (is_partial and key not in (None, *found))):
        return None
    if is_partial:
        raise InputError(f"The new stations need {listing(needed)}, but have only: {listing(source)}.")
    arrays = _variables(geography, {name: source[found[name]] for name in names if name in found}, network, needed)
    spanning = [array for name, array in arrays.items() if name in needed or array.dims == (name,)]
    sizes = {str(dim): size for array in spanning for dim, size in array.sizes.items()}
    for name, array in arrays.items():
        if any(sizes.get(str(dim)) != size for dim, size in array.sizes.items()):
            raise InputError(f"{name} must have the dimensions of the new locations, {sizes}.")
    locations = {
        name: geography.coordinate(name).encode(array.set_dims(sizes).transpose(*sizes).values.ravel())[:, 0]
        for name, array in arrays.items()
    }
    for name, heights in heights_at(geography, network, locations).items() if network.height in names else ():
        attrs = {**geography.locations[name].attrs, "comment": "interpolated from the nearest stations"}
        locations[name], arrays[name] = (
            heights,
            xr.Variable(tuple(sizes), heights.reshape(tuple(sizes.values())), attrs),
        )
    others = [axis for axis in axes if axis.name != network.axis]
    rest = (
        coordinates_in(others, new)
        if is_labelled
        else {n: v for n, v in new.items() if n != key and n not in found.values()}
    )
    if tables := [name for name, each in rest.items() if hasattr(each, "columns")]:
        raise InputError(f"Only one of {network.axis} and {tables[0]} can be new on a grid. For both, use predict_at.")
    values = grid_coordinates(others, rest)
    labels = {
        dim: source[dim].variable
        for dim in sizes
        if dim in source and dim not in arrays and hasattr(source[dim], "dims")
    }
    if network.axis in locations:
        numbers = locations.pop(network.axis)
    elif len(sizes) > 1:  # A map is smooth, even where it passes through a station.
        if table is None and key is not None and not is_labelled:
            raise InputError(
                f"axes has both {network.axis} and a map. For new stations, give {network.axis} a DataFrame."
            )
        numbers = min(axes[d].encoded.min(), 0.0) - 1 - np.arange(math.prod(sizes.values()))
    else:
        numbers = station_numbers(geography, network, source.get(network.axis), locations)
        if is_labelled and np.array_equal(numbers, axes[d].encoded[:, 0]):
            return None
    points = [axis.encode(own) for axis, own in zip(others, values, strict=True)]
    dims = [(axis.name, len(own)) for axis, own in zip(others, values, strict=True)]
    coords = {a.name: ((a.name,), own, a.attrs) for a, own in zip(others, values, strict=True) if a.width == 1}
    layout = dict([*dims[:d], *sizes.items(), *dims[d:]])
    points.insert(d, numbers[:, None])
    return Locations(
        others, values, geography.axes[len(axes) :], points, locations, layout, coords | labels | arrays, d
    )


def _variables(
    geography: Geography, given: Mapping[str, Any], network: Network, needed: Sequence[str]
) -> dict[str, Any]:
    """Return parsed coordinates as xarray Variables, in the order T, Z, Y, X and then features.

    A plain list lies along a dimension of its own, and so does one number of a horizontal coordinate.
    """
    import xarray as xr

    def rank(axis: Axis) -> int:
        direction = "T" if axis.is_time else direction_of(axis.name, axis.attrs)
        return 5 if axis.name not in needed else "TZYX".index(direction) if direction else 4

    arrays = {}
    for axis in sorted(location_axes(geography, list(given)), key=rank):
        own = given[axis.name]
        parsed = in_axis_terms(axis, own.variable.stack(cell=own.dims) if getattr(own, "dims", ()) else own, "axes")
        if hasattr(own, "dims"):
            arrays[axis.name] = xr.Variable(own.dims, parsed.reshape(own.shape), axis.attrs)
        elif axis.name in network.places or (np.ndim(own) and axis.name in needed):
            arrays[axis.name] = xr.Variable(axis.name, parsed.ravel(), axis.attrs)
        elif len(parsed) == 1:
            arrays[axis.name] = xr.Variable((), parsed.reshape(()), axis.attrs)
        elif len(geography.axes) == 1:  # Levels of a height make a block.
            arrays = {axis.name: xr.Variable(axis.name, parsed.ravel(), axis.attrs)} | arrays
        else:
            raise InputError(f"axes[{axis.name!r}] must be one number, or a DataArray on the map's coordinates.")
    return arrays


def _as_dataset(table: Any, dim: str) -> Any:
    """Return a table of stations as a Dataset along their axis, or None for anything else."""
    import pandas as pd

    if isinstance(table, Mapping) and not is_xarray(table, "Dataset"):
        table = pd.DataFrame({name: np.atleast_1d(column) for name, column in table.items()})
    if isinstance(table, pd.DataFrame):
        table = table.set_index(dim) if dim in table.columns else table
        dataset = table.reset_index(drop=True).rename_axis(dim).to_xarray()
        return dataset.assign_coords({dim: np.asarray(table.index)})
    return table if is_xarray(table, "Dataset") else None


def columns_of(new: Any) -> dict[str, Any]:
    """Return whatever comes by name with the targets, as covariates may: variables, columns, and those of a table."""
    if is_xarray(new, "DataArray", "Dataset", "Coordinates"):
        return {str(name): new[name] for name in (*getattr(new, "coords", new), *getattr(new, "data_vars", ()))}
    found: dict[str, Any] = {}
    for name in new if isinstance(new, Mapping) or hasattr(new, "columns") else ():
        table = _as_dataset(new[name], name) if isinstance(new, Mapping) else None
        found |= {str(name): new[name]} if table is None else columns_of(table)
    return found


def station_numbers(
    geography: Geography, network: Network, labels: Any, locations: Mapping[str, HostArray]
) -> HostArray:
    """Return a number for each of m stations: the data's own if the location and any label match, else a new one."""
    axis = geography.axes[geography.axes_of(network.axis)[0]]
    numbers = axis.encoded[:, 0]

    def keys(columns: Sequence[Any], names: Any) -> list[tuple[Any, ...]]:
        rounded = (np.asarray(column, np.float32).tolist() for column in columns)  # as a file may have stored them
        return list(zip(*rounded, *([] if labels is None else [map(str, np.ravel(names))]), strict=True))

    # A station is known by its position alone, since its height may have been interpolated.
    names = [
        n for n in network.coordinates if n in locations and (n != network.height or not geography.has_terrain(network))
    ]
    ours = keys([geography.locations[name].values for name in names], axis.values)
    known = dict(zip(reversed(ours), reversed(numbers.tolist()), strict=True))
    theirs = keys([locations[name] for name in names], np.resize(np.asarray(labels), len(locations[names[0]])))
    first = min(numbers.min(), 0.0) - 1
    return np.array([known.setdefault(key, first - len(known)) for key in theirs])


def heights_at(geography: Geography, network: Network, locations: Mapping[str, HostArray]) -> dict[str, HostArray]:
    """Return the height, if it is not given, from the nearest stations, by their inverse squared distances."""
    if network.height is None or network.height in locations:
        return {}
    warp = OnSphere(Matern12()).warp if network.places == geography.on_globe([network.axis]) else np.asarray
    *flat, heights = (geography.locations[name].values.astype(np.float64) for name in (*network.places, network.height))
    ranks = np.arange(1, min(_HEIGHT_NEIGHBOURS, len(heights)) + 1)
    wanted = warp(np.column_stack([locations[name] for name in network.places]))
    distances, nearest = KDTree(warp(np.column_stack(flat))).query(wanted, ranks)
    weights = (distances + 1e-9 * distances.max() + 1e-100) ** -2
    return {network.height: np.sum(weights * heights[nearest], axis=1) / weights.sum(axis=1)}
