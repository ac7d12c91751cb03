"""A Dataset as rows of text."""

import math
import re
from collections.abc import Hashable, Iterator
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

_BLOCK_ROWS = 2**18
# A spreadsheet may also start a cell after any of these separators, depending on its locale.
_FORMULA = re.compile(r"(^|[;,\t\r\n])(?=[\s\"]*[-=+@＝＋－＠])")


def defuse(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    return _FORMULA.sub(r"\1'", text)


def _table_dims(dataset: xr.Dataset) -> tuple[Hashable, ...]:
    """Return the dimensions that all variables share. The others, such as ``sample``, spread across columns."""
    variables = list(dataset.data_vars.values())
    return tuple(dim for dim in variables[0].dims if all(dim in variable.dims for variable in variables))


def _spread(dataset: xr.Dataset) -> xr.Dataset:
    dims = _table_dims(dataset)
    columns = {}
    for name, variable in dataset.data_vars.items():
        others = [dim for dim in variable.dims if dim not in dims]
        for index in np.ndindex(*(variable.sizes[dim] for dim in others)):
            label = "_".join([str(name), *map(str, index)])
            columns[label] = variable.variable.isel(dict(zip(others, index, strict=True))).transpose(*dims)
    return xr.Dataset(columns, {name: dataset[name].variable for name in _coordinate_names(dataset)})


def _coordinate_names(dataset: xr.Dataset) -> list[Hashable]:
    dims = _table_dims(dataset)
    if len(dims) == 1 and dims[0] not in dataset.coords:  # Scattered points.
        return [name for name, variable in dataset.coords.items() if variable.dims == dims] or list(dims)
    # A bare index says little without the coordinates that go with it, such as a station's name.
    bare = {dim for dim in dims if np.array_equal(dataset[dim].values, np.arange(dataset.sizes[dim]))}
    others = [name for name, other in dataset.coords.items() if bare & set(other.dims) and set(other.dims) <= set(dims)]
    return list(dict.fromkeys([*dims, *others]))


def _described(variable: xr.DataArray) -> dict[str, Any]:
    calendar = (
        getattr(variable.values.flat[0], "calendar", None) if variable.dtype == object and variable.size else None
    )
    return {str(key): value for key, value in variable.attrs.items()} | ({"calendar": calendar} if calendar else {})


def write_table(dataset: xr.Dataset, draft: Path, separator: str) -> dict[str, dict[str, Any]]:
    """Write the rows, and return each column's attributes."""
    dims, coordinates, table = _table_dims(dataset), _coordinate_names(dataset), _spread(dataset)
    table = table.assign_coords({name: _as_text(table[name].variable) for name in coordinates})
    names = [*coordinates, *table.data_vars]
    header = [defuse(str(name)) for name in names]
    # Without a byte-order mark, Excel misreads anything beyond ASCII.
    texts = [
        *header,
        *(text for name in coordinates if table[name].dtype == object for text in table[name].values.flat),
    ]
    with draft.open("w", encoding="utf-8" if "".join(texts).isascii() else "utf-8-sig", newline="") as file:
        for index, block in enumerate(_blocks(table, dims)):
            block = block.compute()
            sizes = {dim: block.sizes[dim] for dim in dims}
            frame = pd.DataFrame(
                {i: block[name].variable.set_dims(sizes).values.ravel() for i, name in enumerate(names)}
            )
            frame.to_csv(
                file, sep=separator, header=header if index == 0 else False, index=False, lineterminator="\r\n"
            )
    sources = {name: dataset[name] if name in coordinates else table[name] for name in names}
    return {title: _described(sources[name]) for title, name in zip(header, names, strict=True)}


def _blocks(table: xr.Dataset, dims: tuple[Hashable, ...]) -> Iterator[xr.Dataset]:
    """Yield runs of consecutive rows, each small enough to format in memory."""
    shape = [table.sizes[dim] for dim in dims]
    steps = [max(1, _BLOCK_ROWS // math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    cuts = [pairwise([*range(0, size, step), size]) for size, step in zip(shape, steps, strict=True)]
    for corner in product(*cuts):
        yield table.isel({dim: slice(*ends) for dim, ends in zip(dims, corner, strict=True)})


def _as_text(variable: xr.Variable) -> xr.Variable:
    values: NDArray[Any] = variable.values
    if values.dtype.kind in "fiub":
        return variable
    if values.dtype.kind == "M":
        known = values[~np.isnat(values)]
        unit: Any = next(u for u in ("D", "s", "ms", "us", "ns") if (known == known.astype(f"M8[{u}]")).all())
        texts = list(np.datetime_as_string(values.ravel(), unit=unit))
    else:
        texts = [_text(value) for value in values.flat]
    return xr.Variable(variable.dims, np.array(texts, dtype=object).reshape(values.shape))


def _text(value: Any) -> str:
    if hasattr(value, "isoformat"):
        return str(value.isoformat())
    return defuse(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
