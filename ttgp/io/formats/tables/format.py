"""Text tables and workbooks as formats: one row for each cell of a grid."""

import gzip
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.formats.base import Format
from ttgp.io.formats.tables.columns import Column, Table, to_table
from ttgp.io.formats.tables.grid import to_grid
from ttgp.io.formats.tables.joining import DATE, with_whole_dates
from ttgp.io.formats.tables.metadata import own_metadata, read_metadata, write_metadata
from ttgp.io.formats.tables.output import laid_out
from ttgp.io.formats.tables.rows import Rows, text_rows
from ttgp.io.formats.tables.workbook import SHEET_ROWS, workbook_rows, write_workbook
from ttgp.io.options import ORIGINAL, ReadOptions, Request
from ttgp.io.text.dates import from_serial_days
from ttgp.model.axes import Axis
from ttgp.model.matching import match_axes

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": "\t", ".dat": "\t"}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class TextTable(Format):
    name = "A table"
    suffixes = written = (*_SEPARATORS, *(f"{suffix}.gz" for suffix in _SEPARATORS))

    def read(self, path: Path, request: Request) -> xr.Dataset:
        table = self._table(path, request.options, [*request.variables, *request.extras])
        grid = to_grid(table, request.variables, request.options.axes, request.extras)
        grid.encoding["dialect"] = _suffix(path), table.separator, table.decimal
        return grid

    def coordinates(self, path: Path, axes: Sequence[Axis], options: ReadOptions) -> xr.Dataset:
        table, found = self._matched(path, axes, options)
        columns = {name: _axis_column(table, found[name], axes, name) for name in found}
        others: dict[str, Any] = {name: [] for name in table.columns if not found}  # For the message that lists them.
        return xr.Dataset(coords={name: (name, c.levels, dict(c.attrs)) for name, c in columns.items()} | others)

    def points(self, path: Path, axes: Sequence[Axis], options: ReadOptions) -> dict[str, xr.Variable]:
        """Return the columns by row: first those that stand for the axes, under the axes' names."""
        table, found = self._matched(path, axes, options)
        if not found and list(table.columns) == [f"column{index + 1}" for index in range(len(axes))]:  # No header.
            found = dict(zip((axis.name for axis in axes), table.columns, strict=True))
        columns = {name: _axis_column(table, found[name], axes, name) for name in found}
        columns |= {name: c for name, c in table.columns.items() if name not in (*found, *found.values())}
        return {name: xr.Variable("row", c.by_row(), dict(c.attrs)) for name, c in columns.items()}

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        sheet = laid_out(dataset)
        suffix, separator, decimal = dataset.encoding.get("dialect", (None, None, None))
        if suffix != _suffix(draft) or separator is None:
            separator, decimal = _SEPARATORS[_suffix(draft)], "."
        style = {"sep": separator, "decimal": decimal, "na_rep": "NA" * (separator == " "), "lineterminator": "\r\n"}
        opener: Any = gzip.open if draft.suffix.lower() == ".gz" else open
        # Without a byte-order mark, Excel misreads anything beyond ASCII.
        with opener(draft, "wt", encoding="utf-8" if sheet.is_ascii else "utf-8-sig", newline="") as file:
            for index, block in enumerate(sheet.blocks):
                block.to_csv(file, header=list(sheet.columns) if index == 0 else False, index=False, **style)
        write_metadata(draft, sheet.columns, separator)

    def sidecars(self, path: Path) -> list[Path]:
        return own_metadata(path)

    def put_back(self, result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
        """Keep the table's other columns, its headings and their order, and its separator and decimal mark."""
        table, cells = source.encoding[ORIGINAL]
        others = {name: getattr(result[DATE].dt, part).variable for name, part in table.parts.items()}
        for name, column in table.columns.items():
            if name not in result.variables:
                others[name] = _on_grid(column, cells, source, result)
        headings = {name: text for name, text in table.headings.items() if name in (*others, *result.variables)}
        whole = result.assign_coords(others)
        for name in set(result.data_vars) & set(table.headings):
            if "(" in headings[name] or "[" in headings[name]:  # The heading gives the unit already.
                whole[name].attrs.pop("units", None)
        headings |= {name: name for name in result.data_vars if name not in headings}
        whole.encoding = {"headings": headings, "dialect": source.encoding["dialect"]}
        return whole

    def _rows(self, path: Path, options: ReadOptions) -> Rows:
        """Programs give workbooks the names of text files, and text files the names of workbooks."""
        with path.open("rb") as file:
            start = file.read(4)
        if start == _OLD_WORKBOOK:
            raise InputError("It is an old or password-protected Excel workbook. Save it as plain .xlsx or as CSV.")
        if start != b"PK\3\4":
            return text_rows(path, options.encoding)
        Workbook().require_packages()
        return workbook_rows(path, options.sheet)

    def _table(self, path: Path, options: ReadOptions, named: Sequence[str]) -> Table:
        table = to_table(self._rows(path, options), read_metadata(path), options)
        return with_whole_dates(table, options, [*options.axes, *named])

    def _matched(self, path: Path, axes: Sequence[Axis], options: ReadOptions) -> tuple[Table, dict[str, str]]:
        """Return the table, read in the calendar of the axes, and the column of each axis that has one."""
        calendars = [axis.calendar for axis in axes if axis.values.dtype == object and axis.calendar]
        undated = [axis.name for axis in axes if axis.kind != "date"]
        table = self._table(path, replace(options, calendar=next(iter(calendars), None), axes=undated), ())
        dates = [name for name, column in table.columns.items() if column.kind == "date"]
        present = {name: {"axis": "T"} if [name] == dates else column.attrs for name, column in table.columns.items()}
        return table, match_axes(axes, present)


class Workbook(TextTable):
    name = "A workbook"
    suffixes, written = (".xlsx", ".xlsm", ".xls"), (".xlsx",)
    packages, extra = ("openpyxl",), "excel"

    def check(self, dataset: xr.Dataset) -> None:
        if (rows := min(field.size for field in dataset.data_vars.values())) >= SHEET_ROWS:
            raise InputError(f"it would have {rows:,} rows, more than a worksheet holds. Write .csv or .nc instead.")

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        sheet = laid_out(dataset)
        write_workbook(sheet, draft)
        write_metadata(draft, sheet.columns, None)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _axis_column(table: Table, own: str, axes: Sequence[Axis], name: str) -> Column:
    column = table.coordinate(own)
    wants_dates = any(axis.name == name and axis.kind == "date" for axis in axes)
    if wants_dates and column.kind == "number" and (days := from_serial_days(column.levels, own)) is not None:
        return replace(column, kind="date", levels=days)
    return column


def _on_grid(column: Column, cells: NDArray[np.intp], source: xr.Dataset, result: xr.Dataset) -> xr.Variable:
    """Return a column on the result's grid. One that follows an axis, like a station's height, fills new rows."""
    dims = next(iter(source.data_vars.values())).dims
    shape = [source.sizes[dim] for dim in dims]
    codes = np.full(math.prod(shape), -1)
    codes[cells] = column.codes
    grid = xr.DataArray(codes.reshape(shape), source.coords, dims)
    for dim, index in zip(dims, np.unravel_index(cells, shape), strict=True):
        along = grid.max([other for other in dims if other != dim])
        if len(dims) > 1 and (along.values[index] == column.codes).all():
            grid = along
            break
    grid = grid.reindex({dim: result[dim] for dim in grid.dims}, fill_value=-1)
    values = replace(column, codes=grid.values.ravel()).by_row().reshape(grid.shape)
    return xr.Variable(grid.dims, values, dict(column.attrs), {"whole": True} if column.tidy.dtype.kind == "i" else {})
