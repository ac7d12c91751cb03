"""CF's time series at stations. Every layout becomes the orthogonal one, whose stations go by their names."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io.cf.groups import BOUNDS, PATH, linked_in
from ttgp.io.cf.times import decoded, is_time
from ttgp.io.cf.values import gap_mark, unpacked, widened
from ttgp.io.sites import as_labels, find_locations, is_identifier
from ttgp.model.axes import Indices
from ttgp.model.conventions.companions import linked_by
from ttgp.model.conventions.dates import shown
from ttgp.model.names import names_stations

UNFOLDED = "unfolded"
"""The key of a group's encoding that holds its `Unfolding`, if its layout in its file was not orthogonal."""

OCCUPIED = "occupied"
"""The key of a group's encoding that tells, by dimension, which of the file's stations are more than reserved."""


@dataclass(frozen=True)
class Unfolding:
    """How series were taken from their file's ``layout`` to a grid of time × station.

    Attributes
    ----------
    sizes : {dimension: int}
        Those along which the file holds the elements of the series.
    used, cells : (k,)
        The elements that hold a time, and the cell of the grid that each went to. Both count in row-major order.
    variables : {name: Variable}
        Those that were unfolded, still undecoded.
    dropped : list of str
        The paths of the variables that only laid the series out.
    """

    layout: str
    sizes: Mapping[Hashable, int]
    used: Indices
    cells: Indices
    variables: Mapping[Hashable, xr.Variable]
    dropped: Sequence[str]

    def folded(self, grid: xr.Variable) -> xr.Variable:
        """Return (time, station, ...) values in the file's layout, with NaN at the elements that are not used."""
        rest = grid.shape[2:]
        elements = np.full((math.prod(self.sizes.values()), *rest), np.nan)
        elements[self.used] = grid.values.reshape(-1, *rest)[self.cells]
        return xr.Variable((*self.sizes, *grid.dims[2:]), elements.reshape(*self.sizes.values(), *rest))


def station_dimensions(raw: xr.Dataset) -> dict[Hashable, tuple[str, ...]]:
    """Return the dimensions of stations or points, each with the names of the coordinates that locate them."""
    found = {}
    for dim in raw.dims:
        along = _along(raw, dim)
        locations = find_locations(
            {n: each.attrs for n, each in along.items() if n != dim and each.dtype.kind in "fiu"}
        )
        is_named = names_stations(str(dim)) or any(map(_is_id, along.values()))
        is_timed = any(is_time(name, each) for name, each in along.items() if name == dim or not is_named)
        if (is_named or locations.horizontal) and not is_timed:
            found[dim] = locations.names
    return found


def _along(raw: xr.Dataset, dim: Hashable) -> dict[str, xr.Variable]:
    return {str(name): each for name, each in raw.variables.items() if each.dims == (dim,)}


def _is_id(variable: xr.Variable) -> bool:
    return str(variable.attrs.get("cf_role", "")).strip().lower() == "timeseries_id"


def station_labels(raw: xr.Dataset, dim: Hashable) -> tuple[str, xr.Variable] | None:
    """Return the variable that names each station along a dimension, and its values as labels."""
    along = _along(raw, dim)
    names = [name for name, each in along.items() if _is_id(each)]
    if dim not in along:
        names += [name for name, each in along.items() if each.dtype.kind in "SUOT" and is_identifier(name)]
    for name in names:
        labels = as_labels(_values(name, along[name]))
        if len(set(labels.tolist()) - {""}) == len(labels):
            kept = {key: along[name].attrs[key] for key in ("long_name", "cf_role") if key in along[name].attrs}
            return name, xr.Variable([dim], labels, kept)
    return None


def _values(name: str, variable: xr.Variable) -> NDArray[Any]:
    return np.asarray(unpacked(name, variable.to_base_variable().compute(), ranges=False).values)


def orthogonal(raw: xr.Dataset) -> xr.Dataset:
    """Return an undecoded group with its time series on one axis of times, less the stations that are only reserved."""
    ids = {str(name): each for name, each in raw.variables.items() if _is_id(each)}
    if str(raw.attrs.get("featureType", "timeseries" if ids else "")).strip().lower() != "timeseries":
        return raw
    if (layout := _layout(raw)) is not None:
        raw = _unfolded(raw, *layout)
    for name, variable in ids.items():
        locations = station_dimensions(raw).get(variable.dims[0], ()) if variable.ndim == 1 else ()
        is_void = (as_labels(_values(name, variable)) == "") if locations else np.zeros(1, dtype=bool)
        for coordinate in locations[:2]:
            is_void &= np.isnan(_values(coordinate, raw.variables[coordinate]))
        if is_void.any():
            raw = raw.isel({variable.dims[0]: ~is_void})
            raw.encoding = raw.encoding | {OCCUPIED: raw.encoding.get(OCCUPIED, {}) | {variable.dims[0]: ~is_void}}
    return raw


def _layout(raw: xr.Dataset) -> tuple[str, Hashable, str, Indices, str | None] | None:
    """Return the layout's name, the stations' dimension, the times, each element's station, and what tells those."""
    bounds = linked_in(raw, BOUNDS)
    numeric = {str(name): each for name, each in raw.variables.items() if each.dtype.kind in "fiu"}
    times = {name: each for name, each in numeric.items() if name not in bounds and is_time(name, each)}
    # A time of arrival or the like may stand beside that of the measurement.
    order = sorted(times, key=lambda name: (times[name].attrs.get("standard_name") != "time", name.lower() != "time"))
    for name, variable in ((str(name), each) for name, each in raw.variables.items() if each.ndim == 1):
        samples, instances = (variable.attrs.get(key) for key in ("sample_dimension", "instance_dimension"))
        if samples is None and instances is None:
            continue
        station, element = (variable.dims[0], samples) if instances is None else (instances, variable.dims[0])
        time = next((each for each in order if times[each].dims == (element,)), None)
        if time is None or station not in raw.dims:
            raise InputError(f"{name!r} lays out ragged series, but there is no {station} or no time along {element}.")
        numbers = _values(name, variable)
        if instances is not None:
            if ((numbers < 0) | (numbers >= raw.sizes[station])).any():
                raise InputError(f"{name!r} must count the {raw.sizes[station]} stations from zero, but holds others.")
            return "indexed ragged", station, time, np.nan_to_num(numbers, nan=-1).astype(np.intp), name
        counts = np.nan_to_num(numbers).astype(np.intp)
        if (counts < 0).any() or counts.sum() > raw.sizes[element]:
            raise InputError(f"The counts in {name!r} do not fit the {raw.sizes[element]:,} steps along {element}.")
        owners = np.repeat([*range(len(counts)), -1], [*counts, raw.sizes[element] - counts.sum()])
        return "contiguous ragged", station, time, owners, name
    for time in order[:1]:
        stations = [dim for dim in station_dimensions(raw) if dim in times[time].dims]
        if times[time].ndim == 2 and stations:
            owners = np.indices(times[time].shape)[times[time].dims.index(stations[0])]
            return "incomplete multidimensional", stations[0], time, owners.ravel(), None
    return None


def _unfolded(
    raw: xr.Dataset, layout: str, station: Hashable, time: str, owners: Indices, index: str | None
) -> xr.Dataset:
    stored = raw.variables[time].to_base_variable().compute()
    moments = _values(time, stored).ravel()
    used = np.flatnonzero((owners >= 0) & np.isfinite(moments))
    _, first, steps = np.unique(moments[used], return_index=True, return_inverse=True)
    shape, elements = (len(first), raw.sizes[station]), set(stored.dims) - {station}
    cells = steps * shape[1] + owners[used]
    _refuse_repeats(raw, station, time, cells, used)
    of_time = {time, *linked_by(stored, BOUNDS)}
    folded = {name: each for name, each in raw.variables.items() if elements & set(each.dims) and name != index}
    size = sum(each.nbytes // stored.size * math.prod(shape) for each in folded.values() if each.size >= stored.size)
    remedy = f"Its {shape[1]:,} stations have {shape[0]:,} different times: round those, or read a part of it."
    host_backend().require_memory(3 * size, "Laying the series out", remedy)
    variables = {name: each for name, each in raw.variables.items() if name not in folded and name != index}
    for name, variable in folded.items():
        if set(stored.dims) - set(variable.dims) or (name in elements and name != time):
            continue  # It only counts the elements.
        variable = variable.to_base_variable().transpose(*stored.dims, ...)
        rest, attrs = variable.dims[stored.ndim :], dict(variable.attrs)
        values = variable.values.reshape(stored.size, *variable.shape[stored.ndim :])[used]
        encoding = {key: value for key, value in variable.encoding.items() if "chunk" not in key}
        if name in of_time:
            attrs = {key: value for key, value in attrs.items() if key not in ("_FillValue", "missing_value")}
            variables[name] = xr.Variable((time, *rest), values[first], attrs, encoding)
            continue
        if values.dtype.kind in "fiu":
            attrs["_FillValue"] = gap_mark(variable)
            if attrs["_FillValue"] is None:  # It uses every value of its type.
                cast, attrs = widened(values.dtype, attrs)
                values = cast(values)
        grid = np.full((math.prod(shape), *values.shape[1:]), attrs.get("_FillValue", ""), values.dtype)
        grid[cells] = values
        variables[name] = xr.Variable((time, station, *rest), grid.reshape(*shape, *values.shape[1:]), attrs, encoding)
    result = xr.Dataset(variables, attrs=raw.attrs)
    unfolded = {name: variables[name] for name in folded if name in variables}
    dropped = [each.encoding.get(PATH, "") for name, each in raw.variables.items() if name not in variables]
    result.encoding = {**raw.encoding, UNFOLDED: Unfolding(layout, dict(stored.sizes), used, cells, unfolded, dropped)}
    return result


def _refuse_repeats(raw: xr.Dataset, station: Hashable, time: str, cells: Indices, used: Indices) -> None:
    distinct, first, counts = np.unique(cells, return_index=True, return_counts=True)
    for repeat in np.flatnonzero(counts > 1)[:1]:
        stored, number = raw.variables[time], distinct[repeat] % raw.sizes[station]
        moment = xr.Variable("time", [stored.values.ravel()[used[first[repeat]]]], stored.attrs)
        ids = [as_labels(_values(name, each)) for name, each in _along(raw, station).items() if _is_id(each)]
        who = repr(str(ids[0][number])) if ids else f"at position {number}"
        when = shown(decoded(time, moment).values[0])
        raise InputError(
            f"The station {who} has {counts[repeat]} values at {when}. Remove or average the duplicates; "
            "or if the clocks went back at the end of summer time, store the times in UTC."
        )
