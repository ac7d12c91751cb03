"""Results as NetCDF, Zarr or CSV. Lazy variables are written chunk by chunk."""

import errno
import importlib.util
import re
import time
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ttgp.backend.threads import one_host_thread
from ttgp.errors import InputError
from ttgp.io.atomic import PathLike, check_writable, replacing
from ttgp.io.tables.metadata import write_metadata
from ttgp.io.tables.output import write_table

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_NETCDF = (".nc", ".nc4")
_ZARR_SETTLING_SECONDS = 0.5  # After a failure its threads go on writing, and would bring back a deleted draft.


def check_output(path: PathLike) -> None:
    """Raise InputError unless `write` could write to this path."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*_NETCDF, ".zarr", *_SEPARATORS):
        raise InputError(f"Cannot write {path}: its name must end in .nc, .zarr, .csv or .tsv.")
    if suffix == ".zarr" and importlib.util.find_spec("zarr") is None:
        raise InputError(f"Cannot write {path} without the zarr package: pip install 'ttgp[dask]'.")
    check_writable(path, store=suffix == ".zarr")


def write(data: xr.Dataset | xr.DataArray, path: PathLike) -> None:
    """Write NetCDF, Zarr, CSV or TSV, by the extension. An earlier file stays whole until the new one is.

    A table has one row per cell. Its units and calendar go in ``<path>-metadata.json``.
    """
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"data must be an xarray Dataset or DataArray, not {type(data).__name__}.")
    check_output(path)
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "values")
    suffix = Path(path).suffix.lower()
    # Lazy variables are computed as they are written, by threads that already fill the cores.
    with replacing(path, store=suffix == ".zarr") as draft, one_host_thread():
        if suffix in _SEPARATORS:
            described = write_table(dataset, draft, _SEPARATORS[suffix])
        elif suffix == ".zarr":
            _write_zarr(_encodable(dataset), draft)
        else:
            _write_netcdf(_encodable(dataset), draft)
    if suffix in _SEPARATORS:
        write_metadata(Path(path).expanduser(), described, _SEPARATORS[suffix])


def _encodable(dataset: xr.Dataset) -> xr.Dataset:
    """Keep the time units and calendars; drop the source's packing and chunks, and links to what is absent."""
    dataset = dataset.rename(
        {name: legal for name in {*dataset.variables, *dataset.dims} if (legal := _legal(name)) != name}
    )
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        kept = {key: variable.encoding[key] for key in ("units", "calendar") if key in variable.encoding}
        if "units" in kept and variable.dtype.kind in "MmO":
            kept["dtype"] = "float64"  # New times need not be whole numbers of the old unit.
            # xarray reads months of a 360-day calendar, but cannot write them.
            kept["units"] = re.sub(r"^\s*(months?|common_years?)\b", "days", kept["units"], flags=re.IGNORECASE)
        if name in dataset.coords and (variable.dtype.kind == "f" or "dtype" in kept):
            kept["_FillValue"] = None
        attrs = {key: _attribute(value) for key, value in variable.attrs.items() if value is not None}
        for link in ("bounds", "climatology", "grid_mapping", "ancillary_variables"):
            target = attrs.pop(link, variable.encoding.get(link))
            if target and all(part in dataset.variables for part in str(target).split()):
                (attrs if link == "ancillary_variables" else kept)[link] = target
        variable.attrs, variable.encoding = attrs, kept
    return dataset


def _legal(name: Hashable) -> str:
    """Return a name that NetCDF and Zarr accept, since a table's headings may be anything."""
    return re.sub(r"^[^\w\x80-\U0010ffff]|[/\\\x00-\x1f\x7f]", "_", str(name)).rstrip()


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    is_plain = isinstance(value, str) or (not isinstance(value, dict) and np.asarray(value, dtype=object).ndim <= 1)
    return value if is_plain and np.asarray(value).dtype.kind in "fiuU" else str(value)


def _write_netcdf(dataset: xr.Dataset, draft: Path) -> None:
    try:
        dataset.to_netcdf(draft, engine="netcdf4")
    except RuntimeError as error:
        if not str(error).startswith("NetCDF:"):
            raise
        raise OSError(errno.EIO, f"{error} (is the disk full?)") from error


def _write_zarr(dataset: xr.Dataset, draft: Path) -> None:
    # Zarr's chunks are all of one size, bar the last.
    even = {
        name: variable.chunk({dim: max(sizes) for dim, sizes in variable.chunksizes.items()})
        for name, variable in dataset.variables.items()
        if variable.chunks
    }
    with warnings.catch_warnings():
        # Text labels and consolidated metadata are extensions of Zarr 3, which xarray reads and expects.
        warnings.filterwarnings("ignore", ".*(Zarr V3 specification|Zarr format 3 specification)")
        try:
            dataset.assign(even).to_zarr(draft, mode="w")
        except BaseException:
            time.sleep(_ZARR_SETTLING_SECONDS)
            raise
