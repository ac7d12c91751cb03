"""Dates that are spread over several columns: years, months and days, and times of day."""

import datetime
from collections.abc import Collection
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.formats.tables.columns import Column, Table, crossed, with_levels
from ttgp.io.options import ReadOptions, note
from ttgp.io.text.dates import Stamp, hours_of_day, month_number, to_dates
from ttgp.model.conventions.dates import as_durations, year_and_month
from ttgp.model.names import find_name, folded

DATE = "date"
"""The name of the column that years, months and days are joined into."""

# Each field of a date, as xarray's `dt` names it, with its usual headings and its least and greatest value.
_FIELDS = {
    "year": ({"year", "yr", "yyyy", "jahr", "año", "année", "annee", "ano"}, 1, 9999),
    "month": ({"month", "mon", "mo", "mm", "monat", "mes", "mois"}, 1, 12),
    "day": ({"day", "dy", "dd", "da", "day of month", "tag", "día", "dia", "jour"}, 1, 31),
    "dayofyear": ({"doy", "day of year", "dayofyear", "yday", "jday", "julian day", "day"}, 1, 366),
    "hour": ({"hour", "hr", "hh", "stunde", "hora", "heure"}, 0, 24),
    "minute": ({"minute", "mn", "mi"}, 0, 59),
    "second": ({"second", "sec", "ss"}, 0, 59),
}


def with_whole_dates(table: Table, options: ReadOptions, apart: Collection[str]) -> Table:
    """Join the columns that together give a date, bar those that are named as axes or variables."""
    return _with_times_of_day(_with_dates(table, options, apart), options)


def _with_dates(table: Table, options: ReadOptions, apart: Collection[str]) -> Table:
    free = [column for column in table.columns.values() if not column.problem and not find_name(column.name, apart)]
    parts: dict[str, Column] = {}
    for part, (headings, least, greatest) in _FIELDS.items():
        named = [_numbered(column) for column in free if folded(column.name) in headings]
        if len(named) == 1 and _is_whole_between(named[0], least, greatest):
            parts[part] = named[0]
    days = ["dayofyear"] if "dayofyear" in parts else ["month"]
    chain = ["year", "month", "day"] if {"month", "day"} <= set(parts) else ["year", *days]
    has_dates = DATE in table.columns or any(column.kind == "date" for column in table.columns.values())
    if has_dates or not set(chain) <= set(parts):
        return table
    if chain[-1] != "month":
        chain += takewhile(parts.__contains__, ("hour", "minute", "second"))
    else:
        names = f"{parts['year'].name},{parts['month'].name}"
        note(f"The columns {names} were joined into dates. To keep them as two axes, name both in --axes.")
    codes, values = crossed([parts[part] for part in chain])
    distinct = [dict(zip(chain, row, strict=True)) for row in np.column_stack(values).tolist()]
    dates = to_dates(list(map(_stamp, distinct)), None, options.calendar)
    for date, fields in zip(dates, distinct, strict=True):
        year, day = fields["year"], fields.get("dayofyear", 1)
        if day > 360 and fields.get("hour") != 24 and year_and_month(date)[0] % 100 != year % 100:
            raise InputError(f"The year {year} has no day {day}. Correct it, or name another calendar with --calendar.")
    joined = {parts[part].name: part for part in chain}
    others = {name: column for name, column in table.columns.items() if name not in joined}
    column = with_levels(Column(DATE, "date", dates, codes), dates)
    return replace(table, columns={DATE: column} | others, parts=joined)


def _numbered(column: Column) -> Column:
    """Return a column of the names of months as one of their numbers."""
    months = [month_number(folded(text).rstrip(".")) if text.isalpha() else None for text in map(str, column.levels)]
    is_named = column.kind == "label" and all(months) and min(map(len, column.levels)) > 2
    return with_levels(replace(column, kind="number"), np.array(months, dtype=float)) if is_named else column


def _is_whole_between(column: Column, least: int, most: int) -> bool:
    return column.is_whole and bool(column.codes.min() >= 0 and least <= column.levels[0] <= column.levels[-1] <= most)


def _stamp(fields: dict[str, int]) -> Stamp:
    year, month, day = fields["year"], fields.get("month", 1), fields.get("day", 1)
    clock = [fields.get(part, 0) for part in ("hour", "minute", "second")]
    since = datetime.timedelta(fields.get("dayofyear", 1) - 1, 3600 * clock[0] + 60 * clock[1] + clock[2])
    return Stamp(f"{year}-{month:02}-{day:02}", year, month, day, since, None, year < 100)


def _with_times_of_day(table: Table, options: ReadOptions) -> Table:
    """Read times of day as hours, and add them to the column of dates unless they are named as an axis."""
    columns = dict(table.columns)
    for column in table.columns.values():
        is_clock = column.kind == "label" and not column.problem and all(":" in text for text in column.levels)
        hours = [hours_of_day(text) for text in column.levels] if is_clock else []
        if not hours or None in hours:
            continue
        clock = with_levels(replace(column, kind="number", attrs={"units": "h"}), np.array(hours))
        columns[clock.name] = clock
        dates = [other for other in columns.values() if other.kind == "date" and not other.problem]
        is_axis = any(find_name(name, [clock.name]) for name in options.axes)
        if len(dates) == 1 and not is_axis and _are_whole_days(dates[0].levels):
            note(f"The times in {clock.name!r} were added to the dates in {dates[0].name!r}.")
            columns[dates[0].name] = _at_hours(dates[0], columns.pop(clock.name))
    return replace(table, columns=columns)


def _are_whole_days(dates: NDArray[Any]) -> bool:
    if dates.dtype == object:
        return not any(date.hour or date.minute or date.second for date in dates)
    return bool((dates == dates.astype("datetime64[D]")).all())


def _at_hours(dates: Column, clock: Column) -> Column:
    codes, (days, hours) = crossed([dates, clock])
    offsets = as_durations(hours / 24)
    times = days + (offsets.astype(object) if days.dtype == object else offsets)
    return with_levels(replace(dates, codes=codes), times)
