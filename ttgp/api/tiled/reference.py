"""A model file's reference to its data: writing it, and following it."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.atomic import PathLike
from ttgp.io.options import ORIGIN, Origin, ReadOptions
from ttgp.io.reading import as_field, read_variables
from ttgp.model.fields.blocks import import_dask

Arrays = dict[str, NDArray[Any]]


def refer(given: Mapping[str, Any], cell_std: Any, model: PathLike) -> tuple[dict[str, Any], Arrays]:
    """Return how to get each of ``y``, ``axes`` and ``cell_std`` that a fit was given; None where that is unknown.

    ``cell_std`` is that on the data's grid, which the file holds if memory did.
    """
    sources: dict[str, Any] = {name: _source(value, model) for name, value in given.items() if value is not None}
    arrays: Arrays = {}
    if isinstance(cell_std, np.ndarray):
        del sources["cell_std"]
        arrays["tiled.cell_std"] = cell_std
    if (origin := _origin(given["y"])) is not None and origin.inside is not None:
        sources["y"]["inside"], arrays["tiled.inside"] = list(origin.inside.dims), origin.inside.values
    return sources, arrays


def _origin(field: Any) -> Origin | None:
    if not isinstance(field, xr.DataArray | xr.Dataset):
        return None
    parts = list(field.data_vars.values()) if isinstance(field, xr.Dataset) else [field]
    if all(ORIGIN in part.encoding for part in parts):
        origin: Origin = parts[0].encoding[ORIGIN]
        return origin
    source = parts[0].encoding.get("source", field.encoding.get("source"))  # xarray's own readers set this.
    if not isinstance(source, str) or not os.path.exists(source):
        return None
    return Origin([os.path.abspath(source)], [str(part.name) for part in parts])


def _source(field: Any, model: PathLike) -> dict[str, Any] | None:
    if (origin := _origin(field)) is None:
        return None
    relative = list(origin.files)
    with suppress(ValueError):  # Windows has no way from one drive to another.
        relative = [Path(os.path.relpath(file, _folder_of(model))).as_posix() for file in origin.files]
    return {
        "files": list(origin.files),
        "relative": relative,
        "variables": list(origin.variables),
        "extras": list(origin.extras),
        "options": asdict(origin.options),
        "names": list(map(str, field.data_vars if isinstance(field, xr.Dataset) else [field.name])),
    }


def _folder_of(model: PathLike) -> Path:
    return Path(model).expanduser().absolute().parent


def checked(source: Mapping[str, Any] | None, arrays: Mapping[str, NDArray[Any]], model: PathLike) -> Any:
    """Return a function that reads a source from a model file, or None. A damaged entry raises at once."""
    if source is None:
        return None
    files, variables, extras, names = (
        [str(x) for x in source[key]] for key in ("files", "variables", "extras", "names")
    )
    nearby = [os.path.normpath(_folder_of(model) / file) for file in source["relative"]]
    options = ReadOptions(**source["options"])
    inside = xr.DataArray(arrays["tiled.inside"], dims=source["inside"]) if "inside" in source else None

    def read() -> xr.DataArray | xr.Dataset:
        # Data that was moved or copied along with the model comes first.
        found = nearby if all(map(os.path.exists, nearby)) else files
        try:
            dataset = read_variables(found, variables, extras, options, lazy=True)  # Each worker reads its part.
            field = lazy(as_field(dataset, names))
            return field if inside is None else masked(field, inside)
        except (InputError, KeyError, ValueError) as error:
            cause = str(error) if isinstance(error, InputError) else f"{found[0]} has changed."
            raise InputError(
                f"{model} refers to data that it does not hold. {cause} Put it back, or fit again."
            ) from error

    return read


def lazy(field: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Return a field in chunks, so that results from it are too, however it was read."""
    import_dask()
    return field if field.chunks else field.chunk("auto")


def masked(field: Any, inside: xr.DataArray) -> xr.DataArray | xr.Dataset:
    """Return a field with gaps outside a mask, which a model file that refers to the field will then hold."""
    result: xr.DataArray | xr.Dataset = field.where(inside)
    result.encoding = dict(field.encoding)
    for name in field.data_vars if isinstance(field, xr.Dataset) else [None]:
        old, new = (each if name is None else each[name] for each in (field, result))
        if ORIGIN in old.encoding:
            new.encoding[ORIGIN] = replace(old.encoding[ORIGIN], inside=inside)
    return result
