"""Data, grids and points from a file of any supported kind."""

import importlib.util
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from ttgp.backend import backend_of
from ttgp.errors import InputError
from ttgp.io import cf
from ttgp.io.atomic import PathLike, is_zarr_store
from ttgp.io.numpy_files import load_arrays, read_arrays
from ttgp.io.options import ReadOptions, find_name, listing
from ttgp.io.tables.columns import read_table
from ttgp.io.tables.grid import to_grid
from ttgp.io.tables.numbers import parse_numbers

LAZY_CELLS = 2**25
"""Variables with more cells than this stay on disk, as Dask arrays."""

Spellings = Mapping[str, Sequence[str]]
"""For each axis, the names under which to look for it."""

_Kind = Literal["netcdf4", "zarr", "numpy", "table"]
_SIGNATURES: dict[bytes, _Kind] = {b"\x89HDF": "netcdf4", b"\x93NUMPY": "numpy"}
_SIGNATURES |= {b"CDF\x01": "netcdf4", b"CDF\x02": "netcdf4", b"CDF\x05": "netcdf4"}
_SUFFIXES: dict[str, _Kind] = {".npy": "numpy", ".npz": "numpy"}
_SUFFIXES |= dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), "netcdf4")
_SUFFIXES |= dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xls"), "table")


def read(
    path: PathLike, variable: str | Sequence[str] = (), *, options: ReadOptions | None = None
) -> xr.DataArray | xr.Dataset:
    """Read a field from NetCDF, Zarr, .npy, .npz, or a table with one row per cell.

    Parameters
    ----------
    path
        The file, or the folder of a Zarr store.
    variable
        The variable or column to read; by default the only candidate. Several names give a Dataset.
    options
        Settings for files that are ambiguous.

    Returns
    -------
    DataArray or Dataset
        With NaN at the missing cells. A large variable stays on disk, if Dask is installed.
    """
    dataset = read_variables(path, [variable] if isinstance(variable, str) else variable, (), options or ReadOptions())
    names = list(dataset.data_vars)
    return dataset[names[0]] if len(names) == 1 else dataset


def read_variables(path: PathLike, variables: Sequence[str], extras: Sequence[str], options: ReadOptions) -> xr.Dataset:
    """Return the named variables, or the only candidate, followed by the extras that go with them."""
    lazy_above = LAZY_CELLS if importlib.util.find_spec("dask") else math.inf
    with _opened(path) as (file, kind):
        if kind == "table":
            return to_grid(read_table(file, options), variables, options.axes, extras)
        if kind == "numpy":
            dataset = read_arrays(file, variables, options.axes, extras, lazy_above)
        elif options.axes:
            raise InputError("It names its own dimensions. --axes is for tables and .npz files.")
        else:
            dataset = _load_or_chunk(cf.open_dataset(file, kind), variables, extras, lazy_above)
        return dataset.assign({name: _masked(dataset[name], options.missing) for name in dataset.data_vars})


def _load_or_chunk(whole: xr.Dataset, variables: Sequence[str], extras: Sequence[str], lazy_above: float) -> xr.Dataset:
    dataset = cf.select(whole, variables, extras)
    cells = max(variable.size for variable in dataset.data_vars.values())
    if cells > lazy_above:
        return dataset.assign({name: _chunked(dataset[name].variable) for name in dataset.data_vars})
    remedy = "Install Dask to leave it on disk: pip install 'ttgp[dask]'."
    backend_of(np.empty(0)).require_memory(2 * dataset.nbytes, "Reading the variable", remedy)
    try:
        with whole:
            return dataset.load()
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Its data is damaged ({error}).") from error


def _chunked(variable: xr.Variable) -> xr.Variable:
    """Chunk in whole multiples of the chunks on disk, so that none is decompressed twice."""
    import dask.array.core

    stored = variable.encoding.get("preferred_chunks", {})
    previous = tuple(stored.get(dim, size) for dim, size in variable.sizes.items()) if stored else None
    normalize: Any = dask.array.core.normalize_chunks
    wanted = "auto" if stored else ("auto", *(size if size < 4096 else "auto" for size in variable.shape[1:]))
    if not stored and math.prod(variable.shape[1:]) > 2**23:
        wanted = "auto"
    chunks = normalize(wanted, variable.shape, limit=2**26, dtype="float64", previous_chunks=previous)
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True)))


def _masked(variable: xr.DataArray, missing: Sequence[str]) -> xr.DataArray:
    variable = cf.mask_invalid(variable)
    for value in parse_numbers(missing, "point"):
        variable = variable.where(variable != float(value))
    return variable


def read_grid(path: PathLike, axes: Spellings, options: ReadOptions) -> dict[str, xr.Variable]:
    """Return the file's coordinates for those of the axes that it has."""
    with _opened(path) as (file, kind):
        if kind == "table":
            table = read_table(file, options)
            present = list(table.columns)
            columns = {name: table.coordinate(found) for name, found in _find(axes, present).items()}
            grid = {name: xr.Variable(name, column.levels, dict(column.attrs)) for name, column in columns.items()}
        elif kind == "numpy":
            arrays = {name: array for name, array in load_arrays(file).items() if array.ndim == 1}
            present = list(arrays)
            grid = {name: xr.Variable(name, arrays[found]) for name, found in _find(axes, present).items()}
        else:
            with cf.open_dataset(file, kind) as dataset:
                present = [str(name) for name, variable in dataset.variables.items() if variable.ndim <= 1]
                present += [str(dim) for dim in dataset.dims if dim in axes and dim not in dataset.variables]
                chosen = {name: dataset[found] for name, found in _find(axes, present).items()}
                grid = {
                    name: xr.Variable(name, array.values.reshape(-1), array.attrs) for name, array in chosen.items()
                }
        if not grid:
            raise InputError(f"It has none of the model's axes ({listing(axes)}), only {listing(present)}.")
        return grid


def read_points(path: PathLike, axes: Spellings, options: ReadOptions) -> dict[str, xr.Variable]:
    """Return the table's columns for those of the axes that it has, in the order of its rows."""
    with _opened(path) as (file, kind):
        if kind != "table":
            raise InputError("Points must be a table (CSV, TSV or xlsx) with a column for each axis.")
        table = read_table(file, options)
        found = _find(axes, list(table.columns))
        if not found and list(table.columns) == [f"column{index + 1}" for index in range(len(axes))]:  # No header.
            found = dict(zip(axes, table.columns, strict=True))
        columns = {name: table.coordinate(column) for name, column in found.items()}
        return {name: xr.Variable("row", c.levels[c.codes], dict(c.attrs)) for name, c in columns.items()}


def _find(axes: Spellings, present: Sequence[str]) -> dict[str, str]:
    found = {name: [match for text in texts if (match := find_name(text, present))] for name, texts in axes.items()}
    return {name: matches[0] for name, matches in found.items() if matches}


@contextmanager
def _opened(path: PathLike) -> Iterator[tuple[Path, _Kind]]:
    """Yield the file and its kind, and name the file in any error."""
    file = Path(path).expanduser()
    try:
        yield file, _kind_of(file)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def _kind_of(file: Path) -> _Kind:
    if file.is_dir():
        if not is_zarr_store(file):
            raise InputError("It is a folder, and not a Zarr store.")
        return "zarr"
    with file.open("rb") as stream:
        start = stream.read(8)
    if not start:
        raise InputError("It is empty.")
    kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
    kind = kind or _SUFFIXES.get(file.suffix.lower())
    if kind is None:
        raise InputError("Its kind is not known. Expected .nc, .zarr, .npy, .npz, .csv, .tsv, .txt or .xlsx.")
    return kind
