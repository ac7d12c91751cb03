"""Targets that are given by place, such as by latitude and longitude, where the data's axes are something else."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ttgp.errors import InputError
from ttgp.kernels import Matern12, OnSphere
from ttgp.model.axes import Axis
from ttgp.model.geography import Geography, Network
from ttgp.model.inputs import is_xarray
from ttgp.model.matching import attrs_of, coordinates_in, in_axis_terms, match_axes
from ttgp.model.names import direction_of, listing, role_of
from ttgp.model.places import grid_coordinates, point_coordinates
from ttgp.protocols import HostArray

_HEIGHT_NEIGHBOURS = 4


@dataclass(frozen=True)
class Locations:
    """Scattered targets, and how to show results at them.

    Attributes
    ----------
    points : [axis] of (m, k)
        As kernels see them. A Dataset's axis of variables is left out.
    places : {name: (m,)}
        The other coordinates that were given.
    axes, values
        What the user named the targets by, and their (m,) coordinates there.
    dims, coords
        For targets that form an array: its {dimension: size}, and its coordinates as xarray takes them.
    stations : int or None
        If these are new stations, their axis. The targets are then a grid, which only `places` describes along it.
    """

    points: Sequence[HostArray]
    places: Mapping[str, HostArray]
    axes: Sequence[Axis]
    values: Sequence[Any]
    dims: Mapping[str, int] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    stations: int | None = None

    def spread(self, field: Any, argument: str) -> Any:
        """Return a DataArray's values on the targets' array, by its dimensions' names. Others stay as they are."""
        if not is_xarray(field, "DataArray") or not self.dims:
            return field
        import xarray as xr

        theirs = xr.Coordinates(self.coords).indexes
        try:
            field = field.sel({dim: theirs[dim] for dim in field.indexes if dim in theirs})
        except KeyError:
            raise InputError(
                f"{argument} lacks some of the prediction's coordinates. Put it on the same grid."
            ) from None
        if any(self.dims.get(dim) != size for dim, size in field.sizes.items()):
            raise InputError(f"{argument} has the dimensions {dict(field.sizes)}; expected some of {dict(self.dims)}.")
        return field.variable.set_dims(dict(self.dims)).transpose(*self.dims).values


def scattered(geography: Geography, axes: Sequence[Axis], seen: Sequence[str], points: Any) -> Locations:
    """Return the targets in a table. ``seen`` names the places that the kernel uses."""
    table = points.variables if is_xarray(points, "Dataset") else points
    headings = list(table) if isinstance(table, Mapping) or hasattr(table, "columns") else []
    present = {name: attrs_of(table[name]) for name in headings if isinstance(name, str)}
    asked = axes if len(match_axes(axes, present)) == len(axes) else _by_place(geography, axes, seen, present) or axes
    return _located(geography, axes, asked, point_coordinates(asked, points))


def gridded(geography: Geography, axes: Sequence[Axis], seen: Sequence[str], new: Any) -> Locations | None:
    """Return the targets of a grid that is not one of the data's axes, or None for a grid that is."""
    is_labelled = is_xarray(new, "DataArray", "Dataset", "Coordinates")
    if not is_labelled and not isinstance(new, Mapping):
        return None
    if (at_stations := _at_stations(geography, axes, seen, new)) is not None:
        return at_stations
    given = getattr(new, "coords", new)
    present = {str(name): attrs_of(given[name]) for name in given}
    asked = _by_place(geography, axes, seen, present) or axes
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
    located = _located(geography, axes, asked, columns)
    return Locations(located.points, located.places, asked, columns, dims, coords)


def _is_own_grid(geography: Geography, found: Mapping[str, Any]) -> bool:
    places = [(geography.places[name], own) for name, own in found.items() if name in geography.places]
    return all(place.dims == own.dims and np.array_equal(place.values, own.values) for place, own in places)


def _by_place(
    geography: Geography, axes: Sequence[Axis], seen: Sequence[str], present: Mapping[str, Any]
) -> list[Axis] | None:
    """Return the axes with places instead of those that they locate, if the user has given those places."""
    roles = {role_of(name, place.attrs): name for name, place in reversed(list(geography.places.items()))}
    names = list(seen) or [roles[role] for role in ("latitude", "longitude") if role in roles]
    if (
        (network := geography.stations)
        and network.height in names
        and not match_axes(_as_axes(geography, names[2:]), present)
    ):
        names = names[:2]
    places = _as_axes(geography, names)
    if len(places) < 2 - bool(seen) or len(match_axes(places, present)) < len(places):
        return None
    covered = sorted({d for name in names for d in geography.axes_of(name)})
    if not seen and len(covered) != 2:
        return None
    return [*axes[: covered[0]], *places, *(axis for d, axis in enumerate(axes) if d > covered[0] and d not in covered)]


def _located(geography: Geography, axes: Sequence[Axis], asked: Sequence[Axis], columns: Sequence[Any]) -> Locations:
    given = dict(zip((axis.name for axis in asked), columns, strict=True))
    places = {name: np.asarray(given[name], dtype=np.float64) for name in given if name in geography.places}
    found: dict[int, HostArray] = {}
    if (network := geography.stations) and network.places and network.axis not in given:
        places |= _heights(geography, network, places)
        distinct = np.unique(np.column_stack(list(places.values())), axis=0, return_inverse=True)[1].ravel()
        along = geography.axes_of(network.axis)[0]
        found[along] = _new_numbers(geography.axes[along], distinct)
    if len(places) == 2 and all(len(geography.axes_of(name)) == 2 for name in places):
        found = geography.coordinates_at(places)
    points = []
    for d, axis in enumerate(axes):
        if axis.name in given:
            points.append(axis.encode(given[axis.name]))
        else:  # NaN, where the places do not tell, and nothing may then depend on this axis
            points.append(found[d][:, None] if d in found else np.full((len(columns[0]), axis.width), np.nan))
    return Locations(points, places, asked, columns)


def _as_axes(geography: Geography, names: Sequence[str]) -> list[Axis]:
    places = geography.places
    return [Axis(name, places[name].values.ravel()[:1], "number", None, {**places[name].attrs}) for name in names]


def _at_stations(geography: Geography, axes: Sequence[Axis], seen: Sequence[str], new: Any) -> Locations | None:
    """Return the grid with other stations: those of a table, or one at each point of a map; else None."""
    import xarray as xr

    network = geography.stations
    if network is None:
        return None
    d, is_labelled = geography.axes_of(network.axis)[0], is_xarray(new, "DataArray", "Dataset", "Coordinates")
    given = dict(getattr(new, "coords", new)) | dict(getattr(new, "data_vars", {}))
    key = match_axes(axes[d : d + 1], {str(name): {} for name in given}).get(network.axis)
    table = None if is_labelled or key is None else _as_dataset(given[key], network.axis)
    if table is not None and not seen:
        raise InputError(f"The model's kernel sees no places along {network.axis}, so it cannot predict at new ones.")
    source = given if table is None else {name: table[name] for name in table.variables}
    wanted = _as_axes(geography, seen)
    found = match_axes(wanted, {str(name): attrs_of(values) for name, values in source.items()})
    if not seen or not set(seen[:2]) <= set(found) or geography.axes_of(seen[0]) != [d]:
        if table is not None:
            raise InputError(f"The new stations need {listing(seen[:2])}, but have only: {listing(source)}.")
        return None
    arrays = {}
    for axis in sorted(
        (a for a in wanted if a.name in found), key=lambda a: (a.name in seen[2:], direction_of(a.name, a.attrs) != "Y")
    ):
        own = source[found[axis.name]]
        parsed = in_axis_terms(axis, own.variable.stack(cell=own.dims) if getattr(own, "dims", ()) else own, "axes")
        shaped = own.dims if hasattr(own, "dims") else (axis.name,) * (axis.name in seen[:2])
        if not shaped and len(parsed) > 1:
            raise InputError(f"axes[{axis.name!r}] must be one number, or a DataArray on the map's coordinates.")
        arrays[axis.name] = xr.Variable(
            shaped, parsed.reshape(getattr(own, "shape", None) or (-1,) * len(shaped)), axis.attrs
        )
    sizes = {str(dim): size for name in arrays if name in seen[:2] for dim, size in arrays[name].sizes.items()}
    if any(sizes.get(str(dim)) != size for array in arrays.values() for dim, size in array.sizes.items()):
        raise InputError(f"{listing(seen[2:])} must have the dimensions of the new places, {sizes}.")
    places = {name: array.set_dims(sizes).transpose(*sizes).values.ravel() * 1.0 for name, array in arrays.items()}
    for name, heights in _heights(geography, network, places).items() if len(seen) > 2 else ():
        attrs = {**geography.places[name].attrs, "comment": "interpolated from the nearest stations"}
        places[name], arrays[name] = heights, xr.Variable(tuple(sizes), heights.reshape(tuple(sizes.values())), attrs)
    others = [axis for axis in axes if axis.name != network.axis]
    rest = (
        coordinates_in(others, new)
        if is_labelled
        else {n: v for n, v in new.items() if n != key and n not in found.values()}
    )
    values = grid_coordinates(others, rest)
    labels = {
        dim: source[dim].variable
        for dim in sizes
        if dim in source and dim not in arrays and hasattr(source[dim], "dims")
    }
    numbers = _numbers(geography, d, labels.get(network.axis) if len(sizes) == 1 else None, places)
    points = [axis.encode(own) for axis, own in zip(others, values, strict=True)]
    dims = [(axis.name, len(own)) for axis, own in zip(others, values, strict=True)]
    coords = {a.name: ((a.name,), own, a.attrs) for a, own in zip(others, values, strict=True) if a.width == 1}
    layout = dict([*dims[:d], *sizes.items(), *dims[d:]])
    return Locations(
        [*points[:d], numbers[:, None], *points[d:]], places, others, values, layout, coords | labels | arrays, d
    )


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


def _numbers(geography: Geography, d: int, labels: Any, places: Mapping[str, HostArray]) -> HostArray:
    """Return what tells stations apart: the data's own number for one that has its name and its place."""
    axis = geography.axes[d]
    numbers = _new_numbers(axis, np.arange(len(next(iter(places.values())))))
    known = {label: i for i, label in enumerate(axis.values.tolist())}
    for j, label in enumerate([] if labels is None else labels.values.tolist()):
        pairs = ((geography.places[name].values[known[label]], places[name][j]) for name in list(places)[:2])
        if label in known and all(math.isclose(*pair, rel_tol=1e-6) for pair in pairs):
            numbers[j] = axis.encode(axis.values[[known[label]]])[0, 0]
    return numbers


def _new_numbers(axis: Axis, counts: Any) -> HostArray:
    return np.asarray(min(axis.encode(axis.values).min(), 0.0) - 1.0 - counts)


def _heights(geography: Geography, network: Network, places: Mapping[str, HostArray]) -> dict[str, HostArray]:
    """Return the height, if it is not given, from the nearest stations, by their inverse squared distances."""
    if network.height is None or network.height in places:
        return {}
    warp = OnSphere(Matern12()).warp if network.places == geography.on_globe([network.axis]) else np.asarray
    *flat, heights = (geography.places[name].values.astype(np.float64) for name in (*network.places, network.height))
    ranks = np.arange(1, min(_HEIGHT_NEIGHBOURS, len(heights)) + 1)
    wanted = warp(np.column_stack([places[name] for name in network.places]))
    distances, nearest = KDTree(warp(np.column_stack(flat))).query(wanted, ranks)
    weights = (distances + 1e-9 * distances.max() + 1e-100) ** -2
    return {network.height: np.sum(weights * heights[nearest], axis=1) / weights.sum(axis=1)}
