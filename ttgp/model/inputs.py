"""Taking the user's data apart into values, axes and the form that they came in."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ttgp.backend import backend_of
from ttgp.backend.registry import owner_of
from ttgp.checks import positive
from ttgp.errors import InputError, Option
from ttgp.model.axes import Axis, is_full_circle, make_axis
from ttgp.model.conventions.companions import LINKS, companions_of, linked_by, links_of
from ttgp.model.conventions.dates import are_dates, as_dates, shown
from ttgp.model.conventions.units import converted
from ttgp.model.fields.kinds import field_of
from ttgp.model.forms import Coordinate, Form
from ttgp.model.matching import match_axes, on_axes
from ttgp.model.names import direction_of, is_latitude, is_longitude, listing
from ttgp.model.roles import coordinates_along, default_coordinates

OUTPUT_AXIS = "variable"
"""The name of the last axis, along which a Dataset's variables lie."""

# These describe the stored numbers, or point at variables that results may not carry.
_STALE_ATTRIBUTES = (
    *LINKS,
    *("valid_range", "valid_min", "valid_max", "actual_range", "_FillValue", "missing_value", "coordinates"),
)


def is_xarray(value: Any, *classes: str) -> bool:
    """Tell whether a value is an instance of the named xarray classes, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, tuple(getattr(xarray, name) for name in classes))


def take_apart(y: Any, axes: Any, circular: Any) -> tuple[Any, list[Axis], Form]:
    """Return the data's values (an array with NaN in its gaps, or another kind of field), its axes and its form."""
    if is_xarray(y, "DataArray", "Dataset"):
        values, checked, form = _from_xarray(y, axes)
        if circular is None or (isinstance(circular, Mapping) and circular):
            checked = [replace(axis, period=360.0) if is_full_circle(axis) else axis for axis in checked]
    else:
        _refuse_rows(y, axes)
        values = real_array(y, "y")
        checked = _plain_axes(_pandas_axes(y) if axes is None else axes, _checked_shape(values))
        if axes is None and (indexes := _pandas_axes(y)):
            checked = _with_index_names(checked, [index.name for index in indexes])
        field = field_of(values)
        container = "masked" if np.ma.isMA(y) else field.container
        form = Form(container, backend_of(field.anchor), isinstance(axes, Mapping), field.is_lazy)
    checked = [_in_steps(axis) if _lacks_times(axis, is_given=axes is not None) else axis for axis in checked]
    dated = {axis.name for axis in checked if axis.kind == "date"}
    form = replace(form, encodings={name: each for name, each in form.encodings.items() if name in dated})
    checked = _with_periods(checked, circular)
    is_alone = len(checked) - (form.container == "dataset") == 1
    for d, axis in enumerate(checked):
        if along := coordinates_along(axis, form.coordinates):
            names = default_coordinates(axis, along, is_alone=is_alone, is_bare=axis.name not in y.coords)
            checked[d] = replace(axis, coordinates=names)
    return values, checked, form


def _with_index_names(axes: list[Axis], names: Sequence[Any]) -> list[Axis]:
    """Return the axes under the names of their pandas indexes. They still answer to ``axis0`` and ``axis1``."""
    taken = [*names, *(axis.name for axis in axes)]
    return [
        replace(axis, name=name, attrs={"alias": axis.name})
        if isinstance(name, str) and taken.count(name) == 1
        else axis
        for axis, name in zip(axes, names, strict=True)
    ]


def _refuse_rows(y: Any, axes: Any) -> None:
    """Raise InputError, with the right call, for a table whose columns are coordinates and not an axis of a grid."""
    shape = tuple(getattr(y, "shape", ()))
    if len(shape) != 2:
        return
    is_vector = getattr(axes, "shape", None) in (shape[:1], (shape[0], 1))
    if is_vector or (isinstance(axes, list) and len(axes) == shape[0] > 2 and all(map(np.isscalar, axes))):
        raise InputError(
            "The values come first, and then their coordinates. For rows X with a value y each, call ttgp.fit(y, [X]), "
            "or use ttgp.sklearn.KrigingRegressor().fit(X, y)."
        )
    if axes is not None or _pandas_axes(y) is None or shape[1] < 2:
        return
    kinds = {name: dtype.kind for name, dtype in y.dtypes.items()}
    directions = {name: direction_of(name, {}) for name in kinds if isinstance(name, str)}
    has_horizontal_pair = {"X", "Y"} <= set(directions.values())
    keys = [
        name
        for name, kind in kinds.items()
        if kind == "M"
        or (kind == "O" and isinstance(y[name].iloc[0], str))
        or directions.get(name) == "T"
        or (has_horizontal_pair and directions.get(name))
    ]
    if keys and (measured := [name for name in kinds if name not in keys]):
        raise InputError(
            Option("y"),
            f" is a long table, in which {listing(keys)} say where each row was measured. For scattered rows, call "
            f"ttgp.fit(table.to_xarray().set_coords({keys!r})[{measured[-1]!r}]). If they form a grid or a series, "
            f"call ttgp.fit(table.set_index({keys!r})[{measured[-1]!r}].to_xarray()).",
        )


def _lacks_times(axis: Axis, *, is_given: bool) -> bool:
    """Tell whether an axis of time holds one placeholder throughout. In ``axes=``, only zero is taken for one."""
    if len(axis.values) < 2 or axis.width > 1 or not axis.is_time:
        return False
    return bool((axis.values == axis.values[0]).all()) and not (is_given and (axis.kind == "date" or axis.values.any()))


def _in_steps(axis: Axis) -> Axis:
    """Return an axis of time that counts its steps, and warn of that."""
    warnings.warn(
        f"Every coordinate along {axis.name} is {shown(axis.values[0])}, so its steps are taken in their order "
        "and numbered from 0. Give the true times; or, if these are replicates, an axis that is not one of time.",
        stacklevel=2,
    )
    # Dates marked the axis as time, whatever its name, and the numbers must do the same.
    attrs = {"axis": "T"} | {key: value for key, value in axis.attrs.items() if key == "alias"}
    return make_axis(axis.name, None, len(axis.values), attrs)


def _pandas_axes(y: Any) -> list[Any] | None:
    """Return the index of a Series, or the index and columns of a DataFrame."""
    pandas = sys.modules.get("pandas")
    return list(y.axes) if pandas is not None and isinstance(y, pandas.Series | pandas.DataFrame) else None


def real_array(values: Any, argument: str) -> Any:
    """Return an array of real numbers, with NaN for masked entries, and with no copy where that can be avoided."""
    if not (field := field_of(values)).is_in_memory:
        if not backend_of(field.anchor).xp.isdtype(field.anchor.dtype, ("bool", "integral", "real floating")):
            raise InputError(f"{argument} has dtype {field.anchor.dtype}; expected real numbers.")
        return values
    owner = owner_of(values)
    if owner is not None and owner.name != "numpy":
        if owner.xp.isdtype(values.dtype, "complex floating"):
            raise InputError(f"{argument} must hold real numbers, but has dtype {values.dtype}.")
        return values
    if _is_nullable(values):
        return values.to_numpy(np.float64, na_value=np.nan)
    try:
        array = np.ma.asanyarray(values) if isinstance(values, list | tuple | np.ma.MaskedArray) else np.asarray(values)
        if array.dtype.kind == "O" and array.ndim and not any(isinstance(item, str | bytes) for item in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{argument} must be a rectangular array of real numbers, but is ragged or not numeric."
        ) from None
    if array.dtype.kind not in "fiub":
        found = f"has dtype {array.dtype}" if array.ndim else f"is a {type(values).__name__}"
        raise InputError(f"{argument} must be an array of real numbers, but {found}.")
    return np.where(np.ma.getmaskarray(array), np.nan, array) if np.ma.is_masked(array) else np.asarray(array)


def _is_nullable(values: Any) -> bool:
    """Tell whether this is a pandas object of numbers whose gaps may be ``pd.NA``, which NumPy cannot convert."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(values, pandas.Series | pandas.DataFrame):
        return False
    types = [values.dtype] if values.ndim == 1 else list(values.dtypes)
    return all(each.kind in "fiub" for each in types) and not all(isinstance(each, np.dtype) for each in types)


def _checked_shape(values: Any) -> tuple[int, ...]:
    shape = tuple(values.shape)
    if np.isnan(shape).any():
        raise InputError(Option("y"), " has chunks of unknown size; call y.compute_chunk_sizes() first.")
    if not shape or 0 in shape:
        raise InputError(Option("y"), f" must have at least one axis and one cell, but has shape {shape}.")
    return shape


def named_coordinates(axes: Any, count: int, argument: str) -> dict[str, Any]:
    """Return a list or dict of one coordinate array per axis as a dict. One axis needs no list around it."""
    if isinstance(axes, Mapping):
        return {str(name): values for name, values in axes.items()}
    if isinstance(axes, str) or not (isinstance(axes, Sequence) or getattr(axes, "ndim", 0) > 0):
        raise InputError(f"{argument} must be a list or dict of coordinate arrays, but is a {type(axes).__name__}.")
    length = len(axes) if isinstance(axes, Sequence) else axes.shape[0]
    if count == 1 and (length != 1 or np.isscalar(axes[0])):
        flat = not isinstance(axes, Sequence) or all(np.ndim(value) == 0 for value in axes)
        axes, length = ([axes], 1) if flat else (axes, length)
    if length != count:
        raise InputError(f"{argument} has {length} entries; expected {count} coordinate arrays, one per axis of y.")
    return {f"axis{d}": values for d, values in enumerate(axes)}


def _plain_axes(axes: Any, shape: tuple[int, ...]) -> list[Axis]:
    named = named_coordinates([None] * len(shape) if axes is None else axes, len(shape), "axes")
    if len(named) != len(shape):
        raise InputError(f"axes has {len(named)} entries; expected {len(shape)} coordinate arrays, one per axis of y.")
    return [make_axis(name, values, length) for (name, values), length in zip(named.items(), shape, strict=True)]


def _with_periods(axes: list[Axis], circular: Any) -> list[Axis]:
    if circular is None or circular is False:
        return axes
    if not isinstance(circular, Mapping):
        raise InputError(
            Option("circular"), f" must map axes to their periods, as in {{'lon': 360}}, but is {circular!r}."
        )
    names, axes = [axis.name for axis in axes], list(axes)
    for key, period in circular.items():
        named = list(match_axes(axes, {key: {}})) if isinstance(key, str) else []
        if not named and key not in range(len(names)):
            raise InputError(
                Option("circular"), f" names the axis {key!r}; expected a position or one of {', '.join(names)}."
            )
        d = names.index(named[0]) if named else int(key)
        if axes[d].kind == "label" or axes[d].width != 1:
            raise InputError(
                Option("circular"), f" names the axis {key!r}, which holds labels or vectors; expected numbers."
            )
        axes[d] = replace(axes[d], period=None if period is False else positive(period, f"circular[{key!r}]"))
    return axes


def _lasting(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(name): value for name, value in attrs.items() if name not in _STALE_ATTRIBUTES}


def _lasting_links(owner: Any) -> dict[str, str]:
    """Return the CF links that hold for a prediction. Flags and errors describe only the measurements."""
    return {key: text for key, text in links_of(owner).items() if key != "ancillary_variables"}


def _date_encoding(encoding: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: encoding[key] for key in ("units", "calendar") if key in encoding}
    return kept | {"dtype": "float64"} if "units" in kept else kept  # new dates need not be whole units


def stacked(dataset: Any, argument: str) -> Any:
    """Return a Dataset's variables, less cell bounds and scalars, as a DataArray with one more axis at its end."""
    describing = ("bounds", "climatology", "grid_mapping", "cell_measures")
    links = {name for variable in dataset.variables.values() for name in linked_by(variable, describing)}
    names = [name for name, variable in dataset.data_vars.items() if variable.ndim and name not in links]
    if not names or len({frozenset(dataset[name].dims) for name in names}) > 1:
        found = ", ".join(f"{name} {dataset[name].dims}" for name in names) or "none"
        raise InputError(f"{argument} must hold variables on one grid, but holds {found}. Select those that you want.")
    if OUTPUT_AXIS in dataset[names].dims or OUTPUT_AXIS in dataset[names].coords:
        raise InputError(f"{argument} has a coordinate named {OUTPUT_AXIS!r}, as its axis of outputs is. Rename it.")
    for name in names:
        if dataset[name].dtype.kind not in "fiub":
            raise InputError(f"{argument}[{name!r}] must hold real numbers, but has dtype {dataset[name].dtype}.")
    return dataset[names].to_dataarray(OUTPUT_AXIS).transpose(*dataset[names[0]].dims, OUTPUT_AXIS)


def _from_xarray(y: Any, axes: Any) -> tuple[Any, list[Axis], Form]:
    several = is_xarray(y, "Dataset")
    array = stacked(y, "y") if several else y
    names = [str(dim) for dim in array.dims]
    if axes is not None and not (isinstance(axes, Mapping) and set(axes) <= set(names)):
        raise InputError(
            f"axes must be omitted, as y carries its own, or be a dict that replaces some of {', '.join(names)}."
        )
    values = real_array(array.data, "y")
    checked = []
    for dim, name, length in zip(array.dims, names, _checked_shape(values), strict=True):
        if axes and name in axes:
            checked.append(make_axis(name, axes[name], length))
        elif several and name == OUTPUT_AXIS:
            checked.append(make_axis(name, array[dim].values.astype(str), length))
        else:
            coordinate = _axis_coordinate(array, dim)
            checked.append(make_axis(name, coordinate.values, length, _lasting(coordinate.attrs)))
    others = {
        str(name): fixed_in_time(str(name), array[name].variable) for name in array.coords if name not in array.dims
    }
    # A std or a flag for each cell, as `fill` attaches them, describes the values and not where they lie.
    about_values = set(linked_by(array, ["ancillary_variables"]))
    others = {
        name: other
        for name, other in others.items()
        if other.ndim <= 2 and not (name in about_values and other.ndim == array.ndim)
    }
    companions = {name: variable for name, variable in companions_of(y).items() if name not in (*others, *names)}
    # A Dataset's variables lie on one grid, so the first speaks for all.
    owners = {"": y[array[OUTPUT_AXIS].values[0]] if several else y} | {str(name): y[name] for name in y.coords}
    form = Form(
        container="dataset" if several else "dataarray",
        home=backend_of(values),
        named=True,
        chunked=field_of(values).is_lazy,
        name=None if array.name is None else str(array.name),
        attrs=_lasting(y.attrs),
        variable_attrs={str(name): _lasting(y[name].attrs) for name in array[OUTPUT_AXIS].values} if several else {},
        coordinates={name: _coordinate(other) for name, other in others.items()},
        companions={name: _coordinate(variable) for name, variable in companions.items()},
        links={name: links for name, owner in owners.items() if (links := _lasting_links(owner))},
        encodings={
            axis.name: _date_encoding(_axis_coordinate(array, dim).encoding)
            for dim, axis in zip(array.dims, checked, strict=True)
            if axis.kind == "date"
        },
    )
    return values, checked, form


def _coordinate(variable: Any) -> Coordinate:
    values = variable.values
    if values.dtype == object and are_dates(values):  # Python's own dates become NumPy's.
        with suppress(ValueError):
            values = as_dates(values.ravel(), values.flat[0]).reshape(values.shape)
    return Coordinate(tuple(map(str, variable.dims)), values, _lasting(variable.attrs))


def _axis_coordinate(array: Any, dim: Any) -> Any:
    """Return a dimension's coordinate. Ocean models leave that constant, and put the dates beside it."""
    own = array[dim]
    if getattr(own.dtype, "tz", None) is not None:  # NumPy's dates have no time zone.
        return own.copy(data=own.to_index().tz_convert(None).to_numpy())
    if own.size > 1 and own.dtype.kind in "fiu" and (own.values == own.values[0]).all():
        return next((other for other in array.coords.values() if other.dims == (dim,) and are_dates(other)), own)
    return own


def fixed_in_time(name: str, variable: Any) -> Any:
    """Return a coordinate's Variable. Weather models repeat latitudes and longitudes at every time, which is undone."""
    if variable.ndim == 3 and (is_latitude(name, variable.attrs) or is_longitude(name, variable.attrs)):
        first = variable[0].load()
        if all(first.equals(step) for step in variable[1:]):
            return first
    return variable


def aligned_like(other: Any, y: Any, argument: str) -> Any:
    """Return labelled standard deviations in the order and units of y's cells. Anything else is left as it is."""
    if not (is_xarray(other, "DataArray", "Dataset") and is_xarray(y, "DataArray", "Dataset")):
        return other

    def in_units(std: Any, field: Any) -> Any:
        if std.name in field.coords:  # It was computed from that coordinate, whose units xarray passes on.
            return std
        theirs, ours = (str(each.attrs.get("units", "")) for each in (std, field))
        return std.copy(data=converted(std.data, theirs, ours, argument, differences=True))

    if is_xarray(other, "Dataset"):
        shared = [name for name in other.data_vars if name in getattr(y, "data_vars", ())]
        other = stacked(other.assign({name: in_units(other[name], y[name]) for name in shared}), argument)
    elif is_xarray(y, "DataArray"):
        other = in_units(other, y)
    array = stacked(y, "y") if is_xarray(y, "Dataset") else y
    axes = [make_axis(str(dim), array[dim].values, size, array[dim].attrs) for dim, size in array.sizes.items()]
    axes = [replace(axis, period=360.0) if is_full_circle(axis) else axis for axis in axes]
    unlabelled = [dim for dim in other.dims if dim in array.dims and dim not in array.coords]
    return on_axes(other.drop_vars(unlabelled, errors="ignore"), axes, None, argument, array.coords)
