"""Text tables and workbooks as formats: one row for each cell of a grid."""

import csv
import gc
import gzip
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.filling import Filling
from ttgp.io.formats.base import Format
from ttgp.io.formats.tables.arrangement import Arrangement
from ttgp.io.formats.tables.columns import Column, Table
from ttgp.io.formats.tables.copies.converted import converted_rows
from ttgp.io.formats.tables.copies.edits import Edits
from ttgp.io.formats.tables.copies.planning import described_columns, in_place, on_the_grid
from ttgp.io.formats.tables.copies.sheet import write_sheet
from ttgp.io.formats.tables.copies.text import write_text
from ttgp.io.formats.tables.grid import to_grid
from ttgp.io.formats.tables.joining import with_whole_dates
from ttgp.io.formats.tables.metadata import own_metadata, read_metadata, write_metadata
from ttgp.io.formats.tables.output import laid_out
from ttgp.io.formats.tables.parsing import to_table
from ttgp.io.formats.tables.rows import Rows, text_rows
from ttgp.io.formats.tables.stations.long import with_identifiers
from ttgp.io.formats.tables.workbook import SHEET_ROWS, workbook_rows, write_workbook
from ttgp.io.options import ORIGINAL, ReadOptions, Request, note
from ttgp.io.sites import is_identifier
from ttgp.io.text.dates import from_serial_days
from ttgp.model.axes import Axis
from ttgp.model.matching import match_axes
from ttgp.model.names import listing

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": "\t", ".dat": "\t"}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


@contextmanager
def _uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would go through millions of cells again and again and find no cycle."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class TextTable(Format):
    name = "A table"
    suffixes = written = (*_SEPARATORS, *(f"{suffix}.gz" for suffix in _SEPARATORS))
    sidecars = staticmethod(own_metadata)

    @_uncollected()
    def read(self, path: Path, request: Request) -> xr.Dataset:
        named = [*request.variables, *request.extras, *request.options.coordinates]
        table = with_identifiers(self.table(path, request.options, named), named)
        return to_grid(table, request.variables, request.extras, request.options)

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
        sheet, separator = laid_out(dataset), _SEPARATORS[_suffix(draft)]
        style = {"sep": separator, "lineterminator": "\r\n"}
        with _text_file(draft, is_ascii=sheet.is_ascii) as file:
            for index, block in enumerate(sheet.blocks):
                block.to_csv(file, header=list(sheet.columns) if index == 0 else False, index=False, **style)
        write_metadata(draft, sheet.columns, separator)

    def copies(self, other: Format) -> bool:
        return isinstance(other, TextTable)

    def stored_cells(self, source: xr.Dataset, name: str) -> xr.Variable | None:
        rows: Arrangement = source.encoding[ORIGINAL]
        return xr.Variable(list(rows.axes), rows.on_grid(np.ones(len(rows.cells), dtype=bool), False))

    def keeps_cells(self, source: xr.Dataset) -> bool:
        return bool(source.encoding[ORIGINAL].keeps_rows)

    def check_filling(self, filling: Filling, output: Path) -> None:
        table: Table = filling.source.encoding[ORIGINAL].table
        if filling.values_only and (table.separator is None) != isinstance(self, Workbook):
            kind = "a workbook" if table.separator is None else "a text table"
            raise InputError(f"--values-only writes a file of the input's own kind, which is {kind}.")
        if not (filling.values_only or filling.source.encoding[ORIGINAL].wide):
            self.check(filling.result)

    @_uncollected()
    def write_filled(self, filling: Filling, draft: Path) -> None:
        path, options, table = filling.path, filling.options, filling.source.encoding[ORIGINAL].table
        is_in_place = filling.values_only or self.keeps_cells(filling.source)
        edits, separator = in_place(filling) if is_in_place else on_the_grid(filling), table.separator
        if separator is None and isinstance(self, Workbook):
            write_sheet(path, self._rows(path, options), edits, draft)
        elif separator and not isinstance(self, Workbook) and (filling.values_only or _suffix(path) == _suffix(draft)):
            write_text(path, options.encoding, separator, edits, draft, exactly=filling.values_only)
        else:
            rows = self._rows(path, options)
            if rows.others:
                note(f"The output lacks the sheets {listing(rows.others)}. Write .xlsx to keep them.")
            separator = self._write_converted(rows, table, edits, draft)
        write_metadata(draft, read_metadata(path) if filling.values_only else described_columns(filling), separator)

    def _write_converted(self, rows: Rows, table: Table, edits: Edits, draft: Path) -> str | None:
        """Write the copy of another kind of table, and return its separator."""
        separator = _SEPARATORS[_suffix(draft)]
        with _text_file(draft, is_ascii=all(map(str.isascii, map("".join, rows.cells)))) as file:
            csv.writer(file, delimiter=separator).writerows(converted_rows(rows, table, edits, typed=False))
        return separator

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
        table = to_table(self._rows(path, options), read_metadata(path), options, [*options.axes, *named])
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
        blocks = (block.astype(object).where(block.notna(), None).itertuples(index=False) for block in sheet.blocks)
        write_workbook(chain([sheet.columns], chain.from_iterable(blocks)), draft)
        write_metadata(draft, sheet.columns, None)

    def _write_converted(self, rows: Rows, table: Table, edits: Edits, draft: Path) -> None:
        write_workbook(converted_rows(rows, table, edits, typed=True), draft)


def _text_file(draft: Path, *, is_ascii: bool) -> Any:
    opener: Any = gzip.open if draft.suffix.lower() == ".gz" else open
    # Without a byte-order mark, Excel misreads anything beyond ASCII.
    return opener(draft, "wt", encoding="utf-8" if is_ascii else "utf-8-sig", newline="")


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _as_typed(column: Column) -> Column:
    """Return labels as they were typed, and so also numbers that are codes, such as 01234."""
    texts, codes = column.typed or ([], column.codes)
    is_coded = any(
        re.fullmatch(r"0\d+|\d{16,}", text) or (text == "NA" and is_identifier(column.name)) for text in texts
    )
    if not (is_coded or column.kind == "label" or column.problem or column.limits) or column.typed is None:
        return column
    return replace(column, kind="label", levels=np.array(texts, dtype=str), codes=codes, problem=None)


def _axis_column(table: Table, own: str, axes: Sequence[Axis], name: str) -> Column:
    column = table.coordinate(own)
    wants_dates = any(axis.name == name and axis.kind == "date" for axis in axes)
    if wants_dates and column.kind == "number" and (days := from_serial_days(column.levels, own)) is not None:
        return replace(column, kind="date", levels=days)
    return column
