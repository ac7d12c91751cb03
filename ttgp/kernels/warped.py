"""Kernels that are built on another, such as those that warp its inputs: k(x, z) = k₀(w(x), w(z))."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ttgp.kernels.base import AxisKernel, Kind, check_names, updated
from ttgp.kernels.lattice import Indices
from ttgp.protocols import HostArray


@dataclass(frozen=True)
class Wrapper(AxisKernel):
    """A kernel that is built on another. It has that one's parameters, and those of its fields that `kinds` lists."""

    kernel: AxisKernel
    kinds: ClassVar[Mapping[str, Kind]] = {}

    def __post_init__(self) -> None:
        pass

    @property
    def _own(self) -> dict[str, float]:
        return {name: value for name in self.kinds if (value := getattr(self, name)) is not None}

    @property
    def parameters(self) -> dict[str, float]:
        return self.kernel.parameters | self._own

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        check_names(values, self.parameters, "values")
        own: dict[str, Any] = {name: values[name] for name in self._own if name in values}
        return replace(self, kernel=updated(self.kernel, values, ""), **own)

    def kind(self, name: str) -> Kind:
        return self.kinds.get(name) or self.kernel.kind(name)


def layers(kernel: AxisKernel) -> list[AxisKernel]:
    """Return a kernel and those that it is built on, from the outside in."""
    return [kernel, *(layers(kernel.kernel) if isinstance(kernel, Wrapper) else ())]


def plain(kernel: AxisKernel) -> AxisKernel:
    """Return the innermost kernel."""
    return layers(kernel)[-1]


def gathered(x: HostArray, index: Indices) -> tuple[HostArray, Indices]:
    """Return points and an index that picks the same ones, so that no more are warped than are wanted."""
    return (x, index) if index.size >= len(x) else (x[index.ravel()], np.arange(index.size).reshape(index.shape))


@dataclass(frozen=True)
class Warped(Wrapper):
    """``kernel(warp(x), warp(z))``, which is a covariance whatever the warp."""

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        return self.kernel.matrix(warped := self.warp(x), warped if z is x else self.warp(z))

    def entries(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> HostArray:
        (x, rows), (z, columns) = gathered(x, rows), gathered(z, columns)
        return self.kernel.entries(self.warp(x), self.warp(z), rows, columns)

    def diagonal(self, x: HostArray) -> HostArray:
        return self.kernel.diagonal(self.warp(x))

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        return self.kernel.derivatives(self.warp(x))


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
