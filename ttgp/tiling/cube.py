"""A large field, of which only parts are ever read."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError, Option
from ttgp.model.axes import Axis, Indices
from ttgp.model.fields.blocks import compact, read_part
from ttgp.model.fields.kinds import field_of
from ttgp.model.forms import Form
from ttgp.model.geography import Geography
from ttgp.model.inputs import aligned_like, is_xarray, real_array, take_apart
from ttgp.protocols import HostArray

_SHORT_AXIS = 12  # An axis of at most this many points is never cut: no halo would pay, and it may stand for outputs.


class NotInTiles(InputError):
    """Tiles cannot do what is asked, though one solve of all the data might."""


@dataclass(frozen=True, eq=False)
class Cube:
    """A field with its axes and form.

    Attributes
    ----------
    values, cell_std : (n_1, ..., n_D)
        NumPy or Dask arrays, in the user's order. ``cell_std`` may be None, or have length one where it is repeated.
    divisible : tuple of int
        The axes that may be cut: those along which neighbours in order are neighbours in the field.
    """

    values: Any
    cell_std: Any
    axes: Sequence[Axis]
    form: Form
    divisible: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, y: Any, axes: Any = None, cell_std: Any = None, circular: Any = None, whole: Collection[str] = ()
    ) -> Self:
        """Take the user's data apart, reading none of it. The axes named in ``whole`` are never cut."""
        values, checked, form = take_apart(y, axes, circular)
        if not form.chunked and not isinstance(values, np.ndarray):
            raise InputError("tiles needs y as a NumPy, Dask or Zarr array, or as an xarray object that holds one.")
        if cell_std is not None:
            cell_std = real_array(aligned_like(cell_std, y, "cell_std"), "cell_std")
            if tuple(cell_std.shape) not in ((), values.shape):
                raise InputError(
                    Option("cell_std"), f" must have the shape of y, {values.shape}, but has shape {cell_std.shape}."
                )
            cell_std = compact(np.broadcast_to(field_of(cell_std).on_host(), values.shape))
        geography = Geography(checked, form.coordinates)
        long = [d for d, axis in enumerate(checked) if len(axis.values) > _SHORT_AXIS and axis.name not in whole]
        divisible = [d for d in long if geography.is_ordered(d) and checked[d].width == 1]
        form = replace(form, home=host_backend())
        return cls(field_of(values).on_host(), cell_std, checked, form, tuple(divisible))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def circular(self) -> Any:
        """The ``circular`` argument with every period stated, since a part's own coordinates might suggest another."""
        return {d: a.period or False for d, a in enumerate(self.axes) if a.kind != "label" and a.width == 1} or False

    def part(self, ranks: Sequence[Indices], *, encoded: bool = False) -> "Cube":
        """Read the slices that stand at these ranks in each axis's sorted order. Ranks run on round a circle.

        With ``encoded``, divisible axes hold the numbers that kernels see, so that all parts count from one origin.
        """
        index = self._positions(ranks)
        return replace(
            self.outline(ranks, encoded=encoded),
            values=read_part(self.values, index).astype(np.float64),
            cell_std=None if self.cell_std is None else read_part(self.cell_std, index),
        )

    def outline(self, ranks: Sequence[Indices], *, encoded: bool) -> "Cube":
        """Return what `part` does, with no values read."""
        index, axes = dict(zip([axis.name for axis in self.axes], self._positions(ranks), strict=True)), list(self.axes)
        for d in self.divisible:
            axis, (turns, own) = axes[d], np.divmod(ranks[d], self.shape[d])
            axes[d] = replace(axis, values=axis.values[index[axis.name]])
            if encoded:
                attrs = axis.attrs if axis.kind == "number" else {}
                axes[d] = Axis(
                    axis.name, axis.points[own, 0] + turns * (axis.period or 0), "number", axis.period, attrs
                )
        coordinates = dict(self.form.coordinates)
        for name, other in coordinates.items():
            if other.dims:
                coordinates[name] = replace(other, values=other.values[np.ix_(*(index[dim] for dim in other.dims))])
        container = "array" if self.form.container == "masked" else self.form.container
        form = replace(self.form, container=container, chunked=False, coordinates=coordinates, companions={})
        return Cube(None, None, axes, form)

    def _positions(self, ranks: Sequence[Indices]) -> list[Indices]:
        """Return the ranks as positions in the user's order. Undivided axes keep that order, which numbers labels."""
        return [
            axis.order[own % len(axis.values)] if d in self.divisible else np.arange(len(axis.values))
            for d, (axis, own) in enumerate(zip(self.axes, ranks, strict=True))
        ]

    def arguments(self) -> dict[str, Any]:
        """Return a part as the arguments of `ttgp.fit`."""
        y = self.form.on_grid(self.values, self.axes, [axis.values for axis in self.axes])
        is_labelled = is_xarray(y, "DataArray", "Dataset")
        axes = {axis.name: axis.values for axis in self.axes if axis.width > 1 or not is_labelled}
        return {
            "y": y,
            "axes": (axes or None) if self.form.named else list(axes.values()),
            "cell_std": self.cell_std,
            "circular": self.circular,
        }

    def ranks_of(self, axis: int, points: HostArray) -> Indices:
        """Return the rank of the first slice at or after each of (m, 1) encoded coordinates, or else of the last."""
        return np.searchsorted(self.axes[axis].points[:, 0], points[:, 0]).clip(max=self.shape[axis] - 1)

    def shortened(self, cells: int) -> list[int]:
        """Return a shape of at most so many cells, as near to a cube as the axes that are kept whole allow."""
        sizes = list(self.shape)
        while math.prod(sizes) > cells and any(sizes[d] > 2 for d in self.divisible):
            longest = max(self.divisible, key=sizes.__getitem__)
            sizes[longest] -= 1 + sizes[longest] // 64
        return sizes
