"""The mean function: a known constant, or rank-one regressors whose coefficients are estimated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.errors import InputError
from ttgp.model.data import Data
from ttgp.operators.kronecker import rows_apply
from ttgp.protocols import HostArray

_DEPENDENT = 1e-10  # a share of its squared norm below which a regressor adds nothing


@dataclass(frozen=True)
class Regressor:
    """One on the cells of one output, or of all; times a standardised coordinate, if it is a slope."""

    output: float | None = None
    axis: int | None = None
    component: int = 0
    centre: float = 0.0
    spread: float = 1.0


class Trend:
    """The regressors of ``mean="constant"`` or ``"linear"``, with a set of their own for each output.

    There is no slope along labels, around a circle, or along an axis on which the data has one coordinate.
    """

    def __init__(self, mean: float | str, data: Data, output_axis: int | None) -> None:
        self._axes, self.output_axis = data.axes, output_axis
        self.regressors: list[Regressor] = []
        if not isinstance(mean, str):
            return
        slopes = self._slopes() if mean == "linear" else []
        for output in self._outputs():
            self.regressors += [Regressor(output), *(Regressor(output, *slope) for slope in slopes)]
        if slopes and data.missing is not None:
            self._check_determined(data)

    def columns(self, points: Sequence[HostArray]) -> list[list[HostArray]]:
        """Return each regressor as one vector per axis, at (m_d, k_d) coordinates."""
        columns = []
        for regressor in self.regressors:
            vectors: list[HostArray] = [np.ones(len(x)) for x in points]
            if regressor.axis is not None:
                coordinate = points[regressor.axis][:, regressor.component]
                vectors[regressor.axis] = (coordinate - regressor.centre) / regressor.spread
            if self.output_axis is not None:
                vectors[self.output_axis] = 1.0 * (points[self.output_axis][:, 0] == regressor.output)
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
            if regressor.axis is None:
                name, intercept = "intercept", j
            else:
                axis = self._axes[regressor.axis]
                name = f"{axis.name}.slope" + (str(regressor.component) if axis.width > 1 else "")
                matrix[j, j], matrix[intercept, j] = 1 / regressor.spread, -regressor.centre / regressor.spread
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

    def _check_determined(self, data: Data) -> None:
        backend = data.backend.with_dtype("float64")
        columns = self.columns([axis.points for axis in self._axes])
        pairs = [np.array([a[d] * b[d] for a in columns for b in columns]) for d in range(len(self._axes))]
        observed = 1 - backend.asarray(data.missing)[None, ...]
        gram = backend.to_numpy(rows_apply([backend.asarray(pair) for pair in pairs], observed))
        if len(_independent(gram.reshape(len(columns), -1))) < len(columns):
            raise InputError(
                'mean="linear" needs observed cells that determine a slope along every axis, '
                'but these lie on a line or plane. Use mean="constant".'
            )


def _independent(gram: HostArray) -> list[int]:
    """Return the vectors, in order, that are not combinations of earlier ones."""
    kept, rest = [], gram.copy()
    for j in range(len(gram)):
        if rest[j, j] > _DEPENDENT * gram[j, j]:
            kept.append(j)
            rest -= np.outer(rest[j], rest[j]) / rest[j, j]
    return kept
