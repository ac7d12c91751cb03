"""The coordinate reference system that a user gives to coordinates which lack one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ttgp.errors import InputError, Option
from ttgp.io.options import note
from ttgp.io.sites import location_role
from ttgp.model.conventions.crs import described, horizontals, parse_crs
from ttgp.model.conventions.frames import is_mapping, mapping_of, same_projection, wkt_of
from ttgp.model.names import listing

MAPPING = "spatial_ref"
"""The name of the grid mapping, as rioxarray has it."""

CRS = "crs"
"""The attribute of a table's x that holds its CRS, since a table has no place for a grid mapping."""


def with_crs(coordinates: Mapping[Any, xr.Variable], text: str | None) -> dict[str, xr.Variable]:
    """Return the horizontal pair with the attributes of a CRS, and its grid mapping; or nothing, if there is no CRS."""
    text = text or next(
        (each.attrs[CRS] for each in coordinates.values() if isinstance(each.attrs.get(CRS), str)), None
    )
    if text is None:
        return {}
    crs = parse_crs(text, Option("crs"))
    numbers = {name: each for name, each in coordinates.items() if each.ndim and each.dtype.kind in "fiu"}
    roles = {location_role(str(name), each.attrs): name for name, each in reversed(numbers.items())}
    pairs = [*[("longitude", "latitude")] * crs.is_geographic, ("X", "Y")]
    names = next(((roles[x], roles[y]) for x, y in pairs if x in roles and y in roles), None)
    if names is None:
        wanted = "lon and lat, or x and y" if crs.is_geographic else "x and y"
        raise InputError(Option("crs"), f" is that of {wanted}, but the coordinates are {listing(numbers)}.")
    mapping, *attrs = described(crs)
    if crs.is_geographic and np.nanmax(np.abs(numbers[names[1]].values)) > 90:
        raise InputError(
            Option("crs"), f" is in degrees, but {names[1]} goes beyond 90. Give the projection that it is in."
        )
    found: dict[str, xr.Variable] = {}
    for name, own in zip(names, attrs, strict=True):
        found[name] = numbers[name].copy(deep=False)
        kept = {key: value for key, value in found[name].attrs.items() if key != CRS}
        found[name].attrs = kept | own | ({"units": kept["units"]} if crs.is_projected and "units" in kept else {})
    earlier = next((name for name, each in coordinates.items() if not each.ndim and is_mapping(each.attrs)), MAPPING)
    old = mapping_of(coordinates)
    if (wkt_of(old) or "grid_mapping_name" in old) and not same_projection(old, mapping):
        note(f"--crs {crs.name} takes the place of the file's own. Its coordinates are not converted.")
    return found | {earlier: xr.Variable((), 0, mapping | {key: old[key] for key in {"GeoTransform"} & set(old)})}


def crs_of_columns(coordinates: Mapping[Any, Any]) -> dict[str, dict[str, str]]:
    """Return the attribute that keeps a projection in a table's description, by the name of its x."""
    pairs = [pair for pair in horizontals(coordinates) if not pair.is_on_globe and wkt_of(pair.mapping)]
    return {pair.names[0]: {CRS: wkt_of(pair.mapping)} for pair in pairs}
