"""Checks of the places that a user asks for predictions at."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import backend_of
from ttgp.errors import InputError
from ttgp.model.axes import Axis
from ttgp.model.inputs import is_xarray, named_coordinates


def grid_coordinates(axes: Sequence[Axis], new: Any) -> list[NDArray[Any]]:
    """Return one parsed coordinate array per axis; the training one where ``new`` gives none."""
    names = [axis.name for axis in axes]
    if new is None:
        new = {}
    elif is_xarray(new, "DataArray", "Dataset", "Coordinates") and (len(axes) > 1 or names[0] in new.dims):
        found = {
            name: getattr(new, "coords", new)[name].values for name in names if name in getattr(new, "coords", new)
        }
        if not found:
            raise InputError(f"axes has none of the coordinates {', '.join(names)}; expected at least one.")
        new = found
    elif not isinstance(new, Mapping):
        new = dict(zip(names, named_coordinates(new, len(axes), "axes").values(), strict=True))
    for name in new:
        if name not in names:
            raise InputError(f"axes names {name!r}, which is no axis of the data; expected some of {', '.join(names)}.")
    return [axis.values if new.get(axis.name) is None else axis.parse(new[axis.name]) for axis in axes]


def point_coordinates(axes: Sequence[Axis], points: Any) -> list[NDArray[Any]]:
    """Return one parsed array of m coordinates per axis, from an (m, D) array or from columns by name."""
    names = [axis.name for axis in axes]
    if isinstance(points, Mapping) or any(name in getattr(points, "columns", ()) for name in names):
        if absent := [name for name in names if name not in points]:
            raise InputError(f"points lacks {', '.join(absent)}; expected a column for each of {', '.join(names)}.")
        columns = [points[name] for name in names]
    else:
        columns = _split_columns(axes, points)
    values = [axis.parse(column, "points") for axis, column in zip(axes, columns, strict=True)]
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
