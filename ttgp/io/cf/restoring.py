"""Filled fields back among the rest of their NetCDF or Zarr file."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ttgp.io.cf.groups import BOUNDS, linked_in
from ttgp.io.cf.stations import UNFOLDED
from ttgp.io.cf.storing import COMPRESSION, VERBATIM
from ttgp.io.cf.values import gap_mark
from ttgp.io.options import ORIGINAL, note
from ttgp.model.conventions.companions import links_of
from ttgp.model.names import listing


def put_back(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Return new fields together with all else that their file held, under the file's own dimensions."""
    raw: xr.Dataset = source.encoding[ORIGINAL]
    swaps = {dim: raw.variables[dim].dims[0] for dim in result.dims if dim not in raw.dims}
    grown = {
        swaps.get(dim, dim): source.indexes[dim].get_indexer(result.indexes[dim])
        for dim, size in result.sizes.items()
        if source.sizes.get(dim, size) != size
    }
    result = result.swap_dims(swaps)
    placing = {*linked_in(raw, BOUNDS), *source.coords}
    variables, dropped = {}, []
    for name, variable in raw.variables.items():
        along = {dim: grown[dim] for dim in variable.dims if dim in grown}
        if name in result.data_vars:
            variables[name] = _stored_like(result.variables[name], variable)
        elif along and name in result.coords:
            variables[name] = result.variables[name]
        elif variable.dtype.kind == "V" or (along and (name in placing or variable.dtype.kind not in "fiu")):
            dropped.append(name)
        else:
            variables[name] = _padded(variable, along) if along else variable.copy(deep=False)
            variables[name].encoding[VERBATIM] = True
    if dropped:
        note(f"The output lacks {listing(dropped)}, which could not be extended to its grid.")
    if UNFOLDED in raw.encoding:
        note(f"The input is in the {raw.encoding[UNFOLDED]} layout. The output has every time at every station.")
    listed = {name for own in result.data_vars if own in raw for name in str(raw[own].attrs.get("coordinates")).split()}
    naming = [name for name, each in raw.variables.items() if "cf_role" in each.attrs]
    # Labels that were made from such a variable need no second one.
    made = {raw.variables[name].dims[0] for name in naming if raw.variables[name].ndim == 1}
    added = {name: each for name, each in result.variables.items() if name not in raw.variables and name not in made}
    whole = xr.Dataset(variables | added, attrs=result.attrs)
    whole = whole.set_coords([name for name in (*result.coords, *listed, *naming) if name in whole.variables])
    whole.encoding = dict(raw.encoding)
    # Beside a result that is too large to hold, the file's other variables may well be too.
    for name in whole.data_vars if any(field.chunks for field in result.data_vars.values()) else ():
        if whole[name].chunks is None and whole[name].dtype.kind in "fiu":
            whole[name] = whole.variables[name].chunk("auto")
    return whole


def _stored_like(filled: xr.Variable, stored: xr.Variable) -> xr.Variable:
    """Keep the order of dimensions, the compression and the fill value. Packing goes: new values may not fit it."""
    filled = filled.transpose(*stored.dims).copy(deep=False)
    storage = {key: stored.encoding[key] for key in COMPRESSION if key in stored.encoding}
    fill = stored.attrs.get("_FillValue")
    if fill is not None and stored.dtype == filled.dtype and not (filled == fill).any():
        storage["_FillValue"] = fill
    filled.encoding["storage"] = storage
    ancillary = (each.attrs.get("ancillary_variables", "") for each in (stored, filled))
    filled.attrs = links_of(stored) | filled.attrs | {"ancillary_variables": " ".join(map(str, ancillary)).strip()}
    return filled


def _padded(variable: xr.Variable, along: dict[Hashable, Any]) -> xr.Variable:
    """Return a stored variable on longer axes, with missing cells at the new steps, whose index is -1."""
    fill = gap_mark(variable)
    values = np.array(variable.compute().isel({dim: np.maximum(index, 0) for dim, index in along.items()}).values)
    for dim, index in along.items():
        values[(slice(None),) * variable.dims.index(dim) + (index < 0,)] = fill
    return xr.Variable(variable.dims, values, variable.attrs | {"_FillValue": fill}, variable.encoding)
