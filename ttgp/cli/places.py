"""Coordinates from flags and files, matched to a model's axes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.cli.session import assignments, number
from ttgp.errors import InputError
from ttgp.io.options import ReadOptions, find_name, folded, listing, match_name, note
from ttgp.io.reading import read_grid, read_points
from ttgp.model.axes import Axis

Coordinates = dict[str, NDArray[Any]]

_FORM = "NAME=START:STOP:COUNT or NAME=A,B,C"
_MOST_COUNT = 10**7
# The colons in times of day must not be taken for those between START, STOP and COUNT.
_DATE = r"-?\d+(?:-\d+){0,2}(?:[T ]\d\d(?::\d\d){0,2}(?:\.\d+)?Z?)?"
_DATE_RANGE = re.compile(rf"({_DATE}):(-?\d{{3,}}(?:-\d+){{0,2}}(?:[T ][\d:.]+Z?)?):(\d+)")
_SYNONYMS = (("latitude", "lat"), ("longitude", "lon", "long"), ("time", "date"))


@dataclass(frozen=True)
class Where:
    """The flags that say where to predict."""

    grid: Sequence[str]
    like: Path | None
    points: Path | None
    options: ReadOptions

    def __post_init__(self) -> None:
        if self.points and (self.grid or self.like):
            raise InputError("--points cannot be combined with --grid or --like. Give one of them.")

    def on_grid(self, axes: Sequence[Axis]) -> Coordinates:
        """Return the new axes. ``--grid`` overrides ``--like``."""
        new = {}
        for name, text in assignments(self.grid, "--grid", _FORM).items():
            axis = axis_named(name, axes)
            new[axis.name] = _axis_from_text(axis, text)
        if self.like is None:
            return new
        found = read_grid(self.like, _spellings(axes), self._options(axes))
        for axis in axes:
            if axis.name in found and axis.name not in new:
                _check_units(axis, found[axis.name].attrs, self.like)
                new[axis.name] = _from_file(axis, found[axis.name].values, self.like)
        if kept := [axis.name for axis in axes if axis.name not in new and len(axis.values) > 1]:
            note(f"{self.like} has no {listing(kept)}, so the training coordinates are kept there.")
        return new

    def at_points(self, axes: Sequence[Axis], path: Path) -> Coordinates:
        """Return one column per axis. That of an axis of length one may be left out."""
        found = read_points(path, _spellings(axes), self._options(axes))
        if absent := [axis.name for axis in axes if axis.name not in found and (len(axis.values) > 1 or not found)]:
            raise InputError(f"{path}: It has no column {listing(absent)}. Expected {listing(a.name for a in axes)}.")
        columns = {}
        for axis in axes:
            if axis.name in found:
                _check_units(axis, found[axis.name].attrs, path)
            columns[axis.name] = _from_file(axis, found[axis.name].values, path) if axis.name in found else axis.values
        return columns

    def _options(self, axes: Sequence[Axis]) -> ReadOptions:
        calendars = [axis.calendar for axis in axes if axis.values.dtype == object and axis.calendar]
        return replace(self.options, calendar=calendars[0] if calendars else None)


def _spellings(axes: Sequence[Axis]) -> dict[str, list[str]]:
    """Return the names under which each axis may be found: its own first, then the usual others."""
    own = {folded(axis.name) for axis in axes}
    return {
        axis.name: [axis.name, *(n for group in _SYNONYMS if folded(axis.name) in group for n in group if n not in own)]
        for axis in axes
    }


def axis_named(name: str, axes: Sequence[Axis]) -> Axis:
    names = [axis.name for axis in axes]
    usual = next((own for own, spellings in _spellings(axes).items() if folded(name) in spellings), name)
    return axes[names.index(find_name(name, names) or match_name(usual, names, "axis"))]


def _check_units(axis: Axis, attrs: Mapping[Any, Any], path: Path) -> None:
    theirs, ours = folded(str(attrs.get("units", ""))), folded(axis.units)
    if axis.kind == "number" and theirs and ours and theirs != ours and not theirs[:3] == ours[:3] == "deg":
        note(f"{axis.name} is in {attrs['units']} in {path}, but in {axis.units} in the model. Nothing is converted.")


def _from_file(axis: Axis, values: NDArray[Any], path: Path) -> NDArray[Any]:
    if axis.kind == "label":
        texts = [f"{label:.15g}" if isinstance(label, float) else str(label) for label in values]
        values = np.array([find_name(text, axis.labels) or text for text in texts])
    return axis.parse(values, str(path))


def coordinate(axis: Axis, text: str, flag: str) -> Any:
    """Return one typed coordinate. Dates are ISO, and durations are in days."""
    text = text.strip()
    if axis.kind == "label":
        return match_name(text, axis.labels, axis.name)
    if axis.kind == "date":
        return axis.parse([text], flag)[0]
    value = axis.decode(np.array([number(text, flag)]))[0] if axis.kind == "duration" else number(text, flag)
    return axis.parse([value], flag)[0]


def _axis_from_text(axis: Axis, text: str) -> NDArray[Any]:
    dates = _DATE_RANGE.fullmatch(text) if axis.kind == "date" else None
    is_list = (
        axis.kind == "label" or ":" not in text or (axis.kind == "date" and re.search(r"[T ]\d", text) and not dates)
    )
    if is_list:
        return axis.parse([coordinate(axis, part, "--grid") for part in text.split(",")], "--grid")
    parts = dates.groups() if dates else text.split(":")
    if len(parts) != 3 or not parts[2].strip().isdecimal() or not 0 < int(parts[2]) <= _MOST_COUNT:
        raise InputError(
            f"--grid must be {_FORM}, where COUNT is a whole number from 1 to {_MOST_COUNT:,}, not {axis.name}={text}."
        )
    ends = np.array([coordinate(axis, part, "--grid") for part in parts[:2]])
    if axis.kind == "number":  # Not through encode, which would wrap a circular axis.
        return np.linspace(ends[0], ends[1], int(parts[2]))
    start, stop = replace(axis, period=None).encode(ends)[:, 0]
    return axis.decode(np.linspace(start, stop, int(parts[2])))


def note_extrapolation(axes: Sequence[Axis], new: Coordinates) -> None:
    """Tell of an axis that lies wholly outside the data, as when longitudes count from another meridian."""
    for axis in axes:
        if axis.name in new and axis.kind == "number" and axis.width == 1 and axis.period is None:
            low, high = axis.values.min(), axis.values.max()
            if ((new[axis.name] < low) | (new[axis.name] > high)).all():
                note(f"Every {axis.name} asked for lies outside the data's range, {low:g} to {high:g}.")
