"""Opening NetCDF files and Zarr stores."""

import importlib.util
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from ttgp.errors import InputError
from ttgp.io.atomic import is_zarr_store
from ttgp.io.cf import candidates
from ttgp.io.options import note
from ttgp.model.names import listing


def open_dataset(path: Path, engine: Literal["netcdf4", "zarr"]) -> xr.Dataset:
    """Open a file without reading its variables. Those in groups are named ``group/variable``, if need be."""
    if engine == "zarr" and importlib.util.find_spec("zarr") is None:
        raise InputError("Reading Zarr needs the zarr package: pip install 'ttgp[dask]'.")
    if engine == "netcdf4":
        _refuse_truncated_classic(path)
    try:
        with warnings.catch_warnings():
            # These tell of choices that suit us: cftime for distant dates, several fill values, absent cell areas.
            warnings.simplefilter("ignore", xr.SerializationWarning)
            warnings.filterwarnings("ignore", r"Variable\(s\) referenced in")
            return _open(path, engine)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        if isinstance(error, PermissionError | InputError):
            raise
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        kind = "Zarr group with named dimensions" if engine == "zarr" else "NetCDF file"
        raise InputError(f"It is damaged, or not a {kind} ({cause[:120]}).") from error


def _open(path: Path, engine: str) -> xr.Dataset:
    settings: dict[str, Any] = {"engine": engine, "decode_coords": "all", "decode_timedelta": False, "cache": False}
    if engine == "zarr":
        settings["consolidated"] = False
        if (array := _lone_zarr_array(path)) is not None:
            return array
    try:
        return _with_groups(path, settings)
    except (ValueError, OverflowError):
        dataset = _with_groups(path, settings | {"decode_times": False})
    note("The file's times cannot be read as dates (as with months, or a year 0), so they are kept as numbers.")
    return dataset


def _lone_zarr_array(path: Path) -> xr.Dataset | None:
    """Return a store that is one array: with its coordinates if it lies in a group, and otherwise bare."""
    import zarr

    array = zarr.open(path, mode="r")
    if not isinstance(array, zarr.Array):
        return None
    path = path.resolve()
    if is_zarr_store(path.parent):
        return _open(path.parent, "zarr")[[path.name]]
    dims = [f"axis{index}" for index in range(array.ndim)]
    if importlib.util.find_spec("dask") is None:
        return xr.Dataset({"values": (dims, array[...])})
    return xr.Dataset({"values": (dims, importlib.import_module("dask.array").from_zarr(array))})


def _with_groups(path: Path, settings: Mapping[str, Any]) -> xr.Dataset:
    """Return the root group, or if that has no field, the variables of all the groups."""
    root = xr.open_dataset(path, **settings)
    if candidates(root):
        return root
    groups = xr.open_groups(path, **settings)
    filled = {name.strip("/"): group for name, group in groups.items() if candidates(group)}
    if len(filled) > 1:
        filled = {name: g.rename({own: f"{name}/{own}" for own in g.data_vars}) for name, g in filled.items()}
    if not filled:
        return root
    try:
        merged = xr.merge([root, *filled.values()], join="exact", compat="no_conflicts", combine_attrs="override")
    except ValueError:
        raise InputError(
            f"Its groups {listing(filled)} lie on different grids. Save the one to fit as a file of its own."
        ) from None
    opened = ExitStack()
    for dataset in (root, *groups.values()):
        opened.callback(dataset.close)
    merged.set_close(opened.close)
    return merged


def _refuse_truncated_classic(path: Path) -> None:
    """The NetCDF library reads zeros beyond the end of a classic file, where HDF5 reports the damage."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            needed = sum(int(variable.size) * variable.dtype.itemsize for variable in file.variables.values())
    except OSError:
        return
    if path.stat().st_size < needed:
        raise InputError(f"It is truncated: its variables need {needed:,} bytes, and it has {path.stat().st_size:,}.")
