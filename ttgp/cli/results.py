"""A prediction as one Dataset, whatever kind of data the model came from."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ttgp.api.posterior import Posterior
from ttgp.api.targets.resolving import Target
from ttgp.model.conventions.frames import is_mapping
from ttgp.model.conventions.roles import attributes_of
from ttgp.model.fields.kinds import field_of
from ttgp.model.forms import unused_name


def as_dataset(posterior: Posterior, target: Target, fields: Mapping[str, Any], level: float | None) -> xr.Dataset:
    """Return the mean and some further fields by role, with the bounds and the grid mapping that are true of them.

    With several variables, each name begins with the variable's.
    """
    mean = _labelled(target.prediction.mean, posterior, target)
    taken, variables = {*mean.dims, *mean.coords}, {}
    for role, given in {"mean": mean, **fields}.items():
        if role == "components":
            terms = [_labelled(term, posterior, target) for term in given]
            given = xr.concat(terms, unused_name("term", taken), "all", "minimal", compat="override", join="override")
        for name, field in _labelled(given, posterior, target).data_vars.items():
            source, values = str(name or posterior.form.name or ""), field_of(field.data).on_host()
            attrs = attributes_of(field.attrs, source, role, level) | ({"source_variable": source} if source else {})
            title = unused_name(f"{name}_{role}" if name else role, taken)
            variables[title] = field.dims, values.astype("int8") if role == "outlier" else values, attrs
    result = xr.Dataset(variables, mean.coords, {"Conventions": "CF-1.8", "source": f"ttgp {version('ttgp')}"})
    result = result.assign_coords(_carried_over(result, target.others))
    mappings = [name for name, other in result.coords.items() if not other.ndim and is_mapping(other.attrs)]
    for field in result.data_vars.values() if len(mappings) == 1 else ():
        field.encoding["grid_mapping"] = mappings[0]
    return posterior.form.described(result, posterior.axes) if target.is_rectangular else result


def _carried_over(result: xr.Dataset, columns: Mapping[str, xr.Variable]) -> dict[str, Any]:
    """Return the other columns of a table of points, such as the names of stations, along the points."""
    dims, taken, others = next(iter(result.values())).dims, {*result.variables, *result.dims}, {}
    for name, column in columns.items():
        if name in result.coords and result[name].dims == column.dims:  # as it was given, with its gaps
            others[name] = (column.dims, column.values, result[name].attrs | column.attrs)
        elif name not in result.coords or not np.array_equal(result[name], column):
            along = column.dims if set(column.dims) <= set(dims) else dims[:1]
            others[unused_name(name, taken)] = (along, column.values, column.attrs)
    return others


def _labelled(field: Any, posterior: Posterior, target: Target) -> xr.Dataset:
    """Return a result as a Dataset. That of a bare array or a train is given its coordinates here."""
    if isinstance(field, xr.DataArray | xr.Dataset):
        return field if isinstance(field, xr.Dataset) else field.to_dataset(name="")
    array, scattered = field_of(field).on_host(), not target.is_rectangular
    names = [axis.name for axis in posterior.axes]
    dims = [unused_name("point", set(names))] if scattered else names
    coordinates = {}
    for axis in posterior.axes:
        values = target.new.get(axis.name, axis.values).reshape(-1, axis.width)
        values = np.broadcast_to(values, (array.shape[-1], axis.width)) if scattered else values
        for k in range(axis.width):
            name = axis.name if axis.width == 1 else f"{axis.name}_{k}"
            coordinates[name] = (dims[0] if scattered else axis.name, values[:, k])
    leading = [unused_name("sample", set(names))] * (array.ndim - len(dims))
    return xr.DataArray(array, coordinates, [*leading, *dims]).to_dataset(name="")
