"""The data as an engine takes it, and the accuracy that its likelihood calls for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend
from ttgp.model.fields.chunked import ChunkedField
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain

VISIBLE_ROUNDING = 1e-3
"""The rounding error, in nats, from which it counts in the standard error."""


def default_tolerance(count: int) -> float:
    """Return the standard error wanted on the likelihood of so many cells, in nats."""
    return max(1.0, math.sqrt(count) / 500)


@dataclass(frozen=True)
class Observations:
    """Checked data, with each axis sorted and wholly missing slices dropped.

    Attributes
    ----------
    values : (n_1, ..., n_D)
        An array of the backend, a TensorTrain, or a chunked array. A known mean is already subtracted.
        Missing cells hold the average of the others. Never written to.
    missing : (n_1, ..., n_D) of bool, or None
        True at the missing cells, on the backend's device.
    cell_variance : (n_1, ..., n_D), or None
        Known noise per cell, on the backend's device; zero at the missing cells.
    trend : [column][axis] of (n_d,)
        Rank-one regressors whose coefficients are estimated by generalised least squares.
    """

    values: Any
    backend: Backend
    missing: Array | None = None
    cell_variance: Array | None = None
    trend: Sequence[Sequence[HostArray]] = ()

    @property
    def is_regular(self) -> bool:
        """Whether every cell is observed, with the same noise."""
        return self.missing is None and self.cell_variance is None

    @cached_property
    def count(self) -> int:
        """The number of observed cells."""
        gaps = 0 if self.missing is None else int(self.backend.xp.count_nonzero(self.missing))
        return math.prod(int(n) for n in self.values.shape) - gaps

    @cached_property
    def cells(self) -> NDArray[np.intp]:
        """The flat indices of the observed cells, on the host."""
        return np.arange(self.count) if self.missing is None else np.flatnonzero(~self.backend.to_numpy(self.missing))

    def in_memory(self) -> "Observations":
        """Return the same with a full array of values."""
        if isinstance(self.values, TensorTrain):
            return replace(self, values=self.backend.asarray(self.values.to_dense()))
        if isinstance(self.values, ChunkedField):
            return replace(self, values=self.backend.asarray(self.values.load()))
        return self

    def noise(self, noise_variance: float) -> HostArray:
        """Return each observed cell's noise variance, on the host."""
        if self.cell_variance is None:
            return np.broadcast_to(noise_variance, self.count)
        return noise_variance + self.backend.to_numpy(self.cell_variance).ravel()[self.cells].astype(np.float64)
