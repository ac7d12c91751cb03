"""Checks of the grids and the points at which a user asks for predictions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import backend_of
from ttgp.errors import InputError, Option
from ttgp.model.axes import Axis
from ttgp.model.inputs import is_xarray, named_coordinates
from ttgp.model.matching import attrs_of, coordinates_in, in_axis_terms, match_axes
from ttgp.model.names import Attrs, listing


def grid_coordinates(axes: Sequence[Axis], new: Any) -> list[NDArray[Any]]:
    """Return one parsed coordinate array per axis; the training one where ``new`` gives none."""
    names = [axis.name for axis in axes]
    if new is None:
        new = {}
    elif is_xarray(new, "DataArray", "Dataset", "Coordinates") and (len(axes) > 1 or coordinates_in(axes, new)):
        new = axes_of_grid(axes, new, "axes")
    elif not isinstance(new, Mapping):
        new = dict(zip(names, named_coordinates(new, len(axes), "axes").values(), strict=True))
    found = match_axes(axes, {str(name): attrs_of(values) for name, values in new.items()})
    for name in new:
        if name not in found.values():
            raise InputError(f"axes names {name!r}, which is no axis of the data; expected some of {', '.join(names)}.")
    given = {name: new[own] for name, own in found.items() if new[own] is not None}
    return [in_axis_terms(axis, given[axis.name], "axes") if axis.name in given else axis.values for axis in axes]


def axes_of_grid(axes: Sequence[Axis], grid: Any, argument: str) -> dict[str, Any]:
    """Return, by axis name, the coordinates of an xarray object, which must form a rectangular grid."""
    found = coordinates_in(axes, grid)
    if not found:
        raise InputError(f"{argument} has none of the coordinates {listing(a.name for a in axes)}; expected one.")
    dims = [dim for coordinate in found.values() for dim in coordinate.dims]
    if tangled := [c.name for c in found.values() if c.ndim > 1 or any(dims.count(dim) > 1 for dim in c.dims)]:
        raise InputError(
            f"The {listing(tangled)} of {argument} are not the axes of a rectangular grid. For scattered points, use ",
            Option("predict_at"),
            ".",
        )
    return found


def named_columns(points: Any) -> tuple[Any, dict[str, Attrs]]:
    """Return points as what gives a column by name, and each named column's attributes; none for a plain array."""
    table = points.variables if is_xarray(points, "Dataset") else points
    headings = list(table) if isinstance(table, Mapping) or hasattr(table, "columns") else []
    return table, {name: attrs_of(table[name]) for name in headings if isinstance(name, str)}


def point_coordinates(axes: Sequence[Axis], points: Any) -> list[NDArray[Any]]:
    """Return one parsed array of m coordinates per axis, from an (m, D) array or from columns by name."""
    names = [axis.name for axis in axes]
    table, present = named_columns(points)
    found = match_axes(axes, present)
    if found or isinstance(points, Mapping):
        if absent := [name for name in names if name not in found]:
            raise InputError(f"points lacks {', '.join(absent)}; expected a column for each of {', '.join(names)}.")
        columns = [table[found[name]] for name in names]
    else:
        columns = _split_columns(axes, points)
    values = [in_axis_terms(axis, column, "points") for axis, column in zip(axes, columns, strict=True)]
    count = max(map(len, values))
    if any(len(column) not in (1, count) for column in values):
        raise InputError(
            f"points has columns of the lengths {[len(column) for column in values]}; expected one length."
        )
    return [column if len(column) == count else np.repeat(column, count, axis=0) for column in values]


def _split_columns(axes: Sequence[Axis], points: Any) -> list[NDArray[Any]]:
    widths = [axis.width for axis in axes]
    mixed = isinstance(points, list | tuple) and any(axis.kind != "number" for axis in axes)
    try:
        table = np.array(points, dtype=object) if mixed else backend_of(points).to_numpy(points)
    except ValueError:
        raise InputError(f"points must have shape (m, {sum(widths)}), but its rows differ in length.") from None
    if table.ndim == 1 and sum(widths) == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] != sum(widths) or not len(table):
        raise InputError(
            f"points must have shape (m, {sum(widths)}), with a row for each of one or more points and columns for "
            f"{', '.join(axis.name for axis in axes)}, but has shape {table.shape}."
        )
    return [block[:, 0] if block.shape[1] == 1 else block for block in np.split(table, np.cumsum(widths)[:-1], axis=1)]
