"""Which cells of a table a filling changes, and which rows and columns it adds."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.io.filling import Filling
from ttgp.io.formats.tables.arrangement import Arrangement
from ttgp.io.formats.tables.columns import CLOCK, Column, Table, along
from ttgp.io.formats.tables.copies.edits import Cell, Changes, Edits, New, Row
from ttgp.io.formats.tables.joining import DATE, part_of_dates
from ttgp.io.formats.tables.output import as_text
from ttgp.io.formats.tables.summer import on_the_clock
from ttgp.io.georeferencing import crs_of_columns
from ttgp.io.options import ORIGINAL, note
from ttgp.io.sites import is_identifier, location_role
from ttgp.io.text.dates import MONTHS, has_zone
from ttgp.io.text.headings import split_unit
from ttgp.io.text.limits import split_limit
from ttgp.io.text.spelling import Spelling
from ttgp.model.axes import Indices
from ttgp.model.conventions.dates import as_durations
from ttgp.model.forms import unused_name
from ttgp.model.names import listing


@dataclass(frozen=True)
class _Series:
    """A column to write: its heading, the filled column that it belongs to, and its values in the grid's order."""

    heading: str
    owner: str
    values: NDArray[Any]
    attrs: Mapping[str, Any]


def _series(filling: Filling, name: str, layer: str) -> list[_Series]:
    """Return a variable's new values, or one of its layers, as a column; or in a wide table, one for each station."""
    rows: Arrangement = filling.source.encoding[ORIGINAL]
    values = filling.new_values(name) if layer == name else filling.result.variables[layer]
    values, attrs = values.transpose(*rows.axes, ...), filling.result[layer].attrs
    if not rows.wide:
        return [_Series(layer, name, values.values.ravel(), attrs)]
    by_station, suffix = values.values.reshape(-1, len(rows.wide)).T, layer.removeprefix(name)
    attrs = {key: attrs[key] for key in {"units"} & set(attrs)}
    headings = [unused_name(own + suffix, rows.table.columns) for own in rows.wide]
    return [_Series(*each, attrs) for each in zip(headings, rows.wide, by_station, strict=True)]


def _added(filling: Filling) -> list[_Series]:
    owners = {layer: name for name, layers in filling.added.items() for layer in layers}
    return [each for layer in filling.layers if layer in owners for each in _series(filling, owners[layer], layer)]


def described_columns(filling: Filling) -> dict[str, dict[str, Any]]:
    """Return the attributes of the copy's columns by heading, less the units that the headings give."""
    table: Table = filling.source.encoding[ORIGINAL].table
    columns, crs = {}, crs_of_columns(filling.source.coords)
    for name, heading in table.headings.items():
        if (column := table.columns.get(name)) is not None:
            calendar = getattr(column.levels[0], "calendar", None) if len(column.levels) else None
            attrs = {
                key: text for key, text in column.attrs.items() if key != "units" or text not in heading[len(name) :]
            }
            columns[heading] = attrs | ({"calendar": calendar} if calendar else {}) | crs.get(name, {})
    return columns | {series.heading: dict(series.attrs) for series in _added(filling)}


class _Numbers:
    """How a column spells its numbers, and a cell of it that holds one."""

    def __init__(self, table: Table, columns: Sequence[Column], filling: Filling) -> None:
        column = next(each for each in columns if len(each.levels))
        assert column.typed is not None
        texts, codes = column.typed
        measured = [texts[code] for code in np.unique(codes[column.codes >= 0])]
        bare = split_unit(measured)[0]
        is_open = column.mark == "point" and not any("." in text or "," in text for text in bare)
        self.mark = table.decimal if is_open else "," if column.mark == "comma" else "."
        self.like = _cell(table, column.name, int(np.argmax(column.codes >= 0)))
        limits = [limit[1] for limit in map(split_limit, texts if column.limits else ()) if limit]
        self._spelling = Spelling.of([*limits, *bare], self.mark) if filling.values_only else Spelling(self.mark)
        self._unit, self._marks = measured[0].removeprefix(bare[0]), filling.marks

    def cells(self, values: NDArray[Any]) -> list[New]:
        """Return new values of the column itself, with any unit that it has after every number."""
        texts = self._spelling.spelled(values, self._marks)
        return [New(text + self._unit, "text" if self._unit else "number", self.like) for text in texts]

    def beside(self, value: float) -> New:
        """Return a cell of a column that is added beside it."""
        return New(str(value).replace(".", self.mark) if value == value else "", "number")


def _cell(table: Table, name: str, row: int) -> Cell:
    """Return where a column's cell in a row stands in the file."""
    layout, index = table.placement, table.positions[name]
    if not layout.dated or 0 < index < len(layout.positions) - 1:
        return Cell(table.lines[row], layout.positions[index])
    position = layout.dated[row // (len(table.lines) // len(layout.dated))]
    return Cell(table.lines[row] if index else layout.header, position)


def _filled_cells(filling: Filling) -> Iterator[tuple[str, _Numbers, dict[int, New]]]:
    """Yield each filled column, with its new cells by their numbers on the result's grid."""
    rows: Arrangement = filling.source.encoding[ORIGINAL]
    table = rows.table
    for series in (each for name in filling.flags for each in _series(filling, name, name)):
        numbers = _Numbers(table, [table.columns[name] for name in (series.owner, *rows.wide)], filling)
        cells = np.flatnonzero(~np.isnan(series.values))
        yield series.owner, numbers, dict(zip(cells.tolist(), numbers.cells(series.values[cells]), strict=True))


def in_place(filling: Filling) -> Edits:
    """Return the edits that put the new values in their cells and any added columns beside them, and move no row."""
    rows: Arrangement = filling.source.encoding[ORIGINAL]
    row_of, changes = dict(zip(rows.cells.tolist(), range(len(rows.cells)), strict=True)), dict[int, Changes]()
    numbers, added = {}, _added(filling)
    for name, numbers[name], cells in _filled_cells(filling):
        for number, new in cells.items():
            line, position = _cell(rows.table, name, row_of[number])
            changes.setdefault(line, {})[position] = new
    for position, series in enumerate(added, len(rows.table.placement.positions)):
        for line, value in zip(rows.table.lines, series.values[rows.cells].tolist(), strict=True):
            changes.setdefault(line, {})[position] = numbers[series.owner].beside(value)
    lines = sorted(set(rows.table.lines))
    edits = Edits(lines, (Row(line, changes.get(line, {})) for line in lines))
    return _with_header(edits, rows.table, added) if added else edits


def on_the_grid(filling: Filling) -> Edits:
    """Return the edits that give a row for each cell of the grid, in its order, with the added columns."""
    grid = _Grid(filling)
    table, layout, added = grid.table, grid.table.placement, _added(filling)
    filled = list(_filled_cells(filling))
    numbers = {name: own for name, own, _ in filled}
    dates, donors = grid.date_cells(), grid.donors({name for name, _, _ in filled})
    new_steps = grid.new_steps()

    def rows() -> Iterator[Row]:
        beside = [(numbers[series.owner].beside, series.values.tolist()) for series in added]
        for number, row in enumerate(grid.rows.tolist()):
            changes: Changes = {}
            if row < 0:
                changes |= {table.positions[n]: _cell(table, n, own[number]) for n, own in donors if own[number] >= 0}
                changes |= {table.positions[n]: own[step[number]] for n, step, own in new_steps if step[number] in own}
            elif layout.dated:
                changes |= {index: Cell(table.lines[row], at) for index, at in enumerate(layout.positions)}
                changes |= {table.positions[name]: _cell(table, name, row) for name in table.positions}
            for name, cells, holds_for_own_rows in dates:
                if row < 0 or holds_for_own_rows:
                    changes[table.positions[name]] = cells[number]
            changes |= {table.positions[name]: cells[number] for name, _, cells in filled if number in cells}
            changes |= {len(layout.positions) + k: spell(values[number]) for k, (spell, values) in enumerate(beside)}
            yield Row(table.lines[row] if row >= 0 else 0, changes, row >= 0 and not layout.dated)

    _tell_of_spellings(grid)
    return _with_header(Edits(table.lines, rows()), table, added)


def _with_header(edits: Edits, table: Table, added: Sequence[_Series]) -> Edits:
    """Add the new columns to the header and to the row of units. A table without a header gets one."""
    layout, width = table.placement, len(table.placement.positions)
    like = Cell(layout.header, layout.positions[0]) if layout.header else None
    headings: Changes = {width + k: New(series.heading, like=like) for k, series in enumerate(added)}
    others: dict[int, Row | None] = dict.fromkeys(layout.repeated)
    if layout.units:
        units: Changes = {width + k: New(series.attrs.get("units", "-")) for k, series in enumerate(added)}
        own = {index: Cell(layout.units, at) for index, at in enumerate(layout.positions)} if layout.dated else {}
        others[layout.units] = Row(layout.units, {**own, **units} | ({0: New("-")} if own else {}), not own)
    if layout.header and not layout.dated:
        shifted = {position + layout.shift: cell for position, cell in headings.items()}
        return replace(edits, others=others | {layout.header: Row(layout.header, shifted)})
    headings |= {table.positions[name]: New(heading, like=like) for name, heading in table.headings.items()}
    if layout.header:
        return replace(edits, others=others | {layout.header: Row(layout.header, headings, False)})
    return replace(edits, others=others, header=Row(0, headings, False))


class _Grid:
    """The cells of the result's grid, in row-major order.

    Attributes
    ----------
    rows : (cells,)
        The table's row at each, or -1.
    steps, levels : {axis: (cells,)}
        The position of each along an axis of the result, and among the levels of that axis's column, or -1.
    """

    def __init__(self, filling: Filling) -> None:
        arrangement: Arrangement = filling.source.encoding[ORIGINAL]
        self.table, self.axes, self._result = arrangement.table, arrangement.columns, filling.result
        index = [filling.steps.get(axis.name, np.arange(len(axis.levels))) for axis in self.axes]
        steps = np.indices([len(each) for each in index]).reshape(len(index), -1)
        self.steps = {axis.name: steps[d] for d, axis in enumerate(self.axes)}
        self.levels = {axis.name: index[d][steps[d]] for d, axis in enumerate(self.axes)}
        rows = arrangement.on_grid(np.arange(len(arrangement.cells)), -1)[tuple(self.levels.values())]
        self.rows = np.where(np.min(list(self.levels.values()), axis=0) < 0, -1, rows)
        self._added = {name: np.flatnonzero(own < 0) for name, own in filling.steps.items()}

    def donors(self, filled: set[str]) -> list[tuple[str, list[int]]]:
        """Return, for each column that follows an axis, the row whose text an absent row takes, or -1."""
        found = []
        for name in self.table.positions if (self.rows < 0).any() else ():
            column, donors = self.table.columns.get(name), np.full(len(self.rows), -1)
            for axis in self.axes if name not in filled else ():
                is_own = name == axis.name or (name in self.table.parts and axis.kind == "date")
                if is_own or (column is not None and _follows(column, axis)):
                    own = np.append(_typical_rows(column if name == axis.name else None, axis), -1)
                    donors = np.where(donors < 0, own[self.levels[axis.name]], donors)
            if column is not None and name not in filled and _names_the_whole_table(column):
                donors[:] = 0
            found += [(name, donors.tolist())] if (donors >= 0).any() else []
        return found

    def new_steps(self) -> list[tuple[str, list[int], dict[int, New]]]:
        """Return the columns of numbers that give an axis, each cell's step on that, and the cells of added steps."""
        found = []
        for axis in (axis for axis in self.axes if axis.name in self._added):
            added = self._added[axis.name]
            values = on_the_clock(axis, self._result[axis.name].values[added])
            parts = {name: x.field for name, x in self.table.parts.items() if x.field != CLOCK and axis.name == DATE}
            columns = {name: part_of_dates(values, part, list(parts.values())) for name, part in parts.items()}
            for name, numbers in (columns if axis.kind == "date" else {axis.name: values}).items():
                texts = [f"{number:.15g}".replace(".", self.table.decimal) for number in numbers.tolist()]
                own = self.table.parts[name].column if name in parts else axis
                cells = [_like_the_first(text, own, _cell(self.table, name, 0)) for text in texts]
                found.append((name, self.steps[axis.name].tolist(), dict(zip(added.tolist(), cells, strict=True))))
        return found

    def date_cells(self) -> list[tuple[str, list[New], bool]]:
        """Return the axes' columns of dates and times, their ISO cells, and whether the input's rows take those."""
        found = []
        for axis in self.axes:
            if axis.kind == "number" and self.table.placement.dated and self.table.positions.get(axis.name) == 0:
                years = map(str, self._result[axis.name].values)  # They were headings, perhaps as in Y2001.
                cells = [New(year, "number") for year in years]
                found.append((axis.name, [cells[step] for step in self.steps[axis.name].tolist()], True))
        for axis in (axis for axis in self.axes if axis.kind == "date"):
            dates, steps = on_the_clock(axis, self._result[axis.name].values), self.steps[axis.name]
            clock = self.table.clock
            spelled = (clock or axis).typed if axis.name in self.table.positions else None
            is_zoned = spelled is not None and any(map(has_zone, spelled[0]))
            texts = as_text(xr.Variable("step", dates, encoding={"utc": True} if is_zoned else {})).values.tolist()
            is_whole = axis.name in self.table.positions  # Otherwise it was joined from years, months and days.
            if clock is None:
                found += [(axis.name, self._cells(axis.name, texts, "date", steps), True)] if is_whole else []
                continue
            days, times = zip(*(text.partition("T")[::2] for text in texts), strict=True)
            times = tuple(re.sub(r"^(\d\d:\d\d):00$", r"\1", time or "00:00") for time in times)
            found.append((clock.name, self._cells(clock.name, times, "text", steps), is_zoned))
            if not is_whole:
                continue
            cells = self._cells(axis.name, days, "date", steps)
            for number in np.flatnonzero(self.rows >= 0) if not is_zoned and clock.levels[-1] >= 24 else ():
                hours = as_durations(clock.levels[clock.codes[self.rows[[number]]]] / 24)  # 24:00 is of the day before.
                day = dates[steps[[number]]] - (hours.astype(object) if dates.dtype == object else hours)
                cells[number] = cells[number]._replace(
                    text=as_text(xr.Variable("step", day)).values[0].partition("T")[0]
                )
            found.append((axis.name, cells, True))
        return found

    def _cells(self, name: str, texts: Sequence[str], kind: Any, steps: Indices) -> list[New]:
        like = _cell(self.table, name, 0)
        cells = [New(text, kind, like) for text in texts]
        return [cells[step] for step in steps.tolist()]


def _like_the_first(number: str, column: Column, like: Cell) -> New:
    """Return a number as a column spells its others: with a unit, with zeros in front, or as the name of a month."""
    texts = column.typed[0] if column.typed else [""]
    if all(text.rstrip(".").isalpha() for text in texts):
        name = MONTHS[int(number) - 1][: 3 if max(map(len, texts)) < len("March") else None]
        return New(name.upper() if texts[0].isupper() else name if texts[0].islower() else name.title(), like=like)
    unit = texts[0].removeprefix(split_unit(texts[:1])[0][0])
    width = max((len(text) for text in texts if re.fullmatch(r"0\d+", text)), default=0)
    return New(number.zfill(width) + unit, "text" if unit else "number", like)


def _follows(column: Column, axis: Column) -> bool:
    """Tell whether a column says the same in all the rows at each step. A location may be spelled in several ways."""
    if column.typed is not None and not location_role(column.name, column.attrs):
        column = replace(column, codes=column.typed[1])
    return bool((along(column, axis)[axis.codes] == column.codes).all())


def _names_the_whole_table(column: Column) -> bool:
    """Tell whether a column gives the one station or location of all the rows."""
    is_constant = len(column.levels) == 1 and bool((column.codes == 0).all())
    return is_constant and (is_identifier(column.name) or bool(location_role(column.name, column.attrs)))


def _typical_rows(column: Column | None, axis: Column) -> Indices:
    """Return a row at each level of an axis: one in which the column has its commonest spelling."""
    order = np.arange(len(axis.codes))[::-1]
    if column is not None and column.typed is not None:
        order = order[np.argsort(np.bincount(column.typed[1])[column.typed[1]][order], kind="stable")]
    rows = np.empty(len(axis.levels), dtype=np.intp)
    rows[axis.codes[order]] = order
    return rows


def _tell_of_spellings(grid: _Grid) -> None:
    for axis in (axis for axis in grid.axes if axis.kind == "label" and axis.typed is not None):
        texts, codes = axis.typed  # type: ignore[misc]
        spellings: dict[int, set[str]] = {}
        for code, row in zip(*np.unique(codes, return_index=True), strict=True):
            spellings.setdefault(int(axis.codes[row]), set()).add(texts[code])
        for alike in [each for each in spellings.values() if len(each) > 1][:1]:
            note(f"{listing(map(repr, sorted(alike)))} were taken for one {axis.name}. Each row keeps its spelling.")
