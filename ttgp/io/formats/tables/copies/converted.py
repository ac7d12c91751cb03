"""A copy of a table in another kind of file: with another separator, or between text and a workbook."""

import re
from collections.abc import Iterator

import numpy as np

from ttgp.io.formats.tables.columns import Table
from ttgp.io.formats.tables.copies.edits import Cell, Edits, New, is_formula
from ttgp.io.formats.tables.copies.text import tell_of_formulas
from ttgp.io.formats.tables.rows import Rows
from ttgp.io.text.numbers import is_stored, parse_numbers

# Numbers with no zero in front, and no more digits than a spreadsheet keeps.
_PLAIN = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?")


def converted_rows(rows: Rows, table: Table, edits: Edits, *, typed: bool) -> Iterator[list[str | float | None]]:
    """Yield the cells of each row, with decimal points. If ``typed``, numbers that lose nothing by it are floats."""
    cells, layout = dict(zip(rows.lines, rows.cells, strict=True)), table.placement
    numeric = {table.positions[n]: c for n, c in table.columns.items() if c.kind == "number" and n in table.positions}
    numeric |= {table.positions[name]: None for name in table.parts}  # type: ignore[misc]
    data, formulas = set(edits.lines), 0

    def value(text: str, position: int, is_data: bool) -> str | float | None:
        nonlocal formulas
        if is_stored(text):
            text = repr(float(text))
        elif is_data and (column := numeric.get(position)) is not None and "," in text:
            number = parse_numbers([text.strip()], column.mark)[0]
            text = text if np.isnan(number) else repr(float(number))
        if typed and is_data and position in numeric and _PLAIN.fullmatch(text.strip()):
            return float(text)
        formulas += is_formula(text)
        return f"'{text}" if is_formula(text) else text or None

    def changed(change: Cell | New, position: int) -> str | float | None:
        if isinstance(change, Cell):
            return value(next(iter(cells[change.line][change.position :]), ""), position, True)
        if change.kind != "number" or not change.text:
            return value(change.text, position, False)
        return float(change.text.replace(",", ".")) if typed else change.text.replace(",", ".")

    for row in edits.applied_to(rows.lines):
        own = [value(text, k, row.line in data) for k, text in enumerate(cells[row.line] if row.is_copy else ())]
        own += [None] * (max(row.changes, default=-1) + 1 - len(own))
        for position, change in row.changes.items():
            own[position] = changed(change, position)
        yield own[layout.shift :] if row.line == layout.header and row.is_copy else own
    tell_of_formulas(formulas)
