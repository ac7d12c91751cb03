"""The cells of a delimited text file, and the limits of every table."""

import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError, TooLargeError
from ttgp.io.errors import damage_as
from ttgp.io.text.decoding import decode

# These limits on a table are about ten times a full worksheet. Parsing one so large takes minutes and gigabytes; larger
# data belongs in NetCDF.
MOST_BYTES = 400_000_000
_MOST_ROWS = 10_000_000
MOST_CELLS = 50_000_000
_MOST_COLUMNS = 25_000  # A table may have this many columns: one for each point of the longest axis, and some more.
_MOST_CHARACTERS = 10_000  # One cell may have this many characters.
_LINE_BYTES = 2**20  # A file is scanned in blocks of this size, each of which must hold the end of a line.
# A cell takes about this much memory while it is read: a short string, and its entries in a row and a column.
_CELL_BYTES = 100
_NOT_MARKS = bytes(set(range(256)) - set(b"\n\r,;\t|"))
_REMEDY = "Save the data as NetCDF or Zarr, or read a part of it."

# Commas come late because they may be decimal marks.
_SEPARATORS = ("\t", ";", "|", ",", " ")
INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_SAMPLE_LINES = 400  # The separator is found from about this many lines, enough to outvote titles and footnotes.


@dataclass(frozen=True)
class Rows:
    """The rows that are not blank, with the line on which each stands.

    A workbook has no separator. It has the ``sheet`` that was read, its ``part`` of the archive, and ``others``.
    """

    cells: list[list[str]]
    lines: list[int]
    separator: str | None = None
    sheet: str = ""
    part: str = ""
    others: Sequence[str] = ()


def check_size(what: str, count: int, limit: int) -> None:
    """Refuse a table that is past one of its limits."""
    if count > limit:
        raise TooLargeError(f"It has more than the {limit:,} {what} that a table may have. {_REMEDY}")


def file_bytes(path: Path) -> bytes:
    """Return the content of a text table, which may be gzipped."""
    with path.open("rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
    check_size("bytes", path.stat().st_size, MOST_BYTES)
    with damage_as("It is damaged"), gzip.open(path) if is_gzipped else path.open("rb") as file:
        _check_limits(iter(lambda: file.read(_LINE_BYTES), b""))
        file.seek(0)
        return file.read()


def text_rows(path: Path, encoding: str | None) -> Rows:
    """Read a text table."""
    lines = io.StringIO(INVISIBLE.sub("", decode(file_bytes(path), encoding)), newline=None).readlines()
    hint = re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE) if lines else None
    if hint:
        lines[0] = "\n"
    separator = hint[1] if hint else _find_separator(lines)
    return without_blanks(_split(lines, separator), separator)


def _check_limits(blocks: Iterable[bytes]) -> None:
    """Count bytes, lines and cells before any is kept, since a small gzip file may unpack to any size."""
    size, lines, cells = 0, 0, 0
    for block in blocks:
        marks = block.translate(None, _NOT_MARKS)
        ends, separators = max(map(marks.count, b"\n\r")), max(map(marks.count, b",;\t|"))
        if not separators and b" " in block:
            is_space = np.frombuffer(block, np.uint8) == ord(" ")
            separators = int(np.count_nonzero(is_space[1:] > is_space[:-1]))
        if len(block) == _LINE_BYTES and not ends:
            check_size("bytes in a line", _LINE_BYTES + 1, _LINE_BYTES)
        size, lines, cells = size + len(block), lines + ends, cells + ends + separators
        check_size("bytes", size, MOST_BYTES)
        check_size("rows", lines, _MOST_ROWS)
        check_size("cells", cells, MOST_CELLS)
    host_backend().require_memory(_CELL_BYTES * cells + 4 * size, "Reading the table", _REMEDY)


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    start = 1
    try:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        for cells in reader:
            yield start, cells
            start = reader.line_num + 1
    except (csv.Error, ValueError) as error:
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


def without_blanks(rows: Iterable[tuple[int, list[str]]], separator: str | None) -> Rows:
    """Return the numbered rows that hold anything."""
    kept, lines, width = [], [], 0
    for line, cells in rows:
        text = "".join(cells)
        if len(text) > _MOST_CHARACTERS and max(map(len, cells)) > _MOST_CHARACTERS:
            raise TooLargeError(f"Line {line} has a cell of over {_MOST_CHARACTERS:,} characters. Is a quote open?")
        if text.strip():
            kept.append(cells)
            lines.append(line)
            width = max(width, len(cells))
            if width > _MOST_COLUMNS or width * len(kept) > MOST_CELLS:  # Short rows are padded later.
                check_size("columns", width, _MOST_COLUMNS)
                check_size("cells", width * len(kept), MOST_CELLS)
    return Rows(kept, lines, separator)
