"""The user's data, checked and put in the order that engines expect."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend
from ttgp.errors import InputError, Message, Option
from ttgp.model.axes import Axis
from ttgp.model.conventions.dates import shown
from ttgp.model.fields.kinds import select
from ttgp.model.forms import Form
from ttgp.model.measurement.angle import Angle, angle_note, period_of
from ttgp.model.measurement.categories import encoded
from ttgp.model.measurement.covariates import Categories, Covariates, at_targets, check_categories, check_known, picked
from ttgp.model.measurement.limits import Limits
from ttgp.model.measurement.transform import Transform, by_output
from ttgp.model.observations import ObservedGrid
from ttgp.protocols import Array, HostArray

_ROUNDING = 1e-7  # Storage in float32 may move a value off its bound by this fraction.


@dataclass(frozen=True, eq=False)
class Data(ObservedGrid):
    """Checked data. The arrays are as `ttgp.model.observations.Observations` describes, with no mean subtracted.

    Attributes
    ----------
    covariates : {name: array}
        In the user's order, with the slices that hold no data.
    transforms : tuple of Transform
        Those applied to the values: none, one for all, or one for each variable of a Dataset.
    measured : (n_1, ..., n_D) or None
        The values as they came, with NaN in the gaps and at censored cells; kept once `values` holds anything else.
    log_slope : float
        What the data's log-likelihood adds to that of `values`, for each observed cell: the logarithm of the
        transforms' derivative, and the normalising constants of the pseudo-observations.
    categories : {name: labels}
        The labels of the categorical covariates, which are held as codes.
    angles : tuple of Angle
        Empty, or one for each variable. The values are then the first components of unit vectors.
    limits : Limits or None
        The censored cells. `values` and `cell_variance` hold their pseudo-observations, or else they are `missing`.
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
    categories: Categories = dataclasses.field(default_factory=dict)
    angles: tuple[Angle, ...] = ()
    limits: Limits | None = None

    @property
    def is_gaussian(self) -> bool:
        """Whether the posterior is normal in the data's own units."""
        return not self.transforms and not self.angles and self.limits is None

    @property
    def transform(self) -> Any:
        """The scale that the values are on, as a process takes it."""
        return "angle" if self.angles else self.transforms[0] if len(self.transforms) == 1 else self.transforms or None

    @property
    def scales(self) -> list[str]:
        """That scale in words, as a function of y: for each variable, or for none."""
        return [str(each) for each in self.angles or self.transforms]

    @property
    def angle(self) -> Angle | None:
        """The `Angle` of the first variable, if the data holds directions. All have the same period."""
        return self.angles[0] if self.angles else None

    @property
    def angle_note(self) -> str | None:
        """A note on directions that were not fitted as such, or whose units are in doubt."""
        largest = float(np.nanmax(np.abs(self.backend.to_numpy(self._as_measured)))) if self.angles else 0.0
        return angle_note(self.form, self.angles, largest)

    @property
    def censored(self) -> NDArray[np.bool_] | None:
        """On the host, whether each cell is known only by its limits; None if none is."""
        if self.limits is None:
            return None
        return np.bincount(self.limits.cells, minlength=math.prod(self.shape)).reshape(self.shape) > 0

    @property
    def sorted_covariates(self) -> Covariates:
        """The covariates on the grid of the values."""
        return {name: picked(each, [axis.order for axis in self.axes]) for name, each in self.covariates.items()}

    @property
    def given_covariates(self) -> dict[str, NDArray[Any]]:
        """The sorted covariates as a user would give them, with labels in place of codes."""
        given = dict(self.sorted_covariates)
        for name, labels in self.categories.items():
            given[name] = np.array([*labels, None], dtype=object)[np.nan_to_num(given[name], nan=-1).astype(np.intp)]
        return given

    def indicators(self, name: str, *, has_intercept: bool) -> list[int]:
        """Return the codes of a categorical covariate that get a regressor each.

        They are those of observed cells, less the first wherever an intercept or an earlier covariate stands for it.
        """
        codes = self._codes(name, True if self.missing is None else ~self.backend.to_numpy(self.missing))
        return codes[1:] if has_intercept or name != next(iter(self.categories)) else codes

    def _codes(self, name: str, where: Any) -> list[int]:
        codes = np.broadcast_to(self.sorted_covariates[name], self.shape)[np.broadcast_to(where, self.shape)]
        return list(np.flatnonzero(np.bincount(codes.astype(np.intp))).tolist())

    def covariates_at(
        self,
        values: Mapping[str, NDArray[Any]],
        given: Mapping[str, Any],
        align: Callable[[Any, str], HostArray],
        needed: NDArray[np.bool_],
        *,
        scattered: bool,
    ) -> Covariates:
        """Return the covariates at some targets, as `at_targets` does. Refuse any that is unknown where ``needed``."""
        given, labels = dict(given), dict(self.categories)
        for name in set(given) & set(labels):
            given[name], labels[name] = encoded(given[name], labels[name])
        found = at_targets(self.covariates, self.axes, values, given, align, scattered=scattered)
        if labels:
            # A cell that validation hides still counts, so that its category can be scored.
            is_seen = ~np.isnan(self.backend.to_numpy(self._as_measured)) | (self.limits is not None and self.censored)
            check_categories(found, labels, {name: self._codes(name, is_seen) for name in labels}, needed)
        remedy = Message(
            "Give it there with ", Option("covariates", ""), ", or leave those out with ", Option("where", ""), "."
        )
        check_known(found, needed, "targets", remedy)
        return found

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
        xp = self.backend.xp
        return 0 if self.missing is None else int(xp.count_nonzero(self.missing & ~xp.isnan(self._as_measured)))

    @property
    def known_count(self) -> int:
        """The number of cells that are observed or censored."""
        if self.limits is None or self.missing is None:
            return self.count
        return self.count + int(self.backend.to_numpy(self.missing).take(self.limits.cells).sum())

    @property
    def _as_measured(self) -> Array:
        if self.measured is not None:
            return self.measured
        return self.values if self.missing is None else self.backend.xp.where(self.missing, math.nan, self.values)

    def each_output(self, apply: Callable[..., Array], *arrays: Array, outputs: NDArray[Any] | None = None) -> Array:
        """Return ``apply(transform, *arrays)``, or the same of each angle.

        ``outputs`` says which variables lie along the last axis, if not all.
        """
        scales = self.angles or self.transforms or (Transform(),)
        return by_output(scales, self.axes[-1].points[:, 0] if outputs is None else outputs, apply, *arrays)

    def observed(self) -> list[HostArray]:
        """Return the observed values on the host: those of each variable of a Dataset, or else all together."""
        values = self.backend.to_numpy(self.values)
        seen = np.ones(values.shape, dtype=bool) if self.missing is None else ~self.backend.to_numpy(self.missing)
        if self.form.container != "dataset":
            return [values[seen]]
        return [values[..., j][seen[..., j]] for j in range(values.shape[-1])]

    def transformed(self, transforms: Sequence[Transform]) -> "Data":
        """Return untransformed data under one transform, or one for each variable.

        Known noise is scaled by the transform's derivative (the delta method).
        """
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
        logarithms = xp.where(xp.isnan(data.measured), 0.0, xp.log(slope))
        data = replace(data, cell_variance=variance, log_slope=float(xp.sum(logarithms)) / self.count)
        return data.with_gaps(data.each_output(Transform.forward, self.values), self.missing)

    def as_angles(self) -> "Data":
        """Return untransformed data as the first components of unit vectors."""
        if self.limits is not None:
            raise InputError("Directions go round, so cannot lie below or above a limit. Leave the limits out.")
        period = period_of(self.form)
        data = replace(self, angles=tuple(Angle.of(own, period) for own in self.observed()), measured=self._as_measured)
        slopes = [angle.slope for angle in data.angles]
        variance = None if self.cell_variance is None else self.cell_variance * self.backend.asarray(slopes) ** 2
        return replace(data, cell_variance=variance, log_slope=float(np.log(slopes).mean())).component(second=False)

    def check_mean(self, known_mean: float) -> None:
        """Refuse a known mean of directions. Zero is allowed: as the mean of the vectors, it favours no direction."""
        if self.angles and known_mean:
            raise InputError("A known mean cannot be a direction. Use ", Option("mean", "constant"), ".")

    def component(self, *, second: bool) -> "Data":
        """Return the data with the first or the second component of its unit vectors as the values."""
        angles = self.backend.xp.where(self.backend.xp.isnan(self._as_measured), 0.0, self._as_measured)
        return self.with_gaps(self.each_output(partial(Angle.component, second=second), angles), self.missing)

    def _check_bounds(self, observed: Sequence[HostArray]) -> None:
        lower, upper = np.transpose([each.bounds for each in self.transforms])
        values = self.backend.to_numpy(self.values)
        is_outside = ((values < lower - _ROUNDING * np.abs(lower)) | (values > upper + _ROUNDING * np.abs(upper))) & (
            self.missing is None or ~self.backend.to_numpy(self.missing)
        )
        if count := int(is_outside.sum()):
            positions = np.array([axis.order[i] for axis, i in zip(self.axes, np.nonzero(is_outside), strict=True)])
            first = np.lexsort(positions[::-1])[0]
            cell = ", ".join(
                f"{a.name}={shown(a.values[i])}" for a, i in zip(self.axes, positions[:, first], strict=True)
            )
            bounds = self.transforms[positions[-1, first] % len(self.transforms)].bounds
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
        data = replace(self, measured=self._as_measured, cell_variance=variance).with_gaps(self.values, missing)
        if not self.transforms or self.limits is not None:
            return data
        inside = xp.where(missing, self.each_output(Transform.inverse, data.values), data.measured)
        logarithms = xp.where(missing, 0.0, xp.log(self.each_output(Transform.slope, inside)))
        return replace(data, log_slope=float(xp.sum(logarithms)) / data.count)

    def with_gaps(self, values: Array, missing: Array | None) -> "Data":
        """Return the data with other values and other missing cells, which are set to the observed average."""
        if missing is None or not self.backend.xp.any(missing):
            return replace(self, values=values, missing=None)
        values = with_filler(values, missing, self.backend, per_output=self.form.container == "dataset")
        return replace(self, values=values, missing=missing)

    def restored(self, field: Any) -> Any:
        """Return a field on the sorted grid in the user's order and form, with NaN at the missing cells."""
        return self._in_form(field if self.missing is None else self.backend.xp.where(self.missing, math.nan, field))

    def _in_form(self, field: Any) -> Any:
        xp = self.backend.xp
        positions = []
        for d, axis in enumerate(self.axes):
            kept = len(axis.order)
            positions.append(np.full(len(axis.values), kept))
            positions[d][axis.order] = np.arange(kept)
            if kept < len(axis.values):
                gap = self.backend.zeros((*field.shape[:d], 1, *field.shape[d + 1 :])) + math.nan
                field = xp.concat([field, gap], axis=d)
        return self.form.on_grid(select(field, positions), self.axes, [axis.values for axis in self.axes])


def with_filler(values: Array, missing: Array, backend: Backend, *, per_output: bool) -> Array:
    """Return the values with the average of the observed ones in the gaps."""
    xp, over = backend.xp, tuple(range(values.ndim - per_output))
    total = xp.sum(xp.where(missing, 0.0, values), axis=over)
    return xp.where(missing, total / backend.asarray(xp.count_nonzero(~missing, axis=over)), values)
