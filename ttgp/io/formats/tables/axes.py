"""Which columns of a table are the axes of its grid."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ttgp.errors import InputError
from ttgp.io.formats.tables.columns import Column, Table, count_cells, follows
from ttgp.io.options import note
from ttgp.io.sites import is_on_globe
from ttgp.io.text.headings import names_times
from ttgp.model.names import folded, is_latitude, listing, names_stations, role_of

# The rows must fill this share of the grid's cells, which also bounds the grid's memory by a multiple of the table's.
LEAST_FILL = 0.02
# A coordinate has at most this many distinct values per row, since on a grid of several axes they repeat.
MOST_LEVELS = 0.75
_MOST_COLUMNS = 16  # The search for axes takes the columns with the fewest levels.
_MOST_TRIALS = 200  # The search counts the cells of at most this many grids. A table that lies on one needs a few.
_AXIS_NAMES = ("x", "t", "year", "month", "day", "hour", "depth", "distance", "position", "wavelength", "frequency")
_NAME_THE_AXES = "Name the coordinate columns with --axes"
_UNCLEAR = f"It is not clear which columns are coordinates. {_NAME_THE_AXES}, or for points with --coordinates."


class NoGridError(InputError):
    """A table's rows lie on no grid, though they may be points."""


def _size(columns: Sequence[Column]) -> int:
    return math.prod(len(column.levels) for column in columns)


def candidates(table: Table, taken: Sequence[str], axes: Sequence[Column]) -> list[str]:
    """Return the numeric columns that are left, preferring those that vary along more than one axis."""
    left = [c for c in table.columns.values() if c.name not in taken and c.kind == "number" and c.has_values]
    varying = [column for column in left if len(column.levels) > 1 or column.limits]
    fields = [column for column in varying if len(axes) == 1 or not any(follows(column, axis) for axis in axes)]
    return [column.name for column in fields or varying or left]


def unplaced(table: Table, names: list[str]) -> list[str]:
    """Return the columns that are no latitude or longitude, if there are any."""
    return [name for name in names if not is_on_globe(name, table.columns[name].attrs)] or names


def _varying(table: Table, taken: Sequence[str]) -> list[Column]:
    free = [column.without_round_off() for column in table.columns.values() if column.name not in taken]
    return [column for column in free if len(column.levels) > 1]


def _is_complete(column: Column) -> bool:
    return bool(np.count_nonzero(column.codes < 0) <= max(1, len(column.codes) // 10))


def times_in(table: Table, taken: Sequence[str]) -> list[Column]:
    """Return the finest column of dates, or else the columns that are named as times."""
    free = list(filter(_is_complete, _varying(table, taken)))
    dates = sorted((column for column in free if column.kind == "date"), key=lambda column: -len(column.levels))
    return dates[:1] or [column for column in free if column.kind == "number" and names_times(column.name)]


def axes_beside(station: Column, table: Table, variables: Sequence[str], extras: Sequence[str]) -> list[str]:
    """Return the axes that tell the rows of each station apart, with time first."""
    rows, taken = len(table.lines), [station.name, *variables, *extras]
    times = times_in(table, taken)
    if len(station.levels) == rows:
        return []
    if len(times) == 1 and count_cells([*times, station]) == rows:
        return [times[0].name]
    free = [column for column in _varying(table, taken) if _is_complete(column) and not follows(column, station)]
    axes = [axis.name for axis in _best_grid(free, rows, station) if axis is not station]
    is_usable = axes and (variables or candidates(table, [*taken, *axes], ()))
    timed = [time.name for time in times]
    return sorted(axes, key=lambda name: name not in timed) if is_usable else timed


def _or_its_station(axis: Column, columns: Sequence[Column]) -> Column:
    """Return the stations that an axis only describes, as their heights do; but the depths of sensors are an axis."""
    named = [column for column in columns if column.kind == "label" and names_stations(column.name)]
    is_open = not (axis.kind == "date" or is_named_as_an_axis(axis.name) or names_stations(axis.name))
    return next((column for column in named if is_open and follows(column, axis) and follows(axis, column)), axis)


def is_named_as_an_axis(name: str) -> bool:
    return role_of(name, {}) is not None or folded(name) in _AXIS_NAMES


def infer_axes(table: Table, variables: Sequence[str], extras: Sequence[str]) -> list[str]:
    """Return the columns that form a grid, or else the coordinate of a series."""
    rows = len(table.lines)
    free = _varying(table, [*variables, *extras])
    complete = list(filter(_is_complete, free))
    measured = [column for column in free if column.kind != "label"]
    if series := [c.name for c in complete if c.kind == "date" and len(c.levels) == rows and len(measured) > 1]:
        is_placed = any(is_latitude(column.name, column.attrs) for column in measured)
        if not is_placed and (variables or len(measured) < 4):
            return series[:1]  # Every row has its own date.
    axes = [_or_its_station(axis, complete) for axis in _best_grid(complete, rows)]
    left = [column for column in measured if not any(column is axis for axis in axes)]
    has_values = bool(variables or candidates(table, [axis.name for axis in axes] + list(extras), axes))
    if axes and has_values and (len(measured) > 2 or left or variables or count_cells(axes) == rows):
        _refuse_doubtful(axes, left, rows, named=bool(variables))
        return [axis.name for axis in axes]
    if not has_values and (empty := [name for name, column in table.columns.items() if not column.has_values]):
        raise InputError(f"Column {empty[0]!r} has no values.")
    if len(axes) > 2 and count_cells(axes) == rows > _size(axes) / 2:
        raise InputError(f"It has the coordinates {listing(axis.name for axis in axes)}, but no column of numbers.")
    if len(measured) > 4 and all(name.startswith("column") for name in table.columns):
        raise InputError(
            "It looks like a bare matrix. Expected one row for each cell of the grid, with a column for each "
            "coordinate and one for the value. A matrix can be given as .npy."
        )
    if len(measured) > (1 if variables else 2):
        raise NoGridError(
            f"Its {rows:,} rows look like scattered points: the columns {listing(c.name for c in measured)} "
            "form no grid. Name the value with --variable, or those that locate a row with --coordinates; "
            "or, for a series along one axis, name that column with --axes."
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
    is_named = is_named_as_an_axis(column.name)
    if column.kind != "number" or column.problem:
        return column.kind == "date", False, is_named, False
    steps, moves = np.diff(column.levels), np.diff(column.codes)
    is_even = len(steps) > max(1, len(moves) / 2) and bool(np.ptp(steps) < 1e-3 * steps.min())
    return False, is_even, is_named, bool((moves > 0).all() or (moves < 0).all())


def _best_grid(columns: list[Column], rows: int, *required: Column) -> Sequence[Column]:
    """Return the two or more columns that best tell the rows apart while leaving the fewest cells empty."""

    def score(cells: int, size: int) -> float:
        return (cells / rows) ** 4 * cells / size

    columns = [column for column in columns if len(column.levels) <= MOST_LEVELS * rows]
    fewest = sorted(columns, key=lambda column: len(column.levels))[:_MOST_COLUMNS]
    columns = [column for column in columns if any(column is kept for kept in fewest)]
    counts = range(2 - len(required), len(columns) + 1)
    subsets = [(*subset, *required) for count in counts for subset in combinations(columns, count)]
    bounded = [(score(min(rows, size), size), s) for s in subsets if (size := _size(s)) * LEAST_FILL <= rows]
    # Among equals, such as a sensor's name and its depth, numbers and dates make the better axis.
    bounded.sort(key=lambda pair: (-pair[0], sum(column.kind == "label" for column in pair[1]), len(pair[1])))
    best: Sequence[Column] = ()
    best_score = 0.0
    for trial, (bound, subset) in enumerate(bounded):
        if bound <= best_score:
            break
        if trial == _MOST_TRIALS:
            raise NoGridError(_UNCLEAR)
        cells = count_cells(subset)
        is_crossed = cells > max(len(column.levels) for column in subset)
        if is_crossed and score(cells, _size(subset)) > best_score:
            best, best_score = subset, score(cells, _size(subset))
    return best


def _refuse_doubtful(axes: Sequence[Column], left: Sequence[Column], rows: int, *, named: bool) -> None:
    """Stop where another reading of the columns is about as likely."""
    fields = [column for column in left if not any(follows(column, axis) for axis in axes)]
    for column in left if named or fields else ():
        for axis in axes:
            if axis.kind == column.kind == "number" and follows(column, axis) and follows(axis, column):
                raise InputError(
                    f"Columns {axis.name!r} and {column.name!r} change together, as for scattered stations, "
                    f"so they form no grid. If they locate the stations or runs, give them to --coordinates. "
                    "Or else name the coordinate columns with --axes, leaving one of them out."
                )
    most = max(len(axis.levels) for axis in axes)
    if not named and 2 * rows < _size(axes) and all(len(column.levels) < most for column in left):
        raise NoGridError(_UNCLEAR)


def refuse_scattered(axes: Sequence[Column], rows: int) -> None:
    unrepeated = sum(len(axis.levels) > max(4, MOST_LEVELS * rows) for axis in axes)
    if rows < LEAST_FILL * _size(axes) or unrepeated > 1:
        counts = " × ".join(f"{len(axis.levels):,} {axis.name}" for axis in axes)
        raise NoGridError(
            f"Its {rows:,} rows look like scattered points: they fill too little of the grid of {counts}. "
            "Give the columns that locate them to --coordinates, or round those onto a grid."
        )
