"""Which arrays of a NetCDF or Zarr file a filling changes, and to what. The format copies all the others."""

import posixpath
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.cf.extending import extended, extended_axis, interpolated, is_linear
from ttgp.io.cf.groups import BOUNDS, PATH, linked_in
from ttgp.io.cf.stations import OCCUPIED, UNFOLDED, Unfolding
from ttgp.io.cf.values import DEFAULT_FILL, PACKING, RANGES, STORAGE, declared_mark, unused_number, widened
from ttgp.io.filling import Box, Filling, boxes, each_block
from ttgp.io.options import ORIGINAL, note
from ttgp.model.axes import Indices
from ttgp.model.conventions.companions import COMPANIONS
from ttgp.model.forms import unused_name
from ttgp.model.names import listing


@dataclass(frozen=True)
class Stored:
    """An array as its file holds it: packed, with its marks of gaps, and with its text in characters.

    Attributes
    ----------
    like : str
        The path of the input's array whose chunks and compression it has.
    dims : tuple of str
        The paths of its dimensions, since two groups may each have one of a name.
    read : callable
        Returns a box of its numbers.
    default_fill
        What the format takes for a gap where the attributes name none.
    new, merge
        A NumPy or Dask array of results, and what makes the numbers to store of a box of those.
    """

    like: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any]
    read: Callable[[Box], NDArray[Any]]
    default_fill: Any = None
    new: Any = None
    merge: Callable[[Box, NDArray[Any]], NDArray[Any]] = lambda box, values: values

    def whole(self) -> NDArray[Any]:
        return self.read(tuple(slice(0, size) for size in self.shape))

    def holding(self, values: NDArray[Any], **changes: Any) -> Self:
        """Return the array with other numbers."""
        return replace(self, shape=values.shape, read=values.__getitem__, **changes)

    def has_layout_of(self, other: "Stored") -> bool:
        """Tell whether it can be written over another, in a copy of that one's file."""
        return (self.dims, self.shape, self.dtype) == (other.dims, other.shape, other.dtype) and all(
            self.attrs.get(key) is other.attrs.get(key) for key in STORAGE
        )

    def write(self, put: Callable[[Box, NDArray[Any]], None]) -> None:
        """Hand all its numbers to a function, a box at a time."""
        if self.new is not None:
            each_block(self.new, lambda box, values: put(box, self.merge(box, values)))
        else:
            for box in boxes(self.shape):
                put(box, self.read(box))


def revised(filling: Filling, arrays: Mapping[str, Stored]) -> dict[str, Stored]:
    """Return the arrays of the output by their paths. Those that do not change are the very ones that were given."""
    raw: xr.Dataset = filling.source.encoding[ORIGINAL]
    output = dict(arrays)
    if (unfolding := raw.encoding.get(UNFOLDED)) is not None and not filling.values_only:
        note(f"The input is in the {unfolding.layout} layout. The output has every time at every station.")
        output = _unfolded(output, unfolding)
    for axis, index in filling.steps.items():
        output |= _grown(output, filling, axis, index)
    for name in filling.flags:
        path = raw.variables[name].encoding[PATH]
        field = _filled(output[path], filling, name)
        beside: dict[str, Stored] = {}
        for layer in filling.added[name]:
            own = posixpath.join(posixpath.dirname(path), posixpath.basename(layer))
            beside[unused_name(own, output)] = _layer(field, filling, name, layer)
        if beside:
            names = [str(field.attrs.get("ancillary_variables", "")), *map(posixpath.basename, beside)]
            field = replace(field, attrs={**field.attrs, "ancillary_variables": " ".join(names).strip()})
        output |= {path: field} | beside
    return output


def stored_cells(source: xr.Dataset, name: str) -> xr.Variable | None:
    """Return which cells of a field are stored in its file, or None if all are."""
    raw: xr.Dataset = source.encoding[ORIGINAL]
    unfolding: Unfolding | None = raw.encoding.get(UNFOLDED)
    if unfolding is None or name not in unfolding.variables:
        return None
    field = unfolding.variables[name]
    has_place = np.isin(np.arange(field.shape[0] * field.shape[1]), unfolding.cells).reshape(field.shape[:2])
    return xr.Variable(field.dims[:2], has_place).isel(raw.encoding.get(OCCUPIED, {}))


def _unfolded(arrays: Mapping[str, Stored], unfolding: Unfolding) -> dict[str, Stored]:
    """Return the arrays in the orthogonal layout."""
    output = {path: array for path, array in arrays.items() if path not in unfolding.dropped}
    for variable in unfolding.variables.values():
        path, values = variable.encoding[PATH], variable.values
        array, folder = arrays[path], posixpath.dirname(path)
        known = {posixpath.basename(dim): dim for each in (*arrays.values(), array) for dim in each.dims}
        dims = tuple(known.get(str(dim), posixpath.join(folder, str(dim))) for dim in variable.dims)
        if "char_dim_name" in variable.encoding:
            text = values if values.dtype.kind == "S" else np.char.encode(values.astype(str))
            values, dims = _characters(text, array.shape[-1]), (*dims, array.dims[-1])
        dtype = values.dtype if values.dtype.kind in "iu" and values.itemsize > array.dtype.itemsize else array.dtype
        attrs = {key: value for key, value in array.attrs.items() if key != "_Unsigned" or dtype == array.dtype}
        attrs |= {key: variable.attrs[key] for key in {"_FillValue"} & set(variable.attrs) - set(attrs)}
        output[path] = array.holding(values.astype(dtype), dims=dims, dtype=dtype, attrs=attrs)
    return output


def _characters(text: NDArray[Any], width: int) -> NDArray[Any]:
    if np.char.str_len(text).max() > width:
        raise InputError(f"The added dates do not fit the {width} characters of the file's own. Give --values-only.")
    return text.astype(f"S{width}").view("S1").reshape(*text.shape, width)


def _own_dimension(raw: xr.Dataset, axis: Any) -> Any:
    """A coordinate may have taken the place of its dimension."""
    return axis if axis in raw.dims else raw.variables[axis].dims[0]


def _grown(arrays: Mapping[str, Stored], filling: Filling, axis: str, index: Indices) -> dict[str, Stored]:
    """Return the arrays that lie along an axis, with its added steps."""
    raw: xr.Dataset = filling.source.encoding[ORIGINAL]
    names = {variable.encoding.get(PATH): str(name) for name, variable in raw.variables.items()}
    owners = [arrays[raw.variables[name].encoding[PATH]] for name in (axis, *filling.flags)]
    dims = {dim for array in owners for dim in array.dims if posixpath.basename(dim) == _own_dimension(raw, axis)}
    placing, grown, unplaced = {*linked_in(raw, BOUNDS), *filling.source.coords}, {}, []
    for path, array in arrays.items():
        for d in (d for d, dim in enumerate(array.dims) if dim in dims):
            is_coordinate = names.get(path) in placing
            values = _coordinate(array, names[path], filling, axis, index) if is_coordinate and d == 0 else None
            array = grown[path] = _padded(path, array, d, index) if values is None else array.holding(values)
            if values is None and (is_coordinate or array.dtype.kind in "bV"):
                unplaced.append(path.lstrip("/"))
    if unplaced:
        note(f"The values of {listing(unplaced)} at the added steps along {axis} are not known, and mean nothing.")
    return grown


def _coordinate(array: Stored, name: str, filling: Filling, axis: str, index: Indices) -> NDArray[Any] | None:
    """Return a coordinate or its bounds on a longer axis, if its values at the added steps can be told."""
    stored, whole, own = array.whole(), filling.result[axis].values, index >= 0
    if name == axis:
        is_spelled = "spelled" in filling.source[axis].encoding
        if stored.ndim == 1:
            return extended_axis(stored, index, whole, is_spelled=is_spelled)
        text = np.ascontiguousarray(stored).view(f"S{stored.shape[1]}")[:, 0]
        return _characters(extended_axis(text, index, whole, is_spelled=True), stored.shape[1])
    ordered = stored[index[own]]
    if (
        name in filling.source.encoding[COMPANIONS].data_vars
        and name in filling.result.variables
        and stored.dtype.kind in "fiu"
    ):
        edges = filling.result[name].values
        new = interpolated(ordered.ravel(), edges[own].ravel(), edges[~own].ravel())
        return extended(stored, index, new.reshape(-1, *stored.shape[1:]))
    if is_linear(ordered, whole[own]):
        return extended(stored, index, interpolated(ordered, whole[own], whole[~own]))
    return None


def _padded(path: str, array: Stored, d: int, index: Indices) -> Stored:
    """Return an array with gaps at the steps along dimension ``d`` whose index is -1."""
    array, mark = _with_mark(path, array)

    def read(box: Box) -> NDArray[Any]:
        wanted = index[box[d]]
        known = wanted[wanted >= 0] if (wanted >= 0).any() else np.zeros(1, dtype=np.intp)
        first = int(known.min())
        values = array.read((*box[:d], slice(first, int(known.max()) + 1), *box[d + 1 :]))
        values = np.take(values, np.maximum(wanted - first, 0), axis=d)
        values[(slice(None),) * d + (wanted < 0,)] = mark
        return values

    return replace(array, shape=(*array.shape[:d], len(index), *array.shape[d + 1 :]), read=read)


def _with_mark(path: str, array: Stored) -> tuple[Stored, Any]:
    """Return an array that can hold gaps, and what it holds in them. No value of its own becomes a gap by this."""
    if array.dtype.kind == "O":  # Its entries are texts, or arrays of any length.
        empty = np.empty(1, dtype=object)
        empty[0] = next(iter(array.read(tuple(slice(0, 1) for _ in array.shape)).flat), "")[:0]
        return array, empty
    if array.dtype.kind not in "fiu":
        return array, np.array("NaT", array.dtype) if array.dtype.kind in "Mm" else np.zeros((), array.dtype)
    if (mark := declared_mark(array.attrs, array.dtype)) is not None or array.dtype.kind == "f":
        return array, np.nan if mark is None else mark
    if (mark := array.default_fill) is None:
        mark = unused_number(map(array.read, boxes(array.shape)), array.dtype, array.attrs)
    if mark is None:
        (cast, attrs), read = widened(array.dtype, array.attrs), array.read
        wider = attrs["_FillValue"].dtype
        note(f"{path.lstrip('/')} uses every value of its type, so it became {wider} to mark the added steps as gaps.")
        return replace(array, dtype=wider, attrs=attrs, read=lambda box: cast(read(box))), attrs["_FillValue"]
    mark = np.array(mark).astype(array.dtype)[()]
    return replace(array, attrs={**array.attrs, "_FillValue": mark}), mark


def _as_stored(values: xr.Variable, filling: Filling, name: str, array: Stored) -> Any:
    """Return values on the result's grid in the order, and with the stations and the layout, of a stored field."""
    raw: xr.Dataset = filling.source.encoding[ORIGINAL]
    values = xr.Variable([_own_dimension(raw, dim) for dim in values.dims], values.data)
    for dim, is_occupied in raw.encoding.get(OCCUPIED, {}).items():
        if dim in values.dims:
            padded = values.isel({dim: np.maximum(np.cumsum(is_occupied) - 1, 0)})
            values = padded.where(xr.Variable(dim, is_occupied), np.nan if values.dtype.kind == "f" else 0)
    values = values.transpose(*raw.variables[name].dims)
    unfolding: Unfolding | None = raw.encoding.get(UNFOLDED)
    if filling.values_only and unfolding is not None and name in unfolding.variables:
        values = unfolding.folded(values).transpose(*map(posixpath.basename, array.dims))
    return values.data


def _filled(array: Stored, filling: Filling, name: str) -> Stored:
    """Return a field with its gaps filled: as it was stored, or else unpacked, since a new value may not fit."""
    if filling.values_only or (array.dtype.kind == "f" and not set(PACKING) & set(array.attrs)):

        def merge(box: Box, new: NDArray[Any]) -> NDArray[Any]:
            values = array.read(box)
            dims = [f"axis{d}" for d in range(values.ndim)]
            return filling.patched(
                name, xr.Variable(dims, values, array.attrs, {DEFAULT_FILL: array.default_fill}), new
            )

        return replace(array, new=_as_stored(filling.new_values(name), filling, name, array), merge=merge)
    values = filling.result.variables[name]
    attrs = {key: value for key, value in array.attrs.items() if key not in (*STORAGE, *RANGES)}
    note(f"{name} was stored as {array.dtype.name}, and is written unpacked. --values-only keeps its type.")
    attrs["_FillValue"] = values.dtype.type(np.nan)
    return replace(array, dtype=values.dtype, attrs=attrs, new=_as_stored(values, filling, name, array))


def _layer(field: Stored, filling: Filling, name: str, layer: str) -> Stored:
    """Return a standard deviation, a flag or the like, which lies where its field does."""
    values = filling.result.variables[layer]
    attrs = values.attrs | {key: field.attrs[key] for key in ("coordinates", "grid_mapping") if key in field.attrs}
    # CF lists what names the stations among the coordinates.
    listed, raw = str(attrs.get("coordinates", "")).split(), filling.source.encoding[ORIGINAL]
    listed += [own for own, each in raw.data_vars.items() if "cf_role" in each.attrs and own not in listed]
    attrs |= {"coordinates": " ".join(listed)} if listed else {}
    attrs |= {"_FillValue": values.dtype.type(np.nan)} if values.dtype.kind == "f" else {}
    new = _as_stored(values, filling, name, field)
    return Stored(field.like, field.dims, field.shape, values.dtype, attrs, field.read, new=new)
