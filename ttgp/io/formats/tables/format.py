"""Text tables and workbooks as formats: one row for each cell of a grid."""

import gzip
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from ttgp.errors import InputError
from ttgp.io.formats.base import Format
from ttgp.io.formats.tables.columns import Column, Table
from ttgp.io.formats.tables.grid import to_grid
from ttgp.io.formats.tables.joining import with_whole_dates
from ttgp.io.formats.tables.metadata import own_metadata, read_metadata, write_metadata
from ttgp.io.formats.tables.output import laid_out
from ttgp.io.formats.tables.parsing import to_table
from ttgp.io.formats.tables.restoring import put_back
from ttgp.io.formats.tables.rows import Rows, text_rows
from ttgp.io.formats.tables.stations.long import with_identifiers
from ttgp.io.formats.tables.workbook import SHEET_ROWS, workbook_rows, write_workbook
from ttgp.io.options import ReadOptions, Request
from ttgp.io.sites import is_identifier
from ttgp.io.text.dates import from_serial_days
from ttgp.model.axes import Axis
from ttgp.model.matching import match_axes

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": "\t", ".dat": "\t"}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class TextTable(Format):
    name = "A table"
    suffixes = written = (*_SEPARATORS, *(f"{suffix}.gz" for suffix in _SEPARATORS))
    sidecars, put_back = staticmethod(own_metadata), staticmethod(put_back)

    def read(self, path: Path, request: Request) -> xr.Dataset:
        named = [*request.variables, *request.extras]
        table = with_identifiers(self.table(path, request.options, named), named)
        grid = to_grid(table, request.variables, request.extras, request.options)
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
        columns |= {name: _as_typed(c) for name, c in table.columns.items() if name not in (*found, *found.values())}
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

    def table(self, path: Path, options: ReadOptions, named: Sequence[str] = ()) -> Table:
        """Return the typed columns. Those that are named are not joined into dates."""
        table = to_table(self._rows(path, options), read_metadata(path), options)
        return with_whole_dates(table, options, [*options.axes, *named])

    def _matched(self, path: Path, axes: Sequence[Axis], options: ReadOptions) -> tuple[Table, dict[str, str]]:
        """Return the table, read in the calendar of the axes, and the column of each axis that has one."""
        calendars = [axis.calendar for axis in axes if axis.values.dtype == object and axis.calendar]
        undated = [axis.name for axis in axes if axis.kind != "date"]
        table = self.table(path, replace(options, calendar=next(iter(calendars), None), axes=undated))
        dates = [name for name, column in table.columns.items() if column.kind == "date"]
        present = {name: {"axis": "T"} if [name] == dates else column.attrs for name, column in table.columns.items()}
        found = match_axes(axes, present)
        labelled = [found[axis.name] for axis in axes if axis.kind == "label" and axis.name in found]
        return table.having(*(table.columns[name].as_labels() for name in labelled)), found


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


def _as_typed(column: Column) -> Column:
    """Return identifiers as text where numbers would change them."""
    texts = column.typed[0] if column.typed and is_identifier(column.name) else []
    return column.as_labels() if any(re.fullmatch(r"0\d+|NA", text) for text in texts) else column


def _axis_column(table: Table, own: str, axes: Sequence[Axis], name: str) -> Column:
    column = table.coordinate(own)
    wants_dates = any(axis.name == name and axis.kind == "date" for axis in axes)
    if wants_dates and column.kind == "number" and (days := from_serial_days(column.levels, own)) is not None:
        return replace(column, kind="date", levels=days)
    return column
