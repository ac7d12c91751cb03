"""From the user's arguments to checked data, or to an error that names the cause."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ttgp.backend import Backend, backend_of, resolve_backend
from ttgp.errors import InputError, Message, Option, Wording
from ttgp.model.axes import Axis
from ttgp.model.data import Data, with_filler
from ttgp.model.fields.kinds import field_of, select
from ttgp.model.forms import Form
from ttgp.model.inputs import aligned_like, real_array, take_apart
from ttgp.model.measurement.censored import censor
from ttgp.model.measurement.covariates import check_known, read_covariates
from ttgp.model.measurement.limits import check_limits, with_stand_ins, without_limits
from ttgp.model.measurement.noise import Measured, known_variance
from ttgp.model.points import ranked, with_coordinates
from ttgp.protocols import Array

_LARGEST_COPIED = 1 << 23  # Data of more cells is used in place, so the caller must leave it unchanged.
_LARGEST_VALUE = {"float64": 1e150, "float32": 1e18}  # Beyond these, squares overflow.


def check_data(
    y: Any,
    axes: Any,
    cell_std: Any,
    circular: Any,
    covariates: Any = None,
    *,
    whole: str = "",
    coordinates: Any = None,
    kernel: Any = None,
    below: Any = None,
    above: Any = None,
) -> Data:
    """Return the data checked, sorted and on the backend, or raise InputError.

    ``whole`` names an option that needs every cell in memory. The arguments after it are those of `ttgp.fit`.
    """
    values, checked, form = take_apart(y, axes, circular)
    form = without_limits(form)
    regressors, categories = read_covariates(covariates, y, checked, form)
    if cell_std is not None:
        cell_std = real_array(aligned_like(cell_std, y, "cell_std"), "cell_std")
    values, cell_std, limits = with_stand_ins(values, cell_std, check_limits(below, above, y, checked, form), form)
    field = field_of(values)
    checked = with_coordinates(checked, form.coordinates, coordinates, kernel, regressors)
    checked = [
        ranked(axis, form.coordinates, _totals(values, d) if axis.coordinates else None)
        for d, axis in enumerate(checked)
    ]
    backend = resolve_backend(field.anchor, field_of(cell_std).anchor)
    is_plain = not whole and covariates is None and limits is None
    form = replace(form, home=form.home.with_dtype(backend.dtype_name), chunked=form.chunked and is_plain)
    may_stream = is_plain and cell_std is None and form.container != "dataset"
    kept = field.without_gaps(checked, backend) if may_stream or not field.is_lazy else None
    if kept is None:
        data = _checked_array(y, field.whole(), checked, form, backend, cell_std)
    elif whole:
        raise InputError(f"{whole} needs each cell's value. Pass y as a full array; for a tensor train, y.to_dense().")
    else:
        variance = known_variance(Measured(y, cell_std, tuple(field.shape), None, backend))
        variance = None if variance is None else select(variance, [axis.order for axis in checked])
        data = Data(tuple(checked), form, backend, kept, None, variance)
    if regressors:
        data = replace(data, covariates=regressors, categories=categories)
        observed = data.missing is None or ~backend.to_numpy(data.missing)
        check_known(data.sorted_covariates, observed, "observed cells", "Fill it in there, or make those cells NaN.")
    return censor(data, limits)


def _totals(values: Any, axis: int) -> Any:
    """Return the sum of each slice along an axis, which breaks ties in sorting; None unless it is a NumPy array."""
    if not isinstance(values, np.ndarray):
        return None
    with np.errstate(all="ignore"):
        return np.nansum(values, axis=tuple(d for d in range(values.ndim) if d != axis), dtype=np.float64)


def _checked_array(y: Any, given: Array, axes: list[Axis], form: Form, backend: Backend, cell_std: Any) -> Data:
    xp, shape = backend.xp, tuple(given.shape)
    if backend_of(given) != backend:
        backend.require_memory(
            math.prod(shape) * backend.itemsize,
            f"the data, on {backend},",
            Message(Wording("Pass it as a Dask array.", "Install Dask to leave it on disk: pip install 'ttgp[dask]'.")),
        )
    with np.errstate(over="ignore"):
        values = backend.asarray(given)
    missing = _find_gaps(values, backend)
    variance = known_variance(Measured(y, cell_std, shape, missing, backend))
    if missing is not None:
        axes = [replace(axis, occupied=_occupied(missing, d, backend)) for d, axis in enumerate(axes)]
        if form.container == "dataset" and len(axes[-1].order) < shape[-1]:
            empty = np.delete(axes[-1].values, axes[-1].order)[0]
            raise InputError(
                Option("y", key=str(empty)), " has no observed cell: every value is NaN. Leave that variable out."
            )
    orders = [axis.order for axis in axes]
    values = select(values, orders)
    if missing is not None:
        missing = select(missing, orders)
        values = with_filler(values, missing, backend, per_output=form.container == "dataset")
        missing = missing if bool(xp.any(missing)) else None
    elif math.prod(shape) <= _LARGEST_COPIED:
        values = xp.reshape(1.0 * xp.reshape(values, (-1,)), shape)  # a copy, in row-major order
    return Data(tuple(axes), form, backend, values, missing, None if variance is None else select(variance, orders))


def _find_gaps(values: Array, backend: Backend) -> Array | None:
    """Return the missing cells, or None; complete data is checked with no temporary of its size."""
    xp = backend.xp
    missing = None
    if math.isnan(float(xp.max(values))):
        missing = xp.isnan(values)
        if bool(xp.all(missing)):
            raise InputError(
                Option("y"), " has no observed cell: every value is NaN or masked. Expected at least one number."
            )
        values = xp.where(missing, 0.0, values)
    largest, limit = max(float(xp.max(values)), -float(xp.min(values))), _LARGEST_VALUE[backend.dtype_name]
    if largest == math.inf:
        raise InputError(Option("y"), " holds infinities; expected finite numbers, and NaN at missing cells.")
    if largest > limit:
        raise InputError(
            Option("y"),
            f" reaches {largest:.3g}; expected at most {limit:.0e} in {backend.dtype_name}. "
            "Rescale it, or put NaN where this is a fill value.",
        )
    return missing


def _occupied(missing: Array, axis: int, backend: Backend) -> Any:
    others = tuple(d for d in range(missing.ndim) if d != axis)
    return ~backend.to_numpy(backend.xp.all(missing, axis=others) if others else missing)
