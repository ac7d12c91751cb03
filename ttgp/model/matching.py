"""The one rule by which names, coordinates and fields from elsewhere are matched to the data's axes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError, Message, Option
from ttgp.model.axes import Axis, Indices, as_coordinates
from ttgp.model.conventions import dates
from ttgp.model.conventions.frames import check_same_frame, mapping_of, slack
from ttgp.model.conventions.units import converted
from ttgp.model.names import Attrs, declared_role, find_name, folded, listing, role_of

_LONE_ROUNDING = 1e-6  # A lone coordinate has no step to compare with, so it matches within this relative error.


def match_axes(axes: Sequence[Axis], present: Mapping[str, Attrs]) -> dict[str, str]:
    """Return the name that each axis has among some names with attributes. Axes that have none are left out.

    An axis is found by its name in any letter case, else by its standard name, else by what units and usual names
    imply: ``lat`` finds ``latitude``, and ``degrees_east`` a longitude.
    """
    rules: list[Callable[[Axis, str], bool]] = [
        lambda axis, name: name == axis.name and not _contradicts(axis, present[name]),
        lambda axis, name: folded(name) == folded(axis.name) and not _contradicts(axis, present[name]),
        lambda axis, name: folded(name) == folded(str(axis.attrs.get("standard_name", ""))),
        lambda axis, name: name == axis.attrs.get("alias"),
        lambda axis, name: _role(axis) is not None and _role(axis) == role_of(name, present[name]),
        lambda axis, name: name == axis.name,  # `in_axis_terms` then says what is wrong with it.
    ]
    found: dict[str, str] = {}
    for rule in rules:
        left = [axis for axis in axes if axis.name not in found]
        for axis in left:
            fitting = [name for name in present if name not in found.values() and rule(axis, name)]
            rivals = [other.name for other in left if fitting and rule(other, fitting[0])]
            if len(fitting) > 1 or len(rivals) > 1:
                raise InputError(
                    f"It is not clear how {listing(fitting)} should go with the data's {listing(rivals)}. "
                    "Use the data's own names."
                )
            found |= dict.fromkeys(rivals, *fitting)
    return found


def _role(axis: Axis) -> str | None:
    return role_of(axis.name, axis.attrs) or ("time" if axis.kind == "date" else None)


def _contradicts(axis: Axis, attrs: Attrs) -> bool:
    """Tell whether one of two coordinates is declared a latitude or a longitude, and the other something else."""
    roles = {declared_role(axis.attrs), declared_role(attrs)}
    return len(roles - {None}) == 2 and bool(roles & {"latitude", "longitude"})


def axis_named(name: str, axes: Sequence[Axis]) -> Axis:
    """Return the axis that a typed name stands for, or raise InputError with the choices."""
    found = match_axes(axes, {name: {}})
    if not found:
        raise InputError(f"There is no axis named {name!r}. Choose from: {listing(axis.name for axis in axes)}.")
    return next(axis for axis in axes if axis.name in found)


def attrs_of(values: Any) -> Attrs:
    """Return what an xarray variable or a pint quantity says of itself."""
    if hasattr(values, "magnitude"):
        return {"units": str(values.units)}
    if not hasattr(values, "dims"):
        return {}
    return {"axis": "T", **values.attrs} if dates.are_dates(values) else dict(values.attrs)


def in_axis_terms(axis: Axis, values: Any, argument: str) -> NDArray[Any]:
    """Return new coordinates parsed, in the axis's units and with its spelling of labels."""
    attrs, subject = attrs_of(values), Message(Option(argument, key=axis.name))
    units = str(attrs.get("units", ""))
    values = values.magnitude if hasattr(values, "magnitude") else values.values if hasattr(values, "dims") else values
    has_units = bool(units) and np.asarray(values).dtype.kind in "fiu"
    if axis.kind == "label":
        values = _spelled(axis, as_coordinates(values, subject, least_dimensions=1))
    elif axis.kind == "duration" and has_units:
        values = dates.as_durations(converted(np.asarray(values), units, "days", subject))
    elif axis.kind == "number" and has_units:
        values = converted(np.asarray(values), units, axis.units, subject)
    if _contradicts(axis, attrs):
        raise InputError(subject, f" is a {declared_role(attrs)}, but the data's is a {declared_role(axis.attrs)}.")
    ways = [str(holder["positive"]).lower() for holder in (attrs, axis.attrs) if "positive" in holder]
    if len(set(ways)) > 1:
        raise InputError(subject, f" counts {ways[0]}wards, but the data's counts {ways[1]}wards. Give it that way.")
    return axis.parse(values, argument)


def _spelled(axis: Axis, values: NDArray[Any]) -> NDArray[Any]:
    flat = values.ravel()
    texts = [f"{label:.15g}" for label in flat] if flat.dtype.kind == "f" else flat.astype(str).tolist()
    spellings = {text: find_name(text, axis.labels) or text for text in set(texts)}
    return np.array([spellings[text] for text in texts]).reshape(values.shape)


def coordinates_in(axes: Sequence[Axis], source: Any) -> dict[str, Any]:
    """Return, by axis name, the coordinates of an xarray object that stand for the axes. Dimensions come first."""
    coords = getattr(source, "coords", source)
    namesakes = [axis.name for axis in axes if axis.name in coords and not _contradicts(axis, coords[axis.name].attrs)]
    found: dict[str, str] = {}
    for names in (namesakes, [dim for dim in coords.dims if dim in coords], list(coords)):
        present = {str(name): attrs_of(coords[name]) for name in names if name not in found.values()}
        found |= match_axes([axis for axis in axes if axis.name not in found], present)
    return {name: coords[own] for name, own in found.items()}


def on_axes(
    field: Any,
    axes: Sequence[Axis],
    values: Sequence[NDArray[Any]] | None,
    argument: str,
    coordinates: Mapping[str, Any] | None = None,
) -> Any:
    """Return a DataArray's values on a grid, whatever its own names, order and units.

    Parameters
    ----------
    field : DataArray
        A mask, a noise level or a covariate. It is repeated along the axes that it lacks, and may cover more.
    axes, values
        The data's axes, and the grid's (m_d,) parsed coordinates on them; None for the data's own.
    argument : str
        What to call the field in messages.
    coordinates : {name: coordinate}, optional
        The data's other coordinates, whose grid mapping the field's must agree with.

    Returns
    -------
    (m_1, ..., m_D)
        A read-only view where it is repeated.
    """
    check_same_frame(mapping_of(coordinates or {}), mapping_of(field.coords), argument)
    wanted = dict(zip([axis.name for axis in axes], values or [axis.values for axis in axes], strict=True))
    labelled = {name: c for name, c in coordinates_in(axes, field).items() if c.ndim == 1}
    bare: dict[str, Attrs] = {str(dim): {} for dim in field.dims if all(c.dims != (dim,) for c in labelled.values())}
    dims = match_axes([axis for axis in axes if axis.name not in labelled], bare)
    dims |= {name: labelled[name].dims[0] for name in labelled}
    strays = [dim for dim in field.dims if dim not in dims.values()]
    if len(set(dims.values())) < len(dims) or any(
        field.sizes[dim] != (len(wanted[name]) if name else 1)
        for name, dim in [*dims.items(), *(("", dim) for dim in strays)]
        if name not in labelled
    ):
        sizes = {name: len(along) for name, along in wanted.items()}
        raise InputError(f"{argument} has the dimensions {dict(field.sizes)}; expected some of {sizes}.")
    variable = field.variable.isel(dict.fromkeys(strays, 0))
    for axis in axes:
        if axis.name in labelled:
            index = _positions(axis, labelled[axis.name], wanted[axis.name], argument)
            if not np.array_equal(index, np.arange(field.sizes[dims[axis.name]])):
                variable = variable.isel({dims[axis.name]: index})
    names = {dim: name for name, dim in dims.items()}
    renamed = type(variable)([names[dim] for dim in variable.dims], variable.data)
    return renamed.set_dims({name: len(along) for name, along in wanted.items()}).transpose(*wanted).data


def _positions(axis: Axis, coordinate: Any, wanted: NDArray[Any], argument: str) -> Indices:
    """Return where each wanted coordinate stands among a field's own."""
    times = coordinate.values
    if axis.is_time and axis.is_index and len(times) == len(axis.values) and (times == times[0]).all():
        own = axis.encoded  # It has the data's own placeholder for times, so its steps are in the same order.
    elif axis.kind == "label":
        spelled = _spelled(axis, coordinate.values).tolist()
        own = np.array([[axis.labels.index(text) if text in axis.labels else -1.0] for text in spelled])
    else:
        own = axis.encode(in_axis_terms(axis, coordinate, argument))
    asked = axis.encode(wanted)
    if np.array_equal(own, asked):
        return np.arange(len(own))
    index, distance = nearest(own[:, 0], asked[:, 0], axis.period)
    steps = np.diff(np.unique(own[:, 0]))
    allowed = slack(steps.min(), coordinate.values, wanted) if len(steps) else _LONE_ROUNDING * np.abs(asked).max()
    is_repeated = np.count_nonzero(np.isin(own[:, 0], own[index, 0])) > len(set(index.tolist()))
    if distance.max() > allowed or (is_repeated and axis.period is None):
        raise InputError(
            f"{argument} has other coordinates along {axis.name}: "
            f"expected one at {dates.shown(wanted[distance.argmax()])}, and at every other {axis.name}."
        )
    return index


def nearest(known: NDArray[Any], asked: NDArray[Any], period: float | None) -> tuple[Indices, NDArray[Any]]:
    """Return the position of the nearest of (n,) known numbers to each of (m,) others, and its distance."""
    count = len(known)
    known = known if period is None else np.concatenate([known, known - period, known + period])
    order = np.argsort(known, kind="stable")
    index = order[np.searchsorted((known[order][1:] + known[order][:-1]) / 2, asked)]
    return index % count, np.abs(known[index] - asked)
