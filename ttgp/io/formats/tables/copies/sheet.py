"""A copy of a workbook in which only the cells of one sheet's XML are edited.

openpyxl writes a workbook anew from what it understands of it, which loses charts, pictures and the stored values of
all formulas.
"""

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape, unescape
from zipfile import ZIP_DEFLATED, ZipFile

from ttgp.errors import InputError
from ttgp.io.formats.tables.copies.edits import Cell, Edits, New, Row
from ttgp.io.formats.tables.rows import Rows
from ttgp.io.formats.tables.workbook import SHEET_ROWS
from ttgp.io.options import note
from ttgp.model.names import listing


def _element(name: str) -> re.Pattern[str]:
    """Return the pattern of an element that is never nested. Its groups are the attributes and the content."""
    return re.compile(rf"<(?:\w+:)?{name}(\s[^>]*?)?(?:/>|>(.*?)</(?:\w+:)?{name}>)", re.DOTALL)


_DATA, _ROW, _CELL, _FORMULA, _MERGES = map(_element, ("sheetData", "row", "c", "f", "mergeCells"))
_REFERENCE = re.compile(r"(?<![\w.])\$?[A-Z]{1,3}(\$?)(\d+)(?![\w(])")
_ANCHORED = {
    "hyperlinks": "links",
    "conditionalFormatting": "conditional formats",
    "dataValidations": "validations",
    "tableParts": "table ranges",
    "autoFilter": "filters",
    "drawing": "charts",
    "legacyDrawing": "comments",
}
_BOOK = "xl/workbook.xml"
_MACROS = "application/vnd.ms-excel.sheet.macroEnabled.main+xml"
_NO_MACROS = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml"


class _Stored(NamedTuple):
    """A cell or a row: its attributes bar its reference, and its content."""

    attributes: str = ""
    content: str = ""


def _attribute(attributes: str | None, name: str) -> str:
    found = re.search(rf"""\s{name}=["']([^"']*)""", attributes or "")
    return found[1] if found else ""


def _without(attributes: str | None, *names: str) -> str:
    return re.sub(rf"""\s(?:{"|".join(names)})=["'][^"']*["']""", "", attributes or "")


def _reference(line: int, position: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(position + 1)}{line}"


class _Sheet:
    """The rows and cells of a worksheet's XML."""

    def __init__(self, xml: str, texts: Rows, is_1904: bool) -> None:
        from openpyxl.utils import column_index_from_string, range_boundaries

        data = _DATA.search(xml)
        assert data is not None
        self.before, self.after = xml[: data.start(2)], xml[data.end(2) :]
        self._prefix, self._is_1904 = data[0][1 : data[0].index("sheetData")], is_1904
        self._texts = dict(zip(texts.lines, texts.cells, strict=True))
        self.rows: dict[int, str] = {}
        self.cells: dict[int, dict[int, _Stored]] = {}
        line = 0
        for row in _ROW.finditer(data[2]):
            line, position = int(_attribute(row[1], "r") or line + 1), -1
            self.rows[line], self.cells[line] = _without(row[1], "r", "spans"), {}
            for cell in _CELL.finditer(row[2] or ""):
                letters = _attribute(cell[1], "r").rstrip("0123456789")
                position = column_index_from_string(letters) - 1 if letters else position + 1
                self.cells[line][position] = _Stored(_without(cell[1], "r"), cell[2] or "")
        merges = _MERGES.search(self.after)
        self.merges = {ref: range_boundaries(ref) for ref in re.findall(r'ref="([^"]+)"', merges[0] if merges else "")}
        self.frozen, self.has_moved = 0, False

    def unshare_formulas(self) -> None:
        """Spell out the formulas that cells take from another, since that one may move or be filled."""
        from openpyxl.formula.translate import Translator

        first: dict[str, Translator] = {}
        for line, cells in self.cells.items():
            for position, cell in cells.items():
                if (formula := _FORMULA.search(cell.content)) and _attribute(formula[1], "t") == "shared":
                    own, index = _reference(line, position), _attribute(formula[1], "si")
                    if formula[2]:
                        first[index] = Translator(f"={unescape(formula[2], {'&quot;': chr(34)})}", own)
                    text = escape(first[index].translate_formula(own)[1:])
                    content = cell.content.replace(formula[0], self._tag("f", "", text))
                    cells[position] = cell._replace(content=content)

    def unmerge(self, lines: Sequence[int], numbers: Mapping[int, int]) -> None:
        """Give each row of data the cell that was merged over it. Other merges go where their rows do."""
        first, last, kept = min(lines), max(lines), []
        for left, top, right, bottom in self.merges.values():
            if top <= last and bottom >= first:
                for line in range(top + 1, bottom + 1):
                    self.cells.setdefault(line, {})[left - 1] = self.at(Cell(top, left - 1))
            elif top in numbers and bottom in numbers:
                ends = _reference(numbers[top], left - 1), _reference(numbers[bottom], right - 1)
                kept.append(self._tag("mergeCell", f' ref="{":".join(ends)}"', ""))
        self.after = _MERGES.sub(self._tag("mergeCells", "", "".join(kept)) if kept else "", self.after)

    def at(self, cell: Cell | None) -> _Stored:
        return _Stored() if cell is None else self.cells.get(cell.line, {}).get(cell.position, _Stored())

    def written(self, row: Row, number: int, first: int | None) -> str:
        """Return a row of the copy. If rows move, ``first`` is the first line of the data."""
        own = self.cells.get(row.line, {}) if row.is_copy else {}
        cells = {k: self._moved(cell, Cell(row.line, k), Cell(number, k), first) for k, cell in own.items()}
        for k, change in row.changes.items():
            if isinstance(change, Cell):
                cells[k] = self._moved(self.at(change), change, Cell(0, k), first)
            elif not (change.kind == "date" and k in own and self._is_date(Cell(row.line, k))):
                cells[k] = self._new(change, own.get(k))
        content = "".join(self._tag("c", f' r="{_reference(number, k)}"{a}', c) for k, (a, c) in sorted(cells.items()))
        is_there = content or (row.is_copy and row.line in self.rows)
        return self._tag("row", f' r="{number}"{self.rows.get(row.line, "")}', content) if is_there else ""

    def _moved(self, cell: _Stored, old: Cell, new: Cell, first: int | None) -> _Stored:
        """A formula of its own row follows that. One that reads other rows of the data gives way to its value."""
        formula = None if first is None else _FORMULA.search(cell.content)
        if formula is None or first is None:
            return cell
        text = formula[2] or ""
        lines = [(int(line), bool(is_fixed)) for is_fixed, line in _REFERENCE.findall(text)]
        is_local = all(line < first or (line == old.line and not is_fixed) for line, is_fixed in lines)
        if (
            is_local
            and new.line
            and not _attribute(formula[1], "t")
            and not ("!" in text and old != new)
            and '"' not in text
        ):
            moved = _REFERENCE.sub(lambda m: m[0].replace(m[2], str(new.line)) if int(m[2]) >= first else m[0], text)
            return cell._replace(content=cell.content.replace(formula[0], self._tag("f", formula[1] or "", moved)))
        self.frozen += 1
        return cell._replace(content=cell.content.replace(formula[0], ""))

    def _is_text(self, cell: Cell | None) -> bool:
        return _attribute(self.at(cell).attributes, "t") in ("s", "str", "inlineStr", "d")

    def _is_date(self, cell: Cell | None) -> bool:
        """Tell whether a cell is a number that is shown as a date."""
        if cell is None or self._is_text(cell):
            return False
        return bool(re.match(r"\d{4}-", next(iter(self._texts.get(cell.line, [])[cell.position :]), "")))

    def _new(self, new: New, old: _Stored | None) -> _Stored:
        from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, to_excel

        styles = [_attribute(each.attributes, "s") for each in (old or _Stored(), self.at(new.like))]
        style = next((f' s="{index}"' for index in styles if index), "")
        if not new.text:
            return _Stored(style)
        if new.kind == "number" and not self._is_text(new.like):
            return _Stored(style, self._tag("v", "", new.text.replace(",", ".")))
        if new.kind == "date" and self._is_date(new.like):
            with suppress(ValueError):  # Another calendar has dates that a spreadsheet has not.
                days = to_excel(
                    datetime.datetime.fromisoformat(new.text), MAC_EPOCH if self._is_1904 else WINDOWS_EPOCH
                )
                return _Stored(style, self._tag("v", "", repr(days)))
        text = self._tag("t", "", escape(ILLEGAL_CHARACTERS_RE.sub("", new.text)))
        return _Stored(f'{style} t="inlineStr"', self._tag("is", "", text))

    def _tag(self, name: str, attributes: str, content: str) -> str:
        name = self._prefix + name
        return f"<{name}{attributes}>{content}</{name}>" if content else f"<{name}{attributes}/>"


def _edited_xml(sheet: _Sheet, edits: Edits) -> Iterator[str]:
    rows = list(edits.applied_to(range(1, max(sheet.rows) + 1)))
    if len(rows) > SHEET_ROWS:
        raise InputError(f"It would have {len(rows):,} rows, more than a worksheet holds. Write .csv or .nc instead.")
    numbers = {row.line: number for number, row in enumerate(rows, start=1)}
    has_moved = sheet.has_moved = any(row.line != number or not row.is_copy for number, row in enumerate(rows, start=1))
    formulas = (sheet.at(Cell(row.line, k)).content for row in rows for k in row.changes)
    if has_moved or any(map(_FORMULA.search, formulas)):
        sheet.unshare_formulas()
    if has_moved:
        sheet.unmerge(edits.lines, numbers)
        if anchored := [title for name, title in _ANCHORED.items() if re.search(rf"<(\w+:)?{name}\b", sheet.after)]:
            note(f"Rows were sorted or added, but the sheet's {listing(anchored)} keep their old cells.")
    if any(row is not None and not row.is_copy for row in edits.others.values()):  # Excel checks a table's headings.
        sheet.after = _element("tableParts").sub("", sheet.after)
    width = max(max([*row.changes, *sheet.cells.get(row.line, ())], default=0) for row in rows)
    yield re.sub(r'(<(?:\w+:)?dimension ref=")[^"]*', rf"\g<1>A1:{_reference(len(rows), width)}", sheet.before)
    first = min(edits.lines) if has_moved else None
    for number, row in enumerate(rows, start=1):
        yield sheet.written(row, number, first)
    yield sheet.after
    if sheet.frozen:
        note(f"Rows moved, so {sheet.frozen:,} formulas gave way to their values. --values-only keeps them.")


def write_sheet(path: Path, texts: Rows, edits: Edits, draft: Path) -> None:
    """Write the edited workbook. Its other parts keep their bytes."""
    with ZipFile(path) as source, ZipFile(draft, "w", ZIP_DEFLATED) as target:
        book = source.read(_BOOK).decode()
        sheet = _Sheet(source.read(texts.part).decode(), texts, bool(re.search(r'date1904="(1|true)"', book)))
        parts = {texts.part: "".join(_edited_xml(sheet, edits))}
        # The chain lists the cells that have formulas, and Excel makes it anew if there is none.
        dropped = [name for name in source.namelist() if re.search(r"calcChain|vbaProject", name)]
        if any("vbaProject" in name for name in dropped):
            note("The output lacks the macros, which an .xlsx file cannot hold.")
        for name in ("[Content_Types].xml", "xl/_rels/workbook.xml.rels"):
            listed = re.sub(r"<[^<>]*(calcChain|vbaProject)[^<>]*/>", "", source.read(name).decode())
            parts[name] = listed.replace(_MACROS, _NO_MACROS)
        if any("calcChain" in name for name in dropped):  # Formulas may read the cells that were filled.
            parts[_BOOK] = re.sub(r"<(?:\w+:)?calcPr\b(?![^>]*fullCalcOnLoad)", r'\g<0> fullCalcOnLoad="1"', book)
        others = [name for name in source.namelist() if name != texts.part and name.endswith(".xml")]
        reading = re.compile(rf"{re.escape(escape(texts.sheet))}('|&apos;)?!".encode())
        if sheet.has_moved and any(reading.search(source.read(name)) for name in others):
            note(f"Rows were sorted or added, but what refers to the sheet {texts.sheet!r} names its old cells.")
        for member in source.infolist():
            if member.filename not in dropped:
                target.writestr(member, parts.get(member.filename) or source.read(member.filename))
