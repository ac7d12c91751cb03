"""The user's data, checked and put in the order that engines expect."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend
from ttgp.errors import InputError, Option
from ttgp.model.axes import Axis
from ttgp.model.conventions.dates import shown
from ttgp.model.fields.kinds import select
from ttgp.model.forms import Form
from ttgp.model.measurement.covariates import Covariates, picked
from ttgp.model.measurement.transform import Transform, by_output
from ttgp.model.observations import ObservedGrid
from ttgp.protocols import Array, HostArray

_SINGLE = 1e-7  # by which storage in float32 may have moved a value off its bound


@dataclass(frozen=True, eq=False)
class Data(ObservedGrid):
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
    def sorted_covariates(self) -> Covariates:
        """The covariates on the grid of the values."""
        return {name: picked(each, [axis.order for axis in self.axes]) for name, each in self.covariates.items()}

    def original(self) -> Any:
        """Return a copy of the data as it came in."""
        if self.measured is not None:
            return self._in_form(1.0 * self.measured)
        return self.restored(self.field.copy())

    def outliers(self) -> Any:
        """Return, in the user's order and form, whether each cell was measured and then left out."""
        xp = self.backend.xp
        kept = self.backend.ones(self.shape) if self.missing is None else self.backend.asarray(~self.missing)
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
                Option("y"),
                f" has {count:,} value{'s' * (count > 1)} outside the transform's bounds "
                f"({bounds[0]:g}, {bounds[1]:g}); the first is {values[is_outside][first]:g} at {cell}. "
                "Make such cells NaN, or choose other bounds.",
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


def with_filler(values: Array, missing: Array, backend: Backend, *, per_output: bool) -> Array:
    """Return the values with the average of the observed ones in the gaps."""
    xp, over = backend.xp, tuple(range(values.ndim - per_output))
    total = xp.sum(xp.where(missing, 0.0, values), axis=over)
    return xp.where(missing, total / backend.asarray(xp.count_nonzero(~missing, axis=over)), values)
