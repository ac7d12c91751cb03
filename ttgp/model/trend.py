"""The mean function: a known constant, and regressors whose coefficients are estimated.

    m(x) = Σ_j β_j h_j(x).

This module builds the regressors h_j. The engines estimate β by generalised least squares, as in universal kriging
(Rasmussen and Williams 2006, section 2.7).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ttgp.errors import InputError, Option
from ttgp.model.axes import Axis
from ttgp.model.data import Data
from ttgp.model.geography import Geography
from ttgp.model.measurement.covariates import Covariates
from ttgp.model.observations import Column, Observations
from ttgp.protocols import HostArray

_BLOCK_ENTRIES = 1 << 22  # This many entries of the regressors are held at once, in 34 MB.
_DEPENDENT = 1e-10  # A regressor is redundant if the earlier ones leave less than this fraction of its squared norm.
_SEAM = 90.0  # Points that leave no gap of so many degrees go around the globe.


@dataclass(frozen=True)
class Regressor:
    """One h_j: a constant, a standardised coordinate or covariate, or an indicator; on one output or on all."""

    output: float | None = None
    axis: int | None = None
    component: int = 0
    centre: float = 0.0
    scale: float = 1.0
    covariate: str | None = None
    coordinate: str | None = None
    category: int | None = None


class Trend:
    """The regressors of ``mean="constant"`` or ``"linear"`` and the covariates; a set for each output.

    On an axis of points the slopes are those of their coordinates. There is none along labels,
    around a circle, or along an axis on which the data has one coordinate.
    A regressor that others determine is an error; but a sample of the data, which may miss its changes, just drops it.
    """

    def __init__(self, mean: float | str, data: Data, output_axis: int | None, *, is_sample: bool = False) -> None:
        self._axes, self.output_axis, is_estimated = data.axes, output_axis, isinstance(mean, str)
        self._covariates, self._categories = data.sorted_covariates, data.categories
        self._geography = Geography(data.axes, data.form.coordinates)
        shared = [Regressor()] * is_estimated + (self._slopes(data.covariates) if mean == "linear" else [])
        for name, each in data.covariates.items():
            if name in data.categories:
                codes = data.indicators(name, has_intercept=is_estimated)
                shared += [Regressor(covariate=name, category=code) for code in codes]
                continue
            centre = float(np.nanmean(each)) * is_estimated
            shared.append(Regressor(None, None, 0, centre, float(np.nanmean((each - centre) ** 2)) ** 0.5 or 1.0, name))
        self.regressors = [replace(each, output=output) for output in self._outputs() for each in shared]
        if (data.covariates and shared) or (len(shared) > 1 and data.missing is not None):
            kept = _independent(self._gram(data))
            if not is_sample and len(kept) < len(self.regressors):
                raise _undetermined(next(each for j, each in enumerate(self.regressors) if j not in kept))
            self.regressors = [self.regressors[j] for j in kept]

    def columns(
        self, points: Sequence[HostArray], covariates: Covariates | None = None, locations: Covariates | None = None
    ) -> list[Column]:
        """Return each regressor at (m_d, k_d) coordinates: as one vector per axis, unless it is no such product.

        ``covariates`` are those at the coordinates, (m,) for scattered points; by default the training grid's.
        ``locations`` are the other coordinates there; by default those of the data's own points.
        """
        columns: list[Column] = []
        for regressor in self.regressors:
            vectors: list[HostArray] = [np.ones(len(x)) for x in points]
            if self.output_axis is not None:
                vectors[self.output_axis] = 1.0 * (points[self.output_axis][:, 0] == regressor.output)
            if regressor.axis is not None:
                coordinate = self._coordinate(regressor, points, locations or {})
                vectors[regressor.axis] = (coordinate - regressor.centre) / regressor.scale
            if regressor.covariate is not None:
                own = (covariates or self._covariates)[regressor.covariate]
                own = own if regressor.category is None else 1.0 * (own == regressor.category)
                own = np.nan_to_num((own - regressor.centre) / regressor.scale)  # where nothing is observed or wanted
                if own.size > max(own.shape):
                    columns.append(math.prod(np.meshgrid(*vectors, indexing="ij", sparse=True), start=own))
                    continue
                vectors[int(np.argmax(own.shape))] *= own.ravel()
            columns.append(vectors)
        return columns

    def check_outputs(self, points: Sequence[HostArray]) -> None:
        """Raise InputError at an output whose mean the data says nothing about."""
        if self.regressors and self.output_axis is not None:
            axis = self._axes[self.output_axis]
            if len(unseen := np.setdiff1d(points[self.output_axis], axis.points)):
                raise InputError(
                    f"The output {axis.decode(unseen[:1]).item()!r} has no observed cell, so its mean is unknown. "
                    "Predict the other outputs, or give the process a known mean."
                )

    def in_user_units(self) -> tuple[list[str], HostArray]:
        """Return names, and the matrix that takes coefficients to intercepts at zero and slopes per unit."""
        names, matrix, intercept = [], np.eye(len(self.regressors)), 0
        for j, regressor in enumerate(self.regressors):
            if regressor.axis is not None:
                axis = self._axes[regressor.axis]
                name = f"{regressor.coordinate or axis.name}.slope" + (
                    str(regressor.component) if axis.width > 1 else ""
                )
            elif regressor.covariate and regressor.category is not None:
                name = f"{regressor.covariate}={self._categories[regressor.covariate][regressor.category]}"
            elif (name := regressor.covariate or "intercept") == "intercept":
                intercept = j
            matrix[intercept, j] -= regressor.centre / regressor.scale
            matrix[j, j] = 1 / regressor.scale
            if self.output_axis is not None:
                name = f"{self._axes[self.output_axis].decode(np.array([regressor.output])).item()}.{name}"
            names.append(name)
        return names, matrix

    def _outputs(self) -> list[float | None]:
        return [None] if self.output_axis is None else list(np.unique(self._axes[self.output_axis].points))

    def _coordinate(self, regressor: Regressor, points: Sequence[HostArray], locations: Covariates) -> HostArray:
        """Return the (m,) values of the coordinate that a slope runs along."""
        d, name = regressor.axis or 0, regressor.coordinate
        if name is None:
            return points[d][:, regressor.component]
        values = locations[name] if name in locations else self._geography.location_at(name, points, scattered=True)
        own = self._geography.coordinate(name)
        # Longitudes count on across the date line.
        return (replace(own, is_straight=False).encode(values.ravel()) if own.is_degrees_east else values).ravel()

    def _slopes(self, covariates: Covariates) -> list[Regressor]:
        slopes, points = [], [axis.points for axis in self._axes]
        for d, axis in enumerate(self._axes):
            if axis.period is not None or d == self.output_axis:
                continue
            own = [Regressor(axis=d, component=k) for k in range(axis.width) if axis.kind != "label"]
            if axis.coordinates:
                own = [
                    Regressor(axis=d, coordinate=None if name == axis.name else name)
                    for name in axis.coordinates
                    if name not in covariates and not _goes_around(self._geography.coordinate(name))
                ]
            values = np.reshape([self._coordinate(each, points, {}) for each in own], (len(own), len(points[d])))
            varying = np.flatnonzero(np.ptp(values, axis=1) > 0)
            centre, scale = values.mean(axis=1), values.std(axis=1)
            standard = (values - centre[:, None])[varying] / scale[varying, None]
            kept = varying[_independent(standard @ standard.T)]
            slopes += [replace(own[k], centre=centre[k], scale=scale[k]) for k in kept]
        return slopes

    def _gram(self, data: Data) -> HostArray:
        """Return the regressors' inner products over the observed cells."""
        columns = self.columns([axis.points for axis in self._axes])
        if data.missing is None and not any(isinstance(column, np.ndarray) for column in columns):
            return np.asarray(math.prod(np.array(each) @ np.array(each).T for each in zip(*columns, strict=True)))
        observations = Observations(data.values, data.backend, data.missing, None, columns)
        parts = np.array_split(observations.cells, data.count * len(columns) // _BLOCK_ENTRIES + 1)
        return np.asarray(sum(rows.T @ rows for rows in map(observations.regressors_at, parts)))


def _goes_around(own: Axis) -> bool:
    """Tell whether scattered longitudes go all around the globe, so that a slope along them would have a jump."""
    if not own.is_degrees_east:
        return False
    degrees = np.unique(np.mod(own.values, 360))
    return bool(np.diff(degrees, append=degrees[0] + 360).max() < _SEAM)


def _undetermined(regressor: Regressor) -> InputError:
    if regressor.covariate is None:
        return InputError(
            Option("mean", "linear"),
            " needs observed cells that determine a slope along every axis, but these lie on a line or plane. Use ",
            Option("mean", "constant"),
            ".",
        )
    if regressor.category is not None:
        return InputError(
            f"A category of {regressor.covariate} coincides with other covariates over the observed cells, or one "
            "variable has no cell in it, so its effect cannot be estimated. Merge it with another."
        )
    return InputError(
        f"The covariate {regressor.covariate} is constant over the observed cells, or duplicates other covariates or "
        "the mean there, so its coefficient cannot be estimated. Leave it out."
    )


def _independent(gram: HostArray) -> list[int]:
    """Return the positions of the vectors that are not combinations of earlier ones, from their Gram matrix."""
    kept, rest = [], gram.copy()
    for j in range(len(gram)):
        if rest[j, j] > _DEPENDENT * gram[j, j]:
            kept.append(j)
            rest -= np.outer(rest[j], rest[j]) / rest[j, j]
    return kept
