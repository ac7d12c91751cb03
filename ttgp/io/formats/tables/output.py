"""A Dataset as rows of text."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ttgp.io.filling import boxes
from ttgp.io.formats.base import shared_dims
from ttgp.io.georeferencing import crs_of_columns

_BLOCK_ROWS = 2**18  # This many rows are written at a time, which is some tens of megabytes of text.
# A spreadsheet may also start a cell after any of these separators, depending on its locale.
_FORMULA = re.compile(r"(^|[;,\t\r\n])(?=[\s\"]*[-=+@＝＋－＠])")


def defuse(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    return _FORMULA.sub(r"\1'", text)


def _as_columns(dataset: xr.Dataset) -> xr.Dataset:
    dims = shared_dims(dataset)
    columns = {}
    for name, variable in dataset.data_vars.items():
        others = [dim for dim in variable.dims if dim not in dims]
        for index in np.ndindex(*(variable.sizes[dim] for dim in others)):
            label = "_".join([str(name), *map(str, index)])
            columns[label] = variable.variable.isel(dict(zip(others, index, strict=True))).transpose(*dims)
    return xr.Dataset(columns, {name: dataset[name].variable for name in _coordinate_names(dataset)})


def _coordinate_names(dataset: xr.Dataset) -> list[Hashable]:
    dims = shared_dims(dataset)
    if len(dims) == 1 and dims[0] not in dataset.coords:  # Scattered points.
        return [name for name, variable in dataset.coords.items() if variable.dims == (dims[0],)] or list(dims)
    # A bare index or a label says little without the coordinates that go with it, such as a station's location.
    bare = {dim for dim in dims if np.array_equal(dataset[dim].values, np.arange(dataset.sizes[dim]))}
    bare |= {dim for dim in dims if dataset[dim].dtype.kind == "U"}
    others = [name for name, other in dataset.coords.items() if bare & set(other.dims) and set(other.dims) <= set(dims)]
    return list(dict.fromkeys([*dims, *others]))


def _described(variable: xr.DataArray) -> dict[str, Any]:
    first = variable.values.flat[0] if variable.dtype == object and variable.size else None
    calendar = getattr(first, "calendar", None)
    attrs = {"units": "days"} if variable.dtype.kind == "m" else variable.attrs
    return {str(key): value for key, value in attrs.items()} | ({"calendar": calendar} if calendar else {})


@dataclass(frozen=True)
class Sheet:
    """A Dataset laid out as a table: each column's attributes by its heading, and the rows in blocks."""

    columns: dict[str, dict[str, Any]]
    blocks: Iterator[pd.DataFrame]
    is_ascii: bool


def laid_out(dataset: xr.Dataset) -> Sheet:
    """Lay a Dataset out with one row per cell."""
    dims, table = shared_dims(dataset), _as_columns(dataset)
    headings = [*_coordinate_names(dataset), *table]
    coordinates = [name for name in headings if name not in table.data_vars]
    table = table.assign_coords({name: as_text(dataset[name].variable) for name in coordinates})
    crs = crs_of_columns(dataset.coords)
    columns = {
        defuse(str(name)): _described(dataset[name] if name in coordinates else table[name]) | crs.get(str(name), {})
        for name in headings
    }
    labels = (text for name in coordinates if table[name].dtype == object for text in table[name].values.flat)

    def blocks() -> Iterator[pd.DataFrame]:
        for box in boxes([table.sizes[dim] for dim in dims], _BLOCK_ROWS):
            block = table.isel(dict(zip(dims, box, strict=True))).compute()
            sizes = {dim: block.sizes[dim] for dim in dims}
            yield pd.DataFrame({i: block.variables[n].set_dims(sizes).values.ravel() for i, n in enumerate(headings)})

    return Sheet(columns, blocks(), "".join([*columns, *labels]).isascii())


def as_text(variable: xr.Variable) -> xr.Variable:
    """Return labels as safe text, and dates in ISO form; with ``utc`` in their encoding, marked as such."""
    values: NDArray[Any] = variable.values
    if values.dtype.kind in "fiub":
        return variable
    if values.dtype.kind == "m":
        return xr.Variable(variable.dims, values / np.timedelta64(1, "D"))
    if values.dtype.kind == "M":
        known = values[~np.isnat(values)]
        unit: Any = next(u for u in ("D", "s", "ms", "us", "ns") if (known == known.astype(f"M8[{u}]")).all())
        unit, zone = ("s" if unit == "D" else unit, "UTC") if "utc" in variable.encoding else (unit, "naive")
        texts = list(np.datetime_as_string(values.ravel(), unit=unit, timezone=cast(Any, zone)))
    else:
        texts = [_text(value) + "Z" * ("utc" in variable.encoding) for value in values.flat]
    return xr.Variable(variable.dims, np.array(texts, dtype=object).reshape(values.shape))


def _text(value: Any) -> str:
    if hasattr(value, "isoformat"):
        return str(value.isoformat())
    return defuse(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
