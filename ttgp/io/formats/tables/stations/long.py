"""Long tables of stations, and scattered points: one axis, with the locations as coordinates along it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.formats.tables.axes import LEAST_FILL, MOST_LEVELS, axes_beside, is_named_as_an_axis, times_in
from ttgp.io.formats.tables.columns import Column, Table, along, cell_numbers, count_cells, crossed, follows
from ttgp.io.options import note
from ttgp.io.sites import LocationNames, find_locations, is_identifier, location_role, marked
from ttgp.io.text.headings import names_times
from ttgp.io.variables import is_ancillary
from ttgp.model.forms import unused_name
from ttgp.model.names import find_name, folded, is_latitude, listing, names_stations

STATION, POINT = "station", "point"
"""The names of the axis where a table has no column for it."""

# A sparse grid has at least this many locations for each value of a coordinate. Stations share one only by chance.
LEAST_CROSSING = 1.5
_SPARSE = 0.1  # Cells that are scattered over less than this share of a grid are taken for points.
# Coordinates within this relative difference are equal. It is some metres, and covers rounding to single precision.
_SAME_LOCATION = 1e-6
# Stations may average this many locations each. With more, those are measurements, as of drifting buoys.
_MOST_MOVES = 2
_MOST_INDICES = 8  # At most this many columns are tried as the row and the column of a curvilinear grid.


def with_identifiers(table: Table, apart: Sequence[str]) -> Table:
    """Read the numbers of stations as their names. A lone counter of the rows stays a number."""
    numeric = [column for column in table.columns.values() if column.kind == "number"]
    has_places = bool(locations_in(table, ()).horizontal)
    named = [
        column
        for column in numeric
        if is_identifier(column.name)
        and not any(find_name(name, [column.name]) for name in apart)
        and (column.problem or np.array_equal(column.levels, np.round(column.levels)))
        and (column.problem or has_places or len(column.levels) < len(table.lines))
    ]
    return table.having(*(column.as_labels() for column in named)) if len(named) < len(numeric) else table


def locations_in(table: Table, variables: Sequence[str]) -> LocationNames:
    """Return the columns that give locations, as long as they leave a column of values."""
    left = [column for column in table.columns.values() if column.name not in variables]
    numeric = {column.name: column.attrs for column in left if column.kind == "number" and column.has_values}
    found = find_locations(numeric)
    values = [name for name in numeric if not is_ancillary(name, table.columns)]
    if found.horizontal and is_latitude(found.horizontal[0], numeric[found.horizontal[0]]):
        values += [name for name, column in table.columns.items() if not len(column.levels)]  # lon is no value.
    for locations in (found, replace(found, height=None)):
        if variables or set(values) - set(locations.names):
            return locations
    return LocationNames()


def find_stations(
    table: Table, axes: Sequence[str], variables: Sequence[str], aside: Sequence[str]
) -> tuple[Table, list[str], str | None]:
    """Return the table with a column of stations or points, the axes, and that column's name.

    Where the places form a grid, or there are none, the table and ``axes`` come back as they are.
    """
    locations, rows = locations_in(table, variables), len(table.lines)
    if not locations.horizontal:
        return table, list(axes), None
    pair = [table.columns[name].without_round_off() for name in locations.horizontal]
    site, taken = _sites(pair, unused_name(STATION, table.columns)), [*aside, *locations.horizontal]
    times = times_in(table, [*taken, *variables])
    is_grid = _form_a_grid(pair) if axes else lie_on_a_grid(table, pair, variables, aside)
    is_once = len(site.levels) > MOST_LEVELS * rows
    implied = [name for name in axes if name not in table.columns]
    if not implied and not set(locations.horizontal) & set(axes):
        labels = [table.columns[name] for name in axes or table.columns if name not in (*aside, *variables)]
        labels = [column.as_labels() if axes and _may_number_stations(column) else column for column in labels]
        station = _identifier(labels, site, times)
        if station and (axes or not is_grid or (names_stations(station.name) and len(station.levels) < rows)):
            table = table.having(station)
            return table, list(axes or [*axes_beside(station, table, variables, taken), station.name]), station.name
    if not implied:
        is_tracked = is_once and any(not axes or time.name in axes for time in times)
        if is_grid or is_tracked or (axes and not set(locations.horizontal) <= set(axes)):
            return table, list(axes), None
    for name in locations.horizontal:
        table.coordinate(name)
    if axes:
        is_fixed = locations.height is not None and (is_once or follows(table.columns[locations.height], site))
        beside = [
            name for name in axes if name not in (*implied, *(locations.names if is_fixed else locations.horizontal))
        ]
    else:
        beside = [] if is_once else axes_beside(site, table, variables, taken)
    if not beside:  # Two samples at one location are two points.
        site = Column(unused_name(POINT, table.columns), "number", np.arange(rows, dtype=float), np.arange(rows))
    return table.having(site), [*beside, site.name], site.name


def _sites(pair: Sequence[Column], name: str) -> Column:
    """Return the distinct locations as a column of labels, such as ``52.5/13.4``."""
    codes, (first, second) = crossed(pair)
    return Column(name, "label", np.char.add(np.char.add(first.astype(str), "/"), second.astype(str)), codes)


def lie_on_a_grid(table: Table, pair: Sequence[Column], variables: Sequence[str], aside: Sequence[str]) -> bool:
    """Tell whether the locations are the cells of a grid, be it rectangular or curvilinear."""
    taken = [*aside, *variables, *(column.name for column in pair)]
    if _form_a_grid(pair) and not are_rounded_points(table, pair, variables):
        return True
    return _is_curvilinear(table, _sites(pair, ""), taken)


def are_rounded_points(table: Table, pair: Sequence[Column], variables: Sequence[str]) -> bool:
    """Tell points that share coordinates because those are whole metres from a grid that lacks most of its rows.

    A grid's cells lie side by side. A table that has rows for its gaps would have them for all the cells of a grid.
    """
    sizes = [len(column.levels) for column in pair]
    cells = np.unique(pair[0].codes * (sizes[1] + 1) + pair[1].codes)
    values = [table.columns[name] for name in variables] or [c for c in table.columns.values() if c.kind == "number"]
    has_gaps = any(column.has_values and (column.codes < 0).any() for column in values)
    side_by_side = min(np.isin(cells + step, cells).mean() for step in (1, sizes[1] + 1))
    return bool(side_by_side < 1 / 2 and len(cells) < (1 / 2 if has_gaps else _SPARSE) * sizes[0] * sizes[1])


def _form_a_grid(pair: Sequence[Column], least_fill: float = LEAST_FILL) -> bool:
    cells, lengths = count_cells(pair), [len(column.levels) for column in pair]
    fill = cells / (lengths[0] * lengths[1])
    return fill > 1 / 2 or (fill >= least_fill and cells >= LEAST_CROSSING * max(lengths))


def _is_curvilinear(table: Table, site: Column, taken: Sequence[str]) -> bool:
    """Tell whether two other columns lay the locations out as a grid."""
    free = [c for c in table.columns.values() if c.name not in taken and c.kind == "number"]
    free = sorted((c for c in free if 1 < len(c.levels) < len(site.levels)), key=lambda column: len(column.levels))
    free = [column for column in free if (column.codes >= 0).all() and follows(column, site)][:_MOST_INDICES]
    return any(count_cells(pair) == len(site.levels) and _form_a_grid(pair, 1 / 4) for pair in combinations(free, 2))


def _may_number_stations(column: Column) -> bool:
    is_whole = column.kind == "number" and (bool(column.problem) or column.is_whole)
    return is_whole and not is_named_as_an_axis(column.name) and not location_role(column.name, column.attrs)


def _count_locations(column: Column, site: Column) -> tuple[int, int]:
    """Return how many of a column's labels have a location, and how many locations they have between them."""
    is_known = (column.codes >= 0) & (site.codes >= 0)
    pairs = np.unique(cell_numbers([column, site])[is_known])
    return len(np.unique(column.codes[is_known])), len(pairs)


def _identifier(columns: Sequence[Column], site: Column, times: Sequence[Column]) -> Column | None:
    """Return the column that names the stations: each label has one location, or at least only one at a time."""
    rows = len(site.codes)
    do_recur = len(site.levels) <= MOST_LEVELS * rows

    def fits(column: Column) -> bool:
        labels, locations = _count_locations(column, site)
        is_named, is_steady = names_stations(column.name), locations <= _MOST_MOVES * labels
        if (do_recur and len(column.levels) == rows) or not (is_named or (column.codes >= 0).all()):
            return False
        if locations == labels or not times:
            return locations == labels or (is_named and is_steady and do_recur)
        is_known = site.codes >= 0
        counts = [len(np.unique(cell_numbers([*times, *more])[is_known])) for more in ([], [site], [column])]
        return (is_named or is_steady) and counts[0] < counts[2] >= counts[1]

    def rank(column: Column) -> tuple[bool, bool, int]:
        is_named = is_identifier(column.name)
        return is_named and not re.search("name$", folded(column.name)), is_named, len(column.levels)

    labels = [column for column in columns if column.kind == "label" and not column.problem and len(column.levels) > 1]
    return next(filter(fits, sorted(labels, key=rank, reverse=True)), None)


def fixed_locations(table: Table, name: str, axes: Sequence[str], locations: LocationNames) -> LocationNames:
    """Return the coordinates that belong to the stations in a column, and are neither axes nor measured throughout."""
    station = table.columns[name]

    def is_fixed(own: str) -> bool:
        return own not in axes and _count_locations(station, table.columns[own])[1] <= _MOST_MOVES * len(station.levels)

    horizontal = locations.horizontal if all(map(is_fixed, locations.horizontal)) else ()
    if locations.horizontal and not horizontal and not set(locations.horizontal) & set(axes):
        try:
            locations_along(table, station, locations.horizontal)
        except MisplacedError as error:
            note(f"{error} So {listing(locations.horizontal)} will not be used. For tracks, give --coordinates.")
    return LocationNames(horizontal, locations.height if locations.height and is_fixed(locations.height) else None)


def coordinates_of(
    table: Table, name: str, axes: Sequence[str], locations: LocationNames, taken: Sequence[str], *, is_strict: bool
) -> dict[str, xr.Variable]:
    """Return the locations of the stations in a column, and what else the table says of each.

    A place that is missing or changes is refused if ``is_strict``, and otherwise left out with a note.
    """
    station = table.columns[name]
    found: dict[str, xr.Variable] = {}
    for group in (locations.horizontal, locations.names[len(locations.horizontal) :]):
        try:
            found |= locations_along(table, station, group)
        except MisplacedError as error:
            if is_strict:
                remedy = f"Correct it; or, to do without {listing(group)}, give --axes {','.join(axes)}."
                raise InputError(f"{error} {remedy}") from None
            note(f"{error} So {listing(group)} will not be used.")
    for own, column in table.columns.items():
        is_left = own not in (*axes, *taken, *locations.names) and not is_ancillary(own, table.columns)
        is_whole = not column.problem and len(column.levels) > 1 and (column.codes >= 0).all()
        describes = column.kind == "label" or (column.kind == "number" and len(axes) > 1)
        describes |= column.kind == "date" and not has_time(table, axes)  # as each cast of a cruise has its time
        if is_left and is_whole and describes and follows(column, station):
            found[own] = xr.Variable(name, column.tidy[along(column, station)], dict(column.attrs))
    return found


def has_time(table: Table, axes: Sequence[str]) -> bool:
    return any(table.columns[name].kind == "date" or names_times(name) for name in axes)


class MisplacedError(InputError):
    """A station's location is missing, impossible, or not the same in all of its rows."""


def locations_along(table: Table, station: Column, names: Sequence[str]) -> dict[str, xr.Variable]:
    """Return each station's value in some columns of coordinates. One of its rows is enough to give it."""
    found = {}
    for name in names:
        column, values = table.columns[name], table.values(name)
        own = np.append(column.levels, np.nan)[along(column, station)]
        role = location_role(name, column.attrs)
        if np.isnan(own).any() and role == "Z":
            note(f"{_stations(station, np.isnan(own))} no {name}, so that will not be used.")
            continue
        if np.isnan(own).any():
            raise MisplacedError(f"{_stations(station, np.isnan(own))} no {name}.")
        if (is_wrong := np.abs(own) > {"latitude": 90, "longitude": 360}.get(role or "", np.inf)).any():
            raise MisplacedError(f"{_stations(station, is_wrong)} a {name} such as {own[is_wrong][0]:g}, out of range.")
        expected = np.append(own, np.nan)[station.codes]
        for row in np.flatnonzero(np.abs(values - expected) > _SAME_LOCATION * np.abs(expected))[:1]:
            first = int(np.argmax((station.codes == station.codes[row]) & (values == expected[row])))
            raise MisplacedError(
                f"The {name} of {station.name} {str(station.levels[station.codes[row]])!r} changes from "
                f"{values[first]:.10g} on line {table.lines[first]} to {values[row]:.10g} on line {table.lines[row]}."
            )
        found[name] = xr.Variable(station.name, own.astype(column.tidy.dtype), marked(name, column.attrs))
    return found


def _stations(station: Column, chosen: NDArray[np.bool_]) -> str:
    names = listing((repr(str(label)) for label in station.tidy[chosen]), 5)
    return f"The {station.name} {names} has" if chosen.sum() == 1 else f"Along {station.name}, {names} have"
