"""Kernels that move the points before another kernel sees them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ttgp.kernels.base import AxisKernel, Kind
from ttgp.kernels.lattice import Indices
from ttgp.protocols import HostArray


@dataclass(frozen=True)
class Warped(AxisKernel):
    """``kernel(warp(x), warp(z))``, which is a covariance whatever the warp. It has the kernel's parameters."""

    kernel: AxisKernel

    def __post_init__(self) -> None:
        pass

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        return self.kernel.matrix(self.warp(x), self.warp(z))

    def entries(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> HostArray:
        return self.kernel.entries(self.warp(x), self.warp(z), rows, columns)

    def diagonal(self, x: HostArray) -> HostArray:
        return self.kernel.diagonal(self.warp(x))

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        return self.kernel.derivatives(self.warp(x))

    @property
    def parameters(self) -> dict[str, float]:
        return self.kernel.parameters

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        return replace(self, kernel=self.kernel.with_parameters(values))

    def kind(self, name: str) -> Kind:
        return self.kernel.kind(name)


def plain(kernel: AxisKernel) -> AxisKernel:
    """Return a kernel without its warp, if it has one."""
    return kernel.kernel if isinstance(kernel, Warped) else kernel


@dataclass(frozen=True)
class Chordal(Warped):
    """A kernel of the chord, on each column with a circumference. Unlike with arc length, it stays a covariance."""

    circumferences: tuple[float | None, ...]

    def warp(self, x: HostArray) -> HostArray:
        columns = []
        for column, circumference in zip(x.T, self.circumferences, strict=True):
            if circumference is None:
                columns.append(column)
            else:
                radius = circumference / (2 * math.pi)
                columns += [radius * np.cos(column / radius), radius * np.sin(column / radius)]
        return np.column_stack(columns)

    def is_stationary(self, column: int) -> bool:
        return True
