"""What every kernel on one axis provides, and products of such kernels."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from ttgp.checks import positive
from ttgp.errors import InputError
from ttgp.kernels.lattice import Indices
from ttgp.protocols import HostArray

Kind: TypeAlias = Literal["amplitude", "noise", "length", "period", "shape", "scale", "odds", "ratio", "angle"]
"""What a parameter measures.

``amplitude`` and ``noise`` are in the data's units, ``length`` and ``period`` in their axis's. The rest are pure
numbers: ``scale`` is one output's size relative to the others, ``odds`` is (1 + ρ) / (1 − ρ) of a correlation,
and ``ratio`` and ``angle`` (in degrees) stretch and turn a map.
"""

Factored: TypeAlias = tuple[HostArray, HostArray, HostArray]
"""The matrix ``G * (A @ B.T)``, as G of shape (n, n), which several may share, and A and B of shape (n, few)."""

_LOG_STEP = 1e-3  # This step balances truncation and rounding in the fourth-order difference.
_DIAGONAL_BLOCK = 128  # Single entries are read off the diagonals of matrices of this many points.


def check_names(names: Iterable[str], known: Iterable[str], argument: str) -> None:
    """Raise InputError if any of ``names`` is not a known parameter."""
    known = list(known)
    for name in names:
        if name not in known:
            raise InputError(f"{argument} names the unknown parameter {name!r}; expected one of {', '.join(known)}.")


class AxisKernel(ABC):
    """A covariance function on one axis.

    To add one, write a frozen dataclass with a `matrix` method. Its fields are its parameters, which must be
    positive. Keyword-only fields, and fields that hold None, are settings that training leaves alone.
    """

    kinds: ClassVar[Mapping[str, Kind]] = {"lengthscale": "length", "period": "period"}
    """What the parameters measure. One that is not listed is a pure number."""

    def __post_init__(self) -> None:
        for name in self._parameter_fields():
            object.__setattr__(self, name, positive(getattr(self, name), f"{type(self).__name__}'s {name}"))

    @abstractmethod
    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        """Return the (n, m) covariances between points ``x`` of shape (n, k) and ``z`` of shape (m, k)."""

    def diagonal(self, x: HostArray) -> HostArray:
        """Return the (n,) variances at points ``x`` of shape (n, k)."""
        return self.entries(x, x, *[np.arange(len(x))] * 2)

    def entries(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> HostArray:
        """Return ``matrix(x, z)[rows, columns]``, without the rest of the matrix if that is large."""
        if len(x) * len(z) <= _DIAGONAL_BLOCK * max(rows.size, columns.size):
            return self.matrix(x, z)[rows, columns]
        rows, columns = np.broadcast_arrays(rows, columns)
        pairs = np.array_split(np.stack([rows.ravel(), columns.ravel()]), rows.size // _DIAGONAL_BLOCK + 1, axis=1)
        return np.concatenate([np.diagonal(self.matrix(x[i], z[j])).copy() for i, j in pairs]).reshape(rows.shape)

    def is_stationary(self, column: int) -> bool:
        """Say whether the kernel is known to see only differences in this column of the coordinates."""
        return False

    def warp(self, x: HostArray) -> HostArray:
        """Return the points in a space where the kernel is isotropic; unchanged if it knows of none."""
        return x

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        """Return the (n, n) derivative of ``matrix(x, x)`` in each parameter's logarithm; by default numerically."""

        def difference(name: str, value: float, step: float) -> HostArray:
            up, down = (self.with_parameters({name: value * math.exp(s)}).matrix(x, x) for s in (step, -step))
            return (up - down) / (2 * step)

        return {
            name: (4 * difference(name, value, _LOG_STEP / 2) - difference(name, value, _LOG_STEP)) / 3
            for name, value in self.parameters.items()
        }

    def slopes(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> Callable[[str], HostArray] | None:
        """Return a function from a parameter's name to the derivative of `entries` in its logarithm.

        None means that the caller takes finite differences.
        """
        return None

    def factored_derivatives(self, x: HostArray) -> dict[str, Factored]:
        """Return those of `derivatives` that are known in a factored form, which saves a matrix for each."""
        return {}

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters' values by name."""
        return {name: getattr(self, name) for name in self._parameter_fields()}

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """Return a copy with the parameters that ``values`` names replaced."""
        check_names(values, self.parameters, "values")
        return type(self)(**{**self.options(), **values})

    def kind(self, name: str) -> Kind:
        """Return what the parameter called ``name`` measures."""
        return self.kinds.get(name, "shape")

    def options(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild this kernel."""
        return {field.name: getattr(self, field.name) for field in self._fields() if field.init}

    def on_circle(self, period: float) -> "AxisKernel":
        """Return the kernel to use on an axis that closes after ``period``."""
        return self

    @property
    def factors(self) -> tuple["AxisKernel", ...]:
        """The kernels that this one is a product of."""
        return (self,)

    def __mul__(self, other: "AxisKernel") -> "Product":
        if not isinstance(other, AxisKernel):
            return NotImplemented
        return Product(self.factors + other.factors)

    def _fields(self) -> tuple[dataclasses.Field[Any], ...]:
        if not dataclasses.is_dataclass(self):
            raise InputError(f"The kernel class {type(self).__name__} must be decorated with @dataclass(frozen=True).")
        return dataclasses.fields(self)

    def _parameter_fields(self) -> list[str]:
        return [
            field.name
            for field in self._fields()
            if field.init and not field.kw_only and not (field.default is None and getattr(self, field.name) is None)
        ]


class Stationary(AxisKernel):
    """A kernel that sees only the differences between points."""

    def is_stationary(self, column: int) -> bool:
        return True

    def entries(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> HostArray:
        differences = x[rows] - z[columns]
        return self.matrix(differences.reshape(-1, x.shape[1]), np.zeros_like(x[:1])).reshape(differences.shape[:-1])


@dataclass(frozen=True, repr=False)
class Product(AxisKernel):
    """The product of kernels on one axis, written ``a * b``. Parameters are named ``factor0.lengthscale`` and so on.

    Parameters
    ----------
    kernels : tuple of AxisKernel
    """

    kernels: tuple[AxisKernel, ...]

    def __post_init__(self) -> None:
        if not self.kernels or not all(isinstance(kernel, AxisKernel) for kernel in self.kernels):
            raise InputError(f"kernels must be one or more axis kernels, but is {self.kernels!r}.")
        object.__setattr__(self, "kernels", tuple(factor for kernel in self.kernels for factor in kernel.factors))

    @property
    def factors(self) -> tuple[AxisKernel, ...]:
        return self.kernels

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        return np.asarray(math.prod(kernel.matrix(x, z) for kernel in self.kernels))

    def diagonal(self, x: HostArray) -> HostArray:
        return np.asarray(math.prod(kernel.diagonal(x) for kernel in self.kernels))

    def entries(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> HostArray:
        return np.asarray(math.prod(kernel.entries(x, z, rows, columns) for kernel in self.kernels))

    def is_stationary(self, column: int) -> bool:
        return all(kernel.is_stationary(column) for kernel in self.kernels)

    def warp(self, x: HostArray) -> HostArray:
        return next((warped for kernel in self.kernels if (warped := kernel.warp(x)) is not x), x)

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        matrices = [kernel.matrix(x, x) for kernel in self.kernels]
        return {
            f"factor{i}.{name}": derivative * math.prod(matrices[:i] + matrices[i + 1 :])
            for i, kernel in enumerate(self.kernels)
            for name, derivative in kernel.derivatives(x).items()
        }

    @property
    def parameters(self) -> dict[str, float]:
        return {
            f"factor{i}.{name}": value
            for i, kernel in enumerate(self.kernels)
            for name, value in kernel.parameters.items()
        }

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        check_names(values, self.parameters, "values")
        return type(self)(tuple(updated(kernel, values, f"factor{i}.") for i, kernel in enumerate(self.kernels)))

    def kind(self, name: str) -> Kind:
        factor, _, leaf = name.partition(".")
        return self.kernels[int(factor.removeprefix("factor"))].kind(leaf)

    def on_circle(self, period: float) -> AxisKernel:
        return Product(tuple(kernel.on_circle(period) for kernel in self.kernels))

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.kernels))


def updated(kernel: AxisKernel, values: Mapping[str, float], prefix: str) -> AxisKernel:
    """Return ``kernel`` with those of its parameters replaced that ``values`` holds under ``prefix``."""
    own = {name: values[prefix + name] for name in kernel.parameters if prefix + name in values}
    return kernel.with_parameters(own) if own else kernel
