"""The flags that say where to predict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.cli.arguments import assignments
from ttgp.cli.ranges import GRID_FORM, axis_from_text, axis_named
from ttgp.errors import InputError
from ttgp.io.coordinates import Variables, read_grid, read_points
from ttgp.io.options import ReadOptions, note
from ttgp.model.axes import Axis
from ttgp.model.dates import shown
from ttgp.model.names import find_name, folded, listing

Coordinates = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Where:
    """``--grid``, ``--like`` and ``--points``, and how to read their files."""

    grid: Sequence[str]
    like: Path | None
    points: Path | None
    options: ReadOptions

    def __post_init__(self) -> None:
        if self.points and (self.grid or self.like):
            raise InputError("--points cannot be combined with --grid or --like. Give one of them.")

    def on_grid(self, axes: Sequence[Axis]) -> Coordinates:
        """Return the new axes. ``--grid`` overrides ``--like``."""
        new = {}
        for name, text in assignments(self.grid, "--grid", GRID_FORM).items():
            axis = axis_named(name, axes)
            new[axis.name] = axis_from_text(axis, text)
        if self.like is None:
            return new
        found = read_grid(self.like, axes, self.options)
        for axis in axes:
            if axis.name in found and axis.name not in new:
                try:
                    new[axis.name] = _from_file(axis, found[axis.name], self.like)
                except InputError as error:
                    raise InputError(f"{error} To take only the other axes, add --grid {axis.name}=keep.") from error
        if kept := [axis.name for axis in axes if axis.name not in new and len(axis.values) > 1]:
            note(f"{self.like} has no {listing(kept)}, so the training coordinates are kept there.")
        return new

    def at_points(self, axes: Sequence[Axis], path: Path) -> tuple[Coordinates, Variables]:
        """Return one column per axis, and the table's other columns. An axis of length one needs none."""
        found, others = read_points(path, axes, self.options)
        if absent := [axis.name for axis in axes if axis.name not in found and (len(axis.values) > 1 or not found)]:
            raise InputError(f"{path}: It has no column {listing(absent)}. Expected {listing(a.name for a in axes)}.")
        return {a.name: _from_file(a, found[a.name], path) if a.name in found else a.values for a in axes}, others


def _from_file(axis: Axis, variable: xr.Variable, path: Path) -> NDArray[Any]:
    _check_units(axis, variable.attrs, path)
    values = variable.values
    if axis.kind == "label":
        texts = [f"{label:.15g}" for label in values] if values.dtype.kind == "f" else values.astype(str).tolist()
        values = np.array([find_name(text, axis.labels) or text for text in texts])
    return axis.parse(values, str(path))


def _check_units(axis: Axis, attrs: Mapping[Any, Any], path: Path) -> None:
    theirs, ours = folded(str(attrs.get("units", ""))), folded(axis.units)
    if axis.kind == "number" and theirs and ours and theirs != ours and not theirs[:3] == ours[:3] == "deg":
        note(f"{axis.name} is in {attrs['units']} in {path}, but in {axis.units} in the model. Nothing is converted.")


def note_extrapolation(axes: Sequence[Axis], new: Coordinates) -> None:
    """Tell of an axis that lies wholly outside the data, as when its units or its epoch are others."""
    for axis in axes:
        if axis.name in new and axis.kind != "label" and axis.width == 1 and axis.period is None:
            known, asked = axis.encode(axis.values)[:, 0], axis.encode(new[axis.name])[:, 0]
            if ((asked < known.min()) | (asked > known.max())).all():
                low, high = (shown(axis.values[end]) for end in (known.argmin(), known.argmax()))
                note(f"Every {axis.name} asked for lies outside the data's range, {low} to {high}.")
