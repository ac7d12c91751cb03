"""From ``--grid``, ``--like``, ``--points``, ``--stations`` and ``--where`` to a prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ttgp.api.filling import ever_observed, on_host
from ttgp.api.posterior import Posterior
from ttgp.api.prediction import Prediction
from ttgp.cli.arguments import assignments
from ttgp.cli.covariates import Covariate, Givens, without_gaps
from ttgp.cli.flags import PlaceFlags
from ttgp.cli.masks import Reference, laid_on, named_like
from ttgp.cli.ranges import GRID_FORM, axis_from_text
from ttgp.errors import InputError
from ttgp.io.options import ReadOptions, note
from ttgp.io.reading import read_grid, read_points, read_stations, split_sheet
from ttgp.model.axes import Axis
from ttgp.model.conventions.dates import shown
from ttgp.model.conventions.frames import check_same_frame, is_mapping, mapping_of
from ttgp.model.fields.blocks import compact
from ttgp.model.fields.chunked import is_chunked
from ttgp.model.inputs import OUTPUT_AXIS, take_apart
from ttgp.model.matching import axis_named, coordinates_in, in_axis_terms, nearest, on_axes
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
        if flags.points and (flags.grid or flags.like or flags.where or flags.stations):
            raise InputError(
                "--points cannot be combined with --grid, --like, --stations or --where. Give one of them."
            )
        self._flags, self._options = flags, options
        self._where = Reference.parse(flags.where, "--where") if flags.where is not None else None
        self._covariates = [Covariate.parse(text) for text in flags.covariate or ()]
        files = [flags.like, flags.points, self._where and self._where.file, *(each.file for each in self._covariates)]
        self.files = [file for file in (*files, flags.stations and split_sheet(flags.stations)[0]) if file]

    def target(self, posterior: Posterior) -> Target:
        """Return the prediction at these places. ``--grid`` overrides ``--like``."""
        givens = Givens(posterior, self._covariates, self._flags.like, self._options)
        if self._flags.points:
            return self._at_points(posterior, self._flags.points, givens)
        axes, places, like = posterior.axes, _place_axes(posterior), self._flags.like
        new = self._typed([*axes, *places])
        grid = None if like is None else read_grid(like, [*axes, *places], self._options)
        found = {} if grid is None else coordinates_in(places, grid)
        lines = {each.dims for each in found.values() if each.ndim == 1}
        if self._flags.stations or (posterior.stations and len(found) == 2 and len(lines) == 1):
            return self._at_stations(posterior, grid, new, givens)
        if grid is not None and _is_curvilinear(grid, posterior):
            return self._on_curvilinear(posterior, grid, new, givens)
        if len(lines) == 2 or any(axis.name in new for axis in places):
            return self._by_place(posterior, [*_off_map(posterior), *places], grid, new, givens)
        others = {}
        if grid is not None:
            check_same_frame(mapping_of(posterior.form.coordinates), mapping_of(grid.coords), str(like))
            new = self._taken_from(grid, axes, new)
            if not mapping_of(posterior.form.coordinates):
                others = _mappings(grid)
        _note_extrapolation(axes, new)
        values = [new.get(axis.name, axis.values) for axis in axes]
        fields = {name: named_like(field, axes, values) for name, field in givens.typed.items()}
        prediction = posterior.predict(new, where=self._mask_on(posterior, values), **givens.as_covariates(fields))
        return Target(prediction, new, others, is_rectangular=True)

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

    def _at_points(self, posterior: Posterior, path: Path, givens: Givens) -> Target:
        """An axis of length one needs no column, and a curvilinear grid's may give way to latitude and longitude."""
        axes = posterior.axes[:-1] if posterior.form.container == "dataset" else posterior.axes
        places = _place_axes(posterior)
        columns = read_points(path, [*axes, *places], self._options)
        is_placed = places and all(axis.name in columns for axis in places)
        if is_placed and not _are_known(axes, columns, posterior):
            axes = (*_off_map(posterior), *places)
        found = {axis.name: columns.pop(axis.name) for axis in axes if axis.name in columns}
        if absent := [axis.name for axis in axes if axis.name not in found and (len(axis.values) > 1 or not found)]:
            remedy = " For a whole series at each, give it to --stations." * bool(is_placed and posterior.stations)
            expected = listing(axis.name for axis in axes)
            raise InputError(f"{path}: It has no column {listing(absent)}. Expected {expected}.{remedy}")
        new = {a.name: in_axis_terms(a, found[a.name], str(path)) if a.name in found else a.values for a in axes}
        _note_extrapolation(axes, new)
        given = givens.among(found | columns, are_new=places[-1] in axes if places else False)
        if mapped := [name for name, each in given.items() if each.dims not in ((), ("row",))]:
            raise InputError(f"At --points, give {mapped[0]} as a column of {path}, and not as a file.")
        values = {name: each.values for name, each in given.items()}
        prediction = posterior.predict_at(new | givens.as_places(values), **givens.as_covariates(values))
        return Target(prediction, new, columns)

    def _at_stations(self, posterior: Posterior, grid: xr.Dataset | None, new: Coordinates, givens: Givens) -> Target:
        """Predict a series at each station of ``--stations``, or of a ``--like`` that is a record of stations."""
        places, off_map, path = _place_axes(posterior), _off_map(posterior), self._flags.stations or self._flags.like
        if posterior.stations is None or not posterior.stations.places:
            raise InputError(
                "--stations needs a model of stations with places. Give `ttgp fit` those, or use --points."
            )
        if on_map := set(new) - {axis.name for axis in off_map}:
            raise InputError(f"--grid {min(on_map)} cannot be combined with the stations of {path}.")
        dim, listed = posterior.stations.axis, grid
        if self._flags.stations:
            listed = read_stations(self._flags.stations, self._options).new_stations(dim)
        assert listed is not None
        found = coordinates_in(places, listed)
        if len(found) < 2:
            raise InputError(
                f"{path}: It needs the places {listing(a.name for a in places)}, but has {listing(listed.coords)}."
            )
        (own,) = found[places[0].name].dims
        if grid is not None and coordinates_in(off_map, rest := grid.drop_dims(own, errors="ignore")):
            new = self._taken_from(rest, off_map, new)
        _note_extrapolation(
            [*off_map, *places], new | {a.name: in_axis_terms(a, found[a.name], str(path)) for a in places}
        )
        columns = {
            str(n): xr.Variable(dim, c.values, c.attrs)
            for n, c in listed.coords.items()
            if c.dims == (own,) and n != own
        }
        given = givens.among(columns, are_new=True)
        located = {name: columns.pop(str(each.name)) for name, each in found.items()}
        stations = xr.Dataset(located | givens.as_places(given), {dim: listed[own].values})
        prediction = posterior.predict(new | {dim: stations}, where=self._foreign_mask(), **givens.as_covariates(given))
        return Target(prediction, new, columns)

    def _by_place(
        self, posterior: Posterior, axes: list[Axis], grid: xr.Dataset | None, new: Coordinates, givens: Givens
    ) -> Target:
        """Predict a model of stations, or of a curvilinear grid, on a rectangular map."""
        if grid is not None and posterior.stations:
            check_same_frame(mapping_of(posterior.form.coordinates), mapping_of(grid.coords), str(self._flags.like))
        new = new if grid is None else self._taken_from(grid, axes, new)
        if not {axis.name for axis in axes[-2:]} <= set(new) <= {axis.name for axis in axes}:
            raise InputError(
                f"--grid must give both {listing(a.name for a in axes[-2:])}, and then not the map's own axes."
            )
        _note_extrapolation(axes, new)
        values = [new.get(axis.name, axis.values) for axis in axes]

        def on_map(field: xr.DataArray, flag: str) -> xr.DataArray:
            array = compact(np.asarray(on_axes(named_like(field, axes, values), axes, values, flag, {})))
            return xr.DataArray(array, dims=[axis.name for axis in axes]).squeeze()

        mask = self._foreign_mask()
        own = {axis.name: xr.Variable(axis.name, new[axis.name]) for axis in axes[-2:]}
        given = {name: on_map(each, f"--covariate {name}") for name, each in givens.among(own, are_new=True).items()}
        whole, where = without_gaps(given, None if mask is None else on_map(mask, str(self._where)))
        prediction = posterior.predict(new | givens.as_places(whole), where=where, **givens.as_covariates(whole))
        heights = {name: each.variable for name, each in givens.as_places(given).items()}
        return Target(prediction, new, heights | ({} if grid is None else _mappings(grid)))

    def _on_curvilinear(self, posterior: Posterior, grid: xr.Dataset, new: Coordinates, givens: Givens) -> Target:
        places, off_map = _map_coordinates(grid.coords), _off_map(posterior)
        if on_map := set(new) - {axis.name for axis in off_map}:
            raise InputError(f"--grid {min(on_map)} cannot be combined with --like a curvilinear grid.")
        if posterior.form.container not in ("dataarray", "dataset"):
            raise InputError("The model was fitted to a bare array, so list the places in a table, for --points.")
        rest = grid.drop_dims(grid[places[0]].dims)
        new = self._taken_from(rest, off_map, new) if coordinates_in(off_map, rest) else new
        given = givens.among(grid.coords, are_new=True)
        whole, where = without_gaps(given, self._foreign_mask())
        heights = [{name: each.variable for name, each in givens.as_places(own).items()} for own in (whole, given)]
        target = xr.Dataset(coords={name: grid[name].variable for name in places} | new | heights[0])
        return Target(posterior.predict(target, where=where, **givens.as_covariates(whole)), new, heights[1])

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
        return np.asarray(inside[np.ix_(*(own if n > 1 else [0] for own, n in zip(index, inside.shape, strict=True)))])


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


def _mappings(grid: xr.Dataset) -> dict[str, xr.Variable]:
    return {str(name): each.variable for name, each in grid.coords.items() if not each.ndim and is_mapping(each.attrs)}


def _are_known(axes: Sequence[Axis], columns: Mapping[str, xr.Variable], posterior: Posterior) -> bool:
    """Tell whether there is a column for each axis, and any stations among them are the data's own."""
    if not all(axis.name in columns for axis in axes):
        return False
    stations = [axis for axis in axes if posterior.stations and axis.name == posterior.stations.axis]
    if not stations or not np.isin(columns[stations[0].name].values, stations[0].values).all():
        return not stations
    index = pd.Index(stations[0].values).get_indexer_for(columns[stations[0].name].values)
    known = {axis.name: posterior.form.coordinates[axis.name].values[index] for axis in _place_axes(posterior)}
    asked = {axis.name: in_axis_terms(axis, columns[axis.name], "--points") for axis in _place_axes(posterior)}
    return all(
        np.shape(known[name]) == asked[name].shape and np.allclose(known[name], asked[name], rtol=1e-6)
        for name in known
    )


def _map_coordinates(coordinates: Mapping[Any, Any]) -> list[str]:
    """Return the names of a 2-D latitude and longitude, or nothing."""
    alike = {str(name): each.attrs for name, each in coordinates.items() if len(each.dims) == 2}
    found = [[name for name in alike if test(name, alike[name])] for test in (is_latitude, is_longitude)]
    return [names[0] for names in found] if all(found) else []


def _place_axes(posterior: Posterior) -> list[Axis]:
    """Return the places of a curvilinear grid, or of stations, as axes that span them, to parse new ones by."""
    others, stations = posterior.form.coordinates, posterior.stations
    names = _map_coordinates(others) or (stations.places if stations else ())
    spans = {name: np.unique(others[name].values[np.isfinite(others[name].values)]) for name in names}
    return [Axis(name, span, "number", attrs=others[name].attrs) for name, span in spans.items()]


def _on_map(posterior: Posterior) -> list[Axis]:
    """Return the axes that latitude and longitude run along."""
    others = posterior.form.coordinates
    if places := _place_axes(posterior):
        return [axis for axis in posterior.axes if axis.name in others[places[0].name].dims]
    return [a for a in posterior.axes if is_latitude(a.name, a.attrs) or is_longitude(a.name, a.attrs)]


def _off_map(posterior: Posterior) -> list[Axis]:
    axes = posterior.axes[:-1] if posterior.form.container == "dataset" else posterior.axes
    return [axis for axis in axes if axis not in _on_map(posterior)]


def _is_curvilinear(grid: xr.Dataset, posterior: Posterior) -> bool:
    """Tell whether a grid's places are known by its 2-D latitude and longitude alone, and are not the model's own."""
    places, others, on_map = _map_coordinates(grid.coords), posterior.form.coordinates, _on_map(posterior)
    if not places or len(on_map) < 2:
        return (
            bool(places and _place_axes(posterior))
            and len({c.dims for c in coordinates_in(_place_axes(posterior), grid).values()}) == 1
        )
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
