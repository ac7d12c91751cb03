"""NetCDF files and Zarr stores, read by the CF conventions."""

import importlib.util
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.options import listing, match_name, note, only_variable

_LINKS = ("bounds", "climatology", "ancillary_variables", "grid_mapping")
_NETCDF_FLOAT_FILL = 9.969209968386869e36


def open_dataset(path: Path, engine: Literal["netcdf4", "zarr"]) -> xr.Dataset:
    """Open a file without reading its variables."""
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
        if isinstance(error, PermissionError):
            raise
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        kind = "Zarr group with named dimensions" if engine == "zarr" else "NetCDF file"
        raise InputError(f"It is damaged, or not a {kind} ({cause[:120]}).") from error


def _open(path: Path, engine: str) -> xr.Dataset:
    settings: dict[str, Any] = {"engine": engine, "decode_coords": "all", "decode_timedelta": False, "cache": False}
    if engine == "zarr":
        settings["consolidated"] = False
    try:
        return xr.open_dataset(path, **settings)
    except (ValueError, OverflowError):
        dataset = xr.open_dataset(path, decode_times=False, **settings)
    note("The file's times cannot be read as dates (months have no fixed length, say), so they are kept as numbers.")
    return dataset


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


def select(dataset: xr.Dataset, variables: Sequence[str], extras: Sequence[str]) -> xr.Dataset:
    """Return the named variables, or the only candidate, followed by the extras."""
    extras = [match_name(name, dataset.data_vars, "variable") for name in extras]
    names = [match_name(name, dataset.data_vars, "variable") for name in variables]
    names = names or [only_variable([name for name in _candidates(dataset) if name not in extras])]
    dims = dataset[names[0]].dims
    for name in (*names, *extras):
        variable = dataset[name]
        if variable.dtype.kind not in "fiub" or not variable.ndim:
            choices = listing(_candidates(dataset))
            raise InputError(f"Variable {name!r} is not an array of numbers. Choose from: {choices}.")
        if name in names and set(variable.dims) != set(dims):
            raise InputError(
                f"Variables {names[0]!r} ({listing(dims)}) and {name!r} ({listing(variable.dims)}) "
                "lie on different grids. Fit them one at a time."
            )
    chosen = dataset[[*names, *extras]]
    links = _linked(dataset)
    mappings = {name for name in chosen.coords if "grid_mapping_name" in chosen[name].attrs}
    return chosen.drop_vars([name for name in chosen.coords if name in links - mappings and name not in dims])


def _linked(dataset: xr.Dataset) -> set[str]:
    """Return the variables that only describe others."""
    holders = [holder for variable in dataset.variables.values() for holder in (variable.attrs, variable.encoding)]
    return {name for holder in holders for link in _LINKS for name in str(holder.get(link, "")).split()}


def _candidates(dataset: xr.Dataset) -> list[str]:
    linked = _linked(dataset)

    def is_field(name: str, variable: xr.DataArray) -> bool:
        is_bounds = name.endswith(("_bnds", "_bounds")) and variable.shape[-1:] == (2,)
        return variable.dtype.kind in "fiu" and variable.size > 1 and name not in linked and not is_bounds

    return [str(name) for name, variable in dataset.data_vars.items() if is_field(str(name), variable)]


def mask_invalid(variable: xr.DataArray) -> xr.DataArray:
    """Apply the two rules for missing values that xarray leaves out: the valid range, and the default fill value."""
    attrs, encoding = dict(variable.attrs), variable.encoding
    low, high = np.ravel(attrs.pop("valid_range")) if np.size(attrs.get("valid_range", ())) == 2 else (None, None)
    masked = variable
    for limit, outward in ((attrs.pop("valid_min", low), -1), (attrs.pop("valid_max", high), 1)):
        if np.asarray(limit).dtype.kind in "fiu" and np.size(limit) == 1 and "_Unsigned" not in encoding:
            masked = masked.where(_within(variable, np.ravel(limit)[0], outward))
    if variable.dtype.kind == "f" and variable.dtype.itemsize >= 4:
        masked = masked.where(masked != variable.dtype.type(_NETCDF_FLOAT_FILL))
    masked = masked.copy(deep=False)
    masked.attrs = attrs
    masked.encoding = {key: encoding[key] for key in ("grid_mapping",) if key in encoding}
    return masked


def _within(variable: xr.DataArray, limit: Any, outward: int) -> xr.DataArray:
    """CF gives limits in the packed type. Some files give them unpacked, which shows in their being floats."""
    scale, offset = (variable.encoding.get(key) for key in ("scale_factor", "add_offset"))
    if limit.dtype.kind == "f" or (scale is None and offset is None):
        return variable >= float(limit) if outward < 0 else variable <= float(limit)
    packed = (variable - float(offset or 0)) / float(scale or 1)
    return outward * (packed - float(limit)) < 0.5
