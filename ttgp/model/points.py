"""Axes whose points have several coordinates: which of those the kernel takes, and how the points are sorted.

They are sorted by those coordinates, so that no result depends on the order of a table's rows.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ttgp.errors import InputError
from ttgp.kernels import Kernel, OnSphere, Stations
from ttgp.kernels.warped import layers
from ttgp.model.axes import Axis, sorting_order
from ttgp.model.forms import Coordinate
from ttgp.model.names import listing, match_name
from ttgp.model.roles import coordinates_along, horizontal_pair


def with_coordinates(
    axes: Sequence[Axis], others: Mapping[str, Coordinate], names: Any, kernel: Any, covariates: Collection[str]
) -> list[Axis]:
    """Return the axes with their ``coordinates`` set: by a given kernel, or else by ``names``, or else by default."""
    along = {axis.name: coordinates_along(axis, others) for axis in axes}
    if isinstance(kernel, Kernel):
        if names is not None:
            raise InputError("coordinates cannot go with a whole kernel, which names its own. Leave one of them out.")
        return [replace(axis, coordinates=_seen_by(kernel, d, axis, along[axis.name])) for d, axis in enumerate(axes)]
    chosen = [] if names is None else _checked(names, axes, along, others)
    found = []
    for axis in axes:
        own = {name: {**along[axis.name], axis.name: axis}.get(name) for name in chosen}
        if named := {name: each for name, each in own.items() if each is not None}:
            if list(named) != [axis.name] and (axis.width > 1 or (axis.name in named and axis.kind == "label")):
                raise InputError(f"coordinates cannot join {listing(named)}: {axis.name} holds labels or vectors.")
            kept = () if list(named) == [axis.name] else tuple(dict.fromkeys([*horizontal_pair(named), *named]))
        elif names is not None and not chosen:
            kept = ()
        else:  # A feature that is a covariate is left to the mean. Position and time may be in the kernel too.
            has_pair = bool(horizontal_pair(along[axis.name]))
            kept = tuple(name for name in axis.coordinates if has_pair or name not in covariates)
        found.append(replace(axis, coordinates=kept))
    return found


def ranked(axis: Axis, others: Mapping[str, Coordinate], values: Any = None) -> Axis:
    """Return an axis whose slices are sorted by their coordinates; and where those are equal, by the (n,) values."""
    if not axis.coordinates or axis.name in axis.coordinates:
        return axis
    along = coordinates_along(axis, others)
    keys = [along[name].encoded for name in axis.coordinates] + ([] if values is None else [values[:, None]])
    return replace(axis, ranks=np.argsort(sorting_order(np.hstack(keys))))


def _checked(
    names: Any, axes: Sequence[Axis], along: Mapping[str, Mapping[str, Axis]], others: Collection[str]
) -> list[str]:
    names = [names] if isinstance(names, str) else list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f'coordinates must list names, as in ["x", "y", "depth"], but holds {listing(names, 3)}.')
    usable = [*(name for own in along.values() for name in own), *(axis.name for axis in axes)]
    if unfit := [name for name in names if name in others and name not in usable]:
        raise InputError(
            f"coordinates names {unfit[0]}, which must hold numbers or dates along one axis, and does not."
        )
    return list(dict.fromkeys(match_name(name, usable, "coordinate") for name in names))


def _seen_by(kernel: Kernel, d: int, axis: Axis, along: Mapping[str, Axis]) -> tuple[str, ...]:
    """Return the coordinates along axis ``d`` that any term of a kernel takes."""
    names: list[str] = []
    for term in kernel.terms:
        for position, (key, own) in enumerate(zip(term.names or term.labels, term.kernels, strict=True)):
            if not (key == axis.name if term.names else position == d):
                names += [name for name in ([key] if isinstance(key, str) else key) if name in along]
                continue
            inside = [layer for factor in own.factors for layer in layers(factor)]
            stations = next((layer for layer in inside if isinstance(layer, Stations)), None)
            if stations is not None:
                names += [name for name in stations.places if name in along or name == axis.name]
            elif axis.width == 1 and any(isinstance(layer, OnSphere) for layer in inside):
                names += horizontal_pair(along)
    return tuple(dict.fromkeys(names))
