"""The user's data, checked and put in the order that engines expect."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend, backend_of, resolve_backend
from ttgp.errors import InputError
from ttgp.model.axes import Axis, Indices
from ttgp.model.conventions.dates import shown
from ttgp.model.fields.chunked import ChunkedField, is_chunked, open_chunked
from ttgp.model.forms import Form, train_of
from ttgp.model.inputs import aligned_like, first_array, real_array, take_apart
from ttgp.model.measurement.covariates import Covariates, check_covariates, check_known, picked
from ttgp.model.measurement.transform import Transform, by_output
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain

_LARGEST_COPIED = 1 << 23  # cells; larger data is used in place, so the caller must leave it unchanged
_SINGLE = 1e-7  # by which storage in float32 may have moved a value off its bound
_LARGEST_VALUE = {"float64": 1e150, "float32": 1e18}  # beyond these, squares overflow


@dataclass(frozen=True, eq=False)
class Data:
    """Checked data. The arrays are as `ttgp.model.observations.Observations` describes, but for the mean.

    Attributes
    ----------
    covariates : {name: array}
        In the user's order, with the slices that hold no data.
    transforms : tuple of Transform
        Those that the values are under: none, one for all, or one for each variable of a Dataset.
    measured : (n_1, ..., n_D) or None
        The values as they came, with NaN in the gaps; kept once they are transformed, or outliers are made missing.
    log_slope : float
        The mean logarithm of the transforms' derivative at the observed cells.
    """

    axes: tuple[Axis, ...]
    form: Form
    backend: Backend
    values: Any
    missing: Array | None = None
    cell_variance: Array | None = None
    covariates: Covariates = dataclasses.field(default_factory=dict)
    transforms: tuple[Transform, ...] = ()
    measured: Array | None = None
    log_slope: float = 0.0
    marks_outliers: bool = False

    @property
    def count(self) -> int:
        """The number of observed cells."""
        gaps = 0 if self.missing is None else int(self.backend.xp.count_nonzero(self.missing))
        return math.prod(int(n) for n in self.values.shape) - gaps

    @property
    def is_regular(self) -> bool:
        """Whether every cell is observed, with the same noise."""
        return self.missing is None and self.cell_variance is None

    @property
    def is_in_memory(self) -> bool:
        """Whether the values are a full array."""
        return not is_chunked(self.values) and not isinstance(self.values, TensorTrain)

    def original(self) -> Any:
        """Return a copy of the data as it came in."""
        if self.measured is not None:
            return self._in_form(1.0 * self.measured)
        return self.restored(self.values.load() if is_chunked(self.values) else 1.0 * self.values)

    def outliers(self) -> Any:
        """Return, in the user's order and form, whether each cell was measured and then left out."""
        xp = self.backend.xp
        kept = self.backend.ones(self.values.shape) if self.missing is None else self.backend.asarray(~self.missing)
        return self._in_form(xp.where(xp.isnan(self._as_measured), 1.0, kept)) == 0

    @property
    def outlier_count(self) -> int:
        return int(self.backend.xp.count_nonzero(~self.backend.xp.isnan(self._as_measured))) - self.count

    @property
    def _as_measured(self) -> Array:
        if self.measured is not None:
            return self.measured
        return self.values if self.missing is None else self.backend.xp.where(self.missing, math.nan, self.values)

    def each_output(self, apply: Callable[..., Array], *arrays: Array, outputs: NDArray[Any] | None = None) -> Array:
        """Return ``apply(transform, *arrays)``. ``outputs`` says which lie along the last axis, if not all."""
        return by_output(self.transforms, self.axes[-1].points[:, 0] if outputs is None else outputs, apply, *arrays)

    def observed(self) -> list[HostArray]:
        """Return the observed values on the host: those of each variable of a Dataset, or else all together."""
        values = self.backend.to_numpy(self.values)
        seen = np.ones(values.shape, dtype=bool) if self.missing is None else ~self.backend.to_numpy(self.missing)
        if self.form.container != "dataset":
            return [values[seen]]
        return [values[..., j][seen[..., j]] for j in range(values.shape[-1])]

    def transformed(self, transforms: Sequence[Transform]) -> "Data":
        """Return untransformed data under one transform, or one for each variable. Known noise follows the slope."""
        if all(each.is_identity for each in transforms):
            return self
        observed, xp = self.observed(), self.backend.xp
        transforms = list(transforms) * (len(observed) if len(transforms) == 1 else 1)
        if len(transforms) != len(observed):
            raise InputError(f"The process has a transform for each of {len(transforms)} variables, but y has others.")
        data = replace(self, transforms=tuple(transforms), measured=self._as_measured)
        data._check_bounds(observed)
        data = replace(data, transforms=tuple(map(Transform.suited_to, transforms, observed)))
        slope = data.each_output(Transform.slope, self.values)
        variance = None if self.cell_variance is None else self.cell_variance * slope**2
        logarithms = xp.log(slope) if self.missing is None else xp.where(self.missing, 0.0, xp.log(slope))
        data = replace(data, cell_variance=variance, log_slope=float(xp.sum(logarithms)) / self.count)
        return data._with_gaps(data.each_output(Transform.forward, self.values), self.missing)

    def _check_bounds(self, observed: Sequence[HostArray]) -> None:
        lower, upper = np.transpose([each.bounds for each in self.transforms])
        values = self.backend.to_numpy(self.values)
        is_outside = ((values < lower - _SINGLE * np.abs(lower)) | (values > upper + _SINGLE * np.abs(upper))) & (
            self.missing is None or ~self.backend.to_numpy(self.missing)
        )
        if count := int(is_outside.sum()):
            places = np.array([axis.order[i] for axis, i in zip(self.axes, np.nonzero(is_outside), strict=True)])
            first = np.lexsort(places[::-1])[0]
            cell = ", ".join(f"{a.name}={shown(a.values[i])}" for a, i in zip(self.axes, places[:, first], strict=True))
            bounds = self.transforms[places[-1, first] % len(self.transforms)].bounds
            raise InputError(
                f"y has {count:,} value{'s' * (count > 1)} outside the transform's bounds "
                f"({bounds[0]:g}, {bounds[1]:g}); the first is {values[is_outside][first]:g} at {cell}. "
                "Make such cells NaN, or choose other bounds."
            )
        for each, own in zip(self.transforms, observed, strict=True):
            if np.isin(own, each.bounds).all() and not each.offset:
                raise InputError(
                    f"Every value of y is on a bound of the transform, {each.bounds}, so none shows how the field "
                    "varies between them. Leave transform out."
                )

    def without(self, cells: Array) -> "Data":
        """Return the data with the cells of a mask missing too."""
        xp = self.backend.xp
        missing = cells if self.missing is None else self.missing | cells
        variance = None if self.cell_variance is None else xp.where(missing, 0.0, self.cell_variance)
        data = replace(self, measured=self._as_measured, cell_variance=variance)._with_gaps(self.values, missing)
        if not self.transforms:
            return data
        inside = xp.where(missing, self.each_output(Transform.inverse, data.values), data.measured)
        logarithms = xp.where(missing, 0.0, xp.log(self.each_output(Transform.slope, inside)))
        return replace(data, log_slope=float(xp.sum(logarithms)) / data.count)

    def _with_gaps(self, values: Array, missing: Array | None) -> "Data":
        if missing is None or not self.backend.xp.any(missing):
            return replace(self, values=values, missing=None)
        values = with_filler(values, missing, self.backend, per_output=self.form.container == "dataset")
        return replace(self, values=values, missing=missing)

    def restored(self, field: Any) -> Any:
        """Return a field on the sorted grid in the user's order and form, with NaN at the missing cells."""
        return self._in_form(field if self.missing is None else self.backend.xp.where(self.missing, math.nan, field))

    def _in_form(self, field: Any) -> Any:
        xp = self.backend.xp
        places = []
        for d, axis in enumerate(self.axes):
            kept = len(axis.order)
            places.append(np.full(len(axis.values), kept))
            places[d][axis.order] = np.arange(kept)
            if kept < len(axis.values):
                gap = self.backend.zeros((*field.shape[:d], 1, *field.shape[d + 1 :])) + math.nan
                field = xp.concat([field, gap], axis=d)
        return self.form.on_grid(select(field, places), self.axes, [axis.values for axis in self.axes])


def select(field: Any, indices: Sequence[Indices]) -> Any:
    """Pick slices along the last axes of an array, a lazy array or a train, with no copy where nothing moves."""
    if isinstance(field, TensorTrain):
        pairs = zip(field.cores, indices, strict=True)
        return train_of([select(core, [index, np.arange(core.shape[2])]) for core, index in pairs])
    for d, index in enumerate(indices, field.ndim - len(indices)):
        if np.array_equal(index, np.arange(field.shape[d])):
            continue
        if is_chunked(field):
            field = field[(slice(None),) * d + (index,)]
        else:
            backend = backend_of(field)
            field = backend.xp.take(field, backend.asarray(index, "int64"), axis=d)
    return field


def check_data(y: Any, axes: Any, cell_std: Any, circular: Any, covariates: Any = None, *, whole: str = "") -> Data:
    """Return the data checked, sorted and on the backend, or raise InputError.

    ``whole`` names an option that needs every cell in memory.
    """
    values, checked, form = take_apart(y, axes, circular)
    if whole and isinstance(values, TensorTrain):
        raise InputError(f"{whole} needs each cell's value, but y is a tensor train. Pass y.to_dense(), if that fits.")
    if covariates is None:
        return _checked(y, values, checked, form, cell_std, bool(whole))
    regressors = check_covariates(covariates, y, checked, form)
    data = replace(_checked(y, values, checked, form, cell_std, True), covariates=regressors)
    observed = data.missing is None or ~data.backend.to_numpy(data.missing)
    own = {name: picked(each, [axis.order for axis in data.axes]) for name, each in regressors.items()}
    check_known(own, observed, "observed cells", "Fill it in there, or make those cells NaN.")
    return data


def _checked(y: Any, values: Any, checked: list[Axis], form: Form, cell_std: Any, is_whole: bool) -> Data:
    form = replace(form, chunked=form.chunked and not is_whole)
    if cell_std is not None:
        cell_std = real_array(aligned_like(cell_std, y, "cell_std"), "cell_std")
    backend = resolve_backend(first_array(values), first_array(cell_std))
    form = replace(form, home=form.home.with_dtype(backend.dtype_name))
    orders = [axis.order for axis in checked]
    if is_chunked(values):
        moved = [None if np.array_equal(order, np.arange(len(order))) else order for order in orders]
        points = [axis.points[:, 0] if axis.width == 1 else axis.points for axis in checked]
        values = open_chunked(values, points, moved)
        if is_chunked(values) and cell_std is None and form.container != "dataset" and not is_whole:
            return Data(tuple(checked), form, backend, values)
        loaded = values.load() if isinstance(values, ChunkedField) else values
        values = select(loaded, [np.argsort(order) for order in orders])
    if not isinstance(values, TensorTrain):
        return _checked_array(values, checked, form, backend, cell_std)
    cores = [backend.xp.asarray(backend.asarray(core), copy=True) for core in values.cores]
    if not all(bool(backend.xp.all(backend.xp.isfinite(core))) for core in cores):
        raise InputError("y is a tensor train with NaN or infinity in its cores; a train cannot have missing cells.")
    variance = None if cell_std is None else select(_cell_variance(cell_std, values.shape, None, backend), orders)
    return Data(tuple(checked), form, backend, select(train_of(cores), orders), None, variance)


def _checked_array(given: Array, axes: list[Axis], form: Form, backend: Backend, cell_std: Any) -> Data:
    xp, shape = backend.xp, tuple(given.shape)
    if backend_of(given) != backend:
        backend.require_memory(math.prod(shape) * backend.itemsize, f"y, on {backend},", "Pass it as a Dask array.")
    with np.errstate(over="ignore"):
        values = backend.asarray(given)
    missing = _find_gaps(values, backend)
    variance = None if cell_std is None else _cell_variance(cell_std, shape, missing, backend)
    if missing is not None:
        axes = [replace(axis, occupied=_occupied(missing, d, backend)) for d, axis in enumerate(axes)]
        if form.container == "dataset" and len(axes[-1].order) < shape[-1]:
            empty = np.delete(axes[-1].values, axes[-1].order)[0]
            raise InputError(f"y[{str(empty)!r}] has no observed cell: every value is NaN. Leave that variable out.")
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
            raise InputError("y has no observed cell: every value is NaN or masked. Expected at least one number.")
        values = xp.where(missing, 0.0, values)
    largest, limit = max(float(xp.max(values)), -float(xp.min(values))), _LARGEST_VALUE[backend.dtype_name]
    if largest == math.inf:
        raise InputError("y holds infinities; expected finite numbers, and NaN at missing cells.")
    if largest > limit:
        raise InputError(
            f"y reaches {largest:.3g}; expected at most {limit:.0e} in {backend.dtype_name}. "
            "Rescale it, or put NaN where this is a fill value."
        )
    return missing


def _occupied(missing: Array, axis: int, backend: Backend) -> Any:
    others = tuple(d for d in range(missing.ndim) if d != axis)
    return ~backend.to_numpy(backend.xp.all(missing, axis=others) if others else missing)


def with_filler(values: Array, missing: Array, backend: Backend, *, per_output: bool) -> Array:
    """Return the values with the average of the observed ones in the gaps."""
    xp, over = backend.xp, tuple(range(values.ndim - per_output))
    total = xp.sum(xp.where(missing, 0.0, values), axis=over)
    return xp.where(missing, total / backend.asarray(xp.count_nonzero(~missing, axis=over)), values)


def _cell_variance(cell_std: Any, shape: tuple[int, ...], missing: Array | None, backend: Backend) -> Array:
    xp, shape = backend.xp, tuple(shape)
    if tuple(cell_std.shape) not in ((), shape):
        raise InputError(f"cell_std must have the shape of y, {shape}, but has shape {tuple(cell_std.shape)}.")
    backend.require_memory(
        2 * math.prod(shape) * backend.itemsize,
        "the noise in cell_std, a number for every cell,",
        "Data of this size can only have the one noise level, noise_std.",
    )
    std = xp.broadcast_to(
        backend.asarray(cell_std.to_dense() if isinstance(cell_std, TensorTrain) else cell_std), shape
    )
    if missing is not None:
        std = xp.where(missing, 0.0, std)
    if not bool(xp.all(xp.isfinite(std))):
        raise InputError("cell_std is NaN or infinite at an observed cell; expected a finite standard deviation.")
    if (least := float(xp.min(std))) < 0:
        raise InputError(f"cell_std must not be negative, but reaches {least:.3g}; expected standard deviations.")
    return std * std
