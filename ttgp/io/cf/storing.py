"""Making a Dataset fit for a NetCDF or Zarr file."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ttgp.io.cf.groups import BOUNDS, linked_in
from ttgp.io.cf.times import spelled_out
from ttgp.model.conventions.companions import LINKS, linked_by, links_of, true_links
from ttgp.model.conventions.dates import are_dates
from ttgp.model.conventions.frames import is_mapping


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
    kept = {key: own[key] for key in ("units", "calendar") if key in own and variable.dtype.kind in "MmO"}
    if "units" in kept:
        kept["dtype"] = "float64"  # New times need not be whole numbers of the old unit.
        # xarray reads months of a 360-day calendar, but cannot write them.
        kept["units"] = re.sub(r"^(months?|common_years?)\b", "days", spelled_out(kept["units"]))
    if is_coordinate and (variable.dtype.kind == "f" or "dtype" in kept):
        kept["_FillValue"] = None
    return kept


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
