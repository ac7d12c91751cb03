"""Filled fields in the shape of the table that they came from."""

import math
import re
from dataclasses import replace

import numpy as np
import xarray as xr

from ttgp.io.formats.tables.columns import Column
from ttgp.io.formats.tables.grid import Origin
from ttgp.io.formats.tables.joining import DATE
from ttgp.io.options import ORIGINAL
from ttgp.model.forms import unused_name

_ZONED = re.compile(r":\d\d(\.\d+)?\s*(z|utc|gmt|[-+]\d\d(:?\d\d)?)$", re.IGNORECASE)


def put_back(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Keep the table's other columns, its headings and their order, and its separator and decimal mark."""
    origin: Origin = source.encoding[ORIGINAL]
    table = origin.table
    result = _widened(result, origin) if origin.wide else result
    others = {name: getattr(result[DATE].dt, part).variable for name, part in table.parts.items()}
    for name, column in table.columns.items():
        if name not in result.variables:
            others[name] = _on_grid(column, origin, result)
    headings = {name: text for name, text in table.headings.items() if name in (*others, *result.variables)}
    whole = result.assign_coords(others).copy()
    for name in set(map(str, result.data_vars)) & set(table.headings):
        if "(" in headings[name] or "[" in headings[name]:  # The heading gives the unit already.
            whole[name].attrs.pop("units", None)
    for name, column in table.columns.items():
        if column.kind == "date" and column.typed and any(map(_ZONED.search, column.typed[0])):
            whole.variables[name].encoding["utc"] = True  # Without the mark, they would pass for local times.
    headings |= {name: name for name in map(str, result.data_vars) if name not in headings}
    whole.encoding = {"headings": headings, "dialect": source.encoding["dialect"]}
    return whole


def _widened(result: xr.Dataset, origin: Origin) -> xr.Dataset:
    """Return a variable for each station, and then one for each station's spread, its flag and so on."""
    field = str(next(iter(result.data_vars)))
    (station,) = (dim for dim in result[field].dims if dim not in origin.axes)
    columns = {}
    for name, layer in result.data_vars.items():
        suffix = str(name).removeprefix(field)
        for index, own in enumerate(origin.wide):
            title = unused_name(f"{own}{suffix}", origin.wide) if suffix else own
            columns[title] = layer.variable.isel({station: index})
            columns[title].attrs = {key: layer.attrs[key] for key in {"units"} & set(layer.attrs)}
    return xr.Dataset(columns, {name: result.variables[name] for name in origin.axes})


def _on_grid(column: Column, origin: Origin, result: xr.Dataset) -> xr.Variable:
    """Return a column on the result's grid. One that follows an axis, like a station's height, fills new rows."""
    dims, shape = list(origin.axes), [len(values) for values in origin.axes.values()]
    codes = np.full(math.prod(shape), -1)
    codes[origin.cells] = column.codes
    grid = xr.DataArray(codes.reshape(shape), origin.axes, dims)
    for dim, index in zip(dims, np.unravel_index(origin.cells, shape), strict=True):
        along = grid.max([other for other in dims if other != dim])
        if len(dims) > 1 and (along.values[index] == column.codes).all():
            grid = along
            break
    grid = grid.reindex({dim: result[dim].values for dim in grid.dims}, fill_value=-1)
    values = replace(column, codes=grid.values.ravel()).by_row().reshape(grid.shape)
    return xr.Variable(grid.dims, values, dict(column.attrs), {"whole": True} if column.tidy.dtype.kind == "i" else {})
