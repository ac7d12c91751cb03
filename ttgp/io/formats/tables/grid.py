"""The grid that a table's rows lie on."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io.formats.tables.columns import Column, Table
from ttgp.io.formats.tables.rows import check_size
from ttgp.io.options import ORIGINAL, is_ancillary, note, only_variable
from ttgp.model.names import folded, is_latitude, is_longitude, listing, role_of

_LEAST_FILL = 0.02  # Of the grid's cells. It also bounds the grid's memory by a multiple of the table's.
_MOST_LEVELS = 0.75  # Per row. On a grid of several axes, coordinates repeat.
_MOST_COLUMNS = 16  # The search for axes takes the columns with the fewest levels.
_MOST_AXES = 32  # as many dimensions as every NumPy function takes
_MOST_TRIALS = 200  # Grids that the search counts the cells of. A table that lies on one needs a few.
_AXIS_NAMES = ("x", "t", "year", "month", "day", "hour", "depth", "distance", "position", "wavelength", "frequency")
_NAME_THE_AXES = "Name the coordinate columns with --axes"


def to_grid(table: Table, variables: Sequence[str], axes: Sequence[str], extras: Sequence[str]) -> xr.Dataset:
    """Return the variables and extras on the grid of the axes. Axes or variables that are not named are inferred."""
    variables, axes, extras = ([table.match(name) for name in names] for names in (variables, axes, extras))
    if both := set(axes) & {*variables, *extras} or {name for name in axes if axes.count(name) > 1}:
        raise InputError(f"Column {both.pop()!r} is named twice among the axes and the variables.")
    inferred = not axes
    ancillary = [name for name in table.columns if is_ancillary(name, table.columns) and name not in variables]
    axes = axes or _infer_axes(table, variables, [*extras, *ancillary])
    columns = [_merge_round_off(table.coordinate(name)) for name in axes]
    _refuse_scattered(columns, len(table.lines))
    check_size("axes", len(columns), _MOST_AXES)
    cells = _cell_numbers(columns)
    remedy = (
        _other_axes_remedy(_candidates(table, [*axes, *variables, *extras], columns), variables) if inferred else ""
    )
    _refuse_repeats(columns, cells, table.lines, remedy)
    _note_stray_labels(columns)
    variables = variables or [only_variable(_measured(table, _candidates(table, [*axes, *extras], columns)))]
    shape = tuple(len(column.levels) for column in columns)
    host_backend().require_memory(8 * math.prod(shape) * len([*variables, *extras]), "Its grid", "Read a part of it.")
    data = {}
    for name in (*variables, *extras):
        values = np.full(math.prod(shape), np.nan)
        values[cells] = table.values(name)
        data[name] = (axes, values.reshape(shape), dict(table.columns[name].attrs))
    grid = xr.Dataset(data, {column.name: (column.name, column.tidy, dict(column.attrs)) for column in columns})
    grid.encoding[ORIGINAL] = table, cells
    return grid


def _merge_round_off(column: Column) -> Column:
    """Treat 0.3 and 0.30000000000000004 as one coordinate."""
    if column.kind != "number" or column.problem or len(column.levels) < 2:
        return column
    is_new = np.diff(column.levels, prepend=-np.inf) > 4 * np.finfo(float).eps * np.abs(column.levels).max()
    return replace(column, levels=column.levels[is_new], codes=np.append(np.cumsum(is_new) - 1, -1)[column.codes])


def _size(columns: Sequence[Column]) -> int:
    return math.prod(len(column.levels) for column in columns)


def _cell_numbers(columns: Sequence[Column]) -> NDArray[np.intp]:
    cells = np.zeros_like(columns[0].codes)
    for column in columns:
        cells = cells * len(column.levels) + np.maximum(column.codes, 0)
    return cells


def _count_cells(columns: Sequence[Column]) -> int:
    return len(pd.unique(_cell_numbers(columns)))


def _follows(column: Column, axis: Column) -> bool:
    return _count_cells([axis, column]) == len(axis.levels)


def _candidates(table: Table, taken: Sequence[str], axes: Sequence[Column]) -> list[str]:
    """Return the numeric columns that are left, preferring those that vary along more than one axis."""
    left = [c for c in table.columns.values() if c.name not in taken and c.kind == "number" and len(c.levels)]
    varying = [column for column in left if len(column.levels) > 1]
    fields = [column for column in varying if len(axes) == 1 or not any(_follows(column, axis) for axis in axes)]
    return [column.name for column in fields or varying or left]


def _measured(table: Table, names: list[str]) -> list[str]:
    """Return the columns that are no latitude or longitude, if there are any."""
    columns = (table.columns[name] for name in names)
    return [c.name for c in columns if not (is_latitude(c.name, c.attrs) or is_longitude(c.name, c.attrs))] or names


def _infer_axes(table: Table, variables: Sequence[str], extras: Sequence[str]) -> list[str]:
    rows = len(table.lines)
    free = [_merge_round_off(c) for c in table.columns.values() if c.name not in (*variables, *extras)]
    free = [column for column in free if len(column.levels) > 1]
    complete = [column for column in free if np.count_nonzero(column.codes < 0) <= max(1, rows // 10)]
    measured = [column for column in free if column.kind != "label"]
    if series := [c.name for c in complete if c.kind == "date" and len(c.levels) == rows and len(measured) > 1]:
        is_placed = any(is_latitude(column.name, column.attrs) for column in measured)
        if not is_placed and (variables or len(measured) < 4):
            return series[:1]  # Every row has its own date.
    axes = _best_grid([column for column in complete if len(column.levels) <= _MOST_LEVELS * rows], rows)
    left = [column for column in measured if not any(column is axis for axis in axes)]
    has_values = bool(variables or _candidates(table, [axis.name for axis in axes] + list(extras), axes))
    if axes and has_values and (len(measured) > 2 or left or variables or _count_cells(axes) == rows):
        _refuse_doubtful(axes, left, rows, named=bool(variables))
        return [axis.name for axis in axes]
    if not has_values and (empty := [name for name, column in table.columns.items() if not len(column.levels)]):
        raise InputError(f"Column {empty[0]!r} has no values.")
    if len(axes) > 2 and _count_cells(axes) == rows > _size(axes) / 2:
        raise InputError(f"It has the coordinates {listing(axis.name for axis in axes)}, but no column of numbers.")
    if len(measured) > 4 and all(name.startswith("column") for name in table.columns):
        raise InputError(
            "It looks like a bare matrix. Expected one row for each cell of the grid, with a column for each "
            "coordinate and one for the value. A matrix can be given as .npy."
        )
    if len(measured) > (1 if variables else 2):
        raise InputError(
            f"Its {rows:,} rows look like scattered points: the columns {listing(c.name for c in measured)} "
            f"form no grid. Bin them onto one; or, for a series along one axis, name that column with --axes."
        )
    usable = [column for column in complete if column.kind != "label"] or complete
    if not usable or (len(table.columns) < 2):
        raise InputError(f"It needs a column for each coordinate and one for the value. {_NAME_THE_AXES}.")
    best, *others = sorted(usable, key=_likeness_to_an_axis, reverse=True)
    if others and not any(_likeness_to_an_axis(best)):
        note(f"{best.name!r} was taken as the coordinate. If wrong, give --axes.")
    return [best.name]


def _likeness_to_an_axis(column: Column) -> tuple[bool, bool, bool, bool]:
    """Return the signs of a series' coordinate, strongest first: dates, even steps, a usual name, sorted rows."""
    is_named = role_of(column.name, {}) is not None or folded(column.name) in _AXIS_NAMES
    if column.kind != "number" or column.problem:
        return column.kind == "date", False, is_named, False
    steps, moves = np.diff(column.levels), np.diff(column.codes)
    is_even = len(steps) > max(1, len(moves) / 2) and bool(np.ptp(steps) < 1e-3 * steps.min())
    return False, is_even, is_named, bool((moves > 0).all() or (moves < 0).all())


def _best_grid(columns: list[Column], rows: int) -> Sequence[Column]:
    """Return the two or more columns that best tell the rows apart while leaving the fewest cells empty."""

    def score(cells: int, size: int) -> float:
        return (cells / rows) ** 4 * cells / size

    fewest = sorted(columns, key=lambda column: len(column.levels))[:_MOST_COLUMNS]
    columns = [column for column in columns if any(column is kept for kept in fewest)]
    subsets = [subset for count in range(2, len(columns) + 1) for subset in combinations(columns, count)]
    bounded = [(score(min(rows, size), size), s) for s in subsets if (size := _size(s)) * _LEAST_FILL <= rows]
    # Among equals, such as a station's name and its height, numbers and dates make the better axis.
    bounded.sort(key=lambda pair: (-pair[0], sum(column.kind == "label" for column in pair[1]), len(pair[1])))
    best: Sequence[Column] = ()
    best_score = 0.0
    for trial, (bound, subset) in enumerate(bounded):
        if bound <= best_score:
            break
        if trial == _MOST_TRIALS:
            raise InputError(f"It is not clear which columns are coordinates. {_NAME_THE_AXES}.")
        cells = _count_cells(subset)
        is_crossed = cells > max(len(column.levels) for column in subset)
        if is_crossed and score(cells, _size(subset)) > best_score:
            best, best_score = subset, score(cells, _size(subset))
    return best


def _refuse_doubtful(axes: Sequence[Column], left: Sequence[Column], rows: int, *, named: bool) -> None:
    """Stop where another reading of the columns is about as likely."""
    fields = [column for column in left if not any(_follows(column, axis) for axis in axes)]
    for column in left if named or fields else ():
        for axis in axes:
            if axis.kind == column.kind == "number" and _follows(column, axis) and _follows(axis, column):
                raise InputError(
                    f"Columns {axis.name!r} and {column.name!r} change together, as for scattered stations, "
                    f"so they form no grid. {_NAME_THE_AXES}, leaving one of them out."
                )
    most = max(len(axis.levels) for axis in axes)
    if not named and 2 * rows < _size(axes) and all(len(column.levels) < most for column in left):
        raise InputError(f"It is not clear which columns are coordinates. {_NAME_THE_AXES}.")


def _refuse_scattered(axes: Sequence[Column], rows: int) -> None:
    unrepeated = sum(len(axis.levels) > max(4, _MOST_LEVELS * rows) for axis in axes)
    if rows < _LEAST_FILL * _size(axes) or unrepeated > 1:
        counts = " × ".join(f"{len(axis.levels):,} {axis.name}" for axis in axes)
        raise InputError(
            f"Its {rows:,} rows look like scattered points: they fill too little of the grid of {counts}. "
            "Round or bin the coordinates onto a grid."
        )


def _other_axes_remedy(left: Sequence[str], variables: Sequence[str]) -> str:
    """Cells also seem repeated when one coordinate was not recognised, because its values hardly recur."""
    if len(left) > (0 if variables else 1):
        return f". If a coordinate is among {listing(left)}, it looks scattered: round it to a grid, or give --axes"
    return ", or name all the coordinate columns with --axes"


def _refuse_repeats(axes: Sequence[Column], cells: NDArray[np.intp], lines: Sequence[int], remedy: str) -> None:
    _, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[inverse] != np.arange(len(cells)))
    if len(repeats):
        row = repeats[0]
        where = ", ".join(f"{axis.name}={_shown(axis.tidy[axis.codes[row]])}" for axis in axes)
        others = f" ({len(repeats):,} rows are repeats)" if len(repeats) > 1 else ""
        raise InputError(
            f"A cell is repeated: lines {lines[first[inverse[row]]]} and {lines[row]} both give {where}{others}. "
            f"Remove or average the duplicates{remedy}."
        )


def _note_stray_labels(axes: Sequence[Column]) -> None:
    for axis in axes:
        counts = np.bincount(axis.codes)
        if axis.kind == "label" and counts.min() == 1 and counts.max() > 3:
            note(f"Only one row has the {axis.name} {str(axis.levels[counts.argmin()])!r}. Is it misspelt?")


def _shown(value: Any) -> str:
    return str(np.datetime_as_string(value, unit="auto") if isinstance(value, np.datetime64) else value)
