"""NumPy's .npy and .npz files, never unpickled."""

import shutil
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io.cf.extending import extended, extended_axis
from ttgp.io.cf.times import dated
from ttgp.io.filling import Box, Filling, each_block
from ttgp.io.formats.base import Format
from ttgp.io.options import CONTENTS, ORIGINAL, ReadOptions, Request, note
from ttgp.io.variables import only_variable
from ttgp.model.axes import Axis
from ttgp.model.fields.blocks import lazy_blocks
from ttgp.model.names import listing, match_name

_DAMAGE = (ValueError, EOFError, MemoryError, NotImplementedError, TokenError, zipfile.BadZipFile, zlib.error)


class NumPy(Format):
    name = "NumPy"
    suffixes = written = (".npy", ".npz")
    single = (".npy",)
    signatures = (b"\x93NUMPY",)

    def read(self, path: Path, request: Request) -> xr.Dataset:
        """Return the variables, with the file's one-dimensional arrays as their coordinates."""
        arrays = _load_arrays(path)
        variables, axes, extras = (
            [match_name(name, arrays, "array") for name in names]
            for names in (request.variables, request.options.axes, request.extras)
        )
        variables = variables or [only_variable(_candidates(arrays, [*axes, *extras]))]
        shape = arrays[variables[0]].shape
        for name in (*variables, *extras):
            array = arrays[name]
            # A mask or a noise level may lack the first axes, as in NumPy's broadcasting.
            fits = array.shape == (shape[len(shape) - array.ndim :] if name in extras else shape)
            if array.dtype.kind not in "fiub" or not array.ndim or not fits:
                expected = f"real numbers of shape {shape}" if shape else "an array of real numbers"
                raise InputError(f"Array {name!r} holds {array.dtype} of shape {array.shape}. Expected {expected}.")
        vectors = {name: x for name, x in arrays.items() if x.ndim == 1 and name not in (*variables, *extras)}
        dims = list(axes) or _match_axes(shape, vectors)
        if axes and [arrays[name].shape for name in axes] != [(size,) for size in shape]:
            raise InputError(f"--axes must name one vector for each dimension of the shape {shape}, in that order.")
        values = {name: _loaded(path, arrays[name], request.lazy_above) for name in (*variables, *extras)}
        coordinates = {name: dated(name, xr.Variable(name, vectors[name])) for name in dims if name in vectors}
        dataset = xr.Dataset({name: (dims[-array.ndim :], array) for name, array in values.items()}, coordinates)
        dataset.encoding = {ORIGINAL: arrays, CONTENTS: list(arrays)}
        return dataset

    def coordinates(self, path: Path, axes: Sequence[Axis], options: ReadOptions) -> xr.Dataset:
        vectors = {name: array for name, array in _load_arrays(path).items() if array.ndim == 1}
        return xr.Dataset(coords={name: dated(name, xr.Variable(name, vector)) for name, vector in vectors.items()})

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        """An .npy file holds one array and no coordinates. An .npz file holds them all, the axes in their order."""
        fields = {str(name): field.values for name, field in dataset.data_vars.items()}
        axes = {str(dim): dataset[dim].values for dim in dataset.dims if dim in dataset.coords}
        if draft.suffix.lower() == ".npy":
            for path, values in zip(self.files(draft, list(fields)), fields.values(), strict=True):
                with path.open("wb") as file:
                    np.save(file, values)
            return
        with zipfile.ZipFile(draft, "w") as archive:
            for name, values in (fields | axes).items():
                _add_array(archive, f"{name}.npy", values)

    def check_filling(self, filling: Filling, output: Path) -> None:
        suffix = ".npz" if zipfile.is_zipfile(filling.path) else ".npy"
        if filling.values_only and output.suffix.lower() != suffix:
            raise InputError(f"--values-only writes a file of the input's own kind, so its name must end in {suffix}.")

    def write_filled(self, filling: Filling, draft: Path) -> None:
        """The members of an .npz file that do not change keep their bytes."""
        arrays, is_archive = filling.source.encoding[ORIGINAL], zipfile.is_zipfile(filling.path)
        if filling.values_only and not is_archive:
            shutil.copyfile(filling.path, draft)
            copy = np.lib.format.open_memmap(draft, mode="r+")
            each_block(filling.new_values("values").data, partial(_patch, filling, "values", copy))
            copy.flush()
        elif is_archive and draft.suffix.lower() == ".npz":
            _copy_archive(filling.path, draft, _changed_arrays(filling, arrays))
        else:
            if others := [name for name in arrays if name not in filling.flags]:
                note(
                    f"The output lacks {listing(others)}, since an .npy file holds one array. Write .npz to keep them."
                )
            self.write(filling.result, draft)


def _add_array(archive: zipfile.ZipFile, member: str, values: NDArray[Any]) -> None:
    with archive.open(member, "w", force_zip64=True) as stream:
        np.lib.format.write_array(stream, values.astype(str) if values.dtype == object else values)


def _patch(filling: Filling, name: str, array: NDArray[Any], box: Box, new: NDArray[Any]) -> None:
    array[box] = filling.patched(name, xr.Variable(filling.source[name].dims, array[box]), new)


def _changed_arrays(filling: Filling, arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Return the filled and the added arrays, and the others that lie along an axis which gained steps."""
    changed, field = {}, filling.source[next(iter(filling.flags))]
    for name in filling.layers:
        if name in arrays and (filling.values_only or (arrays[name].dtype.kind == "f" and not filling.steps)):
            changed[name] = arrays[name].copy(order="K")
            each_block(filling.new_values(name).data, partial(_patch, filling, name, changed[name]))
        else:
            changed[name] = filling.result[name].values
    for axis, index in filling.steps.items():
        is_spelled, d = "spelled" in filling.source[axis].encoding, field.dims.index(axis)
        changed[axis] = extended_axis(arrays[axis], index, filling.result[axis].values, is_spelled=is_spelled)
        along = [name for name, array in arrays.items() if field.sizes[axis] in array.shape]
        along = [name for name in along if name not in (*filling.layers, *field.dims)]
        alike = [name for name in along if arrays[name].shape == field.shape and arrays[name].dtype.kind == "f"]
        for name in alike:
            changed[name] = np.moveaxis(
                extended(np.moveaxis(changed.get(name, arrays[name]), d, 0), index, np.nan), 0, d
            )
        if left := [name for name in along if name not in alike]:
            note(f"{listing(left)} stay as they were, without the steps that were added along {axis}.")
    return changed


def _copy_archive(path: Path, draft: Path, changed: Mapping[str, NDArray[Any]]) -> None:
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(draft, "w") as target:
        target.comment, left = source.comment, dict(changed)
        for member in source.infolist():
            target.compression = member.compress_type
            if (name := member.filename.removesuffix(".npy")) in left:
                _add_array(target, member.filename, left.pop(name))
            else:
                target.writestr(member, source.read(member.filename))
        for name, values in left.items():
            _add_array(target, f"{name}.npy", values)


def _load_arrays(path: Path) -> dict[str, NDArray[Any]]:
    """Return the arrays by name. That of an .npy file is called ``values``, and is mapped, not read."""
    try:
        if not zipfile.is_zipfile(path):
            return {"values": np.lib.format.open_memmap(path, mode="r")}
        with np.load(path, allow_pickle=False) as archive:
            size = sum(member.file_size for member in archive.zip.infolist())
            host_backend().require_memory(size, "Reading it", "Save the field alone, as .npy.")
            return {name: array for name in archive.files if isinstance(array := archive[name], np.ndarray)}
    except InputError:
        raise
    except _DAMAGE as error:
        if "object" in str(error).lower():
            raise InputError("It holds pickled Python objects, which are never loaded. Save plain arrays.") from error
        raise InputError("It is truncated, or not a NumPy .npy or .npz file.") from error


def _loaded(path: Path, array: NDArray[Any], lazy_above: float) -> Any:
    if not isinstance(array, np.memmap) or array.size <= lazy_above:
        return np.array(array, dtype=array.dtype.newbyteorder("="), copy=True if isinstance(array, np.memmap) else None)
    return lazy_blocks(partial(_block, path.resolve()), array.shape, "auto", array.dtype)


def _block(path: Path, box: Sequence[slice]) -> NDArray[Any]:
    """The file is mapped anew, so that only its path travels to a worker, and only what is used is read."""
    return np.asarray(np.load(path, mmap_mode="r")[tuple(box)])


def _candidates(arrays: Mapping[str, NDArray[Any]], taken: Sequence[str]) -> list[str]:
    numeric = {name: array.ndim for name, array in arrays.items() if array.dtype.kind in "fiub" and name not in taken}
    fields = {name: ndim for name, ndim in numeric.items() if arrays[name].dtype.kind != "b"}
    numeric = fields or numeric
    return [name for name, ndim in numeric.items() if ndim == max(1, *numeric.values())]


def _match_axes(shape: tuple[int, ...], vectors: Mapping[str, NDArray[Any]]) -> list[str]:
    """Give each dimension the vector of its length, in the file's order where lengths are equal."""
    dims = [f"axis{index}" for index in range(len(shape))]
    for size in dict.fromkeys(shape):
        locations = [index for index, length in enumerate(shape) if length == size]
        names = [name for name, vector in vectors.items() if len(vector) == size]
        if names and len(names) != len(locations):
            raise InputError(
                f"It is not clear which of {listing(names)} go with which dimension of the shape {shape}. "
                "Name one for each dimension, in order, with --axes."
            )
        if len(names) > 1:
            note(f"{listing(names)} have the same length, and were taken as axes in that order. If wrong, give --axes.")
        for place, name in zip(locations, names, strict=False):
            dims[place] = name
    if len(set(dims)) < len(dims):
        raise InputError(f"The vectors {listing(vectors)} do not match the shape {shape}. Name them with --axes.")
    return dims
