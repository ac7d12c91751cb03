"""A table as columns of numbers, dates or labels, and how those go together."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.formats.tables.layout import Placement
from ttgp.io.text.headings import split_heading
from ttgp.model.names import find_name, folded, match_name

_LABEL_CHARACTERS = 2**25  # A column's labels may take this many characters, when each is padded to the longest.
# This matches the apostrophe that keeps a spreadsheet from running text as a formula.
DEFUSED = re.compile(r"^'(?=[-=+@])")
# Among labels these are names, not gaps: Namibia, a Thai province, and Natal.
_NAMES_LIKE_GAPS = frozenset(["NA", "Na", "NAN", "Nan", "NAT", "Nat"])
_WHOLE = re.compile(r"\A(\d+)\.0+\Z")


@dataclass(frozen=True)
class Column:
    """Row i holds ``levels[codes[i]]``, or nothing where the code is -1. Levels are distinct and sorted.

    A column that cannot be read carries its ``problem``, which matters only if the column is used. ``typed`` holds
    the distinct texts of its cells, and each row's index into them. ``mark`` is the decimal mark of numbers. Dates that
    were moved to standard time have the ``zone`` whose summer time they showed, and its standard offset. A row
    that gives a limit in place of a number has the code -1, and its limit among the (rows,) ``limits`` of that side.
    """

    name: str
    kind: Literal["number", "date", "label"]
    levels: NDArray[Any]
    codes: NDArray[np.intp]
    attrs: Mapping[str, str] = field(default_factory=dict)
    problem: str | None = None
    typed: tuple[list[str], NDArray[np.intp]] | None = None
    mark: str = "point"
    zone: tuple[str, datetime.timedelta] | None = None
    limits: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)

    @property
    def has_values(self) -> bool:
        """Whether any row has a value or a limit."""
        return bool(len(self.levels) or self.limits)

    @property
    def tidy(self) -> NDArray[Any]:
        """The levels, with whole numbers such as years as integers."""
        return self.levels.astype(np.int64) if self.is_whole else self.levels

    @property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers."""
        is_numeric = self.kind == "number" and not self.problem
        return is_numeric and bool(((self.levels == np.round(self.levels)) & (np.abs(self.levels) < 2**53)).all())

    def without_round_off(self) -> "Column":
        """Treat 0.3 and 0.30000000000000004 as one coordinate."""
        if self.kind != "number" or self.problem or len(self.levels) < 2:
            return self
        is_new = np.diff(self.levels, prepend=-np.inf) > 4 * np.finfo(float).eps * np.abs(self.levels).max()
        return replace(self, levels=self.levels[is_new], codes=np.append(np.cumsum(is_new) - 1, -1)[self.codes])

    def as_labels(self) -> "Column":
        """Return the column as the names that were typed, so that ``007`` and ``NA`` stay what they are."""
        if self.typed is None:
            return self
        texts, codes = self.typed
        is_named = np.array([text in _NAMES_LIKE_GAPS for text in texts], dtype=bool)
        is_named[codes[np.any([self.codes >= 0, *map(np.isfinite, self.limits.values())], axis=0)]] = True
        spellings = [_WHOLE.sub(r"\1", text) for text in compress(texts, is_named.tolist())]
        names = _labels(spellings, np.bincount(codes, minlength=len(texts))[is_named])
        return with_levels(replace(self, kind="label", codes=recoded(codes, is_named), problem=None, limits={}), names)

    def by_row(self) -> NDArray[Any]:
        """Return each row's value: NaN where a row has no number, and empty text where it has no date or label."""
        if (self.codes >= 0).all():
            return self.tidy[self.codes]
        is_numeric = self.kind == "number" and not self.problem
        padded = np.append(self.levels, np.nan) if is_numeric else np.append(self.levels.astype(str).astype(object), "")
        return padded[self.codes]


CLOCK = "clock"
"""The field of a `Part` that holds times of day."""


class Part(NamedTuple):
    """A column that was joined into one of dates, and which field of those it held."""

    field: str
    column: Column


@dataclass(frozen=True)
class Table:
    """Columns by name, the line of the file on which each row stands, and how the file spelled them.

    ``positions`` has the index of each of the file's columns among those of its ``placement``. ``parts`` has those
    that were joined into a column of dates.
    """

    columns: dict[str, Column]
    lines: Sequence[int]
    headings: Mapping[str, str]
    separator: str | None
    decimal: str
    placement: Placement
    positions: Mapping[str, int]
    parts: Mapping[str, Part] = field(default_factory=dict)

    @property
    def clock(self) -> Column | None:
        """The column of times of day that was added to the dates."""
        return next((part.column for part in self.parts.values() if part.field == CLOCK), None)

    def having(self, *columns: Column) -> "Table":
        """Return the table with these columns, in place of any of their names."""
        return replace(self, columns=self.columns | {column.name: column for column in columns})

    def match(self, wanted: str) -> str:
        return find_name(split_heading(wanted)[0], self.columns) or match_name(wanted, self.columns, "column")

    def coordinate(self, name: str) -> Column:
        """Return a column that has a finite value in every row."""
        column = self.exact(name)
        if (column.codes < 0).any():
            line = self.lines[int(np.argmax(column.codes < 0))]
            raise InputError(f"Line {line} has no {name}. Every row needs all of its coordinates.")
        return column

    def exact(self, name: str) -> Column:
        """Return a column in which no row has only a limit."""
        column = self._readable(name)
        for side, limits in column.limits.items():
            row = int(np.argmax(np.isfinite(limits)))
            raise InputError(
                f"Line {self.lines[row]} says only that {name} is {side} {limits[row]:g}. "
                "A limit can stand only in the column that is fitted."
            )
        return column

    def numeric(self, name: str) -> Column:
        """Return a column that holds numbers."""
        column = self._readable(name)
        if column.limits and not len(column.levels):
            sides = " or ".join(column.limits)
            raise InputError(
                f"Every value of {name!r} is {sides} its limit, and none says how far. Some must be measured."
            )
        if not len(column.levels):
            raise InputError(f"Column {name!r} has no values.")
        if column.kind != "number":
            raise InputError(f"Column {name!r} holds {column.kind}s such as {str(column.levels[0])!r}, not numbers.")
        return column

    def values(self, name: str) -> NDArray[np.float64]:
        """Return a column's numbers, with NaN where a row has none."""
        column = self.numeric(name)
        return np.append(column.levels.astype(np.float64), np.nan)[column.codes]

    def _readable(self, name: str) -> Column:
        column = self.columns[name]
        if column.problem:
            raise InputError(f"In column {name!r}, {column.problem}")
        return column


def _labels(texts: list[str], counts: NDArray[np.intp]) -> NDArray[Any]:
    """Give labels that differ only in case, spaces or a full stop their commonest spelling, or the first."""
    if len(texts) * max(map(len, texts), default=0) > _LABEL_CHARACTERS:
        raise InputError("the labels are too many and too long. Leave that column out.")
    spellings: dict[str, str] = {}
    keys = [folded(text).rstrip(".") for text in texts]
    for index in np.argsort(-counts, kind="stable").tolist():
        spellings.setdefault(keys[index], DEFUSED.sub("", texts[index]))
    return np.array([spellings[key] for key in keys], dtype=str)


def with_levels(raw: Column, values: NDArray[Any]) -> Column:
    """Return a column with new values for its levels, which are sorted and merged where equal."""
    keys = values
    if raw.kind == "label":  # Station 9 comes before station 10.
        keys = np.array([label.rjust(20) if label.isdigit() else folded(label) for label in values.tolist()], dtype=str)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return replace(raw, levels=values[first], codes=np.append(inverse, -1)[raw.codes])


def recoded(codes: NDArray[np.intp], kept: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return the codes once only some of the levels are kept."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes]


def cell_numbers(columns: Sequence[Column]) -> NDArray[np.intp]:
    cells = np.zeros_like(columns[0].codes)
    for column in columns:
        cells = cells * len(column.levels) + np.maximum(column.codes, 0)
    return cells


def count_cells(columns: Sequence[Column]) -> int:
    return len(pd.unique(cell_numbers(columns)))


def follows(column: Column, axis: Column) -> bool:
    return count_cells([axis, column]) == len(axis.levels)


def along(column: Column, axis: Column) -> NDArray[np.intp]:
    """Return a column's code at each level of an axis: that of the first row which gives one, or -1."""
    rows = np.flatnonzero((column.codes >= 0) & (axis.codes >= 0))[::-1]
    codes = np.full(len(axis.levels), -1)
    codes[axis.codes[rows]] = column.codes[rows]
    return codes


def crossed(columns: Sequence[Column]) -> tuple[NDArray[np.intp], list[NDArray[Any]]]:
    """Return each row's code among the combinations of some columns' levels, and each column's part in those."""
    rows = np.flatnonzero(np.all([column.codes >= 0 for column in columns], axis=0))
    codes = np.full_like(columns[0].codes, -1)
    _, first, codes[rows] = np.unique(cell_numbers(columns)[rows], return_index=True, return_inverse=True)
    return codes, [column.tidy[column.codes[rows[first]]] for column in columns]
