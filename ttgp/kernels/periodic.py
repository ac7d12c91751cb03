"""Kernels that repeat.

On vector-valued coordinates they are products over the components: as functions of Euclidean distance they would
not be positive definite.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ttgp.kernels.base import Kind, Stationary
from ttgp.kernels.isotropic import decay
from ttgp.protocols import HostArray


def _phases(x: HostArray, z: HostArray, period: float) -> HostArray:
    """Return 2π times the differences in periods, shape (k, n, m)."""
    return (x.T[:, :, None] - z.T[:, None, :]) * (2 * np.pi / period)


@dataclass(frozen=True)
class Periodic(Stationary):
    """``exp(-2 sin²(π d / period) / lengthscale²)`` at distance d.

    Parameters
    ----------
    lengthscale : float
        A pure number. Above about 2 the cycle is a sine wave, and a smaller one gives it finer detail.
    period : float
        In the axis's units, or days on a date axis.
    """

    lengthscale: float = 1.0
    period: float = 1.0

    kinds: ClassVar[Mapping[str, Kind]] = {"period": "period"}

    def _exponent(self, phases: HostArray) -> HostArray:
        return np.asarray(2 * np.sum((np.sin(phases / 2) / self.lengthscale) ** 2, axis=0))

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        return decay(self._exponent(_phases(x, z, self.period)))

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        phases = _phases(x, x, self.period)
        exponent = self._exponent(phases)
        values = decay(exponent)
        return {
            "lengthscale": 2 * exponent * values,
            "period": np.sum(phases * np.sin(phases), axis=0) / self.lengthscale**2 * values,
        }


@dataclass(frozen=True)
class Cosine(Stationary):
    """``cos(2π d / period)`` at distance d: one sine wave of unknown size and phase.

    Parameters
    ----------
    period : float
        In the axis's units, or days on a date axis.
    """

    period: float = 1.0

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        return np.asarray(np.prod(np.cos(_phases(x, z, self.period)), axis=0))

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        phases = _phases(x, x, self.period)
        cosines = np.cos(phases)
        parts = [phase * np.sin(phase) * np.delete(cosines, k, axis=0).prod(axis=0) for k, phase in enumerate(phases)]
        return {"period": np.sum(parts, axis=0)}
