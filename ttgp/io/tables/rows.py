"""The cells of a delimited text file or a workbook, as text."""

import codecs
import csv
import datetime
import gzip
import io
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ttgp.errors import InputError
from ttgp.io.options import ReadOptions, note
from ttgp.model.names import listing, match_name

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Commas come late because they may be decimal marks.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_SAMPLE_LINES = 400


@dataclass(frozen=True)
class Rows:
    """The rows that are not blank, with the line on which each stands. A workbook has no separator."""

    cells: list[list[str]]
    lines: list[int]
    separator: str | None = None


def read_rows(path: Path, options: ReadOptions) -> Rows:
    """Read a workbook or a text table, whichever the bytes are."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"It is a damaged gzip file ({error}).") from error
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(data, options.sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("It is an old or password-protected Excel workbook. Save it as plain .xlsx or as CSV.")
    return _text_rows(_INVISIBLE.sub("", decode(data, options.encoding)))


def decode(data: bytes, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, else as told, else as UTF-16 or UTF-8, else as Windows-1252."""
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _unmarked_utf16(data)
    try:
        text = data.decode(known) if known else _utf8_or_western(data)
    except LookupError:
        raise InputError(f"--encoding {known} is not a known text encoding. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeError:
        raise InputError(f"It is not {known or 'UTF-8'} text. Name its encoding with --encoding.") from None
    text = text.lstrip("\ufeff").rstrip("\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"It is not a text table: line {line} holds binary data.")
    return text


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _utf8_or_western(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        mostly = data[:1_000_000].decode("utf-8", errors="replace")
        if sum(not letter.isascii() for letter in mostly) > 4 * mostly.count("\ufffd") > 0:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"Line {line} has a byte that is not UTF-8, unlike the rest. Correct it.") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" not in text:
        word = re.findall(r"\w*[^\x00-\x7f]+\w*", text[:100_000]) or ["?"]
        note(f"The file is not UTF-8, so it was read as Windows-1252. If {word[0][:30]!r} is wrong, give --encoding.")
    return text


def _text_rows(text: str) -> Rows:
    lines = io.StringIO(text, newline=None).readlines()
    hint = re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE) if lines else None
    if hint:
        lines[0] = "\n"
    separator = hint[1] if hint else _find_separator(lines)
    return _without_blanks(_split(lines, separator), separator)


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {start} cannot be split into cells ({error}). Is a quote left open?") from None


def _find_separator(lines: list[str]) -> str:
    """Return the first separator that splits most of the lines that hold numbers."""
    stride = max(1, len(lines) // _SAMPLE_LINES)
    sample = [line for line in lines[::stride] if re.search(r"\d", line) and not line.startswith("#")]
    sample = sample[len(sample) // 2 :]  # Titles are at the top.
    header = next((line for line in lines if line.strip()), "")
    for separator in _SEPARATORS:
        split = Counter(len(cells) > 1 for line in sample for _, cells in _split([line], separator))
        if split[True] > split[False] and (separator != " " or len(header.split()) > 1):
            return separator
    return ","


def _without_blanks(rows: Iterable[tuple[int, list[str]]], separator: str | None) -> Rows:
    kept = [(line, cells) for line, cells in rows if "".join(cells).strip()]
    return Rows([cells for _, cells in kept], [line for line, _ in kept], separator)


def _workbook_rows(data: bytes, wanted: str | None) -> Rows:
    sheets = _load_sheets(data, streaming=True)
    if wanted is not None:
        name = match_name(wanted, sheets, "sheet")
    else:
        tables = [name for name, rows in sheets.items() if _holds_a_table(rows)]
        if len(tables) > 1:
            raise InputError(f"Several sheets hold tables: {listing(tables)}. Choose with --sheet NAME.")
        name = tables[0] if tables else max(sheets, key=lambda name: len(sheets[name].cells))
    rows = sheets[name]
    # Merged cells, as pandas writes for a MultiIndex, leave blanks; only the slow reader sees the merges.
    first = min((next(i for i, cell in enumerate(row) if cell.strip()) for row in rows.cells), default=0)
    if any(not row[first] for row in rows.cells[len(rows.cells) // 2 :]):
        return _load_sheets(data, streaming=False)[name]
    return rows


def _holds_a_table(rows: Rows) -> bool:
    return sum(sum(bool(re.match(r"\s*[-+]?\d", cell)) for cell in row) > 1 for row in rows.cells[:200]) > 1


def _load_sheets(data: bytes, *, streaming: bool) -> dict[str, Rows]:
    try:
        import openpyxl
    except ImportError:
        raise InputError("Reading .xlsx needs openpyxl: pip install 'ttgp[excel]'. Or save it as CSV.") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About styles and extensions, which do not matter here.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=streaming, data_only=True)
            return {sheet.title: _sheet_rows(sheet, streaming) for sheet in book.worksheets}
    except MemoryError:
        raise
    except Exception as error:  # A damaged archive fails in zipfile, zlib, the XML parser or openpyxl itself.
        raise InputError(f"It is not a readable .xlsx workbook ({error}).") from error


def _sheet_rows(sheet: Any, streaming: bool) -> Rows:
    if streaming:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    cells = [[_cell_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    for merged in () if streaming else sheet.merged_cells.ranges:
        for row in cells[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = cells[merged.min_row - 1][merged.min_col - 1]
    return _without_blanks(enumerate(cells, start=1), None)


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.16e}"  # Exact, and never mistaken for a number with a thousands mark.
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else _INVISIBLE.sub("", str(value))
