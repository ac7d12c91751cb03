"""Coordinates and ranges of them, as typed on the command line."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.cli.arguments import number
from ttgp.errors import InputError
from ttgp.io.coordinates import match_axes
from ttgp.io.options import note
from ttgp.model.axes import Axis
from ttgp.model.names import match_name

GRID_FORM = "NAME=START:STOP:COUNT or NAME=A,B,C"

_MOST_COUNT = 10**7
_DATE = r"-?\d{4,5}(?:-\d\d?){0,2}(?:[T ]\d\d(?::\d\d){0,2}(?:\.\d+)?Z?)?"
_STEP = r"[1-9]\d*(?:min|h|d|mo|y)"
# The colons in times of day must not be taken for those between START, STOP and COUNT.
_DATE_RANGE = re.compile(rf"({_DATE}):({_DATE}):(\d+|{_STEP})")
_DAYS = {"min": 1 / 1440, "h": 1 / 24, "d": 1.0}
_MONTHS = {"mo": 1, "y": 12}


def axis_named(name: str, axes: Sequence[Axis]) -> Axis:
    """Return the axis of this name, in any case, or of this meaning: lon finds longitude."""
    names = [axis.name for axis in axes]
    return axes[names.index(next(iter(match_axes(axes, {name: {}})), None) or match_name(name, names, "axis"))]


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
    if len(ends) != 2 or not count.strip().isdecimal() or not 0 < int(count) <= _MOST_COUNT:
        step = " or a step such as 6h, 1d, 1mo or 1y" if axis.kind == "date" else ""
        raise InputError(
            f"--grid must be {GRID_FORM}, where COUNT is the number of points (1 to {_MOST_COUNT:,}){step}, "
            f"not {axis.name}={text}."
        )
    first, last = (coordinate(axis, end, "--grid") for end in ends)
    if int(count) == 1 and first != last:
        note(f"{axis.name}={text} gives one point: the last number is a count, not a step.")
    if axis.kind == "number":  # Not through encode, which would wrap a longitude.
        return np.linspace(first, last, int(count))
    start, stop = replace(axis, period=None).encode(np.array([first, last]))[:, 0]
    return axis.decode(np.linspace(start, stop, int(count)))


def _stepped(axis: Axis, ends: Sequence[str], step: str) -> NDArray[Any]:
    """Return dates from the first end up to the last, in steps of fixed length or of calendar months."""
    size, unit = re.findall(r"\d+|\D+", step)
    first, last = (coordinate(axis, end, "--grid") for end in ends)
    start, stop = axis.encode(np.array([first, last]))[:, 0]
    days = int(size) * (_DAYS.get(unit) or 28 * _MONTHS[unit])
    count = int((stop - start) / days + 1e-6) + 1
    if stop < start or count > _MOST_COUNT:
        raise InputError(f"--grid {axis.name} in steps of {step} must run forwards, for at most {_MOST_COUNT:,} steps.")
    if unit in _DAYS:
        offsets = (np.arange(count) * round(1440 * days)).astype("timedelta64[m]")
        return np.asarray(offsets.astype(object) + first if axis.values.dtype == object else offsets + first)
    (year, month, rest), (last_year, last_month, _) = map(_split_month, (first, last))
    months = range(12 * year + month - 1, 12 * last_year + last_month, int(size) * _MONTHS[unit])
    values = axis.parse([f"{m // 12:04}-{m % 12 + 1:02}{rest}" for m in months], "--grid")
    return np.asarray(values[values <= last])


def _split_month(date: Any) -> tuple[int, int, str]:
    text = date.isoformat() if hasattr(date, "isoformat") else str(date.astype("datetime64[s]"))
    year, month, rest = re.findall(r"(-?\d+)-(\d\d)(.*)", text)[0]
    return int(year), int(month), rest
