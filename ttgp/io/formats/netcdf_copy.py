"""A copy of a NetCDF file with its gaps filled, made by the NetCDF library with all decoding off."""

import math
import posixpath
import shutil
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.io.cf.restoring import Stored, revised
from ttgp.io.cf.values import default_fill
from ttgp.io.filling import Box, Filling
from ttgp.io.options import note

# The bytes that each classic version can hold in all, and in one variable.
_CAPACITIES = {
    "NETCDF3_CLASSIC": (2**31 - 2**20, 2**31 - 4),
    "NETCDF3_64BIT_OFFSET": (math.inf, 2**32 - 4),
    "NETCDF3_64BIT_DATA": (math.inf, math.inf),
}


def write_copy(filling: Filling, draft: Path) -> None:
    """Copy the file's bytes and write over them; or, where a shape or a type changes, copy it array by array."""
    import netCDF4

    with warnings.catch_warnings(record=True) as unread:
        warnings.simplefilter("always")
        source = netCDF4.Dataset(filling.path)
    with source:
        arrays = {_path(each): _stored(each) for group in _groups(source) for each in group.variables.values()}
        output = revised(filling, arrays)
        version = source.data_model if filling.values_only else _version(source.data_model, output)
        is_alike = all(path in output and output[path].has_layout_of(array) for path, array in arrays.items())
        target = _copied(filling.path, draft) if is_alike and version == source.data_model else None
        unchanged = arrays if target is not None else {}
        if target is None:
            for warning in unread:
                note(f"The output lacks what the NetCDF library cannot copy ({warning.message}).")
            target = netCDF4.Dataset(draft, "w", format=version)
        with target:
            if not unchanged:
                _define_groups(source, target, arrays, output)
            changed = {path: array for path, array in output.items() if array is not unchanged.get(path)}
            # A classic file moves its data whenever its header grows, so all is defined before any is written.
            variables = [_defined(source, target, path, array, arrays) for path, array in changed.items()]
            for variable, array in zip(variables, changed.values(), strict=True):
                _write(variable, array)


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _path(member: Any) -> str:
    return posixpath.join(str(member.group().path), str(member.name))


def _group_at(root: Any, path: str) -> Any:
    return root if path == "/" else root[path]


def _undecoded(variable: Any) -> Any:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return variable


def _attributes(holder: Any) -> dict[str, Any]:
    """Return the attributes, with text that is not UTF-8 as its bytes."""
    attrs = {key: holder.getncattr(key) for key in holder.ncattrs()}
    for key, value in attrs.items():
        if isinstance(value, str) and "\ufffd" in value:
            attrs[key] = holder.getncattr(key, encoding="latin-1").encode("latin-1")
    return attrs


def _set_attributes(holder: Any, attrs: Mapping[str, Any]) -> None:
    """The library would make a string of text beyond ASCII, which older programs cannot read."""
    if attrs:
        holder.setncatts({key: x.encode() if isinstance(x, str) and not x.isascii() else x for key, x in attrs.items()})


def _stored(variable: Any) -> Stored:
    import netCDF4

    _undecoded(variable)
    dtype = np.dtype(object if isinstance(variable.datatype, netCDF4.VLType) else variable.dtype)
    dims = tuple(map(_path, variable.get_dims()))

    def read(box: Box) -> NDArray[Any]:
        values = variable[box or ...]
        return np.asarray(values, dtype) if box else values

    return Stored(_path(variable), dims, variable.shape, dtype, _attributes(variable), read, default_fill(dtype))


def _version(own: str, output: Mapping[str, Stored]) -> str:
    """Return the file's own version, or the next classic one if it has outgrown that."""
    if own not in _CAPACITIES:
        return own
    sizes = [math.prod(array.shape) * array.dtype.itemsize for array in output.values()]
    later = list(_CAPACITIES.items())[list(_CAPACITIES).index(own) :]
    version = next(name for name, (total, single) in later if sum(sizes) <= total and max(sizes) <= single)
    if version != own:
        note(f"The output may be too large for {own}, and is written as {version}.")
    return version


def _copied(path: Path, draft: Path) -> Any:
    """Return a copy that is open for writing, or None for an HDF5 file that the library can only read."""
    import netCDF4

    shutil.copyfile(path, draft)
    try:
        return netCDF4.Dataset(draft, "r+")
    except OSError:
        note("The NetCDF library cannot change this HDF5 file, so the output has only what that library reads of it.")
        return None


def _define_groups(source: Any, target: Any, arrays: Mapping[str, Stored], output: Mapping[str, Stored]) -> None:
    """Copy the groups with their attributes, types and dimensions."""
    sizes = {dim: size for array in output.values() for dim, size in zip(array.dims, array.shape, strict=True)}
    gone = {dim for array in arrays.values() for dim in array.dims} - set(sizes)
    # Outside NetCDF-4, only a variable's first dimension can be unlimited.
    inner = {dim for array in output.values() for dim in array.dims[1:] if source.data_model != "NETCDF4"}
    for group in _groups(source):
        copy = target if group is source else target.createGroup(group.path)
        for name, kind in group.enumtypes.items():
            copy.createEnumType(kind.dtype, name, kind.enum_dict)
        for name, kind in group.vltypes.items():
            copy.createVLType(kind.dtype, name)
        for name, kind in group.cmptypes.items():
            copy.createCompoundType(kind.dtype, name)
        _set_attributes(copy, _attributes(group))
        for name, dimension in group.dimensions.items():
            if (path := _path(dimension)) not in gone:
                is_open = dimension.isunlimited() and path not in inner
                copy.createDimension(name, None if is_open else sizes.get(path, len(dimension)))
    for path, size in sizes.items():
        folder, name = posixpath.split(path)
        if name not in _group_at(target, folder).dimensions:
            _group_at(target, folder).createDimension(name, size)


def _defined(source: Any, target: Any, path: str, array: Stored, arrays: Mapping[str, Stored]) -> Any:
    """Return an array's variable, with its attributes. It is made unless the file has it."""
    folder, name = posixpath.split(path)
    group, like, attrs = _group_at(target, folder), source[array.like], dict(array.attrs)
    if name in group.variables:
        attrs = {key: value for key, value in attrs.items() if value is not arrays[path].attrs.get(key)}
    else:
        dims = [_group_at(target, posixpath.dirname(dim)).dimensions[posixpath.basename(dim)] for dim in array.dims]
        kind = _type_in(group, like) if array.dtype == arrays[array.like].dtype and path == array.like else array.dtype
        storage = _storage(like, array, arrays[array.like]) if source.data_model.startswith("NETCDF4") else {}
        # With its filling turned on, readers would take a real 255 for the default mark of a gap.
        is_unfilled = bool(storage) and isinstance(like.datatype, np.dtype) and like.get_fill_value() is None
        fill = attrs.pop("_FillValue", False if is_unfilled else None)
        group.createVariable(name, kind, dims, fill_value=fill, **storage)
    _set_attributes(group.variables[name], attrs)
    return _undecoded(group.variables[name])


def _type_in(group: Any, like: Any) -> Any:
    """Return a variable's type. One that its file defines is the copy's own, from the nearest group that has it."""
    if like.dtype is str or isinstance(like.datatype, np.dtype):
        return like.dtype
    lineage = [group]
    while lineage[-1].parent is not None:
        lineage.append(lineage[-1].parent)
    defined = [each.enumtypes | each.vltypes | each.cmptypes for each in (*lineage, *_groups(lineage[-1]))]
    return next(types[like.datatype.name] for types in defined if like.datatype.name in types)


def _storage(like: Any, array: Stored, original: Stored) -> dict[str, Any]:
    """Return the byte order, chunks and lossless filters of a variable, as arguments for making another."""
    filters, chunks = like.filters() or {}, like.chunking()
    storage: dict[str, Any] = {"endian": {">": "big", "<": "little"}.get(array.dtype.byteorder, "native")}
    storage |= {key: filters[key] for key in ("shuffle", "fletcher32", "complevel") if key in filters}
    storage["compression"] = next(filter(filters.get, ("zlib", "zstd", "bzip2")), None)
    if filters.get("szip") or filters.get("blosc"):  # These fail on chunks that are small or do not shrink.
        note("The output is compressed with zlib where the input was with szip or blosc.")
        storage |= {"compression": "zlib", "complevel": 4}
    if isinstance(chunks, list) and array.dims == original.dims:
        storage["chunksizes"] = chunks
    return storage


def _write(variable: Any, array: Stored) -> None:
    members = getattr(variable.datatype, "enum_dict", None)

    def put(box: Box, values: NDArray[Any]) -> None:
        if members is not None:  # The library lets a gap into an enumeration only under a mask.
            codes = list(members.values())
            values = np.ma.masked_array(values, ~np.isin(values, codes), fill_value=codes[0])
        variable[box or ...] = values

    array.write(put)
