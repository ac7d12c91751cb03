"""The mean function: a known constant, and regressors whose coefficients are estimated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ttgp.errors import InputError
from ttgp.model.data import Data
from ttgp.model.measurement.covariates import Covariates
from ttgp.model.observations import Column, Observations
from ttgp.protocols import HostArray

_BLOCK_ENTRIES = 1 << 22  # of the regressors that are held at once: 34 MB
_DEPENDENT = 1e-10  # a share of its squared norm below which a regressor adds nothing


@dataclass(frozen=True)
class Regressor:
    """One on the cells of one output, or of all; times a standardised coordinate or covariate, if it has one."""

    output: float | None = None
    axis: int | None = None
    component: int = 0
    centre: float = 0.0
    spread: float = 1.0
    covariate: str | None = None


class Trend:
    """The regressors of ``mean="constant"`` or ``"linear"`` and the covariates; a set for each output.

    There is no slope along labels, around a circle, or along an axis on which the data has one coordinate.
    A regressor that others determine is an error; but a sample of the data, which may miss its changes, just drops it.
    """

    def __init__(self, mean: float | str, data: Data, output_axis: int | None, *, is_sample: bool = False) -> None:
        self._axes, self.output_axis, is_estimated = data.axes, output_axis, isinstance(mean, str)
        self._covariates = data.sorted_covariates
        shared = [Regressor()] * is_estimated + [
            Regressor(None, *s) for s in (self._slopes() if mean == "linear" else ())
        ]
        for name, each in data.covariates.items():
            centre = float(np.nanmean(each)) * is_estimated
            shared.append(Regressor(None, None, 0, centre, float(np.nanmean((each - centre) ** 2)) ** 0.5 or 1.0, name))
        self.regressors = [replace(each, output=output) for output in self._outputs() for each in shared]
        if data.covariates or (len(shared) > 1 and data.missing is not None):
            kept = _independent(self._gram(data))
            if not is_sample and len(kept) < len(self.regressors):
                raise _undetermined(next(each for j, each in enumerate(self.regressors) if j not in kept))
            self.regressors = [self.regressors[j] for j in kept]

    def columns(self, points: Sequence[HostArray], covariates: Covariates | None = None) -> list[Column]:
        """Return each regressor at (m_d, k_d) coordinates: as one vector per axis, unless it is no such product.

        ``covariates`` are those at the coordinates, (m,) for scattered points; by default the training grid's.
        """
        columns: list[Column] = []
        for regressor in self.regressors:
            vectors: list[HostArray] = [np.ones(len(x)) for x in points]
            if self.output_axis is not None:
                vectors[self.output_axis] = 1.0 * (points[self.output_axis][:, 0] == regressor.output)
            if regressor.axis is not None:
                coordinate = points[regressor.axis][:, regressor.component]
                vectors[regressor.axis] = (coordinate - regressor.centre) / regressor.spread
            if regressor.covariate is not None:
                own = (covariates or self._covariates)[regressor.covariate]
                own = np.nan_to_num((own - regressor.centre) / regressor.spread)  # where nothing is observed or wanted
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
                name = f"{axis.name}.slope" + (str(regressor.component) if axis.width > 1 else "")
            elif (name := regressor.covariate or "intercept") == "intercept":
                intercept = j
            matrix[intercept, j] -= regressor.centre / regressor.spread
            matrix[j, j] = 1 / regressor.spread
            if self.output_axis is not None:
                name = f"{self._axes[self.output_axis].decode(np.array([regressor.output])).item()}.{name}"
            names.append(name)
        return names, matrix

    def _outputs(self) -> list[float | None]:
        return [None] if self.output_axis is None else list(np.unique(self._axes[self.output_axis].points))

    def _slopes(self) -> list[tuple[int, int, float, float]]:
        slopes = []
        for d, axis in enumerate(self._axes):
            if axis.kind == "label" or axis.period is not None or d == self.output_axis:
                continue
            varying = np.flatnonzero(np.ptp(axis.points, axis=0) > 0)
            centre, spread = axis.points.mean(axis=0), axis.points.std(axis=0)
            standard = (axis.points - centre)[:, varying] / spread[varying]
            slopes += [(d, int(k), centre[k], spread[k]) for k in varying[_independent(standard.T @ standard)]]
        return slopes

    def _gram(self, data: Data) -> HostArray:
        """Return the regressors' inner products over the observed cells."""
        columns = self.columns([axis.points for axis in self._axes])
        if data.missing is None and not any(isinstance(column, np.ndarray) for column in columns):
            return np.asarray(math.prod(np.array(each) @ np.array(each).T for each in zip(*columns, strict=True)))
        observations = Observations(data.values, data.backend, data.missing, None, columns)
        parts = np.array_split(observations.cells, data.count * len(columns) // _BLOCK_ENTRIES + 1)
        return np.asarray(sum(rows.T @ rows for rows in map(observations.regressors_at, parts)))


def _undetermined(regressor: Regressor) -> InputError:
    if regressor.covariate is None:
        return InputError(
            'mean="linear" needs observed cells that determine a slope along every axis, '
            'but these lie on a line or plane. Use mean="constant".'
        )
    return InputError(
        f"The covariate {regressor.covariate} is constant over the observed cells, or duplicates other covariates or "
        "the mean there, so its coefficient cannot be estimated. Leave it out."
    )


def _independent(gram: HostArray) -> list[int]:
    """Return the vectors, in order, that are not combinations of earlier ones."""
    kept, rest = [], gram.copy()
    for j in range(len(gram)):
        if rest[j, j] > _DEPENDENT * gram[j, j]:
            kept.append(j)
            rest -= np.outer(rest[j], rest[j]) / rest[j, j]
    return kept
