"""NumPy's .npy and .npz files, never unpickled."""

import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.options import note, only_variable
from ttgp.model.names import listing, match_name


class _OnDisk:
    """An .npy file that maps only the slice asked for, and travels to workers as a path."""

    def __init__(self, path: Path, mapped: NDArray[Any]) -> None:
        self.path, self.shape, self.dtype, self.ndim = path.resolve(), mapped.shape, mapped.dtype, mapped.ndim

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return np.array(np.load(self.path, mmap_mode="r")[index])


def load_arrays(path: Path) -> dict[str, NDArray[Any]]:
    """Return the arrays by name. That of an .npy file is called ``values``, and is mapped, not read."""
    try:
        if not zipfile.is_zipfile(path):
            return {"values": np.lib.format.open_memmap(path, mode="r")}
        with np.load(path, allow_pickle=False) as archive:
            return {name: array for name in archive.files if isinstance(array := archive[name], np.ndarray)}
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "object" in str(error).lower():
            raise InputError("It holds pickled Python objects, which are never loaded. Save plain arrays.") from error
        raise InputError("It is truncated, or not a NumPy .npy or .npz file.") from error


def read_arrays(
    path: Path, variables: Sequence[str], axes: Sequence[str], extras: Sequence[str], lazy_above: float
) -> xr.Dataset:
    """Return the variables, with the file's one-dimensional arrays as their coordinates."""
    arrays = load_arrays(path)
    variables, axes, extras = ([match_name(n, arrays, "array") for n in names] for names in (variables, axes, extras))
    variables = variables or [only_variable(_candidates(arrays, [*axes, *extras]))]
    shape = arrays[variables[0]].shape
    for name in (*variables, *extras):
        array = arrays[name]
        if array.dtype.kind not in "fiub" or not array.ndim or array.shape != shape:
            expected = f"real numbers of shape {shape}" if shape else "an array of real numbers"
            raise InputError(f"Array {name!r} holds {array.dtype} of shape {array.shape}. Expected {expected}.")
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1 and name not in (*variables, *extras)}
    dims = list(axes) or _match_axes(shape, vectors)
    if axes and [arrays[name].shape for name in axes] != [(size,) for size in shape]:
        raise InputError(f"--axes must name one vector for each dimension of the shape {shape}, in that order.")
    data = {name: (dims, _loaded(path, arrays[name], lazy_above)) for name in (*variables, *extras)}
    return xr.Dataset(data, {name: vectors[name] for name in dims if name in vectors})


def _loaded(path: Path, array: NDArray[Any], lazy_above: float) -> Any:
    if not isinstance(array, np.memmap) or array.size <= lazy_above:
        return np.array(array, dtype=array.dtype.newbyteorder("="), copy=True if isinstance(array, np.memmap) else None)
    import dask.array

    from_array: Any = dask.array.from_array
    return from_array(_OnDisk(path, array), chunks="auto", name=False, meta=np.empty((0,) * array.ndim, array.dtype))


def _candidates(arrays: Mapping[str, NDArray[Any]], taken: Sequence[str]) -> list[str]:
    numeric = {name: array.ndim for name, array in arrays.items() if array.dtype.kind in "fiu" and name not in taken}
    return [name for name, ndim in numeric.items() if ndim == max(1, *numeric.values())]


def _match_axes(shape: tuple[int, ...], vectors: Mapping[str, NDArray[Any]]) -> list[str]:
    """Give each dimension the vector of its length, in the file's order where lengths are equal."""
    dims = [f"axis{index}" for index in range(len(shape))]
    for size in dict.fromkeys(shape):
        places = [index for index, length in enumerate(shape) if length == size]
        names = [name for name, vector in vectors.items() if len(vector) == size]
        if names and len(names) != len(places):
            raise InputError(
                f"It is not clear which of {listing(names)} go with which dimension of the shape {shape}. "
                "Name one for each dimension, in order, with --axes."
            )
        if len(names) > 1:
            note(f"{listing(names)} have the same length, and were taken as axes in that order. If wrong, give --axes.")
        for place, name in zip(places, names, strict=False):
            dims[place] = name
    if len(set(dims)) < len(dims):
        raise InputError(f"The vectors {listing(vectors)} do not match the shape {shape}. Name them with --axes.")
    return dims
