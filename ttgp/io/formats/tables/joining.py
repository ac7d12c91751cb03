"""Dates that are split over several columns: years, months and days, and times of day."""

import datetime
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.formats.tables.columns import CLOCK, Column, Part, Table, crossed, with_levels
from ttgp.io.formats.tables.summer import in_standard_time
from ttgp.io.options import ReadOptions, note
from ttgp.io.text.dates import Stamp, hours_of_day, month_number, to_dates
from ttgp.model.conventions.dates import as_durations, year_and_month
from ttgp.model.names import find_name, folded

DATE = "date"
"""The name of the column that years, months and days are joined into."""

_SNAP_SECONDS = 20  # Times this near to whole minutes are rounded to them, as hours such as 0.17 need.

# Each field of a date, with its usual headings and its least and greatest value.
_FIELDS = {
    "year": ({"year", "yr", "yyyy", "jahr", "año", "année", "annee", "ano"}, 1, 9999),
    "month": ({"month", "mon", "mo", "mm", "monat", "mes", "mois"}, 1, 12),
    "day": ({"day", "dy", "dd", "da", "day of month", "tag", "día", "dia", "jour"}, 1, 31),
    "dayofyear": ({"doy", "day of year", "dayofyear", "yday", "jday", "julian day", "day"}, 1, 366),
    "hour": ({"hour", "hr", "hh", "stunde", "hora", "heure"}, 0, 24),
    "hhmm": ({"hhmm", "hrmin", "hourmin", "hour minute", "hour", "time"}, 0, 2400),
    "minute": ({"minute", "mn", "mi"}, 0, 59),
    "second": ({"second", "sec", "ss"}, 0, 59),
}


def with_whole_dates(table: Table, options: ReadOptions, apart: Collection[str]) -> Table:
    """Join the columns that together give a date, bar those that are named as axes or variables."""
    return in_standard_time(_with_times_of_day(_with_dates(table, options, apart), options))


def _with_dates(table: Table, options: ReadOptions, apart: Collection[str]) -> Table:
    free = [column for column in table.columns.values() if not column.problem and not find_name(column.name, apart)]
    parts: dict[str, Column] = {}
    for part, (headings, least, greatest) in _FIELDS.items():
        named = [_numbered(column) for column in free if folded(column.name) in headings]
        if len(named) == 1 and _fits(named[0], part, least, greatest):
            parts[part] = named[0]
    days = ["dayofyear"] if "dayofyear" in parts else ["month"]
    chain = ["year", "month", "day"] if {"month", "day"} <= set(parts) else ["year", *days]
    has_dates = DATE in table.columns or any(column.kind == "date" for column in table.columns.values())
    if has_dates or not set(chain) <= set(parts):
        return table
    if chain[-1] != "month":
        clock = ("hhmm", "second") if "hhmm" in parts else ("hour", "minute", "second")
        for part in takewhile(parts.__contains__, clock):
            chain += [part] if parts[chain[-1]].is_whole else []  # A fraction leaves nothing for a finer field to say.
    else:
        names = f"{parts['year'].name},{parts['month'].name}"
        note(f"The columns {names} were joined into dates. To keep them as two axes, name both in --axes.")
    codes, values = crossed([parts[part] for part in chain])
    distinct = [dict(zip(chain, row, strict=True)) for row in np.column_stack(values).tolist()]
    dates = to_dates(_snapped(list(map(_stamp, distinct)), parts[chain[-1]]), None, options.calendar)
    for date, fields in zip(dates, distinct, strict=True):
        year, day = fields["year"], fields.get("dayofyear", 1)
        # Loggers stamp a period by its end, so a year's last may be at hour 24, or at hour 0 of the day after.
        is_end = fields.get("hour", fields.get("hhmm")) in (0, 24, 2400) and _is_new_year(date)
        if day > 360 and not is_end and year_and_month(date)[0] % 100 != year % 100:
            raise InputError(f"The year {year} has no day {day}. Correct it, or name another calendar with --calendar.")
    joined = {parts[part].name: Part(part, parts[part]) for part in chain}
    others = {name: column for name, column in table.columns.items() if name not in joined}
    column = with_levels(Column(DATE, "date", dates, codes), dates)
    return replace(table, columns={DATE: column} | others, parts=joined)


def _numbered(column: Column) -> Column:
    """Return a column of the names of months as one of their numbers."""
    months = [month_number(folded(text).rstrip(".")) if text.isalpha() else None for text in map(str, column.levels)]
    is_named = column.kind == "label" and all(months) and min(map(len, column.levels)) > 2
    return with_levels(replace(column, kind="number"), np.array(months, dtype=float)) if is_named else column


def _fits(column: Column, part: str, least: int, most: int) -> bool:
    """Tell whether a column can be a field of dates. Hours and days of the year may have fractions."""
    if column.kind != "number" or column.codes.min() < 0 or not (column.is_whole or part in ("hour", "dayofyear")):
        return False
    if part == "hhmm" and (column.levels[-1] < 100 or (column.levels % 100 > 59).any()):
        return False
    return bool(
        least <= column.levels[0] and (column.levels[-1] <= most or column.levels[-1] < most + (part == "dayofyear"))
    )


def _stamp(fields: dict[str, float]) -> Stamp:
    year, month, day = (int(fields.get(part, 1)) for part in ("year", "month", "day"))
    hour, minute = divmod(fields["hhmm"], 100) if "hhmm" in fields else (fields.get("hour", 0), fields.get("minute", 0))
    seconds = 86_400 * (fields.get("dayofyear", 1) - 1) + 3600 * hour + 60 * minute + fields.get("second", 0)
    since = datetime.timedelta(seconds=round(seconds))
    return Stamp(f"{year}-{month:02}-{day:02}", year, month, day, since, None, year < 100)


def _snapped(stamps: list[Stamp], finest: Column) -> list[Stamp]:
    """Put times that were given as rounded fractions on their whole minutes."""
    seconds = np.array([stamp.since_midnight.total_seconds() for stamp in stamps])
    minutes = np.round(seconds / 60)
    if finest.is_whole or np.abs(seconds - 60 * minutes).max() > _SNAP_SECONDS:
        return stamps
    return [
        x._replace(since_midnight=datetime.timedelta(minutes=n)) for x, n in zip(stamps, minutes.tolist(), strict=True)
    ]


def _is_new_year(date: Any) -> bool:
    return str(date)[4:10] == "-01-01"


def part_of_dates(dates: NDArray[Any], part: str, parts: Sequence[str]) -> NDArray[Any]:
    """Return one field of some dates, in a table that has these ``parts``. The finest takes the rest as a fraction."""
    fields = xr.DataArray(dates).dt
    hours = fields.hour + fields.minute / 60 + fields.second / 3600
    if part == "hhmm":
        return np.asarray(100 * fields.hour + fields.minute)
    if part == parts[-1] and part in ("hour", "dayofyear"):
        return np.round(np.asarray(hours if part == "hour" else fields.dayofyear + hours / 24), 6)
    return np.asarray(getattr(fields, part))


def _with_times_of_day(table: Table, options: ReadOptions) -> Table:
    """Read times of day as hours, and add them to the column of dates unless they are named as an axis."""
    columns, joined = dict(table.columns), dict(table.parts)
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
            joined[clock.name] = Part(CLOCK, clock)
    return replace(table, columns=columns, parts=joined)


def _are_whole_days(dates: NDArray[Any]) -> bool:
    if dates.dtype == object:
        return not any(date.hour or date.minute or date.second for date in dates)
    return bool((dates == dates.astype("datetime64[D]")).all())


def _at_hours(dates: Column, clock: Column) -> Column:
    codes, (days, hours) = crossed([dates, clock])
    offsets = as_durations(hours / 24)
    times = days + (offsets.astype(object) if days.dtype == object else offsets)
    return with_levels(replace(dates, codes=codes), times)
