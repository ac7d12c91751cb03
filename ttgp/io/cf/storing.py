"""Making a Dataset fit for a file, and putting filled fields back among the rest of their file."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ttgp.io.cf.groups import BOUNDS, linked_in
from ttgp.io.cf.stations import UNFOLDED
from ttgp.io.cf.values import gap_mark
from ttgp.io.options import ORIGINAL, note
from ttgp.model.conventions.companions import LINKS, linked_by, links_of, true_links
from ttgp.model.conventions.dates import are_dates
from ttgp.model.conventions.frames import is_mapping
from ttgp.model.names import listing

_VERBATIM = "verbatim"  # In an encoding: the variable is as its file had it, packing and all.
_COMPRESSION = ("zlib", "complevel", "shuffle")


def shared_dims(dataset: xr.Dataset) -> list[str]:
    """Return the dimensions that all variables have. Others, such as ``sample``, make further bands or columns."""
    fields = list(dataset.data_vars.values())
    return [str(dim) for dim in fields[0].dims if all(dim in field.dims for field in fields)]


def encodable(dataset: xr.Dataset) -> xr.Dataset:
    """Keep the time units and calendars; drop the source's packing and chunks, and links to what is absent."""
    names = {name: legal for name in {*dataset.variables, *dataset.dims} if (legal := _legal(name)) != name}
    dataset = dataset.rename(names).copy()
    dataset.attrs = _attributes(dataset.attrs)
    for name, variable in dataset.variables.items():
        links = true_links(links_of(variable), dataset.variables)
        attrs = {key: value for key, value in _attributes(variable.attrs).items() if key not in LINKS}
        variable.attrs, variable.encoding = attrs | links, _encoding(variable, name in dataset.coords)
    for variable in dataset.variables.values():
        for name in linked_by(variable, BOUNDS) if are_dates(variable) else ():
            variable.encoding = {"units": "days since 1970-01-01", "dtype": "float64"} | variable.encoding
            shared = {key: variable.encoding[key] for key in ("units", "calendar", "dtype") if key in variable.encoding}
            dataset.variables[name].encoding |= shared if are_dates(dataset.variables[name]) else {}
    # What only describes other variables is not to be listed among their coordinates.
    mappings = {name for name in dataset.coords if not dataset[name].ndim and is_mapping(dataset[name].attrs)}
    describing = (linked_in(dataset, ["grid_mapping"]) & mappings) | linked_in(dataset, (*BOUNDS, "cell_measures"))
    for name in describing:
        dataset.variables[name].encoding |= {} if "coordinates" in dataset[name].attrs else {"coordinates": None}
    return dataset.reset_coords([name for name in describing if name in dataset.coords and name not in dataset.dims])


def _encoding(variable: xr.Variable, is_coordinate: bool) -> dict[str, Any]:
    own = variable.encoding
    if _VERBATIM in own:
        kept = {key: own[key] for key in (*_COMPRESSION, "char_dim_name", "_Encoding") if key in own}
        kept |= {"dtype": "S1"} if "char_dim_name" in own else {}
        return kept if "_FillValue" in variable.attrs else kept | {"_FillValue": None}
    kept = {key: own[key] for key in ("units", "calendar") if key in own and variable.dtype.kind in "MmO"}
    if "units" in kept:
        kept["dtype"] = "float64"  # New times need not be whole numbers of the old unit.
        # xarray reads months of a 360-day calendar, but cannot write them.
        kept["units"] = re.sub(r"^\s*(months?|common_years?)\b", "days", kept["units"], flags=re.IGNORECASE)
    if is_coordinate and (variable.dtype.kind == "f" or "dtype" in kept):
        kept["_FillValue"] = None
    return {**kept, **own.get("storage", {})}


def _legal(name: Hashable) -> str:
    """Return a name that NetCDF and Zarr accept, since a table's headings may be anything."""
    return re.sub(r"^[^\w\x80-\U0010ffff]|[/\\\x00-\x1f\x7f]", "_", str(name)).rstrip()


def _attributes(attrs: dict[Any, Any]) -> dict[str, Any]:
    return {_legal(key): _attribute(value) for key, value in attrs.items() if value is not None and str(key).strip()}


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    is_plain = isinstance(value, str) or (not isinstance(value, dict) and np.asarray(value, dtype=object).ndim <= 1)
    return value if is_plain and np.asarray(value).dtype.kind in "fiuU" else str(value)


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
            variables[name].encoding[_VERBATIM] = True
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
    storage = {key: stored.encoding[key] for key in _COMPRESSION if key in stored.encoding}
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
