"""Filled fields in the shape of the table that they came from."""

import re
from dataclasses import replace

import xarray as xr

from ttgp.io.formats.tables.columns import Column
from ttgp.io.formats.tables.grid import Arrangement
from ttgp.io.formats.tables.joining import DATE
from ttgp.io.options import ORIGINAL
from ttgp.model.forms import unused_name

_ZONED = re.compile(r":\d\d(\.\d+)?\s*(z|utc|gmt|[-+]\d\d(:?\d\d)?)$", re.IGNORECASE)


def put_back(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Keep the table's other columns, its headings and their order, and its separator and decimal mark."""
    arrangement: Arrangement = source.encoding[ORIGINAL]
    table = arrangement.table
    result = _widened(result, arrangement) if arrangement.wide else result
    others = {name: getattr(result[DATE].dt, part).variable for name, part in table.parts.items()}
    for name, column in table.columns.items():
        if name not in result.variables:
            others[name] = _on_grid(column, arrangement, result)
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


def _widened(result: xr.Dataset, arrangement: Arrangement) -> xr.Dataset:
    """Return a variable for each station, and then one for each station's spread, its flag and so on."""
    field = str(next(iter(result.data_vars)))
    (station,) = (dim for dim in result[field].dims if dim not in arrangement.axes)
    columns = {}
    for name, layer in result.data_vars.items():
        suffix = str(name).removeprefix(field)
        for index, own in enumerate(arrangement.wide):
            title = unused_name(f"{own}{suffix}", arrangement.wide) if suffix else own
            columns[title] = layer.variable.isel({station: index})
            columns[title].attrs = {key: layer.attrs[key] for key in {"units"} & set(layer.attrs)}
    return xr.Dataset(columns, {name: result.variables[name] for name in arrangement.axes})


def _on_grid(column: Column, arrangement: Arrangement, result: xr.Dataset) -> xr.Variable:
    """Return a column on the result's grid, which may have more steps."""
    codes = arrangement.codes(column)
    grid = xr.DataArray(codes, {dim: arrangement.axes[str(dim)] for dim in codes.dims})
    grid = grid.reindex({dim: result[dim].values for dim in grid.dims}, fill_value=-1)
    values = replace(column, codes=grid.values.ravel()).by_row().reshape(grid.shape)
    return xr.Variable(grid.dims, values, dict(column.attrs), {"whole": True} if column.is_whole else {})
