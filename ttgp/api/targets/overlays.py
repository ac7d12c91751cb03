"""Masks, covariates and regions from other files, matched to the cells of the data or of the targets."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.api.filling import ever_observed
from ttgp.api.posterior import Posterior
from ttgp.errors import InputError
from ttgp.io.regions import Polygons, laid_over
from ttgp.model.axes import Axis
from ttgp.model.conventions.frames import is_mapping
from ttgp.model.fields.blocks import compact
from ttgp.model.fields.kinds import field_of
from ttgp.model.forms import Coordinate
from ttgp.model.inputs import take_apart
from ttgp.model.matching import nearest, on_axes
from ttgp.model.names import find_name


@dataclass(frozen=True)
class Overlay:
    """A field or some polygons, what messages call it, and whether the model itself carried it."""

    given: xr.DataArray | Polygons
    subject: str
    is_own: bool = False

    def over(self, cells: Mapping[Any, Any], *, are_regions: bool = False) -> xr.DataArray:
        """Return it as a field that can be matched to cells with these coordinates."""
        return laid_over(self.given, cells, self.subject, are_regions=are_regions)

    def mask(self, cells: Mapping[Any, Any]) -> xr.DataArray:
        """Return a mask as `over` does. Polygons select the cells within them."""
        field = self.over(cells)
        return field.notnull() & (field != "") if isinstance(self.given, Polygons) else field


def cells_of(axes: Sequence[Axis], values: Sequence[NDArray[Any]], others: Mapping[Any, Any]) -> dict[str, Coordinate]:
    """Return the coordinates of a grid along the data's axes, with those of the data's ``others`` that still hold."""
    pairs = [(axis, new) for axis, new in zip(axes, values, strict=True) if axis.width == 1]
    same = {axis.name for axis, new in pairs if np.array_equal(new, axis.values)}
    kept = {str(name): Coordinate(c.dims, c.values, c.attrs) for name, c in others.items() if same.issuperset(c.dims)}
    return kept | {axis.name: Coordinate((axis.name,), new, axis.attrs) for axis, new in pairs}


def laid_on(
    field: xr.DataArray, axes: Sequence[Axis], values: Sequence[NDArray[Any]], subject: str, coordinates: Any = None
) -> NDArray[Any]:
    """Return a field on a grid, whose other ``coordinates`` may hold a grid mapping."""
    return np.asarray(on_axes(named_like(field, axes, values), axes, values, subject, coordinates))


def named_like(field: xr.DataArray, axes: Sequence[Axis], values: Sequence[NDArray[Any]]) -> xr.DataArray:
    """Where a field or the grid has no names for its axes, match them by their lengths."""
    long = [(axis.name, len(along)) for axis, along in zip(axes, values, strict=True) if len(along) > 1]
    if any(all(re.fullmatch(r"axis\d+", str(name)) for name in names) for names in (field.dims, dict(long))):
        field = field.squeeze(drop=True)
        for part in (long[len(long) - field.ndim :], long[: field.ndim]):  # The last axes, as NumPy would take.
            if tuple(size for _, size in part) == field.shape:
                return xr.DataArray(field.data, dims=[name for name, _ in part], name=field.name, attrs=field.attrs)
    return field


def on_new_grid(posterior: Posterior, field: xr.DataArray, grid: Sequence[NDArray[Any]], subject: str) -> NDArray[Any]:
    """Return a field on a new grid along the model's axes. One on the data's own grid is taken at the nearest cell."""
    axes, coordinates = posterior.axes, posterior.form.coordinates
    try:
        return laid_on(field, axes, grid, subject, coordinates)
    except InputError as error:
        try:
            values = compact(laid_on(field, axes, [axis.values for axis in axes], subject, coordinates))
        except InputError:
            raise error from None
    for d, (axis, new) in enumerate(zip(axes, grid, strict=True)):
        if values.shape[d] > 1:
            values = values.take(nearest(axis.encoded[:, 0], axis.encode(new)[:, 0], axis.period)[0], d)
    return np.asarray(values)


def carried(posterior: Posterior) -> dict[str, Coordinate]:
    """Return the coordinates, masks and regions of its data's file that a model keeps."""
    form, names = posterior.form, {axis.name for axis in posterior.axes}
    return {n: c for n, c in {**form.coordinates, **form.companions}.items() if c.dims and set(c.dims) <= names}


def own_field(posterior: Posterior, name: str, *, or_observed: bool) -> xr.DataArray | None:
    """Return one of the fields that a model has `carried`; or by the data's name, the cells that were ever measured."""
    form, axes, fields = posterior.form, posterior.axes, carried(posterior)
    if found := find_name(name, fields):
        dims, values = fields[found].dims, fields[found].values
    elif or_observed and find_name(name, {"observed", form.name, *form.variable_attrs}):
        data = take_apart(posterior.data, None, False)[0]
        values = ever_observed(np.isfinite(field_of(data).on_host()), axes, form)
        dims = tuple(axis.name for axis, size in zip(axes, values.shape, strict=True) if size > 1)
        values = values.squeeze()
    else:
        return None
    coordinates: dict[str, Any] = {
        axis.name: (axis.name, axis.values, axis.attrs) for axis in axes if axis.name in dims
    }
    coordinates |= {n: ((), c.values, c.attrs) for n, c in form.coordinates.items() if is_mapping(c.attrs)}
    return xr.DataArray(values, xr.Coordinates(coordinates), dims, found)
