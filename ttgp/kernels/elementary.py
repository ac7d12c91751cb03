"""The linear, constant and white kernels."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ttgp.errors import InputError
from ttgp.kernels.base import AxisKernel, Kind, Stationary
from ttgp.protocols import HostArray


@dataclass(frozen=True)
class Linear(AxisKernel):
    """``offset² + (x - origin)·(z - origin)``: straight lines, which without an offset pass through zero at ``origin``.

    Parameters
    ----------
    offset : float, optional
        Trained if it is given.
    origin : float
        Never trained. On a date axis it counts days from the first date.
    """

    offset: float | None = None
    origin: float = field(default=0.0, kw_only=True)

    kinds: ClassVar[Mapping[str, Kind]] = {"offset": "length"}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.origin, numbers.Real) or not math.isfinite(self.origin):
            raise InputError(f"Linear's origin must be a finite number, but is {self.origin!r}.")

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        return (x - self.origin) @ (z - self.origin).T + (self.offset or 0.0) ** 2

    def diagonal(self, x: HostArray) -> HostArray:
        return np.asarray(np.sum((x - self.origin) ** 2, axis=1) + (self.offset or 0.0) ** 2)

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        return {} if self.offset is None else {"offset": np.full((len(x), len(x)), 2 * self.offset**2)}


@dataclass(frozen=True)
class Constant(Stationary):
    """One everywhere: the term does not vary along this axis."""

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        return np.ones((len(x), len(z)))


@dataclass(frozen=True)
class White(Stationary):
    """One at equal coordinates and zero elsewhere: the term's slices along this axis are independent."""

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        return np.asarray(np.all(x[:, None, :] == z[None, :, :], axis=2), dtype=np.float64)
