"""Which of a file's variables are fields, which are their axes, and which only describe them."""

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io.cf.groups import BOUNDS, Groups, catalogue, gathered, linked_in, located, view
from ttgp.io.cf.stations import station_dimensions, station_labels
from ttgp.io.cf.times import decoded, is_counted, is_time
from ttgp.io.cf.values import unpacked
from ttgp.io.options import ORIGINAL, Request, note
from ttgp.io.sites import as_labels, is_on_globe, location_role, marked
from ttgp.io.variables import OTHER_VARIABLE, only_variable
from ttgp.model.conventions.companions import COMPANIONS, linked_by
from ttgp.model.conventions.dates import are_dates
from ttgp.model.conventions.frames import is_mapping
from ttgp.model.inputs import fixed_in_time
from ttgp.model.names import find_name, folded, listing

_CHUNK_BYTES = 2**26  # Dask's advice is about 100 MB.
_SLICE_CELLS = 2**23  # A slice of more than a chunk is cut up, and any smaller one is read whole.
_MASK_CELLS = 2**24  # Larger masks are not carried along, since the model file would hold them.
_MASK_NAME = re.compile(r"mask|^lsm$|^(region|basin|zone|catchment|country|province|district|biome)s?( id| code)?$")
_MASK_VALUES = 16  # A mask may have this many distinct values, as for sea, land, lakes and kinds of ice.


def read_fields(groups: Groups, request: Request) -> xr.Dataset:
    """Return the named variables, or the only candidate, decoded, and then the extras that are no coordinates."""
    known = catalogue(groups)

    def find(wanted: str) -> str:
        if title := located(wanted, known):
            return title
        choices = _choices(groups, ())
        choices += [title for title, (path, name) in known.items() if title not in choices and groups[path][name].ndim]
        raise InputError(f"There is no variable named {wanted!r}. Choose from: {listing(choices)}.")

    axes = [name for group in groups.values() for name in group.coords]
    extras = [find(name) for name in request.extras if not find_name(name, axes)]
    names = list(map(find, request.variables))
    if set(names) & set(extras):
        raise InputError(OTHER_VARIABLE)
    names = list(dict.fromkeys(names)) or [only_variable(_choices(groups, extras))]
    raw = gathered(groups, known, [*names, *extras])
    _check_fields(raw, names, extras, groups, classes=request.classes)
    coordinates = _coordinates(raw, names)
    extras = [name for name in extras if name not in coordinates]
    coordinates = _coordinates(raw, [*names, *extras]) if extras else coordinates
    fields = {name: raw.variables[name] for name in (*names, *extras)}
    if max(variable.size for variable in fields.values()) > request.lazy_above:
        fields = {name: _chunked(variable) for name, variable in fields.items()}
    else:
        remedy = "Install Dask to leave it on disk: pip install 'ttgp[dask]'."
        host_backend().require_memory(sum(16 * each.size for each in fields.values()), "Reading the variable", remedy)
    dataset = xr.Dataset({name: _values(name, variable) for name, variable in fields.items()}, coordinates, raw.attrs)
    for holder in (dataset, *dataset.data_vars.values()):
        holder.attrs.pop("coordinates", None)
    companions = dataset.drop_vars(fields).assign(_companions(raw, dataset))
    swaps = _true_axes(dataset, names[0])
    dataset = dataset.swap_dims(swaps)
    dataset.encoding = {COMPANIONS: companions.swap_dims(swaps), ORIGINAL: raw}
    return dataset


def _values(name: str, variable: xr.Variable) -> xr.Variable:
    """Return a field's numbers, or the text that names the class of each cell."""
    if variable.dtype.kind in "fiub":
        return unpacked(name, variable)
    return xr.Variable(variable.dims, as_labels(variable.values.ravel()).reshape(variable.shape), variable.attrs)


def read_coordinates(groups: Groups, wanted: Collection[str]) -> xr.Dataset:
    """Return the coordinates of a file's largest field, and any vectors that have a wanted name."""
    known = catalogue(groups)
    fields = [known[title] for title in _choices(groups, ()) if not find_name(known[title][1], wanted)]
    largest = max(fields, key=lambda place: groups[place[0]][place[1]].size, default=None)
    raw = view(groups, largest[0] if largest else max(groups, key=lambda path: len(groups[path].variables)))
    named = [str(name) for name, each in raw.variables.items() if find_name(str(name), wanted) and each.ndim <= 1]
    coordinates = {name: decoded(name, raw.variables[name]) for name in named}
    coordinates |= _coordinates(raw, [largest[1]] if largest else [])
    if largest is None:
        return xr.Dataset(coords=coordinates)
    field = raw.variables[largest[1]]
    dataset = xr.Dataset({largest[1]: (field.dims, np.broadcast_to(False, field.shape), field.attrs)}, coordinates)
    return dataset.swap_dims(_true_axes(dataset, largest[1], quietly=True))


def _choices(groups: Groups, taken: Collection[str]) -> list[str]:
    """Return the candidates of the root group, or if that has none, of all the groups."""
    ranks = {path: _ranked_fields(view(groups, path)) for path in groups}
    found = {
        title: (ranks[path][name], path != "/")
        for title, (path, name) in catalogue(groups).items()
        if name in ranks[path] and title not in taken
    }
    return [title for title, rank in found.items() if rank == min(found.values())]


def _ranked_fields(raw: xr.Dataset) -> dict[str, int]:
    """Return the variables that could be fitted: 0 for fields, and 1 or 2 for those that serve others."""
    describing, serving, placing = linked_in(raw, (*BOUNDS, "grid_mapping")), linked_in(raw), _placing(raw)
    fields = [each for each in raw.variables.values() if each.ndim > 1 and each.dtype.kind in "fiu"]
    stations = {(dim,) for dim in station_dimensions(raw) if any(dim in field.dims for field in fields)}
    # What is said once of each station, such as its number of samples, only describes its record.
    serving |= {str(name) for name, each in raw.variables.items() if each.dims in stations}
    ranks = {}
    for name, variable in ((str(name), raw.variables[name]) for name in raw.data_vars):
        is_bounds = name in describing or (name.endswith(("_bnds", "_bounds")) and variable.shape[-1:] == (2,))
        if variable.dtype.kind in "fiub" and variable.size > 1 and not is_bounds:
            is_flag = "flag_meanings" in variable.attrs or variable.dtype.kind == "b"
            ranks[name] = 2 if name in placing else int(name in serving or is_flag)
    return ranks


def _listed_coordinates(holder: Any) -> list[str]:
    return str(holder.attrs.get("coordinates", holder.encoding.get("coordinates", ""))).split()


def _placing(raw: xr.Dataset) -> set[str]:
    """Return the coordinates: those that are named as such, and latitudes, longitudes and times that are not."""
    listed = {name for holder in (raw, *raw.variables.values()) for name in _listed_coordinates(holder)}
    unmarked = {str(n) for n, each in raw.variables.items() if is_on_globe(n, each.attrs) or is_time(str(n), each)}
    return listed.union(unmarked, map(str, raw.coords), *station_dimensions(raw).values())


def _check_fields(
    raw: xr.Dataset, names: Sequence[str], extras: Sequence[str], groups: Groups, *, classes: bool
) -> None:
    dims = raw.variables[names[0]].dims
    for name in (*names, *extras):
        variable = raw.variables[name]
        if variable.dtype.kind not in ("fiub" if name in names and not classes else "fiubSUOT") or not variable.ndim:
            raise InputError(f"Variable {name!r} is no array of numbers. Choose from: {listing(_choices(groups, ()))}.")
        if not variable.size or len(set(variable.dims)) < variable.ndim:
            raise InputError(f"Variable {name!r} is empty or repeats a dimension: {listing(variable.dims)}.")
        if name in names and set(variable.dims) != set(dims):
            raise InputError(
                f"Variables {names[0]!r} ({listing(dims)}) and {name!r} ({listing(variable.dims)}) "
                "lie on different grids. Fit them one at a time."
            )


def _coordinates(raw: xr.Dataset, names: Sequence[str]) -> dict[str, xr.Variable]:
    """Return the decoded coordinates of some variables, or with none, all that the file has."""
    fields = [raw.variables[name] for name in names]
    dims = {dim for field in fields for dim in field.dims} or set(raw.dims)
    own = {name for holder in (raw, *fields) for name in _listed_coordinates(holder)} | set(map(str, raw.coords))
    own |= {name for field in fields for name in linked_by(field, ["grid_mapping"])}
    terms = {name for dim in dims if dim in raw.variables for name in linked_by(raw[dim], ["formula_terms"])}
    bounds, placing = linked_in(raw, BOUNDS), _placing(raw)
    coordinates = {}
    for name, variable in ((str(name), each) for name, each in raw.variables.items()):
        if variable.ndim:
            is_kept = name in own or is_on_globe(name, variable.attrs) or (name in placing and variable.ndim < 3)
            is_kept |= name in terms and variable.ndim == 1
        else:  # Another variable's height is not this one's.
            is_kept = name in own | terms or is_time(name, variable) or (not fields and is_mapping(variable.attrs))
        if is_kept and name not in (*names, *bounds) and set(variable.dims) <= dims:
            coordinates[name] = fixed_in_time(name, decoded(name, variable))
    return _with_stations(coordinates, raw, dims)


def _with_stations(coordinates: dict[str, xr.Variable], raw: xr.Dataset, dims: set[Any]) -> dict[str, xr.Variable]:
    """Label the stations by their names, and keep only the nominal location of a mooring that has precise ones too."""
    for dim, locations in station_dimensions(raw).items():
        locations = tuple(name for name in locations if name in coordinates)
        roles = {location_role(name, coordinates[name].attrs) for name in locations[:2]}
        for name, variable in list(coordinates.items()):
            if name in locations:
                variable.attrs = marked(name, variable.attrs)
            elif dim in variable.dims and variable.ndim > 1 and location_role(name, variable.attrs) in roles:
                del coordinates[name]
        if dim in dims and (labelled := station_labels(raw, dim)):
            coordinates.pop(labelled[0], None)
            coordinates[str(dim)] = labelled[1]
    return coordinates


def _companions(raw: xr.Dataset, dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the bounds, cell areas and formula terms that the fields and their coordinates name, and the masks."""
    found = {}
    cells = max(field.size for field in dataset.data_vars.values())
    for owner, variable in dataset.variables.items():
        for name in linked_by(variable, (*BOUNDS, "cell_measures", "formula_terms")):
            if name in raw.variables and name not in dataset.variables and raw[name].size <= _MASK_CELLS:
                found[name] = raw.variables[name].copy(deep=False)
                if name in linked_by(variable, BOUNDS) and is_counted(raw.variables[owner]):
                    inherited = {key: raw[owner].attrs[key] for key in ("units", "calendar") if key in raw[owner].attrs}
                    found[name].attrs = (inherited if are_dates(variable) else {}) | found[name].attrs
    found = {name: decoded(name, variable) for name, variable in found.items()}
    for name in map(str, raw.data_vars):
        variable = raw.variables[name]
        is_alike = variable.ndim and set(variable.dims) <= set(dataset.dims) and variable.dtype.kind in "fiub"
        if is_alike and name not in dataset.variables and variable.size <= min(cells, _MASK_CELLS):
            with suppress(InputError):  # A fault in another variable does not matter to this one.
                found |= _as_mask(name, variable)
    return found


def _as_mask(name: str, variable: xr.Variable) -> dict[str, xr.Variable]:
    """Return a variable if it looks like a mask or regions, so that a flag can name it without the file."""
    is_named = any(_MASK_NAME.search(folded(str(text))) for text in (name, variable.attrs.get("standard_name")))
    # One row tells most fields from masks, and costs little to read.
    row = variable[tuple(size // 2 for size in variable.shape[:-1])].values
    if row.dtype == object:  # Its entries are arrays of any length, though xarray gives their numbers' type.
        return {}
    if not is_named and (len(np.unique(row)) > _MASK_VALUES or (row != np.round(row))[~np.isnan(row)].any()):
        return {}
    mask = unpacked(name, variable, ranges=False)
    levels = np.unique(mask.values)
    if not is_named and len(levels) > (_MASK_VALUES if "flag_meanings" in variable.attrs else 3):
        return {}
    are_bytes = bool(((levels == np.round(levels)) & (np.abs(levels.astype(float)) < 128)).all())
    return {name: mask.astype("int8" if are_bytes else "float32")}


def _true_axes(dataset: xr.Dataset, field: str, *, quietly: bool = False) -> dict[Any, Any]:
    """Return the coordinate that should be the axis of each dimension which has none, or only a counter."""
    swaps = {}
    for dim, size in dataset.sizes.items():
        along = [c for name, c in dataset.coords.items() if c.dims == (dim,) and name not in dataset.dims]
        dates = [c for c in along if are_dates(c) and _is_ordered(c.values)]
        if dates and _stands_for_time(dataset, str(dim)):
            # Text is exact, where the minutes beside it are often in single precision.
            dates.sort(key=lambda c: ("spelled" not in c.encoding, "reference" in str(c.attrs.get("standard_name"))))
            swaps[dim] = dates[0].name
        elif dim not in dataset.coords and size > 1 and len(along) == 1 and _is_ordered(along[0].values):
            swaps[dim] = along[0].name
            if not quietly:
                note(f"{along[0].name} was taken as the axis along {dim}.")
    return swaps


def _stands_for_time(dataset: xr.Dataset, dim: str) -> bool:
    if dim not in dataset.coords:
        return True
    own = dataset.variables[dim]
    is_named = "time" in dim.lower() or is_time(dim, own)
    if own.size > 1 and (own.values == own.values[0]).all():
        return True
    return is_named and own.dtype.kind in "fiu" and str(own.attrs.get("units", "")) in ("", "1")


def _is_ordered(values: NDArray[Any]) -> bool:
    is_line = values.dtype.kind in "fiuM" or hasattr(values[0], "calendar")
    return is_line and bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _chunked(variable: xr.Variable) -> xr.Variable:
    """Chunk in whole multiples of the chunks on disk, so that none is decompressed twice."""
    import dask.array.core

    if variable.chunks is not None:
        return variable
    stored = variable.encoding.get("preferred_chunks", {})
    previous = tuple(stored.get(dim, size) for dim, size in variable.sizes.items()) if stored else None
    normalize: Any = dask.array.core.normalize_chunks
    is_cut = stored or math.prod(variable.shape[1:]) > _SLICE_CELLS
    wanted = "auto" if is_cut else ("auto", *variable.shape[1:])
    chunks = normalize(wanted, variable.shape, limit=_CHUNK_BYTES, dtype="float64", previous_chunks=previous)
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
