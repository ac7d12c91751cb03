"""Several files as one field with a time axis."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.atomic import PathLike
from ttgp.io.options import BAND_TITLES, CONTENTS
from ttgp.io.text.dates import dates_in_names, without_date
from ttgp.model.conventions.companions import COMPANIONS, LINKS
from ttgp.model.conventions.dates import are_dates, as_dates, shown, year_and_month
from ttgp.model.conventions.frames import check_same_frame, is_mapping, mapping_of, slack, wkt_of
from ttgp.model.conventions.units import converted
from ttgp.model.names import direction_of, listing

_SIDECARS = (".aux.xml", ".prj", ".tfw", ".ovr", ".msk", ".idx", "-metadata.json")
_JOINING: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override", "join": "override"}


def expanded(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    """Return the files that some paths and patterns name. Not every shell expands a pattern."""
    files = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        text = os.path.expanduser(given)
        if os.path.lexists(text) or not re.search(r"[*?\[]", text):
            files.append(Path(given))
        elif found := sorted(glob.glob(text, recursive=True)):
            files += map(Path, found)
        else:
            raise InputError(f"No file matches {given}.")
    if not files:
        raise InputError("No file is named.")
    return list(dict.fromkeys(file for file in files if not file.name.lower().endswith(_SIDECARS))) or files


def stack(parts: Sequence[xr.Dataset], files: Sequence[Path]) -> xr.Dataset:
    """Join the fields of several files in order of time: by their own times, or else by the dates in their names."""
    companions = [part.encoding.get(COMPANIONS, xr.Dataset()) for part in parts]
    contents = list(dict.fromkeys(name for part in parts for name in part.encoding.get(CONTENTS, ())))
    unread = [name for name in contents if not any(name in part for part in parts)]
    parts = [_in_order_of_bands(part, parts[0]) for part in parts]
    dim = _time_dimension(parts[0])
    if dim is None:
        dim, parts = _with_time(parts, files)
    first = parts[0]
    parts = [_like(part, first, dim, file, files[0]) for part, file in zip(parts, files, strict=True)]
    owners = [file for part, file in zip(parts, files, strict=True) for _ in range(part.sizes[dim])]
    joined = xr.concat(_with_scalars_along(dim, parts), dim, **_JOINING)
    shared = [
        key for key, x in first.attrs.items() if all(np.array_equal(part.attrs.get(key, ()), x) for part in parts)
    ]
    joined.attrs = {key: first.attrs[key] for key in shared}
    order = np.argsort(joined[dim].values, kind="stable")
    times = joined[dim].values[order]
    for i in np.flatnonzero(times[1:] == times[:-1])[:1]:
        earlier, later = owners[order[i]], owners[order[i + 1]]
        raise InputError(f"{earlier} and {later} both hold {dim} {shown(times[i])}. Leave one out.")
    joined = joined if (np.diff(order) > 0).all() else joined.isel({dim: order})
    joined.encoding = {COMPANIONS: _joined_companions(companions, dim, joined), CONTENTS: unread}
    return joined


def _is_time(coordinate: xr.DataArray) -> bool:
    return are_dates(coordinate) or direction_of(coordinate.name, coordinate.attrs) == "T"


def _time_dimension(part: xr.Dataset) -> str | None:
    """Return the dimension of times. A bare counter restarts in every file, so it is none."""
    found = [part[dim] for dim in part.dims if dim in part.coords and _is_time(part[dim])]
    return next((str(each.name) for each in found if are_dates(each) or each.attrs.get("units") or each[0] > 1), None)


def _with_time(parts: Sequence[xr.Dataset], files: Sequence[Path]) -> tuple[str, list[xr.Dataset]]:
    """Give each file's field a time axis of length one."""
    scalars = [name for name, each in parts[0].coords.items() if not each.ndim and are_dates(each)]
    scalars = [name for name in scalars if all(name in part.coords and not part[name].ndim for part in parts)]
    scalars.sort(key=lambda name: direction_of(name, parts[0][name].attrs) != "T")
    if scalars:
        dated = [part.expand_dims(scalars[0]) for part in parts]
        for part in dated:  # The bounds of a single time have no such axis.
            part[scalars[0]].attrs = {key: x for key, x in part[scalars[0]].attrs.items() if key not in LINKS}
        return str(scalars[0]), dated
    top = os.path.commonpath([file.absolute() for file in files])
    spellings = (
        [file.name for file in files],
        [os.path.relpath(file.absolute(), top) for file in files],
        [str(part.attrs.get("time_coverage_start", "")) for part in parts],
    )
    dates = next((found for names in spellings if (found := dates_in_names(names)) is not None), None)
    if dates is None:
        undated = next((file for file in files if dates_in_names([file.name]) is None), files[-1])
        raise InputError(
            f"{undated} holds no time, and its name no date like those of the other files. "
            "Name each with one, as in sst_2020-01-31."
        )
    dated = []
    for part, date, file in zip(parts, dates, files, strict=True):
        counters = [dim for dim in part.dims if _is_time(part[dim])]
        if any(part.sizes[dim] > 1 for dim in counters):
            raise InputError(f"{file} has several steps along {counters[0]}, but no dates or units to place them by.")
        dated.append(part.squeeze(counters, drop=True).drop_vars("time", errors="ignore").expand_dims(time=[date]))
    return "time", dated


def _like(part: xr.Dataset, first: xr.Dataset, dim: str, file: Path, first_file: Path) -> xr.Dataset:
    """Return one file's fields in the names, units and calendar of the first's, or say how it differs."""

    def refuse(what: str) -> InputError:
        return InputError(f"{file} does not go with {first_file}: {what}.")

    if set(part) != set(first):  # The descriptions of bands often hold their date.
        theirs, wanted = ({_undated(str(name), each, dim): name for name in each} for each in (part, first))
        if set(theirs) != set(wanted) or not len(theirs) == len(part) == len(first):
            raise refuse(f"it holds {listing(part)}, and not {listing(first)}")
        part = part.rename({theirs[key]: name for key, name in wanted.items()})
    sizes = [{str(name): size for name, size in each.sizes.items() if name != dim} for each in (part, first)]
    if sizes[0] != sizes[1]:
        raise refuse(f"it lies on another grid, of {sizes[0]} and not {sizes[1]}")
    if dim not in part.indexes or are_dates(part[dim]) != are_dates(first[dim]):
        raise refuse(f"it has no {dim} like the other's")
    mappings = mapping_of(first.coords), mapping_of(part.coords)
    check_same_frame(*mappings, str(file))
    if wkt_of(mappings[0])[:4] != wkt_of(mappings[1])[:4]:
        raise refuse("it has another coordinate reference system")
    for name, ours in first.coords.items():
        is_place = ours.ndim or direction_of(name, ours.attrs) in ("X", "Y", "Z")
        if is_place and dim not in ours.dims and not (name in part.coords and _same_places(ours, part[name])):
            raise refuse(f"it lies on another grid, with other coordinates along {name}")
    for name in [*first.data_vars, dim]:
        units = [str(each[name].attrs.get("units", "")) for each in (part, first)]
        if units[0] != units[1]:
            values = converted(part[name].data, units[0], units[1], f"{name} in {file}")
            part[name] = (part[name].dims, values, first[name].attrs)
    if are_dates(first[dim]):
        try:
            part[dim] = (dim, as_dates(part[dim].values, first[dim].values[0]), first[dim].attrs, first[dim].encoding)
        except ValueError as error:
            raise refuse(f"its calendar is another, as {error}") from None
    return part.drop_vars(set(part.coords) - set(first.coords)).transpose(*first.dims)


def _undated(name: str, part: xr.Dataset, dim: str) -> str:
    """Return a name without the date in it, if that is of its own file's years. The digits of u10 are no date."""
    is_dated = dim in part.coords and are_dates(part[dim])
    return without_date(name, {year_and_month(date)[0] for date in part[dim].values}) if is_dated else name


def _in_order_of_bands(part: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """Return a file's axis of bands in the order of the first's, if both describe the same bands."""
    theirs, ours = (each.encoding.get(BAND_TITLES, []) for each in (part, first))
    if theirs == ours or sorted(theirs) != sorted(ours) or len(set(ours)) < len(ours):
        return part
    return part.isel(band=[theirs.index(title) for title in ours]).assign_coords(band=first["band"].values)


def _with_scalars_along(dim: str, parts: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Repeat at each step the scalars that differ from file to file. Those that some files lack are left out."""
    first = parts[0]
    partial = [name for name in first.coords if not all(name in part.coords for part in parts)]
    scalars = [name for name, each in first.coords.items() if not (each.ndim or is_mapping(each.attrs))]
    scalars = [name for name in scalars if name not in partial]
    differing = [n for n in scalars if not all(part[n].variable.equals(first[n].variable) for part in parts)]
    return [
        part.drop_vars(partial, errors="ignore").assign_coords(
            {name: part[name].variable.set_dims({dim: part.sizes[dim]}) for name in differing}
        )
        for part in parts
    ]


def _same_places(ours: xr.DataArray, theirs: xr.DataArray) -> bool:
    if ours.shape != theirs.shape or ours.dtype.kind not in "fiu" or theirs.dtype.kind not in "fiu":
        return bool(ours.variable.equals(theirs.variable))
    steps = np.abs(np.diff(ours.values.ravel().astype(np.float64)))
    allowed = slack(float(np.median(steps[steps > 0])), ours.values, theirs.values) if (steps > 0).any() else 0
    return bool(np.allclose(ours, theirs, rtol=1e-7, atol=allowed, equal_nan=True))


def _joined_companions(companions: Sequence[xr.Dataset], dim: str, joined: xr.Dataset) -> xr.Dataset:
    """Return the bounds and masks: along time those that every file has, and of the rest those that all share."""
    first = companions[0]
    shared = [name for name in first.data_vars if all(name in each for each in companions)]
    timed = [name for name in shared if dim in first[name].dims]
    fixed = [name for name in shared if all(each[name].variable.equals(first[name].variable) for each in companions)]
    found = {name: first.variables[name] for name in fixed if name not in timed}
    for name in timed:
        order = np.argsort(np.concatenate([each[dim].values for each in companions]), kind="stable")
        found[name] = xr.Variable.concat([each.variables[name] for each in companions], dim).isel({dim: order})
    return xr.Dataset(found, joined.coords)
