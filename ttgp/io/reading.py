"""Data, grids and points from a file of any supported kind."""

import importlib.util
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io import cf
from ttgp.io.atomic import PathLike, is_zarr_store
from ttgp.io.numpy_files import read_arrays
from ttgp.io.options import ReadOptions, note
from ttgp.io.stores import open_dataset
from ttgp.io.tables.columns import read_table
from ttgp.io.tables.grid import to_grid
from ttgp.io.tables.numbers import parse_numbers

LAZY_CELLS = 2**25
"""Variables with more cells than this stay on disk, as Dask arrays."""

_SENTINEL = re.compile(r"-99+(\.9+)?|999+(\.9+)?|-3276[78]|32767|-?[\d.]+e\+(20|3\d)")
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
    with opened(path) as (file, kind):
        if kind == "table":
            return _checked(to_grid(read_table(file, options), variables, options.axes, extras))
        if kind == "numpy":
            dataset = read_arrays(file, variables, options.axes, extras, lazy_above)
        elif options.axes:
            raise InputError("It names its own dimensions. --axes is for tables and .npz files.")
        else:
            dataset = _load_or_chunk(open_dataset(file, kind), variables, extras, lazy_above)
        return _checked(dataset.assign({name: _masked(dataset[name], options.missing) for name in dataset.data_vars}))


def _checked(dataset: xr.Dataset) -> xr.Dataset:
    """Tell of gaps that the file does not declare. Variables that stay on disk are not read for this."""
    for dim, index in dataset.indexes.items():
        if dataset[dim].isnull().any():
            raise InputError(f"The coordinate {dim!r} is missing at {int(np.sum(index.isna()))} of its positions.")
    for name, variable in dataset.data_vars.items():
        if variable.chunks is None and variable.dtype.kind in "fi" and variable.size:
            _check_extremes(str(name), variable.values)
    return dataset


def _check_extremes(name: str, values: NDArray[Any]) -> None:
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        if np.isinf(extreme):
            raise InputError(f"{name!r} holds {extreme}. If that marks a gap, give --missing={extreme}.")
        if _SENTINEL.fullmatch(f"{extreme:g}"):
            others = np.abs(values[values != extreme], dtype=np.float64)
            if np.fmax.reduce(others, initial=0) < abs(float(extreme)) / 2:
                note(f"{name!r} holds {extreme:g}, far from its other values. If a gap, give --missing={extreme:g}.")


def _load_or_chunk(whole: xr.Dataset, variables: Sequence[str], extras: Sequence[str], lazy_above: float) -> xr.Dataset:
    dataset = cf.select(whole, variables, extras)
    cells = max(variable.size for variable in dataset.data_vars.values())
    if cells > lazy_above:
        return dataset.assign({name: _chunked(dataset[name].variable) for name in dataset.data_vars})
    remedy = "Install Dask to leave it on disk: pip install 'ttgp[dask]'."
    host_backend().require_memory(2 * dataset.nbytes, "Reading the variable", remedy)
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
        # Single-precision values only come near to what was typed.
        slack = 1e-7 * abs(float(value)) if np.isfinite(value) else 0.0
        variable = variable.where((variable < value - slack) | (variable > value + slack) | np.isnan(value))
    return variable


@contextmanager
def opened(path: PathLike) -> Iterator[tuple[Path, _Kind]]:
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
    if kind is None and _SUFFIXES.get(Path(file.name.lower().removesuffix(".gz")).suffix) == "table":
        return "table"
    if kind is None:
        raise InputError("Its kind is not known. Expected .nc, .zarr, .npy, .npz, .csv, .tsv, .txt or .xlsx.")
    return kind
