"""From ``--grid``, ``--like``, ``--points`` and ``--where`` to a prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.api.filling import ever_observed, on_host
from ttgp.api.posterior import Posterior
from ttgp.api.prediction import Prediction
from ttgp.cli.arguments import assignments
from ttgp.cli.flags import PlaceFlags
from ttgp.cli.masks import Reference, laid_on
from ttgp.cli.ranges import GRID_FORM, axis_from_text
from ttgp.errors import InputError
from ttgp.io.options import ReadOptions, note
from ttgp.io.reading import read_grid, read_points
from ttgp.model.axes import Axis
from ttgp.model.conventions.dates import shown
from ttgp.model.conventions.frames import check_same_frame, is_mapping, mapping_of
from ttgp.model.fields.blocks import compact
from ttgp.model.fields.chunked import is_chunked
from ttgp.model.inputs import OUTPUT_AXIS, take_apart
from ttgp.model.matching import axis_named, coordinates_in, in_axis_terms, nearest
from ttgp.model.names import find_name, is_latitude, is_longitude, listing
from ttgp.model.targets.grids import axes_of_grid

Coordinates = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Target:
    """A prediction, its new coordinates by axis, and what its files add to it: columns, or a grid mapping."""

    prediction: Prediction
    new: Coordinates
    others: Mapping[str, xr.Variable] = field(default_factory=dict)
    is_rectangular: bool = False


class Places:
    """The flags that say where to predict, and how to read their files."""

    def __init__(self, flags: PlaceFlags, options: ReadOptions) -> None:
        if flags.points and (flags.grid or flags.like or flags.where):
            raise InputError("--points cannot be combined with --grid, --like or --where. Give one of them.")
        self._flags, self._options = flags, options
        self._where = Reference.parse(flags.where, "--where") if flags.where is not None else None
        self.files = [file for file in (flags.like, flags.points, self._where and self._where.file) if file]

    def target(self, posterior: Posterior) -> Target:
        """Return the prediction at these places. ``--grid`` overrides ``--like``."""
        if self._flags.points:
            return self._at_points(posterior, self._flags.points)
        axes, places, like = posterior.axes, _place_axes(posterior), self._flags.like
        new = self._typed([*axes, *places])
        grid = None if like is None else read_grid(like, [*axes, *places], self._options)
        if grid is not None and _is_curvilinear(grid, posterior):
            return self._on_curvilinear(posterior, grid, new)
        lines = set() if grid is None else {c.dims for c in coordinates_in(places, grid).values() if c.ndim == 1}
        if len(lines) == 2 or any(axis.name in new for axis in places):
            return self._by_place(posterior, [*_off_map(posterior), *places], grid, new)
        others = {}
        if grid is not None:
            check_same_frame(mapping_of(posterior.form.coordinates), mapping_of(grid.coords), str(like))
            new = self._taken_from(grid, axes, new)
            if not mapping_of(posterior.form.coordinates):
                others = {str(n): c.variable for n, c in grid.coords.items() if not c.ndim and is_mapping(c.attrs)}
        _note_extrapolation(axes, new)
        where = self._mask_on(posterior, [new.get(axis.name, axis.values) for axis in axes])
        return Target(posterior.predict(new, where=where), new, others, is_rectangular=True)

    def _typed(self, axes: Sequence[Axis]) -> Coordinates:
        typed = assignments(self._flags.grid or [], "--grid", GRID_FORM)
        named = {axis_named(name, axes).name: text for name, text in typed.items()}
        if len(named) < len(typed):
            raise InputError(f"--grid names one axis twice, among {listing(typed)}.")
        return {axis.name: axis_from_text(axis, named[axis.name]) for axis in axes if axis.name in named}

    def _taken_from(self, grid: xr.Dataset, axes: Sequence[Axis], typed: Coordinates) -> Coordinates:
        """Return the typed coordinates, and those of ``--like`` for the other axes."""
        path, new = self._flags.like, dict(typed)
        counted = [a.name for a in axes if a.is_index and a.name in grid.dims and a.name not in grid.coords]
        grid = grid.assign_coords({name: np.arange(grid.sizes[name]) for name in counted})
        if not coordinates_in(axes, grid):
            names = listing(axis.name for axis in axes)
            raise InputError(f"{path}: It has none of the model's axes ({names}), only {listing(grid.dims)}.")
        found = axes_of_grid(axes, grid, str(path))
        for axis in axes:
            if axis.name in found and axis.name not in typed:
                try:
                    new[axis.name] = in_axis_terms(axis, found[axis.name], str(path))
                except InputError as error:
                    raise InputError(f"{error} To take only the other axes, add --grid {axis.name}=keep.") from error
        if kept := [a.name for a in axes if a.name not in new and len(a.values) > 1 and a.name != OUTPUT_AXIS]:
            note(f"{path} has no {listing(kept)}, so the training coordinates are kept there.")
        return new

    def _at_points(self, posterior: Posterior, path: Path) -> Target:
        """An axis of length one needs no column, and a curvilinear grid's may give way to latitude and longitude."""
        axes = posterior.axes[:-1] if posterior.form.container == "dataset" else posterior.axes
        places = _place_axes(posterior)
        columns = read_points(path, [*axes, *places], self._options)
        if places and all(axis.name in columns for axis in places) and not all(axis.name in columns for axis in axes):
            axes = (*_off_map(posterior), *places)
        found = {axis.name: columns.pop(axis.name) for axis in axes if axis.name in columns}
        if absent := [axis.name for axis in axes if axis.name not in found and (len(axis.values) > 1 or not found)]:
            raise InputError(f"{path}: It has no column {listing(absent)}. Expected {listing(a.name for a in axes)}.")
        new = {a.name: in_axis_terms(a, found[a.name], str(path)) if a.name in found else a.values for a in axes}
        _note_extrapolation(axes, new)
        return Target(posterior.predict_at(new), new, columns)

    def _by_place(self, posterior: Posterior, axes: list[Axis], grid: xr.Dataset | None, new: Coordinates) -> Target:
        """Predict a model of a curvilinear grid on a rectangular one of latitudes and longitudes."""
        new = new if grid is None else self._taken_from(grid, axes, new)
        if not {axis.name for axis in axes[-2:]} <= set(new) <= {axis.name for axis in axes}:
            raise InputError(
                f"--grid must give both {listing(a.name for a in axes[-2:])}, and then not the map's own axes."
            )
        _note_extrapolation(axes, new)
        where, mask = None, self._foreign_mask()
        if mask is not None and self._where is not None:
            inside = laid_on(mask, axes, [new.get(axis.name, axis.values) for axis in axes], self._where, {})
            where = xr.DataArray(inside, dims=[axis.name for axis in axes])
        return Target(posterior.predict(new, where=where), new)

    def _on_curvilinear(self, posterior: Posterior, grid: xr.Dataset, new: Coordinates) -> Target:
        places, off_map = _map_coordinates(grid.coords), _off_map(posterior)
        if on_map := set(new) - {axis.name for axis in off_map}:
            raise InputError(f"--grid {min(on_map)} cannot be combined with --like a curvilinear grid.")
        if posterior.form.container not in ("dataarray", "dataset"):
            raise InputError("The model was fitted to a bare array, so list the places in a table, for --points.")
        rest = grid.drop_dims(grid[places[0]].dims)
        new = self._taken_from(rest, off_map, new) if coordinates_in(off_map, rest) else new
        target = xr.Dataset(coords={name: grid[name].variable for name in places} | new)
        return Target(posterior.predict(target, where=self._foreign_mask()), new)

    def _foreign_mask(self) -> xr.DataArray | None:
        """Return the mask for a map that is not along the model's axes, which only a file can give."""
        if self._where is None or self._where.is_word("all"):
            return None
        if self._where.file is None:
            raise InputError(
                f"{self._where} lies on the data's grid. Give a mask on the new one, as --where FILE:NAME."
            )
        return self._where.mask(self._where.read(self._options))

    def _mask_on(self, posterior: Posterior, grid: Sequence[NDArray[Any]]) -> NDArray[np.bool_] | None:
        """Return the mask on the new grid. One that lies on the data's own grid is taken at the nearest cell."""
        if self._where is None or self._where.is_word("all"):
            return None
        axes, coordinates = posterior.axes, posterior.form.coordinates
        mask = self._where.mask(
            self._where.read(self._options) if self._where.file else _own_mask(posterior, self._where)
        )
        own = [axis.values for axis in axes]
        try:
            return laid_on(mask, axes, grid, self._where, coordinates)
        except InputError as error:
            try:
                inside = laid_on(mask, axes, own, self._where, coordinates)
            except InputError:
                raise error from None
        index = [
            nearest(a.encode(a.values)[:, 0], a.encode(new)[:, 0], a.period)[0]
            for a, new in zip(axes, grid, strict=True)
        ]
        inside = compact(inside)
        return inside[np.ix_(*(own if n > 1 else [0] for own, n in zip(index, inside.shape, strict=True)))]


def _own_mask(posterior: Posterior, where: Reference) -> xr.DataArray:
    """Return a mask that the model carries: one of its file's, or the cells that were ever measured."""
    form, axes = posterior.form, posterior.axes
    names = [axis.name for axis in axes]
    carried = {n: c for n, c in {**form.coordinates, **form.companions}.items() if c.dims and set(c.dims) <= set(names)}
    if name := find_name(str(where.name), carried):
        dims, values = carried[name].dims, carried[name].values
    elif where.is_word("observed") or (
        where.test is None and find_name(str(where.name), [form.name, *form.variable_attrs])
    ):
        data = take_apart(posterior.data, None, False)[0]
        values = ever_observed(np.isfinite(data if is_chunked(data) else on_host(data)), axes, form)
        dims = tuple(name for name, size in zip(names, values.shape, strict=True) if size > 1)
        values = values.squeeze()
    else:
        raise InputError(
            f"The model holds no mask named {where.name!r}, only {listing(['observed', *carried])}. "
            f"Name its file, as in --where data.nc:{where.name}."
        )
    coordinates = {axis.name: (axis.name, axis.values, axis.attrs) for axis in axes if axis.name in dims}
    return xr.DataArray(values, xr.Coordinates(coordinates), dims)


def _map_coordinates(coordinates: Mapping[Any, Any]) -> list[str]:
    """Return the names of a 2-D latitude and longitude, or nothing."""
    alike = {str(name): each.attrs for name, each in coordinates.items() if len(each.dims) == 2}
    found = [[name for name in alike if test(name, alike[name])] for test in (is_latitude, is_longitude)]
    return [names[0] for names in found] if all(found) else []


def _place_axes(posterior: Posterior) -> list[Axis]:
    """Return a curvilinear model's latitude and longitude as axes that span them, to parse new ones by."""
    others = posterior.form.coordinates
    spans = {
        name: np.unique(others[name].values[np.isfinite(others[name].values)]) for name in _map_coordinates(others)
    }
    return [Axis(name, span, "number", attrs=others[name].attrs) for name, span in spans.items()]


def _on_map(posterior: Posterior) -> list[Axis]:
    """Return the axes that latitude and longitude run along."""
    others = posterior.form.coordinates
    if places := _map_coordinates(others):
        return [axis for axis in posterior.axes if axis.name in others[places[0]].dims]
    return [a for a in posterior.axes if is_latitude(a.name, a.attrs) or is_longitude(a.name, a.attrs)]


def _off_map(posterior: Posterior) -> list[Axis]:
    axes = posterior.axes[:-1] if posterior.form.container == "dataset" else posterior.axes
    return [axis for axis in axes if axis not in _on_map(posterior)]


def _is_curvilinear(grid: xr.Dataset, posterior: Posterior) -> bool:
    """Tell whether a grid's places are known by its 2-D latitude and longitude alone, and are not the model's own."""
    places, others, on_map = _map_coordinates(grid.coords), posterior.form.coordinates, _on_map(posterior)
    if not places or len(on_map) < 2:
        return False
    own = _map_coordinates(others)
    if own and all(np.array_equal(others[a].values, grid[b], equal_nan=True) for a, b in zip(own, places, strict=True)):
        return not all(axis.name in grid.dims for axis in on_map)
    try:
        check_same_frame(mapping_of(others), mapping_of(grid.coords), "")
    except InputError:
        return True
    found = coordinates_in(on_map, grid)
    is_projected = not own or bool(mapping_of(others) and mapping_of(grid.coords))
    return not (is_projected and len(found) == 2 and all(coordinate.ndim == 1 for coordinate in found.values()))


def _note_extrapolation(axes: Sequence[Axis], new: Coordinates) -> None:
    """Tell of an axis that lies wholly outside the data, as when its units or its epoch are others."""
    for axis in axes:
        if axis.name in new and axis.kind != "label" and axis.width == 1 and axis.period is None:
            known, asked = axis.encode(axis.values)[:, 0], axis.encode(new[axis.name])[:, 0]
            if ((asked < known.min()) | (asked > known.max())).all():
                low, high = (shown(axis.values[end]) for end in (known.argmin(), known.argmax()))
                note(f"Every {axis.name} asked for lies outside the data's range, {low} to {high}.")
