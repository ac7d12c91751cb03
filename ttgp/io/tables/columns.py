"""A table as columns of numbers, dates or labels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.options import ReadOptions, note
from ttgp.io.tables.dates import from_serial_days, hours_of_day, split_date, to_dates
from ttgp.io.tables.layout import MISSING, find_layout, split_heading, split_unit
from ttgp.io.tables.metadata import read_metadata
from ttgp.io.tables.numbers import choose_mark, is_number, marks_shown, parse_numbers
from ttgp.io.tables.rows import read_rows
from ttgp.model.dates import as_durations
from ttgp.model.names import find_name, folded, match_name

_SPREADSHEET_ERRORS = frozenset(["#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"])
_DEFUSED = re.compile(r"^'(?=[-=+@])")
_DATE_HEADING = re.compile(r"\b(date|datum|fecha|yyyymmdd)\b")


@dataclass(frozen=True)
class Column:
    """Row i holds ``levels[codes[i]]``, or nothing where the code is -1. Levels are distinct and sorted.

    A column that cannot be read carries its ``problem``, which matters only if the column is used.
    """

    name: str
    kind: Literal["number", "date", "label"]
    levels: NDArray[Any]
    codes: NDArray[np.intp]
    attrs: Mapping[str, str] = field(default_factory=dict)
    problem: str | None = None

    @property
    def tidy(self) -> NDArray[Any]:
        """The levels, with whole numbers such as years as integers."""
        levels = self.levels
        if self.kind == "number" and np.abs(levels).max() < 2**53 and (levels == np.round(levels)).all():
            return levels.astype(np.int64)
        return levels

    def by_row(self) -> NDArray[Any]:
        """Return each row's value: NaN where a row has no number, and empty text where it has no date or label."""
        if (self.codes >= 0).all():
            return self.tidy[self.codes]
        padded = np.append(self.levels, np.nan) if self.kind == "number" else np.append(self.levels.astype(str), "")
        return padded[self.codes]


@dataclass(frozen=True)
class Table:
    """Columns by name, and the line of the file on which each row stands."""

    columns: dict[str, Column]
    lines: Sequence[int]

    def match(self, wanted: str) -> str:
        return find_name(split_heading(wanted)[0], self.columns) or match_name(wanted, self.columns, "column")

    def coordinate(self, name: str) -> Column:
        """Return a column that has a finite value in every row."""
        column = self._readable(name)
        if (column.codes < 0).any():
            line = self.lines[int(np.argmax(column.codes < 0))]
            raise InputError(f"Line {line} has no {name}. Every row needs all of its coordinates.")
        return column

    def values(self, name: str) -> NDArray[np.float64]:
        """Return a column's numbers, with NaN where a row has none."""
        column = self._readable(name)
        if not len(column.levels):
            raise InputError(f"Column {name!r} has no values.")
        if column.kind != "number":
            raise InputError(f"Column {name!r} holds {column.kind}s such as {str(column.levels[0])!r}, not numbers.")
        return np.append(column.levels.astype(np.float64), np.nan)[column.codes]

    def _readable(self, name: str) -> Column:
        column = self.columns[name]
        if column.problem:
            raise InputError(f"In column {name!r}, {column.problem}")
        return column


def read_table(path: Path, options: ReadOptions) -> Table:
    """Read a text table or a workbook."""
    rows = read_rows(path, options)
    layout = find_layout(rows)
    described = read_metadata(path)
    texts = [_distinct_texts(cells, options) for cells in layout.columns]
    bare = [split_unit(levels) for levels, _ in texts]
    marks = [marks_shown(levels) for levels, _ in bare]
    columns: dict[str, Column] = {}
    for index, (name, unit) in enumerate(_names_and_units(layout.headings)):
        (levels, typed_unit), codes = bare[index], texts[index][1]
        if not layout.headings[index] and (not levels or (any(layout.headings) and _counts_rows(levels, codes))):
            continue
        if name in columns:
            raise InputError(f"Two columns are named {name!r}. Give each its own name.")
        attrs = dict(described.get(name, {}))
        if unit := unit or layout.units[index] or typed_unit:
            attrs["units"] = unit
        own = replace(options, calendar=options.calendar or attrs.pop("calendar", None))
        attrs.pop("calendar", None)
        raw = Column(name, _kind_of(name, levels), np.array(levels, dtype=object), codes, attrs)
        try:
            mark = options.decimal
            if raw.kind == "number" and mark is None:
                mark = choose_mark(levels, marks[index], set().union(*marks), rows.separator)
            columns[name] = _parsed(raw, mark or "point", own, layout.lines)
        except InputError as error:
            columns[name] = replace(raw, problem=str(error))
    return _with_times_of_day(Table(columns, layout.lines), options)


def _with_times_of_day(table: Table, options: ReadOptions) -> Table:
    """Read times of day as hours, and add them to the column of dates unless they are named as an axis."""
    columns = dict(table.columns)
    for column in table.columns.values():
        is_clock = column.kind == "label" and not column.problem and all(":" in text for text in column.levels)
        hours = [hours_of_day(text) for text in column.levels] if is_clock else []
        if not hours or None in hours:
            continue
        clock = columns[column.name] = _with_levels(
            replace(column, kind="number", attrs={"units": "h"}), np.array(hours)
        )
        dates = [other for other in columns.values() if other.kind == "date" and not other.problem]
        is_axis = any(find_name(name, [clock.name]) for name in options.axes)
        if len(dates) == 1 and not is_axis and _are_whole_days(dates[0].levels):
            note(f"The times in {clock.name!r} were added to the dates in {dates[0].name!r}.")
            columns[dates[0].name] = _at_hours(dates[0], columns.pop(clock.name))
    return Table(columns, table.lines)


def _are_whole_days(dates: NDArray[Any]) -> bool:
    if dates.dtype == object:
        return not any(date.hour or date.minute or date.second for date in dates)
    return bool((dates == dates.astype("datetime64[D]")).all())


def _at_hours(dates: Column, clock: Column) -> Column:
    complete, count = (dates.codes >= 0) & (clock.codes >= 0), len(clock.levels)
    pairs, inverse = np.unique((dates.codes * count + clock.codes)[complete], return_inverse=True)
    codes = np.full_like(dates.codes, -1)
    codes[complete] = inverse
    days, offsets = dates.levels[pairs // count], as_durations(clock.levels[pairs % count] / 24)
    return _with_levels(
        replace(dates, codes=codes), days + (offsets.astype(object) if days.dtype == object else offsets)
    )


def _names_and_units(headings: list[str]) -> list[tuple[str, str]]:
    headings = [_DEFUSED.sub("", heading) or f"column{index}" for index, heading in enumerate(headings, 1)]
    split = [split_heading(heading) for heading in headings]
    names = [name for name, _ in split]
    return [pair if names.count(pair[0]) == 1 else (whole, "") for pair, whole in zip(split, headings, strict=True)]


def _counts_rows(levels: list[str], codes: NDArray[np.intp]) -> bool:
    return len(levels) == len(codes) and all(level.isdigit() for level in levels)


def _distinct_texts(cells: Sequence[str], options: ReadOptions) -> tuple[list[str], NDArray[np.intp]]:
    """Return the distinct texts that are not missing, so that each is parsed once, and each row's index into them."""
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    texts = [text.strip() for text in distinct]
    lowered = [text.lower() for text in texts]
    errors = _SPREADSHEET_ERRORS.intersection(lowered)
    if errors:
        note(f"Cells with a spreadsheet error ({min(errors).upper()}) were read as missing.")
    absent = MISSING | errors | {text.strip().lower() for text in options.missing}
    present = np.array([text not in absent for text in lowered], dtype=bool)
    return list(compress(texts, present.tolist())), _recode(codes, present)


def _recode(codes: NDArray[np.intp], kept: NDArray[np.bool_]) -> NDArray[np.intp]:
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes]


def _kind_of(name: str, texts: list[str]) -> Literal["number", "date", "label"]:
    sample = texts[:: max(1, len(texts) // 200)]
    numbers = sum(map(is_number, sample))
    stamps = [stamp for stamp in map(split_date, sample) if stamp]
    if numbers == len(sample):
        is_compact = len(stamps) == numbers > 0 and all(0 < s.month < 13 and 0 < s.day < 32 for s in stamps)
        return "date" if is_compact and (_DATE_HEADING.search(folded(name)) or folded(name) == "time") else "number"
    if stamps and len(stamps) >= len(sample) / 2:
        return "date"
    return "number" if numbers >= len(sample) / 2 else "label"


def _parsed(raw: Column, mark: str, options: ReadOptions, lines: Sequence[int]) -> Column:
    texts = list(raw.levels)

    def refuse(bad: Sequence[bool] | NDArray[np.bool_], expected: str) -> None:
        if np.any(bad):
            level = int(np.argmax(bad))
            line = lines[int(np.argmax(raw.codes == level))]
            remedy = "Correct it, or give it to --missing if it marks a gap."
            raise InputError(f"line {line} has {texts[level][:40]!r}, which is not {expected}. {remedy}")

    if raw.kind == "label":
        return _with_levels(raw, _labels(texts))
    if raw.kind == "date":
        stamps = [split_date(text) for text in texts]
        refuse([stamp is None for stamp in stamps], "a date")
        return _with_levels(raw, to_dates([stamp for stamp in stamps if stamp], options.date_order, options.calendar))
    numbers = parse_numbers(texts, mark)
    refuse(~np.isfinite(numbers), "a finite number")
    kept = ~np.isin(numbers, parse_numbers(options.missing, "point"))
    raw, numbers = replace(raw, codes=_recode(raw.codes, kept)), numbers[kept]
    if _DATE_HEADING.search(folded(raw.name)) and (days := from_serial_days(numbers, raw.name)) is not None:
        return _with_levels(replace(raw, kind="date"), days)
    return _with_levels(raw, numbers)


def _labels(texts: list[str]) -> NDArray[Any]:
    """Give labels that differ only in case, spaces or a full stop the spelling that came first."""
    spellings: dict[str, str] = {}
    labels = [spellings.setdefault(folded(text).rstrip("."), _DEFUSED.sub("", text)) for text in texts]
    return np.array(labels, dtype=str)


def _with_levels(raw: Column, values: NDArray[Any]) -> Column:
    keys = np.array([folded(label) for label in values]) if raw.kind == "label" else values
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return replace(raw, levels=values[first], codes=np.append(inverse, -1)[raw.codes])
