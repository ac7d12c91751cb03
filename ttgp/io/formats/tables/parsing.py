"""From the text of a table's cells to typed columns."""

import re
import shlex
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.formats.tables.columns import DEFUSED, Column, Table, recoded, with_levels
from ttgp.io.formats.tables.layout import MISSING, find_layout
from ttgp.io.formats.tables.rows import Rows
from ttgp.io.options import ReadOptions, note
from ttgp.io.text.dates import from_serial_days, split_date, split_digits, to_dates
from ttgp.io.text.headings import split_heading, split_unit
from ttgp.io.text.limits import Side, limits_among, side_of_word, split_limit
from ttgp.io.text.numbers import choose_mark, is_number, marks_shown, parse_numbers
from ttgp.model.names import folded, role_of

_SPREADSHEET_ERRORS = frozenset(["#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"])
_DATE_HEADING = re.compile(r"\b(date|datum|fecha|yyyymm(dd)?(hh)?)\b")
_STAMP_HEADING = re.compile(r"time|stamp|zeit|yyyymmdd|\b(start|end|begin|utc)\b")
_EXACT_DIGITS = 15  # Longer whole numbers are identifiers, if floating point would merge them.


def to_table(
    rows: Rows, described: Mapping[str, Mapping[str, str]], options: ReadOptions, named: Sequence[str]
) -> Table:
    """Return the typed columns of some rows. ``described`` gives attributes by heading, and ``named`` columns stay."""
    layout = find_layout(rows, named)
    typed = [_distinct_texts(cells) for cells in layout.columns]
    texts = [_without_gaps(*each, options) for each in typed]
    limits = [limits_among(levels, options.words) for levels, _ in texts]
    texts = [_without(found, *each) if found else each for found, each in zip(limits, texts, strict=True)]
    bare = [split_unit(levels) for levels, _ in texts]
    spelled = [
        [*levels, *(number for _, number in found.values() if isinstance(number, str))]
        for (levels, _), found in zip(bare, limits, strict=True)
    ]
    marks = list(map(marks_shown, spelled))
    in_table, has_headings = set().union(*marks), any(layout.headings)
    columns: dict[str, Column] = {}
    headings, positions = {}, {}
    for index, (name, unit) in enumerate(_names_and_units(layout.headings)):
        (levels, typed_unit), codes = bare[index], texts[index][1]
        if not layout.headings[index] and (not levels or (has_headings and _counts_rows(levels, codes))):
            continue
        if name in columns:
            raise InputError(f"Two columns are named {name!r}. Give each its own name.")
        headings[name], positions[name] = layout.headings[index] or name, index
        attrs = dict(described.get(headings[name], {}))
        if unit := unit or layout.units[index] or typed_unit:
            attrs["units"] = unit
        own = replace(options, calendar=options.calendar or attrs.pop("calendar", None))
        attrs.pop("calendar", None)
        kind = "number" if limits[index] else _kind_of(name, levels)
        raw = Column(name, kind, np.array(levels, dtype=object), codes, attrs, None, typed[index])
        try:
            mark = options.decimal
            if raw.kind == "number" and mark is None:
                mark = choose_mark(spelled[index], marks[index], in_table, rows.separator)
            column = _parsed(replace(raw, mark=mark or "point"), own, layout.lines)
            columns[name] = replace(column, limits=_by_row(limits[index], *typed[index], column.mark))
        except InputError as error:
            columns[name] = replace(raw, problem=str(error))
    has_commas = (options.decimal or next(iter(in_table), None)) == "comma" and len(in_table) < 2
    return Table(
        columns, layout.lines, headings, rows.separator, "," if has_commas else ".", layout.placement, positions
    )


def _names_and_units(headings: list[str]) -> list[tuple[str, str]]:
    headings = [DEFUSED.sub("", heading) or f"column{index}" for index, heading in enumerate(headings, 1)]
    split = [split_heading(heading) for heading in headings]
    counts = Counter(name for name, _ in split)
    return [pair if counts[pair[0]] == 1 else (whole, "") for pair, whole in zip(split, headings, strict=True)]


def _counts_rows(levels: list[str], codes: NDArray[np.intp]) -> bool:
    """The rows that `fill` adds have no number."""
    return len(levels) == int(np.count_nonzero(codes >= 0)) > len(codes) / 3 and all(
        level.isdigit() for level in levels
    )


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
    if ignored := [text for text in options.missing if split_limit(text.strip()) and text.strip() in texts]:
        note(f"{ignored[0]} was taken for a gap, which may be filled beyond it. Without --missing, it is a limit.")
    present = np.array([text not in absent for text in lowered], dtype=bool)
    return list(compress(texts, present.tolist())), recoded(codes, present)


def _without(dropped: Container[str], texts: list[str], codes: NDArray[np.intp]) -> tuple[list[str], NDArray[np.intp]]:
    kept = np.array([text not in dropped for text in texts], dtype=bool)
    return list(compress(texts, kept.tolist())), recoded(codes, kept)


def _by_row(
    limits: Mapping[str, tuple[Side, str | float]], texts: list[str], codes: NDArray[np.intp], mark: str
) -> dict[str, NDArray[np.float64]]:
    """Return each row's limit on each side that has any, and NaN where a row has none."""
    found: dict[str, NDArray[np.float64]] = {}
    for index, text in enumerate(texts if limits else ()):
        if text in limits:
            side, number = limits[text]
            limit = parse_numbers([number], mark)[0] if isinstance(number, str) else number
            if not np.isfinite(limit):
                raise InputError(f"the limit in {text[:40]!r} is not a finite number with a decimal {mark}.")
            found.setdefault(side, np.full(len(texts), np.nan))[index] = limit
    return {side: by_text[codes] for side, by_text in sorted(found.items(), reverse=True)}


def _kind_of(name: str, texts: list[str]) -> Literal["number", "date", "label"]:
    sample = texts[:: max(1, len(texts) // 200)]
    numbers = sum(map(is_number, sample))
    stamps = [stamp for stamp in map(split_date, sample) if stamp]
    if numbers == len(sample):
        is_long = any(len(text) > _EXACT_DIGITS for text in sample) and all(map(str.isdigit, sample))
        if is_long and len({float(text) for text in texts if text.isdigit()}) < len(
            {text.lstrip("0") for text in texts}
        ):
            return "label"
        is_named = role_of(name, {}) == "time" or folded(name) in ("day", "month")
        has_days = min(map(len, sample), default=0) >= len("yyyymmdd")
        is_named |= bool(_DATE_HEADING.search(folded(name)) or (has_days and _STAMP_HEADING.search(folded(name))))
        return "date" if is_named and numbers and all(map(split_digits, sample)) else "number"
    if stamps and len(stamps) >= len(sample) / 2:
        return "date"
    beyond = sum(side_of_word(text) is not None for text in sample)
    return "number" if numbers and numbers >= (len(sample) - beyond) / 2 else "label"


def _parsed(raw: Column, options: ReadOptions, lines: Sequence[int]) -> Column:
    texts = list(raw.levels)

    def refuse(bad: Sequence[bool] | NDArray[np.bool_], expected: str) -> None:
        if np.any(bad):
            level = int(np.argmax(bad))
            line = lines[int(np.argmax(raw.codes == level))]
            remedy = "Correct it, or give it to --missing if it marks a gap."
            if raw.kind == "number" and (side := side_of_word(word := texts[level])):
                typed = shlex.quote(f"{word}=LIMIT")
                remedy = f"If it is {side} a limit, give that limit with --{side} {typed}; if a gap, give --missing."
            raise InputError(f"line {line} has {texts[level][:40]!r}, which is not {expected}. {remedy}")

    if raw.kind == "label":
        return raw.as_labels()
    if raw.kind == "date":
        stamps = [split_date(text) or split_digits(text) for text in texts]
        refuse([stamp is None for stamp in stamps], "a date")
        return with_levels(raw, to_dates([stamp for stamp in stamps if stamp], options.date_order, options.calendar))
    numbers = parse_numbers(texts, raw.mark)
    refuse(~np.isfinite(numbers), "a finite number")
    kept = ~np.isin(numbers, parse_numbers(options.missing, "point"))
    raw, numbers = replace(raw, codes=recoded(raw.codes, kept)), numbers[kept]
    if _DATE_HEADING.search(folded(raw.name)) and (days := from_serial_days(numbers, raw.name)) is not None:
        return with_levels(replace(raw, kind="date"), days)
    return with_levels(raw, numbers)
