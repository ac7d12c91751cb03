"""Detection limits: the censored cells, whose values are known only to lie below one limit or above another."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ttgp.backend import backend_of
from ttgp.errors import InputError, Message, Option
from ttgp.model.axes import Axis, Indices
from ttgp.model.conventions.units import converted
from ttgp.model.fields.kinds import field_of
from ttgp.model.forms import Form
from ttgp.model.inputs import is_xarray
from ttgp.model.measurement.covariates import on_grid
from ttgp.model.names import listing
from ttgp.protocols import HostArray

_SIDES = "below", "above"


@dataclass(frozen=True)
class Limits:
    """The k censored cells of a grid. All arrays have shape (k,), and are on the host.

    Attributes
    ----------
    cells
        Their flat indices, ascending.
    lower, upper
        What each value lies between, in the data's units. One of the two may be infinite.
    mean, std
        The cavity distribution: that of each value, noise included, given all but its own limits. It is on the
        Gaussian scale, and None until a process has been conditioned.
    """

    cells: Indices
    lower: HostArray
    upper: HostArray
    mean: HostArray | None = None
    std: HostArray | None = None

    @property
    def stand_ins(self) -> HostArray:
        """A finite value for each cell: its limit, or the middle of its two."""
        low, high = self.lower, self.upper
        return np.asarray((np.where(np.isfinite(low), low, high) + np.where(np.isfinite(high), high, low)) / 2)


def check_limits(
    below: Any, above: Any, y: Any, axes: Sequence[Axis], form: Form
) -> tuple[HostArray, HostArray] | None:
    """Return the lower and the upper limit of each of y's cells, infinite where there is none; or None.

    By default they are y's coordinates with the attribute ``limit``, as the readers of tables give them.
    """
    below, above = _from_coordinates(below, "below", y), _from_coordinates(above, "above", y)
    if below is None and above is None:
        return None
    shape = tuple(len(axis.values) for axis in axes)
    lower, upper = _on_cells(above, "above", axes, form), _on_cells(below, "below", axes, form)
    lower, upper = np.where(np.isfinite(lower), lower, -math.inf), np.where(np.isfinite(upper), upper, math.inf)
    return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)


def _from_coordinates(given: Any, side: str, y: Any) -> Any:
    if given is not None or not is_xarray(y, "DataArray", "Dataset"):
        return given
    found = {each.attrs.get("limit_of"): each for each in y.coords.values() if each.attrs.get("limit") == side}
    if is_xarray(y, "Dataset"):
        return {name: each for name, each in found.items() if name in y.data_vars} or None
    return found.get(y.name)


def has_limits(y: Any) -> bool:
    """Tell whether labelled data carries its detection limits as coordinates."""
    return any(_from_coordinates(None, side, y) is not None for side in _SIDES)


def without_limits(form: Form) -> Form:
    """Return the form less the coordinates that hold limits, which are no locations and describe no prediction."""
    return replace(form, coordinates={n: c for n, c in form.coordinates.items() if c.attrs.get("limit") not in _SIDES})


def _on_cells(given: Any, name: str, axes: Sequence[Axis], form: Form) -> HostArray:
    """Return one argument ready for broadcasting, not finite where it sets no limit."""

    def aligned(field: Any, axes: Sequence[Axis], attrs: Mapping[str, Any], argument: str) -> HostArray:
        if _is_mask(field):
            raise InputError(argument, " must hold the limits themselves, with NaN at the other cells, but is a mask.")
        field = np.nan if field is None else field
        values = on_grid(field, axes, [axis.values for axis in axes], form, argument, finite=False)
        theirs = str(field.attrs.get("units", "")) if is_xarray(field, "DataArray") else ""
        return np.asarray(converted(values, theirs, str(attrs.get("units", "")), argument))

    if not isinstance(given, Mapping):
        return aligned(given, axes, form.attrs, Message(Option(name)))
    if unknown := [key for key in given if key not in form.variable_attrs]:
        raise InputError(
            Option(name), f" names {listing(unknown)}, but the data's variables are: {listing(form.variable_attrs)}."
        )
    if form.container != "dataset":
        return aligned(None, axes, {}, name)
    single, form = axes[:-1], replace(form, container="dataarray")
    parts = [
        aligned(given.get(key), single, attrs, Message(Option(name, key=key)))
        for key, attrs in form.variable_attrs.items()
    ]
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _is_mask(field: Any) -> bool:
    if hasattr(field, "dtype"):
        return str(field.dtype).endswith("bool")
    return all(isinstance(each, bool | np.bool_) for each in np.array(field, dtype=object).flat)


def with_stand_ins(
    values: Any, cell_std: Any, limits: tuple[HostArray, HostArray] | None, form: Form
) -> tuple[Any, Any, Limits | None]:
    """Return the values and their known noise with numbers at the censored cells, and those cells in y's order."""
    if limits is None:
        return values, cell_std, None
    if field_of(values).is_factored:
        raise InputError("A tensor train has no gaps, so none of its cells can be beyond a limit. Pass y.to_dense().")
    values = field_of(values).whole()
    backend, (lower, upper) = backend_of(values), limits
    is_gap = np.isnan(backend.to_numpy(values))
    is_censored = is_gap & (np.isfinite(lower) | np.isfinite(upper))
    if not is_censored.any():
        return values, cell_std, None
    found = Limits(np.flatnonzero(is_censored), lower[is_censored], upper[is_censored])
    if count := int(np.count_nonzero(found.lower >= found.upper)):
        raise InputError(
            Option("above"), " must be less than ", Option("below"), f" where a cell has both, but is not at {count:,}."
        )
    names: list[str | None] = [*form.variable_attrs] or [None]
    for name, gaps, censored in zip(names, *(x.reshape(-1, len(names)).T for x in (is_gap, is_censored)), strict=True):
        if gaps.all() and censored.any():
            raise InputError(
                Option("y", key=name),
                " has no measured value: every one is beyond its detection limit, or missing. Limits alone do not show "
                "how far beyond them the field lies, or how it varies.",
            )

    def put(array: Any, numbers: HostArray | float) -> Any:
        whole = np.zeros(is_gap.shape)
        whole[is_censored] = numbers
        own = backend_of(array).with_dtype("float64")
        return own.xp.where(own.asarray(is_censored, "bool"), own.asarray(whole), own.asarray(array))

    if cell_std is not None and tuple(cell_std.shape) in ((), is_gap.shape):  # Any other shape is refused later.
        cell_std = put(field_of(cell_std).whole(), 0.0)
    return put(values, found.stand_ins), cell_std, found
