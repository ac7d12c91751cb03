"""A prediction as one Dataset, whatever kind of data the model came from."""

from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ttgp.api.posterior import Posterior
from ttgp.cli.flags import ResultFlags
from ttgp.cli.places import Target
from ttgp.model.conventions.frames import is_mapping
from ttgp.model.conventions.roles import attributes_of
from ttgp.model.fields.kinds import field_of
from ttgp.model.forms import unused_name


class Results:
    """The fields of a prediction, by their roles. With several variables, each name begins with the variable's."""

    def __init__(self, posterior: Posterior, target: Target) -> None:
        self._posterior, self._target = posterior, target
        self._level: float | None = None
        self._fields = {"mean": self._labelled(target.prediction.mean)}
        self._taken = {*self._fields["mean"].dims, *self._fields["mean"].coords}

    def add(self, wanted: ResultFlags, level: float | None, *, noise: bool) -> None:
        """Compute what else is wanted."""
        prediction, fields, self._level = self._target.prediction, self._fields, level
        if wanted.std:
            fields["std"] = self._labelled(prediction.std)
        if level is not None:
            fields["lower"], fields["upper"] = map(self._labelled, prediction.interval(level, noise=noise))
        if wanted.components:
            terms, dim = list(map(self._labelled, prediction.components)), unused_name("term", self._taken)
            fields["components"] = xr.concat(terms, dim, "all", "minimal", compat="override", join="override")
            fields["trend"] = self._labelled(prediction.trend)
        if self._target.is_rectangular and not self._target.new and self._posterior.outliers is not None:
            fields["outlier"] = self._labelled(self._posterior.outliers).astype("int8")
        if wanted.samples:
            fields["samples"] = self._labelled(prediction.sample(wanted.samples, seed=wanted.seed))

    def dataset(self) -> xr.Dataset:
        """Return them as one Dataset, with the bounds and the grid mapping that are true of it."""
        posterior, target = self._posterior, self._target
        variables = {}
        for role, dataset in self._fields.items():
            for name, field in dataset.data_vars.items():
                source = str(name or posterior.form.name or "")
                attrs = attributes_of(field.attrs, source, role, self._level)
                attrs |= {"source_variable": source} if source else {}
                title = unused_name(f"{name}_{role}" if name else role, self._taken)
                variables[title] = field.dims, field_of(field.data).on_host(), attrs
        described = {"Conventions": "CF-1.8", "source": f"ttgp {version('ttgp')}"}
        result = xr.Dataset(variables, self._fields["mean"].coords, described)
        # The other columns of a table of points, such as the names of stations, lie along the points.
        dims, taken, others = next(iter(variables.values()))[0], {*result.variables, *result.dims}, {}
        for name, column in target.others.items():
            if name in result.coords and result[name].dims == column.dims:  # as it was given, with its gaps
                others[name] = (column.dims, column.values, result[name].attrs | column.attrs)
            elif name not in result.coords or not np.array_equal(result[name], column):
                along = column.dims if set(column.dims) <= set(dims) else dims[:1]
                others[unused_name(name, taken)] = (along, column.values, column.attrs)
        result = result.assign_coords(others)
        mappings = [name for name, other in result.coords.items() if not other.ndim and is_mapping(other.attrs)]
        for field in result.data_vars.values() if len(mappings) == 1 else ():
            field.encoding["grid_mapping"] = mappings[0]
        return posterior.form.described(result, posterior.axes) if target.is_rectangular else result

    def _labelled(self, field: Any) -> xr.Dataset:
        if not isinstance(field, xr.DataArray | xr.Dataset):
            field = _with_labels(field, self._posterior, self._target)
        return field if isinstance(field, xr.Dataset) else field.to_dataset(name="")


def _with_labels(field: Any, posterior: Posterior, target: Target) -> xr.DataArray:
    """Label the result of a model that was fitted to a bare array or a train."""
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
    return xr.DataArray(array, coordinates, [*leading, *dims])
