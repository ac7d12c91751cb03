"""The data as an engine takes it, and the accuracy that its likelihood calls for."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend, backend_of
from ttgp.kernels.lattice import Indices
from ttgp.model.fields.base import Field
from ttgp.model.fields.kinds import field_of
from ttgp.protocols import Array, HostArray

VISIBLE_ROUNDING = 1e-3
"""Rounding errors of at least this many nats count in the likelihood's standard error."""

Column: TypeAlias = Sequence[HostArray] | HostArray
"""A regressor: the outer product of one (n_d,) vector per axis, or one finite array of the grid's shape."""


def default_tolerance(count: int) -> float:
    """Return the standard error wanted on the likelihood of so many cells, in nats."""
    return max(1.0, math.sqrt(count) / 500)


@dataclass(frozen=True)
class CellNoise:
    """The noise of some cells, on the host: ``noise_variance * levels + known``. Both have the cells' shape."""

    levels: HostArray
    known: HostArray | None = None

    def variance(self, noise_variance: float) -> HostArray:
        """Return each cell's variance."""
        shared = noise_variance * self.levels
        return shared if self.known is None else shared + self.known

    def slope(self, noise_variance: float) -> HostArray:
        """Return the variance's derivative in the logarithm of ``noise_std``."""
        return 2 * noise_variance * self.levels


class ObservedGrid:
    """The properties that `Observations` and `ttgp.model.data.Data` share."""

    values: Any
    backend: Backend
    missing: Array | None
    cell_variance: Array | None

    @cached_property
    def field(self) -> Field:
        return field_of(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @cached_property
    def count(self) -> int:
        """The number of observed cells."""
        gaps = 0 if self.missing is None else int(self.backend.xp.count_nonzero(self.missing))
        return math.prod(self.shape) - gaps

    @property
    def is_regular(self) -> bool:
        """Whether every cell is observed, and none has a known noise of its own."""
        return self.missing is None and self.cell_variance is None


@dataclass(frozen=True)
class Observations(ObservedGrid):
    """Checked data, with each axis sorted and wholly missing slices dropped.

    Attributes
    ----------
    values : (n_1, ..., n_D)
        An array of the backend, or another kind of `Field`. A known mean is already subtracted.
        Missing cells hold the average of the others. Never written to.
    missing : (n_1, ..., n_D) of bool, or None
        True at the missing cells, on the backend's device.
    cell_variance : (n_1, ..., n_D), or None
        Known noise per cell, on the backend's device; zero at the missing cells.
    trend : list of Column
        Regressors whose coefficients are estimated by generalised least squares.
    noise_levels : [axis] of (n_d,), or None
        Positive. A cell's noise variance is ``noise_variance`` times its level on each axis, plus ``cell_variance``.
    """

    values: Any
    backend: Backend
    missing: Array | None = None
    cell_variance: Array | None = None
    trend: Sequence[Column] = ()
    _: KW_ONLY
    noise_levels: Sequence[HostArray] | None = None

    @cached_property
    def cells(self) -> NDArray[np.intp]:
        """The flat indices of the observed cells, on the host."""
        return np.arange(self.count) if self.missing is None else np.flatnonzero(~self.backend.to_numpy(self.missing))

    def in_memory(self) -> "Observations":
        """Return the same with a full array of values."""
        return self if self.field.is_in_memory else replace(self, values=self.backend.asarray(self.field.whole()))

    def noise(self, noise_variance: float) -> HostArray:
        """Return each observed cell's noise variance, on the host."""
        return self.noise_at(self.cells).variance(noise_variance)

    def noise_slope(self, noise_variance: float) -> HostArray:
        """Return the variance's derivative in the logarithm of ``noise_std``."""
        return CellNoise(self._levels_at(self.cells)).slope(noise_variance)

    def noise_at(self, cells: Indices) -> CellNoise:
        """Return the noise of the cells with some flat indices."""
        return CellNoise(
            self._levels_at(cells), None if self.cell_variance is None else self.at(self.cell_variance, cells)
        )

    def noise_field(self, noise_variance: float, backend: Backend) -> Array:
        """Return the noise variance as an array of a backend that broadcasts to the grid."""
        variance = noise_variance * backend.ones((1,) * len(self.shape))
        for levels in np.meshgrid(*self.noise_levels or (), indexing="ij", sparse=True):
            variance = variance * backend.asarray(levels)
        return variance if self.cell_variance is None else variance + backend.asarray(self.cell_variance)

    def regressors_at(self, cells: Indices) -> HostArray:
        """Return the trend's columns at some flat indices, shape (*cells.shape, q)."""
        regressors = np.empty((*cells.shape, len(self.trend)))
        for j, column in enumerate(self.trend):
            regressors[..., j] = column.take(cells) if isinstance(column, np.ndarray) else self._product(column, cells)
        return regressors

    def at(self, grid: Array, cells: Indices) -> HostArray:
        """Return an array of the grid's shape at some flat indices, on the host in float64."""
        backend = backend_of(grid)
        return backend.to_numpy(backend.take(backend.xp.reshape(grid, (-1,)), cells)).astype(np.float64)

    @property
    def separable_trend(self) -> Sequence[Sequence[HostArray]]:
        """The trend, for a method that has refused any `irregularity`."""
        assert not any(isinstance(column, np.ndarray) for column in self.trend)
        return [list(column) for column in self.trend]

    @property
    def irregularity(self) -> str | None:
        """What keeps these from being a complete grid with one noise and a separable mean, in the user's words."""
        causes = {
            "missing cells": self.missing is not None,
            "cell_std": self.cell_variance is not None,
            "noise_by": self.noise_levels is not None,
            "covariates that are no product over the axes": any(isinstance(c, np.ndarray) for c in self.trend),
        }
        return next((cause for cause, holds in causes.items() if holds), None)

    def _levels_at(self, cells: Indices) -> HostArray:
        return np.ones(cells.shape) if self.noise_levels is None else self._product(self.noise_levels, cells)

    def _product(self, vectors: Sequence[HostArray], cells: Indices) -> HostArray:
        index = np.unravel_index(cells, self.shape)
        return np.asarray(math.prod(vector[i] for vector, i in zip(vectors, index, strict=True)))
