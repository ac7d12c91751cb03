"""Coordinates and ranges of them, as typed on the command line."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.cli.arguments import number
from ttgp.errors import InputError
from ttgp.io.options import note
from ttgp.model.axes import Axis, is_full_circle
from ttgp.model.conventions.dates import shown, year_and_month
from ttgp.model.names import match_name

GRID_FORM = "NAME=START:STOP:COUNT or NAME=A,B,C"

_MOST_COUNT = 10**7  # A range may have this many points, far more than could be predicted on, and still quick to make.
_MOST_OBJECTS = 10**6  # A range may have this many dates of another calendar, which are made one by one.
_DATE = r"-?\d{4,5}(?:-\d\d?){0,2}(?:[T ]\d\d(?::\d\d(?::\d\d(?:\.\d{1,9})?)?)?Z?)?"
_STEP = r"[1-9]\d{0,8}(?:min|h|d|mo|y)"
# The colons in times of day must not be taken for those between START, STOP and COUNT.
_DATE_RANGE = re.compile(rf"({_DATE}):({_DATE}):(\d+|{_STEP})")
_DAYS = {"min": 1 / 1440, "h": 1 / 24, "d": 1.0}
_MONTHS = {"mo": 1, "y": 12}


def coordinate(axis: Axis, text: str, flag: str) -> Any:
    """Return one typed coordinate. Dates are ISO, and durations are in days."""
    text = text.strip()
    if axis.kind == "label":
        return match_name(text, axis.labels, axis.name)
    if axis.kind == "date":
        if not re.fullmatch(_DATE, text):
            raise InputError(f"{flag} needs dates for {axis.name}, as 2000-01-30 or 2000-01-30T06:00, not {text!r}.")
        return axis.parse([re.sub(r"-(\d)(?!\d)", r"-0\1", text)], flag)[0]
    value = axis.decode(np.array([number(text, flag)]))[0] if axis.kind == "duration" else number(text, flag)
    return axis.parse([value], flag)[0]


def axis_from_text(axis: Axis, text: str) -> NDArray[Any]:
    """Return the coordinates that a range, a list or ``keep`` stands for."""
    if text == "keep" and not (axis.kind == "label" and text in axis.labels):
        return axis.values
    dates = _DATE_RANGE.fullmatch(text) if axis.kind == "date" else None
    are_dates = axis.kind == "date" and all(re.fullmatch(_DATE, part.strip()) for part in text.split(","))
    if axis.kind == "label" or ":" not in text or are_dates:
        return axis.parse([coordinate(axis, part, "--grid") for part in text.split(",")], "--grid")
    *ends, count = dates.groups() if dates else text.split(":")
    if dates and not count.isdecimal():
        return _stepped(replace(axis, period=None), ends, count)
    if len(ends) != 2 or not re.fullmatch(r"\s*\d{1,9}\s*", count) or not 0 < int(count) <= _most(axis):
        step = " or a step such as 6h, 1d, 1mo or 1y" if axis.kind == "date" else ""
        raise InputError(
            f"--grid must be {GRID_FORM}, where COUNT is the number of points (1 to {_most(axis):,}){step}, "
            f"not {axis.name}={text}."
        )
    first, last = (coordinate(axis, end, "--grid") for end in ends)
    if first != last and _may_be_a_step(int(count), abs(last - first) if axis.kind == "number" else None):
        points = "one point" if int(count) == 1 else f"{int(count):,} points"
        note(f"{axis.name}={text} gives {points}: the last number is a count, not a step.")
    if axis.kind == "number":  # Not through encode, which would wrap a longitude.
        return np.linspace(first, _reached(axis, first, last) if axis.is_degrees_east else last, int(count))
    start, stop = replace(axis, period=None).encode(np.array([first, last]))[:, 0]
    return axis.decode(np.linspace(start, stop, int(count)))


def _may_be_a_step(count: int, span: float | None) -> bool:
    """Tell whether a count gives only the ends, or would divide the range evenly if it were a step."""
    return count <= 2 or (span is not None and span > count and span % count == 0)


def _most(axis: Axis) -> int:
    return _MOST_OBJECTS if axis.values.dtype == object else _MOST_COUNT


def _reached(axis: Axis, first: float, last: float) -> float:
    """Return the longitude at which a range ends. Across the date line, 170 to -170 is 170 to 190."""
    if abs(last - first) >= 360:
        return last
    if axis.period is not None or is_full_circle(axis):
        return last + 360 if first - last > 180 else last
    # These are counted so that the data's region is in one piece.
    (start, stop), known = axis.encode(np.array([first, last]))[:, 0], axis.encoded[:, 0]
    turns = round((stop - start - (last - first)) / 360)
    are_inside = known.min() <= min(start, stop) and max(start, stop) <= known.max()
    return last + 360 * turns if first > last or are_inside else last


def _stepped(axis: Axis, ends: Sequence[str], step: str) -> NDArray[Any]:
    """Return dates from the first end up to the last, in steps of fixed length or of calendar months."""
    size, unit = re.findall(r"\d+|\D+", step)
    first, last = (coordinate(axis, end, "--grid") for end in ends)
    start, stop = axis.encode(np.array([first, last]))[:, 0]
    days = int(size) * (_DAYS.get(unit) or 28 * _MONTHS[unit])
    count = int((stop - start) / days + 1e-6) + 1
    if stop < start or count > _most(axis):
        raise InputError(f"--grid {axis.name} in steps of {step} must run forwards, for at most {_most(axis):,} steps.")
    if unit in _DAYS:
        offsets = (np.arange(count) * round(1440 * days)).astype("timedelta64[m]")
        return np.asarray(offsets.astype(object) + first if axis.values.dtype == object else offsets + first)
    (year, month), (last_year, last_month) = year_and_month(first), year_and_month(last)
    rest = re.sub(r"^-?\d+-\d\d", "", shown(first))  # This is its day and its time of day.
    months = range(12 * year + month - 1, 12 * last_year + last_month, int(size) * _MONTHS[unit])
    values = axis.parse([f"{m // 12:04}-{m % 12 + 1:02}{rest}" for m in months], "--grid")
    return np.asarray(values[values <= last])
