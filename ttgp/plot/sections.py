"""Planes and lines through the training grid, and the fields on them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from ttgp.errors import InputError
from ttgp.model.axes import Axis, Indices
from ttgp.model.conventions.dates import shown
from ttgp.model.fields.kinds import field_of, select
from ttgp.model.forms import Form
from ttgp.model.inputs import is_xarray, stacked
from ttgp.model.matching import match_axes
from ttgp.model.measurement.covariates import UnknownCovariateError
from ttgp.model.names import direction_of
from ttgp.protocols import HostArray

_MOST_POINTS = 600  # A plane is thinned to at most this many points along each side, since more would not show.
_STD_TOLERANCE = 0.05


class Drawable(Protocol):
    """What pictures read of a fit. `ttgp.Posterior` has all of it."""

    @property
    def axes(self) -> Sequence[Axis]: ...

    @property
    def form(self) -> Form: ...

    @property
    def data(self) -> Any: ...

    @property
    def gp(self) -> Any: ...

    @property
    def stations(self) -> Any: ...

    @property
    def report(self) -> Any: ...

    @property
    def variance_shares(self) -> dict[str, float]: ...

    def predict(self, axes: Any = None, *, where: Any = None, std_tolerance: float = ...) -> Any: ...


def unless_refused(compute: Callable[[], Any]) -> Any:
    """Return a result, or None if the model cannot give it, as with data beyond memory or the std of a train."""
    try:
        return compute()
    except InputError:
        return None


@dataclass(frozen=True)
class Section:
    """Positions along every axis: several along the ``free`` axes, in drawing order, and one along the others."""

    axes: Sequence[Axis]
    free: tuple[int, ...]
    indices: Sequence[Indices]

    @classmethod
    def through(cls, axes: Sequence[Axis], free: list[int], point: list[int], *, thinned: bool = True) -> Self:
        most = _MOST_POINTS if thinned and len(free) > 1 else None
        indices = [_ordered(axis, most) if d in free else np.array([point[d]]) for d, axis in enumerate(axes)]
        return cls(axes, tuple(free), indices)

    def narrowed(self, kept: Mapping[int, Indices]) -> Self:
        """Return the section with only some of its own positions along some axes."""
        return replace(self, indices=[index[kept.get(d, slice(None))] for d, index in enumerate(self.indices)])

    @property
    def place(self) -> str:
        """The coordinates that are held fixed, in words."""
        held = [d for d in range(len(self.axes)) if d not in self.free]
        return ", ".join(f"{self.axes[d].name} {_rounded(self.axes[d], int(self.indices[d][0]))}" for d in held)

    def predict(self, posterior: Drawable) -> Any:
        """Return the prediction on this section. It is empty where a covariate is missing."""
        grid = {axis.name: axis.values[index] for axis, index in zip(self.axes, self.indices, strict=True)}
        try:
            return posterior.predict(grid, std_tolerance=_STD_TOLERANCE)
        except UnknownCovariateError as error:
            return posterior.predict(grid, where=error.known, std_tolerance=_STD_TOLERANCE)

    def flat(self, field: Any) -> HostArray:
        """Return a field that lies on this section with the free axes alone, in their order."""
        array = np.asarray(field_of(_bare(field)).on_host(), dtype=np.float64)
        array = np.moveaxis(array, self.free, range(len(self.free)))
        return array.reshape(array.shape[: len(self.free)])

    def cut(self, field: Any) -> HostArray:
        """Return this section of a field on the whole training grid."""
        return self.flat(select(_bare(field), self.indices))


def _rounded(axis: Axis, index: int) -> str:
    """Return a coordinate with as many digits as tell it from its neighbours."""
    value = axis.values[index]
    if axis.kind == "date":
        steps = np.diff(np.unique(axis.encoded))
        is_daily = len(steps) and steps.min() > 0.9
        return re.sub(r"[T ].*" if is_daily else r"(?<=\d\d:\d\d):00(\.\d*)?$", "", shown(value)).replace("T", " ")
    if axis.values.dtype.kind != "f":
        return shown(value)
    steps = np.diff(np.unique(axis.values))
    step = float(np.median(steps)) if len(steps) else float(np.abs(value).max()) / 100 or 1.0
    decimals = max(0, 1 - math.floor(math.log10(step)))
    texts = [np.format_float_positional(round(x, decimals) + 0.0, trim="-") for x in np.ravel(value).tolist()]
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def _bare(field: Any) -> Any:
    field = stacked(field, "the field") if is_xarray(field, "Dataset") else field
    return field.data if is_xarray(field, "DataArray") else field


def is_line(axis: Axis) -> bool:
    """Tell whether an axis's coordinates are positions along a line, and not labels or vectors."""
    return axis.kind != "label" and axis.width == 1


def _ordered(axis: Axis, most: int | None) -> Indices:
    if not is_line(axis):
        return np.arange(len(axis.values))
    _, first = np.unique(axis.encoded[:, 0], return_index=True)
    return first if most is None else first[:: -(-len(first) // most)]


def by_axis(axes: Sequence[Axis], at: Mapping[str, Any]) -> dict[str, Any]:
    """Return coordinates under the names of the axes that their own stand for."""
    found = match_axes(axes, {str(name): {} for name in at})
    if unknown := [name for name in at if name not in found.values()]:
        names = ", ".join(axis.name for axis in axes)
        raise InputError(f"at names {unknown[0]!r}, which is no axis; expected some of {names}.")
    return {name: at[own] for name, own in found.items()}


def choose_point(axes: Sequence[Axis], at: Mapping[str, Any]) -> list[int]:
    """Return a position on each axis: the nearest to what was asked, or else the middle one that holds data."""
    point = []
    for axis in axes:
        if axis.name in at:
            offsets = axis.encoded - axis.encode(axis.parse([at[axis.name]], "at"))
            point.append(int(np.argmin(np.linalg.norm(offsets, axis=1))))
        else:
            point.append(int(axis.order[0 if axis.kind == "label" else len(axis.order) // 2]))
    return point


def free_axes(axes: Sequence[Axis], held: Sequence[str]) -> tuple[list[int], int | None]:
    """Return the one or two axes to draw, the vertical one first, and a further one to draw a line along."""
    free = [d for d, axis in enumerate(axes) if len(axis.values) > 1 and axis.name not in held]
    if not free and held and any(len(axis.values) > 1 for axis in axes):
        raise InputError("at holds every axis fixed; expected one or two to be left to draw.")
    lines = [d for d in free if is_line(axes[d])] or free or [0]
    # Maps come before sections in time or depth, whatever the order of the axes.
    ranked = sorted(lines, key=lambda d: (_direction(axes[d]) in ("X", "Y"), axes[d].kind == "number", d))
    plane = sorted(ranked[-2:], key=lambda d: ("ZY-XT".index(_direction(axes[d])), d))
    return plane, min(ranked[:-2], default=None)


def inputs_of(posterior: Drawable) -> list[str]:
    """Return the names of the numbers that locate a model's stations or runs."""
    known = posterior.form.coordinates
    return [name for name in posterior.stations.coordinates if name in known and known[name].values.dtype.kind in "fiu"]


def station_axes(posterior: Drawable, held: Sequence[str]) -> list[int]:
    """Return the axis of a record's series and that of its stations; the latter alone, for a map of sites; or none."""
    axes, stations = posterior.axes, posterior.stations
    free = [d for d, axis in enumerate(axes) if len(axis.values) > 1 and axis.name not in held]
    across = [d for d in free if stations is not None and axes[d].name == stations.axis]
    lines = [d for d in free if d not in across and is_line(axes[d])]
    is_scattered = bool(across) and (stations.places or (len(inputs_of(posterior)) > 1 and not lines))
    if not across or not (is_scattered or (lines and axes[across[0]].holds_individuals) or len(lines) == 1):
        return []
    if sum(_direction(axes[d]) in ("X", "Y") for d in lines) > 1:  # An ensemble of maps is drawn as a map.
        return []
    return [*sorted(lines, key=lambda d: (_direction(axes[d]) != "T", -len(axes[d].values)))[:1], *across]


def _direction(axis: Axis) -> str:
    return "T" if axis.kind == "date" else direction_of(axis.name, axis.attrs) or "-"
