"""Zarr 2 and 3: groups as xarray writes them, and bare arrays."""

import importlib.util
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.atomic import is_zarr_store
from ttgp.io.cf.groups import Groups
from ttgp.io.cf.storing import encodable
from ttgp.io.cf.values import unpacked
from ttgp.io.filling import Filling
from ttgp.io.formats.base import CFFormat
from ttgp.io.formats.netcdf import UNDECODED
from ttgp.io.formats.zarr_copy import attributes, dimension_names, write_copy
from ttgp.io.marks import looks_like_a_mark
from ttgp.io.options import ORIGINAL, Request, note

_SETTLING_SECONDS = 0.5  # After a failure its threads go on writing, and would bring back a deleted draft.
_ZERO_FILL = "zero_fill"  # This key of a variable's encoding says that the store gives 0 as the fill value.


class Zarr(CFFormat):
    name = "Zarr"
    suffixes = written = (".zarr",)
    packages, extra = ("zarr",), "dask"
    is_folder = True

    def recognises(self, path: Path, start: bytes) -> bool:
        return is_zarr_store(path)

    def read(self, path: Path, request: Request) -> xr.Dataset:
        with self._naming_damage():
            root = _root_of(path) or path
        if root != path and not request.variables:
            request = replace(request, variables=[path.relative_to(root).as_posix()])
        dataset = super().read(path, request)
        for name, field in dataset.data_vars.items():
            stored = dataset.encoding[ORIGINAL].variables[name]
            if _ZERO_FILL in stored.encoding and not request.options.missing:
                zero = unpacked(str(name), xr.Variable((), stored.dtype.type(0), stored.attrs)).values
                if np.isfinite(zero) and (field.chunks is not None or (field == zero).any()):
                    note(
                        f"{name!r} has Zarr's default fill_value of 0, so its zeros were read as data. "
                        f"If they mark gaps, give --missing={zero:.9g}."
                    )
        return dataset

    @contextmanager
    def open(self, path: Path, request: Request | None) -> Iterator[Groups]:
        if (root := _root_of(path)) is None:
            groups = {"/": _bare_array(path)}
        else:
            try:
                groups = xr.open_groups(root, engine="zarr", consolidated=False, **UNDECODED)
            except KeyError as error:
                raise InputError(f"Its arrays do not name their dimensions. Give one, as {path.name}/NAME.") from error
        version = 3 if (path / "zarr.json").exists() else 2
        for group in groups.values():
            group.encoding["zarr_format"] = version
            for name, variable in group.variables.items():
                _settle_fill_value(variable, version, is_axis=name in group.dims)
        yield groups

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        version, dataset = dataset.encoding.get("zarr_format"), encodable(dataset)
        # Zarr's chunks are all of one size, bar the last.
        even = {
            name: variable.chunk({dim: max(sizes) for dim, sizes in variable.chunksizes.items()})
            for name, variable in dataset.variables.items()
            if variable.chunks
        }
        with _writing():
            dataset.assign(even).to_zarr(draft, mode="w", zarr_format=version)

    def write_filled(self, filling: Filling, draft: Path) -> None:
        root = _root_of(filling.path)
        if root is None and not filling.values_only:  # A bare array needs a group to hold the others beside it.
            filling.result.encoding = filling.source.encoding[ORIGINAL].encoding
            self.write(filling.result, draft)
        else:
            with _writing():
                write_copy(filling, root or filling.path, draft)


@contextmanager
def _writing() -> Iterator[None]:
    with warnings.catch_warnings():
        # Text labels and consolidated metadata are extensions of Zarr 3, which xarray reads and expects.
        warnings.filterwarnings("ignore", ".*(Zarr V3 specification|Zarr format 3 specification|Zarr version 3)")
        try:
            yield
        except BaseException:
            time.sleep(_SETTLING_SECONDS)
            raise


def _root_of(path: Path) -> Path | None:
    """Return a group itself; or the outermost one around an array with named dimensions, for its coordinates."""
    import zarr

    node, root = zarr.open(path, mode="r"), path
    if not isinstance(node, zarr.Array):
        return path
    while is_zarr_store(root.parent) and root.parent != root:
        root = root.parent
    return root if root != path and dimension_names(node) else None


def _bare_array(path: Path) -> xr.Dataset:
    import zarr

    array = zarr.open(path, mode="r")
    data = importlib.import_module("dask.array").from_zarr(array) if importlib.util.find_spec("dask") else array[...]
    dims = dimension_names(array) or [f"axis{index}" for index in range(array.ndim)]
    return xr.Dataset({"values": xr.Variable(dims, data, attributes(array), {"fill_value": array.fill_value})})


def _settle_fill_value(variable: xr.Variable, version: int, *, is_axis: bool) -> None:
    """To Zarr, fill_value is what unwritten chunks hold. Version 2 uses it for CF's mark of a gap as well."""
    fill = variable.attrs.get("_FillValue") if version == 2 else variable.encoding.get("fill_value")
    if fill is None or variable.dtype.kind not in "fiu":
        return
    if version == 2 and fill == 0:
        del variable.attrs["_FillValue"]
        variable.encoding[_ZERO_FILL] = True
    elif version == 3 and not is_axis and looks_like_a_mark(fill):
        variable.attrs.setdefault("_FillValue", fill)
