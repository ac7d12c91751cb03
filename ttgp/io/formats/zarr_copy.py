"""A copy of a Zarr store with its gaps filled. The files of the arrays that do not change are copied as they are."""

import base64
import os
import posixpath
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ttgp.io.cf.restoring import Stored, revised
from ttgp.io.filling import Filling
from ttgp.io.marks import looks_like_a_mark

DIMENSIONS = "_ARRAY_DIMENSIONS"
"""The attribute in which version 2 names an array's dimensions."""


def dimension_names(array: Any) -> list[str] | None:
    """Return the names of an array's dimensions, if it has them all."""
    names = array.attrs.get(DIMENSIONS) or getattr(array.metadata, "dimension_names", None)
    return list(names) if names and all(names) else None


def attributes(array: Any) -> dict[str, Any]:
    """Return an array's attributes as CF has them, with the mark of its gaps as a number under ``_FillValue``."""
    attrs = {key: value for key, value in array.attrs.items() if key != DIMENSIONS}
    if isinstance(fill := attrs.get("_FillValue"), str) and fill.endswith("="):  # As xarray writes a float.
        attrs["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")[0]
    is_number = array.fill_value is not None and array.dtype.kind in "fiu"
    if is_number and (array.metadata.zarr_format == 2 or looks_like_a_mark(array.fill_value)):
        attrs.setdefault("_FillValue", array.fill_value)
    return attrs


def write_copy(filling: Filling, root: Path, draft: Path) -> None:
    """Write the store at ``root``, which is a group or a bare array, with its gaps filled."""
    import zarr

    top, members = zarr.open(root, mode="r"), {}
    if not isinstance(top, zarr.Array):
        top = zarr.open_group(root, mode="r", use_consolidated=False)
        members = {f"/{name}": node for name, node in top.members(max_depth=None)}
    nodes = {path: node for path, node in members.items() if isinstance(node, zarr.Array)} or {"/values": top}
    arrays = {path: _stored(path, nodes) for path in nodes}
    output = revised(filling, arrays)
    remade = [path for path, array in arrays.items() if not (path in output and output[path].has_layout_of(array))]
    _copy_folder(root, draft, [root / path.lstrip("/") for path in remade])
    for path, array in output.items():
        if array is not arrays.get(path):
            folder, like = draft / path.lstrip("/") if members else draft, nodes[array.like]
            own = dict(like.attrs) if path == array.like else {}
            attrs = _json_attributes(array, arrays[array.like], own, like.metadata.zarr_format)
            if path in arrays and path not in remade:
                target = zarr.open_array(folder, mode="r+")
                if attrs != own and not filling.values_only:
                    target.attrs.put(attrs)
            else:
                target = _created(folder, array, like, attrs, is_same=path == array.like and array.dtype == like.dtype)
            array.write(target.__setitem__)
    groups = [draft / path.lstrip("/") for path in ("/", *members) if path not in nodes]
    for folder in reversed(groups) if not filling.values_only else ():
        if zarr.open_group(folder, mode="r").metadata.consolidated_metadata is not None:
            zarr.consolidate_metadata(folder)


def _stored(path: str, nodes: Mapping[str, Any]) -> Stored:
    node = nodes[path]
    names = dimension_names(node) or [f"axis{d}" for d in range(node.ndim)]
    dims = tuple(_dimension(path, name, size, nodes) for name, size in zip(names, node.shape, strict=True))
    return Stored(path, dims, node.shape, node.dtype, attributes(node), lambda box: np.asarray(node[box]))


def _dimension(path: str, name: str, size: int, nodes: Mapping[str, Any]) -> str:
    """Zarr has no dimensions of its own. One belongs to the nearest group with its coordinate, or else to the root."""
    nearby = (posixpath.join(str(folder), name) for folder in PurePosixPath(path).parents)
    found = next((each for each in nearby if each in nodes and nodes[each].shape == (size,)), None)
    return found or f"/{size}/{name}"


def _copy_folder(source: Path, target: Path, left_out: Collection[Path]) -> None:
    """Copy without the permissions, since the copy of a read-only store is to be written to."""
    for folder, children, files in os.walk(source, followlinks=True):
        children[:] = [name for name in children if Path(folder, name) not in left_out]
        copy = target / Path(folder).relative_to(source)
        copy.mkdir()
        for name in files:
            shutil.copyfile(Path(folder, name), copy / name)


def _json_attributes(array: Stored, original: Stored, own: Mapping[str, Any], version: int) -> dict[str, Any]:
    """Return the attributes to store. Those that have not changed keep their ``own`` spelling."""
    attrs = {}
    for key, value in array.attrs.items():
        if key in own and value is original.attrs.get(key):
            attrs[key] = own[key]
        elif key != "_FillValue" or (version == 3 and array.dtype.kind != "f"):  # The others are the fill_value.
            attrs[key] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return attrs | ({DIMENSIONS: list(map(posixpath.basename, array.dims))} if version == 2 else {})


def _created(folder: Path, array: Stored, like: Any, attrs: Mapping[str, Any], *, is_same: bool) -> Any:
    """Make an array with the chunks and compression of another; and if it ``is_same``, with its filters."""
    import zarr

    version = like.metadata.zarr_format
    fill = array.attrs.get("_FillValue", like.fill_value if is_same else None)
    settings = {"compressors": like.compressors or None, "fill_value": fill}
    settings |= (
        {"order": like.order} if version == 2 else {"dimension_names": list(map(posixpath.basename, array.dims))}
    )
    if list(map(posixpath.basename, array.dims)) == dimension_names(like):
        settings |= {"chunks": like.chunks, "shards": like.shards}
        settings |= {"filters": like.filters or None} if is_same else {}
    dtype = like.metadata.dtype if is_same else array.dtype
    return zarr.create_array(folder, shape=array.shape, dtype=dtype, attributes=attrs, zarr_format=version, **settings)
