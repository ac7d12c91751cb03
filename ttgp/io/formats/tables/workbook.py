"""The cells of an .xlsx workbook, as text, and back."""

import datetime
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from ttgp.errors import InputError
from ttgp.io.errors import damage_as
from ttgp.io.formats.tables.rows import INVISIBLE, MOST_BYTES, Rows, check_size, without_blanks
from ttgp.model.names import listing, match_name

SHEET_ROWS = 2**20
"""The most rows that a worksheet has."""

_SAMPLE_ROWS = 200  # This many rows are read to tell a sheet with a table from one with notes.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_TOTAL = re.compile(r"\b(totals?|sum|mean|average)\b", re.IGNORECASE)


def workbook_rows(path: Path, wanted: str | None) -> Rows:
    """Read the named sheet, or the only one that holds a table."""
    import openpyxl

    quiet = warnings.catch_warnings(action="ignore", category=UserWarning)  # about styles and extensions
    with damage_as("It is not a readable .xlsx workbook"), quiet, path.open("rb") as file, ZipFile(file) as archive:
        check_size("bytes, once unpacked,", sum(member.file_size for member in archive.infolist()), MOST_BYTES)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheet = book[_chosen({sheet.title: sheet for sheet in book.worksheets}, wanted)]
        rows = without_blanks(_numbered_rows(sheet), None)
        with sheet._get_source() as source:  # The quick reader tells neither of merged cells nor of formulas.
            text = source.read()
        if _FORMULA.search(text):
            is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
            _refuse_unevaluated(sheet, openpyxl.load_workbook(file, read_only=True)[sheet.title], is_stale)
        _fill_merged(rows, [openpyxl.utils.range_boundaries(found.decode()) for found in _MERGED.findall(text)])
        others = [name for name in book.sheetnames if name != sheet.title]
        return replace(rows, sheet=sheet.title, part=sheet._worksheet_path, others=others)


def _chosen(sheets: dict[str, Any], wanted: str | None) -> str:
    if wanted is not None:
        return match_name(wanted, sheets, "sheet")
    tops = {name: [cells for _, cells in islice(_numbered_rows(sheet), _SAMPLE_ROWS)] for name, sheet in sheets.items()}
    tables = [name for name, rows in tops.items() if _holds_a_table(rows)]
    if len(tables) > 1:
        raise InputError(f"Several sheets hold tables: {listing(tables)}. Choose with --sheet NAME.")
    return tables[0] if tables else max(tops, key=lambda name: len(tops[name]))


def _holds_a_table(rows: list[list[str]]) -> bool:
    return sum(sum(bool(re.match(r"\s*[-+]?\d", cell)) for cell in row) > 1 for row in rows) > 1


def _all_rows(sheet: Any, *, values_only: bool) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    cells = 0
    for line, row in enumerate(sheet.iter_rows(values_only=values_only), start=1):
        cells += len(row)
        check_size("rows in a worksheet", line, SHEET_ROWS)
        check_size("cells in a worksheet", cells, 16 * SHEET_ROWS)  # Empty ones take no room in the file.
        yield line, row


def _numbered_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    for line, row in _all_rows(sheet, values_only=True):
        if row.count(None) < len(row):
            yield line, ["" if value is None else _cell_text(value) for value in row]


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.16e}"  # Exact, and never mistaken for a number with a thousands mark.
    return value.isoformat() if isinstance(value, datetime.date) else INVISIBLE.sub("", str(value))


def _refuse_unevaluated(values: Any, formulas: Any, is_stale: bool) -> None:
    """Libraries that write workbooks compute nothing: they store no value with a formula, or zero with every one."""
    results = []
    pairs = zip(_all_rows(values, values_only=False), _all_rows(formulas, values_only=False), strict=True)
    for (_, stored), (_, written) in pairs:
        if not any(isinstance(cell.value, str) and _TOTAL.search(cell.value) for cell in stored):
            results += [cell for cell, formula in zip(stored, written, strict=True) if formula.data_type == "f"]
    absent = [cell for cell in results if cell.value is None and cell.data_type != "str"]
    if absent or (results and is_stale and all(cell.value == 0 for cell in results)):
        raise InputError(
            f"The formula in cell {(absent or results)[0].coordinate} has no stored value. "
            "Open the workbook in a spreadsheet program and save it again, so that its formulas are computed."
        )


def _fill_merged(rows: Rows, ranges: list[tuple[int, int, int, int]]) -> None:
    """Cells that are merged downwards, as pandas writes a MultiIndex, hold for all their rows."""
    by_line = dict(zip(rows.lines, rows.cells, strict=True))
    check_size("merged cells", sum(bottom - top for _, top, _, bottom in ranges), 16 * SHEET_ROWS)
    for left, top, _, bottom in ranges:
        text = by_line.get(top, [])[left - 1 : left]
        for cells in filter(None, map(by_line.get, range(top + 1, bottom + 1) if text else ())):
            cells += [""] * (left - len(cells))
            cells[left - 1] = text[0]


def write_workbook(rows: Iterable[Iterable[Any]], draft: Path) -> None:
    """Write one worksheet."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    def legal(cell: Any) -> Any:
        return ILLEGAL_CHARACTERS_RE.sub("", cell) if isinstance(cell, str) else cell

    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("Sheet1")
    for row in rows:
        page.append(list(map(legal, row)))
    book.save(draft)
