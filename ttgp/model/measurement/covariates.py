"""Regressors in the mean: their values on the data's grid, and at the targets of a prediction.

Each is a host array with one dimension for each axis, of length one where it does not vary.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import backend_of
from ttgp.errors import InputError, Message, Option, Wording
from ttgp.model.axes import Axis, Indices, make_axis
from ttgp.model.fields.blocks import compact
from ttgp.model.forms import Form, own_slices
from ttgp.model.inputs import is_xarray, real_array
from ttgp.model.matching import match_axes, on_axes
from ttgp.model.measurement.categories import encoded, is_categorical
from ttgp.model.names import listing, match_name
from ttgp.protocols import HostArray

Covariates: TypeAlias = Mapping[str, HostArray]
Categories: TypeAlias = Mapping[str, tuple[str, ...]]
"""The labels that the codes of each categorical covariate stand for."""

_MOST_CATEGORIES = 200  # A covariate may have this many categories. Each is a regressor, and costs a solve.


class UnknownCovariateError(InputError):
    """A covariate is missing where it is needed. ``known`` is true where all are known, ready for broadcasting."""

    known: Any = None


def read_covariates(given: Any, y: Any, axes: Sequence[Axis], form: Form) -> tuple[Covariates, Categories]:
    """Return the covariates of a dict, a Dataset, or a list of the names of y's coordinates; and their categories."""
    if given is None:
        return {}, {}
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        given = {name: y[match_name(name, getattr(y, "coords", ()), "coordinate")] for name in names}
    if not isinstance(given, Mapping) or "intercept" in given:
        raise InputError(
            'covariates must be a dict of arrays by name, such as {"height": h}, with none named intercept.'
        )
    covariates, categories = {}, {}
    for name, field in given.items():
        argument = Message(Option("covariates", key=name))
        if is_categorical(field):
            field, categories[str(name)] = encoded(field)
            if (count := len(categories[str(name)])) > _MOST_CATEGORIES:
                raise InputError(
                    argument,
                    f" has {count:,} categories; expected at most {_MOST_CATEGORIES}. Merge the rare ones; or, if "
                    "these are numbers that were read as text, convert them.",
                )
        covariates[str(name)] = on_grid(field, axes, [axis.values for axis in axes], form, argument)
    return covariates, categories


def on_grid(
    field: Any, axes: Sequence[Axis], values: Sequence[NDArray[Any]], form: Form, argument: str, *, finite: bool = True
) -> HostArray:
    """Return a DataArray, a Series or a DataFrame by its labels, and any other array by position."""
    if hasattr(field, "to_xarray"):
        field = _labelled(field, axes, argument)
    if is_xarray(field, "DataArray"):
        field = on_axes(field, axes, values, argument, form.coordinates)
    return broadcast(field, tuple(map(len, values)), argument, per_output=form.container == "dataset", finite=finite)


def _labelled(table: Any, axes: Sequence[Axis], argument: str) -> Any:
    """Return a Series or a DataFrame as a DataArray on the axes that hold its labels; as values, if it only counts."""
    import pandas as pd
    import xarray as xr

    if all(isinstance(index, pd.RangeIndex) and index.name is None for index in table.axes):
        return table.to_numpy()
    coords: dict[str, Any] = {}
    for index in table.axes:
        own, free = make_axis("", index, len(index)), [axis for axis in axes if axis.name not in coords]
        holding = [a.name for a in free if a.kind == own.kind and a.width == 1 and np.isin(own.values, a.values).any()]
        if not (names := list(match_axes(free, {str(index.name): {}})) or holding) or len(names) > 1:
            raise InputError(f"It is not clear along which axis {argument} lies. Name its index after one of them.")
        coords[names[0]] = own.values
    return xr.DataArray(table.to_numpy(), coords, list(coords))


def broadcast(
    field: Any, shape: tuple[int, ...], argument: str, *, per_output: bool = False, finite: bool = True
) -> HostArray:
    """Return numbers in the covariates' form. A vector that fits just one axis lies along it."""
    array = real_array(field, argument)
    array = np.asarray(backend_of(array).to_numpy(array))
    if array.ndim == 1 and shape.count(len(array)) == 1:
        array = array.reshape([n if n == len(array) else 1 for n in shape])
    elif per_output and array.ndim < len(shape):
        array = array[..., None]
    try:
        whole = np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{argument} has shape {array.shape}; expected one that broadcasts to {shape}.") from None
    values = compact(whole).astype(np.float64)
    if finite and np.isinf(values).any():
        raise InputError(f"{argument} holds infinities; expected finite numbers.")
    return values


def picked(covariate: HostArray, indices: Sequence[Indices]) -> HostArray:
    """Return some slices along each axis."""
    for d, index in enumerate(indices):
        covariate = covariate.take(index, axis=d) if covariate.shape[d] > 1 else covariate
    return covariate


def at_targets(
    known: Covariates,
    axes: Sequence[Axis],
    values: Mapping[str, NDArray[Any]],
    given: Mapping[str, Any],
    align: Callable[[Any, str], HostArray],
    *,
    scattered: bool,
) -> Covariates:
    """Return each covariate at the targets: as given, through ``align``; or else the data's own, where those reach.

    ``values`` has the targets' coordinates on those axes by which they are known.
    """
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"covariates names {listing(unknown)}, but the model's covariates are: {listing(known)}.")
    found = {}
    for name, covariate in known.items():
        if name in given:
            found[name] = align(given[name], Message(Option("covariates", key=name)))
            continue
        indices = []
        for axis, length in zip(axes, covariate.shape, strict=True):
            own = slice(1) if length == 1 else own_slices(axis, values[axis.name]) if axis.name in values else None
            if own is None:
                raise InputError(
                    f"The mean depends on {name}, which is known only at the data's own {axis.name}. ",
                    Wording(
                        f'Give its values at the new locations, as in covariates={{"{name}": ...}}.',
                        f"Give it with --covariate {name}=FILE, or as a column of --stations or --points.",
                    ),
                )
            indices.append(np.arange(length)[own])
        found[name] = covariate[tuple(indices)] if scattered else picked(covariate, indices)
    return found


def check_categories(
    covariates: Covariates, labels: Categories, seen: Mapping[str, Sequence[int]], needed: Any
) -> None:
    """Refuse a category at the ``needed`` targets whose code is not among those ``seen`` at observed cells."""
    for name, codes in seen.items():
        is_new = ~np.isin(covariates[name], codes) & ~np.isnan(covariates[name]) & needed
        if count := np.count_nonzero(is_new):
            new = np.unique(np.broadcast_to(covariates[name], is_new.shape)[is_new])
            error = UnknownCovariateError(
                f"The covariate {name} is {listing(labels[name][int(code)] for code in new)} at {count:,} of the "
                f"targets, but at no observed cell, so the effect of that is unknown. Merge it into one of "
                f"{listing(labels[name][code] for code in codes)}, or leave those targets out with ",
                Option("where", ""),
                ".",
            )
            unknown = (np.where(np.isin(covariates[key], own), 0.0, np.nan) for key, own in seen.items())
            error.known = ~np.isnan(sum(covariates.values()) + sum(unknown))
            raise error


def check_known(covariates: Covariates, needed: Any, what: str, remedy: str) -> None:
    """Refuse a covariate that is NaN where the mask ``needed`` holds."""
    for name, covariate in covariates.items():
        if np.isnan(covariate).any() and (count := np.count_nonzero(np.isnan(covariate) & needed)):
            error = UnknownCovariateError(f"The covariate {name} is missing at {count:,} of the {what}. ", remedy)
            error.known = ~np.isnan(sum(covariates.values()))
            raise error
