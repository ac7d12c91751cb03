"""A table as columns of numbers, dates or labels."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.formats.tables.layout import MISSING, find_layout, split_heading, split_unit
from ttgp.io.formats.tables.rows import Rows
from ttgp.io.options import ReadOptions, note
from ttgp.io.text.dates import from_serial_days, split_date, split_digits, to_dates
from ttgp.io.text.numbers import choose_mark, is_number, marks_shown, parse_numbers
from ttgp.model.names import find_name, folded, match_name, role_of

_SPREADSHEET_ERRORS = frozenset(["#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"])
_LABEL_CHARACTERS = 2**25  # An array gives every label the room of the longest.
_DEFUSED = re.compile(r"^'(?=[-=+@])")
_NAMES_LIKE_GAPS = frozenset(["NA", "Na", "NAN", "Nan", "NAT", "Nat"])  # Among labels: Namibia, a Thai province, Natal.
_WHOLE = re.compile(r"(\d+)(\.0+)?")
_DATE_HEADING = re.compile(r"\b(date|datum|fecha|yyyymm(dd)?(hh)?)\b")


@dataclass(frozen=True)
class Column:
    """Row i holds ``levels[codes[i]]``, or nothing where the code is -1. Levels are distinct and sorted.

    A column that cannot be read carries its ``problem``, which matters only if the column is used. ``typed`` holds
    the distinct texts of its cells, and each row's index into them.
    """

    name: str
    kind: Literal["number", "date", "label"]
    levels: NDArray[Any]
    codes: NDArray[np.intp]
    attrs: Mapping[str, str] = field(default_factory=dict)
    problem: str | None = None
    typed: tuple[list[str], NDArray[np.intp]] | None = None

    @property
    def tidy(self) -> NDArray[Any]:
        """The levels, with whole numbers such as years as integers."""
        levels = self.levels
        if (
            self.kind == "number"
            and not self.problem
            and np.abs(levels).max(initial=0) < 2**53
            and (levels == np.round(levels)).all()
        ):
            return levels.astype(np.int64)
        return levels

    def as_labels(self) -> "Column":
        """Return the column as the names that were typed, so that ``007`` and ``NA`` stay what they are."""
        if self.typed is None:
            return self
        texts, codes = self.typed
        is_named = np.array([text in _NAMES_LIKE_GAPS for text in texts], dtype=bool)
        is_named[codes[self.codes >= 0]] = True
        names = [found[1] if (found := _WHOLE.fullmatch(text)) else text for text in compress(texts, is_named.tolist())]
        return with_levels(
            Column(self.name, "label", self.levels, _recode(codes, is_named), self.attrs), _labels(names)
        )

    def by_row(self) -> NDArray[Any]:
        """Return each row's value: NaN where a row has no number, and empty text where it has no date or label."""
        if (self.codes >= 0).all():
            return self.tidy[self.codes]
        is_numeric = self.kind == "number" and not self.problem
        padded = np.append(self.levels, np.nan) if is_numeric else np.append(self.levels.astype(str).astype(object), "")
        return padded[self.codes]


@dataclass(frozen=True)
class Table:
    """Columns by name, the line of the file on which each row stands, and how the file spelled them.

    ``parts`` tells of each column that was joined into one of dates which field of a date it held.
    """

    columns: dict[str, Column]
    lines: Sequence[int]
    headings: Mapping[str, str]
    separator: str | None
    decimal: str
    parts: Mapping[str, str] = field(default_factory=dict)

    def having(self, *columns: Column) -> "Table":
        """Return the table with these columns, in place of any of their names."""
        return replace(self, columns=self.columns | {column.name: column for column in columns})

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


def to_table(rows: Rows, described: Mapping[str, Mapping[str, str]], options: ReadOptions) -> Table:
    """Return the typed columns of some rows. ``described`` gives attributes by column name."""
    layout = find_layout(rows)
    typed = [_distinct_texts(cells) for cells in layout.columns]
    texts = [_without_gaps(*each, options) for each in typed]
    bare = [split_unit(levels) for levels, _ in texts]
    marks = [marks_shown(levels) for levels, _ in bare]
    in_table, has_headings = set().union(*marks), any(layout.headings)
    columns: dict[str, Column] = {}
    headings = {}
    for index, (name, unit) in enumerate(_names_and_units(layout.headings)):
        (levels, typed_unit), codes = bare[index], texts[index][1]
        if not layout.headings[index] and (not levels or (has_headings and _counts_rows(levels, codes))):
            continue
        if name in columns:
            raise InputError(f"Two columns are named {name!r}. Give each its own name.")
        headings[name] = layout.headings[index] or name
        attrs = dict(described.get(headings[name], {}))
        if unit := unit or layout.units[index] or typed_unit:
            attrs["units"] = unit
        own = replace(options, calendar=options.calendar or attrs.pop("calendar", None))
        attrs.pop("calendar", None)
        raw = Column(name, _kind_of(name, levels), np.array(levels, dtype=object), codes, attrs, None, typed[index])
        try:
            mark = options.decimal
            if raw.kind == "number" and mark is None:
                mark = choose_mark(levels, marks[index], in_table, rows.separator)
            columns[name] = _parsed(raw, mark or "point", own, layout.lines)
        except InputError as error:
            columns[name] = replace(raw, problem=str(error))
    has_commas = (options.decimal or next(iter(in_table), None)) == "comma" and len(in_table) < 2
    return Table(columns, layout.lines, headings, rows.separator, "," if has_commas else ".")


def _names_and_units(headings: list[str]) -> list[tuple[str, str]]:
    headings = [_DEFUSED.sub("", heading) or f"column{index}" for index, heading in enumerate(headings, 1)]
    split = [split_heading(heading) for heading in headings]
    counts = Counter(name for name, _ in split)
    return [pair if counts[pair[0]] == 1 else (whole, "") for pair, whole in zip(split, headings, strict=True)]


def _counts_rows(levels: list[str], codes: NDArray[np.intp]) -> bool:
    return len(levels) == len(codes) and all(level.isdigit() for level in levels)


def _distinct_texts(cells: Sequence[str]) -> tuple[list[str], NDArray[np.intp]]:
    """Return the distinct texts, so that each is parsed once, and each row's index into them."""
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    return [text.strip() for text in distinct], codes


def _without_gaps(
    texts: list[str], codes: NDArray[np.intp], options: ReadOptions
) -> tuple[list[str], NDArray[np.intp]]:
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
        is_named = _DATE_HEADING.search(folded(name)) or role_of(name, {}) == "time" or folded(name) in ("day", "month")
        return "date" if is_named and numbers and all(map(split_digits, sample)) else "number"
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
        return raw.as_labels()
    if raw.kind == "date":
        stamps = [split_date(text) or split_digits(text) for text in texts]
        refuse([stamp is None for stamp in stamps], "a date")
        return with_levels(raw, to_dates([stamp for stamp in stamps if stamp], options.date_order, options.calendar))
    numbers = parse_numbers(texts, mark)
    refuse(~np.isfinite(numbers), "a finite number")
    kept = ~np.isin(numbers, parse_numbers(options.missing, "point"))
    raw, numbers = replace(raw, codes=_recode(raw.codes, kept)), numbers[kept]
    if _DATE_HEADING.search(folded(raw.name)) and (days := from_serial_days(numbers, raw.name)) is not None:
        return with_levels(replace(raw, kind="date"), days)
    return with_levels(raw, numbers)


def _labels(texts: list[str]) -> NDArray[Any]:
    """Give labels that differ only in case, spaces or a full stop the spelling that came first."""
    if len(texts) * max(map(len, texts), default=0) > _LABEL_CHARACTERS:
        raise InputError("the labels are too many and too long. Leave that column out.")
    spellings: dict[str, str] = {}
    labels = [spellings.setdefault(folded(text).rstrip("."), _DEFUSED.sub("", text)) for text in texts]
    return np.array(labels, dtype=str)


def with_levels(raw: Column, values: NDArray[Any]) -> Column:
    """Return a column with new values for its levels, which are sorted and merged where equal."""
    keys = values
    if raw.kind == "label":  # Station 9 comes before station 10.
        keys = np.array([label.rjust(20) if label.isdigit() else folded(label) for label in values.tolist()], dtype=str)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return replace(raw, levels=values[first], codes=np.append(inverse, -1)[raw.codes])
