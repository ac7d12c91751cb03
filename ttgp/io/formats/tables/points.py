"""Tables of points: samples, boreholes, tracks and the runs of an experiment, whose rows lie on no grid."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.formats.tables.arrangement import Arrangement, refuse_repeats
from ttgp.io.formats.tables.axes import (
    LEAST_FILL,
    MOST_LEVELS,
    axes_beside,
    candidates,
    is_named_as_an_axis,
    times_in,
    unplaced,
)
from ttgp.io.formats.tables.columns import Column, Table, along, count_cells, follows
from ttgp.io.formats.tables.stations.long import (
    LEAST_CROSSING,
    POINT,
    are_rounded_points,
    lie_on_a_grid,
    locations_along,
    locations_in,
)
from ttgp.io.options import note
from ttgp.io.sites import find_locations, is_identifier, location_role
from ttgp.io.text.headings import names_times
from ttgp.io.variables import is_ancillary, only_variable
from ttgp.model.forms import unused_name
from ttgp.model.names import direction_of, folded, listing, names_stations

_NUMBERED = r"( ?(id|no\.?|nr\.?|num|number|index|#))?"
_RUN = re.compile(rf"(run|trial|case|member|experiment|sim|simulation|config|configuration|scenario){_NUMBERED}")
_COUNTER = re.compile(
    rf"(hole|borehole|bh|dh|core|cast|profile|float|platform|track|sample|row|obs|rep|replicate|seed){_NUMBERED}"
    r"|no\.?|nr\.?|#|index|idx|fid|objectid|unnamed: \d+"
)
_DEPTH = re.compile(r"((sample|sampling|mid|soil) ?)?depth( (k?m|cm|ft|mid))?")
# These may as well be measurements, so they count only where they tell the rows at one location apart.
_LEVEL = re.compile(r"(.* )?(depth|pres|pressure|level)( .*)?|from( m)?|top( m| cm)?")
_RESPONSE = re.compile(r"y|f|output|response|result|target|objective|value")
_LEAST_FILL_OF_PROFILES = 1 / 3  # Below it, the absent cells of locations × depths cost more than the grid saves.
_LEAST_DESIGN = 1 / 4  # An experiment that tries less than this share of the combinations of its settings is no grid.
_MOST_MISSING = 0.1  # A column with more gaps than this share is a measurement, and one with fewer a coordinate.


def is_counter(column: Column) -> bool:
    """Tell whether a column of numbers only names or counts the rows, holes or runs."""
    if not column.is_whole:
        return False
    name = folded(column.name)
    if is_identifier(name) or _RUN.fullmatch(name) or _COUNTER.fullmatch(name):
        return True
    is_in_order = len(column.levels) > 2 and np.array_equal(column.codes, np.arange(len(column.codes)))
    is_counted = is_in_order and column.levels[0] in (0, 1) and np.ptp(column.levels) == len(column.levels) - 1
    return bool(is_counted) and not is_named_as_an_axis(name)


def measured_columns(table: Table, taken: Sequence[str]) -> list[Column]:
    """Return the columns of numbers that are not taken, bar counters and what ttgp itself writes beside a value."""
    left = [c for name, c in table.columns.items() if name not in taken and not is_ancillary(name, table.columns)]
    return [column for column in left if column.kind == "number" and column.has_values and not is_counter(column)]


def distinct(columns: Sequence[Column], name: str = "") -> Column:
    """Return a column that numbers the combinations of any number of others, in the order in which they come."""
    codes = np.zeros_like(columns[0].codes)
    for column in columns:
        codes = pd.factorize(codes * (len(column.levels) + 1) + column.codes + 1)[0]
    return Column(name, "number", np.arange(codes.max() + 1, dtype=float), codes)


def on_a_map(table: Table, variables: Sequence[str], aside: Sequence[str]) -> tuple[list[str], bool]:
    """Return the horizontal pair with any vertical and time, and whether those leave the rows scattered.

    They do not if they form a grid, or if the locations share their times or depths, as a network of stations does.
    """
    horizontal, rows = locations_in(table, variables).horizontal, len(table.lines)
    if not horizontal:
        return [], False
    pair = [table.columns[name].without_round_off() for name in horizontal]
    site, taken = distinct(pair), [*horizontal, *variables]
    times = sorted(times_in(table, [*taken, *aside]), key=lambda column: -len(column.levels))[:1]
    values = measured_columns(table, [*taken, *aside, *(time.name for time in times)])
    named = [c for c in measured_columns(table, taken) if variables or any(c is not value for value in values)]
    heights = [c for c in named if location_role(c.name, c.attrs) == "Z"]
    heights += [c for c in named if _DEPTH.fullmatch(folded(c.name)) and c.name not in aside]
    levels = [c for c in named if _LEVEL.fullmatch(folded(c.name)) and c.name not in aside]
    choices = [[], times, *([c] for c in (*heights, *levels)), *([*times, c] for c in (*heights, *levels))]
    stations = [c for c in table.columns.values() if c.kind == "label" and names_stations(c.name)]
    counts = [len(distinct([site, *stations, *choice]).levels) for choice in choices]
    # A few samples that are repeated at one location do not make a measurement into a coordinate.
    telling = next(
        choice for choice, count in zip(choices, counts, strict=True) if count >= (1 - _MOST_MISSING) * max(counts)
    )
    vertical = [c for c in telling if c.name not in (time.name for time in times)] or heights[:1]
    names = [*horizontal, *(column.name for column in (*vertical, *times))]
    # A station whose position is measured anew each time is still one station, unless it is said to be a buoy.
    fixed = [station for station in stations if "buoy" not in folded(station.name)]
    fixed = _naming(table, taken) if any((column.codes < 0).any() for column in pair) else fixed
    for station in fixed if times else ():
        if len(station.levels) <= rows / 2 and _is_crossed(station, times) and count_cells([station, *times]) == rows:
            return names, False
    if telling and not _is_crossed(site, telling):
        return names, True
    return names, len(site.levels) > MOST_LEVELS * rows and not lie_on_a_grid(table, pair, variables, aside)


def with_all_locations(table: Table, horizontal: Sequence[str]) -> Table:
    """Return a table that gives each hole's location in only some of its rows with that location in all."""
    pair = [table.columns[name] for name in horizontal]
    for hole in _naming(table, horizontal) if any((column.codes < 0).any() for column in pair) else ():
        whole = [replace(column, codes=along(column, hole)[hole.codes]) for column in pair]
        if all(((old.codes < 0) | (old.codes == new.codes)).all() for old, new in zip(pair, whole, strict=True)):
            return table.having(*whole)
    return table


def _is_crossed(site: Column, beside: Sequence[Column]) -> bool:
    """Tell whether the locations share enough of their times or depths to make a grid with them."""
    rows, steps = len(site.codes), [len(column.levels) for column in beside]
    fill = rows / len(site.levels) / np.prod(steps, dtype=float)
    if any(column.kind == "date" or names_times(column.name) for column in beside):
        return bool(fill >= 1 / 2 or (fill >= LEAST_FILL and rows >= LEAST_CROSSING * max(steps)))
    return bool(fill >= _LEAST_FILL_OF_PROFILES)


def settings_of_runs(table: Table, taken: Sequence[str]) -> list[str]:
    """Return the columns that give each run's settings, in a table with several rows for each run."""
    for run in (c for c in table.columns.values() if _RUN.fullmatch(folded(c.name)) and c.name not in taken):
        if 1 < len(run.levels) <= len(table.lines) / 2:
            return [c.name for c in measured_columns(table, taken) if len(c.levels) > 1 and follows(c, run)]
    return []


def response_in(table: Table, aside: Sequence[str]) -> list[str]:
    """Return the column to fit, if just one has gaps, or else a name such as ``y`` or ``response``."""
    columns = measured_columns(table, aside)
    gapped = [column.name for column in columns if (column.codes < 0).any()]
    named = [column.name for column in columns if _RESPONSE.fullmatch(folded(column.name))]
    return next((names for names in (named, gapped) if len(names) == 1), [])


def features_in(table: Table, taken: Sequence[str]) -> list[str]:
    """Return the columns that may be the inputs of an experiment: the time, and all the numbers that vary."""
    columns = [*(c for c in times_in(table, taken) if c.kind == "date"), *measured_columns(table, taken)]
    return [c.name for c in columns if len(c.levels) > 1 and not c.limits and np.mean(c.codes < 0) <= _MOST_MISSING]


def is_sparse_design(table: Table, axes: Sequence[Column], variables: Sequence[str]) -> bool:
    """Tell whether some columns form a grid only because the settings of an experiment are whole numbers."""
    if len(axes) == 2:
        return are_rounded_points(table, axes, variables)
    return len(axes) > 2 and len(table.lines) < _LEAST_DESIGN * math.prod(len(axis.levels) for axis in axes)


def series_among(table: Table, features: Sequence[str]) -> str | None:
    """Return the column along which the rows are a series: it is named as an axis, and has a step for each row."""
    for column in (table.columns[name] for name in features if is_named_as_an_axis(name) or names_times(name)):
        steps: Any = (
            np.diff(column.levels) if column.kind == "number" and len(column.levels) == len(table.lines) else []
        )
        if len(steps) > 2 and np.mean(np.isclose(steps, np.min(steps), rtol=1e-3)) > 1 / 2:
            return column.name
    return None


def note_features(table: Table, variables: Sequence[str], features: Sequence[str], aside: Sequence[str]) -> None:
    """Say which columns were taken for the inputs of an experiment, and that its factors were not."""
    rows = len(table.lines)
    factors = [c.name for c in _naming(table, aside) if c.kind == "label" and 1 < len(c.levels) <= rows / 2]
    note(
        f"The rows were read as points, with {listing(variables)} a function of {listing(features)}. "
        "If wrong, give --coordinates." + f" For {listing(factors)} to count too, give --covariate." * bool(factors)
    )


def crossing_axes(
    table: Table, coordinates: Sequence[str], variables: Sequence[str], aside: Sequence[str]
) -> tuple[Column, list[str]] | None:
    """Return the column that tells the points apart and the axes beside it, if each point has a series or a profile."""
    columns, rows = [_checked(table, name) for name in coordinates], len(table.lines)
    named = [c.as_labels() for c in _naming(table, [*coordinates, *variables, *aside]) if len(c.levels) < rows]
    sites = [site for site in named if all(follows(column, site) for column in columns)]
    for site in (*sites, distinct(columns, unused_name(POINT, table.columns))):
        if len(site.levels) <= MOST_LEVELS * rows:
            counters = [c.name for c in table.columns.values() if is_counter(c)]
            names = axes_beside(site, table, variables, [*aside, *coordinates, *counters])
            beside = [table.columns[name].without_round_off() for name in names]
            if beside and len(distinct([site, *beside]).levels) == rows and _is_crossed(site, beside):
                return site, names
    return None


def row_axis(table: Table, taken: Sequence[str]) -> Column:
    """Return the axis of the rows in their own order: their names if each has one, or else their numbers."""
    rows = len(table.lines)
    for column in _naming(table, taken):
        if column.kind == "label" and len(column.levels) == rows:
            return replace(column, levels=column.levels[column.codes], codes=np.arange(rows))
    return Column(unused_name(POINT, table.columns), "number", np.arange(rows, dtype=float), np.arange(rows))


def _naming(table: Table, taken: Sequence[str]) -> list[Column]:
    """Return the columns that may name points, the likeliest first."""
    free = [c for c in table.columns.values() if c.name not in taken and not c.problem and (c.codes >= 0).all()]
    free = [column for column in free if column.kind == "label" or is_counter(column)]
    return sorted(free, key=lambda c: (not is_identifier(c.name) or folded(c.name).endswith("name"), -len(c.levels)))


def _checked(table: Table, name: str) -> Column:
    column = table.coordinate(name)
    if column.kind == "label":
        raise InputError(
            f"The coordinate {name!r} holds text such as {str(column.levels[0])!r}; expected numbers or dates. "
            "Give a column of classes to --covariate."
        )
    return column


def coordinates_along(
    table: Table, axis: Column, names: Sequence[str], horizontal: Sequence[str]
) -> dict[str, xr.Variable]:
    """Return some columns as coordinates along an axis. Beside a horizontal pair, a depth or time is marked as such."""
    found = locations_along(table, axis, [name for name in horizontal if name in names and _checked(table, name)])
    for column in (_checked(table, name) for name in names if name not in found):
        attrs, name = dict(column.attrs), folded(column.name)
        if horizontal and column.kind == "number" and direction_of(name, attrs) is None:
            attrs |= {"axis": "T"} if names_times(name) else {"axis": "Z"} if _is_vertical(column) else {}
        found[column.name] = xr.Variable(axis.name, column.tidy[along(column, axis)], attrs)
    return found


def _is_vertical(column: Column) -> bool:
    name = folded(column.name)
    return location_role(name, column.attrs) == "Z" or bool(_DEPTH.fullmatch(name) or _LEVEL.fullmatch(name))


def are_profiles(table: Table, beside: Sequence[str]) -> bool:
    """Tell whether points have no other axis than a vertical one. A profile ends where it ends, with no gap below."""
    return not table.placement.dated and all(_is_vertical(table.columns[name]) for name in beside)


def from_points(
    table: Table,
    coordinates: Sequence[str],
    variables: Sequence[str],
    extras: Sequence[str],
    crossing: tuple[Column, list[str]] | None = None,
) -> xr.Dataset:
    """Return an axis of points with their coordinates along it: the rows; or a column, and the axes that cross it."""
    site, beside = crossing or (row_axis(table, [*coordinates, *variables, *extras]), [])
    table, axes = table.having(site), [*beside, site.name]
    rows = Arrangement(table, axes, keeps_rows=are_profiles(table, beside))
    refuse_repeats(rows, "")
    horizontal = find_locations({name: table.columns[name].attrs for name in coordinates}).horizontal
    others = coordinates_along(table, site, [name for name in coordinates if name not in axes], horizontal)
    taken = [*axes, *coordinates, *extras]
    if not variables:
        values = {
            c.name
            for c in measured_columns(table, taken)
            if not horizontal or location_role(c.name, c.attrs) not in ("X", "Y")
        }
        left = candidates(table, taken, rows.columns)
        variables = [only_variable(unplaced(table, [name for name in left if name in values] or left))]
    for name, column in table.columns.items():
        is_label = column.kind == "label" and not column.problem and len(column.levels) > 1
        if is_label and name not in taken and (column.codes >= 0).all() and follows(column, site):
            others[name] = xr.Variable(site.name, column.levels[along(column, site)], dict(column.attrs))
    note_unused(table, [*taken, *variables])
    return rows.dataset(variables, others, extras)


def named_axes(table: Table, axes: Sequence[str], coordinates: Sequence[str]) -> tuple[Column, list[str]]:
    """Return the one of the axes that the coordinates lie along, and the others."""
    columns = [table.coordinate(name) for name in coordinates if name not in axes]
    for name in axes if columns else ():
        site = table.columns[name] if name in table.columns else distinct(columns, name)
        if all(follows(column, site) for column in columns):
            return site.as_labels(), [other for other in axes if other != name]
    raise InputError(
        f"--coordinates {listing(coordinates)} do not lie along one of the axes {listing(axes)}. "
        "For points that lie on no grid, leave --axes out."
    )


def bar_patchy_heights(table: Table, coordinates: Sequence[str]) -> list[str]:
    """Leave out a height that some locations lack. One that tells the rows at a location apart cannot be spared."""
    site, kept = distinct([table.columns[name] for name in coordinates[:2]]), list(coordinates[:2])
    for column in (table.columns[name] for name in coordinates[2:]):
        is_spare = column.kind == "number" and len(site.levels) > MOST_LEVELS * len(table.lines)
        if is_spare and not names_times(column.name) and (column.codes < 0).any():
            note(
                f"Line {table.lines[int(np.argmax(column.codes < 0))]} has no {column.name}, so that will not be used."
            )
        else:
            kept.append(column.name)
    return kept


def note_unused(table: Table, used: Sequence[str]) -> None:
    """Name the columns of numbers and dates that play no part."""
    dates = [c for c in table.columns.values() if c.kind == "date" and c.name not in used and len(c.levels) > 1]
    if unused := [column.name for column in (*measured_columns(table, used), *dates)]:
        note(
            f"The column{'s' * (len(unused) > 1)} {listing(unused)} {'are' if len(unused) > 1 else 'is'} not used. "
            "--coordinates names all that locate a row, and --covariate a regressor."
        )
