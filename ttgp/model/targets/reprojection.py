"""Targets in another projection than the data's. They are predicted at the data's coordinates, and keep their own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ttgp.errors import InputError
from ttgp.model.axes import Axis
from ttgp.model.conventions.crs import Horizontal, horizontals, in_other_frames
from ttgp.model.conventions.frames import check_same_frame, is_mapping, mapping_of
from ttgp.model.forms import Coordinate
from ttgp.model.targets.layouts import Layout, Locations


def data_horizontals(
    axes: Sequence[Axis], coordinates: Mapping[str, Coordinate], seen: Sequence[str]
) -> list[Horizontal]:
    """Return the data's horizontal pairs, with the one that the kernel sees first."""
    own = {a.name: Coordinate((a.name,), a.values, a.attrs) for a in axes if a.width == 1 and not a.is_index}
    return horizontals({**own, **coordinates}, seen)


def in_terms_of(ours: Horizontal, theirs: Horizontal) -> dict[str, Any]:
    """Return the locations of ``theirs`` as xarray Variables of the coordinates of ``ours``."""
    import xarray as xr

    moved = ours.from_world(*theirs.in_world(), theirs.crs)
    if lost := int(np.isnan(moved).any(axis=0).sum()):
        raise InputError(
            f"{lost:,} of the targets cannot be put into the data's projection. Check theirs, or crop them."
        )
    return {
        name: xr.Variable(tuple(theirs.sizes), values, dict(own.attrs))
        for name, values, own in zip(ours.names, moved, (ours.x, ours.y), strict=True)
    }


def in_data_frame(
    axes: Sequence[Axis], coordinates: Mapping[str, Coordinate], seen: Sequence[str], new: Any
) -> tuple[Any, Callable[[Layout], Layout]]:
    """Return a grid of targets in the data's projection, and what gives their layout its own coordinates back."""
    if not hasattr(new, "coords"):
        return new, lambda layout: layout
    frames = in_other_frames(data_horizontals(axes, coordinates, seen), horizontals(new.coords))
    if frames is None:
        check_same_frame(mapping_of(coordinates), mapping_of(new.coords), "axes")
        return new, lambda layout: layout
    import xarray as xr

    given = {name: each.variable for name, each in new.coords.items()}
    own = {name: each for name, each in given.items() if name in frames[1].names or is_mapping(each.attrs)}
    others = {name: each for name, each in given.items() if name not in own}
    variables = {name: each.variable for name, each in getattr(new, "data_vars", {}).items()}

    def restored(layout: Layout) -> Layout:
        assert isinstance(layout, Locations)
        kept = {name: each for name, each in layout.coords.items() if name not in frames[0].names}
        return replace(layout, coords=kept | own)

    return xr.Dataset(variables, others | in_terms_of(*frames)), restored
