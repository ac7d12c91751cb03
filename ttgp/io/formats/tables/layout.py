"""Where the header, the units and the data lie among a table's rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest

from ttgp.errors import InputError
from ttgp.io.formats.tables.rows import MOST_CELLS, Rows, check_size
from ttgp.io.options import note
from ttgp.io.sites import is_identifier
from ttgp.io.text.dates import split_date, split_digits
from ttgp.io.text.headings import is_unit, names_times
from ttgp.io.text.limits import split_limit
from ttgp.io.text.numbers import is_number
from ttgp.model.names import find_name, folded

MISSING = frozenset(["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "missing"])
MISSING |= {"-", "--", "–", "—", "?", "."}

_HEADER_ROWS = 200  # Instruments write long preambles, but none so long.
_YEARS = range(1800, 2101)
_LEAST_NUMBERED = 3  # At least this many headings must be years or digits of dates. Fewer are as likely a row of data.
_PREFIXED = re.compile(r"(?P<prefix>[^\W\d]\w*?[_ .]|[^\W\d]{1,4}|)(?P<date>\d{4}[-\d./_]*)(?: \[\w+\])?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?")


@dataclass(frozen=True)
class Placement:
    """Where a table's parts lie in its file.

    Attributes
    ----------
    header, units : int
        Their lines, or 0.
    repeated : list of int
        The lines that repeat the header.
    shift : int
        The cells before the header's first heading, such as a lone ``#``.
    positions : list of int
        The position of each column in its lines.
    dated : list of int
        The positions that dates head. They became a first column of dates and a last of values, one below another.
    """

    header: int
    units: int
    repeated: Sequence[int]
    shift: int
    positions: Sequence[int]
    dated: Sequence[int] = ()


@dataclass(frozen=True)
class Layout:
    """Columns of text under their headings. A heading is empty where the file gives none."""

    headings: list[str]
    units: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    placement: Placement


def find_layout(rows: Rows, named: Sequence[str]) -> Layout:
    """Set titles, comments and footnotes aside, and return the rest by column. ``named`` ones stay columns."""
    if not rows.cells:
        raise InputError("It is empty.")
    valued = _valued_columns(rows.cells)
    if not valued:
        raise InputError("It has no rows of numbers. Expected a header, then one row for each cell of the grid.")
    header, units, start = _find_header(rows, valued)
    end = _end_of_data(rows, start, valued)
    kept = [i for i in range(start, end) if not _is_comment(rows.cells[i], valued) and rows.cells[i] != header]
    if not kept:
        raise InputError("It has no rows of numbers below its header.")
    columns = list(zip_longest(*(rows.cells[i] for i in kept), fillvalue=""))
    lines = [rows.lines[i] for i in kept]
    if header:
        _refuse_overflow(columns[len(header) :], lines, len(header))
    width = max(len(columns), len(header))
    columns += [("",) * len(lines)] * (width - len(columns))
    line = start - 1 - bool(units)
    repeated = [rows.lines[i] for i in range(start, end) if rows.cells[i] == header]
    shift = len(rows.cells[line]) - len(header) if header else 0
    while width > len(header) and not any(cell.strip() for cell in columns[width - 1]):
        width -= 1
    placement = Placement(
        rows.lines[line] if header else 0, rows.lines[start - 1] if units else 0, repeated, shift, range(width)
    )
    units = [unit.strip("()[]-") for unit in _padded(units, width)]
    layout = Layout(_padded(header, width), units, columns[:width], lines, placement)
    # Beside a column of times, dates in the header name its series, as for forecasts.
    if any(map(names_times, header)) or any(find_name(name, _dated_names(layout.headings)) for name in named):
        return layout
    top = rows.cells[:_HEADER_ROWS]
    if _has_dates(header, valued) and _dated_header(top, valued):
        return _melted(layout, {c: heading for c, heading in enumerate(layout.headings) if _is_date(heading)})
    dates = _numbered_dates(layout.headings)
    return _melted(layout, dates) if dates and not _date_columns(top[start:]) else layout


def _dated_names(headings: list[str]) -> list[str]:
    return [headings[c] for c in _numbered_dates(headings)]


def _numbered_dates(row: list[str]) -> dict[int, str]:
    """Return the years or dates in a header such as ``site,2001,2002,2003`` or ``id,X2020.01.01,...``, by position."""
    found = {c: match for c, cell in enumerate(row) if (match := _PREFIXED.fullmatch(cell.strip()))}
    texts = {c: match["date"].replace("_", "-") for c, match in found.items()}
    if len(found) < _LEAST_NUMBERED or len(found) == len(row) or len({match["prefix"] for match in found.values()}) > 1:
        return {}
    if any(is_number(cell.strip()) for c, cell in enumerate(row) if c not in found):
        return {}
    if all(len(text) == len("yyyy") for text in texts.values()):
        keys = [(int(text),) if int(text) in _YEARS else () for text in texts.values()]
    else:
        stamps = [split_date(text) or split_digits(text) for text in texts.values()]
        keys = [stamp[1:5] if stamp else () for stamp in stamps]  # type: ignore[misc]
    is_ordered = all(a < b for a, b in pairwise(keys)) or all(a > b for a, b in pairwise(keys))
    return texts if all(keys) and is_ordered else {}


def _is_date(cell: str) -> bool:
    return not is_number(cell.strip()) and split_date(cell) is not None


def _has_dates(row: list[str], valued: list[int]) -> bool:
    return sum(_is_date(row[c]) for c in valued if c < len(row)) > 1


def _melted(layout: Layout, dates: dict[int, str]) -> Layout:
    """Return a table that has a column for each date as one with a row for each value."""
    dated = list(dates)
    others = [c for c in range(len(layout.headings)) if c not in dated]
    # Row numbers would no longer be known as such, once they are repeated. With nothing else, they name the rows.
    others = [
        c for c in others if layout.headings[c] or not all(x.strip().isdigit() for x in layout.columns[c])
    ] or others
    check_size("cells", (len(others) + 2) * len(dated) * len(layout.lines), MOST_CELLS)
    times = tuple(dates[c] for c in dated for _ in layout.lines)
    axis = "year" if all(len(text) == len("yyyy") for text in dates.values()) else "date"
    values = tuple(cell for c in dated for cell in layout.columns[c])
    return Layout(
        [axis, *(layout.headings[c] or "station" * (len(others) == 1) for c in others), "value"],
        ["", *(layout.units[c] for c in others), layout.units[dated[0]]],
        [times, *(layout.columns[c] * len(dated) for c in others), values],
        layout.lines * len(dated),
        replace(layout.placement, positions=[dated[0], *others, dated[0]], dated=dated),
    )


def _padded(cells: list[str], width: int) -> list[str]:
    return [" ".join(cell.split()) for cell in cells[:width]] + [""] * (width - len(cells))


def _is_value(cell: str) -> bool:
    return is_number(cell.strip()) or split_date(cell) is not None or split_limit(cell.strip()) is not None


def _is_word(row: list[str], column: int) -> bool:
    return column < len(row) and folded(row[column]) not in MISSING and not _is_value(row[column])


def _is_comment(row: list[str], valued: list[int]) -> bool:
    # A label or a spreadsheet error may begin with # too, but then values follow it.
    is_marked = "#" in row[0] and row[0].lstrip()[0] == "#"
    return is_marked and not (len(row) > valued[-1] > 0 and _is_value(row[valued[-1]]))


def _valued_columns(cells: list[list[str]]) -> list[int]:
    """Return the columns that hold numbers or dates, judged on the lower half of the table."""
    lower = [row for row in cells[len(cells) // 2 :: max(1, len(cells) // 400)] if not row[0].startswith("#")]
    return [
        column
        for column, texts in enumerate(zip_longest(*lower, fillvalue=""))
        if sum(map(_is_value, texts)) > sum(_is_word(row, column) for row in lower)
    ]


def _find_header(rows: Rows, valued: list[int]) -> tuple[list[str], list[str], int]:
    """Return the header, the row of units and the index of the first row of data."""
    top = rows.cells[:_HEADER_ROWS]
    is_data = [sum(c < len(row) and _is_value(row[c]) for c in valued) > len(valued) / 2 for row in top]
    first_run = next((i for i in range(len(top)) if all(is_data[i : i + 3])), len(top))
    worded = [i for i, row in enumerate(top[:first_run]) if _may_be_header(row, valued, top[i + 1 :])]
    if not any(len(top[i]) > valued[-1] for i in worded):
        worded += _numbered_header(top, valued) or _dated_header(top, valued) or _header_of_years(top)
    widest = max((min(len(top[i]), valued[-1] + 1) for i in worded), default=0)
    worded = [i for i in worded if len(top[i]) >= widest]
    worded = [i for i in worded if not top[i][0].startswith("#")] or worded
    if not worded:
        first = is_data.index(True) if any(is_data) else 0
        row, below = top[first], top[first + 1 :]
        is_headed = any(is_identifier(cell) and not any(cell in other for other in below) for cell in row)
        if below and (is_headed or any(_is_word(row, c) for c in valued)):
            raise InputError(
                f"Line {rows.lines[first]} mixes names and numbers. Expected a header, then one row for each cell "
                "of the grid, with a column for each coordinate and one for the value; or dates as headings."
            )
        return [], [], first
    index = top.index(top[worded[-1]])  # Files that were joined repeat their header.
    if index - 1 in worded and _is_units(top[index], valued):
        index -= 1
    header = list(top[index])
    if header[0].startswith("# "):  # As numpy.savetxt writes it.
        header[0] = header[0][2:]
    elif header[0] == "#" and rows.separator == " ":
        del header[0]
    following = top[index + 1] if index + 1 < len(top) else []
    if _is_units(following, valued):
        return header, following, index + 2
    return header, [], index + 1


def _may_be_header(row: list[str], valued: list[int], below: list[list[str]]) -> bool:
    """A header has words above the values. Above a lone column of values, so has a row with a typing error."""
    # pandas and R leave the heading of their row numbers empty.
    named = [c for c in valued if c < max(2, len(row)) and (c > 0 or row[0].strip())]
    if len(valued) == 1:
        labels = [c for c, cell in enumerate(row) if c not in valued and cell.strip()]
        if any(other != row and other[c : c + 1] == [row[c]] for c in labels for other in below):
            return False
    return bool(named) and all(_is_word(row, c) for c in named)


def _numbered_header(top: list[list[str]], valued: list[int]) -> list[int]:
    """Return the row, if there is one, that heads a column of times and then stations with names such as 007."""
    time = valued[0]
    first = next((i for i, row in enumerate(top) if time < len(row) and _is_value(row[time])), 0)
    for index, row in enumerate(top[:first]):
        names = [row[c] for c in valued[1:] if row[c].strip()] if len(row) > valued[-1] else []
        is_dated = _is_date(top[first][time])
        is_full = len(names) > (len(valued) - 1) / 2 and not row[0].startswith("#")
        if is_full and (names_times(row[time]) or (is_dated and not re.search(r"\d", row[time]))):
            return [index]
    return []


def _dated_header(top: list[list[str]], valued: list[int]) -> list[int]:
    """Return any row that heads columns of values with dates, if no date stands in those or in the first column."""
    first = next((i for i, row in enumerate(top[:-1]) if _has_dates(row, valued)), None)
    if first is None:
        return []
    dated = [0, *(c for c, cell in enumerate(top[first]) if _is_date(cell))]
    return [] if _date_columns(top[first + 1 :]).intersection(dated) else [first]


def _header_of_years(top: list[list[str]]) -> list[int]:
    """Return the row that heads columns of values with years or digits of dates, if only one looks so."""
    found = [i for i, row in enumerate(top[:-1]) if _numbered_dates(row)]
    return found if len(found) == 1 and not _date_columns(top[found[0] + 1 :]) else []


def _date_columns(rows: list[list[str]]) -> set[int]:
    """Return the columns that hold dates. Where rows have numbers, those without do not count: they may be notes."""
    return {c for row in list(filter(_has_numbers, rows)) or rows for c, cell in enumerate(row) if _is_date(cell)}


def _has_numbers(row: list[str]) -> bool:
    return any(is_number(cell.strip()) or split_limit(cell.strip()) for cell in row)


def _is_units(row: list[str], valued: list[int]) -> bool:
    cells = [row[c].strip() for c in valued if c < len(row) and row[c].strip()]
    # A 1 may be a unit, but beside nothing else than gaps it is the first coordinate.
    is_first = "1" in cells and all(cell == "1" or folded(cell) in MISSING or cell[0] == "#" for cell in cells)
    if not cells or is_first or any(cell != "1" and _is_value(cell) for cell in cells):
        return False
    return sum(map(is_unit, cells)) >= len(cells) / 2


def _end_of_data(rows: Rows, start: int, valued: list[int]) -> int:
    end = len(rows.cells)
    while end > start:
        row = rows.cells[end - 1]
        # In a column of labels, such a word may be one more label.
        is_whole = all(c < len(row) and _is_value(row[c]) for c in valued)
        is_total = not is_whole and any(_TOTAL.fullmatch(folded(cell)) for cell in row)
        # A remark is a lone text, or has dates where the table has none, as in "Exported,2024-03-01".
        is_remark = len(valued) > 1 and not is_whole and not _has_numbers(row)
        if dates := {c for c, cell in enumerate(row) if _is_date(cell)}:
            is_remark = is_remark and dates.isdisjoint(_date_columns(rows.cells[start:end][-_HEADER_ROWS:]))
        else:
            is_remark = is_remark and sum(bool(cell.strip()) for cell in row) == 1
        if not (is_total or is_remark):
            break
        if not _is_comment(row, valued):
            note(f"Line {rows.lines[end - 1]} was left out as a {'total' if is_total else 'footnote'}.")
        end -= 1
    return end


def _refuse_overflow(beyond: list[tuple[str, ...]], lines: list[int], width: int) -> None:
    for column in beyond:
        row = next((i for i, cell in enumerate(column) if cell.strip()), None)
        if row is not None:
            raise InputError(
                f"Line {lines[row]} has more cells than the {width} of the header. "
                "If it has decimal commas, separate the cells by semicolons or tabs."
            )
