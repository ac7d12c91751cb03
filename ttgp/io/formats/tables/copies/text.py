"""A copy of a text table in which each cell keeps its very text, with its quotes and spaces."""

import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ttgp.io.formats.tables.copies.edits import Cell, Edits, New, Row, is_formula
from ttgp.io.formats.tables.rows import INVISIBLE, file_bytes
from ttgp.io.options import note
from ttgp.io.text.decoding import decode_exactly
from ttgp.io.text.numbers import is_number

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_PADDING = rf"(?: |{INVISIBLE.pattern})*"
_AROUND = re.compile(r"(\s*).*?(\s*)", re.DOTALL)
# The few bytes that Windows-1252 leaves undefined become the characters of their numbers, so that none is lost.
_UNDEFINED = {0xDC00 + byte: byte for byte in range(0x80, 0x100)}
_SUSPECT = re.compile(r"[=＝(|!]")  # A formula has one of these.


class _Text:
    """The rows of a file by the line on which each starts, split as the `csv` module splits them."""

    def __init__(self, text: str, separator: str) -> None:
        self.separator = separator
        quoted, plain = r'"(?:[^"]|"")*"', rf"[^{re.escape(separator)}\r\n]"
        if separator == " ":  # Any further spaces belong to the next cell.
            self._cell = re.compile(rf"[^\S\r\n]*{_PADDING}(?:{quoted}{plain}*|{plain}+)")
        else:
            self._cell = re.compile(rf"(?:{_PADDING}{quoted})?{plain}*")
        self.rows: dict[int, str] = {}
        line, start = 1, 0
        while found := _LINE.match(text, start):
            end = found.end()
            if '"' in found[0]:  # A quoted cell may hold the ends of lines.
                rest = _LINE.match(text, last := self._cells_from(text, start)[1])
                end = rest.end() if rest else last
            self.rows[line] = text[start:end]
            line, start = line + (1 if end == found.end() else len(_LINE.findall(text, start, end))), end
        self.newline = next((found[0] for found in re.finditer(r"\r\n|\r|\n", text)), "\r\n")

    def _cells_from(self, text: str, start: int) -> tuple[list[str], int]:
        cells, end = [], start
        while found := self._cell.match(text, start):
            cells.append(found[0])
            end, start = found.end(), found.end() + 1
            if text[end:start] != self.separator:
                break
        return cells, end

    def split(self, line: int) -> tuple[list[str], str]:
        """Return the cells of a row, and what follows the last."""
        row = self.rows[line]
        if '"' not in row and self.separator != " ":
            bare = row.rstrip("\r\n")
            return bare.split(self.separator), row[len(bare) :]
        cells, end = self._cells_from(row, 0)
        return cells, row[end:]

    def at(self, cell: Cell) -> str:
        return next(iter(self.split(cell.line)[0][cell.position :]), "")

    def edited(self, row: Row) -> tuple[list[str], str]:
        """Return the cells of a row of the copy, and what follows the last."""
        cells, end = self.split(row.line) if row.is_copy else ([], self.newline)
        gap = "NA" * (self.separator == " ")
        cells += [gap] * (max(row.changes, default=-1) + 1 - len(cells))
        for position, change in row.changes.items():
            text = self.at(change) if isinstance(change, Cell) else self._spelled(change, cells[position])
            cells[position] = text or gap
        return cells, end

    def _spelled(self, new: New, old: str) -> str:
        """Return a new cell within the spaces of the old one. Columns that spaces align stay aligned."""
        text = new.text
        if re.search(rf'[{re.escape(self.separator)}"\r\n]', text) or self._is_quoted(new.like):
            text = '"' + text.replace('"', '""') + '"'
        before, after = _AROUND.fullmatch(old).groups()  # type: ignore[union-attr]
        return text.rjust(len(old)) if self.separator == " " and before and text else before + text + after

    def _is_quoted(self, cell: Cell | None) -> bool:
        return cell is not None and '"' in self.rows[cell.line] and self.at(cell).lstrip().startswith('"')


def write_text(path: Path, encoding: str | None, separator: str, edits: Edits, draft: Path, *, exactly: bool) -> None:
    """Write the edited file: ``exactly`` in its own encoding, or else in UTF-8 and with no formula that would run."""
    content, encoding = decode_exactly(file_bytes(path), encoding)
    mark = content[: len(content) - len(content.lstrip("\ufeff"))]
    body = content[len(mark) :].rstrip("\0\x1a")
    ending = content[len(mark) + len(body) :]
    if not exactly:
        if encoding != "utf-8":
            note(f"The input is in {encoding}, and the output in UTF-8. --values-only keeps the encoding.")
            mark = "" if body.isascii() else "\ufeff"  # Without it, Excel misreads anything beyond ASCII.
            body = body.translate(_UNDEFINED)
        encoding, ending = "utf-8", ""
    text = _Text(body, separator)
    opener: Any = gzip.open if draft.suffix.lower() == ".gz" else open
    with opener(draft, "wt", encoding=encoding, errors="surrogateescape", newline="") as file:
        file.write(mark)
        file.writelines(_exact_lines(text, edits) if exactly else _safe_lines(text, edits))
        file.write(ending)


def _exact_lines(text: _Text, edits: Edits) -> Iterator[str]:
    for row in edits.applied_to(text.rows):
        cells, end = text.edited(row) if row.changes else ([text.rows[row.line]], "")
        yield text.separator.join(cells) + end


def _safe_lines(text: _Text, edits: Edits) -> Iterator[str]:
    formulas = 0
    for row in edits.applied_to(text.rows):
        cells, end = text.edited(row)
        for position, cell in enumerate(cells) if _SUSPECT.search("".join(cells)) else ():
            if is_formula(cell) and not is_number(cell.strip()):
                cells[position], formulas = re.sub(r'^\s*"?', r"\g<0>'", cell), formulas + 1
        yield text.separator.join(cells) + (end if end.endswith(("\n", "\r")) else end + text.newline)
    tell_of_formulas(formulas)


def tell_of_formulas(count: int) -> None:
    if count:
        note(f"An apostrophe was put before {count:,} of its texts, which a spreadsheet would run as formulas.")
