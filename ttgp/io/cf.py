"""The CF conventions: which variables are fields, which are axes, and which cells are missing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.options import note, only_variable
from ttgp.model.names import listing, match_name, role_of

_LINKS = ("bounds", "climatology", "ancillary_variables", "grid_mapping")
_NETCDF_FLOAT_FILL = 9.969209968386869e36


def select(dataset: xr.Dataset, variables: Sequence[str], extras: Sequence[str]) -> xr.Dataset:
    """Return the named variables, or the only candidate, followed by the extras."""
    extras = [match_name(name, dataset.data_vars, "variable") for name in extras]
    names = [match_name(name, dataset.data_vars, "variable") for name in variables]
    names = names or [only_variable([name for name in candidates(dataset) if name not in extras])]
    dims = dataset[names[0]].dims
    for name in (*names, *extras):
        variable = dataset[name]
        if variable.dtype.kind not in "fiub" or not variable.ndim:
            choices = listing(candidates(dataset))
            raise InputError(f"Variable {name!r} is not an array of numbers. Choose from: {choices}.")
        if name in names and set(variable.dims) != set(dims):
            raise InputError(
                f"Variables {names[0]!r} ({listing(dims)}) and {name!r} ({listing(variable.dims)}) "
                "lie on different grids. Fit them one at a time."
            )
    unmarked = [name for name in _unmarked_coordinates(dataset) if name not in (*names, *extras)]
    chosen = dataset.set_coords(unmarked)[[*names, *extras]]
    links = _linked(dataset)
    mappings = {name for name in chosen.coords if "grid_mapping_name" in chosen[name].attrs}
    chosen = chosen.drop_vars([name for name in chosen.coords if name in links - mappings and name not in dims])
    return _with_true_axes(chosen)


def _unmarked_coordinates(dataset: xr.Dataset) -> list[str]:
    """Return the latitudes, longitudes and times that the file stores like any other variable."""
    found = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if role_of(name, variable.attrs) in ("latitude", "longitude", "time")
    ]
    return found if len(found) < len(dataset.data_vars) else []


def _with_true_axes(dataset: xr.Dataset) -> xr.Dataset:
    """Let a dimension without coordinates take those of the one ordered vector along it, as ``time(record)``."""
    for dim in [dim for dim, size in dataset.sizes.items() if dim not in dataset.coords and size > 1]:
        along = [other for other in dataset.coords.values() if other.dims == (dim,)]
        if len(along) == 1 and along[0].name not in dataset.dims and _is_ordered(along[0].values):
            note(f"{along[0].name} was taken as the axis along {dim}.")
            dataset = dataset.swap_dims({dim: along[0].name})
    return dataset


def _is_ordered(values: NDArray[Any]) -> bool:
    is_line = values.dtype.kind in "fiuM" or hasattr(values[0], "calendar")
    return is_line and bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _linked(dataset: xr.Dataset) -> set[str]:
    """Return the variables that only describe others."""
    holders = [holder for variable in dataset.variables.values() for holder in (variable.attrs, variable.encoding)]
    return {name for holder in holders for link in _LINKS for name in str(holder.get(link, "")).split()}


def candidates(dataset: xr.Dataset) -> list[str]:
    """Return the variables that could be fitted."""
    linked = _linked(dataset).union(_unmarked_coordinates(dataset))

    def is_field(name: str, variable: xr.DataArray) -> bool:
        is_bounds = name.endswith(("_bnds", "_bounds")) and variable.shape[-1:] == (2,)
        return variable.dtype.kind in "fiu" and variable.size > 1 and name not in linked and not is_bounds

    return [str(name) for name, variable in dataset.data_vars.items() if is_field(str(name), variable)]


def mask_invalid(variable: xr.DataArray) -> xr.DataArray:
    """Apply the two rules for missing values that xarray leaves out: the valid range, and the default fill value."""
    attrs, encoding = dict(variable.attrs), variable.encoding
    low, high = np.ravel(attrs.pop("valid_range")) if np.size(attrs.get("valid_range", ())) == 2 else (None, None)
    masked = variable
    for limit, outward in ((attrs.pop("valid_min", low), -1), (attrs.pop("valid_max", high), 1)):
        if np.asarray(limit).dtype.kind in "fiu" and np.size(limit) == 1 and "_Unsigned" not in encoding:
            masked = masked.where(_within(variable, np.ravel(limit)[0], outward))
    if variable.dtype.kind == "f" and variable.dtype.itemsize >= 4:
        masked = masked.where(masked != variable.dtype.type(_NETCDF_FLOAT_FILL))
    masked = masked.copy(deep=False)
    masked.attrs = attrs
    masked.encoding = {key: encoding[key] for key in ("grid_mapping",) if key in encoding}
    return masked


def _within(variable: xr.DataArray, limit: Any, outward: int) -> xr.DataArray:
    """CF gives limits in the packed type. Some files give them unpacked, which shows in their being floats."""
    scale, offset = (variable.encoding.get(key) for key in ("scale_factor", "add_offset"))
    if limit.dtype.kind == "f" or (scale is None and offset is None):
        return variable >= float(limit) if outward < 0 else variable <= float(limit)
    packed = (variable - float(offset or 0)) / float(scale or 1)
    return outward * (packed - float(limit)) < 0.5
